"""Draws the report's pictures, and notes where in each the maps lie."""

import base64
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.io.results.colours import Colours
from scene_unmix.io.results.cover import cover_dim
from scene_unmix.view import plots
from scene_unmix.view.materials import found, stripe_field
from scene_unmix.view.plots.style import MAP, offscreen
from scene_unmix.view.report.examples import Examples

DPI = 130
FULL_COLOUR_BYTES = 500_000
CLOSE_UP = 384  # the most rows and columns of the band that is shown before and after


@dataclass(frozen=True)
class Picture:
    url: str
    # For each map: its box (left, top, right, bottom) and the affine map from a place to (column, row).
    # Places count from the picture's top left corner, as shares of its width and height.
    maps: list[dict[str, list[float]]]


def draw(plot: Any, *args: Any, **options: Any) -> Picture:
    figure = plot(*args, figure=offscreen("The report"), **options)
    return Picture(_data_url(figure), _maps_in(figure))  # Drawing settles the layout, so it comes first.


def series_pictures(series: xr.Dataset, scene: Any, colours: Colours | None) -> dict[str, Picture]:
    return {
        "through_time": draw(plots.through_time, series, colours=colours),
        # The pointer reads one date only, so it leaves these maps alone.
        "dates": Picture(draw(plots.dates, series, scene=scene, colours=colours).url, []),
    }


def scene_pictures(
    result: xr.Dataset, cube: Any, examples: Examples, colours: Colours | None
) -> dict[str, Picture]:
    rows, columns = (
        slice(start := max(0, min(centre - CLOSE_UP // 2, result.sizes[dim] - CLOSE_UP)), start + CLOSE_UP)
        for centre, dim in zip(examples.typical, "yx", strict=True)
    )
    pictures = {
        "scene": draw(plots.true_colour, result, scene=cube),
        "residuals": draw(plots.residuals, result),
        "typical": draw(plots.pixel, result, *examples.typical, scene=cube, colours=colours),
        "worst": draw(plots.pixel, result, *examples.worst, scene=cube, colours=colours),
    }
    wanted = {
        "noise": np.ptp(np.nan_to_num(result["noise_sigma"].values)) > 0,
        "convergence": result.sizes.get("round"),
        "flags": "flags" in result,
        "stripes": stripe_field(result).any(),
    }
    pictures |= {name: draw(getattr(plots, name), result) for name in wanted if wanted[name]}
    if "abundance" in result:
        pictures["band"] = draw(plots.band, result, rows=rows, columns=columns, scene=cube)
    if found(result):
        classes = cover_dim(result) == "class"
        pictures["dominant"] = draw(plots.dominant, result, colours=colours)
        pictures["fractions"] = draw(plots.fractions, result)
        pictures["shade"] = draw(plots.shade, result)
        pictures["spectra"] = draw(plots.spectra, result, colours=None if classes else colours)
        if classes and "abundance" in result:
            pictures["abundances"] = draw(plots.abundances, result, limit=8)
    return pictures


def _data_url(figure: Any) -> str:
    from PIL import Image

    png = io.BytesIO()
    width, height = figure.get_size_inches()
    figure.savefig(png, format="png", dpi=min(DPI, 1300 / (width * height) ** 0.5))
    if png.tell() > FULL_COLOUR_BYTES:
        # A palette takes at most a byte a pixel, which bounds the page's size whatever the maps hold.
        image = Image.open(png).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        image.save(png := io.BytesIO(), "png")
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _maps_in(figure: Any) -> list[dict[str, list[float]]]:
    flip, maps = np.array([[1, 0, 0], [0, -1, 1], [0, 0, 1]]), []
    for axes in figure.axes:
        for image in (image for image in axes.images if image.get_gid() == MAP):
            to_place = flip @ (image.get_transform() + figure.transFigure.inverted()).get_matrix()
            left, bottom, right, top = axes.get_position().extents.tolist()
            to_pixel = np.linalg.inv(to_place)[:2].ravel().tolist()
            maps.append({"box": [left, 1 - top, right, 1 - bottom], "toPixel": to_pixel})
    return maps

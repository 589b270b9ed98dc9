"""The report's pictures, its example pixels, and the values that it shows under the pointer."""

import base64
import io
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import minimum_filter

from scene_unmix.result.colours import Colours
from scene_unmix.result.view import Result
from scene_unmix.view import plots
from scene_unmix.view.materials import found, leading
from scene_unmix.view.observed import stripe_field
from scene_unmix.view.plots.style import MAP, flag_shares, offscreen, stack_windows, thumbnail

_SAMPLED = 20_000  # pixels of each window
_MOST_NAMES = 24
MOST_VALUES = 2_000_000  # a byte each; a larger scene is averaged over blocks to fit
_FULL, _EMPTY = 254, 255  # the bytes for a fraction of one, and for none
_DPI = 130
_FULL_COLOUR_BYTES = 500_000
_CLOSE_UP = 384  # the most rows and columns of the band that is shown before and after


@dataclass(frozen=True)
class Picture:
    url: str
    # For each map: its box (left, top, right, bottom) and the affine map from a place to (column, row).
    # Places count from the picture's top left corner, as shares of its width and height.
    maps: list[dict[str, list[float]]]


@dataclass(frozen=True)
class Examples:
    typical: tuple[int, int]  # near the centre, with a usual residual
    worst: tuple[int, int]  # the middle of the worst 3 x 3 patch, since a pixel on its own is bad luck
    residual: float  # the median


def choose_examples(result: Result) -> Examples:
    """The result must have data."""
    image = result.map("residual_rmse")[0]
    samples, places, worst = [], [], []
    for rows, columns in stack_windows(image.shape):
        residual, corner = image[rows, columns].values, np.array([rows.start, columns.start])
        known = np.flatnonzero(np.isfinite(residual))
        known = known[:: len(known) // _SAMPLED | 1]
        samples.append(residual.flat[known])
        places.append(np.column_stack(np.unravel_index(known, residual.shape)) + corner)
        patches = minimum_filter(np.nan_to_num(residual, nan=np.inf), 3)
        patches[~np.isfinite(residual)] = -1
        worst.append((patches.max(), *(np.unravel_index(patches.argmax(), patches.shape) + corner).tolist()))
    sample, place = np.concatenate(samples), np.concatenate(places)
    median = float(np.median(sample))
    usual = place[np.argsort(np.abs(sample - median))[: 1 + len(place) // 10]]
    typical = usual[np.abs(usual - np.divide(image.shape, 2)).sum(1).argmin()]
    return Examples(tuple(typical.tolist()), max(worst)[1:], median)


def readout(result: Result, colours: Colours) -> dict[str, Any] | None:
    """What `pointing.js` reads: a byte a place for each fraction, each error, the shade and each flag."""
    shown, _ = leading(result, _MOST_NAMES)
    if not shown:
        return None
    positions = [material.index for material in shown]
    stacks = [result.fractions(positions)[0]]
    if errors := "class_fraction_error" in result.map_names:
        stacks.append(result.map("class_fraction_error")[0, positions])
    side = int((MOST_VALUES / (len(stacks) * len(shown) + 2)) ** 0.5)  # Flags pack into next to nothing.
    pictures = [thumbnail(maps, side) for maps in (*stacks, result.map("shade"))]
    reasons: list[str] = []
    if result.has_flags:
        reasons, shares = flag_shares(result, side)
        pictures.append(shares)
    values = np.concatenate([picture.values for picture in pictures])
    packed = np.where(np.isnan(values), _EMPTY, np.rint(values.clip(0, 1) * _FULL)).astype(np.uint8)
    return {
        "names": [material.name for material in shown],
        "colours": [colours[material.name] for material in shown],
        "errors": errors,
        "reasons": [name.replace("_", " ") for name in reasons],
        "scene": result.grid.shape,
        "steps": pictures[0].steps,
        "full": _FULL,
        "bytes": base64.b64encode(zlib.compress(packed.tobytes())).decode(),
    }


def draw(plot: Any, *args: Any, **options: Any) -> Picture:
    figure = plot(*args, figure=offscreen("The report"), **options)
    return Picture(_data_url(figure), _maps_in(figure))  # Drawing settles the layout, so it comes first.


def series_pictures(series: Result, scene: Any, colours: Colours | None) -> dict[str, Picture]:
    return {
        "through_time": draw(plots.through_time, series, colours=colours),
        # The pointer reads one date only, so it leaves these maps alone.
        "dates": Picture(draw(plots.dates, series, scene=scene, colours=colours).url, []),
    }


def scene_pictures(
    result: Result, cube: Any, examples: Examples, colours: Colours | None
) -> dict[str, Picture]:
    rows, columns = (
        slice(start := max(0, min(centre - _CLOSE_UP // 2, size - _CLOSE_UP)), start + _CLOSE_UP)
        for centre, size in zip(examples.typical, result.grid.shape, strict=True)
    )
    pictures = {
        "scene": draw(plots.true_colour, result, scene=cube),
        "residuals": draw(plots.residuals, result),
        "typical": draw(plots.pixel, result, *examples.typical, scene=cube, colours=colours),
        "worst": draw(plots.pixel, result, *examples.worst, scene=cube, colours=colours),
    }
    wanted = {
        "noise": np.ptp(result.noise) > 0,
        "convergence": result.history,
        "flags": result.has_flags,
        "stripes": stripe_field(result).any(),
    }
    pictures |= {name: draw(getattr(plots, name), result) for name in wanted if wanted[name]}
    if result.has_abundance:
        pictures["band"] = draw(plots.band, result, rows=rows, columns=columns, scene=cube)
    if found(result):
        pictures["dominant"] = draw(plots.dominant, result, colours=colours)
        pictures["fractions"] = draw(plots.fractions, result)
        pictures["shade"] = draw(plots.shade, result)
        pictures["spectra"] = draw(plots.spectra, result, colours=None if result.has_classes else colours)
        if result.has_classes and result.has_abundance:
            pictures["abundances"] = draw(plots.abundances, result, limit=8)
    return pictures


def _data_url(figure: Any) -> str:
    from PIL import Image

    png = io.BytesIO()
    width, height = figure.get_size_inches()
    figure.savefig(png, format="png", dpi=min(_DPI, 1300 / (width * height) ** 0.5))
    if png.tell() > _FULL_COLOUR_BYTES:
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

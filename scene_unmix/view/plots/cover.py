"""The scene as it looks, what covers it, and where that is in doubt."""

from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.io.results import cover
from scene_unmix.io.results.colours import FLAGGED_COLOUR
from scene_unmix.view.materials import leading, likeness, readable_side
from scene_unmix.view.observed import scene_of
from scene_unmix.view.plots.maps import NOTHING_FOUND, draw_categories, draw_panels
from scene_unmix.view.plots.style import Result, band_axis, canvas, draw_map, map_canvas, one_date, say
from scene_unmix.view.thumbnail import Thumbnail, flag_shares, thinning, thumbnail

RED_GREEN_BLUE, _REACH = (640, 550, 475), 45  # nm; a bluer band would be the one for aerosols
_GAMMA = 1.8
_FLAG_COLOURS = {
    "too_bright": "#e69f00",
    "too_dark": "#12306b",
    "few_bands": "#56b4e9",
    "poor_fit": "#c0268f",
}


def true_colour(result: Result, *, scene: Any = None, figure: Any = None) -> Any:
    """The scene as the eye would see it, or in false colour if it lacks those bands.

    Without the observed scene, it is the reconstruction.
    """
    result = one_date(result)
    picture, title = colour_picture(result, scene_of(result, scene), 640)
    figure, axes, _ = map_canvas(figure, result)
    draw_map(axes, result, picture, interpolation="nearest")
    axes.set_title(title, fontsize="medium")
    return figure


def colour_picture(result: xr.Dataset, cube: xr.DataArray | None, side: int) -> tuple[Thumbnail, str]:
    """RGBA, and what it shows."""
    where, label = band_axis(result if cube is None else cube)
    distance = np.abs(where[:, None] - RED_GREEN_BLUE)
    if true := label != "Band" and distance.min(0).max() <= _REACH:
        bands, title = distance.argmin(0), "True colour"
    else:
        where = band_axis(result)[0]
        bands = np.argsort(where)[(np.array([0.8, 0.5, 0.15]) * len(where)).astype(int)]
        names = ", ".join(f"{value:.0f}" for value in where[bands])
        title = f"False colour: bands {names}" if label == "Band" else f"False colour: {names} nm"
        bands = bands if cube is None else result["band"].values[bands]
    if cube is None:
        steps = thinning((result.sizes["y"], result.sizes["x"]), readable_side(result, side))
        part = result.isel(band=bands, y=slice(None, None, steps[0]), x=slice(None, None, steps[1]))
        values, title = likeness(part).values, f"{title}, reconstructed"
    else:
        picture = thumbnail(cube.isel(band=bands).transpose("band", "y", "x"), side)
        values, steps = np.moveaxis(picture.values, 0, -1), picture.steps
    return Thumbnail(_stretched(values, true), steps), title


def _stretched(values: np.ndarray, together: bool) -> np.ndarray:
    """RGBA. True colour keeps its balance by one gain for all three channels."""
    known, values = np.isfinite(values).any(-1), np.nan_to_num(values).clip(0)
    if known.any():
        usual, top = np.percentile(values[known], (50, 99), axis=None if together else 0)
        # Cloud may burn out, but it must not turn the ground black.
        values = values / np.maximum(np.where(usual > 0, np.minimum(top, 5 * usual), top), 1e-30)
    return np.dstack([values.clip(0, 1) ** (1 / _GAMMA), known])


def fractions(result: Result, *, limit: int = 12, figure: Any = None) -> Any:
    """The share of each pixel that each class covers, for at most `limit`. Without classes, each spectrum."""
    result = one_date(result)
    shown, present = leading(result, limit)
    if not shown:
        return say(canvas(figure, 6, 1), NOTHING_FOUND)
    stack = thumbnail(cover.fractions(result, [material.index for material in shown]), 512)
    pictures = {m.name: Thumbnail(values, stack.steps) for m, values in zip(shown, stack.values, strict=True)}
    figure = draw_panels(figure, result, pictures, 1.0, "Fraction")
    if len(shown) < present:
        figure.suptitle(f"{len(shown)} of the {present:,} found", fontsize="medium")
    return figure


def shade(result: Result, *, figure: Any = None) -> Any:
    """How much darker each pixel is than its mixture of the library's spectra."""
    result = one_date(result)
    figure, axes, key = map_canvas(figure, result)
    image = draw_map(axes, result, thumbnail(shade_of(result), 640), cmap="Blues", vmin=0, vmax=1)
    axes.set_title("Shade", fontsize="medium")
    figure.colorbar(image, cax=key.inset_axes((0.2, 0.65, 0.6, 0.3)), orientation="horizontal")
    return figure


def shade_of(result: xr.Dataset) -> xr.DataArray:
    if "shade" in result:
        return result["shade"]
    dim = "class" if "class_abundance" in result else "endmember"
    maps = result["class_abundance" if dim == "class" else "abundance"].isel({dim: cover.counted(result)})
    return (1 - maps.sum(dim, skipna=False)).clip(0)


def flags(result: Result, *, figure: Any = None) -> Any:
    """The flagged pixels, each by its most telling reason."""
    result = one_date(result)
    if "flags" not in result:
        return say(canvas(figure, 6, 1), "This result is older than flags: unmix again to get them.")
    reasons, shares = flag_shares(result, 640)
    # Cloud also fits badly, but that it is too bright says more.
    order = [name for name in dict.fromkeys([*_FLAG_COLOURS, *reasons]) if name in reasons]
    planes = shares.values[[reasons.index(name) for name in order]]
    codes = np.where(planes.max(0) > 0, planes.argmax(0) + 1, 0)
    keys = [(name.replace("_", " ").capitalize(), _FLAG_COLOURS.get(name, FLAGGED_COLOUR)) for name in order]
    picture = Thumbnail(np.where(np.isnan(planes[0]), -1, codes), shares.steps)
    return draw_categories(figure, result, picture, [("Not flagged", "#eef1f4"), *keys], "Flags")

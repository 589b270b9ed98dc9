"""Maps of one date: the scene's colours, its cover and abundances, its shade and its flags."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.result.colours import FLAGGED_COLOUR, GREY, Colours
from scene_unmix.result.cover import FLAGGED, cover_colours
from scene_unmix.result.reconstruction import require_abundance
from scene_unmix.result.source import AnyResult
from scene_unmix.result.view import Result
from scene_unmix.view.materials import covering, featured, found, leading, named
from scene_unmix.view.observed import fitted, readable_side, scene_of
from scene_unmix.view.plots import style
from scene_unmix.view.plots.style import Thumbnail, canvas, draw_map, one_date, plain, say, thumbnail

_MAPS_AT_ONCE = 16
_RED_GREEN_BLUE, _REACH = (640, 550, 475), 45  # nm; a bluer band would be the one for aerosols
_GAMMA = 1.8
# In the order of precedence: cloud also fits badly, but that it is too bright says more.
_FLAG_COLOURS = {
    "too_bright": "#e69f00",
    "too_dark": "#12306b",
    "few_bands": "#56b4e9",
    "poor_fit": "#c0268f",
    "hazy": style.HAZY_COLOUR,
    "unclear_dates": FLAGGED_COLOUR,
}


def abundances(
    result: AnyResult,
    materials: Sequence[str] | str | None = None,
    *,
    classes: bool = False,
    limit: int = 12,
    figure: Any = None,
) -> Any:
    """A map of each material or class found, at most `limit` of them, or of those named, on one scale."""
    result = one_date(result)
    present = found(result, classes)
    require_abundance(result, "A plot of abundances")
    maps = result.map("class_abundance" if classes else "abundance")[0]
    shown = featured(present, limit) if materials is None else named(present, materials)
    if not shown:
        return say(figure, style.NOTHING_FOUND)
    pictures = {material.name: thumbnail(maps[material.index], 512) for material in shown}
    top = max(style.ceiling(picture.values) for picture in pictures.values())
    among = len(present if materials is None else shown)
    return _draw_panels(figure, result, pictures, top, "Abundance", among)


def dominant(
    result: AnyResult, *, classes: bool | None = None, colours: Colours | None = None, figure: Any = None
) -> Any:
    """The largest class in each pixel that is not flagged; with `classes=False`, or none, the spectrum."""
    result = one_date(result)
    classes = result.has_classes if classes is None else classes
    if not classes:
        require_abundance(result, "A map of the dominant spectrum")
    present = covering(result, classes)
    if not present:
        return say(figure, style.NOTHING_FOUND)
    palette = cover_colours(result, colours, "class" if classes else "endmember")
    keyed = featured(present, style.MOST_KEYS)
    keys = [(plain(material.name, 24), palette[material.name]) for material in keyed]
    other, nothing, flagged = range(len(keys), len(keys) + 3)
    keys += [("Other materials", GREY), ("None", "white"), (FLAGGED, FLAGGED_COLOUR)]
    codes = {material.index: code for code, material in enumerate(keyed)}
    maps = result.amounts if classes else result.map("abundance")
    best: Any = 0.0
    winner: Any = nothing
    for start in range(0, len(present), _MAPS_AT_ONCE):
        positions = [material.index for material in present[start : start + _MAPS_AT_ONCE]]
        picture = thumbnail(maps[0, positions], 640)
        for position, values in zip(positions, picture.values, strict=True):
            winner = np.where(values > best, codes.get(position, other), winner)
            best = np.maximum(best, values)
    title, doubted = f"Dominant {'class' if classes else 'material'}", style.flagged_share(result, 640).values
    if "unclear_dates" in result.flag_masks:  # One cloudy date in a composite would hide the whole map.
        title += ", with flagged dates mixed in" * bool((doubted > 0).any())
    else:
        winner[doubted >= 0.5] = flagged
    winner[np.isnan(best)] = -1
    return _draw_categories(figure, result, Thumbnail(winner, picture.steps), keys, title)


def true_colour(result: AnyResult, *, scene: Any = None, figure: Any = None) -> Any:
    """The scene as the eye would see it, or in false colour if it lacks those bands.

    Without the observed scene, it is the reconstruction.
    """
    result = one_date(result)
    picture, title = colour_picture(result, scene_of(result, scene), 640)
    figure, axes, _ = style.map_canvas(figure, result, title)
    draw_map(axes, result, picture, interpolation="nearest")
    return figure


def colour_picture(result: Result, cube: xr.DataArray | None, side: int) -> tuple[Thumbnail, str]:
    """RGBA, and what it shows."""
    where, label = style.band_axis(result.dataset if cube is None else cube)
    distance = np.abs(where[:, None] - _RED_GREEN_BLUE)
    if true := label != "Band" and distance.min(0).max() <= _REACH:
        bands, title = distance.argmin(0), "True colour"
    else:
        where = style.band_axis(result.dataset)[0]
        bands = np.argsort(where)[(np.array([0.8, 0.5, 0.15]) * len(where)).astype(int)]
        names = ", ".join(f"{value:.0f}" for value in where[bands])
        title = f"False colour: bands {names}" if label == "Band" else f"False colour: {names} nm"
        bands = bands if cube is None else result.dataset["band"].values[bands]
    if cube is None:
        steps = style.thinning(result.grid.shape, readable_side(result, side))
        part = result.isel(band=bands, y=slice(None, None, steps[0]), x=slice(None, None, steps[1]))
        values, title = fitted(part), f"{title}, reconstructed"
    else:
        picture = thumbnail(cube.isel(band=bands).variable.transpose("band", "y", "x"), side)
        values, steps = np.moveaxis(picture.values, 0, -1), picture.steps
    return Thumbnail(_stretched(values, true), steps), title


def fractions(result: AnyResult, *, limit: int = 12, figure: Any = None) -> Any:
    """The share of each pixel that each class covers, for at most `limit`. Without classes, each spectrum."""
    result = one_date(result)
    shown, present = leading(result, limit)
    if not shown:
        return say(figure, style.NOTHING_FOUND)
    stack = thumbnail(result.fractions([material.index for material in shown])[0], 512)
    pictures = {m.name: Thumbnail(values, stack.steps) for m, values in zip(shown, stack.values, strict=True)}
    return _draw_panels(figure, result, pictures, 1.0, "Fraction", present)


def shade(result: AnyResult, *, figure: Any = None) -> Any:
    """How much darker each pixel is than its mixture of the library's spectra."""
    result = one_date(result)
    figure, axes, key = style.map_canvas(figure, result, "Shade")
    picture = thumbnail(result.map("shade")[0], 640)
    image = draw_map(axes, result, picture, cmap="Blues", vmin=0, vmax=1)
    figure.colorbar(image, cax=key.inset_axes((0.2, 0.65, 0.6, 0.3)), orientation="horizontal")
    return figure


def flags(result: AnyResult, *, figure: Any = None) -> Any:
    """The flagged pixels, each by its most telling reason."""
    result = one_date(result)
    if not result.has_flags:
        return say(figure, "This result is older than flags: unmix again to get them.")
    reasons, shares = style.flag_shares(result, 640)
    order = [name for name in _FLAG_COLOURS if name in reasons]
    planes = shares.values[[reasons.index(name) for name in order]]
    codes = np.where(planes.max(0) > 0, planes.argmax(0) + 1, 0)
    keys = [(name.replace("_", " ").capitalize(), _FLAG_COLOURS[name]) for name in order]
    picture = Thumbnail(np.where(np.isnan(planes[0]), -1, codes), shares.steps)
    return _draw_categories(figure, result, picture, [("Not flagged", "#eef1f4"), *keys], "Flags")


def _draw_panels(
    figure: Any, result: Result, pictures: dict[str, Thumbnail], top: float, label: str, among: int
) -> Any:
    """Maps on one scale, which were chosen from `among` so many."""
    rows = -(-len(pictures) // 4)
    columns = -(-len(pictures) // rows)
    width = min(4.5, 10 / columns)
    figure = canvas(figure, width * columns + 1.5, (style.map_height(result, width) + 0.35) * rows + 0.7)
    panels = []
    for i, (name, picture) in enumerate(pictures.items()):
        panels.append(axes := figure.add_subplot(rows, columns, i + 1))
        image = draw_map(axes, result, picture, cmap="viridis", vmin=0, vmax=top)
        axes.set_title(plain(name, int(width * 11)), fontsize="medium")
        if i % columns:
            axes.set(ylabel="")
            axes.tick_params(labelleft=False)
        if i + columns < len(pictures):
            axes.set(xlabel="")
            axes.tick_params(labelbottom=False)
    figure.colorbar(image, ax=panels, label=label, shrink=0.9 / rows**0.5, pad=0.02)
    if len(pictures) < among:
        figure.suptitle(f"{len(pictures)} of the {among:,} found", fontsize="medium")
    return figure


def _draw_categories(
    figure: Any, result: Result, picture: Thumbnail, keys: list[tuple[str, str]], title: str
) -> Any:
    """A map of positions in `keys`, which are labels with their colours. -1 is no data."""
    shown = [code for code in np.unique(picture.values) if code >= 0]
    columns = max(1, 66 // (6 + max((len(keys[code][0]) for code in shown), default=0)))
    figure, axes, key = style.map_canvas(figure, result, title, -(-len(shown) // columns))
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Patch

    palette = to_rgba_array([*(colour for _, colour in keys), "none"])
    draw_map(axes, result, Thumbnail(palette[picture.values], picture.steps), interpolation="nearest")
    patches = [Patch(fc=palette[code], ec=GREY, label=keys[code][0]) for code in shown]
    look = {"frameon": False, "fontsize": "small", "columnspacing": 1, "borderaxespad": 0}
    legend = axes.legend(handles=patches, loc="upper center", ncols=columns, **look)
    legend.set_bbox_to_anchor((0.5, 1), key.transAxes)
    legend.set_in_layout(False)
    return figure


def _stretched(values: np.ndarray, together: bool) -> np.ndarray:
    """RGBA. True colour keeps its balance by one gain for all three channels."""
    known, values = np.isfinite(values).any(-1), np.nan_to_num(values).clip(0)
    if known.any():
        usual, top = np.percentile(values[known], (50, 99), axis=None if together else 0)
        # Cloud may burn out, but it must not turn the ground black.
        values = values / np.maximum(np.where(usual > 0, np.minimum(top, 5 * usual), top), 1e-30)
    return np.dstack([values.clip(0, 1) ** (1 / _GAMMA), known])

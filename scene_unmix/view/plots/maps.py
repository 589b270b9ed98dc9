"""Where the materials are, and where the library fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.io.results.colours import FLAGGED_COLOUR, GREY, Colours
from scene_unmix.io.results.cover import amounts, cover_colours, cover_dim, flags_of, has_data
from scene_unmix.io.results.reconstruction import require_abundance
from scene_unmix.io.results.shares import FLAGGED
from scene_unmix.view.materials import covering, featured, found, named
from scene_unmix.view.plots.style import (
    Result,
    canvas,
    draw_map,
    map_canvas,
    map_height,
    one_date,
    plain,
    say,
)
from scene_unmix.view.thumbnail import Thumbnail, thumbnail

NOTHING_FOUND = "No material was found."
_MOST_KEYS = 12
_MAPS_AT_ONCE = 16


def abundances(
    result: Result,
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
    maps = result["class_abundance" if classes else "abundance"].transpose(..., "y", "x")
    shown = featured(present, limit) if materials is None else named(present, materials)
    if not shown:
        return say(canvas(figure, 6, 1), NOTHING_FOUND)
    pictures = {material.name: thumbnail(maps[material.index], 512) for material in shown}
    top = max(_ceiling(picture, 99.9) for picture in pictures.values())
    figure = draw_panels(figure, result, pictures, top, "Abundance")
    if materials is None and len(shown) < len(present):
        figure.suptitle(f"{len(shown)} of the {len(present):,} found", fontsize="medium")
    return figure


def draw_panels(
    figure: Any, result: xr.Dataset, pictures: dict[str, Thumbnail], top: float, label: str
) -> Any:
    rows = -(-len(pictures) // 4)
    columns = -(-len(pictures) // rows)
    width = min(4.5, 10 / columns)
    figure = canvas(figure, width * columns + 1.5, (map_height(result, width) + 0.35) * rows + 0.7)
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
    return figure


def dominant(
    result: Result, *, classes: bool | None = None, colours: Colours | None = None, figure: Any = None
) -> Any:
    """The largest class in each pixel that is not flagged; with `classes=False`, or none, the spectrum."""
    result = one_date(result)
    classes = cover_dim(result) == "class" if classes is None else classes
    if not classes:
        require_abundance(result, "A map of the dominant spectrum")
    present = covering(result, classes)
    if not present:
        return say(canvas(figure, 6, 1), NOTHING_FOUND)
    palette = cover_colours(result, colours, "class" if classes else "endmember")
    keyed = featured(present, _MOST_KEYS)
    keys = [(plain(material.name, 24), palette[material.name]) for material in keyed]
    other, nothing, flagged = range(len(keys), len(keys) + 3)
    keys += [("Other materials", GREY), ("None", "white"), (FLAGGED, FLAGGED_COLOUR)]
    codes = {material.index: code for code, material in enumerate(keyed)}
    maps = amounts(result) if classes else result["abundance"]
    best: Any = 0.0
    winner: Any = nothing
    for start in range(0, len(present), _MAPS_AT_ONCE):
        positions = [material.index for material in present[start : start + _MAPS_AT_ONCE]]
        picture = thumbnail(maps.transpose(..., "y", "x")[positions], 640)
        for position, values in zip(positions, picture.values, strict=True):
            winner = np.where(values > best, codes.get(position, other), winner)
            best = np.maximum(best, values)
    if "flags" in result:
        doubted = xr.DataArray((flags_of(result) != 0).where(has_data(result)))
        winner[thumbnail(doubted, 640).values >= 0.5] = flagged
    winner[np.isnan(best)] = -1
    title = f"Dominant {'class' if classes else 'material'}"
    return draw_categories(figure, result, Thumbnail(winner, picture.steps), keys, title)


def draw_categories(
    figure: Any, result: xr.Dataset, picture: Thumbnail, keys: list[tuple[str, str]], title: str
) -> Any:
    """A map of positions in `keys`, which are labels with their colours. -1 is no data."""
    shown = [code for code in np.unique(picture.values) if code >= 0]
    columns = max(1, 66 // (6 + max((len(keys[code][0]) for code in shown), default=0)))
    figure, axes, key = map_canvas(figure, result, -(-len(shown) // columns))
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Patch

    palette = to_rgba_array([*(colour for _, colour in keys), "none"])
    draw_map(axes, result, Thumbnail(palette[picture.values], picture.steps), interpolation="nearest")
    axes.set_title(title, fontsize="medium")
    patches = [Patch(fc=palette[code], ec=GREY, label=keys[code][0]) for code in shown]
    legend = axes.legend(
        handles=patches,
        loc="upper center",
        ncols=columns,
        frameon=False,
        fontsize="small",
        columnspacing=1,
        borderaxespad=0,
    )
    legend.set_bbox_to_anchor((0.5, 1), key.transAxes)
    legend.set_in_layout(False)
    return figure


def residuals(result: Result, *, figure: Any = None) -> Any:
    """Where the library does not explain the scene: the residual, and any outliers."""
    result = one_date(result)
    titles = {"residual_rmse": "Residual (RMS over bands)"}
    if result.attrs.get("outlier_share", 1) > 0:
        titles["outlier_fraction"] = "Share of bands set aside as outliers"
    figure = canvas(figure, 5.5 * len(titles), map_height(result, 4.2) + 0.8)
    for axes, (name, title) in zip(
        figure.subplots(1, len(titles), squeeze=False)[0], titles.items(), strict=True
    ):
        picture = thumbnail(result[name], 512)
        image = draw_map(axes, result, picture, cmap="magma", vmin=0, vmax=_ceiling(picture, 99.9))
        axes.set_title(title, fontsize="medium")
        figure.colorbar(image, ax=axes, shrink=0.85)
    return figure


def _ceiling(picture: Thumbnail, percentile: float) -> float:
    """The top of a colour scale, which a few wild pixels do not set."""
    values = picture.values[picture.values > 0]
    return float(np.percentile(values, percentile)) if values.size else 1.0

"""Where the materials are, and where the library fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scene_unmix.evaluate.materials import featured, found, named
from scene_unmix.evaluate.plots.style import COLOURS, GREY, Result, canvas, draw_map, map_height, plain, say
from scene_unmix.evaluate.thumbnail import Thumbnail, thumbnail
from scene_unmix.io.result import open_result

NOTHING_FOUND = "No material was found."


def abundances(
    result: Result,
    materials: Sequence[str] | str | None = None,
    *,
    classes: bool = False,
    limit: int = 12,
    figure: Any = None,
) -> Any:
    """A map of each material or class found, at most `limit` of them, or of those named, on one scale."""
    result = open_result(result)
    present = found(result, classes)
    shown = featured(present, limit) if materials is None else named(present, materials)
    if not shown:
        return say(canvas(figure, 6, 1), NOTHING_FOUND)
    rows = -(-len(shown) // 4)
    columns = -(-len(shown) // rows)
    width = min(4.5, 10 / columns)
    figure = canvas(figure, width * columns + 1.5, (map_height(result, width) + 0.35) * rows + 0.5)
    pictures = [thumbnail(material.map, 512) for material in shown]
    top = max(_ceiling(picture, 99.9) for picture in pictures)
    panels = []
    for i, (material, picture) in enumerate(zip(shown, pictures, strict=True)):
        panels.append(axes := figure.add_subplot(rows, columns, i + 1))
        image = draw_map(axes, result, picture, cmap="viridis", vmin=0, vmax=top)
        axes.set_title(plain(material.name, int(width * 11)), fontsize="medium")
        if i % columns:
            axes.set(ylabel="")
            axes.tick_params(labelleft=False)
        if i + columns < len(shown):
            axes.set(xlabel="")
            axes.tick_params(labelbottom=False)
    figure.colorbar(image, ax=panels, label="Abundance", shrink=0.9 / rows**0.5, pad=0.02)
    if materials is None and len(shown) < len(present):
        figure.suptitle(f"{len(shown)} of the {len(present)} found", fontsize="medium")
    return figure


def dominant(result: Result, *, classes: bool = False, figure: Any = None) -> Any:
    """The most abundant material or class in each pixel."""
    result = open_result(result)
    present = found(result, classes)
    if not present:
        return say(canvas(figure, 6, 1), NOTHING_FOUND)
    figure = canvas(figure, 8.5, map_height(result, 5.2) + 0.7)
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Patch

    other, nothing, no_data = range(len(COLOURS), len(COLOURS) + 3)
    best: Any = 0.0
    winner: Any = nothing
    for rank, material in enumerate(present):
        picture = thumbnail(material.map, 640)
        winner = np.where(picture.values > best, min(rank, other), winner)
        best = np.maximum(best, picture.values)
    winner[np.isnan(best)] = no_data
    palette = to_rgba_array([*COLOURS, GREY, "white", "none"])
    axes = figure.add_subplot()
    draw_map(axes, result, Thumbnail(palette[winner], picture.steps), interpolation="nearest")
    labels = {rank: plain(material.name, 28) for rank, material in enumerate(present[:other])}
    labels |= {other: "Other materials", nothing: "None"}
    keys = [Patch(fc=palette[i], ec=GREY, label=labels[i]) for i in np.unique(winner) if i != no_data]
    axes.legend(handles=keys, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, borderaxespad=0)
    axes.set_title(f"Dominant {'class' if classes else 'material'}", fontsize="medium")
    return figure


def residuals(result: Result, *, figure: Any = None) -> Any:
    """Where the library does not explain the scene: the residual, and the share of bands set aside."""
    result = open_result(result)
    figure = canvas(figure, 11, map_height(result, 4.2) + 0.8)
    titles = {
        "residual_rmse": "Residual (RMS over bands)",
        "outlier_fraction": "Share of bands set aside as outliers",
    }
    for axes, (name, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        picture = thumbnail(result[name], 512)
        image = draw_map(axes, result, picture, cmap="magma", vmin=0, vmax=_ceiling(picture, 99.9))
        axes.set_title(title, fontsize="medium")
        figure.colorbar(image, ax=axes, shrink=0.85)
    return figure


def _ceiling(picture: Thumbnail, percentile: float) -> float:
    """The top of a colour scale, which a few wild pixels do not set."""
    values = picture.values[picture.values > 0]
    return float(np.percentile(values, percentile)) if values.size else 1.0

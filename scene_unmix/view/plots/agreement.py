"""Found against true cover."""

import math
from collections.abc import Mapping
from typing import Any

from scene_unmix.io.results.colours import GREY, Colours
from scene_unmix.io.results.cover import cover_colours
from scene_unmix.io.results.opening import open_result
from scene_unmix.reference.assessment import scores
from scene_unmix.reference.comparison import Comparison, compare
from scene_unmix.view.plots.style import Result, canvas, plain, tidy

_ACROSS, _MOST_PANELS = 4, 16


def agreement(
    result: Result, reference: Any = None, *, colours: Colours | None = None, figure: Any = None
) -> Any:
    """Found against true cover at each plot, with a panel for each class. `assess` says what it takes."""
    result = open_result(result)
    return draw_agreement(compare(result, reference), cover_colours(result, colours), figure)


def draw_agreement(comparison: Comparison, palette: Mapping[str, str], figure: Any) -> Any:
    table = scores(comparison)
    table = table[table.index.isin(table["rmse"].nlargest(_MOST_PANELS).index)]
    across = 3 if len(table) in (5, 6, 9) else min(len(table), _ACROSS)
    down = math.ceil(len(table) / across)
    figure = canvas(figure, 2.75 * across, 3.1 * down)
    for at, (name, row) in enumerate(table.iterrows()):
        axes, column = figure.add_subplot(down, across, at + 1), comparison.names.index(name)
        axes.plot([0, 100], [0, 100], color=GREY, lw=1)
        crowd = max(row["plots"] / 100, 1) ** 0.5  # Many plots are drawn smaller and fainter.
        marks = {"s": max(20 / crowd, 2), "alpha": max(0.8 / crowd**0.5, 0.15), "linewidths": 0, "zorder": 3}
        points = 100 * comparison.true[:, column], 100 * comparison.found[:, column]
        axes.scatter(*points, color=palette.get(name, GREY), rasterized=crowd > 3, **marks)
        tidy(axes, "True cover (%)", "Found cover (%)" * (at % across == 0))
        axes.set(xlim=(-4, 104), ylim=(-4, 104), aspect="equal")
        fit = "" if math.isnan(row["r2"]) else f", R² {row['r2']:.2f}"
        axes.set_title(
            f"{plain(name, 24)}\nMAE {100 * row['mae']:.1f}, bias {100 * row['bias']:+.1f}{fit}",
            size="medium",
        )
    return figure

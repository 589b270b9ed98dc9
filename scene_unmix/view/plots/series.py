"""Pictures of a series: its cover through time, and its dates side by side."""

from typing import Any

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.result.colours import FLAGGED_COLOUR, GREY, Colours, rgb
from scene_unmix.result.cover import FLAGGED, cover_colours, covers_of
from scene_unmix.result.edits import restated
from scene_unmix.result.source import AnyResult, view_of
from scene_unmix.result.view import Result
from scene_unmix.view.checks import cloudy
from scene_unmix.view.materials import leading
from scene_unmix.view.observed import scene_of
from scene_unmix.view.plots import style
from scene_unmix.view.plots.cover import colour_picture
from scene_unmix.view.plots.style import Thumbnail, canvas, draw_map, plain, thumbnail, tidy
from scene_unmix.view.summary import clear_text

_SIDE = 256
# For ticks that are years, months, days, hours, minutes or seconds apart:
_TICKS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
_BENEATH = ["", "%Y", "%Y", *["%d %b %Y"] * 3]


def through_time(
    result: AnyResult, *, limit: int = 8, colours: Colours | None = None, figure: Any = None
) -> Any:
    """Each class's cover on each date of a series, and beneath it the share of the scene that was clear.

    A date that is cloudy, or shows under half as much ground as the clearest, has hollow points and no line.
    A hazy one has no clear pixel, and so no point.
    """
    series = restated(_open_series(result))
    covers = covers_of(series)[1]
    times = series.dataset["time"].values
    palette = cover_colours(series, colours)
    shares = np.array([cover.shares if cover.clear else cover.shares * np.nan for cover in covers])
    clear, known = np.array([(cover.clear, cover.with_data) for cover in covers]).T / series.size
    seen, hazy = clear * ~cloudy(series), series.figure("hazy")
    trusted = (seen > 0) & (seen >= seen.max() / 2)
    figure = canvas(figure, 11, 4.6)
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import PercentFormatter

    axes, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    for material in leading(series, limit)[0]:
        values, marks = shares[:, material.index], {"color": palette[material.name], "marker": "o", "ms": 5}
        axes.plot(times[trusted], values[trusted], label=plain(material.name, 24), **marks)
        axes.plot(times[~trusted], values[~trusted], ls="", mfc="white", **marks)
    if np.isfinite(shares[~trusted]).any():
        axes.plot([], [], "o", color=GREY, mfc="white", ms=5, label="Cloudy, or little seen")
    width = float(np.clip(300 / len(times), 1, 7))
    below.vlines(times, 0, clear, color="#44474d", lw=width, label="Clear")
    if hazy.any():
        below.vlines(times[hazy], 0, known[hazy], color=style.HAZY_COLOUR, lw=width, label="Hazy")
    below.vlines(times[~hazy], clear[~hazy], known[~hazy], color=FLAGGED_COLOUR, lw=width, label=FLAGGED)
    below.plot(times[known == 0], known[known == 0], "x", color=GREY, clip_on=False)
    for each, label, top in (axes, "Cover", None), (below, "Of the scene", 1):
        tidy(each, "", label)
        each.set_ylim(0, top)
        each.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        if each.get_legend_handles_labels()[0]:
            each.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    if times.dtype.kind == "M":
        below.xaxis.set_major_locator(ticks := AutoDateLocator())
        below.xaxis.set_major_formatter(ConciseDateFormatter(ticks, formats=_TICKS, offset_formats=_BENEATH))
    return figure


def dates(
    result: AnyResult,
    *,
    limit: int = 6,
    scene: Any = None,
    colours: Colours | None = None,
    figure: Any = None,
) -> Any:
    """At most `limit` dates, spread over a series: each as it looks, and as its classes' colours mixed."""
    series = _open_series(result)
    pixels, hazy, clear = map(series.figure, ("pixels", "hazy", "clear_share"))
    filled = np.flatnonzero(pixels) if pixels.any() else np.zeros(1, int)
    # The clearest of each stretch of time.
    rank = style.clarity(series)
    chosen = [int(part[rank[part].argmax()]) for part in np.array_split(filled, min(limit, len(filled)))]
    shown, palette = leading(series, style.MOST_KEYS)[0], cover_colours(series, colours)
    width = min(3.5, 11 / len(chosen))
    figure = canvas(figure, max(6, width * len(chosen)), 2 * style.map_height(series, width) + 0.9)
    from matplotlib.patches import Patch

    grid, labels = figure.subplots(2, len(chosen), squeeze=False), series.labels
    for (above, below), index in zip(grid.T, chosen, strict=True):
        date = series.at(index)
        picture, title = colour_picture(date, scene_of(date, scene), _SIDE)
        mixed = _mixed(date, [m.index for m in shown], [palette[m.name] for m in shown])
        for axes, image, label in (above, picture, title.replace(", ", ",\n", 1)), (below, mixed, "Cover"):
            draw_map(axes, series, image, interpolation="nearest")
            axes.set(xticks=[], yticks=[], xlabel="", ylabel=label.partition(":")[0] * (index == chosen[0]))
        above.set_title(f"{labels[index]}\n{clear_text(clear[index], hazy[index])} clear", fontsize="medium")
    keys = [*((plain(m.name, 24), palette[m.name]) for m in shown), (FLAGGED, FLAGGED_COLOUR)]
    patches = [Patch(fc=colour, label=name) for name, colour in keys]
    figure.legend(handles=patches, loc="outside lower center", ncols=7, frameon=False, fontsize="small")
    return figure


def _mixed(date: Result, positions: list[int], colours: list[str]) -> Thumbnail:
    flagged = style.flagged_share(date, _SIDE)
    values = np.ones((*flagged.values.shape, 3))
    if positions:
        shares = np.nan_to_num(thumbnail(date.fractions(positions)[0], _SIDE).values)
        values -= np.tensordot(shares, 1 - np.array([rgb(colour) for colour in colours]) / 255, (0, 0))
    values[flagged.values >= 0.5] = np.divide(rgb(FLAGGED_COLOUR), 255)
    return Thumbnail(np.dstack([values.clip(0, 1), np.isfinite(flagged.values)]), flagged.steps)


def _open_series(result: AnyResult) -> Result:
    if not (series := view_of(result)).is_series:
        raise InputError(
            "this result has no time axis: unmix a stack of dates, or open a batch's folder of them"
        )
    return series

"""Pictures of the cover: its maps, its flags, its agreement with plots and its course through time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_labels
from scene_unmix.errors import InputError
from scene_unmix.reference.assessment import Comparison, compare, scores
from scene_unmix.result import old_cover as cover
from scene_unmix.result.colours import FLAGGED_COLOUR, GREY, Colours, rgb
from scene_unmix.result.cover import FLAGGED
from scene_unmix.result.old_cover import amounts, cover_colours, cover_dim, date_covers, flags_of, has_data
from scene_unmix.result.old_editing import restated
from scene_unmix.result.old_series import at_date, is_series
from scene_unmix.result.reconstruction import require_abundance
from scene_unmix.result.source import open_result
from scene_unmix.view.checks import clarity, comparable, hazy
from scene_unmix.view.materials import covering, featured, found, leading, likeness, named, readable_side
from scene_unmix.view.observed import scene_of
from scene_unmix.view.plots.style import (
    Result,
    Thumbnail,
    band_axis,
    canvas,
    draw_map,
    flag_shares,
    map_canvas,
    map_height,
    one_date,
    plain,
    say,
    thinning,
    thumbnail,
    tidy,
)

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


_SIDE = 256
# For ticks that are years, months, days, hours, minutes or seconds apart:
_TICKS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
_BENEATH = ["", "%Y", "%Y", *["%d %b %Y"] * 3]


def through_time(
    result: Result, *, limit: int = 8, colours: Colours | None = None, figure: Any = None
) -> Any:
    """Each class's cover on each date of a series, and beneath it the share of the scene that was clear.

    A date that is cloudy, or shows under half as much ground as the clearest, has hollow points and no line.
    """
    series = restated(_open_series(result))
    covers, times, palette = date_covers(series), series["time"].values, cover_colours(series, colours)
    shares = np.array([cover.shares if cover.clear else cover.shares * np.nan for cover in covers])
    trusted = comparable(series)
    figure = canvas(figure, 11, 4.6)
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import PercentFormatter

    axes, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    for material in leading(series, limit)[0]:
        values, style = shares[:, material.index], {"color": palette[material.name], "marker": "o", "ms": 5}
        axes.plot(times[trusted], values[trusted], label=plain(material.name, 24), **style)
        axes.plot(times[~trusted], values[~trusted], ls="", mfc="white", **style)
    if np.isfinite(shares[~trusted]).any():
        axes.plot([], [], "o", color=GREY, mfc="white", ms=5, label="Cloudy, or little seen")
    clear, known = np.array([(cover.clear, cover.with_data) for cover in covers]).T / covers[0].pixels
    width = float(np.clip(300 / len(times), 1, 7))
    whiter = hazy(series)
    below.vlines(times, 0, clear * ~whiter, color="#44474d", lw=width, label="Clear")
    if whiter.any():
        below.vlines(times, 0, clear * whiter, color="#c9ccd1", lw=width, label="Hazy")
    below.vlines(times, clear, known, color=FLAGGED_COLOUR, lw=width, label=FLAGGED)
    below.plot(times[known == 0], known[known == 0], "x", color=GREY, clip_on=False)
    for each, label, top in (axes, "Cover", None), (below, "Of the scene", 1):
        tidy(each, "", label)
        each.set_ylim(0, top)
        each.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        if each.get_legend_handles_labels()[0]:
            each.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    if times.dtype.kind == "M":
        below.xaxis.set_major_locator(locator := AutoDateLocator())
        below.xaxis.set_major_formatter(
            ConciseDateFormatter(locator, formats=_TICKS, offset_formats=_BENEATH)
        )
    return figure


def dates(
    result: Result, *, limit: int = 6, scene: Any = None, colours: Colours | None = None, figure: Any = None
) -> Any:
    """At most `limit` dates, spread over a series: each as it looks, and as its classes' colours mixed."""
    series = _open_series(result)
    filled = np.flatnonzero(series["pixels"].values > 0) if series["pixels"].any() else np.zeros(1, int)
    # The clearest of each stretch of time.
    rank, clear = clarity(series), series["clear_share"].values
    chosen = [int(part[rank[part].argmax()]) for part in np.array_split(filled, min(limit, len(filled)))]
    shown, palette = leading(series, 12)[0], cover_colours(series, colours)
    width = min(3.5, 11 / len(chosen))
    figure = canvas(figure, max(6, width * len(chosen)), 2 * map_height(series, width) + 0.9)
    from matplotlib.patches import Patch

    grid, labels = figure.subplots(2, len(chosen), squeeze=False), date_labels(series["time"].values)
    for (above, below), index in zip(grid.T, chosen, strict=True):
        date = at_date(series, index)
        picture, title = colour_picture(date, scene_of(date, scene), _SIDE)
        mixed = _mixed(date, [m.index for m in shown], [palette[m.name] for m in shown])
        for axes, image, label in (above, picture, title.replace(", ", ",\n", 1)), (below, mixed, "Cover"):
            draw_map(axes, date.drop_vars("time"), image, interpolation="nearest")
            axes.set(xticks=[], yticks=[], xlabel="", ylabel=label.partition(":")[0] * (index == chosen[0]))
        state = "hazy, " * bool(hazy(series)[index]) + f"{clear[index]:.0%} clear"
        above.set_title(f"{labels[index]}\n{state}", fontsize="medium")
    keys = [*((plain(m.name, 24), palette[m.name]) for m in shown), (FLAGGED, FLAGGED_COLOUR)]
    patches = [Patch(fc=colour, label=name) for name, colour in keys]
    figure.legend(handles=patches, loc="outside lower center", ncols=7, frameon=False, fontsize="small")
    return figure


def _mixed(date: xr.Dataset, positions: list[int], colours: list[str]) -> Thumbnail:
    flagged = thumbnail(xr.DataArray((flags_of(date) != 0).where(has_data(date))), _SIDE)
    values = np.ones((*flagged.values.shape, 3))
    if positions:
        shares = np.nan_to_num(thumbnail(cover.fractions(date, positions), _SIDE).values)
        values -= np.tensordot(shares, 1 - np.array([rgb(colour) for colour in colours]) / 255, (0, 0))
    values[flagged.values >= 0.5] = np.divide(rgb(FLAGGED_COLOUR), 255)
    return Thumbnail(np.dstack([values.clip(0, 1), np.isfinite(flagged.values)]), flagged.steps)


def _open_series(result: Result) -> xr.Dataset:
    if not is_series(series := open_result(result)):
        raise InputError(
            "this result has no time axis: unmix a stack of dates, or open a batch's folder of them"
        )
    return series

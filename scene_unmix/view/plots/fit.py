"""Pictures of the fit: to the scene, by pixel and by band, and to a reference; the spectra and the noise."""

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.paths import locate
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.reference.assessment import Comparison, compare, scores
from scene_unmix.result.colours import COLOURS, GREY, Colours, colours_for
from scene_unmix.result.cover import cover_colours
from scene_unmix.result.folder import stores_in
from scene_unmix.result.reconstruction import require_abundance
from scene_unmix.result.source import AnyResult, view_of
from scene_unmix.result.tally import has_data
from scene_unmix.result.view import Result
from scene_unmix.view.materials import found
from scene_unmix.view.observed import fitted, observed, readable_side, stripe_field
from scene_unmix.view.plots import style
from scene_unmix.view.plots.style import Thumbnail, band_axis, canvas, draw_map, one_date, plain, say, tidy

_NO_SCENE = "the observed scene is not available"
_ACROSS, _MOST_PANELS = 4, 16
_HISTORY_TITLES = {
    "history_distance": "Distance from the solution",
    "history_step": "Change of the abundances",
    "history_residual": "Residual",
}


def pixel(
    result: AnyResult,
    row: int,
    column: int,
    *,
    scene: Any = None,
    colours: Colours | None = None,
    figure: Any = None,
) -> Any:
    """The observed, fitted and stripe spectra and the cover at a row and column, from 0."""
    result = one_date(result)
    rows, columns = result.grid.shape
    if not (0 <= row < rows and 0 <= column < columns) or row % 1 or column % 1:
        raise InputError(
            f"there is no pixel ({row}, {column}): give a row below {rows} and a column below {columns}"
        )
    cube, place = observed(result, scene), {"y": [int(row)], "x": [int(column)]}
    here, title = result.isel(**place), f"Row {row}, column {column}"
    if not has_data(here.flags).any():
        return say(figure, f"{title} has no data.", (11, 3.4))
    figure = canvas(figure, 11, 3.4)
    axes, bars = figure.subplots(1, 2, width_ratios=(3.5, 1))
    draw, fit = partial(_draw_spectrum, axes, result.dataset), fitted(here).ravel()
    seen = None if cube is None else cube.isel(place).values.ravel()
    if seen is not None:
        draw(seen, color=GREY, lw=0.8, marker=".", ms=3, label="Observed")
    if result.has_abundance:
        draw(fit, color=COLOURS[0], lw=2, label="Fitted")
    else:
        if seen is not None and fit.any():  # A pixel's brightness is not stored where it has no shade.
            fit = fit * np.nanmean(seen) / fit.mean()
        draw(fit, color=COLOURS[0], ls="--", label="Mixture of the classes' mean spectra")
    if (stripe := stripe_field(here)).any():
        draw(stripe.ravel(), color=COLOURS[5], lw=1, label="Stripe")
    tidy(axes, band_axis(result.dataset)[1], "Value")
    axes.set_title(title + f" ({_NO_SCENE})" * (cube is None), fontsize="medium", loc="left")
    axes.legend(ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    _draw_shares(bars, here, cover_colours(result, colours))
    return figure


def band(
    result: AnyResult,
    band: int | None = None,
    *,
    wavelength: float | None = None,
    rows: slice = slice(None),
    columns: slice = slice(None),
    scene: Any = None,
    figure: Any = None,
) -> Any:
    """One band as observed, as reconstructed, and their difference.

    `band` counts the scene's bands from 0; or give a `wavelength` in nm; by default it is the most striped.
    A large area is thinned and not averaged, since averaging would hide the noise.
    """
    result = one_date(result)
    require_abundance(result, "A band's reconstruction")
    position = _band_position(result, band, wavelength)
    spans = [range(size)[part] for size, part in zip(result.grid.shape, (rows, columns), strict=True)]
    if not all(span and span.step == 1 for span in spans):
        raise InputError("rows and columns must be slices without a step that hold part of the scene")
    steps = style.thinning((len(spans[0]), len(spans[1])), readable_side(result, 512))
    part = {dim: slice(span.start, span.stop, by) for dim, span, by in zip("yx", spans, steps, strict=True)}
    part["band"] = slice(position, position + 1)
    cube, shown = observed(result, scene), result.isel(**part)
    clean = fitted(shown)[..., 0]
    panels = {"Reconstructed": clean}
    if cube is not None:
        raw = cube.isel(part).values[..., 0]
        panels = {"Observed": raw, **panels, "Removed": raw - clean}
    low, high = np.nanpercentile(clean, (0.5, 99.5)) if np.isfinite(clean).any() else (0, 1)

    figure = canvas(figure, 11 if cube is not None else 6, style.map_height(shown, 3.4) + 2.1)
    grid = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, values) in zip(grid, panels.items(), strict=True):
        scale = _diverging(values, 93) if title == "Removed" else {"cmap": "gray", "vmin": low, "vmax": high}
        image = draw_map(axes, result, Thumbnail(values, steps), (spans[0].start, spans[1].start), **scale)
        axes.set_title(title, fontsize="medium")
        axes.label_outer()
        figure.colorbar(image, ax=axes, location="bottom", shrink=0.7).ax.locator_params(nbins=4)
    where, label = band_axis(shown.dataset)
    name = f"Band {shown.dataset['band'].item()}" + ("" if label == "Band" else f", {where[0]:.0f} nm")
    figure.suptitle(name if cube is not None else f"{name}. {_NO_SCENE.capitalize()}.", fontsize="medium")
    return figure


def residuals(result: AnyResult, *, figure: Any = None) -> Any:
    """Where the library does not explain the scene: the residual, and any outliers."""
    result = one_date(result)
    titles = {"residual_rmse": "Residual (RMS over bands)"}
    if result.figure("outlier_share")[0] != 0:
        titles["outlier_fraction"] = "Share of bands set aside as outliers"
    figure = canvas(figure, 5.5 * len(titles), style.map_height(result, 4.2) + 0.8)
    for at, (name, title) in enumerate(titles.items(), 1):
        axes = figure.add_subplot(1, len(titles), at)
        picture = style.thumbnail(result.map(name)[0], 512)
        image = draw_map(axes, result, picture, cmap="magma", vmin=0, vmax=style.ceiling(picture.values))
        axes.set_title(title, fontsize="medium")
        figure.colorbar(image, ax=axes, shrink=0.85)
    return figure


def stripes(result: AnyResult, *, figure: Any = None) -> Any:
    """The offset that was removed from each band of each column (or row)."""
    result = one_date(result)
    field = stripe_field(result)
    if result.stripe is None or not field.any():
        return say(figure, "No stripes were removed.")
    figure = canvas(figure, 11, 3.8)
    bands, lines = field.shape
    step = style.thinning(field.shape, 1000)[1]
    # Each group of lines shows its strongest, where a mean would wash a single stripe out.
    high, low = (extreme.reduceat(field, range(0, lines, step), 1) for extreme in (np.maximum, np.minimum))
    strongest = np.where(high > -low, high, low)
    axes = figure.add_subplot()
    extent = (-0.5, strongest.shape[1] * step - 0.5, -0.5, bands - 0.5)
    look = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    image = axes.imshow(strongest, extent=extent, **look, **_diverging(strongest, 99.5))
    where, label = band_axis(result.dataset)
    ticks = np.unique(np.linspace(0, bands - 1, 6).round().astype(int))
    axes.set_yticks(ticks, [f"{value:.0f}" for value in where[ticks]])
    axes.set(xlabel="Column" if "x" in result.stripe.dims else "Row", ylabel=label, xlim=(-0.5, lines - 0.5))
    axes.set_title("Stripes removed", fontsize="medium")
    figure.colorbar(image, ax=axes, label="Offset", pad=0.02)
    return figure


def spectra(result: Any, *, colours: Colours | None = None, figure: Any = None) -> Any:
    """A library's spectra, coloured by class; or of a result, the eight most abundant as they were used."""
    if _is_library(result):
        return _library(open_library(result), colours, figure)
    result = view_of(result)
    present = found(result)
    if not present:
        return say(figure, style.NOTHING_FOUND)
    library = result.shared("spectra")
    palette = cover_colours(result, colours, "endmember")
    groups = {material.name: library[[material.index]] for material in present[: len(COLOURS)]}
    return _draw_spectra(figure, result.dataset, groups, palette)


def noise(result: AnyResult, *, figure: Any = None) -> Any:
    """The noise level and the strength of the stripes in each band."""
    result = one_date(result)
    figure = canvas(figure, 11, 3)
    axes = figure.add_subplot()
    _draw_spectrum(axes, result.dataset, result.noise, color=COLOURS[0], label="Noise level")
    strength = np.sqrt((stripe_field(result) ** 2).mean(1))
    if strength.any():
        _draw_spectrum(axes, result.dataset, strength, color=COLOURS[5], label="Stripes")
    tidy(axes, band_axis(result.dataset)[1], "RMS")
    axes.set_ylim(0, axes.get_ylim()[1] * 1.1)
    axes.legend(ncols=2, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def convergence(result: AnyResult, *, figure: Any = None) -> Any:
    """The estimated distance from the solution, the change and the residual, round by round."""
    result = one_date(result)
    if not (history := result.history):
        return say(figure, "No rounds are recorded: a scene without noise needs none.")
    figure = canvas(figure, 11, 2.8)
    rounds, tol = np.arange(1, result.dataset.sizes["round"] + 1), result.attributes.tol
    for at, (name, values) in enumerate(history.items(), 1):
        axes = figure.add_subplot(1, len(history), at)
        values = np.where(np.isfinite(values), values, np.nan)
        axes.plot(rounds, values, color=COLOURS[0], marker="." if len(rounds) < 40 else "")
        tidy(axes, "Round", "")
        axes.locator_params(axis="x", integer=True, nbins=6, min_n_ticks=1)
        axes.set_title(_HISTORY_TITLES[name], fontsize="medium")
        if name != "history_residual" and (values > 0).any():
            axes.set_yscale("log", nonpositive="mask")
            if name == "history_distance" and tol:
                axes.axhline(tol, color=GREY, ls="--", label="Tolerance")
                axes.legend(frameon=False)
    return figure


def agreement(
    result: AnyResult, reference: Any = None, *, colours: Colours | None = None, figure: Any = None
) -> Any:
    """Found against true cover at each plot, with a panel for each class. `assess` says what it takes."""
    result = view_of(result)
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
        errors = f"MAE {100 * row['mae']:.1f}, bias {100 * row['bias']:+.1f}"
        axes.set_title(f"{plain(name, 24)}\n{errors}{fit}", size="medium")
    return figure


def _draw_shares(axes: Any, here: Result, palette: Colours) -> None:
    names = [here.names[i] for i in here.counted]
    values = here.fractions(here.counted.tolist()).values.ravel()
    largest = [i for i in np.argsort(values)[-6:] if values[i] > 0.005]
    axes.barh(range(len(largest)), values[largest], 0.65, color=[palette[names[i]] for i in largest])
    axes.set_yticks(range(len(largest)), [plain(names[i], 22) for i in largest])
    tidy(axes, "Fraction", "")
    axes.grid(axis="y", visible=False)


def _band_position(result: Result, band: int | None, wavelength: float | None) -> int:
    if band is not None and wavelength is not None:
        raise InputError("give a band or a wavelength, not both")
    if wavelength is not None:
        where, label = band_axis(result.dataset)
        if label == "Band":
            raise InputError("this result has no wavelengths: give a band number instead")
        low, high = where.min(), where.max()
        if not 0.95 * low <= wavelength <= 1.05 * high:
            raise InputError(f"no band is near {wavelength:g} nm: choose from {low:g} to {high:g} nm")
        return int(np.abs(where - wavelength).argmin())
    if band is None:
        strength = stripe_field(result).std(1)
        return int((strength if strength.any() else result.noise).argmax())
    used = result.dataset["band"].values
    if band not in used:
        nearest = used[np.abs(used - band).argmin()]
        raise InputError(f"band {band} was not used: the nearest that was is {nearest}")
    return int(np.flatnonzero(used == band)[0])


def _diverging(values: np.ndarray, percentile: float) -> dict[str, Any]:
    limit = style.ceiling(values, percentile)
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def _is_library(source: Any) -> bool:
    if isinstance(source, xr.Dataset):
        return "format_version" not in source.attrs
    if not isinstance(source, str | os.PathLike):
        return not isinstance(source, Result)
    place = locate(source)
    return place.suffix != ".zarr" and not place.child("zarr.json").is_file() and not stores_in(place)


def _library(library: xr.DataArray, colours: Colours | None, figure: Any) -> Any:
    names = library["class" if "class" in library.coords else "endmember"].values.astype(object)
    palette = colours_for([str(name) for name in dict.fromkeys(names)], colours)
    library = library.transpose("endmember", "band").assign_coords(band=np.arange(library.sizes["band"]))
    return _draw_spectra(figure, library, {name: library.values[names == name] for name in palette}, palette)


def _draw_spectra(figure: Any, bands: Any, groups: dict[str, np.ndarray], palette: Colours) -> Any:
    """Each group has one colour, and the first groups a key."""
    figure = canvas(figure, 11, 3.4)
    axes = figure.add_subplot()
    crowded = sum(map(len, groups.values())) > style.MOST_KEYS
    for place, (name, members) in enumerate(groups.items()):
        keyed = place < style.MOST_KEYS
        line = {"color": palette[name], "zorder": 3} if keyed else {"color": GREY, "zorder": 2}
        for member, values in enumerate(members):
            label = plain(name) if keyed else f"{len(groups) - style.MOST_KEYS:,} others"
            shown = {"label": label} if member == 0 and place <= style.MOST_KEYS else {}
            _draw_spectrum(axes, bands, values, **line, **shown, lw=0.7 if crowded else 1.5)
    tidy(axes, band_axis(bands)[1], "Value")
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    for key in axes.get_legend().get_lines():
        key.set_linewidth(2)
    return figure


def _draw_spectrum(axes: Any, data: xr.Dataset | xr.DataArray, values: np.ndarray, **options: Any) -> None:
    """A line over the bands, broken where bands were left out, detectors overlap or wavelengths jump."""
    where, _ = band_axis(data)
    steps = np.diff(where)
    usual = np.median(steps) if len(steps) else 1
    jumps = (steps * usual < 0) | (np.abs(steps) > 5 * abs(usual)) & (len(steps) > 20)
    breaks = np.flatnonzero((np.diff(data["band"].values) > 1) | jumps) + 1
    options.setdefault("marker", "." if len(breaks) * 3 > len(where) or len(where) < 20 else "")
    axes.plot(*(np.insert(v.astype(float), breaks, np.nan) for v in (where, values)), **options)

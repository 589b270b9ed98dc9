"""Pictures of the fit: a pixel, a band, the stripes, the spectra, the noise and the convergence."""

import os
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.paths import locate
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.result.colours import COLOURS, GREY, Colours, colours_for
from scene_unmix.result.folder import stores_in
from scene_unmix.result.old_cover import counted, cover_colours, cover_dim, fractions, has_data
from scene_unmix.result.reconstruction import require_abundance
from scene_unmix.result.source import open_result
from scene_unmix.view.materials import fitted, found, likeness, readable_side, stripe_field
from scene_unmix.view.observed import observed
from scene_unmix.view.plots.cover import NOTHING_FOUND
from scene_unmix.view.plots.style import (
    Result,
    Thumbnail,
    band_axis,
    canvas,
    draw_map,
    draw_spectrum,
    map_height,
    one_date,
    plain,
    say,
    thinning,
    tidy,
)

NO_SCENE = "The observed scene is not available"


def pixel(
    result: Result,
    row: int,
    column: int,
    *,
    scene: Any = None,
    colours: Colours | None = None,
    figure: Any = None,
) -> Any:
    """The observed, fitted and stripe spectra and the cover at a row and column, from 0."""
    result = one_date(result)
    rows, columns = result.sizes["y"], result.sizes["x"]
    if not (0 <= row < rows and 0 <= column < columns) or row % 1 or column % 1:
        raise InputError(
            f"there is no pixel ({row}, {column}): give a row below {rows} and a column below {columns}"
        )
    cube, place = observed(result, scene), {"y": [int(row)], "x": [int(column)]}
    here = result.isel(place)
    figure = canvas(figure, 11, 3.4)
    title = f"Row {row}, column {column}"
    if not has_data(here).any():
        return say(figure, f"{title} has no data.")
    axes, bars = figure.subplots(1, 2, width_ratios=(3.5, 1))
    if cube is not None:
        draw_spectrum(
            axes,
            result,
            cube.isel(place).values.ravel(),
            color=GREY,
            lw=0.8,
            marker=".",
            ms=3,
            label="Observed",
        )
    if "abundance" in result:
        draw_spectrum(axes, result, fitted(here).values.ravel(), color=COLOURS[0], lw=2, label="Fitted")
    else:
        rough = {"color": COLOURS[0], "ls": "--", "label": "Mixture of the classes' mean spectra"}
        mixed = likeness(here).values.ravel()
        if cube is not None and mixed.any():  # A pixel's brightness is not stored where it has no shade.
            mixed = mixed * np.nanmean(cube.isel(place).values) / mixed.mean()
        draw_spectrum(axes, result, mixed, **rough)
    if stripe_field(here).any():
        draw_spectrum(axes, result, here["stripe"].values.ravel(), color=COLOURS[5], lw=1, label="Stripe")
    tidy(axes, band_axis(result)[1], "Value")
    axes.set_title(
        title if cube is not None else f"{title} ({NO_SCENE.lower()})", fontsize="medium", loc="left"
    )
    axes.legend(ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    _draw_shares(bars, here, cover_colours(result, colours))
    return figure


def _draw_shares(axes: Any, here: xr.Dataset, palette: Colours) -> None:
    shares = fractions(here, counted(here))
    names, values = shares[cover_dim(here)].values, shares.values.ravel()
    largest = [i for i in np.argsort(values)[-6:] if values[i] > 0.005]
    axes.barh(range(len(largest)), values[largest], 0.65, color=[palette[str(names[i])] for i in largest])
    axes.set_yticks(range(len(largest)), [plain(names[i], 22) for i in largest])
    tidy(axes, "Fraction", "")
    axes.grid(axis="y", visible=False)


def band(
    result: Result,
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
    spans = [range(result.sizes[dim])[part] for dim, part in (("y", rows), ("x", columns))]
    if not all(span and span.step == 1 for span in spans):
        raise InputError("rows and columns must be slices without a step that hold part of the scene")
    steps = thinning((len(spans[0]), len(spans[1])), readable_side(result, 512))
    part: dict[str, slice] = {"band": slice(position, position + 1)}
    part |= {
        dim: slice(span.start, span.stop, step) for dim, span, step in zip("yx", spans, steps, strict=True)
    }
    cube = observed(result, scene)
    clean = fitted(result.isel(part)).values[..., 0]
    panels = {"Reconstructed": clean}
    if cube is not None:
        raw = cube.isel(part).values[..., 0]
        panels = {"Observed": raw, **panels, "Removed": raw - clean}
    low, high = _percentiles(clean, (0.5, 99.5))

    figure = canvas(figure, 11 if cube is not None else 6, map_height(result.isel(part), 3.4) + 2.1)
    grid = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, values) in zip(grid, panels.items(), strict=True):
        scale = _diverging(values, 93) if title == "Removed" else {"cmap": "gray", "vmin": low, "vmax": high}
        image = draw_map(axes, result, Thumbnail(values, steps), (spans[0].start, spans[1].start), **scale)
        axes.set_title(title, fontsize="medium")
        axes.label_outer()
        figure.colorbar(image, ax=axes, location="bottom", shrink=0.7).ax.locator_params(nbins=4)
    name = _band_name(result, position)
    figure.suptitle(name if cube is not None else f"{name}. {NO_SCENE}.", fontsize="medium")
    return figure


def _band_position(result: xr.Dataset, band: int | None, wavelength: float | None) -> int:
    if band is not None and wavelength is not None:
        raise InputError("give a band or a wavelength, not both")
    if wavelength is not None:
        where, label = band_axis(result)
        if label == "Band":
            raise InputError("this result has no wavelengths: give a band number instead")
        if not 0.95 * where.min() <= wavelength <= 1.05 * where.max():
            raise InputError(
                f"no band is near {wavelength:g} nm: choose from {where.min():g} to {where.max():g} nm"
            )
        return int(np.abs(where - wavelength).argmin())
    if band is None:
        strength = stripe_field(result).std(1)
        return int(
            strength.argmax() if strength.any() else np.nan_to_num(result["noise_sigma"].values).argmax()
        )
    used = result["band"].values
    if band not in used:
        raise InputError(
            f"band {band} was not used: the nearest that was is {used[np.abs(used - band).argmin()]}"
        )
    return int(np.flatnonzero(used == band)[0])


def _band_name(result: xr.Dataset, position: int) -> str:
    where, label = band_axis(result)
    return f"Band {result['band'].values[position]}" + (
        "" if label == "Band" else f", {where[position]:.0f} nm"
    )


def stripes(result: Result, *, figure: Any = None) -> Any:
    """The offset that was removed from each band of each column (or row)."""
    result = one_date(result)
    field = stripe_field(result)
    if not field.any():
        return say(canvas(figure, 6, 1), "No stripes were removed.")
    figure = canvas(figure, 11, 3.8)
    bands, lines = field.shape
    step = thinning(field.shape, 1000)[1]
    # Each group of lines shows its strongest, where a mean would wash a single stripe out.
    high, low = (extreme.reduceat(field, range(0, lines, step), 1) for extreme in (np.maximum, np.minimum))
    strongest = np.where(high > -low, high, low)
    axes = figure.add_subplot()
    extent = (-0.5, strongest.shape[1] * step - 0.5, -0.5, bands - 0.5)
    image = axes.imshow(
        strongest,
        extent=extent,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        **_diverging(strongest, 99.5),
    )
    where, label = band_axis(result)
    ticks = np.unique(np.linspace(0, bands - 1, 6).round().astype(int))
    axes.set_yticks(ticks, [f"{value:.0f}" for value in where[ticks]])
    axes.set(
        xlabel="Column" if "x" in result["stripe"].dims else "Row", ylabel=label, xlim=(-0.5, lines - 0.5)
    )
    axes.set_title("Stripes removed", fontsize="medium")
    figure.colorbar(image, ax=axes, label="Offset", pad=0.02)
    return figure


def _percentiles(values: np.ndarray, levels: tuple[float, float]) -> np.ndarray:
    known = values[np.isfinite(values)]
    return np.percentile(known, levels) if known.size else np.array([0.0, 1.0])


def _diverging(values: np.ndarray, percentile: float) -> dict[str, Any]:
    limit = _percentiles(np.abs(values[values != 0]), (0, percentile))[1]
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


_MOST_KEYS = 12


def spectra(result: Any, *, colours: Colours | None = None, figure: Any = None) -> Any:
    """A library's spectra, coloured by class; or of a result, the eight most abundant as they were used."""
    if _is_library(result):
        return _library(open_library(result), colours, figure)
    result = open_result(result)
    present = found(result)
    if not present:
        return say(canvas(figure, 6, 1), NOTHING_FOUND)
    library = result["spectra"].transpose("endmember", "band").values
    palette = cover_colours(result, colours, "endmember")
    groups = {material.name: library[[material.index]] for material in present[: len(COLOURS)]}
    return _draw_spectra(figure, result, groups, palette)


def _is_library(source: Any) -> bool:
    if isinstance(source, xr.Dataset):
        return "format_version" not in source.attrs
    if not isinstance(source, str | os.PathLike):
        return True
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
    crowded = sum(map(len, groups.values())) > _MOST_KEYS
    for place, (name, members) in enumerate(groups.items()):
        keyed = place < _MOST_KEYS
        line = {"color": palette[name], "zorder": 3} if keyed else {"color": GREY, "zorder": 2}
        for member, values in enumerate(members):
            label = plain(name) if keyed else f"{len(groups) - _MOST_KEYS:,} others"
            shown = {"label": label} if member == 0 and place <= _MOST_KEYS else {}
            draw_spectrum(axes, bands, values, **line, **shown, lw=0.7 if crowded else 1.5)
    tidy(axes, band_axis(bands)[1], "Value")
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    for key in axes.get_legend().get_lines():
        key.set_linewidth(2)
    return figure


def noise(result: Result, *, figure: Any = None) -> Any:
    """The noise level and the strength of the stripes in each band."""
    result = one_date(result)
    figure = canvas(figure, 11, 3)
    axes = figure.add_subplot()
    draw_spectrum(axes, result, result["noise_sigma"].values, color=COLOURS[0], label="Noise level")
    strength = np.sqrt((stripe_field(result) ** 2).mean(1))
    if strength.any():
        draw_spectrum(axes, result, strength, color=COLOURS[5], label="Stripes")
    tidy(axes, band_axis(result)[1], "RMS")
    axes.set_ylim(0, axes.get_ylim()[1] * 1.1)
    axes.legend(ncols=2, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def convergence(result: Result, *, figure: Any = None) -> Any:
    """The estimated distance from the solution, the change and the residual, round by round."""
    result = one_date(result)
    titles = {
        "distance": "Distance from the solution",
        "step": "Change of the abundances",
        "residual": "Residual",
    }
    history = {name: result[f"history_{name}"].values for name in titles if f"history_{name}" in result}
    if not history or not result.sizes["round"]:
        return say(canvas(figure, 6, 1), "No rounds are recorded: a scene without noise needs none.")
    figure = canvas(figure, 11, 2.8)
    rounds = np.arange(1, result.sizes["round"] + 1)
    for axes, (name, values) in zip(
        figure.subplots(1, len(history), squeeze=False)[0], history.items(), strict=True
    ):
        values = np.where(np.isfinite(values), values, np.nan)
        axes.plot(rounds, values, color=COLOURS[0], marker="." if len(rounds) < 40 else "")
        tidy(axes, "Round", "")
        axes.locator_params(axis="x", integer=True, nbins=6, min_n_ticks=1)
        axes.set_title(titles[name], fontsize="medium")
        if name != "residual" and (values > 0).any():
            axes.set_yscale("log", nonpositive="mask")
            if name == "distance" and result.attrs.get("tol"):
                axes.axhline(result.attrs["tol"], color=GREY, ls="--", label="Tolerance")
                axes.legend(frameon=False)
    return figure

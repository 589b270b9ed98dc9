"""Line plots of a whole result: its spectra, its noise and its convergence."""

import os
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.io.files.paths import locate
from scene_unmix.io.libraries.opening import open_library
from scene_unmix.io.results.colours import COLOURS, GREY, Colours, colours_for
from scene_unmix.io.results.cover import cover_colours
from scene_unmix.io.results.joining import stores_in
from scene_unmix.io.results.opening import open_result
from scene_unmix.view.materials import found, stripe_field
from scene_unmix.view.plots.maps import NOTHING_FOUND
from scene_unmix.view.plots.style import (
    Result,
    band_axis,
    canvas,
    draw_spectrum,
    one_date,
    plain,
    say,
    tidy,
)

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

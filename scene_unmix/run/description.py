"""Everything in a result but its maps: of a scene, and of a series from the records of its dates.

A date's record is its result as a scene, less what the series has once for all its dates.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.folder import Folder
from scene_unmix.model.library import class_codes, class_names
from scene_unmix.model.recipe import Recipe
from scene_unmix.readers.series import Series
from scene_unmix.result.schema import FIGURES, FORMAT_VERSION, HISTORY, MAPS, NAMES, SHARED
from scene_unmix.result.tally import Tally
from scene_unmix.result.view import Result, with_figures
from scene_unmix.run.haze import hazy
from scene_unmix.run.preparation import Prepared
from scene_unmix.run.sink import Layer, Sink, layers_of
from scene_unmix.run.tile_maps import Finished
from scene_unmix.solver.finish import objective
from scene_unmix.solver.shared import History, Shared

# The attributes by which records are carried on, and which a result does not show. Their names are a format.
_OF_RECORDS = "series", "colour", "checksum", "files_identity", "fingerprint", "objective"


def describe(prepared: Prepared, shared: Shared | None, whole: Finished) -> xr.Dataset:
    """One date as the result of a scene."""
    history = shared.history if shared else History()
    result = _shared_part(prepared).assign_attrs(_attributes(prepared, shared, whole))
    for name, coord in prepared.inputs.scene.coords.variables.items():
        if "band" not in coord.dims:  # The input's chunks and codecs mean nothing to the result.
            result.coords[f"scene_{name}" if name in NAMES else name] = coord.drop_encoding()
    result.coords["round"] = np.arange(1, len(history.step) + 1)
    for name, text in HISTORY.items():
        values = getattr(history, name.removeprefix("history_"))
        result[name] = "round", np.asarray(values), {"long_name": text}
    figures = _figures_of_maps(prepared, whole.tally) | {
        "stripe": _stripe(prepared, shared),
        "converged": not history.distance or history.distance[-1] <= prepared.inputs.options.tolerance,
        "rounds": len(history.distance),
    }
    return with_figures(result, [figures])


def _shared_part(prepared: Prepared) -> xr.Dataset:
    """The library and the bands, which are the same on every date."""
    scene, recipe = prepared.inputs.scene, prepared.recipe
    match = prepared.match.on(recipe.bands)
    arrays = {
        "noise_sigma": recipe.noise_sigma,
        "spectra": match.spectra,
        "class_confusion": recipe.confusion,
    }
    coords: dict[str, Any] = {"band": np.asarray(match.bands), "endmember": np.array(match.names, object)}
    for name in {"wavelength", "fwhm"} & scene.coords.keys():
        coords[name] = "band", scene.coords.variables[name].to_numpy()[match.bands], {"units": "nm"}
    if match.classes:
        coords["class"] = np.array(class_names(match), object)
        coords["endmember_class"] = "endmember", np.array(match.classes, object)
    if recipe.confusion is not None:
        coords["found_class"] = coords["class"]
    if recipe.shade_rows:
        coords["is_shade"] = "endmember", np.isin(np.arange(len(match.names)), recipe.shade_rows)
    variables = {
        name: (dims, arrays[name], {"long_name": text})
        for name, (dims, text) in SHARED.items()
        if arrays[name] is not None
    }
    attrs = {"tile": list(prepared.plan.tile), "sensor_noise": float(recipe.sensor_noise)}
    attrs |= {"choices": recipe.choices.to_json()} if recipe.choices else {}
    return xr.Dataset(variables, coords, attrs | {"suspicions": prepared.suspicions})


def _figures_of_maps(prepared: Prepared, tally: Tally) -> dict[str, Any]:
    recipe, match = prepared.recipe, prepared.match
    rows = np.r_[recipe.rows, recipe.shade_rows[:1]].astype(int)
    tally = replace(tally, size=math.prod(prepared.plan.grid.shape))
    tally = tally.placed({"endmember": rows}, {"endmember": len(match.names)})
    if match.classes:
        tally.sums["class_cover"] = np.bincount(class_codes(match), tally.sums["mean_fraction"])
    return tally.figures()


def _stripe(prepared: Prepared, shared: Shared | None) -> np.ndarray:
    recipe, problem = prepared.recipe, prepared.recipe.problem
    if not (problem and shared and problem.striped):
        return np.zeros((len(recipe.bands), prepared.plan.grid.shape[1]))
    return (shared.stripe / problem.band_weight * (recipe.choices.band_slope if recipe.choices else 1)).T


def _attributes(prepared: Prepared, shared: Shared | None, whole: Finished) -> dict[str, Any]:
    inputs, recipe, options = prepared.inputs, prepared.recipe, prepared.inputs.options
    workers = [load.worker for load in prepared.plan.loads if load.tiles]
    settings = asdict(options).items()
    given: dict[str, Any] = {name: value for name, value in settings if isinstance(value, str | bool)}
    if shared and options.model and options.model.eta:
        given["outlier_threshold"] = float(shared.multipliers.threshold)
    if (rounds := recipe.choices and recipe.choices.denoising) and rounds.in_doubt:
        given["in_doubt"] = [(prepared.match.classes or prepared.match.names)[row] for row in rounds.in_doubt]
    of_scene = "source", "open_options", "geometry", "acquired"
    return {
        "format_version": FORMAT_VERSION,
        "complete": True,
        "objective": _objective(recipe, shared, whole),
        **given,
        **_of_choices(inputs.scene, recipe),
        "tol": options.tolerance,
        "max_rounds": options.round_limit,
        "stripes": recipe.stripes,
        "model": "constrained" if options.model else "default",
        "device": "+".join(sorted({"cuda" if worker.device_memory else "cpu" for worker in workers})),
        "engine": "+".join(sorted({name for worker in workers for name in worker.engine.split("+")})),
        **{f"scene_{key}": inputs.scene.attrs.get(key) or "" for key in of_scene},
        "library_source": str(inputs.library.attrs.get("source", "memory")),
        "library_scale": float(prepared.match.library_scale),
        "notes": [*inputs.scene.attrs.get("notes", ()), *prepared.notes],
    }


def _objective(recipe: Recipe, shared: Shared | None, whole: Finished) -> float:
    """That of the rounds. Without any, only its first term is left: half the squared, scaled residual."""
    if recipe.problem and shared and whole.totals:
        return float(objective(recipe.problem, shared, whole.totals))
    squares = float(whole.tally.sums["rmse"])
    return squares * len(recipe.bands) / (2 * recipe.settings["typical_residual"] ** 2 + 1e-300)


def _of_choices(scene: xr.DataArray, recipe: Recipe) -> dict[str, Any]:
    attrs: dict[str, Any] = {name: float(value) for name, value in recipe.settings.items()}
    if hapke := recipe.hapke:
        attrs |= {"incidence": hapke.incidence, "emergence": hapke.emergence, "reflectance_unit": hapke.unit}
        attrs["reflectance_factor"] = int(not hapke.relative)
    if choices := recipe.choices:
        attrs["unfit_bands"] = list(choices.unfit_bands)
        if "wavelength" in scene.coords:
            attrs["unfit_wavelengths"] = scene["wavelength"].values[attrs["unfit_bands"]].tolist()
    return attrs


def common_part(series: Series, prepared: Prepared) -> xr.Dataset:
    """What a series has once for all its dates. Later runs add their dates by it."""
    inputs, scene = prepared.inputs, prepared.inputs.scene
    notes = [date.attrs.get("notes", ()) for date in series.scenes]
    everywhere = [note for note in notes[0] if all(note in own for own in notes)]
    opened = json.loads(scene.attrs.get("open_options", "{}"))
    layers = layers_of(prepared.match, prepared.recipe, inputs.options)
    common = _shared_part(prepared).assign_coords(series.grid.coords)
    return common.assign_attrs(
        options=inputs.stamp["options"],
        scene_source=series.source,
        scene_open_options=json.dumps({key: value for key, value in opened.items() if key != "files"}),
        notes=[*everywhere, *series.notes.texts, *prepared.notes],
        series={
            "shape": list(scene.shape[:2]),
            "bands": series.bands,
            "like": inputs.template.choices.to_json() if inputs.template else None,
            "layers": {layer.name: layer.size for layer in layers},
        },
    )


def sink_of(common: xr.Dataset, folder: Folder | None) -> Sink:
    """For all the dates of a series."""
    series = common.attrs["series"]
    layers = tuple(Layer(name, size, np.arange(size)) for name, size in series["layers"].items())
    return Sink(layers, series["shape"], tuple(common.attrs["tile"]), folder)


def as_record(result: xr.Dataset) -> xr.Dataset:
    on_grid = [name for name, coord in result.coords.items() if set(coord.dims) <= {"y", "x"}]
    result = result.drop_dims("round", errors="ignore")
    by_band = [name for name, (dims, _) in SHARED.items() if "band" in dims]
    result = result.drop_vars([*on_grid, *by_band, "wavelength", "fwhm"], errors="ignore")
    result.attrs.pop("choices", None)
    return result


def series_of(common: xr.Dataset, records: Sequence[xr.Dataset], keep_hazy: bool) -> xr.Dataset:
    """In the order of the records, and with maps if they have them. No pixel is flagged as hazy yet."""
    first = min((date for date in records if date.data_vars), key=lambda date: date["time"].values)
    result = common.assign_coords(first.drop_dims("band").coords)
    result = result.assign_coords(time=np.array([date["time"].values for date in records]))
    for name, item in first.data_vars.variables.items():
        if name in SHARED:
            result[name] = item
        elif name in MAPS:
            empty = xr.full_like(item, MAPS[name].empty)
            result[name] = xr.Variable.concat([date.variables.get(name, empty) for date in records], "time")
    attrs = first.attrs | common.attrs
    result.attrs = {key: value for key, value in attrs.items() if key not in _OF_RECORDS}

    def figures_of(date: xr.Dataset) -> dict[str, Any]:
        return Result(date.reindex(band=common["band"].values) if date.data_vars else date).figures[0]

    blank = {name: np.full(np.shape(one), FIGURES[name].empty)[()] for name, one in figures_of(first).items()}
    size, figures = math.prod(common.attrs["series"]["shape"]), []
    for date, whiter in zip(records, hazy([date.attrs.get("colour", ()) for date in records]), strict=True):
        own = blank | figures_of(date)
        own |= replace(Tally.stated(own, size), peaks=None).figures()
        figures.append(own | {"hazy": whiter and not keep_hazy, "date_notes": _own_notes(date, common)})
    return with_figures(result, figures)


def _own_notes(date: xr.Dataset, common: xr.Dataset) -> str:
    said = {*common.attrs["notes"], *common.attrs["suspicions"]}
    notes = [text for text in (*date.attrs["notes"], *date.attrs.get("suspicions", ())) if text not in said]
    if (bands := date.sizes.get("band")) and bands < common.sizes["band"]:
        notes.append(f"This date has only {bands} of the series' {common.sizes['band']} bands.")
    return "\n".join(notes)

"""Everything in a result but its maps."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, cast

import numpy as np
import xarray as xr

from scene_unmix.matching.match import Match
from scene_unmix.model.library import class_codes, class_names
from scene_unmix.model.recipe import Recipe
from scene_unmix.result.schema import FORMAT_VERSION
from scene_unmix.run.preparation import Prepared
from scene_unmix.run.sink import COMPRESSORS, LAYERS, Layer, Layout, blank_plane
from scene_unmix.run.tasks import Job
from scene_unmix.run.tile_maps import Finished
from scene_unmix.solver.finish import objective
from scene_unmix.solver.flags import FLAGS
from scene_unmix.solver.shared import History, Shared

_BLANK_BYTES = 32 * 2**20  # blank planes beyond this are made only when they are read


def layer_attrs(layer: Layer, small: xr.Dataset) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": LAYERS[layer.name][1]}
    if layer.name == "flags":
        attrs |= {"flag_masks": list(FLAGS.values()), "flag_meanings": " ".join(FLAGS)}
    return attrs | {"grid_mapping": "spatial_ref"} if "spatial_ref" in small.coords else attrs


def no_data(layer: Layer) -> Any:
    return FLAGS["no_data"] if layer.name == "flags" else np.nan


def with_layers(small: xr.Dataset, job: Job, layout: Layout, tiles: Sequence[Any], lazy: bool) -> xr.Dataset:
    """The whole result, from each tile's `Finished`, or from their Dask futures if it is to stay `lazy`."""
    variables = {}
    for layer in layout.layers:
        planes = (_lazy_planes if lazy else _joined_planes)(job, layer, tiles)
        if not lazy and 4 * (layer.size - len(planes)) * math.prod(job.grid.shape) > _BLANK_BYTES:
            import dask.array as da

            planes = da.from_array(planes, chunks=(1, -1, -1), name=False)
        if not np.array_equal(layer.rows, np.arange(layer.size)):
            planes = planes[layer.lookup]
        variables[layer.name] = (
            layer.dims,
            planes if len(layer.dims) == 3 else planes[0],
            layer_attrs(layer, small),
        )
    return xr.Dataset(variables | dict(small.data_vars.variables), small.coords, small.attrs)


def _planes_of(tile: Finished, layer: Layer) -> np.ndarray:
    """The computed planes, and then the blank one if the layer has any."""
    planes = tile.planes[layer.name]
    return planes if len(planes) == layer.size else np.concatenate([planes, blank_plane(tile.planes)[None]])


def _joined_planes(job: Job, layer: Layer, tiles: Sequence[Finished]) -> Any:
    shape = job.grid.shape[::-1] if job.transposed else job.grid.shape
    planes: np.ndarray = np.empty((min(layer.size, len(layer.rows) + 1), *shape), layer.dtype)
    for index, tile in enumerate(tiles):
        planes[:, *job.scene_window(index)] = _planes_of(tile, layer)
    return planes


def _lazy_planes(job: Job, layer: Layer, tiles: Sequence[Any]) -> Any:
    import dask
    import dask.array as da

    def block(index: int) -> Any:
        shape = min(layer.size, len(layer.rows) + 1), *(s.stop - s.start for s in job.scene_window(index))
        return da.from_delayed(dask.delayed(_planes_of)(tiles[index], layer), shape, layer.dtype)

    columns = [[block(index) for index in job.grid.column(across)] for across in range(job.grid.across)]
    return da.block(columns if job.transposed else [list(row) for row in zip(*columns, strict=True)]).rechunk(
        {0: 1}
    )


def zarr_files(
    small: xr.Dataset, layers: Sequence[Layer], shape: Sequence[int], tile: Sequence[int]
) -> dict[str, bytes]:
    """The files of the store, by name, other than the layers' chunks."""
    import zarr

    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    # Computed here, since a worker would write to a copy of the store.
    small = small.compute(scheduler="synchronous")
    texts = {name: item.astype(object) for name, item in small.variables.items() if item.dtype.kind == "U"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        encoding = {name: {"compressors": COMPRESSORS} for name in small.variables}
        small.assign_coords(texts).to_zarr(store, zarr_format=3, consolidated=False, encoding=encoding)
        for layer in layers:
            lead = (layer.size,) if len(layer.dims) == 3 else ()
            dates = (small.sizes["time"],) if "time" in small.dims else ()
            zarr.create_array(
                store,
                name=layer.name,
                shape=(*dates, *lead, *shape),
                dtype=layer.dtype,
                chunks=(*(1 for _ in dates + lead), *tile),
                shards=(*(1 for _ in dates), *lead, *tile) if layer.sharded else None,
                compressors=cast(Any, COMPRESSORS),
                fill_value=no_data(layer) if dates else 0,  # An empty date has no files.
                dimension_names=("time",) * len(dates) + layer.dims,
                attributes=dict(layer_attrs(layer, small)),
            )
        zarr.consolidate_metadata(store)
    return {name: buffer.to_bytes() for name, buffer in files.items()}


Variables = dict[str, tuple[Any, Any, str]]  # dimensions, values and long name


def describe(prepared: Prepared, shared: Shared | None, whole: Finished) -> xr.Dataset:
    scene, recipe = prepared.inputs.scene, prepared.recipe
    match = prepared.match.on(recipe.bands)
    variables = _of_solve(scene, match, recipe, shared) | _of_maps(scene, match, recipe, whole)
    own = _coordinates(match, recipe, shared)
    taken = {*variables, *LAYERS, *own, "endmember_class", "class"}
    coords: dict[Any, Any] = {
        f"scene_{name}" if name in taken else name: _without_encoding(coord)
        for name, coord in scene.coords.variables.items()
        if "band" not in coord.dims
    }
    coords |= {
        name: ("band", scene.coords.variables[name].to_numpy()[match.bands], {"units": "nm"})
        for name in ("wavelength", "fwhm")
        if name in scene.coords
    }
    described = {
        name: (dims, np.asarray(v), {"long_name": text}) for name, (dims, v, text) in variables.items()
    }
    return xr.Dataset(described, coords | own, _attributes(prepared, shared, whole))


def _history(shared: Shared | None) -> History:
    return shared.history if shared else History()


def _of_solve(scene: xr.DataArray, match: Match, recipe: Recipe, shared: Shared | None) -> Variables:
    problem, history = recipe.problem, _history(shared)
    along = "y" if recipe.stripes == "rows" else "x"
    stripe = np.zeros((len(recipe.bands), scene.sizes[along]), np.float32)
    if problem and shared and problem.striped:
        stripe[:] = (
            shared.stripe / problem.band_weight * (recipe.choices.band_slope if recipe.choices else 1)
        ).T
    return {
        "stripe": (("band", along), stripe, "offset of each band and detector"),
        "noise_sigma": ("band", recipe.noise_sigma, "the sensor's noise"),
        "spectra": (("endmember", "band"), match.spectra, "the library as used"),
        "history_distance": ("round", history.distance, "estimated relative distance from the solution"),
        "history_step": ("round", history.step, "relative change of the abundances"),
        "history_residual": ("round", history.residual, "norm of the weighted residual, outliers clipped"),
    }


def _of_maps(scene: xr.DataArray, match: Match, recipe: Recipe, whole: Finished) -> Variables:
    tally, pixels, rows = whole.tally, whole.tally.pixels, [*recipe.rows, *recipe.shade_rows[:1]]
    mean, peak, share = np.zeros((3, len(match.names)), np.float32)
    mean[rows], peak[rows] = tally.sums / max(pixels, 1), tally.peaks
    share[rows] = tally.fractions / max(pixels - tally.flagged, 1)
    reasons = np.r_[math.prod(scene.shape[:2]) - pixels, tally.reasons[1:]]
    variables: Variables = {
        "mean_abundance": ("endmember", mean, "mean abundance over the pixels with data"),
        "peak_abundance": ("endmember", peak, "highest abundance in any pixel"),
        "mean_fraction": ("endmember", share, "mean fraction over the unflagged pixels"),
        "flag_pixels": ("flag", reasons, "pixels that have each flag"),
    }
    if match.classes:
        cover = np.bincount(class_codes(match), share)
        variables["class_cover"] = "class", cover, "each class's mean fraction over the unflagged pixels"
    if recipe.confusion is not None:
        text = "mean fractions found in the library's spectra of a class, when unmixed by the others"
        variables["class_confusion"] = ("class", "found_class"), recipe.confusion, text
    return variables


def _coordinates(match: Match, recipe: Recipe, shared: Shared | None) -> dict[str, Any]:
    coords: dict[str, Any] = {
        "band": np.asarray(match.bands),
        "round": np.arange(1, len(_history(shared).step) + 1),
        "endmember": np.array(match.names, object),
        "flag": np.array(list(FLAGS), object),
    }
    if match.classes:
        coords["class"] = np.array(class_names(match), object)
        coords["endmember_class"] = "endmember", np.array(match.classes, object)
    if recipe.confusion is not None:
        coords["found_class"] = coords["class"]
    if recipe.shade_rows:
        coords["is_shade"] = "endmember", np.isin(np.arange(len(match.names)), recipe.shade_rows)
    return coords


def _without_encoding(variable: xr.Variable) -> xr.Variable:
    """The input's chunks and codecs mean nothing to the result."""
    variable = variable.copy(deep=False)
    variable.encoding = {}
    return variable


def _attributes(prepared: Prepared, shared: Shared | None, whole: Finished) -> dict[str, Any]:
    inputs, recipe, options, tally = prepared.inputs, prepared.recipe, prepared.inputs.options, whole.tally
    distances = _history(shared).distance
    workers = [load.worker for load in prepared.plan.loads if load.tiles]
    given = {name: value for name, value in asdict(options).items() if isinstance(value, str | bool)}
    if shared and options.model and options.model.eta:
        given["outlier_threshold"] = float(shared.multipliers.threshold)  # type: ignore[assignment]
    scene = {
        f"scene_{key}": inputs.scene.attrs.get(key) or ""
        for key in ("source", "open_options", "geometry", "acquired")
    }
    return {
        "format_version": FORMAT_VERSION,
        "complete": True,
        "converged": not distances or bool(distances[-1] <= options.tolerance),
        "objective": _objective(recipe, shared, whole),
        "rounds": len(distances),
        "rmse": math.sqrt(tally.squares / max(tally.bands, 1e-300)),
        "outlier_share": tally.outliers / max(tally.pixels - tally.flagged, 1),
        "pixels": tally.pixels,
        "flagged_pixels": tally.flagged,
        **given,
        **_of_choices(inputs.scene, recipe),
        "tol": options.tolerance,
        "max_rounds": options.round_limit,
        "stripes": recipe.stripes,
        "model": "constrained" if options.model else "default",
        "tile": list(prepared.plan.tile),
        "device": "+".join(sorted({"cuda" if worker.device_memory else "cpu" for worker in workers})),
        "engine": "+".join(sorted({name for worker in workers for name in worker.engine.split("+")})),
        "sensor_noise": float(recipe.sensor_noise),
        **scene,
        "library_source": str(inputs.library.attrs.get("source", "memory")),
        "library_scale": float(prepared.match.library_scale),
        "notes": [*inputs.scene.attrs.get("notes", ()), *prepared.notes],
        "suspicions": prepared.suspicions,
        **inputs.stamp,
    }


def _objective(recipe: Recipe, shared: Shared | None, whole: Finished) -> float:
    """That of the rounds. Without any, only its first term is left: half the squared, scaled residual."""
    if recipe.problem and shared and whole.totals:
        return float(objective(recipe.problem, shared, whole.totals))
    return whole.tally.squares * len(recipe.bands) / (2 * recipe.settings["typical_residual"] ** 2 + 1e-300)


def _of_choices(scene: xr.DataArray, recipe: Recipe) -> dict[str, Any]:
    attrs: dict[str, Any] = {name: float(value) for name, value in recipe.settings.items()}
    if hapke := recipe.hapke:
        attrs |= {"incidence": hapke.incidence, "emergence": hapke.emergence, "reflectance_unit": hapke.unit}
        attrs["reflectance_factor"] = int(not hapke.relative)
    if choices := recipe.choices:
        attrs |= {"choices": choices.to_json(), "unfit_bands": list(choices.unfit_bands)}
        if "wavelength" in scene.coords:
            attrs["unfit_wavelengths"] = scene["wavelength"].values[attrs["unfit_bands"]].tolist()
    return attrs

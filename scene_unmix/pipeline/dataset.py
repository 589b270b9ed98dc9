"""The result dataset: its small variables, and its layers in memory or as Zarr metadata."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.pipeline.layers import LAYERS, ZSTD_LEVEL, Finished, Layer, Layout, blank_plane, class_names
from scene_unmix.pipeline.tasks import Job
from scene_unmix.prepare.matching import Match
from scene_unmix.prepare.recipe import Recipe
from scene_unmix.solver.finish import Totals
from scene_unmix.solver.shared import Shared

_BLANK_BYTES = 32 * 2**20  # blank planes beyond this are made only when they are read


def small_variables(
    scene: xr.DataArray, match: Match, recipe: Recipe, shared: Shared, totals: Totals
) -> xr.Dataset:
    """Everything in the result that is not a layer."""
    problem, history = recipe.problem, shared.history
    along = "y" if recipe.stripes == "rows" else "x"
    stripe = np.zeros((len(problem.bands), scene.sizes[along]), np.float32)
    if problem.striped:
        stripe[:] = (shared.stripe / problem.band_weight).T
    mean, peak = np.zeros((2, len(match.names)), np.float32)
    mean[recipe.members], peak[recipe.members] = totals.row_sums / max(totals.pixels, 1), totals.row_peaks
    variables = {
        "stripe": (("band", along), stripe, "offset of each band and detector"),
        "noise_sigma": ("band", recipe.noise_sigma, "noise level"),
        "spectra": (("endmember", "band"), match.spectra, "the library as used"),
        "mean_abundance": ("endmember", mean, "mean abundance over the pixels with data"),
        "peak_abundance": ("endmember", peak, "highest abundance in any pixel"),
        "history_distance": ("round", history.distance, "estimated relative distance from the solution"),
        "history_step": ("round", history.step, "relative change of the abundances"),
        "history_residual": ("round", history.residual, "norm of the weighted residual, outliers clipped"),
    }
    taken = {*variables, *LAYERS, "endmember", "endmember_class", "class", "round"}
    coords: dict[Any, Any] = {
        f"scene_{name}" if name in taken else name: _without_encoding(coord)
        for name, coord in scene.coords.variables.items()
        if "band" not in coord.dims
    }
    coords |= {
        name: ("band", scene.coords.variables[name].to_numpy()[problem.bands], {"units": "nm"})
        for name in ("wavelength", "fwhm")
        if name in scene.coords
    }
    coords |= {"band": np.asarray(problem.bands), "round": np.arange(1, len(history.step) + 1)}
    coords["endmember"] = np.array(match.names, object)
    if match.classes:
        coords["class"] = np.array(class_names(match), object)
        coords["endmember_class"] = "endmember", np.array(match.classes, object)
    described = {
        name: (dims, np.asarray(v), {"long_name": text}) for name, (dims, v, text) in variables.items()
    }
    return xr.Dataset(described, coords)


def _without_encoding(variable: xr.Variable) -> xr.Variable:
    """The input's chunks and codecs mean nothing to the result."""
    variable = variable.copy(deep=False)
    variable.encoding = {}
    return variable


def _layer_attrs(layer: Layer, small: xr.Dataset) -> dict[str, str]:
    attrs = {"long_name": LAYERS[layer.name][1]}
    return attrs | {"grid_mapping": "spatial_ref"} if "spatial_ref" in small.coords else attrs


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
            _layer_attrs(layer, small),
        )
    return xr.Dataset(variables | dict(small.data_vars.variables), small.coords, small.attrs)


def _planes_of(tile: Finished, layer: Layer) -> np.ndarray:
    """The computed planes, and then the blank one if the layer has any."""
    planes = tile.planes[layer.name]
    return planes if len(planes) == layer.size else np.concatenate([planes, blank_plane(tile.planes)[None]])


def _joined_planes(job: Job, layer: Layer, tiles: Sequence[Finished]) -> Any:
    shape = job.grid.shape[::-1] if job.transposed else job.grid.shape
    planes = np.empty((min(layer.size, len(layer.rows) + 1), *shape), np.float32)
    for index, tile in enumerate(tiles):
        planes[:, *job.scene_window(index)] = _planes_of(tile, layer)
    return planes


def _lazy_planes(job: Job, layer: Layer, tiles: Sequence[Any]) -> Any:
    import dask
    import dask.array as da

    def block(index: int) -> Any:
        shape = min(layer.size, len(layer.rows) + 1), *(s.stop - s.start for s in job.scene_window(index))
        return da.from_delayed(dask.delayed(_planes_of)(tiles[index], layer), shape, np.float32)

    columns = [[block(index) for index in job.grid.column(across)] for across in range(job.grid.across)]
    return da.block(columns if job.transposed else [list(row) for row in zip(*columns, strict=True)]).rechunk(
        {0: 1}
    )


def zarr_files(
    small: xr.Dataset, layout: Layout, shape: Sequence[int], tile: Sequence[int]
) -> dict[str, bytes]:
    """The files of the store, by name, other than the layers' chunks."""
    import zarr
    from zarr.codecs import ZstdCodec

    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    # Computed here, since a worker would write to a copy of the store.
    small = small.compute(scheduler="synchronous")
    texts = {name: item.astype(object) for name, item in small.variables.items() if item.dtype.kind == "U"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        small.assign_coords(texts).to_zarr(store, zarr_format=3, consolidated=False)
        for layer in layout.layers:
            lead = (layer.size,) if len(layer.dims) == 3 else ()
            zarr.create_array(
                store,
                name=layer.name,
                shape=(*lead, *shape),
                dtype="float32",
                chunks=(*(1 for _ in lead), *tile),
                shards=(*lead, *tile) if layer.sharded else None,
                compressors=ZstdCodec(level=ZSTD_LEVEL),
                fill_value=0.0,
                dimension_names=layer.dims,
                attributes=dict(_layer_attrs(layer, small)),
            )
        zarr.consolidate_metadata(store)
    return {name: buffer.to_bytes() for name, buffer in files.items()}

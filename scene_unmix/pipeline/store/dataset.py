"""The result's layers: in memory, as Dask arrays or as Zarr metadata."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import xarray as xr

from scene_unmix.pipeline.store.chunks import COMPRESSORS
from scene_unmix.pipeline.store.layers import LAYERS, Layer, Layout, blank_plane
from scene_unmix.pipeline.tiles.finishing import Finished
from scene_unmix.pipeline.tiles.tasks import Job
from scene_unmix.solver.flags import FLAGS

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

"""NetCDF-4."""

from pathlib import Path

import dask
import xarray as xr

from scene_unmix.io.export.cf import conforming
from scene_unmix.io.export.maps import categories, plane_labels
from scene_unmix.io.export.sidecar import write_sidecar
from scene_unmix.io.files.staging import UnfailingFile
from scene_unmix.io.results.cover import map_names


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    stored = conforming(result)
    for name in map_names(stored):
        shape = stored[name].shape
        tile = [sizes[0] for sizes in stored[name].chunks or ()][-2:] or shape[-2:]
        chunks = (*(1 for _ in shape[:-2]), *(min(size, 1024) for size in tile))
        stored[name].encoding |= {"zlib": True, "complevel": 2, "shuffle": True, "chunksizes": chunks}
    with UnfailingFile(path) as file, dask.config.set(scheduler="synchronous"):
        stored.to_netcdf(file, engine="h5netcdf")
    rasters = {name: result[name] for name in map_names(result)}
    write_sidecar(path, {name: (plane_labels(maps), categories(maps)) for name, maps in rasters.items()})

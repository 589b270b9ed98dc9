"""CF NetCDF-4."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from scene_unmix.io.files.staging import UnfailingFile
from scene_unmix.io.geo import georef
from scene_unmix.io.results.cover import map_names


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    result = result.transpose(..., "y", "x").drop_encoding()
    grid = georef.map_coords(*georef.georeferencing(result), (result.sizes["y"], result.sizes["x"]))
    if not grid and "y" not in result.coords:
        # GDAL turns an image upside down unless something says which way its rows run.
        grid = georef.map_coords(None, (0, 1, 0, 0, 0, -1), (result.sizes["y"], result.sizes["x"]))
    result = result.assign_coords(grid)
    for name, variable in result.variables.items():
        if variable.dtype.kind in "TO":
            result[name] = variable.copy(data=variable.values.astype(object))
    encoding: dict[str, Any] = {dim: {"_FillValue": None} for dim in ("y", "x") if dim in result.coords}
    for name in map_names(result):
        shape = result[name].shape
        tile = [sizes[0] for sizes in result[name].chunks or ()][-2:] or shape[-2:]
        chunks = (*(1 for _ in shape[:-2]), *(min(size, 1024) for size in tile))
        encoding[name] = {"zlib": True, "complevel": 2, "shuffle": True, "chunksizes": chunks}
        if grid:
            result[name].attrs["grid_mapping"] = "spatial_ref"
    for variable in result.variables.values():
        variable.attrs = _storable(variable.attrs | _cf_flags(variable))
    result.attrs = _storable(result.attrs) | {"Conventions": "CF-1.8"}
    with UnfailingFile(path) as file, dask.config.set(scheduler="synchronous"):
        result.to_netcdf(file, engine="h5netcdf", encoding=encoding)


def _cf_flags(variable: xr.Variable) -> dict[str, Any]:
    """CF wants codes in the variable's own type, and one word for each."""
    if "flag_masks" in variable.attrs:
        return {"flag_masks": np.asarray(variable.attrs["flag_masks"], variable.dtype)}
    if names := variable.attrs.get("category_names"):
        words = (re.sub(r"[^\w.+@-]+", "_", name) or "_" for name in names)
        return {"flag_values": np.arange(len(names), dtype=variable.dtype), "flag_meanings": " ".join(words)}
    return {}


def _storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """NetCDF has no booleans, nulls or nested values."""

    def convert(value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            return "\n".join(value)
        if isinstance(value, dict):
            return json.dumps(value)
        return int(value) if isinstance(value, bool) else value

    return {key: convert(value) for key, value in attrs.items() if value is not None}

"""NetCDF-4, as the CF conventions, version 1.8, would have it."""

import json
import re
import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from scene_unmix.core.files import UnfailingFile
from scene_unmix.geo.crs import parse_crs
from scene_unmix.geo.grid import Grid, is_rotated, map_coords
from scene_unmix.result.view import Result
from scene_unmix.version import __version__
from scene_unmix.writers.gis import write_sidecar
from scene_unmix.writers.maps import categories, plane_labels

_LONG_NAMES = {
    "band": "position of the band in the scene, from 0",
    "endmember": "name of the spectrum",
    "endmember_class": "class of the spectrum",
    "fwhm": "full width at half maximum",
    "spatial_ref": "coordinate reference system",
}
# CF has no name for it, but it is Mercator's projection of a sphere.
_WEB_MERCATOR = {
    "grid_mapping_name": "mercator",
    "earth_radius": 6378137.0,
    "longitude_of_projection_origin": 0.0,
    "standard_parallel": 0.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    stored, names = _conforming(result), Result(result).map_names
    for name in names:
        shape = stored[name].shape
        tile = [sizes[0] for sizes in stored[name].chunks or ()][-2:] or shape[-2:]
        chunks = (*(1 for _ in shape[:-2]), *(min(size, 1024) for size in tile))
        stored[name].encoding |= {"zlib": True, "complevel": 2, "shuffle": True, "chunksizes": chunks}
    with UnfailingFile(path) as file, dask.config.set(scheduler="synchronous"):
        stored.to_netcdf(file, engine="h5netcdf")
    write_sidecar(path, {name: (plane_labels(result[name]), categories(result[name])) for name in names})


def _conforming(result: xr.Dataset) -> xr.Dataset:
    """With its encoding set. It claims the conventions unless they cannot describe its grid."""
    result = result.transpose(..., "y", "x").drop_encoding().copy()
    result, described = _with_grid(result)
    for name, variable in list(result.variables.items()):
        result[name] = _typed(str(name), variable.to_base_variable())
    for dim in result.indexes:
        result[dim].encoding["_FillValue"] = None
    if len(rasters := Result(result).map_names) == 1:
        # GDAL opens a file of one map directly, unless it takes unlisted labels for a second.
        own = result[rasters[0]].coords
        listed = [str(key) for key in own if key not in result.dims or own[key].dtype.kind == "O"]
        result[rasters[0]].encoding["coordinates"] = " ".join(listed) or None
    written = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} exported by scene-unmix {__version__}"
    result.attrs = {"title": "Spectral unmixing result", "history": written} | _storable(result.attrs)
    return result.assign_attrs(Conventions="CF-1.8") if described else result


def _with_grid(result: xr.Dataset) -> tuple[xr.Dataset, bool]:
    grid = Grid.of(result)
    wkt, transform = grid.crs, grid.transform.to_gdal() if grid.transform else None
    if transform is None and "y" not in result.coords:
        # GDAL turns an image upside down unless something says which way its rows run.
        transform = (0, 1, 0, 0, 0, -1)
    result = result.assign_coords(map_coords(wkt, transform, grid.shape))
    mapping, unit = _grid_mapping(wkt)
    for dim in {"y", "x"} & set(result.coords):
        result[dim].attrs.setdefault("units", unit)
    rotated = transform is not None and is_rotated(transform)
    mapped = bool(wkt) or rotated
    if wkt and rotated:
        result = result.assign_coords(_rotated_axes(grid, unit))
    for name in Result(result).map_names:
        result[name].attrs.pop("grid_mapping", None)
        if mapped:
            result[name].attrs["grid_mapping"] = "spatial_ref"
    if "spatial_ref" in result.coords:
        result["spatial_ref"].attrs = mapping | result["spatial_ref"].attrs
    return result, "grid_mapping_name" in mapping or not mapped


def _rotated_axes(grid: Grid, unit: str) -> dict[str, Any]:
    """CF has no transform, so each pixel of a rotated grid states its place."""
    import dask.array as da

    assert grid.transform
    rows, cols = (da.arange(size, chunks=1024) + 0.5 for size in grid.shape)
    upright, axes = map_coords(grid.crs, (0, 1, 0, 0, 0, 1), (1, 1)), {}
    for dim, values in zip(("x", "y"), grid.transform @ (cols, rows[:, None]), strict=True):
        attrs = {"units": unit} | {key: text for key, text in upright[dim].attrs.items() if key != "axis"}
        axes[f"map_{dim}"] = ("y", "x"), values, attrs
    return axes


def _grid_mapping(wkt: str | None) -> tuple[dict[str, Any], str]:
    """The projection's name and parameters, and the unit of its axes."""
    if (crs := parse_crs(wkt)) is None:
        return {}, "m"  # CF wants a length.
    with warnings.catch_warnings(action="ignore"):  # of parameters that only `crs_wkt` can hold
        mapping = crs.to_cf()
    if "Pseudo Mercator" in getattr(crs.coordinate_operation, "method_name", ""):
        mapping |= _WEB_MERCATOR
    if mapping.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in mapping:
        mapping.setdefault("latitude_of_projection_origin", np.copysign(90.0, mapping["standard_parallel"]))
    metres = crs.axis_info[0].unit_conversion_factor
    return mapping, "m" if metres == 1 else f"{metres!r} m"


def _typed(name: str, variable: xr.Variable) -> xr.Variable:
    """CF 1.8 has no unsigned or 64-bit integers, and wants labels as arrays of characters."""
    attrs, encoding, kind = dict(variable.attrs), {}, variable.dtype.kind
    if kind in "TOU":
        variable, encoding = variable.copy(data=variable.values.astype(object)), {"dtype": "S1"}
    elif kind == "M":
        attrs["standard_name"] = "time"
        encoding = {"dtype": "float64", "units": "seconds since 1970-01-01", "calendar": "standard"}
    elif kind == "u" and variable.dtype.itemsize < 4:
        variable = variable.astype(np.promote_types(variable.dtype, np.int8))
    elif kind in "iu" and variable.dtype not in (np.int8, np.int16, np.int32):
        variable = variable.copy(data=_narrowed(variable.values))
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", _LONG_NAMES.get(name, name.replace("_", " ")))
    if "flag_masks" in attrs:
        attrs["flag_masks"] = np.asarray(attrs["flag_masks"], variable.dtype)
    elif names := attrs.get("category_names"):
        words = (re.sub(r"[^\w.+@-]+", "_", name) or "_" for name in names)
        attrs["flag_values"] = np.arange(len(names), dtype=variable.dtype)
        attrs["flag_meanings"] = " ".join(words)
    return xr.Variable(variable.dims, variable.data, _storable(attrs), encoding)


def _narrowed(whole: np.ndarray) -> np.ndarray:
    return whole.astype(np.int32 if np.abs(whole).max(initial=0) < 2**31 else np.float64)


def _storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """NetCDF has no booleans, nulls or nested values."""

    def convert(value: Any) -> Any:
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            return "\n".join(value)
        if isinstance(value, dict):
            return json.dumps(value)
        if isinstance(value, int | list) and np.asarray(value).dtype.kind in "bi":
            return _narrowed(np.asarray(value))[()]
        return value

    return {key: convert(value) for key, value in attrs.items() if value is not None}

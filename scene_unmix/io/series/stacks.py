"""Arrays with a time axis, in memory or in Zarr, NetCDF and .npy files, split into their dates."""

import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.scenes.arrays.entries import dim_role, is_time
from scene_unmix.io.series.series import OWN_ATTRS

Stack: TypeAlias = xr.DataArray | xr.Dataset
_SIDE = 1024  # of the blocks in which a file is read that has no chunks of its own


def as_stack(source: Any, dims: Sequence[str] | None) -> Stack | None:
    """`source` as xarray holds it, if it can be. `dims` names the axes of an array that has no names."""
    if isinstance(source, Location):
        source = _open_file(source)
    if isinstance(source, Stack):
        return source
    if dims and len(dims) == getattr(source, "ndim", 0):
        return xr.DataArray(source, dims=dims)
    if not dims and sum(size > 1 for size in getattr(source, "shape", ())) == 4:
        raise InputError(
            f"The scene has the shape {source.shape}, but it must have the axes y, x, band and no others; "
            "for a series, name its axes with dims= of open_scene (--dims), such as time,y,x,band"
        )
    return None


def _open_file(file: Location) -> Any:
    """Values stay as they are stored, for `open_scene` to decode."""
    how: dict[str, Any] = {"chunks": None, "mask_and_scale": False, "decode_timedelta": False}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not file.is_file():
                return xr.open_zarr(file.zarr_store(), **how)
            if file.suffix == ".npy":
                return _mapped(file) if file.is_local else None
            engine = "scipy" if file.read(0, 3) == b"CDF" else "h5netcdf"
            return xr.open_dataset(
                file.url if file.is_local else file.open(), engine=engine, cache=False, **how
            )
    except Exception:  # It is something else, and the reader of single scenes has said what is wrong with it.
        return None


def _mapped(file: Location) -> Any:
    import dask.array as da

    return da.from_array(np.load(file.url, mmap_mode="r", allow_pickle=False), name=False, lock=False)


def time_axis(stack: Stack) -> str | None:
    """The dimension that holds dates, by its name or its values."""
    images = [
        item for item in (stack.values() if isinstance(stack, xr.Dataset) else [stack]) if item.ndim > 2
    ]
    found = {
        str(dim): None
        for image in images
        for dim in image.dims
        if (is_time(str(dim)) or image[dim].dtype.kind == "M")
        and (image.ndim > 3 or {"y", "x"} <= {dim_role(str(other)) for other in image.dims})
    }
    if len(long := [dim for dim in found if stack.sizes[dim] != 1]) > 1:
        raise InputError(
            f"The scene has several time axes ({', '.join(long)}): keep one, or stack them as one"
        )
    return next(iter(long or found), None)


def times_of(stack: Stack, dim: str) -> np.ndarray:
    """As datetime64[ns] in UTC. Steps that are numbered, such as months or years, keep their numbers."""
    if not stack.sizes[dim]:
        raise InputError(f"The scene has no steps along '{dim}': check the search or the selection of dates")
    values = stack[dim].to_numpy()
    if values.dtype.kind not in "iuf":
        try:
            given = values if values.dtype.kind == "M" else [str(value) for value in values.tolist()]
            stamps = pd.to_datetime(given, utc=True, format="ISO8601")
            values = stamps.tz_localize(None).to_numpy("datetime64[ns]")
        except ValueError:
            raise InputError(
                f"The steps along '{dim}' are neither numbers nor dates such as 2023-06-01 (the first is "
                f"{str(values[0])[:40]!r}): give them dates with assign_coords"
            ) from None
    if np.isnan(values).any():
        raise InputError(
            f"Step {np.isnan(values).argmax()} along '{dim}' has no date: give it one, or drop it"
        )
    return values


def date_of(stack: Stack, dim: str, index: int) -> Stack:
    """One step, with nothing of the others in its Dask graph, which would go to the workers with it."""
    import dask

    date = stack.isel({dim: index})
    if isinstance(date, xr.DataArray):
        own = {name: date[f"date_{name}"].item() for name in OWN_ATTRS if f"date_{name}" in date.coords}
        date = date.drop_vars([f"date_{name}" for name in own])
        date = date.assign_attrs({name: value for name, value in own.items() if value})
    if dask.is_dask_collection(date):
        return dask.optimize(date)[0]
    if isinstance(date, xr.DataArray):
        return _in_blocks(date)
    return date.assign({name: _in_blocks(item) for name, item in date.items()})


def _in_blocks(array: xr.DataArray) -> xr.DataArray:
    """What is still in its file is read by the file's own chunks."""
    if array.variable._in_memory or array.ndim < 2:
        return array
    stored = array.encoding.get("preferred_chunks", {})
    across = {dim: stored.get(dim, _SIDE) for dim in array.dims if dim_role(str(dim)) != "band"}
    return array.copy(data=array.variable.chunk(dict.fromkeys(array.dims, -1) | across).data)

"""Plain arrays: those that the caller holds, and NumPy's files. Nothing is ever unpickled."""

import zipfile
from functools import partial
from typing import IO, Any

import numpy as np
import xarray as xr

from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.cubes import RawCube, spare_bytes
from scene_unmix.readers.scenes.labels import describe
from scene_unmix.readers.scenes.product import Cube, Layout, Product, Request
from scene_unmix.readers.scenes.reader import array_cube, source_files
from scene_unmix.readers.scenes.variables import Entry, as_json, packed_entry, reversed_axes, unflatten

_NAME = "array"


def open_array(source: Any, request: Request) -> Product:
    where = "The mask" if request.plane else "The scene"
    if isinstance(source, xr.Dataset):
        entries = {
            str(name): variable_entry(item, name in source.coords) for name, item in source.variables.items()
        }
        return describe(entries, as_json(source.attrs), request, "memory", where)
    if isinstance(source, xr.DataArray):
        entries = {str(name): variable_entry(item, True) for name, item in source.coords.variables.items()}
        entries[_NAME] = variable_entry(source.variable, False)
        product = describe(entries, {}, request, "memory", where)
        product.files = source_files(source)
        return product
    if not isinstance(source, np.ndarray) and not hasattr(source, "dask"):
        source = _adopt(source, where)
    entry = Entry(source.shape, source.dtype, partial(np.asarray, source), partial(array_cube, source))
    return describe({_NAME: entry}, {}, request, "memory", where)


def _adopt(source: Any, where: str) -> Any:
    if hasattr(source, "chunks") and hasattr(source, "shape"):  # An open Zarr or HDF5 array
        import dask.array as da

        return da.from_array(source)
    try:
        return np.asarray(source, np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{where} must be a path or an array, not {type(source).__name__}") from None


def variable_entry(variable: xr.Variable, is_coord: bool) -> Entry:
    attrs, encoding = as_json(variable.attrs), variable.encoding
    if "grid_mapping" in encoding:
        attrs.setdefault("grid_mapping", encoding["grid_mapping"])
    if encoding.get("scale_factor", 1) < 1:  # xarray has unpacked it already.
        attrs.setdefault("scale_known", 1)

    def cube(axes: tuple[int, ...]) -> Cube:
        # `.data` would load all of a variable that xarray opened without Dask.
        unread = variable.chunks is None and not variable._in_memory
        return array_cube((variable.chunk("auto") if unread else variable).data, axes)

    dims = tuple(map(str, variable.dims))
    return Entry(variable.shape, variable.dtype, variable.to_numpy, cube, dims, attrs, is_coord)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first = np.lib.format.read_magic(stream) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(stream)


def open_npy(file: Location, request: Request) -> Product:
    with file.open() as stream:
        shape, by_columns, dtype = _header(stream)
        offset = stream.tell()
    if dtype.kind not in "biuf":
        raise InputError(f"{file} holds {dtype} values, where a scene needs real numbers")
    spare_bytes(file, shape, dtype, offset)
    stored = shape[::-1] if by_columns else shape
    entry = Entry(
        stored, dtype, lambda: np.empty(0), lambda axes: RawCube(file, dtype, offset, Layout(stored, axes))
    )
    return _describe(file, {"array": reversed_axes(entry) if by_columns else entry}, request)


def open_npz(file: Location, request: Request) -> Product:
    entries = {}
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                shape, _, dtype = _header(member)
            entries[name.removesuffix(".npy")] = packed_entry(file, name, shape, dtype, _load_member)
    return _describe(file, entries, request)


def _load_member(file: Location, name: str) -> np.ndarray:
    with file.open() as stream, np.load(stream, allow_pickle=False) as archive:
        return archive[name]


def _describe(file: Location, entries: dict[str, Entry], request: Request) -> Product:
    product = describe(unflatten(entries, request.shape, False, request, file), {}, request, "npy", file)
    product.files = [file]
    return product

"""Plain arrays: the caller's, and those of NumPy and MATLAB files. Nothing is ever unpickled."""

import math
import struct
import zipfile
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np
import xarray as xr

from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.readers.envi_header import read_header
from scene_unmix.readers.scenes.formats.hdf import hdf_entries, open_hdf
from scene_unmix.readers.scenes.labels import describe
from scene_unmix.readers.scenes.product import (
    Cube,
    Layout,
    Loader,
    PackedCube,
    Product,
    RawCube,
    Request,
    refuse_truncated,
)
from scene_unmix.readers.scenes.reader import array_cube, source_files
from scene_unmix.readers.scenes.variables import (
    Entries,
    Entry,
    as_json,
    find_entries,
    list_arrays,
    variable_entry,
)
from scene_unmix.readers.wavelengths import to_nanometres

# What MATLAB files call the rows and the columns of a flattened cube
_SIZE_NAMES = (
    (r"n?_?(rows?|lines?|lins?)|nl|nr|h|height", r"n?_?(cols?|columns?|samples)|nc|w|width"),
    ("ny", "nx"),
)
_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MAT5_HEADER_BYTES = 128


@dataclass(frozen=True)
class FlatCube(Cube):
    """`matrix` has a row for each pixel. They run along the first axis of `layout`, line after line."""

    matrix: Cube
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        count, length, bands = self.layout.stored_shape
        lines = range(count)[index[0]]
        block = self.matrix.read(slice(lines.start * length, lines.stop * length), slice(None))
        return block.reshape(len(lines), length, bands)[:, index[1]]


def open_array(source: Any, request: Request) -> Product:
    where = "The mask" if request.plane else "The scene"
    if isinstance(source, xr.Dataset):
        entries = {
            str(name): variable_entry(item, name in source.coords) for name, item in source.variables.items()
        }
        return describe(entries, as_json(source.attrs), request, "memory", where)
    if isinstance(source, xr.DataArray):
        entries = {str(name): variable_entry(item, True) for name, item in source.coords.variables.items()}
        entries["array"] = variable_entry(source.variable, False)
        product = describe(entries, {}, request, "memory", where)
        product.files = source_files(source)
        return product
    if not isinstance(source, np.ndarray) and not hasattr(source, "dask"):
        source = _adopt(source, where)
    entry = Entry(source.shape, source.dtype, partial(np.asarray, source), partial(array_cube, source))
    return describe({"array": entry}, {}, request, "memory", where)


def open_npy(file: Location, request: Request) -> Product:
    with file.open() as stream:
        shape, by_columns, dtype = _numpy_header(stream)
        offset = stream.tell()
    if dtype.kind not in "biuf":
        raise InputError(f"{file} holds {dtype} values, where a scene needs real numbers")
    refuse_truncated(file, file.size(), offset + math.prod(shape) * dtype.itemsize)
    stored = shape[::-1] if by_columns else shape
    entry = Entry(
        stored, dtype, lambda: np.empty(0), lambda axes: RawCube(file, dtype, offset, Layout(stored, axes))
    )
    return _describe_numpy(file, {"array": _reversed_axes(entry) if by_columns else entry}, request)


def open_npz(file: Location, request: Request) -> Product:
    entries = {}
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                shape, _, dtype = _numpy_header(member)
            entries[name.removesuffix(".npy")] = _packed_entry(file, name, shape, dtype, _load_member)
    return _describe_numpy(file, entries, request)


def open_mat73(file: Location, request: Request) -> Product:
    with open_hdf(file) as root:
        entries = {
            name: replace(_reversed_axes(entry), attrs={})
            for name, entry in hdf_entries(file, root).items()
            if not name.startswith("#") and entry.attrs.get("MATLAB_class", "double") in _MATLAB_TYPES
        }
        return _describe_mat(file, entries, request)


def open_mat5(file: Location, request: Request) -> Product:
    import scipy.io

    with file.open() as stream:
        refuse_truncated(file, file.size(), _mat5_length(stream, file.size()))
        listed = scipy.io.whosmat(stream)
    entries: dict[str, Entry] = {
        name: _packed_entry(file, name, shape, np.dtype(_MATLAB_TYPES[kind]), _load_mat5)
        for name, shape, kind in listed
        if kind in _MATLAB_TYPES
    }
    return _describe_mat(file, entries, request)


def _adopt(source: Any, where: str) -> Any:
    if hasattr(source, "chunks") and hasattr(source, "shape"):  # An open Zarr or HDF5 array
        import dask.array as da

        return da.from_array(source)
    try:
        return np.asarray(source, np.float32)
    except TypeError, ValueError:
        raise InputError(f"{where} must be a path or an array, not {type(source).__name__}") from None


def _numpy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first = np.lib.format.read_magic(stream) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(stream)


def _describe_numpy(file: Location, entries: dict[str, Entry], request: Request) -> Product:
    return describe(_unflatten(entries, request.shape, False, request, file), {}, request, "npy", file)


def _unflatten(
    entries: Entries, shape: tuple[int, int] | None, by_columns: bool, request: Request, where: object
) -> dict[str, Entry]:
    """Replace each matrix that has a pixel count of `shape` along one side by its cube."""
    found = dict(entries)
    for name, entry in entries.items():
        # In the benchmarks' files A holds abundances.
        wanted = request.variable == name or (request.variable is None and name != "A")
        if shape and wanted and len(entry.shape) == entry.rank == 2 and entry.numeric and not request.plane:
            pixels = shape[0] * shape[1]
            if pixels in entry.shape:
                axes = (1, 0) if entry.shape[1] == pixels else (0, 1)
                cube = partial(_flat_cube, entry, axes, shape, by_columns)
                found[name] = replace(
                    entry, shape=(*shape, entry.shape[axes[1]]), cube=cube, dims=("y", "x", "band")
                )
    candidates = [entry for name, entry in found.items() if request.variable in (None, name)]
    if not request.plane and candidates and all(len(entry.shape) < 3 for entry in candidates):
        raise InputError(
            f"{where} holds no cube: it has {list_arrays(entries)}; if one of those is a flattened scene, "
            "give its rows and columns with --shape"
        )
    return found


def _flat_cube(
    entry: Entry, axes: tuple[int, int], shape: tuple[int, int], by_columns: bool, _: object
) -> Cube:
    matrix = entry.cube(axes)
    pixels, bands, _ = matrix.layout.shape
    if shape[0] != shape[1] and min(shape) > 1:
        # The wrong order would scramble the image, and a scrambled image is far rougher.
        band = matrix.read(slice(0, min(pixels, 16 * max(shape))), slice(bands // 4, bands // 4 + 1))
        band = np.nan_to_num(band.ravel().astype(float), posinf=0, neginf=0)
        down, along = (np.abs(band[step:] - band[:-step]).mean() for step in shape)
        if max(down, along) > 1.5 * min(down, along):
            by_columns = bool(down < along)
    if by_columns:
        return FlatCube(matrix, Layout((shape[1], shape[0], bands), (1, 0, 2)))
    return FlatCube(matrix, Layout((*shape, bands)))


def _reversed_axes(entry: Entry) -> Entry:
    """An array that is stored column by column, with its axes as its owner sees them."""
    last = len(entry.shape) - 1
    return replace(
        entry,
        shape=entry.shape[::-1],
        load=lambda: entry.load().T,
        cube=lambda axes: entry.cube(tuple(last - axis for axis in axes)),
    )


def _packed_entry(file: Location, name: str, shape: tuple[int, ...], dtype: np.dtype, load: Loader) -> Entry:
    return Entry(
        shape, dtype, lambda: load(file, name), lambda axes: PackedCube(file, name, Layout(shape, axes), load)
    )


def _load_member(file: Location, name: str) -> np.ndarray:
    with file.open() as stream, np.load(stream, allow_pickle=False) as archive:
        return archive[name]


def _describe_mat(file: Location, entries: Entries, request: Request) -> Product:
    sizes = [(_scalar(entries, rows), _scalar(entries, cols)) for rows, cols in _SIZE_NAMES]
    shape = request.shape or next(((int(rows), int(cols)) for rows, cols in sizes if rows and cols), None)
    product = describe(_unflatten(entries, shape, True, request, file), {}, request, "mat", file)
    product.scale = _scalar(entries, r"max_?value|reflectance_scale_factor") or None
    if product.wavelength is None and request.band_count is None:
        _borrow_wavelengths(product, file, entries)
    return product


def _scalar(entries: Entries, pattern: str) -> float | None:
    return next((float(entry.load().item()) for entry in find_entries(entries, pattern, 1)), None)


def _borrow_wavelengths(product: Product, file: Location, entries: Entries) -> None:
    """A cube cut from an ENVI image lists the bands it kept, and the image's header may lie beside it."""
    rows, cols, bands = product.cube.layout.shape
    kept = find_entries(entries, r"se?lect(ed)?_?bands", bands)
    if not kept:
        return
    numbers, total = kept[0].load().ravel().astype(int), _scalar(entries, r"n_?bands?")
    fitting = []
    for name in file.parent.names():
        try:
            header = read_header(file.parent.child(name)) if name.lower().endswith(".hdr") else None
            if header and header.shape() == (rows, cols, total) and "wavelength" in header:
                fitting.append((name, header))
        except InputError:
            continue  # Another image's header is no concern of this one.
    if len(fitting) == 1 and total and numbers.min() >= 1 and numbers.max() <= total:
        name, header = fitting[0]
        centres, widths = (header.numbers(key, int(total)) for key in ("wavelength", "fwhm"))
        assert centres is not None
        widths = None if widths is None else widths[numbers - 1]
        product.wavelength, product.fwhm = to_nanometres(
            centres[numbers - 1], header.get("wavelength units"), widths
        )
        product.files.append(file.parent.child(name))
        product.notes.info(
            "header_wavelengths",
            f"The wavelengths are those of {name}, at the bands that the file says it kept.",
        )


def _mat5_length(stream: IO[bytes], size: int) -> int:
    """Each variable starts with its length, so the length that the file needs is known without reading it."""
    order = "<" if stream.read(end := _MAT5_HEADER_BYTES).endswith(b"IM") else ">"
    while end + 8 <= size:
        stream.seek(end)
        end += 8 + struct.unpack(f"{order}II", stream.read(8))[1]
    return end


def _load_mat5(file: Location, name: str) -> np.ndarray:
    import scipy.io

    with file.open() as stream:
        array = scipy.io.loadmat(stream, variable_names=[name])[name]
    if array.dtype.kind == "c":
        raise InputError(f"{file}: '{name}' holds complex values, where a scene needs real numbers")
    return array

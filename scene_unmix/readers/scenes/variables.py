"""The named arrays of a Zarr, NetCDF, HDF5 or MATLAB file or a Dataset, and which of them is the cube."""

import functools
import gzip
import math
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.product import Cube, Layout, Request
from scene_unmix.readers.wavelengths import WAVELENGTH

_DIM_NAMES = {
    "y": r"y|rows?|lines?|lat|latitude|northing|down_?track|along_?track|scan_?lines?|height|number_of_lines",
    "x": r"x|cols?|columns?|samples?|lon|longitude|easting|a?cross_?track|width|pixels_per_line",
    "band": rf"bands?|channels?|spectral|spectrum|{WAVELENGTH}",
}
_SCENE_NAMES = (
    r"(surface_)?(reflectance|refl|rfl)(_data)?|rrs|rhos",
    r"radiance|scene|cube|hsi|data|img|image|y|v",
)


@dataclass(frozen=True)
class Entry:
    """One array, not yet read. `dims` is empty where the format does not name them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    cube: Callable[[tuple[int, ...]], Cube]  # Given the axes of y, x and band.
    dims: tuple[str, ...] = ()
    attrs: dict[str, Any] = field(default_factory=dict)
    is_coord: bool = False

    @property
    def rank(self) -> int:
        return sum(size > 1 for size in self.shape)

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biuf"


Entries = Mapping[str, Entry]


def reversed_axes(entry: Entry) -> Entry:
    """An array that is stored column by column, with its axes as its owner sees them."""
    last = len(entry.shape) - 1
    return replace(
        entry,
        shape=entry.shape[::-1],
        load=lambda: entry.load().T,
        cube=lambda axes: entry.cube(tuple(last - axis for axis in axes)),
    )


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def named(entries: Entries, pattern: str, size: int | None = None) -> list[Entry]:
    """The numeric arrays whose name fits `pattern`, and that are lists of `size` values if that is given."""
    return [
        entry
        for name, entry in entries.items()
        if entry.numeric
        and re.fullmatch(pattern, leaf(name), re.IGNORECASE)
        and (size is None or (entry.rank <= 1 and np.prod(entry.shape) == size))
    ]


def as_json(value: Any) -> Any:
    """An attribute as JSON would hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    if hasattr(value, "to_gdal"):  # An affine transform
        return list(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    return value if value is None or isinstance(value, str | int | float) else str(value)


def numbers(value: Any) -> np.ndarray:
    """The numbers in an attribute, which may be text as in an ENVI header; none if it is something else."""
    if isinstance(value, str):
        value = re.sub(r"[{}\[\](),]", " ", value).split()
    try:
        return np.asarray([] if value is None else value, float).ravel()
    except (TypeError, ValueError):
        return np.empty(0)


def decoded(entry: Entry, dims: Sequence[str] | None = None) -> xr.Variable:
    values, attrs = np.asarray(entry.load()), dict(entry.attrs)
    fill, gain, offset = (attrs.pop(key, None) for key in ("_FillValue", "scale_factor", "add_offset"))
    if fill is not None and values.dtype.kind == "f":
        values = np.where(values == fill, np.nan, values)
    if gain is not None or offset is not None:
        values = np.where(values == fill, np.nan, values * (gain or 1.0) + (offset or 0.0))
    for key in ("coordinates", "grid_mapping", "bounds", "missing_value"):
        attrs.pop(key, None)
    values = values.astype(object if values.dtype.kind in "UT" else values.dtype.newbyteorder("="))
    return xr.Variable(dims or [f"dim_{axis}" for axis in range(values.ndim)], values, attrs)


def list_arrays(entries: Entries) -> str:
    arrays = [f"{name} {entry.shape}" for name, entry in entries.items() if entry.rank > 1]
    return ", ".join(arrays[:12]) + ", ..." * (len(arrays) > 12) or "no image"


def choose_variable(entries: Entries, request: Request, where: object) -> str | None:
    """The array that holds the scene or the mask; None if the file has none of the right rank."""
    if request.variable is not None:
        found = [name for name in entries if name == request.variable.strip("/")]
        found = found or [name for name in entries if leaf(name) == request.variable]
        if len(found) != 1:
            raise InputError(
                f"{where} has no single variable '{request.variable}'; it has {list_arrays(entries)}"
            )
        return found[0]
    rank = 2 if request.plane else 3
    found = [
        name
        for name, entry in entries.items()
        if entry.numeric
        and not entry.is_coord
        and len(entry.shape) >= rank
        and (entry.rank <= 2 or rank == 3)
    ]
    for pattern in (r".*mask.*",) if request.plane else _SCENE_NAMES:
        preferred = [name for name in found if re.fullmatch(pattern, leaf(name), re.IGNORECASE)]
        if len(preferred) == 1:
            return preferred[0]
        if preferred:
            break
    if len(found) > 1:
        fix = "save the mask by itself" if request.plane else "choose one with --variable"
        raise InputError(
            f"{where} holds several arrays, {list_arrays({n: entries[n] for n in found})}; {fix}"
        )
    return found[0] if found else None


def dim_role(name: str) -> str | None:
    return next((role for role, pattern in _DIM_NAMES.items() if re.fullmatch(pattern, name.lower())), None)


def is_time(dim: str) -> bool:
    return bool(re.fullmatch(r"t|(.*_)?(time|date|datetime|year|month|day|season)s?", dim.lower()))


def _refuse_series(entry: Entry, where: object) -> None:
    for dim, size in zip(entry.dims, entry.shape, strict=False):
        # A camera that scans has a time for each line, which is then the y axis.
        if is_time(dim) and size > 1 and {"y", "x"} <= set(map(dim_role, entry.dims)):
            raise InputError(
                f"{where} has {size} steps along '{dim}', and this takes one scene: pick a step, as with "
                f"data.isel({dim}=0). `run` and su.unmix take the whole series"
            )


def find_axes(entry: Entry, request: Request, band_count: int | None, where: object) -> tuple[int, ...]:
    """The axes of y, x and band: by name, then by the number of wavelengths, then in that order."""
    shape = entry.shape
    if request.dims and len(request.dims) != len(shape):
        raise InputError(f"--dims names {len(request.dims)} axes, but {where} has the shape {shape}")
    if not request.dims:
        _refuse_series(entry, where)
    roles = [dim_role(name) for name in request.dims or entry.dims]
    axes = {role: axis for axis, role in reversed(list(enumerate(roles))) if role}
    if request.dims and len(axes) < 3:
        raise InputError(f"--dims must name y, x and band, as in band,y,x; not {','.join(request.dims)}")
    wanted = ["y", "x"] if request.plane else ["y", "x", "band"]
    axes = {role: axis for role, axis in axes.items() if role in wanted}
    free = [axis for axis in range(len(shape)) if axis not in axes.values()]
    for axis in [axis for axis in free if shape[axis] == 1]:
        if len(free) > len(wanted) - len(axes):
            free.remove(axis)
    if len(free) != len(wanted) - len(axes):
        described = dict(zip(entry.dims, shape, strict=True)) if entry.dims else shape
        raise InputError(
            f"{where} has the shape {described}, but it must have the axes {', '.join(wanted)} and no others"
        )
    if "band" in wanted and "band" not in axes:
        axes["band"] = ([axis for axis in free if shape[axis] == band_count] or free)[-1]
        free.remove(axes["band"])
    return tuple(axes[role] if role in axes else free.pop(0) for role in wanted)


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


def unflatten(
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
                cube = partial(_cube, entry, axes, shape, by_columns)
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


def _cube(entry: Entry, axes: tuple[int, int], shape: tuple[int, int], by_columns: bool, _: object) -> Cube:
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


Loader = Callable[[Location, str], np.ndarray]
_MAX_GZIPPED_BYTES = 2**31  # Every process holds all of it.
_LOADING = threading.Lock()  # Else every thread would load a copy of its own.


@functools.lru_cache(maxsize=2)  # A scene and its mask
def _cached(load: Loader, file: Location, name: str, version: str) -> np.ndarray:
    array = load(file, name)
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class PackedCube(Cube):
    file: Location
    name: str
    layout: Layout
    load: Loader = field(repr=False)

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        with _LOADING:
            return _cached(self.load, self.file, self.name, str(self.file.versions()))[index]


@dataclass(frozen=True)
class _Gunzip:
    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]

    def __call__(self, file: Location, name: str) -> np.ndarray:
        with file.open() as packed, gzip.open(packed) as stream:
            stream.seek(self.offset)
            raw = stream.read(math.prod(self.shape) * self.dtype.itemsize)
            stream.read(1)  # At the end, this tests the checksum.
        return np.frombuffer(raw, self.dtype).reshape(self.shape)


def gzipped_cube(file: Location, dtype: np.dtype, offset: int, layout: Layout) -> tuple[Cube, int]:
    """A raw array in a gzip file, and how many bytes follow it there."""
    needed, size = offset + math.prod(layout.stored_shape) * dtype.itemsize, file.size()
    if file.read(0, 2) != b"\x1f\x8b":
        raise InputError(f"{file} is not compressed; after gunzip, remove 'file compression' from its header")
    if needed > _MAX_GZIPPED_BYTES:
        raise InputError(
            f"{file} unpacks to over 2 GB; gunzip it and remove 'file compression' from its header"
        )
    held = int.from_bytes(file.read(max(size - 4, 0), size), "little")
    if held != needed:  # The last bytes give the length of only the last of a file's parts.
        with file.open() as packed, gzip.open(packed) as stream:
            held = stream.seek(2 * needed)
    if held < needed:
        raise InputError(
            f"{file} unpacks to {held:,} bytes, but its header describes {needed:,}; the file is truncated "
            "or the header is wrong"
        )
    return PackedCube(file, "", layout, _Gunzip(dtype, offset, layout.stored_shape)), held - needed


def packed_entry(file: Location, name: str, shape: tuple[int, ...], dtype: np.dtype, load: Loader) -> Entry:
    return Entry(
        shape, dtype, lambda: load(file, name), lambda axes: PackedCube(file, name, Layout(shape, axes), load)
    )

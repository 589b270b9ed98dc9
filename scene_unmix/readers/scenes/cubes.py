"""Cubes that lie raw or packed in a file, and cubes made of others: joined, cropped or on a finer grid."""

import functools
import gzip
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from scene_unmix.core.paths import Location
from scene_unmix.core.windows import spans
from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.product import Cube, Layout

_SLAB_BYTES = 32 * 2**20

Loader = Callable[[Location, str], np.ndarray]
_MAX_GZIPPED_BYTES = 2**31  # Every process holds all of it.
_LOADING = threading.Lock()  # Else every thread would load a copy of its own.


@dataclass(frozen=True)
class StackedCube(Cube):
    """Cubes of one grid, joined along their bands, of which `keep` are kept."""

    parts: tuple[Cube, ...]
    keep: tuple[int, ...] | None = None

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        first = self.parts[0].layout
        bands = len(self.keep) if self.keep else sum(part.layout.shape[2] for part in self.parts)
        return _layout(*first.shape[:2], bands, first.chunks)

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        block = np.concatenate([part.read(*index[:2]) for part in self.parts], axis=2)
        return block[..., self.keep] if self.keep else block

    def token(self) -> str:
        return f"StackedCube({[part.token() for part in self.parts]}, {self.keep})"


@dataclass(frozen=True)
class RegriddedCube(Cube):
    """Pixel (i, j) is the pixel of `whole` at `corner + step * (i + 0.5, j + 0.5)`: a crop, or a zoom."""

    whole: Cube
    size: tuple[int, int]
    corner: tuple[float, float]
    step: tuple[float, float] = (1, 1)

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        rows, cols = (round(n / step) for n, step in zip(self.whole.layout.chunks, self.step, strict=True))
        return _layout(*self.size, self.whole.layout.shape[2], (rows, cols))

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        down, across = (
            (corner + step * (np.arange(*part.indices(size)) + 0.5)).astype(int).clip(0, limit - 1)
            for part, size, corner, step, limit in zip(
                index, self.size, self.corner, self.step, self.whole.layout.shape[:2], strict=False
            )
        )
        block = self.whole.read(*(slice(int(axis[0]), int(axis[-1]) + 1) for axis in (down, across)))
        return block if self.step == (1, 1) else block[np.ix_(down - down[0], across - across[0])]

    def token(self) -> str:
        return f"RegriddedCube({self.whole.token()}, {self.size}, {self.corner}, {self.step})"


@dataclass(frozen=True)
class RawCube(Cube):
    file: Location
    dtype: np.dtype
    offset: int
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        shape = self.layout.stored_shape
        wanted = [range(size)[part] for size, part in zip(shape, index, strict=True)]
        block = np.empty([len(part) for part in wanted], self.dtype.newbyteorder("="))
        # The axes before the window's first are whole: in BSQ, each band is a plane of lines.
        axis = min(self.layout.axes[:2])
        lines, line_shape = wanted[axis], shape[axis + 1 :]
        planes = block.reshape(-1, *block.shape[axis:])
        line_bytes = math.prod(line_shape) * self.dtype.itemsize
        held = 1 if self.file.is_local else len(planes)
        for part in spans(len(lines), max(1, _SLAB_BYTES // (held * line_bytes))):
            starts = [
                self.offset + (i * shape[axis] + lines[part.start]) * line_bytes for i in range(len(planes))
            ]
            pieces = self._pieces(starts, (part.stop - part.start, *line_shape))
            for plane, piece in zip(planes, pieces, strict=True):
                plane[part] = piece[(slice(None), *index[axis + 1 :])]
        return block

    def _pieces(self, starts: list[int], shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        if self.file.is_local:
            with self.file.open() as stream:
                # One small map at a time, since mapped pages count as the worker's memory.
                yield from (np.memmap(stream, self.dtype, "r", start, shape) for start in starts)
        else:
            fetched = self.file.read_ranges(starts, math.prod(shape) * self.dtype.itemsize)
            yield from np.frombuffer(fetched, self.dtype).reshape(len(starts), *shape)


@dataclass(frozen=True)
class PackedCube(Cube):
    """An array that can only be unpacked whole, and so is kept in memory once it is."""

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


def take_bands(cube: Cube, bands: list[int]) -> Cube:
    """Some of a cube's bands. Where it is able, the others are never read."""
    if isinstance(cube, StackedCube) and len(cube.parts) == cube.layout.shape[2] and not cube.keep:
        return StackedCube(tuple(cube.parts[band] for band in bands))
    return cube.take(bands) or StackedCube((cube,), tuple(bands))


def spare_bytes(file: Location, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> int:
    """How much of the file follows the array. A file that is too short is refused."""
    needed, size = offset + math.prod(shape) * dtype.itemsize, file.size()
    if size < needed:
        raise InputError(
            f"{file} has {size:,} bytes, but its header describes {needed:,} "
            f"({' x '.join(map(str, shape))} of {dtype.name}); the file is truncated or the header is wrong"
        )
    return size - needed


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


def _layout(rows: int, cols: int, bands: int, chunks: tuple[int, int]) -> Layout:
    return Layout((rows, cols, bands), stored_chunks=(*chunks, bands))


@functools.lru_cache(maxsize=2)  # A scene and its mask
def _cached(load: Loader, file: Location, name: str, version: str) -> np.ndarray:
    array = load(file, name)
    array.flags.writeable = False
    return array

"""Cubes at an offset in a file, and cubes made of other cubes: joined, cropped or on a finer grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scene_unmix.core.paths import Location
from scene_unmix.core.windows import spans
from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.product import Cube, Layout


def _layout(rows: int, cols: int, bands: int, chunks: tuple[int, int]) -> Layout:
    return Layout((rows, cols, bands), stored_chunks=(*chunks, bands))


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


def take_bands(cube: Cube, bands: list[int]) -> Cube:
    """Some of a cube's bands. Where it is able, the others are never read."""
    if isinstance(cube, StackedCube) and len(cube.parts) == cube.layout.shape[2] and not cube.keep:
        return StackedCube(tuple(cube.parts[band] for band in bands))
    return cube.take(bands) or StackedCube((cube,), tuple(bands))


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


_SLAB_BYTES = 32 * 2**20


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


def spare_bytes(file: Location, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> int:
    """How much of the file follows the array. A file that is too short is refused."""
    needed, size = offset + math.prod(shape) * dtype.itemsize, file.size()
    if size < needed:
        raise InputError(
            f"{file} has {size:,} bytes, but its header describes {needed:,} "
            f"({' x '.join(map(str, shape))} of {dtype.name}); the file is truncated or the header is wrong"
        )
    return size - needed

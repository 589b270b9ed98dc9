"""An uncompressed array at an offset in a file, as in ENVI and .npy files."""

import math
from dataclasses import dataclass

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.paths import Location
from scene_unmix.io.scenes.product import Cube, Layout
from scene_unmix.io.window import spans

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
        # Whole lines are fetched a few at a time, so a narrow window of a wide file costs little memory.
        axis = min(self.layout.axes[:2])
        before, lines = (slice(None),) * axis, wanted[axis]
        line_bytes = math.prod(shape) // shape[axis] * self.dtype.itemsize
        for part in spans(len(lines), max(1, _SLAB_BYTES // line_bytes)):
            block[(*before, part)] = self._lines(axis, lines[part])[
                (*before, slice(None), *index[axis + 1 :])
            ]
        return block

    def _lines(self, axis: int, lines: range) -> np.ndarray:
        shape = self.layout.stored_shape
        if self.file.is_local:
            whole = np.memmap(self.file.url, self.dtype, "r", self.offset, shape)
            return whole[(slice(None),) * axis + (slice(lines.start, lines.stop),)]
        step = math.prod(shape[axis + 1 :]) * self.dtype.itemsize
        starts = [
            self.offset + (i * shape[axis] + lines.start) * step for i in range(math.prod(shape[:axis]))
        ]
        fetched = self.file.read_ranges(starts, len(lines) * step)
        return np.frombuffer(fetched, self.dtype).reshape(*shape[:axis], len(lines), *shape[axis + 1 :])


def spare_bytes(file: Location, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> int:
    """How much of the file follows the array. A file that is too short is refused."""
    needed, size = offset + math.prod(shape) * dtype.itemsize, file.size()
    if size < needed:
        raise InputError(
            f"{file} has {size:,} bytes, but its header describes {needed:,} "
            f"({' x '.join(map(str, shape))} of {dtype.name}); the file is truncated or the header is wrong"
        )
    return size - needed

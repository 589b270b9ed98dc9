"""Reading a scene one window at a time, and telling whether it has changed."""

import hashlib
import json
import math
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError, UnmixError
from scene_unmix.io.files.paths import Location, locate
from scene_unmix.io.scenes.meaning.decode import Decoding
from scene_unmix.io.scenes.product import Cube, Layout, Mask

BLOCK_BYTES = 64 * 2**20
_READER = "scene-reader-"


@dataclass(frozen=True)
class ArrayCube(Cube):
    """An array that the caller holds. It is lent read-only, so that decoding cannot change it."""

    array: Any
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        block = self.array[index]
        if hasattr(block, "compute"):
            # Only its cluster can compute an array that was persisted there.
            held = "distributed" in sys.modules and sys.modules["distributed"].futures_of(block)
            block = block.compute(scheduler=None if held else "synchronous")
        if isinstance(block, np.ma.MaskedArray):
            return np.ma.filled(block.astype(np.result_type(block.dtype, np.float32)), np.nan)
        block = np.asarray(block).view()
        block.flags.writeable = False
        return block

    def take(self, bands: list[int]) -> Cube:
        index = (*[slice(None)] * self.layout.axes[2], bands)
        return array_cube(self.array[index], self.layout.axes)

    def token(self) -> str:
        if hasattr(self.array, "dask"):
            return str(self.array.name)
        return digest(np.ma.getdata(self.array), np.ma.getmask(self.array), self.layout.axes)


@dataclass(frozen=True)
class WindowReader:
    """Reads float32 (y, x, band) windows. It holds no open file, and threads may share it."""

    cube: Cube
    decoding: Decoding = field(default_factory=lambda: Decoding(guess_fill=False))
    masks: tuple[Mask, ...] = ()
    files: tuple[Location, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.cube.layout.shape

    @property
    def chunks(self) -> tuple[int, int]:
        """Rows and columns of the block in which the scene is stored."""
        return (1, 1) if self.in_memory else self.cube.layout.chunks

    @property
    def in_memory(self) -> bool:
        return isinstance(self.cube, ArrayCube) and isinstance(self.cube.array, np.ndarray)

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """The window, with any strides. To spare a copy it may be read-only."""
        down, across = range(self.shape[0])[rows], range(self.shape[1])[cols]
        if not down or not across:
            return np.empty((len(down), len(across), self.shape[2]), np.float32)
        rows, cols = (slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in (down, across))
        stored, masked = self._fetch(rows, cols)
        inner = (slice(None), slice(None))
        if self.decoding.needs_neighbours(stored):
            rows, cols, inner = _with_margin(rows, cols, self.shape)
            stored, masked = self._fetch(rows, cols)
        return self.decoding(stored, masked)[inner][:: down.step, :: across.step]

    def _fetch(self, rows: slice, cols: slice) -> tuple[np.ndarray, np.ndarray | None]:
        try:
            masked = np.any([mask.read(rows, cols) for mask in self.masks], axis=0) if self.masks else None
            return self.cube.read(rows, cols), masked
        except (UnmixError, MemoryError):
            raise
        except Exception as error:
            if not self.files:
                raise
            raise unreadable(self.files[0], error) from error


def _with_margin(
    rows: slice, cols: slice, shape: tuple[int, ...]
) -> tuple[slice, slice, tuple[slice, slice]]:
    """The window grown by a pixel, and the window's place in that."""
    top, left = max(rows.start - 1, 0), max(cols.start - 1, 0)
    inner = slice(rows.start - top, rows.stop - top), slice(cols.start - left, cols.stop - left)
    return slice(top, min(rows.stop + 1, shape[0])), slice(left, min(cols.stop + 1, shape[1])), inner


def unreadable(file: Location, error: BaseException) -> InputError:
    """Each format's library has error types of its own for a damaged or unreachable file."""
    cause = re.sub(r"\w+://[^\s'\"]+", lambda url: str(Location(url[0])), str(error.__cause__ or error))
    cause = " ".join(cause.split())[:300]
    advice = (
        "it may be damaged or cut short" if file.is_local else "check the address and the storage options"
    )
    return InputError(f"Cannot read {file} ({cause or type(error).__name__}); {advice}")


def window_reader(scene: xr.DataArray) -> WindowReader:
    """A reader for what `open_scene` returned, or for any array derived from that."""
    data = scene.transpose("y", "x", "band").data if scene.dims != ("y", "x", "band") else scene.data
    # Any change to a Dask array renames it, so a derived array finds no reader under its name.
    return _readers(data).get(_READER + getattr(data, "name", "")) or WindowReader(array_cube(data))


def array_cube(array: Any, axes: tuple[int, ...] = (0, 1, 2)) -> ArrayCube:
    return ArrayCube(array, Layout(array.shape, axes, getattr(array, "chunksize", None)))


def block_shape(reader: WindowReader, limit: int = BLOCK_BYTES) -> tuple[int, int]:
    """A window of whole stored blocks, of at most `limit` bytes; a stored block over twice that is split."""
    (height, width, bands), (rows, cols) = reader.shape, reader.chunks
    pixels = max(1, limit // (4 * bands))
    if rows * cols > 2 * pixels:
        cols = min(cols, pixels)
        return pixels // cols, cols
    cols = min(width, cols * max(1, min(math.isqrt(pixels) // cols, pixels // (rows * cols))))
    return min(height, rows * max(1, pixels // (rows * cols))), cols


def spans(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def lazy_array(reader: WindowReader, token: str) -> Any:
    """A Dask array whose graph holds `reader`, where `window_reader` finds it again."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    name = f"scene-{token}"
    key = _READER + name
    down, across = (spans(size, step) for size, step in zip(reader.shape, block_shape(reader), strict=False))
    tasks = {
        (name, i, j, 0): (WindowReader.read, key, rows, cols)
        for i, rows in enumerate(down)
        for j, cols in enumerate(across)
    }
    graph = HighLevelGraph({key: {key: reader}, name: tasks}, {key: set(), name: {key}})  # type: ignore[dict-item]
    chunks = [tuple(span.stop - span.start for span in axis) for axis in (down, across)]
    return da.Array(graph, name, (*chunks, (reader.shape[2],)), meta=np.empty((0, 0, 0), np.float32))


def scene_identity(scene: xr.DataArray) -> str:
    """A fingerprint of the input and its options, the same in every process.

    Files count by size and time or etag, arrays in memory by content, and a caller's own Dask array by
    its name and a few of its pixels.
    """
    reader = window_reader(scene)
    bands = [scene[name].values for name in ("wavelength", "fwhm", "good_band") if name in scene.coords]
    if "band_name" in scene.coords:
        bands.append(scene["band_name"].values.tolist())
    if "response" in scene.coords:  # The wavelengths stand for a sensor's curves, but not for the user's.
        bands += [text for text in scene["response"].values if ":" in text]
    parts: list[Any] = [reader.shape, scene.attrs.get("scale_known"), *bands]
    if reader.in_memory:
        return digest(*parts, reader.read(slice(None), slice(None)))
    parts.append(scene.data.name)
    parts += [file.versions() for file in source_files(scene)]
    if not reader.files:
        row, col = reader.shape[0] // 2, reader.shape[1] // 2
        parts.append(reader.read(slice(row, row + 4), slice(col, col + 4)))
    return digest(*parts)


def source_files(scene: xr.DataArray) -> list[Location]:
    """The files that a lazy array reads, as far as they are known."""
    if scene.chunks is None:
        return []
    files = [file for _, reader in sorted(_readers(scene.data).items()) for file in reader.files]
    opened = scene.encoding.get("source")  # Where xarray opened it
    return files or ([locate(opened)] if isinstance(opened, str) and Path(opened).exists() else [])


def digest(*parts: Any) -> str:
    """A hash of arrays and of anything that JSON can spell."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr((part.shape, part.dtype.str)).encode())
            for row in np.atleast_2d(part):
                state.update(np.ascontiguousarray(row).data)
        else:
            state.update(json.dumps(part, sort_keys=True, default=str).encode())
    return state.hexdigest()[:32]


def _readers(data: Any) -> dict[str, WindowReader]:
    layers = getattr(getattr(data, "dask", None), "layers", {})
    return {key: layer[key] for key, layer in layers.items() if str(key).startswith(_READER)}

"""Reads a scene's windows as float32 reflectance with NaN for no data, and tells whether it has changed."""

import hashlib
import json
import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from scene_unmix.core.paths import Location, locate
from scene_unmix.core.text import cause_of
from scene_unmix.core.windows import Window, spans, window_at, within
from scene_unmix.errors import InputError, raised_as
from scene_unmix.readers.scenes.product import Cube, Layout, Mask

# Values that are no data whether or not the file says so, as is anything from HUGE up in size.
_USUAL_FILL = (-9999.0, -32767.0, -32768.0, -99999.0, -999999.0, -2147483648.0)
HUGE = 1e30
_SCALED_FILL = -0.15  # No offset or noise takes a pixel this low while no band is above 0.
_SLAB_VALUES = 2**17  # Small enough to stay in the cache between two passes.

BLOCK_BYTES = 64 * 2**20
_READER = "scene-reader-"


@dataclass(frozen=True)
class Decoding:
    fill: tuple[float, ...] = ()
    gain: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    scale: float = 1.0
    guess_fill: bool = True
    # Where a file has a fill value of its own, one black pixel among others is a measurement.
    keep_lone_zeros: bool = False

    def __call__(self, stored: np.ndarray, masked: np.ndarray | None = None) -> np.ndarray:
        """Decode a (y, x, band) block: in place if writable float32, else copied if it must change."""
        with np.errstate(over="ignore"):
            values = stored.astype(np.float32, copy=False)
        missing = self._fill_values(stored, values)
        if missing is not None:
            values = _writable(values)
            np.copyto(values, np.nan, where=missing)
        if self.guess_fill and values.shape[2] > 1:
            # One value in every band, which is 0, negative or the largest of an integer type
            top = np.float32(np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else np.inf)
            blank = _fill_pixels(values, lambda low, high: (low == high) & ((high <= 0) | (low >= top)), top)
            if self.keep_lone_zeros and blank.any():
                blank &= ~_alone(blank & (np.fmax.reduce(values, axis=2) == 0))
            masked = blank if masked is None else masked | blank
        values = _blanked(values, masked)
        if np.any(self.gain != 1) or np.any(self.offset != 0):
            values = _writable(values)
            values *= np.asarray(self.gain / self.scale, np.float32)
            values += np.asarray(self.offset / self.scale, np.float32)
        elif self.scale != 1:
            values = _writable(values)
            values /= np.float32(self.scale)
        if self.guess_fill and values.shape[2] > 2:
            # A negative fill value that someone has multiplied by a gain for each band
            return _blanked(
                values, _fill_pixels(values, lambda low, high: (high <= 0) & (low < _SCALED_FILL))
            )
        return values

    def needs_neighbours(self, stored: np.ndarray) -> bool:
        """Whether pixels outside the block have a say in how its rim is decoded."""
        if not self.keep_lone_zeros:
            return False
        rim = np.concatenate([stored[0], stored[-1], stored[:, 0], stored[:, -1]])[None]
        values = Decoding(self.fill, guess_fill=False)(rim)
        return bool(np.any(np.fmax.reduce(values, axis=2) == 0))

    def _fill_values(self, stored: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        fills = self.fill + (_USUAL_FILL if self.guess_fill else ())
        if not fills or not values.size:
            return None
        low, high = _value_range(values)
        # Floats are compared in float32, since a header often rounds its fill value.
        compared = values if stored.dtype.kind == "f" else stored
        missing = None
        for fill in set(fills):
            if abs(fill) < HUGE and low <= np.float32(fill) <= high:
                found = compared == fill
                missing = found if missing is None else np.logical_or(missing, found, out=missing)
        if max(-low, high) >= HUGE:
            found = (values >= HUGE) | (values <= -HUGE)
            missing = found if missing is None else missing | found
        return missing if missing is not None and missing.any() else None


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

    def crop(self, window: Window) -> Cube:
        return array_cube(self.array[self.layout.index(*window)], self.layout.axes)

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
        stored, masked = self._fetch(fetched := (rows, cols))
        if self.decoding.needs_neighbours(stored):
            wider = slice(rows.start - 1, rows.stop + 1), slice(cols.start - 1, cols.stop + 1)
            stored, masked = self._fetch(fetched := within(wider, window_at((0, 0), self.shape)))
        return self.decoding(stored, masked)[within((rows, cols), fetched)][:: down.step, :: across.step]

    def spectra(self, window: Window) -> np.ndarray:
        """The window's pixels that have data, as (pixel, band)."""
        values = self.read(*window)
        return values[np.isfinite(values).any(axis=2)]

    def _fetch(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        with failures_explained(self.files[0]) if self.files else nullcontext():
            masked = np.any([mask.read(*window) for mask in self.masks], axis=0) if self.masks else None
            return self.cube.read(*window), masked


def window_reader(scene: xr.DataArray) -> WindowReader:
    """A reader for what `open_scene` returned, or for any array derived from that."""
    data = scene.transpose("y", "x", "band").data if scene.dims != ("y", "x", "band") else scene.data
    # Any change to a Dask array renames it, so a derived array finds no reader under its name.
    return _readers(data).get(_READER + getattr(data, "name", "")) or WindowReader(array_cube(data))


def failures_explained(file: Location) -> AbstractContextManager[None]:
    fix = "it may be damaged or cut short" if file.is_local else "check the address and the storage options"
    return raised_as(lambda e: InputError(f"Cannot read {file} ({cause_of(e.__cause__ or e)}); {fix}"))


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


def values_at(
    rows: np.ndarray,
    cols: np.ndarray,
    read: Callable[..., np.ndarray],
    block: tuple[int, int],
    depth: int,
    dtype: type = float,
) -> np.ndarray:
    """(pixel, depth) from `read`, which gives (y, x, depth). Only the blocks that hold a pixel are read."""
    values: np.ndarray = np.empty((len(rows), depth), dtype)
    blocks = (rows // block[0]) * 2**32 + cols // block[1]
    order = np.argsort(blocks, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(rows) else ():
        values[part] = values_in_box(rows[part], cols[part], read)
    return values


def values_in_box(rows: np.ndarray, cols: np.ndarray, read: Callable[..., np.ndarray]) -> np.ndarray:
    """The same from one read, of the window around all the pixels."""
    top, left = int(rows.min()), int(cols.min())
    return read(slice(top, int(rows.max()) + 1), slice(left, int(cols.max()) + 1))[rows - top, cols - left]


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


def _writable(values: np.ndarray) -> np.ndarray:
    return values if values.flags.writeable else values.copy(order="K")


def _blanked(values: np.ndarray, pixels: np.ndarray | None) -> np.ndarray:
    if pixels is not None and pixels.any():
        values = _writable(values)
        values[pixels] = np.nan
    return values


def _fill_pixels(values: np.ndarray, test: Callable[..., np.ndarray], top: Any = np.inf) -> np.ndarray:
    """The pixels whose least and greatest value pass `test`. One band between 0 and `top` clears a pixel."""
    probe = values[..., values.shape[2] // 4].copy()
    found = ~((probe > 0) & (probe < top))
    for row in np.flatnonzero(np.isnan(probe).any(axis=1)):  # A flight line's frame is all NaN.
        found[row] &= ~np.isnan(values[row]).all(axis=1)
    for row in np.flatnonzero(found.any(axis=1)):
        spectra = values[row, found[row]]
        found[row, found[row].copy()] = test(np.fmin.reduce(spectra, axis=1), np.fmax.reduce(spectra, axis=1))
    return found


def _alone(flags: np.ndarray) -> np.ndarray:
    return flags & (sliding_window_view(np.pad(flags, 1), (3, 3)).sum(axis=(2, 3)) == 1)


def _value_range(values: np.ndarray) -> tuple[float, float]:
    """The least and greatest value, NaN aside, in one trip through memory."""
    values = values.transpose(np.argsort(values.strides)[::-1])
    step = max(1, _SLAB_VALUES // values[0].size)
    low = high = np.nan
    for start in range(0, len(values), step):
        slab = values[start : start + step]
        low = np.fmin(low, np.fmin.reduce(slab, axis=None))
        high = np.fmax(high, np.fmax.reduce(slab, axis=None))
    return float(low), float(high)

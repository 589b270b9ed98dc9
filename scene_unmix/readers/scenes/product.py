"""What every reader hands back: a cube that reads stored values by window, and what the file says of them."""

import functools
import math
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.notes import Notes
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.core.windows import Window, size_of, spans
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.readers.conventions import Convention

Loader = Callable[[Location, str], np.ndarray]

SLAB_BYTES = 32 * 2**20
_LOADING = threading.Lock()  # Else every thread would load a copy of its own.


@dataclass(frozen=True)
class Layout:
    """Which stored axis is y, x and band. A plane has no band axis; any other axis has length 1."""

    stored_shape: tuple[int, ...]
    axes: tuple[int, ...] = (0, 1, 2)
    stored_chunks: tuple[int, ...] | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        rows, cols, *bands = (int(self.stored_shape[axis]) for axis in self.axes)
        return rows, cols, bands[0] if bands else 1

    @property
    def chunks(self) -> tuple[int, int]:
        rows, cols, _ = self.shape
        y, x = self.axes[:2]
        if self.stored_chunks:
            return min(rows, self.stored_chunks[y]), min(cols, self.stored_chunks[x])
        return (1, cols) if y < x else (rows, 1)

    def index(self, rows: slice, cols: slice) -> tuple[slice, ...]:
        window = {self.axes[0]: rows, self.axes[1]: cols}
        return tuple(window.get(axis, slice(None)) for axis in range(len(self.stored_shape)))

    def orient(self, block: np.ndarray) -> np.ndarray:
        """A (y, x, band) view of a block in stored order."""
        block = np.moveaxis(block, self.axes, range(len(self.axes)))
        return block.reshape(*block.shape[:2], self.shape[2])


class Cube(ABC):
    """Stored values. A cube keeps no file open, so it pickles and threads can share it."""

    layout: Layout

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        """A (y, x, band) window. The caller may change it unless it is read-only."""
        return self.layout.orient(self.read_stored(self.layout.index(rows, cols)))

    @abstractmethod
    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray: ...

    def take(self, bands: list[int]) -> Cube:
        """Some of the bands. A format that is able never reads the others."""
        return StackedCube((self,), tuple(bands))

    def crop(self, window: Window) -> Cube:
        return RegriddedCube(self, size_of(window), (window[0].start, window[1].start))

    def token(self) -> str:
        """Equal for cubes that read the same place, in every process.

        Checkpoints store its hash, so the names and fields of the cubes and of `Layout` must not change.
        """
        return repr(self)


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

    def take(self, bands: list[int]) -> Cube:
        if len(self.parts) == self.layout.shape[2] and not self.keep:
            return StackedCube(tuple(self.parts[band] for band in bands))
        return super().take(bands)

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
        for part in spans(len(lines), max(1, SLAB_BYTES // (held * line_bytes))):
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
class Mask:
    """Leaves out the pixels where any of `bands` is set (not 0), or with `invert` where none is.

    With `bits` or `classes`, a band is set where it has one of those bits or values.
    """

    cube: Cube
    bands: tuple[int, ...] = (0,)
    invert: bool = False
    bits: int = 0
    classes: tuple[int, ...] = ()

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        flags = self.cube.read(rows, cols)[..., self.bands]
        if self.bits or self.classes:
            codes = np.nan_to_num(flags).astype(np.int64)
            flags = (codes & self.bits != 0) | np.isin(codes, self.classes)
        return ((flags != 0) & (flags == flags)).any(axis=-1) != self.invert


@dataclass(frozen=True)
class Request:
    """The options that a reader needs to find the cube in a file."""

    variable: str | None = None
    dims: tuple[str, ...] | None = None
    shape: tuple[int, int] | None = None
    quality: tuple[str, ...] | None = None
    band_count: int | None = None
    has_mask: bool = False
    calibrated: bool = False  # The user gives both scale and offset.
    plane: bool = False  # A mask is wanted, not a scene.


@dataclass
class Product:
    """reflectance = (stored * gain + offset) / scale. `scale` is None where the file does not state it."""

    cube: Cube
    format: str
    files: list[Location] = field(default_factory=list)
    stored_type: str = ""
    wavelength: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    response: list[str] | None = None  # as `sensors` spells them
    good_band: np.ndarray | None = None
    bad_ranges: list[tuple[float, float]] = field(default_factory=list)  # nm
    band_names: list[str] | None = None
    fill: tuple[float, ...] = ()
    gain: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    scale: float | None = None
    offset_known: bool = False
    convention: Convention | None = None  # What metadata outside the image says of its values
    units: str | None = None
    per_steradian: bool = False  # Remote-sensing reflectance, Rrs
    sensor: str | None = None
    labels: dict[str, Any] = field(default_factory=dict)  # The file's tags, with keys in lower case
    geometry: str = "unknown"
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    masks: list[Mask] = field(default_factory=list)
    layers: list[tuple[str, Cube, Mapping[str, Any]]] = field(default_factory=list)  # of quality, with attrs
    flags_chosen: bool = False
    notes: Notes = field(default_factory=Notes)  # Whoever opens the product announces the guesses.

    @property
    def size(self) -> tuple[int, int]:
        return self.cube.layout.shape[:2]

    @property
    def band_count(self) -> int:
        return self.cube.layout.shape[2]

    @property
    def grid(self) -> Grid:
        return Grid.of(xr.DataArray(np.broadcast_to(False, self.size), self.coords, ("y", "x")))

    def identifiers(self) -> str:
        """The names and tags that may tell which product this is, as "key=value" words."""
        named = r"(.*[_:])?(source|band_files|id|uri|landsat_level|processing_baseline|boa_offset_applied)"
        return " ".join(f"{key}={value}" for key, value in self.labels.items() if re.fullmatch(named, key))

    def names(self) -> str:
        """The identifiers and the bands' names."""
        return " ".join([self.identifiers(), *(self.band_names or ())])

    def leave_out(self, layers: Sequence[str]) -> None:
        if layers:
            text = f"Not known as bands of reflectance, and left out: {listing(layers, 12)}."
            self.notes.guess("layers_left_out", text)

    def choose_flags(self, request: Request, present: Sequence[str], default: Sequence[str]) -> list[str]:
        """The quality flags to leave out: those asked for, else the usual ones that the product has."""
        self.flags_chosen = True
        if request.quality is None:
            chosen = [flag for flag in default if flag in present]
        else:
            chosen = [flag for flag in request.quality if flag != "none"]
        if unknown := [flag for flag in chosen if flag not in present]:
            has = ", ".join(present) or "none: its mask files must lie beside it"
            raise InputError(f"--quality names '{unknown[0]}', but the flags of this product are {has}")
        if chosen:
            text = f"Pixels flagged as {', '.join(chosen)} are left out; --quality changes that."
            self.notes.info("flags_left_out", text)
        return chosen

    def doubt_scale(self) -> None:
        """Keep the file's calibration, but not the claim that it leads to reflectance from 0 to 1."""
        self.gain, self.scale, self.offset_known = self.gain / (self.scale or 1), None, False

    def set_packing(self, gain: Any, offset: Any) -> None:
        """Take a gain and an offset that lead to reflectance. A lone common gain is just a scale."""
        gain, offset = np.asarray(gain, float), np.asarray(offset, float)
        if np.any(offset != 0) or np.ptp(gain) > 0:
            self.gain, self.offset, self.scale = gain, offset, 1.0
            self.offset_known = bool(offset.any())
        elif gain.flat[0] not in (0, 1):
            self.scale = float(f"{1 / gain.flat[0]:.7g}")


def refuse_truncated(file: Location, size: int, needed: int, detail: str = "or more") -> None:
    if size < needed:
        raise InputError(
            f"{file} holds {size:,} bytes, but its header describes {needed:,} {detail}; "
            "the file is truncated or the header is wrong: fetch it again, or correct the header"
        )


def _layout(rows: int, cols: int, bands: int, chunks: tuple[int, int]) -> Layout:
    return Layout((rows, cols, bands), stored_chunks=(*chunks, bands))


@functools.lru_cache(maxsize=2)  # A scene and its mask
def _cached(load: Loader, file: Location, name: str, version: str) -> np.ndarray:
    array = load(file, name)
    array.flags.writeable = False
    return array

"""The maps of several results laid on one grid, lazily."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.geo.crs import same_crs
from scene_unmix.geo.grid import map_coords
from scene_unmix.geo.old_grid import georeferencing, ground_of
from scene_unmix.result.old_cover import NO_DATA, flag_masks, flags_of

_CHUNK = 1024
_ALIGNED = 0.01  # pixels by which a result's corner may miss the grid
_APART = "open them one at a time, or warp the scenes to one grid before unmixing"


@dataclass(frozen=True)
class Piece:
    name: str
    result: xr.Dataset
    rows: range  # of the mosaic
    cols: range

    def overlap(self, other: "Piece") -> float:
        """As a share of the smaller of the two."""
        shared = len(_common(self.rows, other.rows)) * len(_common(self.cols, other.cols))
        return shared / min(len(piece.rows) * len(piece.cols) for piece in (self, other))


def laid_out(
    results: Sequence[tuple[str, xr.Dataset]],
) -> tuple[list[Piece], tuple[int, int], dict[str, Any]]:
    """Each named result's place on the smallest grid that holds them all; its shape; and its coordinates."""
    (first_name, first), corners = results[0], []
    (wkt, transform), matrix = georeferencing(first), ground_of(first).matrix
    for name, result in results:
        own_wkt, own = georeferencing(result)
        size = np.array([result.sizes["x"], result.sizes["y"]])
        if (own is None) != (transform is None) or (own is None and _shape(result) != _shape(first)):
            raise InputError(
                f"{first_name} and {name} do not both lie on a map grid: open them one at a time"
            )
        if not same_crs(wkt, own_wkt):
            raise InputError(f"{first_name} and {name} have different coordinate systems: {_APART}")
        outline = np.array([[0, size[0], 0], [0, 0, size[1]], [1, 1, 1]])
        offsets = (np.linalg.solve(matrix, ground_of(result).matrix @ outline) - outline)[:2]
        corners.append(offsets[:, 0].round().astype(int))
        if np.abs(offsets - corners[-1][:, None]).max() > _ALIGNED:
            raise InputError(f"The pixels of {first_name} and {name} do not line up: {_APART}")
    origin = np.min(corners, axis=0)
    pieces = [
        Piece(name, result, range(row, row + result.sizes["y"]), range(col, col + result.sizes["x"]))
        for (name, result), (col, row) in zip(results, corners - origin, strict=True)
    ]
    shape = max(piece.rows.stop for piece in pieces), max(piece.cols.stop for piece in pieces)
    if transform is None:
        return pieces, shape, {}
    x, y, _ = matrix @ (*origin, 1)
    return pieces, shape, map_coords(wkt, (x, *transform[1:3], y, *transform[4:]), shape)


def joined_map(pieces: Sequence[Piece], name: str, shape: tuple[int, int]) -> xr.Variable:
    """Where pieces overlap, a pixel is the first one's that has it unflagged, or else that has it at all."""
    import dask.array as da

    maps = [piece.result[name].variable.transpose(..., "y", "x") for piece in pieces]
    empty = flag_masks(pieces[0].result).get(NO_DATA, 1)
    array = _Joined(
        (*maps[0].shape[:-2], *shape),
        maps[0].dtype,
        empty if name == "flags" else np.nan,
        empty,
        [(p.rows, p.cols, own.data, flags_of(p.result).data) for p, own in zip(pieces, maps, strict=True)],
    )
    chunks, meta = (*(1 for _ in array.shape[:-2]), _CHUNK, _CHUNK), np.empty((0,) * array.ndim, array.dtype)
    data = da.from_array(array, chunks, name=f"{name}-{uuid.uuid4().hex}", meta=meta, fancy=False)
    return xr.Variable(maps[0].dims, data, maps[0].attrs)


@dataclass(frozen=True)
class _Joined:
    """One map of a mosaic, as Dask reads it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fill: float
    no_data: int  # the flag
    parts: list[tuple[range, range, Any, Any]]  # rows, columns, and the Dask arrays of the map and the flags

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        *lead, down, across = list(key) + [slice(None)] * (self.ndim - len(key))
        wanted = [np.arange(size)[at] for at, size in zip((down, across), self.shape[-2:], strict=True)]
        rows, cols = (range(at.min(), at.max() + 1) if at.size else range(0) for at in wanted)
        planes = np.empty(self.shape[:-2])[tuple(lead)].shape
        values = np.full((*planes, len(rows), len(cols)), self.fill, self.dtype)
        worth, layers = np.zeros((2, *values.shape[-2:]), np.int32)
        met: list[tuple[Any, ...]] = [
            (*zip(_slices(rows, own_rows), _slices(cols, own_cols), strict=True), data, flags)
            for own_rows, own_cols, data, flags in self.parts
            if _common(rows, own_rows) and _common(cols, own_cols)
        ]
        for here, *_ in met:
            layers[here] += 1
        for here, there, data, flags in met:
            better: Any = True
            if layers[here].max() > 1:
                raised = flags[there].compute(scheduler="synchronous")
                rank = np.add(raised == 0, raised & self.no_data == 0, dtype=np.uint8)
                better, worth[here] = rank > worth[here], np.maximum(rank, worth[here])
            np.copyto(values[..., *here], data[*lead, *there].compute(scheduler="synchronous"), where=better)
        return values[..., wanted[1] - cols.start].take(wanted[0] - rows.start, len(planes))


def _shape(result: xr.Dataset) -> tuple[int, int]:
    return result.sizes["y"], result.sizes["x"]


def _common(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


def _slices(window: range, part: range) -> tuple[slice, slice]:
    """What the two have in common, counted from the start of each."""
    both = _common(window, part)
    here, there = (slice(both.start - span.start, both.stop - span.start) for span in (window, part))
    return here, there

"""Several images on one grid: the scenes of a date, or the results in a batch's folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from affine import Affine

from scene_unmix.core.windows import Window, shared_pixels, window_at, within
from scene_unmix.geo.grid import Grid


@dataclass(frozen=True)
class Piece:
    """Its functions take a window of the piece itself."""

    place: Window  # in the mosaic
    read: Callable[[Window], np.ndarray]  # (..., y, x)
    # How good each pixel is (y, x), from 0 for no data. By default all that have any value are equally good.
    rank: Callable[[Window], np.ndarray] | None = None


def lay_out(grids: Sequence[Grid], corners: Sequence[tuple[int, int]]) -> tuple[Grid, list[Window]]:
    """The smallest grid that holds all the grids, and their places in it.

    `corners` are where each begins in the first one, as `Grid.corner_in` gives them.
    """
    first, start = grids[0], np.min(corners, axis=0)
    places = [window_at((at - start).tolist(), grid.shape) for at, grid in zip(corners, grids, strict=True)]
    shape = max(rows.stop for rows, _ in places), max(cols.stop for _, cols in places)
    if shape == first.shape or first.transform is None:
        return first, places
    return Grid.regular(shape, first.transform @ Affine.translation(*start[::-1]), first.crs), places


def paint(canvas: np.ndarray, window: Window, pieces: Sequence[Piece]) -> None:
    """Fill `canvas` (..., y, x) with a window of the mosaic: each pixel from the first of its best pieces."""
    met = [piece for piece in pieces if shared_pixels(window, piece.place)]
    best = np.zeros(canvas.shape[-2:], np.uint8)
    for piece in met:
        here, there = within(piece.place, window), within(window, piece.place)
        values = piece.read(there)
        if sum(bool(shared_pixels(within(other.place, window), here)) for other in met) == 1:
            canvas[..., *here] = values
            continue
        rank = piece.rank(there) if piece.rank else ~np.isnan(values).all(tuple(range(values.ndim - 2)))
        np.copyto(canvas[..., *here], values, where=rank > best[here])
        best[here] = np.maximum(rank, best[here])

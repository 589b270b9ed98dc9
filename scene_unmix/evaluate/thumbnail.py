"""Maps of any size, read one window at a time and reduced to what a picture can show."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from scene_unmix.io.window import spans

WINDOW = 2048


@dataclass(frozen=True)
class Thumbnail:
    values: np.ndarray  # NaN where a whole block has no data
    steps: tuple[int, int]  # scene pixels per value, down and across


def windows(shape: tuple[int, ...], steps: tuple[int, int] = (1, 1)) -> Iterator[tuple[slice, slice]]:
    """Windows that cover a (y, x) grid and start on multiples of `steps`."""
    down, across = (
        spans(size, max(1, WINDOW // step) * step) for size, step in zip(shape, steps, strict=True)
    )
    return product(down, across)


def thinning(shape: tuple[int, ...], side: int) -> tuple[int, int]:
    """The steps that leave at most `side` values along each axis."""
    return -(-shape[0] // side), -(-shape[1] // side)


def thumbnail(image: xr.DataArray, side: int) -> Thumbnail:
    """The means of the blocks of a (y, x) map."""
    image = image.transpose("y", "x")
    down, across = steps = thinning(image.shape, side)
    small = np.empty((-(-image.shape[0] // down), -(-image.shape[1] // across)), np.float32)
    for rows, columns in windows(image.shape, steps):
        values = image[rows, columns].values
        known = np.isfinite(values)
        total, count = (_block_sums(part, steps) for part in (np.where(known, values, 0), known))
        top, left = rows.start // down, columns.start // across
        small[top : top + total.shape[0], left : left + total.shape[1]] = total / np.where(
            count, count, np.nan
        )
    return Thumbnail(small, steps)


def _block_sums(values: np.ndarray, steps: tuple[int, int]) -> np.ndarray:
    for axis, step in enumerate(steps):
        values = np.add.reduceat(values, range(0, values.shape[axis], step), axis, np.float32)
    return values

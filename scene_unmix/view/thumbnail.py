"""Maps of any size, read one window at a time and reduced to what a picture can show."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from scene_unmix.io.results.cover import NO_DATA, flag_masks, flags_of
from scene_unmix.io.scenes.window import spans

WINDOW = 2048


@dataclass(frozen=True)
class Thumbnail:
    values: np.ndarray  # NaN where a whole block has no data
    steps: tuple[int, int]  # scene pixels per value, down and across


def windows(
    shape: tuple[int, ...], steps: tuple[int, int] = (1, 1), planes: int = 1
) -> Iterator[tuple[slice, slice]]:
    """Windows that cover a (y, x) grid and start on multiples of `steps`."""
    side = WINDOW // 2 ** min(int(np.log2(planes) / 2), 2)  # Halves stay in step with the usual tiles.
    down, across = (spans(size, max(1, side // step) * step) for size, step in zip(shape, steps, strict=True))
    return product(down, across)


def thinning(shape: tuple[int, ...], side: int) -> tuple[int, int]:
    """The steps that leave at most `side` values along each axis."""
    return -(-shape[0] // side), -(-shape[1] // side)


def thumbnail(image: xr.DataArray, side: int) -> Thumbnail:
    """The means of the blocks of a (y, x) map, or of each in a stack of them."""
    image = image.transpose(..., "y", "x")
    lead, shape = image.shape[:-2], image.shape[-2:]
    down, across = steps = thinning(shape, side)
    small = np.empty((*lead, -(-shape[0] // down), -(-shape[1] // across)), np.float32)
    for rows, columns in windows(shape, steps, *lead):
        values = image[..., rows, columns].values
        known = np.isfinite(values)
        total, count = (_block_sums(part, steps) for part in (np.where(known, values, 0), known))
        top, left = rows.start // down, columns.start // across
        means = total / np.where(count, count, np.nan)
        small[..., top : top + means.shape[-2], left : left + means.shape[-1]] = means
    return Thumbnail(small, steps)


def flag_shares(result: xr.Dataset, side: int) -> tuple[list[str], Thumbnail]:
    """The reasons for doubt, and for each the share of a block's pixels with data that have it."""
    masks, flags = flag_masks(result), flags_of(result).chunk()
    empty = masks.pop(NO_DATA, 0)
    raised = flags & xr.Variable("flag", np.array(list(masks.values()), np.uint8)) != 0
    return list(masks), thumbnail(xr.DataArray(raised.astype(np.float32).where(flags & empty == 0)), side)


def _block_sums(values: np.ndarray, steps: tuple[int, int]) -> np.ndarray:
    for axis, step in zip((-2, -1), steps, strict=True):
        values = np.add.reduceat(values, range(0, values.shape[axis], step), axis, np.float32)
    return values

"""A bounded sample of a scene. Where it lies depends on the scene alone, never on the tiling."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from scene_unmix.errors import InputError, NoDataError
from scene_unmix.model.sample.cleaning import GOLDEN, thinned

Window = tuple[slice, slice]
ReadWindows = Callable[[Sequence[Window]], Iterable[np.ndarray]]
FindRegions = Callable[[], Sequence[Window] | None]

SAMPLE_PIXELS = 20_000
WINDOW_SIDE = 48
WINDOWS = 8  # that are kept whole, for what needs neighbours: the noise, stripes and smoothing
# Everything else is judged on pixels scattered over many sites. A chunk is decoded whole, so wide sites
# cost little more than narrow ones, and they are as wide as this many values allow.
_SITES, _SITE_VALUES, _SCATTERED = 64, 2**20, 8000
_BLIND = 24 * WINDOWS  # windows; if these hold too little data, it pays to find out where the data are


@dataclass(frozen=True)
class Sample:
    """Windows of a scene as one float32 array (window, y, x, band), with NaN for no data."""

    windows: np.ndarray
    share: float = 1.0  # of the scene's pixels that lie in the windows
    scattered: np.ndarray | None = None  # (pixel, band) from many more places, if the windows leave any out

    @classmethod
    def pooled(cls, samples: Sequence["Sample"]) -> "Sample":
        """Of scenes on one grid, each with an equal part in it."""
        windows = np.concatenate([sample.windows for sample in samples])
        fullest = np.argsort(-_has_data(windows).sum(axis=(1, 2)), kind="stable")[
            : max(WINDOWS, len(windows) // 2)
        ]
        windows = thinned(windows[np.sort(fullest)], WINDOWS)
        scattered = np.concatenate([thinned(sample.pixels, _SCATTERED // len(samples)) for sample in samples])
        return cls(windows, samples[0].share * len(windows) / len(samples[0].windows), scattered)

    def on(self, bands: np.ndarray) -> np.ndarray:
        """The windows with only these bands."""
        return self.windows if len(bands) == self.windows.shape[-1] else self.windows.take(bands, axis=-1)

    @property
    def present(self) -> np.ndarray:
        """Which pixels (window, y, x) have data."""
        return _has_data(self.windows)

    @property
    def pixels(self) -> np.ndarray:
        """Pixels that have data and represent the scene, as (pixel, band)."""
        if self.scattered is not None:
            return self.scattered
        present = self.present
        return self.windows.reshape(present.size, -1) if present.all() else self.windows[present]


def sample_scene(
    shape: Sequence[int], read_windows: ReadWindows, regions: FindRegions = lambda: None, scatter: bool = True
) -> Sample:
    """Read well-spread windows until enough pixels have data; a small scene is taken whole.

    `read_windows` turns a list of (rows, cols) slices into their (y, x, band) arrays, in order. With
    `scatter`, some of them have steps. `regions` gives the parts of the scene outside which there is no
    data, or None if those are not known.
    """
    if min(shape) == 0:
        raise InputError(f"the scene is empty (shape {tuple(shape)}): check the file or the selection")
    candidates = _spread_windows(shape[0], shape[1], regions)
    batch = list(islice(candidates, WINDOWS))
    size, sites = [part.stop - part.start for part in batch[0]], _sites(*shape) if scatter else []
    wanted, read = 0.75 * len(batch) * size[0] * size[1], 0
    blocks = list(read_windows([*sites, *batch]))  # at once, as they may share chunks
    scattered, blocks = [block[_has_data(block)] for block in blocks[: len(sites)]], blocks[len(sites) :]
    kept: list[tuple[int, np.ndarray]] = []
    while blocks:
        kept += [(count, block) for block in blocks if (count := int(_has_data(block).sum()))]
        kept, read = sorted(kept, key=lambda item: -item[0])[:WINDOWS], read + len(blocks)
        if sum(count for count, _ in kept) >= wanted:
            break
        if len(kept) == WINDOWS and read > 8 * WINDOWS:
            break  # the data are thin everywhere, so reading on would find nothing fuller
        batch = list(islice(candidates, min(2 * len(batch), 4 * WINDOWS)))
        blocks = list(read_windows(batch))
    if not kept:
        raise NoDataError(
            "the scene has no data in any pixel: check the file, its no-data value and the mask"
        )
    windows = _finite(np.stack([block for _, block in kept]))
    enough = sum(map(len, scattered)) >= _SCATTERED / 20
    share = windows[..., 0].size / (shape[0] * shape[1])
    return Sample(windows, share, _finite(np.concatenate(scattered)) if enough else None)


def _sites(rows: int, cols: int, bands: int) -> list[Window]:
    """Cells of a grid whose side is a power of two, as that of chunks usually is, each with a step."""
    if rows * cols <= SAMPLE_PIXELS:
        return []
    side = 2 ** max(int(math.log2(_SITE_VALUES / bands) / 2), 4)
    down, across = -(-rows // side), -(-cols // side)
    cells = np.arange(min(down * across, _SITES))
    if len(cells) < down * across:  # a lattice, which is even along both axes
        y, x = (cells + 0.5) / _SITES * down, (cells + 0.5) * GOLDEN % 1 * across
        cells = np.unique(y.astype(int) * across + x.astype(int))
    extent = min(side, rows), min(side, cols)
    count = min(rows * cols, len(cells) * math.prod(extent)) / _SCATTERED
    step = max(round(math.sqrt(count)), round(count / min(extent)), 1)
    # Each has its own offset, so that no regular pattern on the ground keeps time with the steps.
    offsets = np.random.default_rng(0).integers(np.minimum(step, extent), size=(len(cells), 2)).tolist()
    sites = (
        (slice(top + y, min(top + side, rows), step), slice(left + x, min(left + side, cols), step))
        for (top, left), (y, x) in zip(
            (side * np.transpose(np.divmod(cells, across))).tolist(), offsets, strict=True
        )
    )
    return [site for site in sites if all(span.start < span.stop for span in site)]


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(values), np.nan, values).astype(np.float32, copy=False)


def _has_data(cube: np.ndarray) -> np.ndarray:
    return np.isfinite(cube).any(axis=-1)


def _spread_windows(rows: int, cols: int, regions: FindRegions) -> Iterator[Window]:
    """Equal windows that cover the scene, ordered so that every prefix is spread over it."""
    if rows * cols <= SAMPLE_PIXELS:
        yield slice(0, rows), slice(0, cols)
        return
    height = min(rows, max(WINDOW_SIDE, WINDOW_SIDE**2 // cols))
    width = min(cols, max(WINDOW_SIDE, WINDOW_SIDE**2 // rows))
    tops = [*range(0, rows - height, height), rows - height]
    lefts = [*range(0, cols - width, width), cols - width]
    # Latin-square picks first, so that the first windows share neither rows nor columns.
    steps = np.arange(WINDOWS)
    down = ((steps + 0.5) / WINDOWS * len(tops)).astype(int)
    across = (((3 * steps + 1) % WINDOWS + 0.5) / WINDOWS * len(lefts)).astype(int)
    first = dict.fromkeys((down * len(lefts) + across).tolist())

    def window(index: int) -> Window:
        top, left = tops[index // len(lefts)], lefts[index % len(lefts)]
        return slice(top, top + height), slice(left, left + width)

    def under(region: Window) -> Iterator[int]:
        reach = (
            range(at.start // side, -(-at.stop // side))
            for at, side in zip(region, (height, width), strict=True)
        )
        return (row * len(lefts) + col for row, col in product(*reach))

    count = len(tops) * len(lefts)
    rest: Iterable[int] = _golden_order(count)
    first |= dict.fromkeys(islice(rest, _BLIND))
    yield from map(window, first)
    if len(first) < count and (known := regions()) is not None:
        rest = sorted({index for region in known for index in under(region)}, key=lambda i: i * GOLDEN % 1)
    yield from (window(index) for index in rest if index not in first)


def _golden_order(count: int) -> Iterator[int]:
    """range(count), by the fraction of index * GOLDEN. The three-gap theorem gives each from the last."""
    forward = back = 1  # the indices with the least and the greatest fraction, which are Fibonacci numbers
    while forward + back < count:
        forward, back = (forward + back, back) if forward <= back else (forward, forward + back)
    index = 0
    for _ in range(count):
        yield index
        index += forward if index + forward < count else -back if index >= back else forward - back

"""A bounded sample of a scene, and its values without spikes and gaps. It never depends on the tiles."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from scene_unmix.core.windows import Window
from scene_unmix.errors import InputError, NoDataError
from scene_unmix.solver.engines import cpu_cube
from scene_unmix.solver.engines.simd import aligned, padded

ReadWindows = Callable[[Sequence[Window]], Iterable[np.ndarray]]
FindRegions = Callable[[], Sequence[Window] | None]

GOLDEN = 0.6180339887498949  # Its multiples fill the interval from 0 to 1 evenly, and never repeat.
SAMPLE_PIXELS = 20_000
WINDOW_SIDE = 48
_WINDOWS = 8  # that are kept whole, for what needs neighbours: the noise, stripes and smoothing
# Everything else is judged on pixels scattered over many sites. A chunk is decoded whole, so wide sites
# cost little more than narrow ones, and they are as wide as this many values allow.
_SITES, _SITE_VALUES, _SCATTERED = 64, 2**20, 8000
_BLIND = 24 * _WINDOWS  # windows; if these hold too little data, it pays to find out where the data are

# Despiking
_MAX_RANK = 24
MAD_TO_SIGMA = 1.4826
_FIT_PIXELS = 1200
_ATTEMPTS = 3
_LEAST_LEVEL = 0.25  # of the usual band's
_WILD = 30.0  # times the bright end of the scene; such a value is no measurement
# Values are rejected beyond so many robust standard deviations of their pixel's residual:
_REJECT_RARE = 4.5
_REJECT_COMMON = 3.0  # where more than _COMMON of them are impulses
_COMMON = 0.004


@dataclass(frozen=True)
class Sample:
    """Windows of a scene as one float32 array (window, y, x, band), with NaN for no data."""

    windows: np.ndarray
    share: float = 1.0  # of the scene's pixels that lie in the windows
    scattered: np.ndarray | None = None  # (pixel, band) from many more places, if the windows leave any out

    @classmethod
    def pooled(cls, samples: Sequence[Sample]) -> Sample:
        """Of scenes on one grid, each with an equal part in it."""
        windows = np.concatenate([sample.windows for sample in samples])
        counts = has_data(windows).sum(axis=(1, 2))
        fullest = np.argsort(-counts, kind="stable")[: max(_WINDOWS, len(windows) // 2)]
        windows = thinned(windows[np.sort(fullest)], _WINDOWS)
        scattered = np.concatenate([thinned(sample.pixels, _SCATTERED // len(samples)) for sample in samples])
        return cls(windows, samples[0].share * len(windows) / len(samples[0].windows), scattered)

    def on(self, bands: np.ndarray) -> np.ndarray:
        """The windows with only these bands."""
        return self.windows if len(bands) == self.windows.shape[-1] else self.windows.take(bands, axis=-1)

    @property
    def pixels(self) -> np.ndarray:
        """Pixels that have data and represent the scene, as (pixel, band)."""
        if self.scattered is not None:
            return self.scattered
        present = has_data(self.windows)
        return self.windows.reshape(present.size, -1) if present.all() else self.windows[present]


@dataclass(frozen=True)
class Despiked:
    """Pixels whose spikes and gaps were replaced by a fit with their own principal components."""

    pixels: np.ndarray  # (pixel, band), finite, in the scene's units
    scores: np.ndarray  # (pixel, rank): coordinates in the fit, in which noise has unit variance
    loadings: np.ndarray  # (rank, band): what a unit of each score adds to a pixel
    centre: np.ndarray  # (band)
    floor: float  # the least noise level that float32 arithmetic can honour

    @property
    def fitted(self) -> np.ndarray:
        return self.centre + self.scores.astype(np.float32) @ self.loadings.astype(np.float32)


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
    batch = list(islice(candidates, _WINDOWS))
    size, sites = [part.stop - part.start for part in batch[0]], _sites(*shape) if scatter else []
    wanted, read = 0.75 * len(batch) * size[0] * size[1], 0
    blocks = list(read_windows([*sites, *batch]))  # at once, as they may share chunks
    scattered, blocks = [block[has_data(block)] for block in blocks[: len(sites)]], blocks[len(sites) :]
    kept: list[tuple[int, np.ndarray]] = []
    while blocks:
        kept += [(count, block) for block in blocks if (count := int(has_data(block).sum()))]
        kept, read = sorted(kept, key=lambda item: -item[0])[:_WINDOWS], read + len(blocks)
        if sum(count for count, _ in kept) >= wanted:
            break
        if len(kept) == _WINDOWS and read > 8 * _WINDOWS:
            break  # the data are thin everywhere, so reading on would find nothing fuller
        batch = list(islice(candidates, min(2 * len(batch), 4 * _WINDOWS)))
        blocks = list(read_windows(batch))
    if not kept:
        raise NoDataError(
            "the scene has no data in any pixel: check the file, its no-data value and the mask"
        )
    windows = _finite(np.stack([block for _, block in kept]))
    enough = sum(map(len, scattered)) >= _SCATTERED / 20
    share = windows[..., 0].size / (shape[0] * shape[1])
    return Sample(windows, share, _finite(np.concatenate(scattered)) if enough else None)


def despike(pixels: np.ndarray) -> Despiked:
    """`pixels` is (pixel, band) in reading order, so that most rows follow a neighbour."""
    index = thinned(np.arange(len(pixels)), _FIT_PIXELS)
    few = pixels[index]
    centre = band_medians(few)
    size = np.sqrt(np.nanmean(np.square(centre, dtype=float))) or np.abs(np.nan_to_num(few)).max() or 1
    floor = 1e-4 * float(size)
    steps = MAD_TO_SIGMA / np.sqrt(2) * band_medians(np.abs(few - pixels[index - 1]))
    scale = bounded_level(steps, floor).astype(np.float32)

    wild = _WILD * max(float(np.nanquantile(np.abs(thinned(few, 30)), 0.9)), floor)
    basis, reject = _signal_basis(few, centre, scale, wild)

    rank, bands = basis.shape
    values, scores = _replace_outliers(pixels, centre, scale, wild, basis, reject)
    left = values[index] - centre - scores[index] @ (basis * scale)
    level = bounded_level(np.sqrt(np.mean(left * left, axis=0) * bands / max(bands - rank, 1)), floor)
    unit = np.sqrt(basis**2 @ (level / scale) ** 2)
    return Despiked(values, scores / unit, basis * scale * unit[:, None], centre, floor)


def has_data(cube: np.ndarray) -> np.ndarray:
    return np.isfinite(cube).any(axis=-1)


def thinned(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows, at a stride that does not lock onto the columns of a window."""
    if len(rows) <= count:
        return rows
    return rows[np.sort((np.arange(count) * GOLDEN % 1 * len(rows)).astype(int))]


def band_medians(values: np.ndarray) -> np.ndarray:
    """The median of each column, ignoring NaN; 0 for a column without data."""
    if not len(values):
        return np.zeros(values.shape[1], values.dtype)
    ordered = np.sort(values.T.copy(), axis=1)  # several times faster than nanmedian
    middle = np.isfinite(values).sum(axis=0) // 2
    return np.nan_to_num(ordered[np.arange(len(ordered)), middle])


def bridged(pixels: np.ndarray) -> np.ndarray:
    """Each spectrum's gaps filled from the bands on either side. Each must have some data."""
    filled, bands = pixels.copy(), np.arange(pixels.shape[1])
    for row in np.flatnonzero(np.isnan(pixels).any(1)):
        known = ~np.isnan(pixels[row])
        filled[row] = np.interp(bands, bands[known], pixels[row, known])
    return filled


def bounded_level(level: np.ndarray, floor: float) -> np.ndarray:
    """Noise levels raised so that no band that happens to fit well outweighs all the others."""
    return np.maximum(level.astype(np.float64), max(floor, _LEAST_LEVEL * float(np.median(level))))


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
    corners = (side * np.transpose(np.divmod(cells, across))).tolist()
    sites = (
        (slice(top + y, min(top + side, rows), step), slice(left + x, min(left + side, cols), step))
        for (top, left), (y, x) in zip(corners, offsets, strict=True)
    )
    return [site for site in sites if all(span.start < span.stop for span in site)]


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(values), np.nan, values).astype(np.float32, copy=False)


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
    steps = np.arange(_WINDOWS)
    down = ((steps + 0.5) / _WINDOWS * len(tops)).astype(int)
    across = (((3 * steps + 1) % _WINDOWS + 0.5) / _WINDOWS * len(lefts)).astype(int)
    first = dict.fromkeys((down * len(lefts) + across).tolist())

    def window(index: int) -> Window:
        top, left = tops[index // len(lefts)], lefts[index % len(lefts)]
        return slice(top, top + height), slice(left, left + width)

    def under(region: Window) -> Iterator[int]:
        down = range(region[0].start // height, -(-region[0].stop // height))
        across = range(region[1].start // width, -(-region[1].stop // width))
        return (row * len(lefts) + col for row, col in product(down, across))

    count = len(tops) * len(lefts)
    rest: Iterable[int] = golden_order(count)
    first |= dict.fromkeys(islice(rest, _BLIND))
    yield from map(window, first)
    if len(first) < count and (known := regions()) is not None:
        rest = sorted({index for region in known for index in under(region)}, key=lambda i: i * GOLDEN % 1)
    yield from (window(index) for index in rest if index not in first)


def golden_order(count: int) -> Iterator[int]:
    """range(count), by the fraction of index * GOLDEN. The three-gap theorem gives each from the last."""
    forward = back = 1  # the indices with the least and the greatest fraction, which are Fibonacci numbers
    while forward + back < count:
        forward, back = (forward + back, back) if forward <= back else (forward, forward + back)
    index = 0
    for _ in range(count):
        yield index
        index += forward if index + forward < count else -back if index >= back else forward - back


def _signal_basis(
    pixels: np.ndarray, centre: np.ndarray, scale: np.ndarray, wild: float
) -> tuple[np.ndarray, float]:
    """The principal components that stand above the noise, and where to start rejecting values."""
    bands = pixels.shape[1]
    rank = max(min(_MAX_RANK, bands // 3, len(pixels) // 8), 1)
    # The first fit sees every value: a narrow feature once taken for an impulse would never be learnt.
    values = np.where(np.abs(pixels) < wild, (pixels - centre) / scale, np.float32(0))
    # Spectra are mostly smooth, so cosines are a good start.
    basis = _orthonormal(np.cos(np.pi * np.outer(np.arange(rank), np.arange(bands) + 0.5) / bands))
    reject = _REJECT_RARE
    for attempt in range(_ATTEMPTS):
        basis, count = _components(values, basis)
        kept = _orthonormal(basis[: count + 1])
        if attempt == _ATTEMPTS - 1:
            break
        fitted, _ = _replace_outliers(pixels, centre, scale, wild, kept, reject)
        replaced = np.count_nonzero(fitted != pixels) / pixels.size
        if replaced < 1e-4:
            break
        values, reject = (fitted - centre) / scale, _REJECT_COMMON if replaced > _COMMON else reject
    return kept, reject


def _components(values: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, int]:
    """Principal components by subspace iteration, largest first, and how many are more than noise."""
    count, bands = values.shape
    # Bands are weighed by what the other bands cannot predict of them, or one that is rich in
    # impulses would become a component of its own.
    precise = values.astype(np.float64)
    covariance = precise.T @ precise
    covariance += np.eye(bands) * np.trace(covariance) / bands * (1e-5 if count > 2 * bands else 0.1)
    own = np.diag(np.linalg.inv(covariance + 1e-9 * np.eye(bands))) ** -0.5
    weight = (np.median(own) / bounded_level(own, 0.0)).astype(np.float32)
    values, basis = values * weight, guess.astype(np.float32) * weight
    for _ in range(2):
        basis = _orthonormal(_orthonormal(basis @ values.T) @ values)
    scores = values @ basis.T
    variances, turn = np.linalg.eigh(scores.T.astype(np.float64) @ scores / count)
    left = values - scores @ basis
    noise = np.vdot(left, left) / (count * max(bands - len(basis), 1))
    edge = 1.2 * (1 + np.sqrt(bands / count)) ** 2  # noise alone has no larger component
    return (turn.T @ basis)[::-1] / weight, int(np.count_nonzero(variances > edge * noise))


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.linalg.qr(rows.T.astype(np.float64))[0].T, np.float32)


def _replace_outliers(
    pixels: np.ndarray, centre: np.ndarray, scale: np.ndarray, wild: float, basis: np.ndarray, reject: float
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels with the fit in place of gaps and outliers, and their scores.

    `basis` has orthonormal rows for (pixels - centre) / scale. An outlier is larger than `wild`,
    or further from the fit than `reject` times the spread of its pixel's residual.
    """
    values = np.array(pixels, np.float32, order="C")
    rows = padded(padded(basis), 0, 2)
    scores = np.zeros((len(pixels), len(rows)), np.float32)
    scratch = aligned((4, rows.shape[1]))
    cpu_cube.despike(values, padded(centre), padded(scale, fill=1), wild, rows, reject, scores, scratch)
    return values, scores[:, : len(basis)]

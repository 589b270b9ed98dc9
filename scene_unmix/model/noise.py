"""Step 1: the sensor's noise, spikes and stripes, measured without the library.

The ground changes neighbouring bands together, so among ten of them it leaves some combination alone.
Only the sensor disturbs every combination, differently in each pixel or in each line.
"""

from dataclasses import dataclass

import numpy as np

from scene_unmix.model.sample import MAD_TO_SIGMA, band_medians, bounded_level, has_data, thinned
from scene_unmix.model.trusted import CleanSample
from scene_unmix.solver.library_fit import MANY_BANDS

_HARMLESS_NOISE = 0.01  # in one band, over a pixel's norm: half of what a real library misses in all of them
_NEIGHBOURS, _FEWEST_BANDS = 10, 5  # bands judged together; the ground can fill four
_PAIRS = 3000
_WILD = 10.0  # times the usual difference: one wild value must not decide
# How much more often than not the signs of steps agree. Real ground gives up to 0.2, and stripes 0.5 or more.
_PERSISTENT = 0.25
_CHANCE = 3.0  # standard errors
_LONE = 8.0  # times the usual step; real ground gives up to 3

_LEVEL_PIXELS = 2500
_UNEVEN = 1.5  # a band's noise over the least of any
_TRIM, _TRIMMED_VARIANCE = 2.5, 0.9113  # a unit Gaussian cut at +-2.5 keeps this variance


@dataclass(frozen=True)
class Noise:
    sigma: np.ndarray  # (band), in the scene's units
    stripes: str  # "columns", "rows" or "none"
    stripe_level: float  # rms, in noise levels
    impulses: float  # the share of the values that are spikes

    @property
    def threshold(self) -> float:
        """Close to Huber's minimax threshold for this share of outliers, in noise levels."""
        return float(np.interp(self.impulses, (0.001, 0.01, 0.05, 0.1, 0.25), (2.6, 1.95, 1.4, 1.15, 0.8)))


def measure_noise(sample: CleanSample, stripes: str, given_sigma: np.ndarray | None) -> Noise:
    """From what the sample's own principal components leave of it."""
    despiked, bands = sample.despiked, sample.windows.shape[-1]
    fitted, spare = sample.laid_out(despiked.fitted), max(bands - len(despiked.loadings), 1) / bands
    if stripes != "none":
        fitted += sample.line_means(sample.laid_out(despiked.pixels) - fitted, stripes)
        spare *= 1 - 1 / max(fitted.shape[1 if stripes == "columns" else 2], 2)
    few = tuple(thinned(np.argwhere(sample.present), _LEVEL_PIXELS).T)
    residual = (sample.windows[few] - fitted[few]) / np.sqrt(spare)
    sigma = bounded_level(_robust_level(residual), despiked.floor)
    far = np.count_nonzero(np.abs(residual) > 3 * sigma) / np.count_nonzero(np.isfinite(residual))
    impulses = max(far - 0.0027, 0.0)  # Gaussian noise puts that much beyond 3
    if given_sigma is not None:
        sigma = given_sigma
    elif bands < MANY_BANDS and (most := white_noise(sample.windows, 2 if stripes == "rows" else 1).max()):
        # Few components leave ground as well.
        sigma = np.clip(sigma, None, max(_UNEVEN * most, despiked.floor))
    return Noise(sigma, stripes, _stripe_level(sample, stripes, sigma), float(impulses))


def white_noise(windows: np.ndarray, axis: int) -> np.ndarray:
    """The most noise (band) that the differences between neighbours along `axis` allow; 0 with too few."""
    levels = np.zeros(windows.shape[-1])
    for block, (covariance, count) in zip(_blocks(len(levels)), _covariances(windows, axis), strict=True):
        if count > 2 * len(block):
            # Marchenko and Pastur's law says how far chance lowers the least variance.
            least = max(np.linalg.eigvalsh(covariance)[0], 0.0)
            levels[block] = np.sqrt(least) / (1 - np.sqrt(len(block) / count))
    return levels


def ground_share(noise: np.ndarray, brightness: float) -> float:
    """How much of a pixel's own detail to believe: all of it, unless the noise does harm."""
    if len(noise) < _FEWEST_BANDS:
        return 1.0
    return 1 / max(float(np.median(noise)) / (_HARMLESS_NOISE * brightness), 1.0) ** 4


def find_stripes(windows: np.ndarray) -> str:
    """Where both directions show them, "columns" wins: that is how push-broom sensors stripe."""
    if _has_stripes(windows):
        return "columns"
    return "rows" if _has_stripes(windows.swapaxes(1, 2)) else "none"


def _blocks(bands: int) -> list[np.ndarray]:
    return np.array_split(np.arange(bands), max(bands // _NEIGHBOURS, 1))


def _covariances(windows: np.ndarray, axis: int) -> list[tuple[np.ndarray, int]]:
    """For each block of bands, half the covariance of neighbours' differences, and how many there were."""
    lines = windows.swapaxes(1, axis)
    known = has_data(lines[..., :: 1 + lines.shape[-1] // 8])
    window, y, x = thinned(np.argwhere(known[:, 1:] & known[:, :-1]), _PAIRS).T
    here = lines[window, y, x].astype(np.float64)
    limit = _WILD * band_medians(np.abs(thinned(here, 100))).mean()
    steps = np.clip(lines[window, y + 1, x] - here, -limit, limit)
    whole = (steps[:, block][np.isfinite(steps[:, block]).all(axis=1)] for block in _blocks(steps.shape[1]))
    return [(part.T @ part / max(2 * len(part), 1), len(part)) for part in whole]


def _half_steps(windows: np.ndarray, limit: float = np.inf) -> np.ndarray:
    """The mean steps between neighbouring columns, as (upper or lower half, window, x, band), or NaN."""
    steps, middle = np.clip(np.diff(windows, axis=2), -limit, limit), windows.shape[1] // 2
    halves = steps[:, :middle], steps[:, middle:]
    counts = np.array([np.isfinite(half).sum(axis=1) for half in halves])
    return np.array([np.nansum(half, axis=1) for half in halves]) / np.where(counts >= 3, counts, np.nan)


def _has_stripes(windows: np.ndarray) -> bool:
    """A stripe steps away from one neighbour and back to the other, all down its column.

    An edge on the ground steps only once, and few columns have one.
    """
    bands = windows.shape[-1]
    if min(windows.shape[1:3]) < 4 or bands < _FEWEST_BANDS:
        return False
    rounding = (1e-6 * float(band_medians(np.abs(windows[:, 0]).reshape(-1, bands)).mean())) ** 2
    own = np.empty(windows.shape, np.float32)  # what the bands beside it do not predict of each band
    for block, (covariance, _) in zip(_blocks(bands), _covariances(windows, 1), strict=True):
        slight = 1e-9 * np.trace(covariance) + rounding
        precision = np.linalg.inv(covariance + (slight or 1) * np.eye(len(block)))
        part = slice(block[0], block[-1] + 1)
        own[..., part] = windows[..., part] @ (precision / np.sqrt(precision.diagonal())).astype(np.float32)
    upper, lower = _half_steps(own, _WILD)
    stays = np.sign(upper * lower).reshape(-1, bands)
    returns = -np.sign([upper[:, 1:] * lower[:, :-1], upper[:, :-1] * lower[:, 1:]]).reshape(-1, bands)
    for block in *_blocks(bands), np.arange(bands):
        count = np.count_nonzero(np.isfinite(stays[:, block]))
        persists = np.nansum(stays[:, block]) > _PERSISTENT * count + _CHANCE * np.sqrt(count)
        if persists and np.nansum(returns[:, block]) > _PERSISTENT / 2 * count:
            return True
    return bands >= MANY_BANDS and _has_lone_stripe(upper, lower)


def _has_lone_stripe(upper: np.ndarray, lower: np.ndarray) -> bool:
    """Whether one column stands out in a few bands. A road would stand out in many."""
    usual = MAD_TO_SIGMA * band_medians(np.abs(upper).reshape(-1, upper.shape[-1])) + 0.1
    steps = np.nan_to_num([upper[:, :-1], -upper[:, 1:], lower[:, :-1], -lower[:, 1:]] / usual)
    height = np.maximum(steps.min(axis=0), -steps.max(axis=0)).max(axis=-1)
    return bool(np.any(height > _LONE * np.maximum(np.abs(steps).mean(axis=(0, 3)), 1)))


def _stripe_level(sample: CleanSample, stripes: str, sigma: np.ndarray) -> float:
    """The step into a column's upper half and the step out of its lower share only its stripe."""
    if stripes == "none":
        return 0.0
    windows = sample.laid_out(sample.despiked.pixels) / sigma.astype(np.float32)
    upper, lower = _half_steps(windows if stripes == "columns" else windows.swapaxes(1, 2))
    shared = -(upper[:, 1:] * lower[:, :-1] + upper[:, :-1] * lower[:, 1:]) / 2
    by_column = np.nansum(shared, axis=-1)[np.isfinite(shared).any(axis=-1)] / len(sigma)
    # By the median, so that a few roads do not count.
    return float(np.sqrt(max(np.median(by_column), 0))) if len(by_column) else 0.0


def _robust_level(values: np.ndarray) -> np.ndarray:
    """Each band's standard deviation, by a trimmed mean square that impulses do not inflate."""
    size = np.abs(values)
    sigma = MAD_TO_SIGMA * band_medians(size)
    for _ in range(2):
        inside = size <= _TRIM * sigma
        count = np.maximum(np.count_nonzero(inside, axis=0), 1)
        sigma = np.sqrt((np.where(inside, size, 0) ** 2).sum(axis=0) / count / _TRIMMED_VARIANCE)
    return sigma

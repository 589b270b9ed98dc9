"""Takes impulses and gaps out of the sample without the library, by a robust low-rank fit."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.model.sample.robust_fit import replace_outliers

MAX_RANK = 24
MAD_TO_SIGMA = 1.4826
GOLDEN = 0.6180339887498949  # Its multiples fill the interval from 0 to 1 evenly, and never repeat.
_FIT_PIXELS = 1200
_ATTEMPTS = 3
_LEAST_LEVEL = 0.25  # of the usual band's
_WILD = 30.0  # times the bright end of the scene; such a value is no measurement
# Values are rejected beyond so many robust standard deviations of their pixel's residual:
_REJECT_RARE = 4.5
_REJECT_COMMON = 3.0  # where more than _COMMON of them are impulses
_COMMON = 0.004


@dataclass(frozen=True)
class Cleaned:
    pixels: np.ndarray  # (pixel, band), finite, in the scene's units
    scores: np.ndarray  # (pixel, rank): coordinates in the fit, in which noise has unit variance
    loadings: np.ndarray  # (rank, band): what a unit of each score adds to a pixel
    centre: np.ndarray  # (band)
    floor: float  # the least noise level that float32 arithmetic can honour

    @property
    def fitted(self) -> np.ndarray:
        return self.centre + self.scores.astype(np.float32) @ self.loadings.astype(np.float32)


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


def clean(pixels: np.ndarray) -> Cleaned:
    """`pixels` is (pixel, band) in reading order, so that most rows follow a neighbour."""
    index = thinned(np.arange(len(pixels)), _FIT_PIXELS)
    few = pixels[index]
    centre = band_medians(few)
    floor = 1e-4 * (float(np.sqrt(np.nanmean(np.square(centre, dtype=float)))) or _size(few))
    steps = MAD_TO_SIGMA / np.sqrt(2) * band_medians(np.abs(few - pixels[index - 1]))
    scale = bounded_level(steps, floor).astype(np.float32)

    wild = _WILD * max(float(np.nanquantile(np.abs(thinned(few, 30)), 0.9)), floor)
    basis, reject = _signal_basis(few, centre, scale, wild)

    (rank, bands), (values, scores) = (
        basis.shape,
        replace_outliers(pixels, centre, scale, wild, basis, reject),
    )
    left = values[index] - centre - scores[index] @ (basis * scale)
    level = bounded_level(np.sqrt(np.mean(left * left, axis=0) * bands / max(bands - rank, 1)), floor)
    unit = np.sqrt(basis**2 @ (level / scale) ** 2)
    return Cleaned(values, scores / unit, basis * scale * unit[:, None], centre, floor)


def _signal_basis(
    pixels: np.ndarray, centre: np.ndarray, scale: np.ndarray, wild: float
) -> tuple[np.ndarray, float]:
    """The principal components that stand above the noise, and where to start rejecting values."""
    bands = pixels.shape[1]
    rank = max(min(MAX_RANK, bands // 3, len(pixels) // 8), 1)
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
        fitted, _ = replace_outliers(pixels, centre, scale, wild, kept, reject)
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


def bounded_level(level: np.ndarray, floor: float) -> np.ndarray:
    """Noise levels raised so that no band that happens to fit well outweighs all the others."""
    return np.maximum(level.astype(np.float64), max(floor, _LEAST_LEVEL * float(np.median(level))))


def _size(values: np.ndarray) -> float:
    return float(np.abs(np.nan_to_num(values)).max()) or 1.0


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.linalg.qr(rows.T.astype(np.float64))[0].T, np.float32)

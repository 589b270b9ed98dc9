"""How large the noise is in each band, and its spikes and stripes, once a scene is known to need rounds."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.model.noise.evidence import half_steps, white_noise
from scene_unmix.model.sample.cleaning import MAD_TO_SIGMA, band_medians, bounded_level, thinned
from scene_unmix.model.sample.vetting import Cleared
from scene_unmix.solver.gaps import MANY_BANDS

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


def measure_noise(sample: Cleared, stripes: str, given_sigma: np.ndarray | None) -> Noise:
    """From what the sample's own principal components leave of it."""
    cleaned, bands = sample.cleaned, sample.windows.shape[-1]
    fitted, spare = sample.laid_out(cleaned.fitted), max(bands - len(cleaned.loadings), 1) / bands
    if stripes != "none":
        fitted += sample.line_means(sample.laid_out(cleaned.pixels) - fitted, stripes)
        spare *= 1 - 1 / max(fitted.shape[1 if stripes == "columns" else 2], 2)
    few = tuple(thinned(np.argwhere(sample.present), _LEVEL_PIXELS).T)
    residual = (sample.windows[few] - fitted[few]) / np.sqrt(spare)
    sigma = bounded_level(_robust_level(residual), cleaned.floor)
    far = np.count_nonzero(np.abs(residual) > 3 * sigma) / np.count_nonzero(np.isfinite(residual))
    impulses = max(far - 0.0027, 0.0)  # Gaussian noise puts that much beyond 3
    if given_sigma is not None:
        sigma = given_sigma
    elif bands < MANY_BANDS and (most := white_noise(sample.windows, 2 if stripes == "rows" else 1).max()):
        sigma = np.clip(
            sigma, None, max(_UNEVEN * most, cleaned.floor)
        )  # Few components leave ground as well.
    return Noise(sigma, stripes, _stripe_level(sample, stripes, sigma), float(impulses))


def _stripe_level(sample: Cleared, stripes: str, sigma: np.ndarray) -> float:
    """The step into a column's upper half and the step out of its lower share only its stripe."""
    if stripes == "none":
        return 0.0
    windows = sample.laid_out(sample.cleaned.pixels) / sigma.astype(np.float32)
    upper, lower = half_steps(windows if stripes == "columns" else windows.swapaxes(1, 2))
    shared = -(upper[:, 1:] * lower[:, :-1] + upper[:, :-1] * lower[:, 1:]) / 2
    by_column = np.nansum(shared, axis=-1)[np.isfinite(shared).any(axis=-1)] / len(sigma)
    return (
        float(np.sqrt(max(np.median(by_column), 0))) if len(by_column) else 0.0
    )  # A few roads do not count.


def _robust_level(values: np.ndarray) -> np.ndarray:
    """Each band's standard deviation, by a trimmed mean square that impulses do not inflate."""
    size = np.abs(values)
    sigma = MAD_TO_SIGMA * band_medians(size)
    for _ in range(2):
        inside = size <= _TRIM * sigma
        count = np.maximum(np.count_nonzero(inside, axis=0), 1)
        sigma = np.sqrt((np.where(inside, size, 0) ** 2).sum(axis=0) / count / _TRIMMED_VARIANCE)
    return sigma

"""A quick fit of a few pixels, for asking how well a library would explain a changed scene."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.model.nnls import nnls

_MOST_SPECTRA = 100
_PURSUIT_STEPS = 4
# Without a ridge, a dark spectrum taken ten times over could stand for a bright one, and totals mean nothing.
_RIDGE = 1e-5
_WORST_BANDS = 4.0  # times the usual band's residual: water vapour, or a gap filled with zeros


@dataclass(frozen=True)
class Trial:
    """A fit. Its figures are medians over the pixels, so cloud over less than half of them changes little."""

    pixels: np.ndarray  # (pixel, band)
    model: np.ndarray
    totals: np.ndarray  # each pixel's total abundance

    @property
    def total(self) -> float:
        return float(np.median(self.totals))

    @property
    def residual(self) -> float:
        return float(np.median(np.abs(self.pixels - self.model).mean(1)))

    @property
    def misfit(self) -> float:
        """The residual as a share of the brightness."""
        return self.residual / max(float(np.median(np.abs(self.pixels).mean(1))), 1e-300)

    @property
    def shared_misfit(self) -> float:
        """The part of it that the pixels have in common, which noise is not."""
        left, usual = (np.abs(np.median(v, axis=0)).mean() for v in (self.pixels - self.model, self.pixels))
        return float(left / max(usual, 1e-300))

    @property
    def is_noisy(self) -> bool:
        """Whether much of the misfit differs from pixel to pixel. Impulses then bias what they share."""
        return self.misfit > 1.5 * self.shared_misfit


def fit(pixels: np.ndarray, spectra: np.ndarray) -> Trial:
    abundance = _abundance(pixels, spectra)
    return Trial(pixels, abundance @ spectra, abundance.sum(1))


def _abundance(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    gram = spectra @ spectra.T
    power = np.maximum(gram.diagonal(), 1e-12 * gram.max() + 1e-300)
    return nnls(gram + np.diag(_RIDGE * power.mean() ** 2 / power), pixels @ spectra.T)


def useful_spectra(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """A large library cut down to the spectra that these pixels call for."""
    if len(spectra) <= _MOST_SPECTRA:
        return spectra
    unit = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    chosen, left = np.zeros(0, int), pixels
    for _ in range(_PURSUIT_STEPS):
        chosen = np.union1d(chosen, (left @ unit.T).argmax(1))
        abundance = _abundance(pixels, spectra[chosen])
        left = pixels - abundance @ spectra[chosen]
        chosen = chosen[np.argsort(-(abundance > 0).sum(0), kind="stable")[:_MOST_SPECTRA]]
    return spectra[chosen]


def fittable_bands(pixels: np.ndarray, spectra: np.ndarray, leniency: float = 1.0) -> np.ndarray:
    """A few bands that nothing fits would otherwise decide every comparison."""
    kept = np.ones(pixels.shape[1], bool)
    for _ in range(3):
        left = np.median(np.abs(pixels - _abundance(pixels[:, kept], spectra[:, kept]) @ spectra), axis=0)
        kept = left <= leniency * max(_WORST_BANDS * np.median(left), 0.1 * np.median(np.abs(pixels)))
    return kept

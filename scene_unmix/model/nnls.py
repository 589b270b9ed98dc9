"""Many small non-negative least-squares problems that share one Gram matrix, and quick trial fits with them.

SciPy's solver takes one problem a call and works on the bands; these take thousands.
"""

from dataclasses import dataclass

import numpy as np

from scene_unmix.solver.engines import cpu_active_set
from scene_unmix.solver.engines.jit import kernel

_JITTER = 1e-11  # relative; keeps the factorisation of dependent spectra finite
# A ridge under the slopes' tolerance, so that no more spectra enter than the bands can tell:
_TIE_BREAK = 1e-14

# The quick fits
_MOST_SPECTRA = 100
_PURSUIT_STEPS = 4
# Without a ridge, a dark spectrum taken ten times over could stand for a bright one, and totals mean nothing.
_RIDGE = 1e-5
_WORST_BANDS = 4.0  # times the usual band's residual: water vapour, or a gap filled with zeros


def nnls(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Rows x >= 0 that minimise |y - x E|, given gram = E E' and cross = Y E'."""
    size, norms = len(gram), np.sqrt(np.maximum(np.diag(gram), 1e-300), dtype=np.float64)
    unit = np.divide(gram, norms, order="C")
    unit /= norms[:, None]
    unit.flat[:: size + 1] += _TIE_BREAK
    solutions = np.zeros(cross.shape)
    cpu_active_set.solve(
        unit, np.ascontiguousarray(cross / norms), np.zeros(len(cross)), np.zeros(size), solutions
    )
    return solutions / norms


def entry_gains(
    gram: np.ndarray, overlap: np.ndarray, norms: np.ndarray, solutions: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """How much each candidate spectrum could lower each row's squared residual, at most.

    `overlap` is (member, candidate), `norms` the candidates' squared norms, and `slopes` the
    residuals' products with the candidates.
    """
    arrays = [np.array(array, np.float64, order="C") for array in (gram, overlap, norms, solutions, slopes)]
    _gains(*arrays)
    return arrays[-1]


@dataclass(frozen=True)
class QuickFit:
    """A fit. Its figures are medians over the pixels, so cloud over less than half of them changes little."""

    pixels: np.ndarray  # (pixel, band)
    model: np.ndarray
    totals: np.ndarray  # each pixel's total abundance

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


def fit(pixels: np.ndarray, spectra: np.ndarray) -> QuickFit:
    abundance = _abundance(pixels, spectra)
    return QuickFit(pixels, abundance @ spectra, abundance.sum(1))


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


def _abundance(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    gram = spectra @ spectra.T
    power = np.maximum(gram.diagonal(), 1e-12 * gram.max() + 1e-300)
    return nnls(gram + np.diag(_RIDGE * power.mean() ** 2 / power), pixels @ spectra.T)


@kernel
def _factor(gram: np.ndarray, free: np.ndarray, count: int, lower: np.ndarray) -> None:
    """The Cholesky factor of the Gram matrix of the first `count` spectra listed in `free`."""
    for i in range(count):
        for j in range(i + 1):
            value = gram[free[i], free[j]]
            for k in range(j):
                value -= lower[i, k] * lower[j, k]
            least = _JITTER * gram[free[i], free[i]] + 1e-300
            lower[i, j] = np.sqrt(max(value, least)) if i == j else value / lower[j, j]


@kernel
def _gains(
    gram: np.ndarray, overlap: np.ndarray, norms: np.ndarray, solutions: np.ndarray, out: np.ndarray
) -> None:
    size, candidates = overlap.shape
    free, lower = np.empty(size, np.int64), np.empty((size, size))
    along, left = np.empty((size, candidates)), np.empty(candidates)
    for row in range(len(solutions)):
        count = 0
        for k in range(size):
            if solutions[row, k] > 0:
                free[count] = k
                count += 1
        _factor(gram, free, count, lower)
        for j in range(candidates):
            left[j] = norms[j]
        for i in range(count):
            for j in range(candidates):
                along[i, j] = overlap[free[i], j] / lower[i, i]
            for k in range(i):
                ratio = lower[i, k] / lower[i, i]
                for j in range(candidates):
                    along[i, j] -= ratio * along[k, j]
            for j in range(candidates):
                left[j] -= along[i, j] ** 2
        for j in range(candidates):
            out[row, j] = max(out[row, j], 0.0) ** 2 / max(left[j], 1e-9 * norms[j] + 1e-300)

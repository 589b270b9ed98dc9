"""Many small non-negative least-squares problems that share one Gram matrix.

SciPy's solver takes one problem a call and works on the bands; these take thousands.
"""

import numpy as np

from scene_unmix.solver.engines import cpu_active_set
from scene_unmix.solver.engines.simd import kernel

_JITTER = 1e-11  # relative; keeps the factorisation of dependent spectra finite
# A ridge under the slopes' tolerance, so that no more spectra enter than the bands can tell:
_TIE_BREAK = 1e-14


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
def _list_positive(values: np.ndarray, free: np.ndarray) -> int:
    count = 0
    for k in range(len(values)):
        if values[k] > 0:
            free[count] = k
            count += 1
    return count


def nnls(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Rows x >= 0 that minimise |y - x E|, given gram = E E' and cross = Y E'."""
    size, norms = len(gram), np.sqrt(np.maximum(np.diag(gram), 1e-300), dtype=np.float64)
    unit = np.divide(gram, norms, order="C")
    unit /= norms[:, None]
    unit.flat[:: size + 1] += _TIE_BREAK
    solutions = np.zeros(cross.shape)
    cpu_active_set.solve(unit, np.ascontiguousarray(cross / norms), solutions)
    return solutions / norms


@kernel
def _gains(
    gram: np.ndarray, overlap: np.ndarray, norms: np.ndarray, solutions: np.ndarray, out: np.ndarray
) -> None:
    size, candidates = overlap.shape
    free, lower = np.empty(size, np.int64), np.empty((size, size))
    along, left = np.empty((size, candidates)), np.empty(candidates)
    for row in range(len(solutions)):
        count = _list_positive(solutions[row], free)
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

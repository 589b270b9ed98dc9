"""Many small non-negative least-squares problems that share one Gram matrix.

SciPy's solver takes one problem a call and works on the bands; these take thousands, and start warm.
"""

import numpy as np

from scene_unmix.solver.engines.simd import kernel

_JITTER = 1e-11  # relative; keeps the factorisation of dependent spectra finite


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


@kernel
def _descend(
    gram: np.ndarray,
    cross: np.ndarray,
    x: np.ndarray,
    free: np.ndarray,
    lower: np.ndarray,
    target: np.ndarray,
) -> None:
    """Move to the least-squares point of the positive entries, dropping those that reach zero on the way."""
    while True:
        count = _list_positive(x, free)
        _factor(gram, free, count, lower)
        for i in range(count):
            value = cross[free[i]]
            for k in range(i):
                value -= lower[i, k] * target[k]
            target[i] = value / lower[i, i]
        reach, blocking = 1.0, -1
        for i in range(count - 1, -1, -1):
            for k in range(i + 1, count):
                target[i] -= lower[k, i] * target[k]
            target[i] /= lower[i, i]
            if target[i] <= 0 and x[free[i]] / (x[free[i]] - target[i]) <= reach:
                reach, blocking = x[free[i]] / (x[free[i]] - target[i]), free[i]
        for i in range(count):
            x[free[i]] = max(x[free[i]] + reach * (target[i] - x[free[i]]), 0.0)
        if blocking < 0:
            return
        x[blocking] = 0.0


@kernel
def _solve(gram: np.ndarray, cross: np.ndarray, solutions: np.ndarray) -> None:
    """Lawson and Hanson's active-set method, from the given solutions."""
    size = len(gram)
    free, lower, target = np.empty(size, np.int64), np.empty((size, size)), np.empty(size)
    for row in range(len(cross)):
        x = solutions[row]
        for _ in range(3 * size + 3):
            _descend(gram, cross[row], x, free, lower, target)
            count = _list_positive(x, free)
            best, steepest = -1, 0.0
            for j in range(size):
                if x[j] == 0:
                    slope = cross[row, j]
                    for i in range(count):
                        slope -= gram[j, free[i]] * x[free[i]]
                    if slope > 1e-10 * abs(cross[row, j]) and slope * slope > steepest * gram[j, j]:
                        best, steepest = j, slope * slope / gram[j, j]
            if best < 0:
                break
            x[best] = 1e-200


def nnls(gram: np.ndarray, cross: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """Rows x >= 0 that minimise |y - x E|, given gram = E E' and cross = Y E'."""
    solutions = np.zeros(cross.shape) if start is None else np.array(start, np.float64, order="C")
    _solve(np.array(gram, np.float64, order="C"), np.array(cross, np.float64, order="C"), solutions)
    return solutions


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

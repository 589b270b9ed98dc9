"""What the product is compared with, and how it is timed."""

import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls


def per_pixel_nnls(cube: np.ndarray, library: np.ndarray) -> np.ndarray:
    """Abundances (y, x, endmember) from a plain loop over the pixels."""
    matrix = np.ascontiguousarray(library.T, float)
    rows = [nnls(matrix, pixel, maxiter=20 * len(library))[0] for pixel in cube.reshape(-1, cube.shape[-1])]
    return np.reshape(rows, (*cube.shape[:2], -1))


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The first call, which may compile, does not count."""
    work()
    return min(seconds_of(work) for _ in range(repeats))

"""The usual method, which the demo and the benchmarks compare with."""

import numpy as np
from scipy.optimize import nnls


def per_pixel_nnls(cube: np.ndarray, library: np.ndarray) -> np.ndarray:
    """Abundances (y, x, endmember) from a plain loop over the pixels."""
    matrix = np.ascontiguousarray(library.T, float)
    rows = [nnls(matrix, pixel, maxiter=20 * len(library))[0] for pixel in cube.reshape(-1, cube.shape[-1])]
    return np.reshape(rows, (*cube.shape[:2], -1))

"""The paper's problem handed to a conic solver, as an independent source of optima."""

import cvxpy as cp
import numpy as np
from scipy import sparse


def conic_optimum(cube, library, *, lambda1, lambda2, lambda3, epsilon, eta, omega=0.05, regularizer="htv"):
    """Abundances (y, x, endmember), stripes (x, band) and the objective. With epsilon None, the least one.

    Pixels that are all NaN take no part, nor do their differences.
    """
    rows, columns, bands = cube.shape
    known = np.isfinite(cube.reshape(-1, bands))
    present = known.any(axis=1)
    down, across = (np.vstack([np.diff(np.eye(n), axis=0), np.zeros(n)]) for n in (rows, columns))
    steps = [sparse.kron(down, sparse.eye_array(columns)), sparse.kron(sparse.eye_array(rows), across)]
    steps = [sparse.diags_array((abs(step) @ ~present == 0).astype(float)) @ step for step in steps]

    a = cp.Variable((rows * columns, len(library)), nonneg=True)
    s, offsets = cp.Variable((rows * columns, bands)), cp.Variable((columns, bands))
    stripe = (present[:, None] * np.tile(np.eye(columns), (rows, 1))) @ offsets

    def variation(field):
        return sum(cp.sum(cp.abs(step @ field)) for step in steps)

    image, slopes = a @ library, a @ np.diff(library, axis=1)
    smoothness = {
        "none": 0,
        "htv": cp.sum(cp.norm(cp.hstack([step @ image for step in steps]), axis=1)),
        "sstv": variation(slopes),
        "hsstv": variation(slopes) + omega * variation(image),
    }[regularizer]
    cost = cp.sum(cp.norm(a, axis=0)) + lambda1 * variation(a) + lambda2 * smoothness
    cost += lambda3 * cp.sum(cp.abs(stripe))
    misfit = cp.norm(cp.multiply(known, np.nan_to_num(cube.reshape(-1, bands)) - image - s - stripe), "fro")
    bounds = [cp.sum(cp.abs(s)) <= eta] + ([] if epsilon is None else [misfit <= epsilon])
    value = cp.Problem(cp.Minimize(misfit if epsilon is None else cost), bounds).solve("CLARABEL")
    return np.where(present[:, None], a.value, np.nan).reshape(rows, columns, -1), offsets.value, value

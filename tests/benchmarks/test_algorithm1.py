import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from benchmarks.algorithm1 import algorithm1
from scene_unmix.evaluate.metrics import sre
from scene_unmix.evaluate.synthetic import make_scene

WEIGHTS = {"lambda1": 0.1, "lambda2": 0.1, "lambda3": 0.05, "epsilon": 0.7, "eta": 4.0}


def conic_optimum(cube, library, lambda1, lambda2, lambda3, epsilon, eta):
    rows, columns, bands = cube.shape
    down, across = (np.vstack([np.diff(np.eye(n), axis=0), np.zeros(n)]) for n in (rows, columns))
    steps = [sparse.kron(down, np.eye(columns)), sparse.kron(np.eye(rows), across)]
    a = cp.Variable((rows * columns, len(library)), nonneg=True)
    s, offsets = cp.Variable((rows * columns, bands)), cp.Variable((columns, bands))
    stripe = np.tile(np.eye(columns), (rows, 1)) @ offsets
    cost = (
        cp.sum(cp.norm(a, axis=0))
        + lambda1 * sum(cp.sum(cp.abs(step @ a)) for step in steps)
        + lambda2 * cp.sum(cp.norm(cp.hstack([step @ a @ library for step in steps]), axis=1))
        + lambda3 * cp.sum(cp.abs(stripe))
    )
    misfit = cube.reshape(-1, bands) - a @ library - s - stripe
    cp.Problem(cp.Minimize(cost), [cp.norm(misfit, "fro") <= epsilon, cp.sum(cp.abs(s)) <= eta]).solve(
        "CLARABEL"
    )
    return a.value.reshape(rows, columns, -1), offsets.value


def test_the_baseline_reaches_the_optimum_of_a_conic_solver():
    made = make_scene((6, 5), bands=8, materials=2, library_size=3)
    cube, library = made.scene.values.astype(float), made.library.values.astype(float)
    abundance, stripe = conic_optimum(cube, library, **WEIGHTS)
    run = algorithm1(cube, library, **WEIGHTS, truth=abundance, tol=1e-7, trace_every=500)
    assert sre(abundance, run.abundance) > 60
    assert np.abs(stripe).max() > 0.05
    np.testing.assert_allclose(run.stripe, stripe, atol=1e-3)
    assert run.iterations < 50_000
    assert run.trace[-1] == pytest.approx((run.iterations, run.seconds, sre(abundance, run.abundance)))

import numpy as np
import pytest

from benchmarks.algorithm1 import algorithm1
from scene_unmix.evaluate.metrics import sre
from scene_unmix.evaluate.synthetic import make_scene
from tests.conic import conic_optimum

WEIGHTS = {"lambda1": 0.1, "lambda2": 0.1, "lambda3": 0.05, "epsilon": 0.7, "eta": 4.0}


def test_the_baseline_reaches_the_optimum_of_a_conic_solver():
    made = make_scene((6, 5), bands=8, materials=2, library_size=3)
    cube, library = made.scene.values.astype(float), made.library.values.astype(float)
    abundance, stripe, _ = conic_optimum(cube, library, **WEIGHTS)
    run = algorithm1(cube, library, **WEIGHTS, truth=abundance, tol=1e-7, trace_every=500)
    assert sre(abundance, run.abundance) > 60
    assert np.abs(stripe).max() > 0.05
    np.testing.assert_allclose(run.stripe, stripe, atol=1e-3)
    assert run.iterations < 50_000
    assert run.trace[-1] == pytest.approx((run.iterations, run.seconds, sre(abundance, run.abundance)))

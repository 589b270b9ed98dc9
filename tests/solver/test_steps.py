import numpy as np
import pytest

from scene_unmix.solver.planes import differences, differences_adjoint
from scene_unmix.solver.problem import REGULARIZERS, Problem
from scene_unmix.solver.shared import make_step

RANDOM = np.random.default_rng(0)
SPECTRA, MAPS = RANDOM.random((3, 7)), RANDOM.random((4, 3, 5))


def linked(rows, cols):
    state = RANDOM.random((rows, 3, cols))
    state[-1, 1] = state[:, 2, -1] = 0
    return state


def test_the_adjoint_is_the_adjoint():
    state, duals = linked(4, 5), RANDOM.normal(size=(2, *MAPS.shape))
    forward = np.vdot(differences(np, state, MAPS), duals)
    assert forward == pytest.approx(np.vdot(MAPS, differences_adjoint(state, *duals)))


def test_each_matrix_gives_its_regularizers_value_on_the_image():
    change = RANDOM.normal(size=3)
    image = change @ SPECTRA
    value = {name: kind(0.2).matrix(SPECTRA, np.ones(7)) @ change for name, kind in REGULARIZERS.items()}
    assert np.linalg.norm(value["htv"]) == pytest.approx(np.linalg.norm(image))
    assert np.abs(value["sstv"]).sum() == pytest.approx(np.abs(np.diff(image)).sum())
    assert np.abs(value["hsstv"]).sum() == pytest.approx(
        np.abs(np.diff(image)).sum() + 0.2 * np.abs(image).sum()
    )
    assert value["none"].size == 0


@pytest.mark.parametrize("name", REGULARIZERS)
def test_the_preconditioner_meets_the_condition_for_convergence(name):
    problem = Problem(SPECTRA, np.arange(7), np.ones(7), REGULARIZERS[name](), 2.0, 3.0, 0, False, 0.1, 1, 1)
    step = make_step(problem, 5.0, np.eye(3), 1.0)
    forward = np.diff(np.eye(12), axis=0)
    laplacian = np.kron(forward.T @ forward, np.eye(12)) + np.kron(np.eye(12), forward.T @ forward)
    smoothing = np.diag(step.map_step) + step.image_step * step.operator.T @ step.operator
    metric = np.linalg.inv(step.inverse.astype(float)) - step.curvature - np.diag(step.sign_step)
    slack = np.linalg.eigvalsh(np.kron(np.eye(144), metric) - np.kron(laplacian, smoothing))
    assert 0 < slack[0] < 0.05 * slack[-1]

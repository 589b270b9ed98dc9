"""Step sizes and the matrix preconditioner of a round."""

import numpy as np

from scene_unmix.solver.engines.base import Step
from scene_unmix.solver.problem import ITERATIONS, Problem

RELAXATION = 1.75
SIGN_STEP = 0.5
SIGN_MIX = 0.25
SMOOTH_STEP = 0.3


def make_step(problem: Problem, data_weight: float, ridge: np.ndarray) -> Step:
    """Choose the dual steps, then the smallest primal metric M that keeps P-PDS convergent."""
    curvature = data_weight * problem.gram + ridge
    diagonal = np.diag(curvature)
    # The curvature left to each spectrum once the others have stood in for it as best they can.
    own = 1 / np.diag(np.linalg.inv(curvature + 1e-6 * np.diag(diagonal)))
    spread = problem.noise * np.sqrt(data_weight / own)  # noise in each abundance

    # A dual step is its bound over the size of difference that should reach that bound.
    map_step = SMOOTH_STEP * problem.lambda1 / spread
    channel_noise = problem.noise * (1.0 if problem.regularizer.grouped else _channel_size(problem))
    image_step = SMOOTH_STEP * problem.lambda2 / channel_noise
    sign_step = SIGN_STEP * own ** (1 - SIGN_MIX) * diagonal**SIGN_MIX

    operator = problem.operator
    metric = np.diag(sign_step + 8 * map_step) + 8 * image_step * operator.T @ operator
    keep = 1 / (1 + SMOOTH_STEP * problem.softness)
    return Step(
        planes=problem.planes,
        iterations=ITERATIONS,
        relaxation=RELAXATION,
        data_weight=float(data_weight),
        ridge=ridge.astype(np.float32),
        curvature=curvature.astype(np.float32),
        inverse=np.linalg.inv(metric + curvature).astype(np.float32),
        operator=operator.astype(np.float32),
        grouped=problem.regularizer.grouped,
        sign_step=sign_step.astype(np.float32),
        map_step=map_step.astype(np.float32),
        keep=keep,
        map_bound=float(problem.lambda1),
        image_step=float(image_step),
        image_bound=float(problem.lambda2),
    )


def _channel_size(problem: Problem) -> float:
    """The noise in one channel of K A, relative to the noise in a band."""
    if not problem.operator.any():
        return 1.0
    share = np.trace(
        problem.operator @ np.linalg.pinv(problem.gram, rcond=1e-6, hermitian=True) @ problem.operator.T
    )
    return float(np.sqrt(share / len(problem.operator)))

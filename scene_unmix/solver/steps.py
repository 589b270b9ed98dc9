"""Step sizes and the matrix preconditioner of a round."""

import numpy as np

from scene_unmix.solver.engines.base import Step
from scene_unmix.solver.problem import ITERATIONS, Problem

RELAXATION = 1.75
SIGN_STEP = 0.55
SMOOTH_STEP = 0.5
_STIFFEST = 1.2
_BALANCE_RANGE = 30.0
_BALANCE_GRID = 32  # values an octave


def make_step(problem: Problem, data_weight: float, ridge: np.ndarray, balance: float) -> Step:
    """Choose the dual steps, then the smallest primal metric M that keeps P-PDS convergent."""
    curvature = data_weight * problem.gram + (ridge + problem.sum_prior.weight)
    inverse_root = abundance_noise(curvature)
    spread = problem.noise * np.sqrt(data_weight) * inverse_root

    # A dual step is its bound over the size of difference that should reach that bound.
    map_step = SMOOTH_STEP * problem.lambda1 / spread
    relative = 1.0 if problem.regularizer.grouped else channel_noise(problem.operator, problem.gram)
    image_step = SMOOTH_STEP * problem.lambda2 / (problem.noise * relative)
    # Under overwhelming smoothing that would hold even the mean of a map back, so it is limited.
    map_step = np.minimum(map_step, _STIFFEST / inverse_root**2)
    channels_each = max(problem.planes.channels, 1) / problem.planes.members
    image_step = min(image_step, _STIFFEST * data_weight / (relative**2 * channels_each))
    # Midway between a spectrum's curvature when the others are free and when they are held at zero.
    sign_step = SIGN_STEP * balance * np.sqrt(np.diag(curvature)) / inverse_root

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


def next_balance(balance: float, step: Step, changes: np.ndarray, number: int) -> float:
    """Move the sign steps towards the ratio at which their duals and the abundances are changing.

    The best step depends on which spectra are held at zero, and only the run can tell. The
    moves shrink with the round's `number`, so the steps settle and P-PDS converges.
    """
    primal, dual = changes[0] @ step.sign_step + 1e-60, changes[1] @ (1 / step.sign_step) + 1e-60
    moved = balance * np.clip(0.7 * np.sqrt(dual / primal), 1 / 8, 8) ** (0.5 / (1 + number / 30) ** 2)
    # On a grid, so that how the tiles' sums were rounded does not show in the steps.
    moved = 2 ** (np.round(_BALANCE_GRID * np.log2(moved)) / _BALANCE_GRID)
    return float(np.clip(moved, 1 / _BALANCE_RANGE, _BALANCE_RANGE))


def abundance_noise(curvature: np.ndarray) -> np.ndarray:
    """The noise in each abundance for unit noise in the bands, other spectra standing in as they can."""
    return np.sqrt(np.diag(np.linalg.inv(curvature + 1e-6 * np.diag(np.diag(curvature)))))


def channel_noise(operator: np.ndarray, gram: np.ndarray) -> float:
    """The rms noise in a channel of K A for unit noise in the bands."""
    if not operator.any():
        return 1.0
    share = np.sum(operator @ np.linalg.pinv(gram, rcond=1e-6, hermitian=True) * operator)
    return float(np.sqrt(share / len(operator)))

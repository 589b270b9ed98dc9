"""The multipliers mu and tau that make the constrained model's two constraints hold."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scene_unmix.errors import InfeasibleError
from scene_unmix.solver.constrained import Constrained
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.sums import Sums

_RANGE = 1e6  # mu stays within this factor of its starting value


@dataclass(frozen=True)
class Multipliers:
    data_weight: float  # mu
    threshold: float  # tau
    gain: float = 4.0  # change of log mu for each unit of `gap`
    gap: float = 0.0  # log(|N| / epsilon)
    violation: float = 0.0  # how far the constraints are from holding, relative to their radii


def starting_weight(problem: Problem) -> float:
    """1 in the default model; under a constraint, the mu at which data and smoothing pull alike."""
    if problem.constraint is None:
        return 1.0
    typical = math.sqrt(float(np.mean(np.diag(problem.gram))))
    return (problem.lambda2 + (problem.lambda1 + 0.1) / (0.2 * typical)) / (0.3 * problem.noise)


def next_multipliers(problem: Problem, model: Constrained, now: Multipliers, sums: Sums) -> Multipliers:
    """A Newton step for tau, and a step for mu whose gain adapts to how the residual responds."""
    threshold, violation = now.threshold, 0.0
    if model.eta:
        newton = 0.8 * (sums.excess - model.eta) / max(sums.outliers, 1)
        threshold = max(min(max(threshold + newton, threshold / 2), 2 * threshold), 1e-6 * problem.noise)
        threshold, violation = float(threshold), 0.1 * abs(sums.excess / model.eta - 1)
    squares = sums.squares + sums.outliers * (threshold**2 - now.threshold**2)
    gap = 0.5 * math.log(max(squares / model.epsilon**2, 1e-30))

    gain = now.gain
    if gap * now.gap < 0:
        gain = max(gain / 2, 1.0)
    elif abs(gap) > 0.75 * abs(now.gap):
        gain = min(1.3 * gain, 1000.0)
    start = starting_weight(problem)
    weight = now.data_weight * math.exp(min(max(gain * gap, -0.7), 0.7))
    if weight < start / _RANGE:  # the ball is so wide that it binds nothing
        return replace(now, threshold=threshold, gap=gap, violation=0.0)
    return Multipliers(min(weight, start * _RANGE), threshold, gain, gap, max(violation, 3 * abs(gap)))


def check_feasible(
    problem: Problem, model: Constrained, now: Multipliers, residuals: tuple[float, ...]
) -> None:
    """Stop when the data outweigh everything else and the residual has still levelled off above epsilon."""
    if len(residuals) < 8 or now.data_weight < 300 * starting_weight(problem):
        return
    latest, spread = residuals[-1], max(residuals[-6:]) - min(residuals[-6:])
    if spread < min(0.05 * (latest - model.epsilon), 2e-3 * latest):
        raise InfeasibleError(
            f"epsilon={model.epsilon:.6g} is infeasible: no abundances fit the scene that closely. The "
            f"smallest feasible epsilon is about {latest:.6g}; pass a larger one, or a larger eta or alpha"
        )

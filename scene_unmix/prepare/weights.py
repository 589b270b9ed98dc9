"""The default model's weights, and the problem that they make of a working set."""

from dataclasses import dataclass, replace

import numpy as np

from scene_unmix.solver.problem import Problem

_RIDGE = 0.01  # of the usual total, squared: just enough to settle spectra that can stand in for each other


@dataclass(frozen=True)
class Weights:
    lambda1: float
    lambda2: float
    sum_weight: float
    usual_sum: float


def weighed(problem: Problem, weights: Weights) -> Problem:
    members = len(problem.spectra)
    ridge = np.minimum(_RIDGE / weights.usual_sum**2, _RIDGE * np.diag(problem.gram))
    return replace(
        problem,
        lambda1=weights.lambda1,
        lambda2=weights.lambda2,
        ridge=np.diag(ridge) + weights.sum_weight,
        ridge_pull=np.full(members, weights.sum_weight * weights.usual_sum),
        ridge_offset=weights.sum_weight * weights.usual_sum**2 / 2,
    )

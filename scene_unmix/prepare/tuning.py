"""Chooses the default model's weights."""

from scene_unmix.prepare.options import Options
from scene_unmix.prepare.study import Study
from scene_unmix.prepare.weights import Weights
from scene_unmix.solver.problem import Problem


def tune(problem: Problem, study: Study, options: Options) -> Weights:
    return Weights(2.0, 0.3, 0.0, 1.0)

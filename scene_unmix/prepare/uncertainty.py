"""Standard errors of the abundances."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.prepare.rehearsal import Rehearsal
from scene_unmix.solver.finish import Maps
from scene_unmix.solver.problem import Problem

_USUAL_MISFIT = 0.85  # mean square of a unit Gaussian clipped at the default threshold
_ENOUGH = 100  # pixels


@dataclass(frozen=True)
class ErrorModel:
    """Variances of each member's abundance."""

    alone: np.ndarray  # of a pixel that has no like neighbours
    smoothed: np.ndarray  # of a usual pixel

    def of(self, maps: Maps) -> np.ndarray:
        """Standard errors (member, y, x): larger at edges, with bands missing, or where the fit is poor."""
        isolation = (1 - maps.linkage) ** 2
        variance = self.smoothed[:, None, None] + (self.alone - self.smoothed)[:, None, None] * isolation
        return np.sqrt(variance * np.maximum(maps.misfit / _USUAL_MISFIT, 1)).astype(np.float32)


def error_model(problem: Problem, rehearsal: Rehearsal) -> ErrorModel:
    """The posterior variance, which covers smoothing's bias as well as the noise that it leaves.

    For a Gaussian posterior that is the covariance of the answer with the noise, which the probe measures.
    """
    rehearsal.solve(problem)
    abundance, response = rehearsal.solve(problem)
    covariance = np.linalg.inv(problem.gram + problem.ridge)
    noise = covariance.astype(np.float32) @ rehearsal.probe
    positive = (abundance > 0) & rehearsal.present[:, None]
    passed, offered = (
        np.sum(field * noise * positive, axis=(0, 2), dtype=float) for field in (response, noise)
    )
    share = passed / np.maximum(offered, 1e-300)
    measured = positive.sum(axis=(0, 2)) >= _ENOUGH
    share = np.where(measured, share, share[measured].max() if measured.any() else 1.0)
    alone = np.diag(covariance) * rehearsal.variance
    return ErrorModel(alone, alone * np.clip(share, 0.002, 1))

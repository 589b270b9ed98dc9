"""Standard errors of the abundances and of the cover."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.model.errors.cover import CoverErrors
from scene_unmix.model.working_set.rehearsal import Rehearsal
from scene_unmix.solver.maps import Maps
from scene_unmix.solver.problem import Problem

_USUAL_MISFIT = 0.85  # mean square of a unit Gaussian clipped at the default threshold
_ENOUGH = 100  # pixels


@dataclass(frozen=True)
class ErrorModel:
    """Variances of each member's abundance."""

    alone: np.ndarray  # of a pixel that has no like neighbours
    smoothed: np.ndarray  # of a usual pixel
    correlation: np.ndarray  # (member, member)

    def of(self, maps: Maps) -> np.ndarray:
        """Standard errors (member, pixel): larger at edges, with bands missing, or where the fit is poor."""
        assert maps.linkage is not None and maps.energy is not None
        variance = self.smoothed[:, None] + (self.alone - self.smoothed)[:, None] * (1 - maps.linkage) ** 2
        return np.sqrt(variance * np.maximum(maps.energy / _USUAL_MISFIT, 1)).astype(np.float32)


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
    return ErrorModel(
        alone, alone * np.clip(share, 0.002, 1), covariance / np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    )


@dataclass(frozen=True)
class Errors:
    """The two fits' variances, each in its share of the answer."""

    working: ErrorModel | None
    whole: CoverErrors | None
    share: float  # the whole library's
    members: np.ndarray | None  # the working set's places among the maps
    codes: np.ndarray  # each map's class

    def of_abundance(self, maps: Maps, fractions: np.ndarray, total: np.ndarray) -> np.ndarray:
        """`fractions` is (class, pixel) and `total` each pixel's abundance."""
        variance = np.zeros_like(maps.abundance)
        if self.whole:
            of_classes, sizes = self._whole(fractions) * total**2, np.bincount(self.codes)
            for plane, abundance, code in zip(variance, maps.abundance, self.codes, strict=True):
                # Which of a class's spectra takes its abundance is all but arbitrary.
                others = 1 - 1 / sizes[code]
                plane[:] = of_classes[code] / sizes[code] + self.share * others * abundance**2
        if self.working:
            variance[self.members] += (1 - self.share) * self.working.of(maps) ** 2
        return np.sqrt(variance, out=variance)

    def of_cover(self, maps: Maps, fractions: np.ndarray, total: np.ndarray) -> np.ndarray:
        variance = self._whole(fractions) if self.whole else np.zeros_like(fractions)
        if self.working:
            errors = self.working.of(maps) / np.maximum(total, 1e-6)
            for code, fraction in enumerate(fractions):
                moves = ((self.codes[self.members] == code)[:, None] - fraction) * errors
                variance[code] += (1 - self.share) * np.sum(self.working.correlation @ moves * moves, axis=0)
        return np.sqrt(np.clip(variance, 0, 0.25))  # No share can vary by more.

    def _whole(self, fractions: np.ndarray) -> np.ndarray:
        assert self.whole is not None
        return self.share * self.whole.variance(fractions)

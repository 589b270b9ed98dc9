"""Standard errors of the abundances and of the cover, and which classes the library confuses."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.model.library import Library, Weights, folds_of, held_out_sums, sharpened
from scene_unmix.model.nnls import nnls
from scene_unmix.model.sample import thinned
from scene_unmix.model.trial_run import TrialRun
from scene_unmix.solver.library_fit import PatchMaps
from scene_unmix.solver.problem import Problem

_MOST_CLASSES = 256  # in a table of confusion
_TRIED = 40  # spectra of a class

_USUAL_MISFIT = 0.85  # mean square of a unit Gaussian clipped at the default threshold
_ENOUGH = 100  # pixels


def class_confusion(library: Library, weights: Weights) -> np.ndarray | None:
    """The mean cover (class, class found); NaN for a class with too few spectra to tell."""
    if not (library.has_classes and 1 < library.classes <= _MOST_CLASSES):
        return None
    folds, codes, table = folds_of(library), library.codes, np.full((library.classes,) * 2, np.nan)
    if varied := np.unique(codes[folds >= 0]).tolist():
        tried = np.concatenate([thinned(np.flatnonzero(codes == code), _TRIED) for code in varied])
        (sums,) = held_out_sums(library, [weights], library.spectra[tried], folds[tried])
        found = sharpened(sums, weights.sharpness)
        table[varied] = [found[:, codes[tried] == code].mean(axis=1, dtype=float) for code in varied]
    return table


@dataclass(frozen=True)
class CoverErrors:
    """The variance of a class's fraction, as a function of the fractions found."""

    mixing_up: np.ndarray | None  # (class, class found): the share of what is found that is of another class
    weights: tuple[float, ...]  # of `terms`

    @classmethod
    def of(cls, confusion: np.ndarray | None, library: Library, weights: tuple[float, ...]) -> CoverErrors:
        if confusion is None:
            return cls(None, weights)
        same = np.eye(len(confusion))
        counts = np.bincount(library.codes)[:, None] * np.where(np.isnan(confusion), same, confusion)
        return cls(counts / np.maximum(counts.sum(axis=0), 1e-300) * (1 - same), weights)

    def fit(self, found: np.ndarray, truth: np.ndarray, say: np.ndarray) -> tuple[float, ...]:
        """The weights that suit the errors of mixtures (class, mixture), each of which has its `say`."""
        counted = (truth > 0.01) | (found > 0.01)  # An interval matters where the class is, or is said to be.
        terms = np.array([term[counted] for term in self.terms(found)], float)
        weighted, squares = terms * np.broadcast_to(say, found.shape)[counted], (found - truth)[counted] ** 2
        return tuple(nnls(weighted @ terms.T, (weighted @ squares)[None])[0].tolist())

    def terms(self, fractions: np.ndarray) -> list[np.ndarray]:
        """`fractions` is (class, pixel). Errors are largest in mixtures, and of classes that are confused."""
        terms = [np.ones_like(fractions), fractions * (1 - fractions)]
        if self.mixing_up is not None:
            table = self.mixing_up.astype(fractions.dtype)
            terms += [table @ fractions, fractions * ((table + table.T) @ fractions)]
        return terms

    def variance(self, fractions: np.ndarray) -> np.ndarray:
        parts = zip(self.weights, self.terms(fractions), strict=True)
        return np.sum([weight * term for weight, term in parts], axis=0)


@dataclass(frozen=True)
class AbundanceErrors:
    """Variances of each member's abundance."""

    alone: np.ndarray  # of a pixel that has no like neighbours
    smoothed: np.ndarray  # of a usual pixel
    correlation: np.ndarray  # (member, member)

    def of(self, maps: PatchMaps) -> np.ndarray:
        """Standard errors (member, pixel): larger at edges, with bands missing, or where the fit is poor."""
        assert maps.linkage is not None and maps.energy is not None
        variance = self.smoothed[:, None] + (self.alone - self.smoothed)[:, None] * (1 - maps.linkage) ** 2
        return np.sqrt(variance * np.maximum(maps.energy / _USUAL_MISFIT, 1)).astype(np.float32)


def abundance_errors(problem: Problem, trial: TrialRun) -> AbundanceErrors:
    """The posterior variance, which covers smoothing's bias as well as the noise that it leaves.

    For a Gaussian posterior that is the covariance of the answer with the noise, which the probe measures.
    """
    trial.solve(problem)
    abundance, response = trial.solve(problem)
    covariance = np.linalg.inv(problem.gram + problem.ridge)
    noise = covariance.astype(np.float32) @ trial.probe
    positive = (abundance > 0) & trial.present[:, None]
    passed = np.sum(response * noise * positive, axis=(0, 2), dtype=float)
    offered = np.sum(noise * noise * positive, axis=(0, 2), dtype=float)
    share = passed / np.maximum(offered, 1e-300)
    measured = positive.sum(axis=(0, 2)) >= _ENOUGH
    share = np.where(measured, share, share[measured].max() if measured.any() else 1.0)
    alone = np.diag(covariance) * trial.variance
    spread = np.sqrt(np.diag(covariance))
    return AbundanceErrors(alone, alone * np.clip(share, 0.002, 1), covariance / np.outer(spread, spread))


@dataclass(frozen=True)
class Errors:
    """The two fits' variances, each in its share of the answer."""

    working: AbundanceErrors | None
    whole: CoverErrors | None
    share: float  # the whole library's
    members: np.ndarray | None  # the working set's places among the maps
    codes: np.ndarray  # each map's class

    def of_abundance(self, maps: PatchMaps, fractions: np.ndarray, total: np.ndarray) -> np.ndarray:
        """`fractions` is (class, pixel) and `total` each pixel's abundance."""
        variance = np.zeros_like(maps.abundance)
        if self.whole:
            classes, sizes = self.share * self.whole.variance(fractions) * total**2, np.bincount(self.codes)
            for plane, abundance, code in zip(variance, maps.abundance, self.codes, strict=True):
                # Which of a class's spectra takes its abundance is all but arbitrary.
                others = 1 - 1 / sizes[code]
                plane[:] = classes[code] / sizes[code] + self.share * others * abundance**2
        if self.working:
            variance[self.members] += (1 - self.share) * self.working.of(maps) ** 2
        return np.sqrt(variance, out=variance)

    def of_cover(self, maps: PatchMaps, fractions: np.ndarray, total: np.ndarray) -> np.ndarray:
        variance = self.share * self.whole.variance(fractions) if self.whole else np.zeros_like(fractions)
        if self.working:
            errors = self.working.of(maps) / np.maximum(total, 1e-6)
            for code, fraction in enumerate(fractions):
                moves = ((self.codes[self.members] == code)[:, None] - fraction) * errors
                variance[code] += (1 - self.share) * np.sum(self.working.correlation @ moves * moves, axis=0)
        return np.sqrt(np.clip(variance, 0, 0.25))  # No share can vary by more.

"""What to expect of the cover, found by unmixing the library's spectra and mixtures without them."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.model.nnls import nnls
from scene_unmix.model.sample.cleaning import thinned
from scene_unmix.model.whole_library.fitting import Library, Weights, sharpened
from scene_unmix.model.whole_library.folds import folds_of, held_out_sums

MOST_CLASSES = 256  # in a table of confusion
_TRIED = 40  # spectra of a class


def class_confusion(library: Library, weights: Weights) -> np.ndarray | None:
    """The mean cover (class, class found); NaN for a class with too few spectra to tell."""
    if not (library.has_classes and 1 < library.classes <= MOST_CLASSES):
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
    weights: np.ndarray  # of `terms`

    @classmethod
    def of(cls, confusion: np.ndarray | None, library: Library, weights: np.ndarray) -> "CoverErrors":
        if confusion is None:
            return cls(None, weights)
        same = np.eye(len(confusion))
        counts = np.bincount(library.codes)[:, None] * np.where(np.isnan(confusion), same, confusion)
        return cls(counts / np.maximum(counts.sum(axis=0), 1e-300) * (1 - same), weights)

    @classmethod
    def fitted(
        cls,
        confusion: np.ndarray | None,
        library: Library,
        found: np.ndarray,
        truth: np.ndarray,
        say: np.ndarray,
    ) -> "CoverErrors":
        """To the errors of mixtures (class, mixture), each of which has its `say`."""
        model = cls.of(confusion, library, np.zeros(0))
        counted = (truth > 0.01) | (found > 0.01)  # An interval matters where the class is, or is said to be.
        terms = np.array([term[counted] for term in model.terms(found)], float)
        weighted, squares = terms * np.broadcast_to(say, found.shape)[counted], (found - truth)[counted] ** 2
        return cls(model.mixing_up, nnls(weighted @ terms.T, (weighted @ squares)[None])[0])

    def terms(self, fractions: np.ndarray) -> list[np.ndarray]:
        """`fractions` is (class, pixel). Errors are largest in mixtures, and of classes that are confused."""
        terms = [np.ones_like(fractions), fractions * (1 - fractions)]
        if self.mixing_up is not None:
            table = self.mixing_up.astype(fractions.dtype)
            terms += [table @ fractions, fractions * ((table + table.T) @ fractions)]
        return terms

    def variance(self, fractions: np.ndarray) -> np.ndarray:
        parts = zip(self.weights.tolist(), self.terms(fractions), strict=True)
        return np.sum([weight * term for weight, term in parts], axis=0)

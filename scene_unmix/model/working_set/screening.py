"""Finds the few spectra of a library that explain a set of mean spectra."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scene_unmix.model.nnls import entry_gains, nnls

MAX_MEMBERS = 64
_TRIED = 3  # how many of the most promising additions or removals are worked out exactly
_MOST_SWAPPED = 40  # a larger set is of a rough library, and not worth the long search for the best
_NEAREST = 40  # spectra that may stand in for one


@dataclass(frozen=True)
class Choice:
    members: tuple[int, ...]
    abundance: np.ndarray  # (target, member)
    residual: np.ndarray  # (target, band)
    cost: float  # the squared residual, in variances of the targets' errors


class Search:
    """A search over subsets of the library, by non-negative least squares.

    Spectra and targets are in noise levels. `covariance` is that of the targets' errors.
    """

    def __init__(self, spectra: np.ndarray, targets: np.ndarray, covariance: np.ndarray) -> None:
        self.spectra, self.targets = spectra, targets
        self.norms = np.einsum("mb,mb->m", spectra, spectra)
        self.cross = targets @ spectra.T
        self.weights = 1 / np.diag(covariance)
        self.whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        self._overlaps: dict[int, np.ndarray] = {}

    def fit(self, members: Sequence[int]) -> Choice:
        rows = list(members)
        chosen = self.spectra[rows]
        abundance = nnls(chosen @ chosen.T, self.cross[:, rows])
        residual = self.targets - abundance @ chosen
        return Choice(tuple(rows), abundance, residual, float(np.sum((self.whitener @ residual) ** 2)))

    def best_addition(self, choice: Choice, barred: int = -1) -> Choice | None:
        rows = list(choice.members)
        overlap = np.array([self._overlap(row) for row in rows]).reshape(len(rows), len(self.spectra))
        slopes = self.cross - choice.abundance @ overlap
        gains = self.weights @ entry_gains(overlap[:, rows], overlap, self.norms, choice.abundance, slopes)
        ranked = np.argsort(-gains, kind="stable")[: _TRIED + len(rows) + 1].tolist()
        candidates = [row for row in ranked if gains[row] > 0 and row != barred and row not in rows][:_TRIED]
        return min((self.fit([*rows, row]) for row in candidates), key=_cost, default=None)

    def without(self, choice: Choice, member: int) -> Choice:
        return self.fit([row for row in choice.members if row != member])

    def nearest(self, rows: np.ndarray, members: Sequence[int]) -> list[int]:
        """Those of `rows` that are among the most like any of `members`."""
        likeness = np.array([self._overlap(member)[rows] for member in members]) / np.sqrt(self.norms[rows])
        return np.unique(rows[np.argsort(-likeness, axis=1, kind="stable")[:, :_NEAREST]]).tolist()

    def _overlap(self, row: int) -> np.ndarray:
        if row not in self._overlaps:
            self._overlaps[row] = self.spectra @ self.spectra[row]
        return self._overlaps[row]

    def select(self, start: Sequence[int], price: float, share: float, fixed: Sequence[int] = ()) -> Choice:
        """Add, drop and swap spectra until each is worth its keep; those in `fixed` stay regardless.

        A spectrum must lower the cost by `price`, plus `share` of what noise cannot account for.
        """
        noise, most = self.targets.size, min(MAX_MEMBERS, len(fixed) + self.targets.shape[1])

        def merit(choice: Choice) -> float:
            # A fixed price per spectrum on this scale is the two-part price above.
            return np.log(price + share * max(choice.cost - noise, -0.5 * price / share)) / share + len(
                choice.members
            )

        choice = self.fit(list(dict.fromkeys([*fixed, *start])))
        if not choice.members:
            choice = self.best_addition(choice) or self.fit([int(self.norms.argmax())])
        while True:
            while len(choice.members) < most and (wider := self.best_addition(choice)):
                if merit(wider) >= merit(choice):
                    break
                choice = wider
            if len(choice.members) - len(fixed) > min(_MOST_SWAPPED, self.targets.shape[1] / 2):
                return choice
            before = choice
            for member in [row for row in before.members if row not in fixed]:
                narrower = self.without(choice, member)
                if narrower.members and merit(narrower) < merit(choice):
                    choice = narrower
                elif (swapped := self.best_addition(narrower, member)) and merit(swapped) < merit(
                    choice
                ) - 0.02:
                    choice = swapped
            if choice is before:
                return choice


def _cost(choice: Choice) -> float:
    return choice.cost

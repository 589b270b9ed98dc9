"""How far the library only resembles the ground: 0 if a few of its spectra are the ground, and 1 if none is.

Exactness has to be shown. Each doubt about it rises smoothly with one measurement, and the largest counts.
"""

from typing import NamedTuple

import numpy as np

from scene_unmix.model.nnls import nnls
from scene_unmix.model.sample.cleaning import thinned
from scene_unmix.model.working_set.screening import Choice, Search
from scene_unmix.solver.gaps import MANY_BANDS

_LEEWAY = 2.0  # a residual must be this many times the noise's variance before it is misfit
_GUESS_LEEWAY = 1500.0  # and more, times the share of values guessed, over the bands to guess them from
_MOSTLY_GUESSED = 0.35  # the share at which the means cease to be any evidence of misfit
# Where each doubt begins, and where it is certain:
_ANGLE = 0.01, 0.04  # the misfit times the spectra used; real libraries give 0.05 to 0.13
_STAND_INS = 1.16, 1.0  # the squared residual with classmates in place of the working set, over its own
_KINSHIP = 0.45  # for that doubt, classes must be kinds of material, and not any grouping


class Mismatch(NamedTuple):
    level: float
    reason: str


_TOO_FEW_BANDS = Mismatch(1.0, "these bands are too few to show that it is exact")
_MISSES = "it leaves more than noise"


def plain_mismatch(pixels: np.ndarray, spectra: np.ndarray, noise: np.ndarray) -> Mismatch | None:
    """Most real scenes need no search for a working set: even the whole library misses their pixels."""
    bands = pixels.shape[1]
    if bands <= min(len(spectra), MANY_BANDS):
        # So many spectra fit anything, but an exact few would leave half of the dimensions to the noise.
        weakest = np.linalg.eigvalsh(pixels.T @ pixels / len(pixels))[: (bands + 1) // 2]
        if weakest.mean() > _LEEWAY * np.mean(noise**2):
            return _TOO_FEW_BANDS
    few = thinned(pixels, 32)
    left = few - nnls(spectra @ spectra.T, few @ spectra.T) @ spectra
    excess = np.sum(left**2, axis=1) - _LEEWAY * noise @ noise - _ANGLE[0] ** 2 * np.sum(few**2, axis=1)
    return Mismatch(1.0, _MISSES) if noise.any() and np.median(excess) > 0 else None


def judge_mismatch(search: Search, choice: Choice, guessed: float, codes: np.ndarray) -> Mismatch:
    """`choice` is the working set's fit of the groups' means, and `codes` gives the spectra their classes.

    `guessed` is the share of the values behind the means that were spikes or gaps.
    """
    members, expected, bands = list(choice.members), choice.residual.size, search.targets.shape[1]
    if 2 * len(members) > bands and len(codes) >= bands:
        return _TOO_FEW_BANDS
    excess = max(choice.cost - (_LEEWAY + _GUESS_LEEWAY * guessed / bands) * expected, 0)
    angle = np.sqrt(excess / max(search.weights @ np.sum(search.targets**2, axis=1), 1e-300))
    angle *= max(1 - guessed / _MOSTLY_GUESSED, 0)
    doubts = [Mismatch(_ramp(angle * len(members), *_ANGLE), _MISSES)]
    classmates = np.setdiff1d(np.flatnonzero(np.isin(codes, codes[members])), members)
    if len(classmates) and doubts[0].level < 1 and _kinship(search.spectra, codes) > _KINSHIP:
        worse = search.fit(search.nearest(classmates, members)).cost / max(choice.cost, expected)
        doubts.append(Mismatch(_ramp(worse, *_STAND_INS), "other spectra of the same classes fit as well"))
    return max(doubts)


def _ramp(value: float, start: float, end: float) -> float:
    """0 at `start` and 1 at `end`, with a smooth step in the logarithm between."""
    along = float(np.clip(np.log(max(value, 1e-300) / start) / np.log(end / start), 0, 1))
    return along * along * (3 - 2 * along)


def _kinship(spectra: np.ndarray, codes: np.ndarray) -> float:
    """How often the spectrum most like another is of its class: 0 is as by chance, and 1 always."""
    unit = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    tried = thinned(np.arange(len(codes)), 300)
    likeness = unit[tried] @ unit.T
    likeness[np.arange(len(tried)), tried] = -np.inf
    chance = np.sum((np.bincount(codes) / len(codes)) ** 2)
    return float((np.mean(codes[likeness.argmax(axis=1)] == codes[tried]) - chance) / max(1 - chance, 1e-9))

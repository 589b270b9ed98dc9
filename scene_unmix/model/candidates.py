"""Which rows of a library take part in a fit, and the classes that they stand for."""

import numpy as np

from scene_unmix.matching.match import Match
from scene_unmix.model.sample import thinned

MOST_SPECTRA = 4096  # in a fit with the whole library; the study of the sample then takes 134 MB
_SHADE_LEVEL = 0.1  # of the brightest spectrum's
_SHADE_RANGE = 0.05  # of its own level; asphalt and water vary by several times that


def shade_rows(match: Match) -> np.ndarray:
    """The spectra that are zero, or flat and dark. They stand for missing light, which no fit can find."""
    level, spread = match.spectra.mean(axis=1), np.ptp(match.spectra, axis=1)
    flat = (spread <= _SHADE_RANGE * level) & (match.spectra.shape[1] > 2)
    return np.flatnonzero(
        match.usable & (flat | ~match.spectra.any(axis=1)) & (level < _SHADE_LEVEL * level.max())
    )


def materials(match: Match) -> np.ndarray:
    """The spectra that can be solved for."""
    return np.setdiff1d(np.flatnonzero(match.spectra.any(axis=1)), shade_rows(match))


def candidates(match: Match) -> np.ndarray:
    """The materials that are no multiple of an earlier one."""
    rows = materials(match)
    unit = match.spectra[rows] / np.linalg.norm(match.spectra[rows], axis=1, keepdims=True)
    # Copies are neighbours when sorted by any fixed projection.
    order = np.argsort(unit @ np.random.default_rng(0).normal(size=unit.shape[1]), kind="stable")
    starts = np.flatnonzero(np.r_[True, np.linalg.norm(np.diff(unit[order], axis=0), axis=1) > 1e-6])
    return np.sort(rows[np.minimum.reduceat(order, starts)])


def whole_library(match: Match) -> np.ndarray:
    """The candidates. Beyond `MOST_SPECTRA`, the largest classes are thinned to one size."""
    rows = candidates(match)
    if len(rows) <= MOST_SPECTRA:
        return rows
    codes = class_codes(match)[rows]
    sizes = np.bincount(codes)
    most = np.count_nonzero(
        np.cumsum((sizes[:, None] >= np.arange(1, sizes.max() + 1)).sum(axis=0)) <= MOST_SPECTRA
    )
    if not most:
        return thinned(rows, MOST_SPECTRA)
    return np.sort(np.concatenate([thinned(rows[codes == code], int(most)) for code in np.unique(codes)]))


def class_names(match: Match) -> list[str]:
    return list(dict.fromkeys(match.classes or ()))


def class_codes(match: Match) -> np.ndarray:
    """Each spectrum's position in `class_names`. Without classes, each spectrum is one of its own."""
    if not match.classes:
        return np.arange(len(match.names))
    places = {name: place for place, name in enumerate(class_names(match))}
    return np.array([places[name] for name in match.classes])

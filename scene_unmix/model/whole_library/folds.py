"""Fits that may not use the spectra that a pixel was made of."""

from collections.abc import Sequence

import numpy as np

from scene_unmix.model.whole_library.fitting import Library, Shares, Weights
from scene_unmix.solver.engines import get_engine

FOLDS = 3


def folds_of(library: Library) -> np.ndarray:
    """Each spectrum's fold, or -1 if its class has too few to spare one."""
    codes, order = library.codes, np.argsort(library.codes, kind="stable")
    folds = np.empty(len(codes), int)
    folds[order] = np.arange(len(codes)) % FOLDS
    return np.where(np.bincount(codes)[codes] >= FOLDS, folds, -1)


def held_out_sums(
    library: Library, tried: Sequence[Weights], pixels: np.ndarray, pixel_folds: np.ndarray
) -> np.ndarray:
    """The classes' sums (weights tried, class, pixel). The weights must expect the same misfit."""
    folds, worth = folds_of(library), library.shares().worth
    sums = np.zeros((len(tried), library.classes, len(pixels)), np.float32)
    for fold in np.unique(pixel_folds):
        rest, own = library.only(folds != fold), pixel_folds == fold
        components, shares = rest.components(tried[0]), Shares(rest.codes, rest.classes, worth[folds != fold])
        for found, weights in zip(sums, tried, strict=True):
            found[:, own] = shares.sums(rest.fit(weights, components).solve(get_engine("cpu"), pixels[own]))
    return sums

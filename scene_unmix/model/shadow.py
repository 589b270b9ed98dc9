"""Whether what the fit finds of a dark class, such as water, is really shadow.

Half-lit ground is as dark as ground that is half water, and only a slight difference of shape tells them
apart. That is too little for one pixel, but the sample as a whole shows which of the two it has.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scene_unmix.model.library import Library, Weights, sharpened
from scene_unmix.model.sample import thinned

_TRIED = 500  # pixels that are dimmed, and as many that are mixed
_EVIDENCE = 0.2, 0.6  # at which all of a class is shadow, and none; real lakes and shores give 0.6 or more
_NEARLY_ALL = 0.999  # so that a pixel of nothing but such classes still has a cover


class _Found(NamedTuple):
    """For each class."""

    cover: np.ndarray
    by_shape: np.ndarray  # the share of it that is still found when brightness does not count
    faint_by_shape: np.ndarray  # the same, of the pixels in which it is not plain


def shadow_shares(library: Library, pixels: np.ndarray, weights: Weights) -> np.ndarray:
    """For each class, the share of it that is taken for shadow in the pixels where it is not plain."""
    few = thinned(pixels, _TRIED)
    scene, dimmed = _fitted(library, pixels, weights), _fitted(library, few / 2, weights)
    suspect = np.clip(dimmed.cover / (scene.cover + 1e-6) - 1, 0, 1)  # as far as dimming makes more of it
    if not suspect.any():
        return suspect
    partners = library.spectra[np.resize(np.flatnonzero(suspect[library.codes]), len(few))]
    mixed = _fitted(library, (few + partners) / 2, weights)
    # A lake proves the class, but not that the dark pixels elsewhere are its shores.
    span = np.maximum(mixed.faint_by_shape - dimmed.faint_by_shape, 1e-6)
    like_mixtures = (scene.faint_by_shape - dimmed.faint_by_shape) / span
    return suspect * np.interp(np.minimum(scene.by_shape, like_mixtures), _EVIDENCE, (_NEARLY_ALL, 0))


def _fitted(library: Library, pixels: np.ndarray, weights: Weights) -> _Found:
    shares, abundance = library.shares(), library.solve(weights, pixels)
    found = sharpened(shares.sums(abundance))
    shaped = sharpened(shares.sums(library.solve(replace(weights, near=0.0, sum_weight=1e-6), pixels)))

    def remaining(say: np.ndarray) -> np.ndarray:
        return np.sum(say * shaped, axis=1) / (np.sum(say * found, axis=1) + 1e-9)

    return _Found(found.mean(axis=1), remaining(found), remaining(found * shares.faintness(abundance)))

"""Chooses the fit's weights by cross-validation, on mixtures of the library that resemble the scene."""

from dataclasses import replace
from itertools import product

import numpy as np

from scene_unmix.model.errors.cover import CoverErrors, class_confusion
from scene_unmix.model.whole_library.fitting import Library, Weights, leading, sharpened
from scene_unmix.model.whole_library.folds import FOLDS, folds_of, held_out_sums
from scene_unmix.solver.engines import get_engine

_LEAST_MISFIT = 0.005  # with few bands a large library leaves none, and is no closer for that
_RESIDUAL_SHAPES = 12
_FARTHEST = 2.0  # times the usual residual; a pixel's counts no further
_MIXTURES = 900
_CONCENTRATIONS = 0.03, 0.1, 0.3, 1.0, 3.0  # of the mixtures' Dirichlet shares: from pure to even
_HIDDEN = 3.0  # the mixtures' misfit over a residual, which is only the part that no spectrum took up
# Ground that is unlike the library is pushed to the library's extremes, and so looks purer than it is.
_PURITY = 0.85
_NEAR, _RIDGE, _SHARPNESS = (0.03, 0.25, 1.6), (0.5, 2.5), np.geomspace(1, 1.7, 4)
_AS_GOOD = 0.015  # weights whose errors are within this share of the least count nearly alike


def measure_misfit(library: Library, pixels: np.ndarray, weights: Weights) -> Weights:
    """`weights` with how the library misses these pixels."""
    norms = np.maximum(np.linalg.norm(pixels, axis=1, keepdims=True), 1e-300)
    for _ in range(2):  # The first fit knows nothing of the scene.
        abundance = library.fit(weights).solve(get_engine("cpu"), pixels).T
        residuals = (pixels - abundance @ library.spectra) / norms
        sizes = np.linalg.norm(residuals, axis=1, keepdims=True)
        misfit = max(float(np.median(sizes)), _LEAST_MISFIT)
        residuals /= np.maximum(sizes / (_FARTHEST * misfit), 1)
        spreads, shapes = leading(residuals / np.sqrt(len(pixels)), _RESIDUAL_SHAPES)
        root = np.round(spreads[:, None] * shapes, 8)
        weights = replace(weights, misfit=misfit, residuals=tuple(map(tuple, root.tolist())))
    return weights


def cross_validate(library: Library, pixels: np.ndarray, weights: Weights, noise: np.ndarray) -> Weights:
    """`noise` (band) is what is left of it in the pixels that the fit will be given."""
    shares, rng = library.shares(), np.random.default_rng(0)
    abundance = library.fit(weights).solve(get_engine("cpu"), pixels)
    usage = sharpened(abundance * shares.worth[:, None]).mean(axis=1)
    mixtures, truth = _mixtures(library, usage, rng)
    # By the symmetric root of the residuals' moment, so that the draws change only as much as it does.
    root = np.array(weights.residuals)
    root = (root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)).T @ root
    misfits, noises = rng.normal(size=(2, *mixtures.shape))
    mixtures += _HIDDEN * misfits @ root * np.linalg.norm(mixtures, axis=1, keepdims=True) + noise * noises

    grid = list(product(_NEAR, _RIDGE))
    tried = [weights, *(replace(weights, near=near, ridge=ridge) for near, ridge in grid)]
    usual, *found = held_out_sums(library, tried, mixtures, np.arange(_MIXTURES) % FOLDS)
    likeness = _as_pure(truth, sharpened(usual), shares.cover(abundance))
    powers = _SHARPNESS if library.has_classes else np.ones(1)
    errors = np.array(
        [[np.abs(sharpened(f, p) - truth).sum(axis=0) @ likeness for p in powers] for f in found]
    )
    merit = np.exp((errors.min() - errors) / (_AS_GOOD * errors.min() + 1e-300))
    merit /= merit.sum()
    (near, ridge), sharpness = np.exp(merit.sum(axis=1) @ np.log(grid)), np.exp(merit.sum(0) @ np.log(powers))
    weights = replace(weights, near=float(near), ridge=float(ridge), sharpness=float(sharpness))

    expected = sharpened(np.tensordot(merit.sum(axis=1), found, 1), weights.sharpness)
    model = CoverErrors.fitted(class_confusion(library, weights), library, expected, truth, likeness)
    return replace(weights, error_weights=tuple(model.weights.tolist()))


def _mixtures(library: Library, usage: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of spectra of two classes and one fold, drawn as the scene uses them, and their cover."""
    folds, codes, count = folds_of(library), library.codes, np.arange(_MIXTURES)
    # The largest of these keys is a draw by `usage`, and seldom changes when the usage does by a little.
    keys = np.log(usage + 1e-6) + rng.gumbel(size=(_MIXTURES, len(codes)))
    keys -= 1e3 * ((folds >= 0) & (folds != count[:, None] % FOLDS))
    first = keys.argmax(axis=1)
    second = np.where(codes == codes[first, None], -np.inf, keys).argmax(axis=1)
    concentration = np.take(_CONCENTRATIONS, count // FOLDS, mode="wrap")
    share = 0.5 + np.abs(rng.beta(concentration, concentration) - 0.5)
    truth = np.zeros((library.classes, _MIXTURES), np.float32)
    truth[codes[first], count] = share
    truth[codes[second], count] += 1 - share
    return share[:, None] * library.spectra[first] + (1 - share[:, None]) * library.spectra[second], truth


def _as_pure(truth: np.ndarray, found: np.ndarray, scene: np.ndarray) -> np.ndarray:
    """Weights for the mixtures, by their true purity, under which their cover varies as the scene's does."""

    def purity(cover: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The cover's variance, over what it would be if every pixel were of one class."""
        even = np.sum((cover @ weights) ** 2, axis=0)
        return (np.sum(cover**2, axis=0) @ weights - even) / np.maximum(1 - even, 1e-9)

    tilts, squares = np.linspace(-12, 12, 49), np.sum(truth**2, axis=0, dtype=float)
    reached = np.maximum.accumulate(purity(found, sharpened(np.exp(np.outer(squares, tilts)))))
    wanted = _PURITY * purity(scene, np.full(scene.shape[1], 1 / scene.shape[1]))
    return sharpened(np.exp(np.interp(wanted, reached, tilts) * squares))

"""Chooses the fit's weights by cross-validation, on mixtures of the library that resemble the scene."""

from dataclasses import replace
from itertools import product

import numpy as np
from numpy.random import Generator

from scene_unmix.model.library import FOLDS, Library, Weights, folds_of, held_out_sums, leading, sharpened
from scene_unmix.model.shadow import shadow_shares
from scene_unmix.model.uncertainty import CoverErrors, class_confusion

_LEAST_MISFIT = 0.005  # with few bands a large library leaves none, and is no closer for that
_RESIDUAL_SHAPES = 12
_FARTHEST = 2.0  # times the usual residual; a pixel's counts no further
_MIXTURES, _CONCENTRATIONS = 1800, (0.03, 0.1, 0.3, 1.0, 3.0)  # of their Dirichlet shares: from pure to even
_SIMULATED = 0.35  # of the hidden misfit: the spectra that are held out bring the rest
_LIGHT = 0.12  # slope and shadow vary a pixel's brightness by about this share
_PLAIN, _PLAIN_SAY = 450, 0.3  # even mixtures of all the classes without misfit, and their weight
# Ground that is unlike the library is pushed to the library's extremes, and so looks purer than it is.
_PURITY = 0.95
_UNSEEN = 0.05, 0.15  # how far real ground differs in shape beyond a class's spectra, and from its only one
_COMPARED = 12  # the commonest classes, by which purity is judged
_GRID = list(product((0.02, 0.2, 1.6), (0.4, 2.5)))  # near and ridge
_SHARPNESS = np.geomspace(1, 1.7, 4)
_AS_GOOD = 0.015  # weights whose errors are within this share of the least count nearly alike
# Real ground differs from the mixtures, and the root of their gains suits it better than the whole.
_GAIN_POWER = 0.5
_FEW_MIXTURES = 30  # A class that is worth so many gets half of its gain; fewer mostly show chance.
_MOST_GAIN = 2.0  # A class that is often not found at all would ask for any gain.


def measure_misfit(library: Library, pixels: np.ndarray, weights: Weights) -> Weights:
    """`weights` with how the library misses these pixels."""
    norms = np.maximum(np.linalg.norm(pixels, axis=1, keepdims=True), 1e-300)
    for _ in range(2):  # The first fit knows nothing of the scene.
        abundance = library.solve(weights, pixels).T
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
    abundance = library.solve(weights, pixels)
    usage = sharpened(abundance).mean(axis=1)
    like_scene, like_scene_truth = _mixtures(library, usage, _CONCENTRATIONS, _MIXTURES, rng)
    # By the symmetric root of the residuals' moment, so that the draws change only as much as it does.
    root = np.array(weights.residuals)
    root = (root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)).T @ root
    misfits, noises = rng.normal(size=(2, *like_scene.shape))
    misfits = _SIMULATED * library.hidden**0.5 * misfits @ root
    like_scene += misfits * np.linalg.norm(like_scene, axis=1, keepdims=True) + noise * noises
    like_scene *= np.exp(_LIGHT * rng.normal(size=(_MIXTURES, 1)))
    # A scene's commonest pixels must not decide alone, or a rare class inside them would be lost.
    evenly = 1 / np.bincount(library.codes)[library.codes]
    plain, plain_truth = _mixtures(library, evenly, (1.0,), _PLAIN, rng)
    mixtures, truth = np.r_[like_scene, plain], np.c_[like_scene_truth, plain_truth]

    tried = [weights, *(replace(weights, near=n, ridge=r) for n, r in _GRID)]
    usual, *found = held_out_sums(library, tried, mixtures, np.arange(len(mixtures)) % FOLDS)
    likeness = _as_pure(like_scene_truth, sharpened(usual[:, :_MIXTURES]), sharpened(shares.sums(abundance)))
    say = np.r_[likeness, np.full(_PLAIN, _PLAIN_SAY / _PLAIN)]
    gains = _gains(usual, truth, say) if library.has_classes else np.ones(library.classes)
    powers = _SHARPNESS if library.has_classes else np.ones(1)
    evened = (sums * gains[:, None].astype(np.float32) for sums in found)
    errors = np.array([[np.abs(sharpened(f, p) - truth).sum(axis=0) @ say for p in powers] for f in evened])
    merit = np.exp((errors.min() - errors) / (_AS_GOOD * errors.min() + 1e-300))
    merit /= merit.sum()
    near, ridge = np.exp(merit.sum(axis=1) @ np.log(_GRID)).tolist()
    sharpness = float(np.exp(merit.sum(axis=0) @ np.log(powers)))
    weights = replace(weights, near=near, ridge=ridge, sharpness=sharpness)
    if library.has_classes:
        shadow = shadow_shares(library, pixels, weights)
        weights = replace(weights, gains=library.by_class(gains, 1), shadow=library.by_class(shadow, 0))

    disturbed = _varied(library, like_scene, like_scene_truth, rng)
    (sums,) = held_out_sums(library, [weights], disturbed, np.arange(_MIXTURES) % FOLDS)
    model = CoverErrors.of(class_confusion(library, weights), library, ())
    return replace(weights, error_weights=model.fit(sharpened(sums, sharpness), like_scene_truth, likeness))


def _gains(sums: np.ndarray, truth: np.ndarray, say: np.ndarray) -> np.ndarray:
    """Factors on the classes' `sums`, towards those with which each is found in its true amount."""
    say = say * (1 - np.sum(truth**2, axis=0))  # A pure pixel says nothing of them.
    wanted, gains = truth @ say + 1e-12, np.ones(len(sums))
    for _ in range(20):
        gains = wanted / (sums @ (say / np.maximum(gains @ sums, 1e-30)) + 1e-12)
    gains /= np.exp(np.average(np.log(gains), weights=wanted))
    evidence = wanted / (wanted + _FEW_MIXTURES * say.mean())
    return np.clip(gains ** (_GAIN_POWER * evidence), 1 / _MOST_GAIN, _MOST_GAIN)


def _varied(library: Library, mixtures: np.ndarray, truth: np.ndarray, rng: Generator) -> np.ndarray:
    """For the errors only. Ground varies more than a library shows, above all if it has none to hold out."""
    lone, bands = truth[np.bincount(library.codes) < FOLDS].sum(axis=0), mixtures.shape[1]
    orders = np.arange(1, 7)[:, None]
    waves = np.cos(orders * np.linspace(0, np.pi, bands)) / orders
    smooth = rng.normal(size=(len(mixtures), len(orders))) @ waves
    return mixtures * np.exp(np.interp(lone, (0, 1), _UNSEEN)[:, None] * smooth)


def _mixtures(
    library: Library, usage: np.ndarray, concentrations: tuple[float, ...], count: int, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of spectra of two classes and one fold, drawn by their `usage`, and their cover."""
    folds, codes, each = folds_of(library), library.codes, np.arange(count)
    # The largest of these keys is such a draw, and seldom changes when the usage does by a little.
    keys = np.log(usage + 1e-6) + rng.gumbel(size=(count, len(codes)))
    keys -= 1e3 * ((folds >= 0) & (folds != each[:, None] % FOLDS))
    first = keys.argmax(axis=1)
    second = np.where(codes == codes[first, None], -np.inf, keys).argmax(axis=1)
    concentration = np.take(concentrations, each // FOLDS, mode="wrap")
    share = 0.5 + np.abs(rng.beta(concentration, concentration) - 0.5)
    truth = np.zeros((library.classes, count), np.float32)
    truth[codes[first], each] = share
    truth[codes[second], each] += 1 - share
    return share[:, None] * library.spectra[first] + (1 - share[:, None]) * library.spectra[second], truth


def _as_pure(truth: np.ndarray, found: np.ndarray, scene: np.ndarray) -> np.ndarray:
    """Weights for the mixtures, by their true purity, under which their cover varies as the scene's does."""
    common = np.argsort(-scene.sum(axis=1), kind="stable")[:_COMPARED]
    first, second = common[np.array(np.triu_indices(len(common), 1))]

    def purity(cover: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """1 if no pixel mixes two classes, and 0 if all mix them alike.

        Each pair counts as much as it mixes, so that a lake says nothing about the land.
        """
        mixed, even = (
            part[first] * part[second] / np.maximum(part[first] + part[second], 1e-30)
            for part in (cover, cover @ weights)
        )
        mixed = mixed @ weights
        return 1 - np.sum(mixed**2 / (even + 1e-30), axis=0) / (mixed.sum(axis=0) + 1e-30)

    tilts, squares = np.linspace(-12, 12, 49), np.sum(truth**2, axis=0, dtype=float)
    reached = np.maximum.accumulate(purity(found, sharpened(np.exp(np.outer(squares, tilts)))))
    wanted = _PURITY * purity(scene, np.full(scene.shape[1], 1 / scene.shape[1]))
    return sharpened(np.exp(np.interp(wanted, reached, tilts) * squares))

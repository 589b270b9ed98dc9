"""Learning a correction from plots, and measuring it on plots that it has not seen."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from scene_unmix.reference.correction import (
    Correction,
    Features,
    likeness,
    onto_simplex,
    shape_and_brightness,
    variance_shape,
)

FEWEST_PLOTS = 6
_FOLDS = 10
_COMPONENTS = 16
_STRENGTHS = np.array([0.1, 0.3, 1, 3, 10, 30])


def learn(
    found: np.ndarray, spectra: np.ndarray, true: np.ndarray, sites: np.ndarray
) -> tuple[Correction, np.ndarray]:
    """The correction, and each plot's cover under one that was learnt, choices and all, without its site."""
    target, held_out, folds = _completed(true, found), found.copy(), sites % _FOLDS
    for out in (folds == fold for fold in np.unique(folds)):
        if not out.all():
            correction = fit(found[~out], spectra[~out], target[~out], sites[~out])
            held_out[out] = correction.apply(found[out], spectra[out])[0]
    variances = _variance(held_out, true), _variance(found, true)
    correction = fit(found, spectra, target, sites)
    return replace(correction, variance=variances[0], uncorrected_variance=variances[1]), held_out


def _completed(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The classes that were not measured share what is left of a plot as the map has them do."""
    others, measured = np.where(np.isnan(true), found + 1e-6, 0), np.nan_to_num(true)
    left = np.maximum(1 - measured.sum(axis=1, keepdims=True), 0)
    return measured + left * others / np.maximum(others.sum(axis=1, keepdims=True), 1e-30)


def _variance(cover: np.ndarray, true: np.ndarray) -> np.ndarray:
    measured = np.isfinite(true)
    told = (measured.sum(axis=0) >= FEWEST_PLOTS) & (true > 0).any(axis=0)
    shapes = np.where(told, (variance_shape(cover) * measured).sum(axis=0), np.nan)
    return np.nansum((cover - true) ** 2, axis=0) / shapes


def _features(found: np.ndarray, spectra: np.ndarray) -> Features:
    known = np.isfinite(spectra)
    usual = np.where(known, spectra, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    shapes, brightness = shape_and_brightness(spectra, usual[None] / (np.linalg.norm(usual) + 1e-30))
    _, spread, axes = np.linalg.svd(shapes - shapes.mean(axis=0), full_matrices=False)
    count = max(1, min(_COMPONENTS, len(shapes) - 2, shapes.shape[1] - 1))
    spread = spread[:count] / np.sqrt(len(shapes)) + 1e-6
    scale = np.r_[
        np.full(found.shape[1], 2.4), 1 / np.sqrt(spread * spread.sum()), 0.4 / (brightness.std() + 0.01)
    ]
    centre = np.r_[found.mean(axis=0), np.zeros(count), brightness.mean()]
    return Features(shapes.mean(axis=0), axes[:count], spread, centre, scale)


def fit(found: np.ndarray, spectra: np.ndarray, target: np.ndarray, sites: np.ndarray) -> Correction:
    features, (count, classes) = _features(found, spectra), found.shape
    plots, misfit = features.of(found, spectra)[0], target - found
    distance, terms = cdist(plots, plots), np.column_stack([plots, np.ones(count)])
    linear, local, losses = [np.zeros((terms.shape[1], classes))], [0 * misfit], [np.abs(misfit).mean()]
    for by_cover, by_spectrum, by_likeness in (
        itertools.product((0, 1), repeat=3) if count >= FEWEST_PLOTS else ()
    ):
        prior = np.r_[[by_cover] * classes, [by_spectrum] * (plots.shape[1] - classes), 1]
        values, vectors = np.linalg.eigh(terms * prior @ terms.T + 3 * by_likeness * likeness(distance))
        for strength in _STRENGTHS:
            inverse = vectors / (values + 1 / strength) @ vectors.T
            weights = inverse @ misfit
            linear.append((terms * prior).T @ weights)
            local.append(3 * by_likeness * weights)
            losses.append(np.abs(onto_simplex(target - weights / np.diag(inverse)[:, None]) - target).mean())
    shares = ((min(losses) + 1e-6) / (np.array(losses) + 1e-6)) ** count
    shares /= shares.sum()
    reach = float(np.sort(distance, axis=1)[:, :2].max()) + 1e-6
    unknown = np.full(classes, np.nan)
    return Correction(
        features,
        plots,
        np.tensordot(shares, linear, 1),
        np.tensordot(shares, local, 1),
        reach,
        unknown,
        unknown,
    )

"""Learns a correction from plots, and measures it on plots that it has not seen.

True less found cover is regressed on the pixel's features by kernel ridge, which here is simple kriging.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import stdtr

from scene_unmix.core.notes import Notes
from scene_unmix.core.text import count_of
from scene_unmix.readers.scenes.reader import WindowReader, block_shape, values_at
from scene_unmix.reference.assessment import (
    Observed,
    clear_pixels,
    observe,
    overall_error,
    plot_means,
    scoring_design,
)
from scene_unmix.reference.correction import (
    MOST_PLOTS,
    Correction,
    PixelFeatures,
    Record,
    onto_simplex,
    shape_and_brightness,
    variance_shape,
)
from scene_unmix.reference.plots import Plots
from scene_unmix.result.view import Result

# Of the usual distance from a pixel to its nearest plot. One in six random plots has a neighbour so near.
_TOGETHER = 0.5
_FEWEST_PLOTS = 6
_FOLDS = 10
_COMPONENTS = 16
# The distances that a whole unit of cover, and the plots' spread of shape and of brightness, amount to.
# They were chosen on ten kinds of ground, where halving or doubling one moved the error by under 1%.
_COVER, _SHAPE, _BRIGHTNESS = 0.5, 0.35, 0.14
_LEAST_SPREAD = 0.003  # radians: shapes differ by about as much between dates and like sensors
_RIDGES = 3, 1, 0.3, 0.1, 0.03, 0.01, 0.001  # a plot's own error against what it shares with like ones
_OUTLYING = 1.5  # times the mean error, beyond which a plot counts less: it may be misplaced or mislabelled
_EVIDENCE = 0.5  # standard errors of gain, at which half of the correction is made
_MOST_PIXELS = 200  # of a plot, whose spectra are averaged
_READ_BYTES = 2**23


def calibrate(
    plots: Plots, identity: str, result: Result, readers: Sequence[WindowReader | None]
) -> tuple[Record, Notes]:
    """`readers` has each date's scene, or None. The notes are those that reading the plots did not make."""
    notes, bands = Notes(), result.dataset["band"].values
    observed = observe(plots, result, notes, [date for date, reader in enumerate(readers) if reader is None])
    chosen = np.sort(np.random.default_rng(0).permutation(len(observed.kept))[:MOST_PLOTS])
    if len(chosen) < len(observed.kept):
        text = f"The correction takes {MOST_PLOTS} of {len(observed.kept):,} plots, drawn at random."
        notes.info("thinned_plots", text)
    observed, count = observed.take(chosen), len(chosen)
    places, true, found = plots.places[observed.kept], plots.cover[observed.kept], observed.found

    centres, mapped = clear_pixels(result, observed.fullest)
    sites = site_numbers(places, centres)
    if not sites.any() and count >= _FEWEST_PLOTS:
        along = places[:, np.ptp(places, axis=0).argmax()]
        sites = 2 * np.argsort(np.argsort(along, kind="stable")) // count  # The site's two halves stand in.
        notes.doubt(
            "one_site",
            "All the plots lie in one part of the scene, so the correction's accuracy is known only "
            "there. Add plots elsewhere.",
        )
    design, remarks = scoring_design(result, plots, observed, mapped=mapped)
    correction, held_out = learn(found, _spectra(observed, readers, bands), true, sites, design.weight)
    (before, *_), (after, low, high) = (
        100 * np.array(overall_error(true, c, design)) for c in (found, held_out)
    )
    notes += remarks
    if count < _FEWEST_PLOTS:
        notes.doubt(
            "too_few_plots",
            f"The cover is not corrected, as that takes {_FEWEST_PLOTS} plots and there are {count}. "
            f"Its mean error there is {before:.1f} points.",
        )
    else:
        notes.info(
            "corrected",
            f"Corrected with {count_of(count)} at {count_of(sites.max() + 1, 'site')}. The mean error, "
            f"cross-validated by site, is {after:.1f} points against {before:.1f} uncorrected."
            + f" Its 95% interval is {low:.1f} to {high:.1f}."
            * bool(np.isfinite(low)),
        )
    if count >= _FEWEST_PLOTS and correction.share < 0.5:
        notes.info("little_gain", "The plots show little or no gain, so the cover is left nearly as it was.")
    wavelength, fwhm = (np.array(result.dataset.get(name, ()), float) for name in ("wavelength", "fwhm"))
    about = result.counted_names, bands.tolist(), wavelength, fwhm, identity, Notes(plots.notes + notes).texts
    return Record(
        correction, *about, result.grid.coordinates(places), true, found, held_out, np.array(design)
    ), notes


def _spectra(observed: Observed, readers: Sequence[WindowReader | None], bands: np.ndarray) -> np.ndarray:
    """Each plot's mean spectrum."""
    pixels, dates = observed.pixels, observed.dates
    pixels = pixels.take(np.lexsort((pixels.col, pixels.row, pixels.owner)))
    steps = -(-np.bincount(pixels.owner) // _MOST_PIXELS)
    pixels = pixels.take(np.arange(len(pixels.owner)) % steps[pixels.owner] == 0)
    values = np.empty((len(pixels.owner), len(bands)))
    for date, reader in enumerate(readers):
        if reader and (at := dates[pixels.owner] == date).any():
            block, depth = block_shape(reader, _READ_BYTES), reader.shape[2]
            values[at] = values_at(pixels.row[at], pixels.col[at], reader.read, block, depth)[:, bands]
    return plot_means(pixels, values, len(dates))


def _reach(places: np.ndarray, mapped: np.ndarray) -> float:
    return _TOGETHER * float(np.median(KDTree(places).query(mapped)[0])) if len(mapped) else 0.0


def site_numbers(places: np.ndarray, mapped: np.ndarray) -> np.ndarray:
    """Equal for plots that lie far nearer to each other than the `mapped` places do to any plot."""
    if len(places) < 2:
        return np.zeros(len(places), int)
    return fcluster(linkage(places, "average"), _reach(places, mapped), "distance") - 1


def are_clustered(places: np.ndarray, mapped: np.ndarray) -> bool:
    """Whether most plots lie together with another, as a random sample's do not."""
    return bool(np.mean(KDTree(places).query(places, 2)[0][:, 1] <= _reach(places, mapped)) > 2 / 3)


def learn(
    found: np.ndarray,
    spectra: np.ndarray,
    true: np.ndarray,
    sites: np.ndarray,
    weight: np.ndarray | float = 1.0,
) -> tuple[Correction, np.ndarray]:
    """The correction, and each plot's cover under one that was learnt, choices and all, without its site."""
    target, held_out, folds = _completed(true, found), found.copy(), sites % _FOLDS
    correction = _fit(found, spectra, target, sites)
    if len(found) < _FEWEST_PLOTS:
        correction = replace(correction, share=0.0)
    else:
        for out in (folds == fold for fold in np.unique(folds)):
            partial = _fit(found[~out], spectra[~out], target[~out], sites[~out])
            held_out[out] = partial.apply(found[out], spectra[out])[0]
    variances = [_variance(cover, true, np.reshape(weight, (-1, 1))) for cover in (held_out, found)]
    return replace(correction, variance=variances[0], uncorrected_variance=variances[1]), held_out


def _completed(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The classes that were not measured share what is left of a plot as the map has them do."""
    others, measured = np.where(np.isnan(true), found + 1e-6, 0), np.nan_to_num(true)
    left = np.maximum(1 - measured.sum(axis=1, keepdims=True), 0)
    return measured + left * others / np.maximum(others.sum(axis=1, keepdims=True), 1e-30)


def _variance(cover: np.ndarray, true: np.ndarray, weight: np.ndarray) -> np.ndarray:
    measured = np.isfinite(true)
    told = (measured.sum(axis=0) >= _FEWEST_PLOTS) & (true > 0).any(axis=0)
    shapes = np.where(told, (weight * variance_shape(cover) * measured).sum(axis=0), np.nan)
    return np.nansum(weight * (cover - true) ** 2, axis=0) / shapes


def _features(found: np.ndarray, spectra: np.ndarray) -> PixelFeatures:
    known = np.isfinite(spectra)
    usual = np.where(known, spectra, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    shapes, brightness = shape_and_brightness(spectra, usual[None] / (np.linalg.norm(usual) + 1e-30))
    _, spread, axes = np.linalg.svd(shapes - shapes.mean(axis=0), full_matrices=False)
    count = max(1, min(_COMPONENTS, len(shapes) - 2, shapes.shape[1] - 1))
    spread = np.maximum(spread[:count] / np.sqrt(len(shapes)), _LEAST_SPREAD)
    # Half whitened, so that the faint components count without their noise ruling.
    along = _SHAPE / np.sqrt(spread * spread.sum())
    scale = np.r_[np.full(found.shape[1], _COVER), along, _BRIGHTNESS / (brightness.std() + 0.01)]
    return PixelFeatures(shapes.mean(axis=0), axes[:count], spread, scale)


def _fit(found: np.ndarray, spectra: np.ndarray, target: np.ndarray, sites: np.ndarray) -> Correction:
    """Every ridge, and no correction at all, counts by how well it foretells each site from the others."""
    features, count = _features(found, spectra), len(found)
    plots, misfit = features.of(found, spectra)[0], target - found
    sites = np.unique(sites, return_inverse=True)[1] if np.ptp(sites) else np.arange(count)
    sizes, distance = np.bincount(sites), cdist(plots, plots)

    def errors(cover: np.ndarray) -> np.ndarray:
        return np.abs(cover - target).sum(axis=1) + 1e-6

    weights, foretold = [np.zeros(found.shape)], [found]
    for ridge in _RIDGES:
        inverse = np.linalg.inv(np.exp(-distance) + ridge * np.eye(count))
        foretold.append(onto_simplex(target - _left_out(inverse, misfit, sites)))
        doubt = np.maximum(errors(foretold[-1]) / (_OUTLYING * errors(foretold[-1]).mean()), 1) ** 2
        weights.append(np.linalg.solve(np.exp(-distance) + ridge * np.diag(doubt), misfit))
    losses = np.array([errors(cover).mean() for cover in foretold])
    odds = (losses.min() / losses) ** len(sizes)  # as if errors had Laplace's distribution

    best = np.average(foretold[1:], axis=0, weights=odds[1:] + 1e-300)
    gains = np.bincount(sites, errors(found) - errors(best)) / sizes
    freedom = max(len(gains) - 1, 1)
    share = stdtr(freedom, gains.mean() / (gains.std() / np.sqrt(freedom) + 1e-9) - _EVIDENCE)
    reach = np.where(sites[:, None] == sites, np.inf, distance).min(axis=1, initial=distance.max()).max()
    unknown = np.full(found.shape[1], np.nan)
    mean = np.average(weights, axis=0, weights=odds)
    return Correction(features, plots, mean, float(share), float(reach) + 1e-6, unknown, unknown)


def _left_out(inverse: np.ndarray, values: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """What the regression misses of each site's `values` when it is fitted to the other sites."""
    weights = inverse @ values
    missed = weights / np.diag(inverse)[:, None]
    for own in (sites == site for site in np.flatnonzero(np.bincount(sites) > 1)):
        missed[own] = np.linalg.solve(inverse[np.ix_(own, own)], weights[own])
    return missed

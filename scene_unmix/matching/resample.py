"""A library's spectra as a sensor would see them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from scene_unmix.readers.wavelengths import ascending, holes, usual_steps

type Widths = np.ndarray | None  # in nm, if they are stated

_SIGMAS_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
_REACH = 4.0  # sigmas
_SAME_CENTRE = 0.02  # nm; headers round their wavelengths
_MOST_WIDE_BANDS = 20
_SLICES = 40  # narrow bands, side by side and of equal weight, that stand for a wide one
_WIDEST_GUESS = 20.0  # nm; bands further apart than this are a selection, and do not touch
# A band centred on a spectrum's last sample has half of its response covered. Less would be extrapolation.
_LEAST_COVER = 0.4999


def same_bands(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Where each target band is in the source, or -1. All are -1 unless both are bands of one sensor."""
    nowhere = np.full(len(target), -1)
    if len(source) == len(target) and np.allclose(source, target, rtol=0, atol=_SAME_CENTRE):
        return np.arange(len(source))
    if min(len(source), len(target)) < 2:
        return nowhere
    order = np.argsort(source, kind="stable")
    centres = source[order]
    step, target_step = np.median(np.diff(centres)), np.median(np.diff(np.sort(target)))
    if not 0.8 * target_step < step < 1.25 * target_step:
        return nowhere
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, target)
    distance = np.abs(centres[nearest] - target)
    found = distance <= max(_SAME_CENTRE, min(0.51, 0.06 * step))
    if found.sum() < 0.9 * min(len(source), len(target)):
        return nowhere
    return np.where(found, order[nearest], -1)


def same_wide_bands(source: np.ndarray, target: np.ndarray, reach: np.ndarray) -> np.ndarray | None:
    """As `same_bands`, for a multispectral sensor, whose centres every source states a little differently."""
    if max(len(source), len(target)) > _MOST_WIDE_BANDS:
        return None
    place = nearest_within(target, source, reach[:, None])
    return place if np.sum(place >= 0) >= 0.8 * min(len(source), len(target)) else None


def like_bands(
    ours: np.ndarray, our_fwhm: np.ndarray, theirs: np.ndarray, their_fwhm: np.ndarray
) -> np.ndarray:
    """For each of our bands, the place of the like band of another multispectral sensor, or -1.

    Two bands are alike if each is the other's nearest, and one's centre lies within the other. That pairs the
    six reflective bands of Landsat 4 to 7 with those of Landsat 8 and 9, and with Sentinel-2's.
    """
    if max(len(ours), len(theirs)) > _MOST_WIDE_BANDS:
        return np.full(len(ours), -1)
    return nearest_within(ours, theirs, np.maximum(our_fwhm[:, None], their_fwhm) / 2)


def nearest_within(ours: np.ndarray, theirs: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """For each of our centres, the place of theirs if each is the other's nearest and in `reach`, or -1."""
    distance = np.abs(ours[:, None] - theirs)
    nearest, own = distance.argmin(1), np.arange(len(ours))
    return np.where((distance.argmin(0)[nearest] == own) & (distance <= reach)[own, nearest], nearest, -1)


def resample(
    values: np.ndarray, source: np.ndarray, source_fwhm: Widths, target: np.ndarray, target_fwhm: Widths
) -> np.ndarray:
    """Spectra (endmember, source band) at the target bands; NaN where a spectrum does not reach.

    Each spectrum is the broken line through its samples, integrated exactly against a Gaussian. The
    Gaussian adds only the width that the source's own bands lack, so nothing is blurred twice.
    """
    values, source, source_fwhm = ascending(values, source, source_fwhm)
    if len(source) < 2:
        return np.where(np.abs(target - source[0]) <= _SAME_CENTRE, values, np.nan)
    nearest = source[np.searchsorted((source[1:] + source[:-1]) / 2, target)]
    centres = np.where(np.abs(nearest - target) <= _SAME_CENTRE, nearest, target)
    own = np.interp(centres, source, _widths(source, source_fwhm, np.inf))
    wanted = _widths(target, target_fwhm, _WIDEST_GUESS)
    sigma = _SIGMAS_PER_FWHM * np.sqrt(np.maximum(wanted**2 - own**2, 1e-12))
    left, right = _segment_weights(source, centres, sigma)

    whole = np.isfinite(values[:, :-1]) & np.isfinite(values[:, 1:]) & ~holes(source)
    total = left @ np.where(whole, values[:, :-1], 0).T + right @ np.where(whole, values[:, 1:], 0).T
    cover = (left + right) @ whole.T.astype(float)
    return np.where(cover >= _LEAST_COVER, total / np.maximum(cover, _LEAST_COVER), np.nan).T


def resample_to_curves(
    values: np.ndarray, source: np.ndarray, source_fwhm: Widths, curves: Sequence[np.ndarray]
) -> np.ndarray:
    """As `resample`, for bands whose responses are known: each is rows of nm and response."""
    centres, widths = np.hstack([_slices(curve) for curve in curves])
    slices = resample(values, source, source_fwhm, centres, widths).reshape(len(values), len(curves), _SLICES)
    count = np.isfinite(slices).sum(-1)
    return np.where(2 * count > _SLICES, np.nansum(slices, -1) / np.maximum(count, 1), np.nan)


def _slices(curve: np.ndarray) -> np.ndarray:
    """The centres and widths of the slices that each pass an equal share of the band's light."""
    grid = np.linspace(curve[0, 0], curve[0, -1], 100 * _SLICES + 1)
    middles = (grid[1:] + grid[:-1]) / 2
    light = np.append(0, np.cumsum(np.interp(middles, *curve) + 1e-12))
    shares = (np.arange(10 * _SLICES) + 0.5) / (10 * _SLICES)
    fine = np.interp(shares, light / light[-1], grid).reshape(_SLICES, -1)
    return np.array([fine.mean(1), fine.std(1) / _SIGMAS_PER_FWHM])


def _widths(centres: np.ndarray, fwhm: Widths, widest_guess: float) -> np.ndarray:
    """The stated widths, and the band spacing in place of those not stated."""
    grid = np.unique(centres)
    guess = np.zeros(len(centres))
    if len(grid) > 1:
        guess = np.minimum(np.interp(centres, (grid[1:] + grid[:-1]) / 2, usual_steps(grid)), widest_guess)
    return guess if fwhm is None else np.where(fwhm > 0, fwhm, guess)


def _segment_weights(
    source: np.ndarray, centres: np.ndarray, sigma: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The weight (target band, segment) of each segment's left and right end."""
    segments = len(source) - 1
    first = np.clip(np.searchsorted(source, centres - _REACH * sigma) - 1, 0, segments)
    counts = np.clip(np.searchsorted(source, centres + _REACH * sigma), first, segments) - first
    pointers = np.concatenate([[0], np.cumsum(counts)])
    band = np.repeat(np.arange(len(centres)), counts)
    segment = np.arange(pointers[-1]) - pointers[band] + first[band]
    start = (source[segment] - centres[band]) / sigma[band]
    stop = (source[segment + 1] - centres[band]) / sigma[band]
    mass = ndtr(stop) - ndtr(start)
    moment = (np.exp(-(start**2) / 2) - np.exp(-(stop**2) / 2)) / np.sqrt(2 * np.pi)
    right = (moment - start * mass) / (stop - start)
    shape, places = (len(centres), segments), (segment, pointers)
    return sparse.csr_array((mass - right, *places), shape), sparse.csr_array((right, *places), shape)

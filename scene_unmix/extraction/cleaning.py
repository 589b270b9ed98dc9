"""Takes impulses, stripes and lone odd pixels out of a sample, with no library to lean on.

All three are found as departures from the few spectral directions that the pixels share. Unlike the
quick fit of `cleaning`, which has a fixed rank, this one must keep rare materials and add no direction.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from scene_unmix.model.sample.cleaning import MAD_TO_SIGMA, thinned

MOST_DIRECTIONS = 20
FEWEST_BANDS = 12  # with fewer, a spike cannot be told from a material
SHORTEST_STRIPE = 12
PASSES = 6
PRECISION = 1e-3  # what is smaller than this share of the signal counts as noise, even in a noise-free scene


@dataclass(frozen=True)
class Directions:
    """The principal directions of some spectra, strongest first."""

    energy: np.ndarray  # the mean square along each
    axes: np.ndarray  # (band, direction)
    above_noise: int  # how many stand clear of the noise


def directions(pixels: np.ndarray) -> Directions:
    energy, axes = np.linalg.eigh(_second_moment(pixels))
    energy, axes = np.maximum(energy[::-1], 0), axes[:, ::-1]
    small, large = sorted(pixels.shape)
    # The largest eigenvalue of pure noise (Marchenko and Pastur), doubled for safety.
    edge = 2 * np.median(energy[:small]) * (1 + np.sqrt(small / large)) ** 2
    count = int((energy > max(edge, PRECISION**2 * energy.sum())).sum())
    return Directions(energy, axes.astype(np.float32), count)


def clean_pixels(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels of (window, y, x, band) that have data, cleaned and divided by a scale for each band.

    The scale comes second. It is NaN for a band that holds little but noise.
    """
    present = np.isfinite(windows).mean(-1) > 0.5
    pixels = windows[present]
    if pixels.shape[1] < FEWEST_BANDS or len(pixels) < 3 * MOST_DIRECTIONS:
        pixels, scale = _filled(pixels), np.ones(pixels.shape[1], np.float32)
        if pixels.shape[1] >= FEWEST_BANDS:
            level = _level(pixels)
            wild = _is_useless(_band_noise(pixels, PRECISION * level), level)
            pixels[:, wild], scale[wild] = 0, np.nan
        return pixels[~_loners(pixels)], scale
    pixels, scale = _without_impulses(pixels)
    cube = np.zeros(windows.shape, np.float32)
    kept = ~_loners(pixels)
    present[present.copy()] = kept
    cube[present] = pixels[kept]
    _remove_stripes(cube, present)
    return cube[present], scale


def _second_moment(pixels: np.ndarray) -> np.ndarray:
    blocks = (pixels[start : start + 8192].astype(float) for start in range(0, len(pixels), 8192))
    return np.sum([block.T @ block for block in blocks], axis=0) / len(pixels)


def _some(pixels: np.ndarray) -> np.ndarray:
    """Enough of the pixels for a statistic of each band."""
    return thinned(pixels, 4000)


def _filled(pixels: np.ndarray) -> np.ndarray:
    """Bridge each spectrum's gaps from the bands on either side."""
    filled, bands = pixels.copy(), np.arange(pixels.shape[1])
    for row in np.flatnonzero(np.isnan(pixels).any(1)):
        known = ~np.isnan(pixels[row])
        filled[row] = np.interp(bands, bands[known], pixels[row, known])
    return filled


def _without_impulses(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace spikes and gaps by a low-rank fit, which improves as they go."""
    clean = _filled(pixels)
    level = _level(clean)
    low, high = np.percentile(_some(clean), (10, 90), axis=0).astype(np.float32)
    np.clip(clean, low - (high - low) - level, high + (high - low) + level, out=clean)
    for _ in range(PASSES):
        noise = _band_noise(clean, PRECISION * level)
        # Noisy bands count less, but quiet ones no more: they may only be copies of their neighbours.
        scale = np.maximum(noise / np.median(noise), 1)
        weighted = clean / scale
        shared = directions(weighted)
        axes = shared.axes[:, : min(max(shared.above_noise, 1), MOST_DIRECTIONS, pixels.shape[1] // 3)]
        fit = weighted @ axes @ (axes.T * scale)
        misfit = np.abs(np.subtract(pixels, fit, out=weighted), out=weighted)
        misfit[np.isnan(misfit)] = np.inf
        misfit /= np.clip(MAD_TO_SIGMA * np.median(_some(misfit), axis=0), PRECISION * level, 1e6 * level)
        # A rare material misses the fit in most of its bands, and must not be bent towards the common ones.
        usual = MAD_TO_SIGMA * np.median(misfit[:, :: -(-pixels.shape[1] // 40)], axis=1, keepdims=True)
        np.copyto(fit, pixels, where=misfit < 3.5 * np.maximum(usual, 1))
        clean = fit
    return clean / scale, np.where(_is_useless(noise, level), np.nan, scale)


def _level(pixels: np.ndarray) -> float:
    """The usual brightness, whatever a few wild bands hold."""
    bands = np.median(np.abs(_some(pixels)), axis=0)
    return float(np.minimum(bands, np.quantile(bands, 0.9)).mean())


def _is_useless(noise: np.ndarray, level: float) -> np.ndarray:
    return (noise > 8 * np.median(noise)) & (noise > 0.25 * level)


def _band_noise(pixels: np.ndarray, floor: float) -> np.ndarray:
    """What the other bands cannot predict of each band; with few pixels, the bands nearby."""
    bands = pixels.shape[1]
    if len(pixels) < 3 * bands and bands > 3:  # Any band could then be fitted by chance.
        return np.concatenate([_band_noise(half, floor) for half in np.array_split(pixels, 2, axis=1)])
    moment = _second_moment(_some(pixels))
    ridge = max(floor**2, 1e-12 * moment.trace())
    return (np.diag(np.linalg.inv(moment + ridge * np.eye(bands))) ** -0.5).astype(np.float32)


def _remove_stripes(cube: np.ndarray, present: np.ndarray) -> None:
    """Subtract, in place, the offsets of single columns and single rows. `cube` is 0 where not `present`."""
    views = [(cube, present), (cube.swapaxes(1, 2), present.swapaxes(1, 2))]
    views = [(values, known) for values, known in views if known.sum(1).max() >= SHORTEST_STRIPE]
    if not views or min(present.shape[1:]) < 5:
        return
    # With the mean of each line taken away, no stripe is left to pass for a material.
    centred = cube.copy()
    for axis in (1, 2):
        centred -= _line_means(centred, present, axis) * present[..., None]
    shared = directions(centred[present])
    del centred
    common = shared.axes[:, : min(shared.above_noise, MOST_DIRECTIONS, cube.shape[-1] // 3)]
    axes = np.linalg.qr(np.column_stack([common, cube.sum((0, 1, 2))]))[0]
    for values, known in views:
        long = known.sum(1) >= SHORTEST_STRIPE
        if not long.any():
            continue
        means = _line_means(values, known, 1)[:, 0]
        offsets = _jumps(values @ axes, known) @ axes.T
        faulty = long & (
            np.linalg.norm(offsets, axis=-1) > 0.15 * np.median(np.linalg.norm(means[long], axis=-1))
        )
        offsets[long] += _unshared((means - means @ axes @ axes.T)[long])
        values -= (offsets * long[..., None])[:, None] * known[..., None]
        if faulty.sum() < 0.2 * long.sum():  # so large a stripe may be a wrong gain, which no offset mends
            known &= ~faulty[:, None]
            values *= known[..., None]


def _line_means(cube: np.ndarray, present: np.ndarray, axis: int) -> np.ndarray:
    count = np.maximum(present.sum(axis, keepdims=True), 1).astype(np.float32)
    return cube.sum(axis, keepdims=True) / count[..., None]


def _jumps(scores: np.ndarray, present: np.ndarray) -> np.ndarray:
    """By how much each column (window, x, direction) stands off its neighbours along its whole length."""
    jump = scores - median_filter(scores, (1, 1, 5, 1), mode="mirror")
    ordered = np.sort(np.where(present[..., None], jump, np.inf), axis=1)
    last = np.maximum(present.sum(1) - 1, 0)[:, None, :, None]
    low, middle, high = (np.take_along_axis(ordered, last * k // 4, 1)[:, 0] for k in (1, 2, 3))
    return np.where(((low > 0) | (high < 0)) & np.isfinite(middle), middle, 0)


def _unshared(lines: np.ndarray) -> np.ndarray:
    """The part of each line's spectrum that its neighbours lack. A real material spans several lines."""
    left, strength, right = np.linalg.svd(lines, full_matrices=False)
    shared = (strength > 3 * np.median(strength)) & ((left[1:] * left[:-1]).sum(0) > 0.55)
    return lines - (left * strength)[:, shared] @ right[shared]


def _loners(pixels: np.ndarray) -> np.ndarray:
    """Which pixels lie far from all but at most one other: glints and faults, not materials."""
    if len(pixels) < 200:
        return np.zeros(len(pixels), bool)
    shared = directions(pixels)
    rank = int(np.clip(shared.above_noise, 1, MOST_DIRECTIONS))
    scores = (pixels @ shared.axes[:, :rank]).astype(float)
    scores -= np.median(scores, axis=0)
    suspects = np.argsort(-(scores**2 / np.maximum(scores.var(0), 1e-30)).sum(1))[:100]
    gaps = np.array([np.partition(((scores - scores[i]) ** 2).sum(1), 2)[2] for i in suspects])
    # A small patch of a real material has mixed pixels on its edge, which lead back to the rest.
    lone = gaps > np.maximum(9 * np.median(gaps), 0.2 * (scores[suspects] ** 2).sum(1))
    return np.isin(np.arange(len(pixels)), suspects[lone])

"""A library taken from the scene itself, for users who have none: the corners of a clean sample.

Spikes, stripes and lone pixels are found as departures from the few spectral directions that the pixels
share. Unlike the model's `despike`, this cleaning must keep rare materials and add no direction.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import median_filter
from scipy.optimize import nnls

from scene_unmix.core.arguments import check_count
from scene_unmix.core.notes import warn
from scene_unmix.core.windows import Window
from scene_unmix.errors import InputError, NoDataError
from scene_unmix.model.sample import MAD_TO_SIGMA, SAMPLE_PIXELS, bridged, sample_scene, thinned
from scene_unmix.readers.scenes.reader import WindowReader, window_reader
from scene_unmix.readers.scenes.scene import open_scene

log = logging.getLogger(__name__)

_PARTS = 4  # a material is only found if it is sampled, so take several samples' worth
_MOST_DIRECTIONS = 20
_FEWEST_BANDS = 12  # with fewer, a spike cannot be told from a material
_SHORTEST_STRIPE = 12
_PASSES = 6
_PRECISION = 1e-3  # what is smaller than this share of the signal counts as noise, even in a noise-free scene

# The corners
_MOST_ESTIMATED = 12
_UNEXPLAINED = 0.025  # the share of the signal that may lie outside the span of the endmembers
_MISSED = 0.04  # and the share that their non-negative mixtures may miss
_RESTARTS = 4
_WIDEST_CORNER = 0.3  # in abundance


@dataclass(frozen=True)
class _Directions:
    """The principal directions of some spectra, strongest first."""

    energy: np.ndarray  # the mean square along each
    axes: np.ndarray  # (band, direction)
    above_noise: int  # how many stand clear of the noise


@dataclass(frozen=True)
class _Candidate:
    corners: np.ndarray  # (endmember, direction), the most abundant first
    misses: np.ndarray  # how far non-negative mixtures of them stay from each probe
    cost: float


def extract_endmembers(scene: Any, n: int | None = None, seed: int = 0) -> xr.DataArray:
    """The `n` purest spectra of a scene (opened, or a path or array), as a library in the scene's units.

    Without `n`, their number is estimated. Bands that are bad or hold no data are NaN.
    """
    n = None if n is None else check_count("the number of endmembers", n)
    rng = np.random.default_rng(check_count("the seed", seed, 0))
    scene = open_scene(scene)
    windows = _sample(window_reader(scene))
    usable = usable_bands(windows, scene)
    windows = windows[..., usable]
    level = _blank_faults(windows)
    pixels, scale = _clean_pixels(np.divide(windows, level, out=windows))
    if n and n > min(pixels.shape):
        raise InputError(
            f"{n} endmembers cannot be told apart with {pixels.shape[1]} usable bands and {len(pixels)} "
            f"sampled pixels: ask for at most {min(pixels.shape)}"
        )
    if n and n > (distinct := _directions(pixels).above_noise) and pixels.shape[1] > 2 * n:
        text = f"Only {distinct} spectra stand out from the noise, so some of the {n} will be alike"
        warn("alike_endmembers", text)
    corners = _find_corners(pixels, n, rng)
    if n is None:
        n = len(corners)
        log.info("Extracted %d endmembers: further ones would explain little more of the scene", n)
    return as_library(
        corners * scale * level, usable, [f"endmember {number + 1}" for number in range(n)], scene
    )


def as_library(
    values: np.ndarray, usable: np.ndarray, names: Sequence[str], scene: xr.DataArray
) -> xr.DataArray:
    """Spectra of a scene, with its bands and in its units. `values` has only the `usable` bands."""
    spectra = np.full((len(names), len(usable)), np.nan, np.float32)
    spectra[:, usable] = values
    labels = ("wavelength", "fwhm", "band_name")
    coords = {name: scene[name].variable for name in labels if name in scene.coords}
    coords["endmember"] = xr.Variable("endmember", np.array(names, object))
    attrs = {"source": f"extracted from {scene.attrs.get('source', 'memory')}", "format": "extracted"}
    attrs["scale_known"] = scene.attrs.get("scale_known", 0)
    return xr.DataArray(spectra, coords, ("endmember", "band"), attrs=attrs)


def usable_bands(windows: np.ndarray, scene: xr.DataArray) -> np.ndarray:
    """The bands that are not marked bad, have data in most pixels and are not stuck at one value."""
    values = windows.reshape(-1, windows.shape[-1])
    count = np.isfinite(values).sum(0)
    usable = count > count.max() / 2
    if "good_band" in scene.coords:
        usable &= scene["good_band"].values.astype(bool)
    varying = usable & (np.fmax.reduce(values) > np.fmin.reduce(values))
    if not usable.any():
        raise InputError("every band of the scene is marked bad or has no data: check the file")
    return varying if varying.sum() > usable.sum() / 4 else usable


def _sample(reader: WindowReader) -> np.ndarray:
    """A sample of each of a few equal parts of the scene, as (window, y, x, band)."""
    rows, columns, bands = reader.shape
    parts = 1 if rows * columns <= SAMPLE_PIXELS else _PARTS
    down = int(np.clip(2 ** round(math.log2(parts * rows / columns) / 2), 1, parts))
    height, width = -(-rows // down), -(-columns // (parts // down))
    tops = np.linspace(0, rows - height, down, dtype=int).tolist()
    lefts = np.linspace(0, columns - width, parts // down, dtype=int).tolist()
    found, empty = [], []
    for corner in product(tops, lefts):
        read = partial(_read_part, reader, corner)
        try:
            found.append(sample_scene((height, width, bands), read, scatter=False).windows)
        except NoDataError as error:
            empty.append(error)
    if not found:
        raise empty[0]
    return np.concatenate(found)


def _read_part(reader: WindowReader, corner: Sequence[int], windows: Sequence[Window]) -> list[np.ndarray]:
    """`windows` are counted from `corner`."""
    moved = ([slice(s.start + at, s.stop + at) for s, at in zip(w, corner, strict=True)] for w in windows)
    return [np.array(reader.read(*window)) for window in moved]


def _blank_faults(windows: np.ndarray) -> float:
    """Blank dead and saturated pixels, with one value in nearly all bands; return the usual brightness."""
    known = np.isfinite(windows).sum(-1)
    middle = np.take_along_axis(np.sort(windows, -1), known[..., None] // 2, -1)
    faulty = ((windows == middle).sum(-1) > 0.9 * known) | (2 * known <= windows.shape[-1])
    if faulty.all():
        raise InputError("no pixel of the scene has a spectrum that varies over its bands: check the file")
    windows[faulty] = np.nan
    return float(np.median(np.nanmean(np.abs(windows[~faulty]), -1)))


def _directions(pixels: np.ndarray) -> _Directions:
    energy, axes = np.linalg.eigh(_second_moment(pixels))
    energy, axes = np.maximum(energy[::-1], 0), axes[:, ::-1]
    small, large = sorted(pixels.shape)
    # The largest eigenvalue of pure noise (Marchenko and Pastur), doubled for safety.
    edge = 2 * np.median(energy[:small]) * (1 + np.sqrt(small / large)) ** 2
    count = int((energy > max(edge, _PRECISION**2 * energy.sum())).sum())
    return _Directions(energy, axes.astype(np.float32), count)


def _clean_pixels(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels of (window, y, x, band) that have data, cleaned and divided by a scale for each band.

    The scale comes second. It is NaN for a band that holds little but noise.
    """
    present = np.isfinite(windows).mean(-1) > 0.5
    pixels = windows[present]
    if pixels.shape[1] < _FEWEST_BANDS or len(pixels) < 3 * _MOST_DIRECTIONS:
        pixels, scale = bridged(pixels), np.ones(pixels.shape[1], np.float32)
        if pixels.shape[1] >= _FEWEST_BANDS:
            level = _level(pixels)
            wild = _is_useless(_band_noise(pixels, _PRECISION * level), level)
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


def _without_impulses(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace spikes and gaps by a low-rank fit, which improves as they go."""
    clean = bridged(pixels)
    level = _level(clean)
    low, high = np.percentile(_some(clean), (10, 90), axis=0).astype(np.float32)
    np.clip(clean, low - (high - low) - level, high + (high - low) + level, out=clean)
    for _ in range(_PASSES):
        noise = _band_noise(clean, _PRECISION * level)
        # Noisy bands count less, but quiet ones no more: they may only be copies of their neighbours.
        scale = np.maximum(noise / np.median(noise), 1)
        weighted = clean / scale
        shared = _directions(weighted)
        axes = shared.axes[:, : min(max(shared.above_noise, 1), _MOST_DIRECTIONS, pixels.shape[1] // 3)]
        fit = weighted @ axes @ (axes.T * scale)
        misfit = np.abs(np.subtract(pixels, fit, out=weighted), out=weighted)
        misfit[np.isnan(misfit)] = np.inf
        misfit /= np.clip(MAD_TO_SIGMA * np.median(_some(misfit), axis=0), _PRECISION * level, 1e6 * level)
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
    views = [(values, known) for values, known in views if known.sum(1).max() >= _SHORTEST_STRIPE]
    if not views or min(present.shape[1:]) < 5:
        return
    # With the mean of each line taken away, no stripe is left to pass for a material.
    centred = cube.copy()
    for axis in (1, 2):
        centred -= _line_means(centred, present, axis) * present[..., None]
    shared = _directions(centred[present])
    del centred
    common = shared.axes[:, : min(shared.above_noise, _MOST_DIRECTIONS, cube.shape[-1] // 3)]
    axes = np.linalg.qr(np.column_stack([common, cube.sum((0, 1, 2))]))[0]
    for values, known in views:
        long = known.sum(1) >= _SHORTEST_STRIPE
        if not long.any():
            continue
        means = _line_means(values, known, 1)[:, 0]
        offsets = _jumps(values @ axes, known) @ axes.T
        usual = np.median(np.linalg.norm(means[long], axis=-1))
        faulty = long & (np.linalg.norm(offsets, axis=-1) > 0.15 * usual)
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
    shared = _directions(pixels)
    rank = int(np.clip(shared.above_noise, 1, _MOST_DIRECTIONS))
    scores = (pixels @ shared.axes[:, :rank]).astype(float)
    scores -= np.median(scores, axis=0)
    suspects = np.argsort(-(scores**2 / np.maximum(scores.var(0), 1e-30)).sum(1))[:100]
    gaps = np.array([np.partition(((scores - scores[i]) ** 2).sum(1), 2)[2] for i in suspects])
    # A small patch of a real material has mixed pixels on its edge, which lead back to the rest.
    lone = gaps > np.maximum(9 * np.median(gaps), 0.2 * (scores[suspects] ** 2).sum(1))
    return np.isin(np.arange(len(pixels)), suspects[lone])


def _find_corners(pixels: np.ndarray, count: int | None, rng: np.random.Generator) -> np.ndarray:
    """`count` spectra (endmember, band), or as many as the pixels call for, the most abundant first."""
    shared = _directions(pixels)
    fewest, certain = _dimension(shared)
    most = count or (fewest if certain else min(_MOST_ESTIMATED, *pixels.shape))
    axes = shared.axes[:, : max(most + 1, min(shared.above_noise, _MOST_DIRECTIONS))]
    scores = (pixels @ axes).astype(float)
    probes = scores[rng.permutation(len(scores))[:1000]]
    best = _best(_simplices(scores, min(fewest, most), rng), probes)
    while len(best.corners) < most:
        if not count and np.linalg.norm(best.misses) < _MISSED * np.linalg.norm(probes):
            break
        # A larger simplex can trade a main material for two oddities, so it competes with plain growth.
        grown = np.vstack([best.corners, _worst_fitted(probes, best.misses)])
        larger = _best([*_simplices(scores, len(grown), rng), grown], probes)
        if not count and larger.cost > 0.75 * best.cost:
            break
        best = larger
    return best.corners @ axes.T


def _dimension(shared: _Directions) -> tuple[int, bool]:
    """How many directions matter, and whether they end sharply at the noise, as real scenes seldom do."""
    energy, rank = shared.energy, max(shared.above_noise, 1)
    # With few bands, too few directions are left over to show the level of the noise.
    if rank <= min(_MOST_ESTIMATED, len(energy) // 2 - 2) and energy[rank - 1] > 3 * energy[rank]:
        return rank, True
    # Each material varies, which adds a long tail of weak directions.
    signal = energy[: rank if len(energy) >= 2 * _MOST_ESTIMATED else None]
    left = signal.sum() - np.cumsum(signal)
    needed = min(int(np.argmax(left <= _UNEXPLAINED**2 * signal.sum())) + 1, _MOST_ESTIMATED)
    return needed, needed >= rank


def _simplices(scores: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    if count == 1:
        return [scores.mean(0, keepdims=True)]
    found = []
    for points, blur in _views(scores, count):
        simplex, _ = max((_largest_simplex(points, rng) for _ in range(_RESTARTS)), key=lambda pair: pair[1])
        found.append(np.array([scores[members].mean(0) for members in _purest(points, simplex, blur)]))
    return found


def _views(scores: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pixels in `count` coordinates, and how far noise and variation move each coordinate.

    The first view suits abundances that sum to one, and finds dark materials. The second suits uneven light.
    """
    centred = scores - scores.mean(0)
    spread = _directions(centred)
    flat = np.column_stack([centred @ spread.axes[:, : count - 1], np.ones(len(scores))])
    flat_blur = np.append(np.full(count - 1, np.sqrt(spread.energy[count - 1])), 0)
    beyond = scores[:, count].std() if scores.shape[1] > count else 0
    return [(flat, flat_blur), (scores[:, :count], np.full(count, beyond))]


def _largest_simplex(points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """N-FINDR from a VCA start: the corners' rows, and the logarithm of the volume that they enclose."""
    count = points.shape[1]
    chosen: list[int] = []
    for _ in range(count):
        direction = rng.normal(size=count)
        direction -= np.linalg.pinv(points[chosen]) @ (points[chosen] @ direction)
        chosen.append(int(np.abs(points @ direction).argmax()))
    for _ in range(10):
        before = list(chosen)
        for k in range(count):
            chosen[k] = int(np.abs(points @ np.linalg.pinv(points[chosen])[:, k]).argmax())
        if chosen == before:
            break
    return np.array(chosen), float(np.linalg.slogdet(points[chosen])[1])


def _purest(points: np.ndarray, simplex: np.ndarray, blur: np.ndarray) -> list[np.ndarray]:
    """For each corner, the pixels as pure as it within the blur. The farthest pixel alone is the noisiest."""
    corners = points[simplex]
    for _ in range(3):
        unmixing = np.linalg.pinv(corners)
        purity = points @ unmixing
        slack = np.minimum(3 * np.linalg.norm(blur[:, None] * unmixing, axis=0), _WIDEST_CORNER)
        members = list((purity >= purity.max(0) - slack).T)
        corners = np.array([points[member].mean(0) for member in members])
    return members


def _worst_fitted(probes: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """The mean of a few alike probes, from where most of the misfit gathers."""
    unit = probes / np.maximum(np.linalg.norm(probes, axis=1, keepdims=True), 1e-30)
    groups = np.argsort(-(unit @ unit.T), axis=1)[:, : 1 + len(probes) // 200]
    return probes[groups[misses[groups].sum(1).argmax()]].mean(0)


def _best(simplices: list[np.ndarray], probes: np.ndarray) -> _Candidate:
    brightness = np.linalg.norm(probes, axis=1)
    candidates = []
    for corners in simplices:
        fits = [nnls(corners.T, probe, maxiter=100 * len(corners)) for probe in probes]
        shares, misses = map(np.array, zip(*fits, strict=True))
        cost = np.mean(misses**2 / (brightness + 0.1 * brightness.mean()))  # dark materials count too
        candidates.append(_Candidate(corners[np.argsort(-shares.sum(0), kind="stable")], misses, cost))
    return min(candidates, key=lambda candidate: candidate.cost)

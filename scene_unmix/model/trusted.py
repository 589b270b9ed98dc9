"""The sample without the bands and pixels that the library cannot speak for."""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from scene_unmix.matching.match import Match
from scene_unmix.model.library import Library, Weights, usual_brightness
from scene_unmix.model.nnls import fittable_bands, useful_spectra
from scene_unmix.model.sample import Despiked, despike, has_data, thinned
from scene_unmix.solver.flags import Usual, excess_brightness
from scene_unmix.solver.library_fit import MANY_BANDS

_GROUPS = 64

_TYPICAL = 64  # pixels by which the bands are judged
_LENIENCY = 1.75  # over a trial fit's limits, so that a red edge that is merely steeper stays in
_MOST_UNFIT = 0.3  # of the bands; beyond it the fault is the library's
_LONG_GAP = 0.1  # of a pixel's bands
_FEWEST_LEFT = 0.05  # of the pixels; below it they are the exception, and no guide to the scene


@dataclass(frozen=True)
class Groups:
    """Like pixels, whose means are nearly free of noise."""

    means: np.ndarray  # (group, band)
    labels: np.ndarray  # (pixel)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.labels)

    def covariance(self, lines: np.ndarray, stripe_level: float) -> np.ndarray:
        """Of the means' errors in one band, in noise variances, if each pixel's line carries a stripe."""
        width = lines.max() + 1
        counts = np.bincount(self.labels * width + lines, minlength=len(self.means) * width)
        shares = counts.reshape(-1, width) / self.sizes[:, None]
        return np.diag(1 / self.sizes) + stripe_level**2 * shares @ shares.T


@dataclass(frozen=True)
class CleanSample:
    """The windows without spikes, and sorted into groups of like pixels whose means are free of noise."""

    windows: np.ndarray  # (window, y, x, band), with NaN for the pixels left out

    @classmethod
    def of(cls, windows: np.ndarray) -> CleanSample:
        whole = cls(windows)
        return whole.only(without_long_gaps(windows[whole.present]))

    @cached_property
    def present(self) -> np.ndarray:
        return has_data(self.windows)

    @cached_property
    def despiked(self) -> Despiked:
        return despike(self.windows[self.present])

    @cached_property
    def groups(self) -> Groups:
        return _group_pixels(self.despiked, self.present)

    @property
    def gaps(self) -> float:
        """The share of the present pixels' values that are missing."""
        return 1 - np.count_nonzero(np.isfinite(self.windows)) / self.despiked.pixels.size

    def laid_out(self, pixels: np.ndarray) -> np.ndarray:
        """Values for the present pixels, as windows."""
        windows = np.full(self.windows.shape, np.nan, np.float32)
        windows[self.present] = pixels
        return windows

    def line_means(self, windows: np.ndarray, stripes: str) -> np.ndarray:
        """Of values that are laid out, along the stripes; 0 without any."""
        if stripes == "none":
            return np.zeros((), np.float32)
        axis = 1 if stripes == "columns" else 2
        counts = np.maximum(self.present.sum(axis=axis, keepdims=True, dtype=np.float32), 1)
        return np.nansum(windows, axis=axis, keepdims=True) / counts[..., None]

    def only(self, pixels: np.ndarray, bands: np.ndarray | None = None) -> CleanSample:
        """With only some of the present pixels, and of the bands."""
        if pixels.all() and (bands is None or bands.all()):
            return self
        windows = self.windows.copy() if bands is None else self.windows.compress(bands, axis=-1)
        windows[tuple(index[~pixels] for index in np.nonzero(self.present))] = np.nan
        return CleanSample(windows)

    def vetted(self, match: Match, count: int) -> tuple[np.ndarray, np.ndarray]:
        """As `vet`, by the groups' means at `count` pixels."""
        labels, trusted = thinned(self.groups.labels, count), np.ones(len(self.groups.means), bool)
        labels = np.r_[labels, np.setdiff1d(np.arange(len(trusted)), labels)]
        kept, trusted[labels] = vet(self.groups.means[labels], match)
        return kept, trusted[self.groups.labels]


def vet(pixels: np.ndarray, match: Match) -> tuple[np.ndarray, np.ndarray]:
    """Which of the match's bands a mixture can fit, and which of the finite `pixels` to trust."""
    spectra = Library.of(match).spectra
    kept = _fittable(pixels, spectra)
    trusted = _trusted(pixels[:, kept], Library.of(match.on(match.bands[kept])))
    return kept if trusted.all() else _fittable(pixels[trusted], spectra), trusted


def without_long_gaps(pixels: np.ndarray) -> np.ndarray:
    """Which of the pixels (pixel, band) to keep. Whatever fills a long gap would pass for misfit."""
    return _unless_few(np.isnan(pixels).mean(axis=1) <= _LONG_GAP)


def _fittable(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    if pixels.shape[1] >= MANY_BANDS:
        few = thinned(pixels, _TYPICAL)
        kept = fittable_bands(few, useful_spectra(few, spectra), _LENIENCY)
        if kept.mean() >= 1 - _MOST_UNFIT and spectra[:, kept].any(axis=1).all():
            return kept
    return np.ones(pixels.shape[1], bool)


def _trusted(pixels: np.ndarray, library: Library) -> np.ndarray:
    """The pixels that would not be flagged as too bright or as poorly fitted."""
    bands, norms = pixels.shape[1], np.linalg.norm(pixels, axis=1)
    weights = Weights(brightness=usual_brightness(pixels[norms <= np.quantile(norms, 0.9)], library))
    abundance = library.solve(weights, pixels).T
    left = np.linalg.norm(pixels - abundance @ library.spectra, axis=1) / np.sqrt(bands)
    usual = Usual(weights.brightness / np.sqrt(bands), float(np.median(left)))
    totals = abundance @ excess_brightness(np.linalg.norm(library.spectra, axis=1), library.codes)
    return _unless_few(~usual.is_too_bright(totals, left) & (left <= usual.poor_residual))


def _unless_few(kept: np.ndarray) -> np.ndarray:
    return kept | (kept.mean() < _FEWEST_LEFT)


def _group_pixels(despiked: Despiked, present: np.ndarray) -> Groups:
    """`present` (window, y, x) says where the despiked pixels lie."""
    # Sorting pixels by their own noise would push the means outwards. Noise that is added for
    # the sorting and taken off for the averaging makes the two independent.
    jitter = np.random.default_rng(0).standard_normal(despiked.scores.shape, dtype=np.float32)
    own = _informative(despiked.scores + jitter, 2.0)
    around = _informative(_diagonal_means(despiked.scores, present), 0.25)
    labels = _split(np.hstack([own, around]))
    count = len(labels)
    weights = (1 / np.bincount(labels))[labels].astype(np.float32)
    average = sparse.csr_array((weights, (labels, np.arange(count))))
    origin = despiked.pixels[0]  # float32 sums of differences stay accurate
    means = average @ (despiked.pixels - origin) - (average @ jitter) @ despiked.loadings
    return Groups(means.astype(np.float64) + origin, labels)


def _informative(features: np.ndarray, noise_variance: float) -> np.ndarray:
    """The features that hold more than noise, scaled by the share of their variance that is not noise."""
    variance = features.var(axis=0)
    share = 1 - noise_variance / np.maximum(variance, 1e-9)
    useful = (share > 0.05) | (share == share.max())
    return features[:, useful] * np.maximum(share[useful], 0.01)


def _diagonal_means(scores: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The mean of each pixel's four diagonal neighbours, which share no stripe with it."""
    maps = np.zeros((*present.shape, scores.shape[1] + 1), np.float32)
    maps[present] = np.column_stack([scores, np.ones(len(scores), np.float32)])
    padded = np.pad(maps, ((0, 0), (1, 1), (1, 1), (0, 0)))
    vertical = padded[:, :-2] + padded[:, 2:]
    sums = (vertical[:, :, :-2] + vertical[:, :, 2:])[present]
    return sums[:, :-1] / np.maximum(sums[:, -1:], 1)


def _split(features: np.ndarray) -> np.ndarray:
    """Labels from halving, again and again, the group with the most scatter along its widest feature."""
    columns = np.ascontiguousarray(features.T, np.float32)
    heap: list[tuple[float, int, np.ndarray, np.ndarray]] = []

    def push(members: np.ndarray) -> None:
        values = columns.take(members, axis=1)
        values -= values.mean(axis=1, keepdims=True)
        scatter = np.einsum("fn,fn->f", values, values)
        above = values[scatter.argmax()] > 0
        divisible = above.any() and not above.all()
        heapq.heappush(heap, (-float(scatter.max()) * divisible, int(members[0]), members, above))

    push(np.arange(len(features)))
    while len(heap) < _GROUPS and heap[0][0] < 0:
        _, _, members, above = heapq.heappop(heap)
        push(members[above])
        push(members[~above])
    labels = np.empty(len(features), np.int64)
    for label, (_, _, members, _) in enumerate(sorted(heap, key=lambda item: item[1])):
        labels[members] = label
    return labels

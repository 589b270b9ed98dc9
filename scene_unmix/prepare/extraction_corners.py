"""Finds the corners of a cloud of clean spectra, and how many there are."""

import numpy as np
from scipy.optimize import nnls

from scene_unmix.prepare.extraction_cleaning import MOST_DIRECTIONS, directions

MOST_ESTIMATED = 12
UNEXPLAINED = 0.025  # the share of the signal that an estimated number of endmembers may leave
RESTARTS = 4
WIDEST_CORNER = 0.3  # in abundance


def count_endmembers(pixels: np.ndarray) -> int:
    """The number of directions above the noise if they end sharply; in real scenes they seldom do."""
    shared = directions(pixels)
    energy, rank = shared.energy, max(shared.above_noise, 1)
    if rank <= MOST_ESTIMATED and rank < len(energy) // 2 and energy[rank - 1] > 3 * energy[rank]:
        return rank
    # Each material varies, which adds a long tail of weak directions. Keep those that matter.
    signal = energy[: rank if len(energy) >= 2 * MOST_ESTIMATED else None]
    left = signal.sum() - np.cumsum(signal)
    return min(int(np.argmax(left <= UNEXPLAINED**2 * signal.sum())) + 1, MOST_ESTIMATED)


def find_corners(pixels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` spectra (endmember, band), the most abundant first."""
    if count == 1:
        return pixels.mean(0, dtype=float)[None]
    shared = directions(pixels)
    axes = shared.axes[:, : max(count + 1, min(shared.above_noise, MOST_DIRECTIONS))]
    scores = (pixels @ axes).astype(float)
    probes = scores[rng.permutation(len(scores))[:1000]]
    candidates = []
    for points, blur in _views(scores, count):
        simplex = max((_largest_simplex(points, rng) for _ in range(RESTARTS)), key=lambda found: found[1])[0]
        corners = np.array([scores[members].mean(0) for members in _purest(points, simplex, blur)])
        candidates.append((*_fit(corners, probes), corners))
    _, shares, corners = min(candidates, key=lambda candidate: candidate[0])
    return corners[np.argsort(-shares, kind="stable")] @ axes.T


def _views(scores: np.ndarray, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pixels in `count` coordinates, and how far noise and variation move each coordinate.

    The first view suits abundances that sum to one, and finds dark materials. The second suits uneven light.
    """
    centred = scores - scores.mean(0)
    spread = directions(centred)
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
        slack = np.minimum(3 * np.linalg.norm(blur[:, None] * unmixing, axis=0), WIDEST_CORNER)
        members = list((purity >= purity.max(0) - slack).T)
        corners = np.array([points[member].mean(0) for member in members])
    return members


def _fit(corners: np.ndarray, probes: np.ndarray) -> tuple[float, np.ndarray]:
    """How badly non-negative mixtures of the corners miss the probes, and each corner's total abundance."""
    shares, misses = zip(
        *(nnls(corners.T, probe, maxiter=100 * len(corners)) for probe in probes), strict=True
    )
    brightness = np.linalg.norm(probes, axis=1)
    return float(np.mean(np.square(misses) / (brightness + 0.1 * brightness.mean()))), np.sum(shares, axis=0)

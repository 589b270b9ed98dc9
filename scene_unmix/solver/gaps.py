"""Stands in for the values that a pixel lacks, or that are spikes, before the library is fitted to it."""

import numpy as np

MANY_BANDS = 20  # with fewer, each band is needed, and nothing can tell which of them is at fault
_MOST_SHAPES = 32
_AT_ONCE = 256  # pixels, each of which has a matrix of its own
_SPIKE = 0.7  # of the level of the bands around it, or of a usual pixel; no absorption that deep is so narrow
_STANDS_OUT = 6.0  # times the mean size of a pixel's residual, which is 4.8 standard deviations


def library_shapes(spectra: np.ndarray) -> np.ndarray:
    """Rows whose sum with unit random weights varies as the spectra do. All are in noise levels."""
    variances, directions = np.linalg.eigh(spectra.T @ spectra / len(spectra))
    count = int(np.clip(np.count_nonzero(variances > 1), 1, _MOST_SHAPES))
    return np.ascontiguousarray((directions * np.sqrt(np.abs(variances))).T[-count:])


def filled(values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """`values` (pixel, band) with each NaN as the other bands predict it, for a pixel like the library."""
    gaps = np.isnan(values)
    values, gappy = np.where(gaps, 0.0, values), np.flatnonzero(gaps.any(axis=1))
    for start in range(0, len(gappy), _AT_ONCE):
        rows = gappy[start : start + _AT_ONCE]
        seen = shapes * ~gaps[rows][:, None]
        weights = np.linalg.solve(seen @ shapes.T + np.eye(len(shapes)), seen @ values[rows][..., None])
        values[rows] = np.where(gaps[rows], weights[..., 0] @ shapes, values[rows])
    return values


def least_spike(level: float, bands: int) -> float:
    """`level` is the root mean square of a usual pixel."""
    return _SPIKE * level if bands >= MANY_BANDS else np.inf


def spikes(pixels: np.ndarray, level: float) -> np.ndarray:
    """The values (pixel, band) that lie far from the median of five bands. The library plays no part."""
    padded = np.pad(pixels, ((0, 0), (2, 2)), mode="reflect")
    around = np.sort(np.lib.stride_tricks.sliding_window_view(padded, 5, axis=1))[..., 2]
    return np.abs(pixels - around) > np.maximum(_SPIKE * np.abs(around), least_spike(level, pixels.shape[1]))


def faded(residual: np.ndarray, threshold: float) -> np.ndarray:
    """The rounds' `residual` (pixel, band), with what stands out within a pixel faded away.

    A pixel that the working set fits badly in many bands keeps its residual, for the library to explain.
    """
    size = np.abs(np.nan_to_num(residual))
    limit = np.full((len(size), 1), threshold, size.dtype)
    for _ in range(3):  # from below, so that no value is wild enough to carry the limit away
        limit = np.maximum(_STANDS_OUT * np.minimum(size, limit).mean(axis=1, keepdims=True), threshold)
    return residual * (limit / np.maximum(size, limit)) ** 2

"""The spacing of a wavelength grid, and the holes in it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_NEIGHBOURS = 5
_SMALLEST_HOLE = 25.0  # nm


def usual_steps(centres: np.ndarray) -> np.ndarray:
    """For each step of an ascending grid, the longer of the median steps just before and just after it."""
    steps = np.diff(centres)
    if len(steps) < 2:
        return steps
    windows = sliding_window_view(np.pad(steps, _NEIGHBOURS, mode="reflect"), _NEIGHBOURS)
    medians = np.sort(windows, axis=1)[:, _NEIGHBOURS // 2]
    return np.maximum(medians[: len(steps)], medians[_NEIGHBOURS + 1 :])


def holes(centres: np.ndarray) -> np.ndarray:
    """Which steps span bands that were cut out, as the water-vapour bands often are."""
    steps = np.diff(centres)
    if len(steps) < 2 * _NEIGHBOURS:
        return np.zeros(len(steps), bool)
    return steps > np.maximum(3.5 * usual_steps(centres), _SMALLEST_HOLE)


def ascending(
    values: np.ndarray, source: np.ndarray, fwhm: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Sort by wavelength, and average the samples that share one."""
    if np.all(np.diff(source) > 0):
        return values, source, fwhm
    order = np.argsort(source, kind="stable")
    centres, starts = np.unique(source[order], return_index=True)
    known = np.isfinite(values[:, order])
    counts = np.add.reduceat(known.astype(float), starts, axis=1)
    sums = np.add.reduceat(np.where(known, values[:, order], 0), starts, axis=1)
    means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
    return means, centres, None if fwhm is None else fwhm[order][starts]

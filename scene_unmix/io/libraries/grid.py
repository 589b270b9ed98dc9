"""The spacing of a wavelength grid, and the holes in it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_NEIGHBOURS = 5
_SMALLEST_HOLE = 25.0  # nm


def usual_steps(ascending: np.ndarray) -> np.ndarray:
    """For each step of a grid, the median step just before it or just after it, whichever is longer."""
    steps = np.diff(ascending)
    if len(steps) < 2:
        return steps
    windows = sliding_window_view(np.pad(steps, _NEIGHBOURS, mode="reflect"), _NEIGHBOURS)
    medians = np.sort(windows, axis=1)[:, _NEIGHBOURS // 2]
    return np.maximum(medians[: len(steps)], medians[_NEIGHBOURS + 1 :])


def holes(ascending: np.ndarray) -> np.ndarray:
    """Which steps span bands that were cut out, as the water-vapour bands often are."""
    steps = np.diff(ascending)
    if len(steps) < 2 * _NEIGHBOURS:
        return np.zeros(len(steps), bool)
    return steps > np.maximum(3.5 * usual_steps(ascending), _SMALLEST_HOLE)

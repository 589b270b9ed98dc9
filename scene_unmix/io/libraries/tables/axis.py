"""Whether a run of numbers in a table is its band axis, or one more spectrum."""

from enum import IntEnum

import numpy as np

from scene_unmix.io.libraries.spectra import BRIGHTEST

_DETECTOR = 100  # No spectrometer's detector has fewer pixels.


class Axis(IntEnum):
    """How well a column serves as the band axis."""

    NONE = 0
    DOUBTFUL = 1  # rises as wavelengths do, but so does bare soil
    COUNTS = 2
    UNSORTED = 3
    WAVELENGTHS = 4


def counts_bands(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and len(values) > 1 and np.all(np.diff(values) == 1))


def in_range(values: np.ndarray) -> bool:
    """Whether these could be wavelengths in nm, or in micrometres."""
    low, high = values.min(), values.max()
    in_microns = 0.19 <= low <= 8 and 0.45 <= high <= 300 and np.any(values % 1)
    return bool(in_microns or 150 <= low <= high <= 3e5)


def judge_marked(values: np.ndarray) -> Axis:
    """For numbers that a title or their place marks as the axis."""
    return Axis.WAVELENGTHS if _one_way(values) >= 0.85 and in_range(values) else Axis.UNSORTED


def judge_unmarked(values: np.ndarray, others: np.ndarray, has_name: bool) -> Axis:
    """For numbers with only themselves to go by, and the `others` beside them."""
    others = others[np.isfinite(others)]
    if len(values) < 3 or not len(others) or not in_range(values):
        return Axis.NONE
    in_nm = values.min() >= 150
    low, high = (values.min(), values.max()) if in_nm else (1000 * values.min(), 1000 * values.max())
    # No reflectance is that large beside others that small.
    stands_apart = others.max() <= BRIGHTEST < values.max()
    steps = np.diff(np.sort(values))
    even = np.mean(np.abs(steps - np.median(steps)) < 0.05 * np.median(steps)) >= 0.7
    if _one_way(values) < 0.97:
        shuffled = (stands_apart and in_nm) or (even and len(values) >= 8 and in_nm and steps.min() > 0)
        return Axis.UNSORTED if shuffled and high > 1.1 * low else Axis.NONE
    starts_in_blue = 290 <= low <= 470
    if stands_apart or (starts_in_blue and 2300 <= high <= 2600) or (in_nm and others.max() <= 120):
        return Axis.WAVELENGTHS
    if not in_nm and high <= 1200 and others.max() <= BRIGHTEST:
        # These are fair values of reflectance too, and a made-up spectrum may well be a straight line.
        if high < 600 or low < 290 or (has_name and not starts_in_blue):
            return Axis.NONE
        return Axis.WAVELENGTHS if even and starts_in_blue and not has_name else Axis.DOUBTFUL
    if (even or (in_nm and _drifts(steps))) and low <= 1100:
        return Axis.WAVELENGTHS
    return Axis.DOUBTFUL if low <= 1100 or not has_name else Axis.NONE


def _drifts(steps: np.ndarray) -> bool:
    """As a grating's steps do: many, each like the one before, and none twice another."""
    alike = np.abs(np.diff(steps)) < 0.05 * steps[1:]
    return bool(len(steps) >= _DETECTOR and steps.max() < 2 * steps.min() and alike.mean() >= 0.7)


def _one_way(values: np.ndarray) -> float:
    """The share of steps that go the usual way."""
    steps = np.diff(values)
    return float(max(np.mean(steps > 0), np.mean(steps < 0))) if len(steps) else 0.0

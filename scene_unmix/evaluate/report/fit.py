"""How well the library explains the scene, judged at full resolution one window at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.ndimage import minimum_filter, uniform_filter

from scene_unmix.evaluate.materials import Material
from scene_unmix.evaluate.thumbnail import windows

NOISE_MULTIPLE = 2.0
SIGNAL_SHARE = 0.15
IMPULSE_IN_SIGNALS = 2.5
EXTRA_OUTLIERS = 0.15  # more than this above the usual share is no longer a few impulses

Test = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass
class Fit:
    pixels: int = 0  # that have data
    residual: float = float("nan")  # the median
    outliers: float = 0.0  # the mean share of a pixel's bands
    poor: int = 0  # pixels that are explained badly
    patch: bool = False  # whether some of those fill a 3 x 3 square
    worst: tuple[int, int] = (0, 0)
    typical: tuple[int, int] = (0, 0)  # a pixel near the centre with a usual residual


def judge_fit(result: xr.Dataset, present: list[Material]) -> Fit:
    maps = result[["residual_rmse", "outlier_fraction"]].transpose("y", "x")
    shape = maps["residual_rmse"].shape
    fit, samples, centres = Fit(), [], []
    for rows, columns in windows(shape):
        residual, outliers = _read(maps, rows, columns)
        known = np.flatnonzero(np.isfinite(residual))
        fit.pixels += len(known)
        fit.outliers += float(np.nansum(outliers, dtype=float))
        known = known[:: len(known) // 20_000 | 1]
        samples.append(np.stack([residual.flat[known], outliers.flat[known]]))
        centres.append(
            np.column_stack(np.unravel_index(known, residual.shape)) + np.array([rows.start, columns.start])
        )
    if not fit.pixels:
        return fit
    sample, places = np.concatenate(samples, 1), np.concatenate(centres)
    fit.residual, usual_outliers = np.median(np.nan_to_num(sample), 1).tolist()
    fit.outliers /= fit.pixels
    usual = places[np.argsort(np.abs(sample[0] - fit.residual))[: 1 + len(places) // 10]]
    fit.typical = tuple(usual[np.abs(usual - np.divide(shape, 2)).sum(1).argmin()].tolist())
    _find_poor(fit, maps, _poor_fit_test(result, present, fit.residual, usual_outliers))
    return fit


def _read(maps: xr.Dataset, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
    part = maps.isel(y=rows, x=columns)
    return part["residual_rmse"].values, part["outlier_fraction"].values


def _poor_fit_test(result: xr.Dataset, present: list[Material], median: float, usual_outliers: float) -> Test:
    """A bad residual is large beside both the noise and the signal, and is not due to impulses."""
    spectra = np.nan_to_num(result["spectra"].transpose("endmember", "band").values)
    signal = np.sqrt(np.mean(np.square(sum(material.mean * spectra[material.index] for material in present))))
    noise = result.attrs.get("sensor_noise")
    limit = max(NOISE_MULTIPLE * (median if noise is None else float(noise)), SIGNAL_SHARE * float(signal))
    impulse = IMPULSE_IN_SIGNALS * float(signal)

    def test(residual: np.ndarray, outliers: np.ndarray) -> np.ndarray:
        impulses = np.where(outliers <= usual_outliers + EXTRA_OUTLIERS, outliers, 0)
        return residual**2 > limit**2 + impulses * impulse**2

    return test


def _find_poor(fit: Fit, maps: xr.Dataset, test: Test) -> None:
    highest = (False, -1.0)
    for rows, columns in windows(maps["residual_rmse"].shape):
        residual, outliers = _read(maps, rows, columns)
        poor = test(residual, outliers)
        poor &= uniform_filter(poor.astype(np.float32), 3) > 0.4  # a pixel on its own is bad luck
        fit.poor += int(poor.sum())
        inside = minimum_filter(poor, 3)
        patch = bool(inside.any())
        badness = np.nan_to_num(residual, nan=-1) * (inside if patch else 1)
        if (patch, badness.max()) > highest:
            highest = (patch, float(badness.max()))
            row, column = np.unravel_index(badness.argmax(), badness.shape)
            fit.worst = (int(row + rows.start), int(column + columns.start))
    fit.patch = highest[0]

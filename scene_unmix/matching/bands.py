"""Which of a scene's bands are in use, and why the others are not."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import listing
from scene_unmix.matching.names import band_coord

_PIXELS = 256  # enough to judge brightness
_PIXELS_TO_CALL_CONSTANT = 16


class Bands:
    """The scene's bands that are still in use, and a note for each reason that some are not."""

    def __init__(self, scene: xr.DataArray) -> None:
        self.wavelength = band_coord(scene, "wavelength")
        self.used = np.ones(scene.sizes["band"], bool)
        self.notes: list[str] = []

    def drop(self, unwanted: np.ndarray, reason: str) -> None:
        dropped = np.flatnonzero(unwanted & self.used)
        if not len(dropped):
            return
        self.used[dropped] = False
        count = f"{len(dropped)} band{'s' * (len(dropped) > 1)}"
        self.notes.append(f"Left out {count} {reason}: {spans(dropped, self.wavelength)}.")
        if not self.used.any():
            raise InputError(f"No band of the scene is left to unmix. {' '.join(self.notes)}")


def spans(bands: np.ndarray, wavelength: np.ndarray | None) -> str:
    """Runs of bands in words."""
    labels = np.arange(bands.max() + 1) if wavelength is None else wavelength
    runs = np.split(bands, np.flatnonzero(np.diff(bands) > 1) + 1)
    ends = [dict.fromkeys(f"{end:.0f}" for end in (labels[run].min(), labels[run].max())) for run in runs]
    text = listing(["-".join(pair) for pair in ends], 8)
    return f"{text} (counting from 0)" if wavelength is None else f"{text} nm"


def ignored(bands: Bands, ignore: Iterable[Sequence[float]]) -> np.ndarray:
    try:
        ranges = np.sort(np.atleast_2d(np.array(list(ignore), dtype=float)), axis=1)
        if ranges.size and (ranges.shape[1:] != (2,) or np.isnan(ranges).any()):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            "Ranges to ignore are (from, to) pairs in nm, such as [(1340, 1450)]; for bands by name or "
            "number, use ignore_bands= of open_scene (--ignore-bands)"
        ) from None
    if not ranges.size:
        return np.zeros_like(bands.used)
    if bands.wavelength is None:
        raise InputError(
            "Wavelength ranges cannot be ignored, since neither scene nor library has wavelengths; "
            "give the scene's with wavelengths= (--wavelengths)"
        )
    ranges[ranges[:, 1] < 100] *= 1000  # Only micrometres are that small.
    return np.any((bands.wavelength >= ranges[:, :1]) & (bands.wavelength <= ranges[:, 1:]), axis=0)


def drop_dead_bands(bands: Bands, sample: np.ndarray) -> np.ndarray:
    """Drop the bands that hold no data or a single value, and return a few of the pixels with data."""
    pixels = _with_data(sample[_spread(len(sample))])
    if len(pixels) < _PIXELS // 2 < len(sample) // 2:
        sample = _with_data(sample)
        pixels = sample[_spread(len(sample))]
    if not len(pixels):
        if np.isfinite(sample).any():
            return pixels
        raise InputError("The scene has no data: every pixel that was sampled is empty or fill")
    low, high = np.fmin.reduce(pixels), np.fmax.reduce(pixels)
    suspects, counts = np.flatnonzero(~(low < high)), np.zeros(len(low), int)
    if len(suspects):
        # The few pixels may have missed what varies, so ask them all. Zeros among other values are fill.
        values = sample[:, suspects]
        values = np.where((values == 0) & (low[suspects] != 0), np.nan, values)
        low[suspects], high[suspects] = np.fmin.reduce(values), np.fmax.reduce(values)
        counts[suspects] = np.isfinite(values).sum(0)
    bands.drop(np.isnan(low), "with no data")
    constant = low == high
    uniform_scene = constant[bands.used].mean() > 0.5
    # Where a constant could be chance, only a marker such as EMIT's -0.01 is taken for one.
    constant &= (low < 0) | ((counts >= _PIXELS_TO_CALL_CONSTANT) & ~uniform_scene)
    bands.drop(constant, "with the same value in every pixel")
    return pixels


def _spread(count: int) -> np.ndarray:
    """A fixed choice of rows. Golden-ratio steps do not fall into step with the scene's columns."""
    if count <= _PIXELS:
        return np.arange(count)
    return (np.arange(_PIXELS) * (np.sqrt(5) - 1) / 2 % 1 * count).astype(int)


def _with_data(pixels: np.ndarray) -> np.ndarray:
    return pixels[(np.abs(pixels) > 0).any(1)]

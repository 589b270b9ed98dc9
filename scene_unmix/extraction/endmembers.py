"""A library taken from the scene itself, for users who have none."""

import logging
import math
from collections.abc import Sequence
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.extraction.cleaning import clean_pixels, directions
from scene_unmix.extraction.corners import find_corners
from scene_unmix.io.scenes.opening import open_scene
from scene_unmix.io.scenes.window import WindowReader, window_reader
from scene_unmix.model.sample.sampling import SAMPLE_PIXELS, Window, sample_scene

log = logging.getLogger(__name__)

PARTS = 4  # a material is only found if it is sampled, so take several samples' worth


def extract_endmembers(scene: Any, n: int | None = None, seed: int = 0) -> xr.DataArray:
    """The `n` purest spectra of a scene (opened, or a path or array), as a library in the scene's units.

    Without `n`, their number is estimated. Bands that are bad or hold no data are NaN.
    """
    if n is not None and (not isinstance(n, Integral) or isinstance(n, bool) or n < 1):
        raise InputError(f"the number of endmembers must be a whole number above 0, not {n!r}")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number from 0 up, not {seed!r}")
    scene = open_scene(scene)
    windows = _sample(window_reader(scene))
    usable = usable_bands(windows, scene)
    windows = windows[..., usable]
    level = _blank_faults(windows)
    pixels, scale = clean_pixels(np.divide(windows, level, out=windows))
    if n and n > min(pixels.shape):
        raise InputError(
            f"{n} endmembers cannot be told apart with {pixels.shape[1]} usable bands and {len(pixels)} "
            f"sampled pixels: ask for at most {min(pixels.shape)}"
        )
    if n and n > (distinct := directions(pixels).above_noise) and pixels.shape[1] > 2 * n:
        log.warning("Only %d spectra stand out from the noise, so some of the %d will be alike", distinct, n)
    corners = find_corners(pixels, n, np.random.default_rng(seed))
    if n is None:
        n = len(corners)
        log.info("Extracted %d endmembers: further ones would explain little more of the scene", n)
    spectra = np.full((n, len(usable)), np.nan, np.float32)
    spectra[:, usable] = corners * scale * level
    return as_library(spectra, [f"endmember {number + 1}" for number in range(n)], scene)


def as_library(spectra: np.ndarray, names: Sequence[str], scene: xr.DataArray) -> xr.DataArray:
    """Spectra of a scene, with its bands and in its units."""
    labels = ("wavelength", "fwhm", "band_name")
    coords = {name: scene[name].variable for name in labels if name in scene.coords}
    coords["endmember"] = xr.Variable("endmember", np.array(names, object))
    attrs = {"source": f"extracted from {scene.attrs.get('source', 'memory')}", "format": "extracted"}
    attrs["scale_known"] = scene.attrs.get("scale_known", 0)
    return xr.DataArray(spectra, coords, ("endmember", "band"), attrs=attrs)


def _sample(reader: WindowReader) -> np.ndarray:
    """A sample of each of a few equal parts of the scene, as (window, y, x, band)."""
    rows, columns, bands = reader.shape
    parts = 1 if rows * columns <= SAMPLE_PIXELS else PARTS
    down = int(np.clip(2 ** round(math.log2(parts * rows / columns) / 2), 1, parts))
    height, width = -(-rows // down), -(-columns // (parts // down))
    tops = np.linspace(0, rows - height, down, dtype=int).tolist()
    lefts = np.linspace(0, columns - width, parts // down, dtype=int).tolist()
    samples = [_sample_part(reader, corner, (height, width, bands)) for corner in product(tops, lefts)]
    found = [sample for sample in samples if isinstance(sample, np.ndarray)]
    if not found:
        raise next(sample for sample in samples if isinstance(sample, InputError))
    return np.concatenate(found)


def _sample_part(
    reader: WindowReader, corner: Sequence[int], shape: Sequence[int]
) -> np.ndarray | InputError:
    """A part without data is not an error unless all are so, but a failed read is."""
    reading = False

    def read(windows: Sequence[Window]) -> list[np.ndarray]:
        nonlocal reading
        reading = True
        moved = ([slice(s.start + at, s.stop + at) for s, at in zip(w, corner, strict=True)] for w in windows)
        blocks = [np.array(reader.read(*window)) for window in moved]
        reading = False
        return blocks

    try:
        return sample_scene(shape, read, scatter=False).windows
    except InputError as error:
        if reading:
            raise
        return error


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


def _blank_faults(windows: np.ndarray) -> float:
    """Blank dead and saturated pixels, with one value in nearly all bands; return the usual brightness."""
    known = np.isfinite(windows).sum(-1)
    middle = np.take_along_axis(np.sort(windows, -1), known[..., None] // 2, -1)
    faulty = ((windows == middle).sum(-1) > 0.9 * known) | (2 * known <= windows.shape[-1])
    if faulty.all():
        raise InputError("no pixel of the scene has a spectrum that varies over its bands: check the file")
    windows[faulty] = np.nan
    return float(np.median(np.nanmean(np.abs(windows[~faulty]), -1)))

"""Bring a library onto a scene's bands and into its units, and report what that took."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from scene_unmix.core.notes import Notes, warn
from scene_unmix.errors import InputError
from scene_unmix.matching import usable_bands
from scene_unmix.matching.resample import resample, resample_to_curves, same_bands, same_wide_bands
from scene_unmix.matching.scale import library_factor
from scene_unmix.matching.usable_bands import UsableBands, band_coord
from scene_unmix.readers import sensors

Ranges = Iterable[Sequence[float]]

_TOUCHES = 0.12  # the share of a band's response that lies beyond half its width, on one side


@dataclass(frozen=True)
class Match:
    """A library as it is used on one scene."""

    bands: np.ndarray  # positions of the scene's bands that are used, ascending
    spectra: np.ndarray  # (endmember, len(bands)), finite, in the scene's units; zeros where not usable
    names: tuple[str, ...]
    classes: tuple[str, ...] | None
    usable: np.ndarray
    library_scale: float
    notes: Notes
    offset_known: bool = False  # The scene came with an offset, or with word that it has none.

    def on(self, bands: Sequence[int] | np.ndarray) -> Match:
        """The same with only these of its bands, given as positions in the scene."""
        kept = np.isin(self.bands, bands)
        return replace(self, bands=self.bands[kept], spectra=self.spectra[:, kept])


def match_library(
    scene: xr.DataArray, library: xr.DataArray, sample: np.ndarray, ignore: Ranges = (), rescale: bool = True
) -> Match:
    """Resample `library` to the bands of `scene`, of which only the labels are read.

    `sample` is (pixels, band) with NaN for no data, and `ignore` holds (from, to) ranges in nm. With
    `rescale` the library is brought to the scene's units; the scene is never rescaled.
    """
    bands, spectra = line_up(scene, library, ignore)
    pixels = usable_bands.drop_dead_bands(bands, sample)
    names = tuple(map(str, library["endmember"].to_numpy()))
    usable = usable_bands.settle_gaps(bands, spectra, names)
    used = np.flatnonzero(bands.used)
    spectra = np.where(usable[:, None], spectra[:, used], 0.0)
    pixels = pixels[:, used]
    pixels = pixels[np.isfinite(pixels).any(1)]
    factor, offset_known = 1.0, bool(scene.attrs.get("offset_known"))
    if rescale and len(pixels):
        stated = bool(scene.attrs.get("scale_known")), bool(library.attrs.get("scale_known"))
        wavelength = None if bands.wavelength is None else bands.wavelength[used]
        factor = library_factor(pixels, spectra[usable], wavelength, stated, offset_known, bands.notes)
    classes = tuple(map(str, library["class"].to_numpy())) if "class" in library.coords else None
    return Match(used, spectra * factor, names, classes, usable, factor, bands.notes, offset_known)


def line_up(scene: xr.DataArray, library: xr.DataArray, ignore: Ranges) -> tuple[UsableBands, np.ndarray]:
    """The library at every band of the scene, NaN where it has nothing to say."""
    bands = UsableBands(scene)
    bands.notes += Notes.of("library", library.attrs.get("notes", ()))
    target, source = bands.wavelength, band_coord(library, "wavelength")
    values = np.asarray(library.to_numpy(), float)
    filled = usable_bands.filled_bands(values)
    # The last row finds the scene's bands that touch a filled one.
    values = np.vstack([np.where(filled, np.nan, values), filled])
    if target is None or source is None:
        place = usable_bands.pair_bands(scene, library, bands.notes)
        spectra, outside = np.where(place < 0, np.nan, values[:, place]), place < 0
        if source is not None and not outside.any():
            bands.wavelength = source[place]
    else:
        spectra = _by_wavelength(bands, values, source, band_coord(library, "fwhm"), scene)
        outside = np.isnan(spectra).all(0) & ((target < source.min()) | (target > source.max()))
    spectra, touching = spectra[:-1], spectra[-1] > _TOUCHES
    if (good := band_coord(scene, "good_band")) is not None:
        bands.drop(good == 0, "that the scene marks as bad")
    bands.drop(usable_bands.ignored_bands(bands, ignore), "in the ranges to ignore")
    bands.drop(outside, "that the library lacks" if source is None else "outside the library's range")
    bands.drop(touching, "where every spectrum of the library is zero or fill")
    bands.drop(np.isfinite(spectra).sum(0) == 0, "in gaps of the whole library")
    return bands, spectra


def _by_wavelength(
    bands: UsableBands, values: np.ndarray, source: np.ndarray, widths: np.ndarray | None, scene: xr.DataArray
) -> np.ndarray:
    target, fwhm = scene["wavelength"].to_numpy().astype(float), band_coord(scene, "fwhm")
    position = same_bands(source, target)
    is_sensor = bool(scene.attrs.get("sensor")) or "response" in scene.coords
    # A named sensor's nominal centres can lie far from its measured ones.
    wide = None if fwhm is None else same_wide_bands(source, target, fwhm / (2 if is_sensor else 4))
    if np.any(position < 0) and wide is not None:
        note = "The library's bands lie within the scene's, and are taken to be the same bands."
        bands.notes.info("paired_bands", note)
        return np.where(wide < 0, np.nan, values[:, wide])
    spectra = values[:, position]
    if np.any(position < 0):
        if is_sensor and fwhm is not None:
            curves, how = _curves(scene, target, fwhm)
            resampled = resample_to_curves(values, source, widths, curves)
        else:
            how = "the band spacing as their width, since it gives no FWHM" if fwhm is None else "its FWHM"
            resampled = resample(values, source, widths, target, fwhm)
        spectra = np.where(position < 0, resampled, spectra)
        if np.all(position < 0):
            note = f"The library's {len(source):,} bands were resampled to the scene's, with {how}."
            bands.notes.info("resampled", note)
    if np.isfinite(spectra[:-1]).any(0).sum() < min(2, len(target)):
        raise InputError(
            f"The library ({source.min():.0f}-{source.max():.0f} nm) has no values at the scene's "
            f"wavelengths ({target.min():.0f}-{target.max():.0f} nm); use one that covers them, or check "
            "their units"
        )
    return spectra


def _curves(scene: xr.DataArray, centres: np.ndarray, fwhm: np.ndarray) -> tuple[list[np.ndarray], str]:
    """Each band's response, and where they came from. A filter without a curve is taken as flat."""
    texts = scene["response"].values if "response" in scene.coords else [sensors.FLAT] * len(centres)
    known = list(map(sensors.curve, texts, centres, strict=True))
    flat = [np.array([ends, [1, 1]]) for ends in zip(centres - fwhm / 2, centres + fwhm / 2, strict=True)]
    measured = any(curve is not None for curve in known)
    how = "their measured responses" if measured else "flat responses over their widths"
    if not sensors.has_measured() and any(map(sensors.sensors_band, texts, centres, strict=True)):
        how += ": the measured ones, which can differ by several percent, need the extra scene-unmix[sensors]"
        warn("nominal_responses", f"The library is resampled with {how}.")
    return [even if curve is None else curve for curve, even in zip(known, flat, strict=True)], how

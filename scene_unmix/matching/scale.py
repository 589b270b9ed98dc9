"""Whether scene and library store reflectance in the same units, and the factor if they do not.

Tests on the ratio of the two come first, so that multiplying both by one number changes nothing. The
absolute level is asked only when the ratio leaves a doubt: a dark scene, or another unit?
"""

from dataclasses import dataclass

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import BRIGHTEST, is_flat
from scene_unmix.matching.offsets import MOST_BANDS, USUAL_OFFSETS, refuse_counts

SCENE_OPTION = "open_scene(scale=) or --scene-scale"
LIBRARY_OPTION = "open_library(scale=) or --library-scale"
_OFFSETS = f" A scale alone is wrong for a product with an offset: {USUAL_OFFSETS}."
_UNIT_NAMES = {1.0: "0-1", 100.0: "percent", 1e4: "reflectance x 10,000"}
_SHADE = 0.25  # A flat spectrum with less of the brightest one's level tells nothing of the units.
_DARKEST_MATERIAL = 0.03  # Even soot reflects more.
_ALIKE = np.radians(6)
# Centre and shoulders, in nm, of the oxygen and water-vapour lines that atmospheric correction removes;
# how near a band must lie; and the share of the shoulders' level below which the line is still there.
_LINES = (((762, 748, 778), 5, 0.85), ((940, 870, 1000), 12, 0.7), ((1130, 1060, 1240), 12, 0.7))


@dataclass(frozen=True)
class _Levels:
    scene_peak: float
    library_peak: float
    ratio: float  # the scene's bright pixels over the library's bright spectra
    gain: float | None  # the same pixels over the spectrum that has their shape, if one has
    whole_numbers: bool

    def fits(self, factor: float, low: float, high: float) -> bool:
        """Whether abundances would sum to between `low` and `high`, by either measure."""
        return low <= self.ratio / factor <= high or self.shape_fits(factor, low, high)

    def shape_fits(self, factor: float, low: float = 0.5, high: float = 2.0) -> bool:
        return self.gain is not None and low <= self.gain / factor <= high


def library_factor(
    pixels: np.ndarray,
    spectra: np.ndarray,
    wavelength: np.ndarray | None,
    stated: tuple[bool, bool],
    offset_known: bool = False,
) -> tuple[float, list[str]]:
    """The factor that brings `spectra` to the units of `pixels` (NaN = no data), and what to report.

    `stated` says whether the scene and the library came with their scale.
    """
    shade = is_flat(spectra) & (spectra[:, 0] < _SHADE * spectra.mean(1).max())
    spectra = spectra if shade.all() else spectra[~shade]
    levels = _measure(pixels, spectra)
    if levels is None:
        return 1.0, []
    trusted = all(stated) and max(levels.scene_peak, levels.library_peak) <= BRIGHTEST
    factor = 1.0 if trusted else _choose(levels)
    if not offset_known:
        refuse_counts(pixels, spectra / (usual_unit(levels.library_peak) or 1))
    notes = []
    if wavelength is not None and not stated[0]:
        unexplained = factor != 1 and levels.gain is None and levels.scene_peak > BRIGHTEST
        if _shows_atmosphere(pixels, spectra, wavelength):
            raise _radiance_error("shows the atmosphere's oxygen and water-vapour lines")
        if unexplained and _fades_like_sunlight(pixels, wavelength):
            raise _radiance_error("fades towards long wavelengths as sunlight does")
    offsets = _OFFSETS if pixels.shape[1] <= MOST_BANDS and not offset_known else ""
    if factor != 1 and is_flat(spectra).all() and levels.library_peak < _DARKEST_MATERIAL:
        raise InputError(
            "Every spectrum of the library is flat, as shade is, and none is as bright as the scene: "
            "add spectra of the scene's materials"
        )
    if factor is None:
        raise InputError(
            f"Cannot tell how the scene's values (up to about {levels.scene_peak:.3g}) relate to the "
            f"library's (up to about {levels.library_peak:.3g}); give the stored value of reflectance 1 with "
            f"{SCENE_OPTION} and {LIBRARY_OPTION}, or correct the scene first if it is radiance.{offsets}"
        )
    if factor != 1:
        unit = usual_unit(levels.library_peak) or 0.0
        reading = "their units differ"
        if unit * factor in _UNIT_NAMES:
            reading = (
                f"the scene is read as {_UNIT_NAMES[unit * factor]} and the library as {_UNIT_NAMES[unit]}"
            )
        notes.append(
            f"The library was multiplied by {factor:g}: the scene's values reach about "
            f"{levels.scene_peak:.4g} and the library's {levels.library_peak:.4g}, so {reading}."
        )
    # Stated units leave more room for a dark scene or library, but not for a factor of 100.
    if not levels.fits(factor, *((0.01, 30.0) if trusted else (0.2, 3.0))):
        notes.append(
            f"The scene is about {levels.ratio / factor:.2g} times as bright as the library, so abundances "
            f"will not sum to one. If that is a matter of units, set {SCENE_OPTION} and {LIBRARY_OPTION}."
            + offsets
        )
    return factor, notes


def usual_unit(peak: float) -> float | None:
    return next((unit for unit in _UNIT_NAMES if peak <= BRIGHTEST * unit), None)


def _choose(levels: _Levels) -> float | None:
    scene_unit, library_unit = usual_unit(levels.scene_peak), usual_unit(levels.library_peak)
    # Values of 20 to 120 are an ordinary scene in percent, or dark water x 10,000.
    twofold = 20 <= levels.scene_peak <= 120
    if 120 < levels.scene_peak <= 200:
        scene_unit = 1e4
    dark_water = levels.scene_peak >= 20 and library_unit == 100 and levels.shape_fits(100)
    most = 2.5 if levels.shape_fits(100) else 6.0  # abundances that were never normalised sum to several
    if levels.shape_fits(1) or (1 / 16 <= levels.ratio <= most and not dark_water):
        return 1.0
    if scene_unit and library_unit:
        factor = scene_unit / library_unit
        if twofold and levels.shape_fits(100 * factor):
            return 100 * factor
        if scene_unit == 100 and (twofold or factor != 1):
            # Percent is seldom stored in whole numbers, and raw counts always are.
            if levels.whole_numbers:
                return factor if twofold and levels.shape_fits(factor, 0.6, 1.5) else None
            return factor if levels.fits(factor, 0.15, 2.5) else None
        if factor == 1 and levels.fits(1, 1e-3, 30):
            return 1.0
        # Ordinary ground at a tenth of its brightness may as well be stored x 1,000.
        if scene_unit == 1e4 and factor != 1 and levels.gain and not levels.fits(factor, 0.15, np.inf):
            return None
        if levels.fits(factor, 5e-3, 4):
            return factor
    return next((factor for factor in (1e-4, 1e-2, 1e2, 1e4) if levels.fits(factor, 0.5, 2)), None)


def _measure(pixels: np.ndarray, spectra: np.ndarray) -> _Levels | None:
    brightness = _median(pixels.T)
    # The median of the brightest pixels is free of noise, outliers and stripes.
    bright = _median(pixels[np.argsort(brightness)[-max(1, len(pixels) // 5) :]])
    known = np.isfinite(bright)
    bright, spectra = np.abs(bright[known]).astype(float), np.abs(spectra[:, known])
    means = spectra.mean(1)
    spectra, means = spectra[means > 0], means[means > 0]
    if not bright.any() or not len(means):
        return None
    cosines = spectra @ bright / np.linalg.norm(spectra, axis=1) / np.linalg.norm(bright)
    angles = np.arccos(np.minimum(cosines, 1))
    # Among equally good shapes take the brightest: a grey pixel also has the shape of soot.
    twin = means[angles <= 1.5 * angles.min() + np.radians(1)].max()
    finite = pixels[np.isfinite(pixels)]
    return _Levels(
        scene_peak=float(_rank(bright, 0.95)),
        library_peak=float(_rank(_rank(spectra, 0.95), 0.9)),
        ratio=float(bright.mean() / _rank(means, 0.75)),
        gain=float(bright.mean() / twin) if angles.min() < _ALIKE else None,
        whole_numbers=bool(np.all(finite == np.round(finite))),
    )


def _rank(values: np.ndarray, share: float) -> np.ndarray:
    """The value that `share` of the way up the last axis reaches, rounding up."""
    return np.sort(values, axis=-1)[..., int(np.ceil(share * (values.shape[-1] - 1)))]


def _median(values: np.ndarray) -> np.ndarray:
    """Down the columns, ignoring NaN. Quicker than nanmedian, and silent on empty columns."""
    middle = np.isfinite(values).sum(0) // 2
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]


def _radiance_error(sign: str) -> InputError:
    return InputError(
        f"The scene looks like radiance, not reflectance: unlike the library it {sign}. Use a surface "
        f"reflectance product, or if it is one, state its scale with {SCENE_OPTION}"
    )


def _shows_atmosphere(pixels: np.ndarray, spectra: np.ndarray, wavelength: np.ndarray) -> bool:
    """Whether two lines show in nine of ten pixels, which neither noise nor the library would explain."""
    unexplained = 0
    for centres, reach, depth in _LINES:
        distance = np.abs(wavelength[:, None] - centres)
        if np.all(distance.min(0) <= reach):
            seen, known = pixels[:, distance.argmin(0)], spectra[:, distance.argmin(0)]
            seen = seen[np.isfinite(seen).all(1)]
            shoulder = seen[:, 1:].min(1)
            in_scene = np.sum((shoulder > 0) & (seen[:, 0] < depth * shoulder)) > 0.9 * len(seen)
            in_library = np.mean(known[:, 0] < depth * known[:, 1:].mean(1)) > 0.02
            unexplained += int(in_scene and not in_library)
    return unexplained >= 2


def _fades_like_sunlight(pixels: np.ndarray, wavelength: np.ndarray) -> bool:
    """Dark beyond 2,000 nm, yet not dark in the near infrared as water is."""
    typical = _median(pixels)
    spans = ((450, 600), (750, 900), (2000, 2400))
    windows = [
        typical[(wavelength >= low) & (wavelength <= high) & np.isfinite(typical)] for low, high in spans
    ]
    if not all(map(len, windows)):
        return False
    visible, near, far = (window.mean() for window in windows)
    return bool(near > 0.5 * visible and far < 0.12 * near)

"""Whether scene and library store reflectance in the same units, and the factor if they do not.

Tests on the ratio of the two come first, so that multiplying both by one number changes nothing. The
absolute level is asked only when the ratio leaves a doubt: a dark scene, or another unit?
"""

from dataclasses import dataclass

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import BRIGHTEST

SCENE_OPTION = "open_scene(scale=) or --scene-scale"
LIBRARY_OPTION = "open_library(scale=) or --library-scale"
_UNIT_NAMES = {1.0: "0-1", 100.0: "percent", 1e4: "reflectance x 10,000"}
_ALIKE = np.radians(6)
# Centre and shoulders, in nm, of the oxygen and water-vapour lines that atmospheric correction removes,
# and the share of the shoulders' level below which a line is still there.
_LINES = ((762, 748, 778, 0.85), (940, 870, 1000, 0.7), (1130, 1060, 1240, 0.7))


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


def library_factor(pixels: np.ndarray, spectra: np.ndarray, both_stated: bool) -> tuple[float, list[str]]:
    """The factor that brings `spectra` to the units of `pixels` (NaN = no data), and what to report."""
    levels = _measure(pixels, spectra)
    if levels is None:
        return 1.0, []
    trusted = both_stated and max(levels.scene_peak, levels.library_peak) <= BRIGHTEST
    factor = 1.0 if trusted else _choose(levels)
    if factor is None:
        raise InputError(
            f"Cannot tell how the scene's values (up to about {levels.scene_peak:.3g}) relate to the "
            f"library's (up to about {levels.library_peak:.3g}); give the stored value of reflectance 1 with "
            f"{SCENE_OPTION} and {LIBRARY_OPTION}, or correct the scene first if it is radiance"
        )
    notes = []
    if factor != 1:
        unit = _unit(levels.library_peak) or 0.0
        reading = "their units differ"
        if unit * factor in _UNIT_NAMES:
            reading = (
                f"the scene is read as {_UNIT_NAMES[unit * factor]} and the library as {_UNIT_NAMES[unit]}"
            )
        notes.append(
            f"The library was multiplied by {factor:g}: the scene's values reach about "
            f"{levels.scene_peak:.4g} and the library's {levels.library_peak:.4g}, so {reading}."
        )
    if not trusted and not levels.fits(factor, 0.2, 3.0):
        notes.append(
            f"The scene is about {levels.ratio / factor:.2g} times as bright as the library, so abundances "
            f"will not sum to one. If that is a matter of units, set {SCENE_OPTION} and {LIBRARY_OPTION}."
        )
    return factor, notes


def _unit(peak: float) -> float | None:
    return next((unit for unit in _UNIT_NAMES if peak <= BRIGHTEST * unit), None)


def _choose(levels: _Levels) -> float | None:
    scene_unit, library_unit = _unit(levels.scene_peak), _unit(levels.library_peak)
    # Values of 20 to 120 are an ordinary scene in percent, or dark water x 10,000.
    twofold = 20 <= levels.scene_peak <= 120
    if 120 < levels.scene_peak <= 200:
        scene_unit = 1e4
    dark_water = levels.scene_peak >= 20 and library_unit == 100 and levels.shape_fits(100)
    if levels.shape_fits(1) or (1 / 16 <= levels.ratio <= 2.5 and not dark_water):
        return 1.0
    if scene_unit and library_unit:
        factor = scene_unit / library_unit
        if twofold:
            if levels.shape_fits(100 * factor, 0.3, 3) and not 0.3 <= levels.ratio / factor <= 1.5:
                return 100 * factor
            if levels.shape_fits(100 * factor):
                return 100 * factor
            if levels.shape_fits(factor, 0.6, 1.5):
                return factor
            return factor if levels.fits(factor, 0.15, 2.5) and not levels.whole_numbers else None
        if factor == 1 and levels.fits(1, 1e-3, 30):
            return 1.0
        # Ordinary ground at a tenth of its brightness may as well be stored x 10 or x 1,000.
        if scene_unit > 1 and not levels.fits(factor, 0.15, np.inf) and (scene_unit == 100 or levels.gain):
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


def check_not_radiance(pixels: np.ndarray, spectra: np.ndarray, wavelength: np.ndarray) -> None:
    """Refuse a scene that still shows the atmosphere's absorption lines, unless the library does too."""
    in_scene = in_library = 0
    for *centres, depth in _LINES:
        distance = np.abs(wavelength[:, None] - centres)
        if np.any(distance.min(0) > (5 if centres[0] == 762 else 12)):
            continue
        bands = distance.argmin(0)
        in_scene += _shows_line(pixels[:, bands], depth)
        in_library += _shows_line(spectra[:, bands], (1 + depth) / 2)
    if in_scene >= 2 and not in_library:
        raise InputError(
            "The scene looks like radiance, not reflectance: it shows the atmosphere's oxygen and "
            "water-vapour lines, and the library does not. Use a surface reflectance product, or if it is "
            f"one, state its scale with {SCENE_OPTION}"
        )


def _shows_line(values: np.ndarray, depth: float) -> bool:
    """Whether nine in ten rows of (centre, shoulder, shoulder) dip, which noise alone never does."""
    values = values[np.isfinite(values).all(1)]
    shoulder = values[:, 1:].min(1)
    return len(values) > 0 and bool(np.mean((shoulder > 0) & (values[:, 0] < depth * shoulder)) >= 0.9)

"""The factor that brings a library to a scene's units, and offsets that were left in the scene.

For the factor, tests on the ratio of the two come first, so that multiplying both by one number changes
nothing. The absolute level is asked only when the ratio leaves a doubt: a dark scene, or another unit?

Many bands show any offset by the library's fit. A few bands can be fitted either way, so for those the
offsets that products use are tried one by one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from scene_unmix.core.notes import Notes
from scene_unmix.errors import InputError
from scene_unmix.readers.conventions import CONVENTIONS, Convention
from scene_unmix.readers.libraries.spectra import BRIGHTEST, is_flat

_WITH_OFFSET = list({known.options: known for known in CONVENTIONS if known.offset}.values())
_USUAL_OFFSETS = ", and ".join(f"{convention.name} needs {convention.options}" for convention in _WITH_OFFSET)
MOST_BANDS = 13  # Products with an offset are multispectral.
_DARKEST = -0.03  # Atmospheric correction leaves water and shadow a little below zero.
_DARK = 0.06  # Plants in visible light, water and shadow are all darker.
_VISIBLE_BANDS = 3  # Over land only they may be that dark, however many infrared bands there are.
_OFFSETS = -0.5, -0.04, 0.04  # the least, and the gap around 0: haze leaves less, and products use 0.1 or 0.2
_BETTER = 0.7  # of the residual; real scenes with real libraries stay above 0.85
_CLOSE, _POOR = 0.005, 0.025  # misfits: one too small to better, and one that a fitting library stays under
_RAISED_TOTAL = 1.3
# Without a ridge, a dark spectrum taken ten times over could stand for a bright one, and totals mean nothing.
_RIDGE = 1e-5
_PIXELS, _SPECTRA = 48, 100  # enough to judge by

SCENE_OPTION = "open_scene(scale=) or --scene-scale"
LIBRARY_OPTION = "open_library(scale=) or --library-scale"
_OFFSET_ADVICE = f" A scale alone is wrong for a product with an offset: {_USUAL_OFFSETS}."
_UNIT_NAMES = {1.0: "0-1", 100.0: "percent", 1e4: "reflectance x 10,000"}
_SHADE = 0.25  # A flat spectrum with less of the brightest one's level tells nothing of the units.
_DARKEST_MATERIAL = 0.03  # Even soot reflects more.
_ALIKE = np.radians(6)
# Centre and shoulders, in nm, of the oxygen and water-vapour lines that atmospheric correction removes;
# how near a band must lie; and the share of the shoulders' level below which the line is still there.
_LINES = (((762, 748, 778), 5, 0.85), ((940, 870, 1000), 12, 0.7), ((1130, 1060, 1240), 12, 0.7))


class _Levels(NamedTuple):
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
    offset_known: bool,
    notes: Notes,
) -> float:
    """The factor that brings `spectra` to the units of `pixels` (NaN = no data).

    `stated` says whether the scene and the library came with their scale.
    """
    shade = is_flat(spectra) & (spectra[:, 0] < _SHADE * spectra.mean(1).max())
    spectra = spectra if shade.all() else spectra[~shade]
    levels = _measure_levels(pixels, spectra)
    if levels is None:
        return 1.0
    trusted = all(stated) and max(levels.scene_peak, levels.library_peak) <= BRIGHTEST
    factor = 1.0 if trusted else _choose_factor(levels)
    if not offset_known:
        _refuse_counts(pixels, spectra / (usual_unit(levels.library_peak) or 1))
    if wavelength is not None and not stated[0]:
        unexplained = factor != 1 and levels.gain is None and levels.scene_peak > BRIGHTEST
        if _shows_atmosphere(pixels, spectra, wavelength):
            raise _radiance_error("shows the atmosphere's oxygen and water-vapour lines")
        if unexplained and _fades_like_sunlight(pixels, wavelength):
            raise _radiance_error("fades towards long wavelengths as sunlight does")
    offsets = _OFFSET_ADVICE if pixels.shape[1] <= MOST_BANDS and not offset_known else ""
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
        if scene_unit := _UNIT_NAMES.get(unit * factor):
            reading = f"the scene is read as {scene_unit} and the library as {_UNIT_NAMES[unit]}"
        notes.info(
            "rescaled",
            f"The library was multiplied by {factor:g}: the scene's values reach about "
            f"{levels.scene_peak:.4g} and the library's {levels.library_peak:.4g}, so {reading}.",
        )
    # Stated units leave more room for a dark scene or library, but not for a factor of 100.
    if not levels.fits(factor, *((0.01, 30.0) if trusted else (0.2, 3.0))):
        notes.info(
            "brightness",
            f"The scene is about {levels.ratio / factor:.2g} times as bright as the library, so abundances "
            f"will not sum to one. If that is a matter of units, set {SCENE_OPTION} and {LIBRARY_OPTION}."
            f"{offsets}",
        )
    return factor


def usual_unit(peak: float) -> float | None:
    return next((unit for unit in _UNIT_NAMES if peak <= BRIGHTEST * unit), None)


def suspected_offset(pixels: np.ndarray, spectra: np.ndarray, floors: np.ndarray, stated: bool) -> str | None:
    """What to tell the user, if the scene seems to hold an offset.

    All are in the units of reflectance 0-1, and `floors` are each band's darkest values.
    `stated` says that the scene came with an offset, or with word that it has none.
    """
    level = _fitted_offset(pixels, spectra, float(np.percentile(floors, 5)))
    convention = None if stated else _product_offset(pixels, spectra, floors)
    if convention:
        return _offset_message(-float(convention.offset), convention)
    return None if level is None else _offset_message(level)


def _choose_factor(levels: _Levels) -> float | None:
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


def _measure_levels(pixels: np.ndarray, spectra: np.ndarray) -> _Levels | None:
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
    rank = partial(np.quantile, axis=-1, method="higher")
    return _Levels(
        scene_peak=float(rank(bright, 0.95)),
        library_peak=float(rank(rank(spectra, 0.95), 0.9)),
        ratio=float(bright.mean() / rank(means, 0.75)),
        gain=float(bright.mean() / twin) if angles.min() < _ALIKE else None,
        whole_numbers=bool(np.all(finite == np.round(finite))),
    )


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
    ranges = ((450, 600), (750, 900), (2000, 2400))
    known = np.isfinite(typical)
    windows = [typical[(wavelength >= low) & (wavelength <= high) & known] for low, high in ranges]
    if not all(map(len, windows)):
        return False
    visible, near, far = (window.mean() for window in windows)
    return bool(near > 0.5 * visible and far < 0.12 * near)


def _refuse_counts(pixels: np.ndarray, spectra: np.ndarray) -> None:
    """Stop at stored values that only an offset explains, since no unit of reflectance fits them."""
    pixels = pixels[np.isfinite(pixels).all(1)].astype(float)
    if len(pixels) and np.median(pixels) > 100:
        floors = np.quantile(pixels, 0.02, axis=0) / 1e4
        few = spectra[:: -(-len(spectra) // _SPECTRA)]
        convention = _product_offset(pixels / 1e4, few, floors, only_stored=True)
        if convention and convention.scale != 1e4:
            raise InputError(_offset_message(-float(convention.offset), convention))


def _offset_message(level: float, convention: Convention | None = None) -> str:
    start = f"The scene's reflectance looks too {'high' if level > 0 else 'low'} by about {abs(level):.2f}"
    if level < 0:
        return (
            f"{start} in every band, as if an offset had been taken off twice. Check --scene-offset (offset= "
            "in Python): 0 takes none off."
        )
    start += " in every band, as if it were stored with an offset"
    if convention is None:
        return f"{start}: {_USUAL_OFFSETS} (scale= and offset= in Python). Haze looks the same."
    return (
        f"{start}, as {convention.name} is. If so, the abundances are wrong without {convention.options} "
        "(scale= and offset= in Python). If not, state --scene-offset 0."
    )


def _product_offset(
    pixels: np.ndarray, spectra: np.ndarray, floors: np.ndarray, only_stored: bool = False
) -> Convention | None:
    if pixels.shape[1] > MOST_BANDS:
        return None
    few = pixels[:: -(-len(pixels) // _PIXELS)]
    found: dict[Convention, float] = {}
    for convention in _WITH_OFFSET:
        # The scene may have been divided by the usual scale, or already by the right one.
        for scale in {convention.scale / 1e4} | (set() if only_stored else {1.0}):
            if floors.min() / scale + convention.offset < _DARKEST:
                continue
            before = _MedianFit.of(few, spectra)
            after = _MedianFit.of(few + convention.offset * scale, spectra)
            error = abs(after.total / scale - 1)
            clearly = after.residual < before.residual / 2 - 1e-4 * scale and error < 0.4
            # A large library fits either way, and a poor one neither. Then the darkest values tell: most
            # scenes come near zero in several bands, and this one would stop just above the offset.
            dark = np.sum(floors / scale + convention.offset < _DARK)
            bottoms_out = dark >= min(pixels.shape[1] / 3, _VISIBLE_BANDS)
            if clearly or (bottoms_out and after.residual <= before.residual + 5e-3 * scale):
                found[convention] = min(after.residual / scale + 0.05 * error, found.get(convention, np.inf))
    return min(found, key=found.__getitem__, default=None)


def _fitted_offset(pixels: np.ndarray, spectra: np.ndarray, floor: float) -> float | None:
    """The level that is left in every band when the spectra's shapes alone are fitted, if it matters."""
    shapes = (values - values.mean(1, keepdims=True) for values in (pixels, spectra))
    offset = float(np.median((pixels - _abundance(*shapes) @ spectra).mean(1)))
    # An added offset lifts even the darkest values by as much.
    if not (_OFFSETS[0] <= offset <= _OFFSETS[1] or _OFFSETS[2] <= offset <= floor / 0.8):
        return None
    before, after = _MedianFit.of(pixels, spectra), _MedianFit.of(pixels - offset, spectra)
    # One taken off usually leaves negative values; without them the fit must say more.
    least, needed = (_POOR, _BETTER**2) if offset < 0 <= floor else (_CLOSE, _BETTER)
    is_poor = before.residual > least * np.median(np.abs(pixels).mean(1))
    if is_poor and after.residual < needed * before.residual:
        return offset
    # A library with grey spectra fits an offset well, and only the totals give it away.
    sums_better = before.total > _RAISED_TOTAL > after.total > 2 - before.total
    return offset if sums_better and after.residual * _BETTER < before.residual else None


class _MedianFit(NamedTuple):
    """The median pixel's residual in one band, and its total abundance."""

    residual: float
    total: float

    @classmethod
    def of(cls, pixels: np.ndarray, spectra: np.ndarray) -> _MedianFit:
        abundance = _abundance(pixels, spectra)
        return cls(*np.median([np.abs(pixels - abundance @ spectra).mean(1), abundance.sum(1)], axis=1))


def _abundance(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls  # It is slow to import.

    power = np.square(spectra).sum(1)
    power = np.maximum(power, 1e-12 * power.max() + 1e-300)
    matrix = np.vstack([spectra.T, np.diag(power.mean() * np.sqrt(_RIDGE / power))])
    padded = np.pad(pixels, ((0, 0), (0, len(spectra))))
    return np.array([nnls(matrix, pixel, maxiter=30 * len(spectra) + 100)[0] for pixel in padded])

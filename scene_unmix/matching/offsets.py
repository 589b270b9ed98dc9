"""Whether a scene's values are off by a constant, as when a product's offset is left in or taken off twice.

There are two kinds of evidence and one finding. Many bands show any offset by the library's fit. A few bands
can be fitted either way, so for those the offsets that products use are tried one by one.
"""

from dataclasses import dataclass

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.products.entry import Convention
from scene_unmix.io.products.table import CONVENTIONS

WITH_OFFSET = list({known.options: known for known in CONVENTIONS if known.offset}.values())
USUAL_OFFSETS = ", and ".join(f"{convention.name} needs {convention.options}" for convention in WITH_OFFSET)
MOST_BANDS = 13  # Those products are multispectral.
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


def suspected_offset(pixels: np.ndarray, spectra: np.ndarray, floors: np.ndarray, stated: bool) -> str | None:
    """The finding, if any. All are in the units of reflectance 0-1; `floors` are each band's darkest values.

    `stated` says that the scene came with an offset, or with word that it has none.
    """
    level = _by_fit(pixels, spectra, float(np.percentile(floors, 5)))
    convention = None if stated else _by_product(pixels, spectra, floors)
    if convention:
        return _finding(-float(convention.offset), convention)
    return None if level is None else _finding(level)


def refuse_counts(pixels: np.ndarray, spectra: np.ndarray) -> None:
    """Stop at stored values that only an offset explains, since no unit of reflectance fits them."""
    pixels = pixels[np.isfinite(pixels).all(1)].astype(float)
    if len(pixels) and np.median(pixels) > 100:
        floors = np.quantile(pixels, 0.02, axis=0) / 1e4
        convention = _by_product(
            pixels / 1e4, spectra[:: -(-len(spectra) // _SPECTRA)], floors, only_stored=True
        )
        if convention and convention.scale != 1e4:
            raise InputError(_finding(-float(convention.offset), convention))


def _finding(level: float, convention: Convention | None = None) -> str:
    start = f"The scene's reflectance looks too {'high' if level > 0 else 'low'} by about {abs(level):.2f}"
    if level < 0:
        return (
            f"{start} in every band, as if an offset had been taken off twice. Check --scene-offset (offset= "
            "in Python): 0 takes none off."
        )
    start += " in every band, as if it were stored with an offset"
    if convention is None:
        return f"{start}: {USUAL_OFFSETS} (scale= and offset= in Python). Haze looks the same."
    return (
        f"{start}, as {convention.name} is. If so, the abundances are wrong without {convention.options} "
        "(scale= and offset= in Python). If not, state --scene-offset 0."
    )


def _by_product(
    pixels: np.ndarray, spectra: np.ndarray, floors: np.ndarray, only_stored: bool = False
) -> Convention | None:
    if pixels.shape[1] > MOST_BANDS:
        return None
    few = pixels[:: -(-len(pixels) // _PIXELS)]
    found: dict[Convention, float] = {}
    for convention in WITH_OFFSET:
        # The scene may have been divided by the usual scale, or already by the right one.
        for scale in {convention.scale / 1e4} | (set() if only_stored else {1.0}):
            if floors.min() / scale + convention.offset < _DARKEST:
                continue
            before, after = _Fit.of(few, spectra), _Fit.of(few + convention.offset * scale, spectra)
            error = abs(after.total / scale - 1)
            clearly = after.residual < before.residual / 2 - 1e-4 * scale and error < 0.4
            # A large library fits either way, and a poor one neither. Then the darkest values tell: most
            # scenes come near zero in several bands, and this one would stop just above the offset.
            dark = np.sum(floors / scale + convention.offset < _DARK)
            bottoms_out = dark >= min(pixels.shape[1] / 3, _VISIBLE_BANDS)
            if clearly or (bottoms_out and after.residual <= before.residual + 5e-3 * scale):
                found[convention] = min(after.residual / scale + 0.05 * error, found.get(convention, np.inf))
    return min(found, key=found.__getitem__, default=None)


def _by_fit(pixels: np.ndarray, spectra: np.ndarray, floor: float) -> float | None:
    """The level that is left in every band when the spectra's shapes alone are fitted, if it matters."""
    shapes = (values - values.mean(1, keepdims=True) for values in (pixels, spectra))
    offset = float(np.median((pixels - _abundance(*shapes) @ spectra).mean(1)))
    # An added offset lifts even the darkest values by as much.
    if not (_OFFSETS[0] <= offset <= _OFFSETS[1] or _OFFSETS[2] <= offset <= floor / 0.8):
        return None
    before, after = _Fit.of(pixels, spectra), _Fit.of(pixels - offset, spectra)
    # One taken off usually leaves negative values; without them the fit must say more.
    least, needed = (_POOR, _BETTER**2) if offset < 0 <= floor else (_CLOSE, _BETTER)
    is_poor = before.residual > least * np.median(np.abs(pixels).mean(1))
    if is_poor and after.residual < needed * before.residual:
        return offset
    # A library with grey spectra fits an offset well, and only the totals give it away.
    sums_better = before.total > _RAISED_TOTAL > after.total > 2 - before.total
    return offset if sums_better and after.residual * _BETTER < before.residual else None


@dataclass(frozen=True)
class _Fit:
    """The median pixel's residual in one band, and its total abundance."""

    residual: float
    total: float

    @classmethod
    def of(cls, pixels: np.ndarray, spectra: np.ndarray) -> "_Fit":
        abundance = _abundance(pixels, spectra)
        return cls(*np.median([np.abs(pixels - abundance @ spectra).mean(1), abundance.sum(1)], axis=1))


def _abundance(pixels: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls  # It is slow to import.

    power = np.square(spectra).sum(1)
    power = np.maximum(power, 1e-12 * power.max() + 1e-300)
    matrix = np.vstack([spectra.T, np.diag(power.mean() * np.sqrt(_RIDGE / power))])
    padded = np.pad(pixels, ((0, 0), (0, len(spectra))))
    return np.array([nnls(matrix, pixel, maxiter=30 * len(spectra) + 100)[0] for pixel in padded])

"""Wavelengths: their units, their spacing and the holes in them."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from scene_unmix.core.notes import warn
from scene_unmix.errors import InputError

# What files call a list of band centres, a list of widths, and their unit
WAVELENGTH = (
    r"(cent(er|re|ral)_?|band_?|radiation_)?(wave_?lengths?|wl|wls|wvl|wv|wav|wave|lambdas?)"
    r"(_?(nm|um|3d|cent(er|re)s?))?|band_?cent(er|re)s?"
)
FWHM = r"(fwhms?|band_?widths?|full_width_half_max(imum)?)(_nm|_um)?"
WAVELENGTH_UNIT = r"wavelengths?_units?"
_UNITS = {
    r"nm|nano ?met(er|re)s?": 1.0,
    r"[uμ]m|μ|microns?|micro ?met(er|re)s?": 1e3,
    r"mm|milli ?met(er|re)s?": 1e6,
    r"cm|centi ?met(er|re)s?": 1e7,
    r"m|met(er|re)s?": 1e9,
    r"å|angstroms?": 0.1,
}
_WAVENUMBER = r"wave ?numbers?|cm\^?-1|1/cm"
# The units that are recognised among other words, where "m" or "cm" could mean anything
_OPTICAL_UNIT = r"nm|[uµμ]m|microns?|(?:nano|micro)met(?:er|re)s?"
TITLE_UNIT = rf"{_OPTICAL_UNIT}|{_WAVENUMBER}"
# No optical band lies below 100 nm or above 100 micrometres, so the size tells the two apart.
_DIVIDE = 100.0

_NEIGHBOURS = 5
_SMALLEST_HOLE = 25.0  # nm


def to_nanometres(
    values: ArrayLike, unit: str | None, fwhm: ArrayLike | None = None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return (wavelength, fwhm) in nm, as float64 and in the order given.

    A missing or unknown unit is judged from the values. Band numbers (the unit "index", or an
    unlabelled 0, 1, 2, ... or 1, 2, 3, ...) are no wavelengths and give (None, None).
    """
    try:
        centres = np.asarray(values, dtype=float).ravel()
        widths = None if fwhm is None else np.broadcast_to(np.asarray(fwhm, float).ravel(), centres.shape)
    except TypeError, ValueError:
        hint = "; decimals take a point, not a comma" * bool(re.search(r"\d,\d", f"{values!r} {fwhm!r}"))
        raise InputError(f"Wavelengths and FWHM must be numbers, one of each for every band{hint}") from None
    label = unicodedata.normalize("NFKC", unit or "").lower().strip(" ()[]{}\"'")
    factor = next((factor for pattern, factor in _UNITS.items() if re.fullmatch(pattern, label)), None)
    counts_bands = factor != 1e3 and centres.size and centres[0] in (0, 1) and np.all(np.diff(centres) == 1)
    if label == "index" or counts_bands or not np.any(centres > 0):
        return None, None
    if not np.all(np.isfinite(centres) & (centres > 0)):
        band = int(np.argmin(np.isfinite(centres) & (centres > 0)))
        raise InputError(
            f"The wavelength of band {band} (counting from 0; band {band + 1} in ENVI) is {centres[band]:g}; "
            "each must be above 0"
        )
    if widths is not None and not np.any(widths > 0):
        widths = None
    if re.fullmatch(_WAVENUMBER, label):
        return 1e7 / centres, None if widths is None else 1e7 * widths / centres**2

    middle = float(np.median(centres))
    if factor is None or not _DIVIDE <= middle * factor < _DIVIDE * 1e3:
        judged = 1.0 if middle >= _DIVIDE else 1e3 if middle >= _DIVIDE / 1e3 else 1e9
        if factor is not None:
            text = f"Wavelengths near {middle:g} cannot be in {unit}; read as {middle * judged:g} nm"
            warn("wavelength_unit", text)
        factor = judged
    centres = np.round(centres * factor, 9)
    if widths is None:
        return centres, None
    # Some files give the centres in one unit and the widths in the other.
    relative = float(np.median(widths[widths > 0])) * factor / float(np.median(centres))
    if relative > 1 and factor == 1e3:
        factor = 1.0
    elif relative < 5e-5 and factor == 1:
        factor = 1e3
    return centres, np.round(widths * factor, 9)


def unit_in(title: str) -> str | None:
    found = re.search(rf"(?<![a-z])({TITLE_UNIT})(?![a-z])", title, re.IGNORECASE)
    return found[1] if found else None


def band_coords(wavelength: Any, fwhm: Any, good_band: Any = None, **texts: Any) -> dict[str, Any]:
    """The coordinates of a scene's or a library's bands, without those that are None."""
    coords: dict[str, Any] = {}
    for name, nm in ("wavelength", wavelength), ("fwhm", fwhm):
        if nm is not None:
            coords[name] = "band", nm, {"units": "nm"}
    if good_band is not None:
        coords["good_band"] = "band", good_band
    return coords | {name: ("band", np.array(words, object)) for name, words in texts.items() if words}


def tag_key(text: str) -> str:
    """A key such as "Wavelength (nm)" in the form that `WAVELENGTH` and `FWHM` match."""
    return "_".join(re.findall(r"[a-z0-9]+", re.sub("[µμ]", "u", text.lower())))


def from_band_names(names: Sequence[str | None]) -> np.ndarray | None:
    """Centres in nm from names such as "band 1 (418.2 Nanometers)", "450-520 nm", "X418.2" or "0.4182"."""
    number = r"\d+(?:\.\d+)?(?:e[+-]\d+)?"
    texts = [re.sub(r"(?<![\d.,])(\d+),(\d+)(?![\d.,])", r"\1.\2", str(name).lower()) for name in names]
    pattern = rf"(?:(?<![\w.])({number}) ?(?:-|\u2013|to) ?)?({number})[ _]*({_OPTICAL_UNIT})(?![a-z])"
    found = [match for text in texts if (match := re.search(pattern, text))]
    if found and len(found) == len(texts):
        low, high = np.array([(match[1] or match[2], match[2]) for match in found], float).T
        # In "Band 3 - 450 nm" the dash joins no range.
        is_range = np.all((low <= high) & (low > 0.6 * high))
        return to_nanometres((low + high) / 2 if is_range else high, found[0][3])[0]
    bare = all(re.fullmatch(number, text.strip()) for text in texts)
    for column in zip(*(re.findall(number, text) for text in texts), strict=False):
        values = np.array(column, float)
        in_nm = np.all((values >= 300) & (values < 15e3))
        in_um = np.all((values >= 0.3) & (values < 15)) and np.any(values % 1)
        if bare:
            return to_nanometres(values, None)[0] if in_nm or in_um else None
        # Among other words, the number must not be a count, a year or a version.
        spread = len(set(values)) == len(values) > 2 and values.min() < (1900 if in_nm else 1.0)
        if spread and (in_um or (in_nm and np.median(np.abs(np.diff(values))) != 1)):
            return to_nanometres(values, None)[0]
    return None


def usual_steps(centres: np.ndarray) -> np.ndarray:
    """For each step of an ascending grid, the longer of the median steps just before and just after it."""
    steps = np.diff(centres)
    if len(steps) < 2:
        return steps
    windows = sliding_window_view(np.pad(steps, _NEIGHBOURS, mode="reflect"), _NEIGHBOURS)
    medians = np.sort(windows, axis=1)[:, _NEIGHBOURS // 2]
    return np.maximum(medians[: len(steps)], medians[_NEIGHBOURS + 1 :])


def holes(centres: np.ndarray) -> np.ndarray:
    """Which steps span bands that were cut out, as the water-vapour bands often are."""
    steps = np.diff(centres)
    if len(steps) < 2 * _NEIGHBOURS:
        return np.zeros(len(steps), bool)
    return steps > np.maximum(3.5 * usual_steps(centres), _SMALLEST_HOLE)


def ascending(
    values: np.ndarray, source: np.ndarray, fwhm: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Sort by wavelength, and average the samples that share one."""
    if np.all(np.diff(source) > 0):
        return values, source, fwhm
    order = np.argsort(source, kind="stable")
    centres, starts = np.unique(source[order], return_index=True)
    known = np.isfinite(values[:, order])
    counts = np.add.reduceat(known.astype(float), starts, axis=1)
    sums = np.add.reduceat(np.where(known, values[:, order], 0), starts, axis=1)
    means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
    return means, centres, None if fwhm is None else fwhm[order][starts]

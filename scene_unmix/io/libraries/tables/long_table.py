"""Tables with one line for each spectrum and wavelength, as R and databases write them."""

import re

import numpy as np
import pandas as pd

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import listing, not_reflectance
from scene_unmix.io.libraries.tables.cells import MISSING
from scene_unmix.io.libraries.tables.sheet import Sheet
from scene_unmix.io.libraries.tables.titles import (
    CLASS,
    NAME,
    NOT_REFLECTANCE,
    OTHER_CLASS,
    OTHER_NAME,
    WAVELENGTH,
    is_total,
)

_MOST_DISTINCT = 0.75  # the share of its wavelengths; overlapping detectors repeat only a few
_COLUMNS = 100  # A wider table has a column for each band or spectrum already.
_VALUE = re.compile(r"(mean[ _]?)?(refl.*|rfl|values?)", re.IGNORECASE)


def widen(sheet: Sheet) -> Sheet:
    """The sheet with one column a spectrum, if it lists them one below the other; else as it is."""
    heads = sheet.text[:3] if sheet.text.shape[1] <= _COLUMNS else np.zeros(0)
    titled = [place for place, cell in np.ndenumerate(heads) if WAVELENGTH.fullmatch(str(cell))]
    if not titled:
        return sheet
    header, axis = titled[0]
    rows = header + 1 + np.flatnonzero(np.isfinite(sheet.numbers[header + 1 :]).any(1))
    rows = rows[~np.fromiter(map(is_total, sheet.text[rows, 0]), bool)]
    titles, text, numbers = sheet.text[header], sheet.text[rows], sheet.numbers[rows]
    band, centres = pd.factorize(numbers[:, axis])
    # In a table that lies the other way, the title has wavelengths beside it and names below.
    turned = np.isfinite(sheet.numbers[header]).any()
    if turned or len(centres) < 2 or len(centres) > _MOST_DISTINCT * np.sum(band >= 0):
        return sheet
    keys, value = _roles(titles, text, numbers, axis, len(rows) / len(centres))
    for row, column in np.argwhere(np.isnan(numbers[:, [axis, value]])):
        if (cell := text[row, (axis, value)[column]]).lower() not in MISSING or column == 0:
            place = sheet.place(rows[row], (axis, value)[column])
            raise InputError(f"{place} holds '{cell}', which is not a number; correct it")
    spectrum = np.zeros(len(rows), int)
    for column in keys:
        spectrum = pd.factorize(spectrum * len(rows) + pd.factorize(text[:, column])[0])[0]
    labels = text[np.unique(spectrum, return_index=True)[1]][:, keys]
    if pd.Index(spectrum * len(centres) + band).has_duplicates or 2 * len(labels) > len(rows):
        raise _unclear()

    top = 1 + len(keys)
    wide_text = np.full((top + len(centres), 1 + len(labels)), "", dtype=object)
    wide_numbers = np.full(wide_text.shape, np.nan)
    wide_text[:top, 0], wide_text[1:top, 1:] = titles[[axis, *keys]], labels.T
    for wide, long in ((wide_text, text), (wide_numbers, numbers)):
        wide[top + band, 0], wide[top + band, 1 + spectrum] = long[:, axis], long[:, value]
    short = [" ".join(label) for label in labels[np.bincount(spectrum) < len(centres)]]
    notes = [f"These spectra lack some of the wavelengths: {listing(short)}."] if short else []
    lines = [header] * top + [rows[first] for first in np.unique(band, return_index=True)[1]]
    return Sheet(wide_text, wide_numbers, sheet.row_numbers[lines], False, sheet.notes + notes)


def _roles(
    titles: np.ndarray, text: np.ndarray, numbers: np.ndarray, axis: int, repeats: float
) -> tuple[list[int], int]:
    """The columns that tell the spectra apart, and the one with their values."""
    others = [column for column in np.flatnonzero((text != "").any(0)).tolist() if column != axis]
    keys = [
        column
        for column in others
        if np.isnan(numbers[:, column]).all()
        or any(kind.fullmatch(titles[column]) for kind in (NAME, OTHER_NAME, CLASS, OTHER_CLASS))
    ]
    numeric = [column for column in others if column not in keys]
    values = [column for column in numeric if _VALUE.fullmatch(titles[column])] or numeric
    if len(values) != 1:
        raise _unclear()
    if NOT_REFLECTANCE.fullmatch(titles[values[0]]):
        raise not_reflectance(titles[values[0]])
    # A number that differs between spectra but not within one, such as a replicate's, is a key too.
    keys += [column for column in numeric if column not in values and len(set(text[:, column])) <= repeats]
    return keys, values[0]


def _unclear() -> InputError:
    return InputError(
        "its wavelengths repeat, as if it listed one spectrum after another; give it the columns name, "
        "wavelength and reflectance, with a different name for each spectrum"
    )

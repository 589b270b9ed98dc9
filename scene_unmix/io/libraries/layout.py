"""Which way a table lies. Both ways are tried, and the one with the better band axis wins."""

import re
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from scene_unmix.io.libraries.cells import MISSING
from scene_unmix.io.libraries.sheet import Sheet
from scene_unmix.io.libraries.spectra import lies_in_columns, orientation_error
from scene_unmix.io.libraries.titles import BAND_LABEL, CLASS, COUNTER, NAME, OTHER_NAME, WAVELENGTH


_BANDS = re.compile(r"(band|channel).*", re.IGNORECASE)
_LONG = 8  # So many values are not evenly spaced by chance.


class Axis(IntEnum):
    """How well a column serves as the band axis."""

    NONE = 0
    COUNTS = 1
    UNEVEN = 2
    WAVELENGTHS = 3


@dataclass
class Layout:
    """A sheet turned so that its spectra run down the columns."""

    sheet: Sheet
    kind: Axis
    rows: np.ndarray  # those that hold one band each
    axis: int | None = None
    centres: np.ndarray | None = None
    title: str = ""


def find_layout(sheet: Sheet, spectra_in: str | None) -> Layout:
    down, across = _best_axis(sheet), _best_axis(sheet.turn())
    if spectra_in:
        return down if spectra_in == "columns" else across
    corner = sheet.text[0, 0]
    if _BANDS.fullmatch(corner) and down.kind > Axis.NONE and across.axis != 0:
        return down
    better = max(down, across, key=lambda layout: layout.kind)
    if down.kind != across.kind and better.kind > Axis.COUNTS:
        return better
    height, width = sheet.text.shape
    names_above = all(sheet.is_label(0, column) for column in range(width > 1, width))
    names_beside = all(sheet.is_label(row, 0) for row in range(height > 1, height))
    if names_above != names_beside:
        return down if names_above else across
    if down.kind != across.kind:
        return better
    if WAVELENGTH.fullmatch(corner) or _BANDS.fullmatch(corner):
        return down
    if _titles_spectra(corner):
        return across
    if better.kind <= Axis.COUNTS and not names_above:
        return down if lies_in_columns(sheet.text.shape, None) else across
    raise orientation_error()


def _titles_spectra(title: str) -> bool:
    return any(pattern.fullmatch(title) for pattern in (NAME, OTHER_NAME, CLASS))


def _in_range(values: np.ndarray) -> bool:
    """Whether these could be wavelengths in nm, or in micrometres."""
    low, high = values.min(), values.max()
    in_microns = 0.19 <= low <= 8 and 0.6 <= high <= 300 and np.any(values % 1)
    return bool(in_microns or 150 <= low <= high <= 3e5)


def _best_axis(sheet: Sheet) -> Layout:
    numeric = np.isfinite(sheet.numbers)
    best = None
    titled = [
        column
        for row in range(1 if sheet.turned else min(4, len(sheet.text)))
        for column in np.flatnonzero(~numeric[row]).tolist()
        if WAVELENGTH.fullmatch(sheet.text[row, column])
    ]
    for column in dict.fromkeys(titled + sheet.used_columns()[:3]):
        layout = _with_axis(sheet, column, heads_table=sheet.turned and column == sheet.used_columns()[0])
        if best and layout and len(layout.rows) < _LONG and not WAVELENGTH.match(layout.title):
            break
        if layout and layout.kind > (best.kind if best else Axis.NONE):
            best = layout
        if layout and layout.kind != Axis.COUNTS:
            break  # Either the wavelengths, or the first spectrum.
    return best or Layout(sheet, Axis.NONE, _rows_of_numbers(sheet))


def _rows_of_numbers(sheet: Sheet) -> np.ndarray:
    counts = np.isfinite(sheet.numbers).sum(1)
    filled = [sum(cell.lower() not in MISSING for cell in row) for row in sheet.text]
    rows = (counts > 0) & (2 * counts >= filled)
    first = sheet.text[0, 0]
    if _titles_spectra(first):
        rows[0] = False
    return np.flatnonzero(rows)


def _with_axis(sheet: Sheet, column: int, heads_table: bool) -> Layout | None:
    """The layout if this column is the band axis; None if it holds no numbers."""
    centres, unit = sheet.numbers[:, column].copy(), ""
    labelled = False
    for row in np.flatnonzero(np.isnan(centres)):
        if label := BAND_LABEL.fullmatch(sheet.text[row, column]):
            centres[row], unit, labelled = float(label[1].replace(",", ".")), label[2] or unit, True
    rows = np.flatnonzero(np.isfinite(centres))
    if not len(rows):
        return None
    if len(rows) > 2 and rows[0] == 0 and centres[0] == 0 and centres[rows[1]] >= 150:
        rows = rows[1:]  # The corner of a grid that is all numbers.
    titles = [cell for cell in sheet.text[: rows[0], column] if cell]
    named = bool(unit) or any(map(WAVELENGTH.fullmatch, titles))
    values = centres[rows]
    kind = _judge(values, named, heads_table and rows[0] > 0)
    if kind == Axis.NONE and heads_table and any(map(_titles_spectra, titles)) and _in_range(values):
        kind = Axis.UNEVEN
    calls_bands = labelled or (bool(titles) and _BANDS.fullmatch(titles[0]))
    if kind == Axis.NONE and calls_bands and np.all(values % 1 == 0) and np.all(np.diff(values) > 0):
        return Layout(sheet, Axis.COUNTS, rows, column)  # Band numbers, with some left out.
    if kind == Axis.COUNTS and titles and not (named or sheet.turned or any(map(COUNTER.fullmatch, titles))):
        kind = Axis.NONE
    return Layout(sheet, kind, rows, column, values, " ".join([*titles, unit]))


def _judge(values: np.ndarray, named: bool, heads_table: bool) -> Axis:
    steps = np.diff(values)
    if values[0] in (0, 1) and len(steps) and np.all(steps == 1):
        return Axis.COUNTS
    one_way = len(steps) > 0 and max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.85
    if named:
        return Axis.WAVELENGTHS if one_way and _in_range(values) else Axis.UNEVEN
    if not len(steps) or not _in_range(values):
        return Axis.NONE
    # A spectrum can rise throughout too, but not in even steps. Shuffled wavelengths are even once sorted.
    spacing = np.abs(steps) if one_way else np.diff(np.sort(values))
    usual = np.median(spacing)
    even = usual > 0 and np.mean(np.abs(spacing - usual) <= 0.25 * usual) >= 0.6
    if one_way and even:
        return Axis.WAVELENGTHS
    return Axis.UNEVEN if (even and len(values) >= _LONG) or (one_way and heads_table) else Axis.NONE

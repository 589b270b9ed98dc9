"""Which way a table lies. Both ways are tried, and the one with the better band axis wins."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import BRIGHTEST, lies_in_columns, orientation_error
from scene_unmix.io.libraries.tables.axis import Axis, counts_bands, in_range, judge_marked, judge_unmarked
from scene_unmix.io.libraries.tables.band_labels import find_named_bands
from scene_unmix.io.libraries.tables.cells import MISSING
from scene_unmix.io.libraries.tables.sheet import Sheet
from scene_unmix.io.libraries.tables.titles import (
    BAND_LABEL,
    CLASS,
    COUNTER,
    IDENTIFIER,
    NAME,
    OTHER_NAME,
    WAVELENGTH,
)

_BANDS = re.compile(r"(band|channel).*", re.IGNORECASE)
_LONG = 8  # Fewer values after a column of band numbers can look like wavelengths by chance.


@dataclass
class Layout:
    """A sheet turned so that its spectra run down the columns."""

    sheet: Sheet
    kind: Axis
    rows: np.ndarray  # those that hold one band each
    axis: int | None = None
    centres: np.ndarray | None = None
    title: str = ""
    band_names: list[str] | None = None


def find_layout(sheet: Sheet, spectra_in: str | None) -> Layout:
    layout = _choose(sheet, spectra_in)
    if layout.kind == Axis.DOUBTFUL:
        assert layout.centres is not None
        line = "row" if layout.sheet.turned else "column"
        first, last = layout.centres[[0, -1]]
        raise InputError(
            f"the {line} that runs from {first:g} to {last:g} could be wavelengths or a spectrum; "
            f"title it 'wavelength', or put a {line} of band numbers titled 'band' before it"
        )
    return layout


def _choose(sheet: Sheet, spectra_in: str | None) -> Layout:
    down, across = _best_axis(sheet), _best_axis(sheet.turn())
    ways = [down, across] if spectra_in is None else [down if spectra_in == "columns" else across]
    if named := _with_named_bands(ways):
        return named
    if spectra_in:
        return ways[0]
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
    if down.kind != across.kind and better.kind != Axis.DOUBTFUL:
        return better
    if WAVELENGTH.fullmatch(corner) or _BANDS.fullmatch(corner):
        return down
    # Numbered plots can pass for wavelengths, but not beside a column of words.
    described = (
        across.kind == Axis.WAVELENGTHS and np.isnan(sheet.numbers[:, sheet.used_columns()]).all(0).any()
    )
    if _titles_spectra(corner) or IDENTIFIER.fullmatch(corner) or described:
        return across
    if (better.kind <= Axis.COUNTS) and not names_above:
        return down if lies_in_columns(sheet.text.shape, None) else across
    raise orientation_error()


def _with_named_bands(ways: list[Layout]) -> Layout | None:
    """The layout by the titles of the bands, unless the table has wavelengths too."""
    for way in ways[::-1]:
        if (bands := find_named_bands(way.sheet)) is None:
            continue
        first = bands.column
        titles = {title.lower() for title in way.sheet.text[:, first]}
        for other in ways:
            if other.axis is None or other.kind == Axis.NONE:
                continue
            if other is way:
                # One spectrum of a few bands may well rise as wavelengths do.
                marked = (
                    other.axis == first
                    or WAVELENGTH.fullmatch(other.title.strip())
                    or len(other.rows) > 2 * _LONG
                )
                if marked and other.kind > Axis.COUNTS:
                    return None
            elif _BANDS.fullmatch(other.title) and other.axis not in bands.rows:
                return None
            elif other.kind > Axis.COUNTS and other.axis not in bands.rows:
                title = other.title.strip().lower()
                is_id = IDENTIFIER.fullmatch(title) or _titles_spectra(title) or {"x", "y"} <= titles
                if WAVELENGTH.fullmatch(title) or not (is_id or bands.sure):
                    return None
        return Layout(way.sheet, Axis.COUNTS, bands.rows, first, bands.centres, band_names=bands.names)
    return None


def _titles_spectra(title: str) -> bool:
    return any(pattern.fullmatch(title) for pattern in (NAME, OTHER_NAME, CLASS))


def _best_axis(sheet: Sheet) -> Layout:
    numeric = np.isfinite(sheet.numbers)
    best, used = None, sheet.used_columns()
    titled = [
        column
        for row in range(1 if sheet.turned else min(4, len(sheet.text)))
        for column in np.flatnonzero(~numeric[row]).tolist()
        if WAVELENGTH.fullmatch(sheet.text[row, column])
    ]
    for column in dict.fromkeys(titled + used[:3]):
        layout = _with_axis(sheet, column, is_first=column == used[0])
        if best and layout and column not in titled and len(layout.rows) < _LONG:
            break
        if layout and layout.kind > (best.kind if best else Axis.NONE):
            best = layout
        if layout and layout.kind != Axis.COUNTS:
            break  # Either the wavelengths, or the first spectrum.
    if best is None and not sheet.turned and len(used) > 1:
        # Wavelengths may stand last without a title, but then only their size gives them away.
        last = _with_axis(sheet, used[-1], is_first=False)
        if last and last.centres is not None and len(last.rows) >= _LONG and last.centres.min() >= 150:
            others = sheet.numbers[last.rows, : used[-1]]
            if not np.any(others > BRIGHTEST):
                best = replace(last, kind=judge_unmarked(last.centres, others, True))
    return best or Layout(sheet, Axis.NONE, _rows_of_numbers(sheet))


def _rows_of_numbers(sheet: Sheet) -> np.ndarray:
    counts = np.isfinite(sheet.numbers).sum(1)
    filled = [sum(cell.lower() not in MISSING for cell in row) for row in sheet.text]
    rows = (counts > 0) & (2 * counts >= filled)
    first = sheet.text[0, 0]
    if _titles_spectra(first):
        rows[0] = False
    return np.flatnonzero(rows)


def _band_labels(cells: np.ndarray, numbers: np.ndarray) -> dict[int, re.Match[str]]:
    """The cells that hold a band with a label. R680 beside 350, 351, ... is a trait, and not one."""
    plain = np.flatnonzero(np.isfinite(numbers)).tolist()
    labels = {
        row: label
        for row, cell in enumerate(cells)
        if np.isnan(numbers[row]) and (label := BAND_LABEL.fullmatch(cell))
    }
    styles = {row: re.sub(r"\d.*", "", cells[row]).lower() for row in labels} | dict.fromkeys(plain, "")
    if not labels:
        return labels
    usual = Counter(styles.values()).most_common(1)[0][0]
    run = [row for row, style in styles.items() if style == usual]
    first, last = min(run), max(run)
    return {row: label for row, label in labels.items() if first <= row <= last}


def _with_axis(sheet: Sheet, column: int, is_first: bool) -> Layout | None:
    """The layout if this column is the band axis; None if it holds no numbers."""
    centres, unit = sheet.numbers[:, column].copy(), ""
    labels = _band_labels(sheet.text[:, column], centres)
    for row, label in labels.items():
        centres[row], unit = float(label[1].replace(",", ".")), label[2] or unit
    labelled = bool(labels)
    rows = np.flatnonzero(np.isfinite(centres))
    if not len(rows):
        return None
    if len(rows) > 2 and rows[0] == 0 and centres[0] == 0 and centres[rows[1]] >= 150:
        rows = rows[1:]  # The corner of a grid that is all numbers.
    titles = [cell for cell in sheet.text[: rows[0], column] if cell]
    named = bool(unit) or any(map(WAVELENGTH.fullmatch, titles))
    values = centres[rows]
    title = " ".join([*titles, unit])
    calls_bands = labelled or any(map(_BANDS.fullmatch, titles))
    if counts_bands(values):
        is_axis = not titles or named or sheet.turned or any(map(COUNTER.fullmatch, titles))
        return Layout(sheet, Axis.COUNTS if is_axis else Axis.NONE, rows, column, values, title)
    # Below an empty corner, or beside one that says "name", there is no room for a spectrum.
    heads_names = sheet.turned and any(map(_titles_spectra, titles))
    in_corner = is_first and rows[0] > 0 and (not titles or heads_names)
    if named or ((in_corner or calls_bands) and in_range(values)):
        kind = judge_marked(values)
    elif calls_bands and np.all(values % 1 == 0) and np.all(np.diff(values) > 0):
        return Layout(sheet, Axis.COUNTS, rows, column)  # Band numbers, with some left out.
    else:
        kind = judge_unmarked(values, sheet.numbers[rows, column + 1 :], bool(titles))
    return Layout(sheet, kind, rows, column, values, title)

"""A table of cells as spectra, with their names, classes and wavelengths."""

import re
from collections.abc import Iterable

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import Hints, Spectra, choose_classes, listing, not_reflectance
from scene_unmix.io.libraries.tables.cells import MISSING
from scene_unmix.io.libraries.tables.layout import Layout, find_layout
from scene_unmix.io.libraries.tables.long_table import widen
from scene_unmix.io.libraries.tables.naming import classes_at_need, find_name_row
from scene_unmix.io.libraries.tables.sheet import Sheet, find_sheet, no_table_error
from scene_unmix.io.libraries.tables.titles import (
    COUNTER,
    FWHM,
    GOOD_BAND,
    IDENTIFIER,
    NOT_REFLECTANCE,
    PERCENT,
    QUANTITY,
    RATIO,
    READING,
    UNIT,
    WAVELENGTH,
    from_text,
    is_total,
    statistic_of,
)
from scene_unmix.io.wavelengths import to_nanometres

# What a spreadsheet puts in place of a number.
_FAILED = re.compile(r"-?inf(inity)?|#[A-Z/0]+[!?]", re.IGNORECASE)
_NEAR = 2.5  # steps between bands


def read_table(cells: Iterable[list[str]], hints: Hints, format: str) -> Spectra:
    sheet = widen(find_sheet(cells, hints.decimal))
    sheet.class_title = hints.class_column and hints.class_column.strip().casefold()
    layout = find_layout(sheet, hints.spectra_in)
    sheet, rows = layout.sheet, layout.rows
    columns = [column for column in sheet.used_columns() if column != layout.axis]
    fields = _fields(layout, columns)
    heads = sheet.text[min(fields, default=0)]
    numeric = [c for c in columns if np.isfinite(sheet.numbers[rows, c]).any() and not is_total(heads[c])]
    name_row = find_name_row(sheet, fields, numeric or columns, ids_name=layout.centres is not None)
    titles = {column: "" if name_row is None else sheet.text[name_row, column] for column in columns}
    fwhm, bad, spectra = None, np.zeros(len(rows), bool), []
    left_out, quantities = [], {}
    units = [
        row
        for row, title in fields.items()
        if row != name_row and (not title or QUANTITY.fullmatch(title) or WAVELENGTH.fullmatch(title))
    ]
    has_ratio = any(map(RATIO.fullmatch, titles.values()))
    for column, title in titles.items():
        stated = [
            title,
            *sheet.text[units, column],
            *["counts"] * bool(has_ratio and READING.fullmatch(title)),
        ]
        values = sheet.numbers[rows, column]
        if title.startswith("'"):
            spectra.append(column)
        elif FWHM.fullmatch(title):
            fwhm = values
        elif GOOD_BAND.fullmatch(title):
            bad = (values == 0) | [cell.lower() == "false" for cell in sheet.text[rows, column]]
        elif WAVELENGTH.fullmatch(title):
            _check_same_axis(values, layout.centres, title)
        elif COUNTER.fullmatch(title) and _is_counter(values, bool(title)):
            continue
        elif quantity := next(filter(NOT_REFLECTANCE.fullmatch, stated), None):
            quantities[title] = quantity
        elif (
            any(map(is_total, (title, heads[column])))
            or _holds_remarks(sheet, rows, column)
            or statistic_of(title, titles.values())
            or (IDENTIFIER.fullmatch(title) and (_is_counter(values, False) or np.ptp(values) == 0))
        ):
            left_out.append(title or heads[column])
        else:
            spectra.append(column)
    if not spectra:
        raise not_reflectance(next(iter(quantities.values()))) if quantities else no_table_error()

    values = _values(sheet, rows, spectra)
    values[bad] = np.nan
    labels = {row: [from_text(cell) for cell in sheet.text[row, spectra]] for row in fields}
    result = Spectra(values.T, format, None if name_row is None else labels[name_row])
    others = {fields[row]: labels[row] for row in fields if row not in units}
    result.classes = choose_classes({fields[row]: labels[row] for row in fields}, hints.class_column)
    result.classes, advice = classes_at_need(others, result.names, result.classes)
    result.band_names, result.fields = layout.band_names, others
    unused = [
        title
        for row, title in fields.items()
        if row != name_row
        and labels[row] != result.classes
        and not COUNTER.fullmatch(title)
        and np.isfinite(sheet.numbers[row, spectra]).any()
    ]
    omissions = {"not spectra": left_out, "not reflectance": list(quantities), "not bands": unused}
    result.notes = (
        sheet.notes
        + [f"Left out as {why}: {listing(cut)}." for why, cut in omissions.items() if cut]
        + advice
    )
    if layout.centres is not None:
        unit = UNIT.search(layout.title)
        result.wavelength, result.fwhm = to_nanometres(layout.centres, unit[1] if unit else None, fwhm)
    if any(cell.endswith("%") for cell in sheet.text[rows, spectra[0]]):
        result.scale = 1.0
    elif any(all(map(PERCENT.fullmatch, sheet.text[row, spectra])) for row in units):
        in_quotes = any(cell.startswith("'") for row in fields for cell in sheet.text[row, spectra])
        result.scale = None if in_quotes else 100.0
    return result


def _fields(layout: Layout, columns: list[int]) -> dict[int, str]:
    """The title of each row that describes the spectra rather than holding a band."""
    sheet, rows, axis = layout.sheet, layout.rows, layout.axis
    if not len(rows):
        raise no_table_error()
    fields = {}
    for row in np.setdiff1d(np.arange(len(sheet.text)), rows).tolist():
        title = "" if axis is None else sheet.text[row, axis]
        # A row of means or of latitudes is harmless, but not a band that lost its wavelength.
        if np.isfinite(sheet.numbers[row, columns]).any() and _is_lost_band(layout, row, title):
            raise InputError(
                f"{sheet.place(row, axis or 0)} holds '{title}' where a wavelength is expected; correct it"
            )
        if any(sheet.text[row, columns]):
            fields[row] = title
    return fields


def _is_lost_band(layout: Layout, row: int, title: str) -> bool:
    if title.lower() in MISSING or _FAILED.fullmatch(title):
        return row > 0 or bool(title)
    if (
        layout.axis is not None
        and layout.centres is None
        and layout.sheet.is_label(layout.rows[0], layout.axis)
    ):
        return False  # The titles themselves have told which are bands.
    if layout.axis is not None and statistic_of(title, layout.sheet.text[:, layout.axis]):
        return False
    if layout.rows[0] < row < layout.rows[-1]:
        return True
    # A mistyped wavelength lies next to the others, and carries on from them.
    number = re.search(r"\d[\dO]*([.,]\d+)?", title)
    if number is None or layout.centres is None or row not in (layout.rows[0] - 1, layout.rows[-1] + 1):
        return False
    ends = layout.centres[:2] if row < layout.rows[0] else layout.centres[:-3:-1]
    value = float(number[0].replace("O", "0").replace(",", "."))
    return len(re.findall("[a-zA-Z]", title)) < 3 and bool(abs(value - ends[0]) <= _NEAR * np.ptp(ends))


def _is_counter(values: np.ndarray, titled: bool) -> bool:
    """Band numbers, band names or remarks, as opposed to a spectrum without a name."""
    steps = np.diff(values)
    counts = len(steps) > 0 and np.all(values % 1 == 0) and np.all(steps > 0 if titled else steps == 1)
    return bool(counts or np.isnan(values).all())


def _holds_remarks(sheet: Sheet, rows: np.ndarray, column: int) -> bool:
    return bool(np.isnan(sheet.numbers[rows, column]).all()) and any(
        sheet.is_label(row, column) for row in rows
    )


def _check_same_axis(values: np.ndarray, centres: np.ndarray | None, title: str) -> None:
    if centres is None or not any(np.allclose(values * unit, centres, rtol=1e-3) for unit in (1e-3, 1, 1e3)):
        raise InputError(
            f"a second set of wavelengths, '{title}', differs from the first; "
            "put spectra with other wavelengths in files of their own, and name their folder"
        )


def _values(sheet: Sheet, rows: np.ndarray, columns: list[int]) -> np.ndarray:
    values = sheet.numbers[rows][:, columns]
    for band, spectrum in np.argwhere(np.isnan(values)):
        row, column = rows[band], columns[spectrum]
        if sheet.is_label(row, column):
            raise InputError(
                f"{sheet.place(row, column)} holds '{sheet.text[row, column]}', which is not a number; "
                "correct it, or leave it empty for a gap"
            )
    return values

"""A table of cells, wide or long, as spectra with their names, classes and wavelengths."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.orientation import Orientation, find_orientation
from scene_unmix.readers.libraries.spectra import Hints, Spectra
from scene_unmix.readers.tables import terms
from scene_unmix.readers.tables.cells import MISSING
from scene_unmix.readers.tables.sheet import NO_TABLE, Sheet, find_sheet
from scene_unmix.readers.tables.terms import is_any, is_total
from scene_unmix.readers.wavelengths import to_nanometres, unit_in

_NO_NAMES = ("system:index", ".geo", "geom", "geometry", "wkt")

_MOST_DISTINCT = 0.75  # the share of its wavelengths; overlapping detectors repeat only a few
_COLUMNS = 100  # A wider table has a column for each band or spectrum already.
_VALUE = re.compile(r"(mean[ _]?)?(refl.*|rfl|values?)", re.IGNORECASE)
_UNCLEAR = (
    "its wavelengths repeat, as if it listed one spectrum after another; give it the columns name, "
    "wavelength and reflectance, with a different name for each spectrum"
)

# What a spreadsheet puts in place of a number.
_FAILED = re.compile(r"-?inf(inity)?|#[A-Z/0]+[!?]", re.IGNORECASE)
_NEAR = 2.5  # steps between bands


def read_table(cells: Iterable[list[str]], hints: Hints, format: str) -> Spectra:
    sheet = _widen(find_sheet(cells, hints.decimal))
    sheet.class_title = hints.class_column and hints.class_column.strip().casefold()
    way = find_orientation(sheet, hints.spectra_in)
    sheet, rows = way.sheet, way.rows
    columns = [column for column in sheet.used_columns() if column != way.axis]
    fields = _fields(way, columns)
    heads = sheet.text[min(fields, default=0)]
    numeric = [c for c in columns if np.isfinite(sheet.numbers[rows, c]).any() and not is_total(heads[c])]
    name_row = _find_name_row(sheet, fields, numeric or columns, ids_name=way.centres is not None)
    titles = {column: "" if name_row is None else sheet.text[name_row, column] for column in columns}
    fwhm, bad, spectra = None, np.zeros(len(rows), bool), []
    left_out, quantities = [], {}
    units = [
        row
        for row, title in fields.items()
        if row != name_row and (not title or is_any(title, terms.QUANTITY, terms.WAVELENGTH))
    ]
    has_ratio = any(map(terms.RATIO.fullmatch, titles.values()))
    for column, title in titles.items():
        stated = [title, *sheet.text[units, column]]
        stated += ["counts"] if has_ratio and terms.READING.fullmatch(title) else []
        values = sheet.numbers[rows, column]
        if title.startswith("'"):
            spectra.append(column)
        elif terms.FWHM.fullmatch(title):
            fwhm = values
        elif terms.GOOD_BAND.fullmatch(title):
            bad = (values == 0) | [cell.lower() == "false" for cell in sheet.text[rows, column]]
        elif terms.WAVELENGTH.fullmatch(title):
            _check_same_axis(values, way.centres, title)
        elif terms.COUNTER.fullmatch(title) and _is_counter(values, bool(title)):
            continue
        elif quantity := next(filter(terms.NOT_REFLECTANCE.fullmatch, stated), None):
            quantities[title] = quantity
        elif (
            any(map(is_total, (title, heads[column])))
            or (np.isnan(values).all() and any(sheet.is_label(row, column) for row in rows))  # remarks
            or terms.statistic_of(title, titles.values())
            or (terms.IDENTIFIER.fullmatch(title) and (_is_counter(values, False) or np.ptp(values) == 0))
        ):
            left_out.append(title or heads[column])
        else:
            spectra.append(column)
    if not spectra:
        raise terms.not_reflectance(next(iter(quantities.values()))) if quantities else InputError(NO_TABLE)

    values = sheet.values(rows, spectra)
    values[bad] = np.nan
    labels = {row: [terms.from_text(cell) for cell in sheet.text[row, spectra]] for row in fields}
    result = Spectra(values.T, format, None if name_row is None else labels[name_row], notes=sheet.notes)
    result.fields = {fields[row]: labels[row] for row in fields if row not in units}
    result.classes = terms.choose_classes({fields[row]: labels[row] for row in fields}, hints.class_column)
    result.band_names = way.band_names
    ignored = _classes_at_need(result)
    unused = [
        title
        for row, title in fields.items()
        if row != name_row
        and labels[row] != result.classes
        and not terms.COUNTER.fullmatch(title)
        and np.isfinite(sheet.numbers[row, spectra]).any()
    ]
    for kind, cut in ("spectra", left_out), ("reflectance", list(quantities)), ("bands", unused):
        if cut:
            result.notes.guess(f"not_{kind}", f"Left out as not {kind}: {listing(cut)}.")
    if ignored:
        advice = "class_column= (--class-column) takes the classes from a column."
        result.notes.guess("unused_classes", f"Not used: {listing(ignored)}. {advice}")
    if way.centres is not None:
        result.wavelength, result.fwhm = to_nanometres(way.centres, unit_in(way.title), fwhm)
    if any(cell.endswith("%") for cell in sheet.text[rows, spectra[0]]):
        result.scale = 1.0
    elif any(all(map(terms.PERCENT.fullmatch, sheet.text[row, spectra])) for row in units):
        in_quotes = any(cell.startswith("'") for row in fields for cell in sheet.text[row, spectra])
        result.scale = None if in_quotes else 100.0
    return result


def _widen(sheet: Sheet) -> Sheet:
    """The sheet with one column a spectrum, if it lists them one below the other; else as it is."""
    heads = sheet.text[:3] if sheet.text.shape[1] <= _COLUMNS else np.zeros(0)
    titled = [place for place, cell in np.ndenumerate(heads) if terms.WAVELENGTH.fullmatch(str(cell))]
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
    sheet.values(rows, [axis], gaps=False)
    sheet.values(rows, [value])
    spectrum = np.zeros(len(rows), int)
    for column in keys:
        spectrum = pd.factorize(spectrum * len(rows) + pd.factorize(text[:, column])[0])[0]
    labels = text[np.unique(spectrum, return_index=True)[1]][:, keys]
    if pd.Index(spectrum * len(centres) + band).has_duplicates or 2 * len(labels) > len(rows):
        raise InputError(_UNCLEAR)

    top = 1 + len(keys)
    wide_text = np.full((top + len(centres), 1 + len(labels)), "", dtype=object)
    wide_numbers = np.full(wide_text.shape, np.nan)
    wide_text[:top, 0], wide_text[1:top, 1:] = titles[[axis, *keys]], labels.T
    for wide, long in ((wide_text, text), (wide_numbers, numbers)):
        wide[top + band, 0], wide[top + band, 1 + spectrum] = long[:, axis], long[:, value]
    if short := [" ".join(label) for label in labels[np.bincount(spectrum) < len(centres)]]:
        sheet.notes.guess("short_spectra", f"These spectra lack some of the wavelengths: {listing(short)}.")
    lines = [header] * top + [rows[first] for first in np.unique(band, return_index=True)[1]]
    return Sheet(wide_text, wide_numbers, sheet.row_numbers[lines], False, sheet.notes)


def _roles(
    titles: np.ndarray, text: np.ndarray, numbers: np.ndarray, axis: int, repeats: float
) -> tuple[list[int], int]:
    """The columns that tell the spectra apart, and the one with their values."""
    others = [column for column in np.flatnonzero((text != "").any(0)).tolist() if column != axis]
    keys = [
        column
        for column in others
        if np.isnan(numbers[:, column]).all()
        or is_any(titles[column], terms.NAME, terms.OTHER_NAME, terms.CLASS, terms.OTHER_CLASS)
    ]
    numeric = [column for column in others if column not in keys]
    values = [column for column in numeric if _VALUE.fullmatch(titles[column])] or numeric
    if len(values) != 1:
        raise InputError(_UNCLEAR)
    if terms.NOT_REFLECTANCE.fullmatch(titles[values[0]]):
        raise terms.not_reflectance(titles[values[0]])
    # A number that differs between spectra but not within one, such as a replicate's, is a key too.
    keys += [column for column in numeric if column not in values and len(set(text[:, column])) <= repeats]
    return keys, values[0]


def _fields(way: Orientation, columns: list[int]) -> dict[int, str]:
    """The title of each row that describes the spectra rather than holding a band."""
    sheet, rows, axis = way.sheet, way.rows, way.axis
    if not len(rows):
        raise InputError(NO_TABLE)
    fields = {}
    for row in np.setdiff1d(np.arange(len(sheet.text)), rows).tolist():
        title = "" if axis is None else sheet.text[row, axis]
        # A row of means or of latitudes is harmless, but not a band that lost its wavelength.
        if np.isfinite(sheet.numbers[row, columns]).any() and _is_lost_band(way, row, title):
            raise InputError(
                f"{sheet.place(row, axis or 0)} holds '{title}' where a wavelength is expected; correct it"
            )
        if any(sheet.text[row, columns]):
            fields[row] = title
    return fields


def _is_lost_band(way: Orientation, row: int, title: str) -> bool:
    if title.lower() in MISSING or _FAILED.fullmatch(title):
        return row > 0 or bool(title)
    if way.axis is not None and way.centres is None and way.sheet.is_label(way.rows[0], way.axis):
        return False  # The titles themselves have told which are bands.
    if way.axis is not None and terms.statistic_of(title, way.sheet.text[:, way.axis]):
        return False
    if way.rows[0] < row < way.rows[-1]:
        return True
    # A mistyped wavelength lies next to the others, and carries on from them.
    number = re.search(r"\d[\dO]*([.,]\d+)?", title)
    if number is None or way.centres is None or row not in (way.rows[0] - 1, way.rows[-1] + 1):
        return False
    ends = way.centres[:2] if row < way.rows[0] else way.centres[:-3:-1]
    value = float(number[0].replace("O", "0").replace(",", "."))
    return len(re.findall("[a-zA-Z]", title)) < 3 and bool(abs(value - ends[0]) <= _NEAR * np.ptp(ends))


def _find_name_row(sheet: Sheet, fields: dict[int, str], columns: list[int], ids_name: bool) -> int | None:
    """The row that names the spectra: one so titled, else the one with the most different labels.

    The numbers that a GIS gives its features make worse names than their classes do.
    """

    def labels(row: int) -> set[str]:
        return {sheet.text[row, column] for column in columns if sheet.is_label(row, column)}

    for pattern in (terms.NAME, terms.OTHER_NAME, terms.WAVELENGTH):
        titled = [row for row, title in fields.items() if pattern.fullmatch(title)]
        if titled := [row for row in titled if pattern is terms.NAME or labels(row)]:
            return max(titled, key=lambda row: len(labels(row))) if pattern is terms.OTHER_NAME else titled[0]

    def merit(row: int) -> tuple[int, int]:
        title = fields[row]
        if is_any(title, terms.TIME, terms.QUANTITY) or title.lower() in _NO_NAMES:
            return 0, 0
        if is_any(title, terms.CLASS, terms.OTHER_CLASS):
            return 2, len(labels(row))
        if labels(row) or (ids_name and terms.OTHER_NAME.fullmatch(title)):
            # One remark throughout tells spectra apart less well than their classes do.
            return 1 if len(labels(row)) == 1 < len(columns) else 3, len(labels(row))
        # Numbers name spectra only from the head of the table.
        at_head = row == 0 and (ids_name or not sheet.turned)
        return int(at_head or is_any(title, terms.OTHER_NAME)), 0

    return max((row for row in fields if merit(row)[0]), key=merit, default=None)


def _check_same_axis(values: np.ndarray, centres: np.ndarray | None, title: str) -> None:
    if centres is None or not any(np.allclose(values * unit, centres, rtol=1e-3) for unit in (1e-3, 1, 1e3)):
        raise InputError(
            f"a second set of wavelengths, '{title}', differs from the first; "
            "put spectra with other wavelengths in files of their own, and name their folder"
        )


def _is_counter(values: np.ndarray, titled: bool) -> bool:
    """Band numbers, band names or remarks, as opposed to a spectrum without a name."""
    steps = np.diff(values)
    counts = len(steps) > 0 and np.all(values % 1 == 0) and np.all(steps > 0 if titled else steps == 1)
    return bool(counts or np.isnan(values).all())


def _classes_at_need(spectra: Spectra) -> list[str]:
    """Take missing classes from a field such as `mineral`. Return the other fields that could be classes."""
    fields = spectra.fields
    grouping = [title for title, labels in fields.items() if 1 < len(set(labels)) < len(labels)]
    kinds = [title for title in fields if terms.KIND.fullmatch(title)]
    spectra.classes = spectra.classes or next((fields[title] for title in kinds if title in grouping), None)
    worded = [title for title in grouping if any(label[:1].isalpha() for label in fields[title])]
    return [
        title
        for title in dict.fromkeys(kinds + ([] if spectra.classes else worded))
        if fields[title] not in (spectra.names, spectra.classes)
    ]

"""A table of cells as spectra. Both orientations are tried, and the one with the better band axis wins."""

import re
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.cells import MISSING, to_numbers
from scene_unmix.io.libraries.spectra import Hints, Spectra, bands_last, choose_classes, orientation_error
from scene_unmix.io.wavelengths import to_nanometres


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


_UNIT = r"nm|[uµμ]m|microns?|(?:nano|micro)met(?:er|re)s?|cm\^?-1|1/cm|wave ?numbers?"
_SUFFIX = rf"[\W_]*(in )?({_UNIT})?\W*"
_UNIT_IN_TITLE = _pattern(rf"(?<![a-z])({_UNIT})(?![a-z])")
WAVELENGTH = _pattern(
    r"\W*(((band|cent(er|re|ral))[ _]?)?wave[ _]?(length|number)s?.*|wellenl.*|longueur.*|longitud de.*|"
    rf"(wl|wv|wvl|wvls|wav|wave|waves|wavel|wavelen|lambda|λ|(band[ _]?)?cent(er|re)s?|{_UNIT}){_SUFFIX})"
)
FWHM = _pattern(rf".*fwhm.*|(band[ _]?(width|pass)|resolution){_SUFFIX}")
_COUNTER = _pattern(r"\W*|unnamed: \d+|(bands?|channels?|index|idx|row|no|nr)[ _]?(number|no|id|index)?\.?")
_GOOD_BAND = _pattern(r"bbl|good[ _]?(bands?|wavelengths?)")
_NAME = _pattern(r"((spectr(um|a)|sample|material|endmember)s?[ _]?)?names?")
_OTHER_NAME = _pattern(r"(spectr(um|a)|sample|material|endmember|label|mineral)s?([ _]?id)?|id")
_BAND_LABEL = _pattern(
    r"(?:(?:band|b|channel|ch|x|v|w|wl|wvl|wavelength|r|rfl|refl?|reflectance|nm)[ _.-]?|band ?\d+\W+)?"
    rf"(\d+(?:[.,]\d+)?)[ _]?\(?({_UNIT})?\)?"
)
_PERCENT = _pattern(r".*(%|percent(age)?)\W*")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


class Axis(IntEnum):
    """How well a column serves as the band axis."""

    NONE = 0
    COUNTS = 1
    UNSORTED = 2
    WAVELENGTHS = 3


@dataclass
class _Sheet:
    """Cells turned so that spectra run down the columns."""

    text: np.ndarray
    numbers: np.ndarray
    row_numbers: list[int]
    turned: bool = False

    def turn(self) -> "_Sheet":
        return _Sheet(self.text.T, self.numbers.T, self.row_numbers, True)

    def place(self, row: int, column: int) -> str:
        row, column = (column, row) if self.turned else (row, column)
        return f"row {self.row_numbers[row]}, column {column + 1}"

    def is_label(self, row: int, column: int) -> bool:
        return bool(np.isnan(self.numbers[row, column])) and self.text[row, column].lower() not in MISSING


@dataclass
class _Layout:
    sheet: _Sheet
    kind: Axis
    rows: np.ndarray  # those that hold one band each
    axis: int | None = None
    centres: np.ndarray | None = None
    title: str = ""


def as_text(name: str) -> str:
    """A cell that a spreadsheet shows as `name` and never runs, and that `read_table` reads as a name."""
    return f"'{name}" if _needs_quote(name) else name


def _needs_quote(name: str) -> bool:
    bare = name.lstrip("'")
    reserved = (WAVELENGTH, FWHM, _COUNTER, _GOOD_BAND, _BAND_LABEL, re.compile(r"#.*|[\d.,][\d.,eEdD +%-]*"))
    return bool(
        _FORMULA.match(name)
        or bare.lower() in MISSING | {"inf", "infinity"}
        or any(pattern.fullmatch(bare) for pattern in reserved)
    )


def _from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_quote(cell[1:]) else cell


def read_table(rows: list[list[str]], hints: Hints, format: str) -> Spectra:
    sheet = _trim(rows, hints.decimal)
    down, across = _find_layout(sheet), _find_layout(sheet.turn())
    if hints.spectra_in:
        layout = down if hints.spectra_in == "columns" else across
    elif not any(
        cell and np.isnan(n) for cell, n in zip(sheet.text.flat, sheet.numbers.flat, strict=True)
    ) and (max(down.kind, across.kind) == Axis.NONE):
        return Spectra(bands_last(sheet.numbers, None), format)
    else:
        layout = _better(down, across)
    return _extract(layout, hints, format)


def _trim(rows: list[list[str]], decimal: str | None) -> _Sheet:
    """Drop empty rows, comments, titles and footnotes, and refuse rows of the wrong length."""
    kept = {number: row for number, row in enumerate(rows, 1) if any(row)}
    widths = [len(row) - row.count("") for row in kept.values()]
    wide = max(2, (float(np.median(widths[len(widths) // 2 :])) if widths else 0) / 2)
    for number, row in list(kept.items()):
        if row[0].startswith("#") and not any(cell[:1].isdigit() for cell in row[1:][-1:]):
            row = [row[0].lstrip("# "), *row[1:]]
            # numpy.savetxt writes the header as a comment.
            if len(row) > 1 and len(row) == len(kept.get(number + 1, ())) and kept[number + 1][0][:1] != "#":
                kept[number] = [row[0], *row[1:]]
            elif len(row) > 2 and not row[0] and len(row) - 1 == len(kept.get(number + 1, ())):
                kept[number] = row[1:]
            else:
                del kept[number]
    for order, least in ((list(kept), wide), (list(kept)[::-1], 2)):
        for number in order:
            filled = [cell for cell in kept[number] if cell]
            heads_one = number == order[0] and least == wide == 2 and kept[number][:1] == [""]
            if len(filled) >= least or heads_one or re.fullmatch(r"[\d.,]+", filled[0]):
                break
            del kept[number]
    if not kept:
        raise InputError("it holds no table of numbers")
    table, numbers = list(kept.values()), list(kept)
    lengths = [len(row) for row in table]
    usual = max(set(lengths), key=lambda length: (lengths.count(length), length))
    if len(table) > 1 and lengths[0] == usual - 1 and any(row[-1] for row in table[1:]):
        table[0] = ["", *table[0]]  # R leaves out the corner above its row names.
    text = np.full((len(table), max(lengths)), "", dtype=object)
    for index, row in enumerate(table):
        text[index, : len(row)] = row
    sheet = _Sheet(text, to_numbers(text, decimal), numbers)
    holds_numbers = np.isfinite(sheet.numbers).sum(1) > (np.arange(len(table)) == 0)
    used = int(np.flatnonzero((text != "").any(0))[-1]) + 1
    for index in np.flatnonzero(holds_numbers):
        if len(table[index]) < min(usual, used) or any(table[index][usual:]):
            raise InputError(
                f"row {numbers[index]} has {len(table[index])} cells where the others have {usual}; "
                "is the file cut short, or a name or number with a comma not in quotes?"
            )
    if not holds_numbers.any():
        raise InputError("it holds no table of numbers")
    return sheet


def _find_layout(sheet: _Sheet) -> _Layout:
    """The column that best serves as the band axis, and the rows that it marks as bands."""
    numeric = np.isfinite(sheet.numbers)
    bands = [row for row in np.flatnonzero(numeric.any(1)) if numeric[row].sum() * 2 >= _filled(sheet, row)]
    best = _Layout(sheet, Axis.NONE, np.array(bands, dtype=int))
    titled = [
        column
        for row in range(min(4, len(sheet.text)))
        if not sheet.turned or row == 0
        for column in np.flatnonzero(~numeric[row])
        if WAVELENGTH.fullmatch(sheet.text[row, column])
    ]
    for column in dict.fromkeys([*titled, *np.flatnonzero((sheet.text != "").any(0))[:3]]):
        centres, unit = sheet.numbers[:, column].copy(), ""
        for row in np.flatnonzero(~numeric[:, column]):
            if label := _BAND_LABEL.fullmatch(sheet.text[row, column]):
                centres[row], unit = float(label[1].replace(",", ".")), label[2] or unit
        rows = np.flatnonzero(np.isfinite(centres))
        if not len(rows):
            continue
        titles = [cell for cell in sheet.text[: rows[0], column] if cell]
        named = column in titled or bool(unit) or any(map(WAVELENGTH.fullmatch, titles))
        if len(rows) > 2 and rows[0] == 0 and centres[0] == 0 and centres[1] > 1:
            rows = rows[1:]  # The corner of a grid that is all numbers.
        kind = _judge_axis(centres[rows], named, sheet.turned and best.kind == Axis.NONE and column == 0)
        if (
            kind == Axis.COUNTS
            and titles
            and not named
            and not sheet.turned
            and not _COUNTER.fullmatch(titles[-1])
        ):
            kind = Axis.NONE
        if kind > best.kind:
            best = _Layout(sheet, kind, rows, int(column), centres[rows], " ".join([*titles, unit]))
        if best.kind > Axis.COUNTS or (kind == Axis.NONE and numeric[:, column].sum() > 1):
            break
    return best


def _filled(sheet: _Sheet, row: int) -> int:
    return sum(cell.lower() not in MISSING for cell in sheet.text[row, 1:])


def _judge_axis(values: np.ndarray, named: bool, heads_table: bool) -> Axis:
    steps = np.diff(values)
    if values[0] in (0, 1) and len(steps) and np.all(steps == 1):
        return Axis.COUNTS
    one_way = len(steps) > 0 and max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9
    low, high = values.min(), values.max()
    in_nm, in_microns = low >= 150 and high <= 3e5, low >= 0.15 and 0.6 <= high <= 300
    if named:
        return Axis.WAVELENGTHS if one_way and (in_nm or in_microns or high < 1e-3) else Axis.UNSORTED
    if one_way and (in_nm or (in_microns and low >= 0.29)):
        # A spectrum can rise throughout too, but not in even steps.
        usual = np.median(steps)
        if np.mean(np.abs(steps - usual) <= 0.25 * abs(usual)) >= 0.6:
            return Axis.WAVELENGTHS
        if heads_table:
            return Axis.UNSORTED
    return Axis.NONE


def _better(down: _Layout, across: _Layout) -> _Layout:
    if down.kind != across.kind and max(down.kind, across.kind) > Axis.COUNTS:
        return max(down, across, key=lambda layout: layout.kind)
    sheet = down.sheet
    names_above = all(sheet.is_label(0, column) for column in range(1, sheet.text.shape[1]))
    names_beside = all(sheet.is_label(row, 0) for row in range(1, len(sheet.text)))
    corner = sheet.text[0, 0]
    if names_above != names_beside:
        return down if names_above else across
    if down.kind != across.kind:
        return max(down, across, key=lambda layout: layout.kind)
    if WAVELENGTH.fullmatch(corner) or (corner and _COUNTER.fullmatch(corner)):
        return down
    if _NAME.fullmatch(corner) or _OTHER_NAME.fullmatch(corner) or corner.lower() == "class":
        return across
    raise orientation_error()


def _extract(layout: _Layout, hints: Hints, format: str) -> Spectra:
    sheet, rows, axis = layout.sheet, layout.rows, layout.axis
    if not len(rows):
        raise InputError("it holds no table of numbers")
    others = np.setdiff1d(np.arange(len(sheet.text)), rows)
    for row in others[(others > rows[0]) & (others < rows[-1])]:
        if np.isfinite(sheet.numbers[row]).any():
            cell = sheet.text[row, axis or 0]
            raise InputError(
                f"{sheet.place(row, axis or 0)} holds '{cell}' where a band is expected; correct it"
            )
    columns = [c for c in np.flatnonzero((sheet.text != "").any(0)) if c != axis]
    fields = {
        row: "" if axis is None else sheet.text[row, axis]
        for row in others
        if any(sheet.text[row, column] for column in columns)
    }
    name_row = _name_row(sheet, fields, columns)
    titles = {c: "" if name_row is None else sheet.text[name_row, c] for c in columns}
    fwhm, good, spectra = None, None, []
    for column, title in titles.items():
        values = sheet.numbers[rows, column]
        if FWHM.fullmatch(title):
            fwhm = values
        elif _GOOD_BAND.fullmatch(title):
            good = np.array([cell.lower() not in ("0", "0.0", "false") for cell in sheet.text[rows, column]])
        elif WAVELENGTH.fullmatch(title):
            _check_same_axis(values, layout.centres, title)
        elif not (_COUNTER.fullmatch(title) and _is_counter(sheet, rows, column, bool(title))):
            spectra.append(column)
    if not spectra:
        raise InputError("it holds wavelengths but no spectra")
    values = sheet.numbers[np.ix_(rows, spectra)]
    for row, column in np.argwhere(np.isnan(values)):
        if sheet.is_label(row := rows[row], column := spectra[column]):
            raise InputError(
                f"{sheet.place(row, column)} holds '{sheet.text[row, column]}', which is not a number; "
                "correct it, or leave it empty for a gap"
            )
    if good is not None:
        values[~good] = np.nan
    described = {
        title: [_from_text(sheet.text[row, column]) for column in spectra]
        for row, title in fields.items()
        if title
    }
    names = [_from_text(titles[column]) for column in spectra]
    result = Spectra(values.T, format, names, classes=choose_classes(described, hints.class_column))
    if layout.centres is not None:
        unit = _UNIT_IN_TITLE.search(layout.title)
        result.wavelength, result.fwhm = to_nanometres(layout.centres, unit and unit[1], fwhm)
    if any(cell.endswith("%") for cell in sheet.text[rows, spectra[0]]):
        result.scale = 1.0
    elif any(
        all(_PERCENT.fullmatch(sheet.text[row, c]) for c in spectra) for row in fields if row != name_row
    ):
        result.scale = 100.0
    return result


def _name_row(sheet: _Sheet, fields: dict[int, str], columns: list[int]) -> int | None:
    """The row that names the spectra: one so titled, else the one with the most different labels."""
    for pattern in (_NAME, _OTHER_NAME, WAVELENGTH):
        for row, title in fields.items():
            if pattern.fullmatch(title) and (
                pattern is _NAME or any(sheet.is_label(row, c) for c in columns)
            ):
                return row

    def variety(row: int) -> tuple[int, bool]:
        labels = {sheet.text[row, column] for column in columns if sheet.is_label(row, column)}
        return len(labels), fields[row].lower() != "class"

    return max(fields, key=variety, default=None)


def _is_counter(sheet: _Sheet, rows: np.ndarray, column: int, titled: bool) -> bool:
    """Band numbers or band names, as opposed to a spectrum without a name."""
    values = sheet.numbers[rows, column]
    whole = np.all(values == np.round(values))
    return bool(
        np.isnan(values).all() or (whole and np.all(np.diff(values) > 0 if titled else np.diff(values) == 1))
    )


def _check_same_axis(values: np.ndarray, centres: np.ndarray | None, title: str) -> None:
    if centres is None or not any(np.allclose(values * unit, centres, rtol=1e-3) for unit in (1e-3, 1, 1e3)):
        raise InputError(
            f"a second set of wavelengths, '{title}', differs from the first; "
            "put spectra with other wavelengths in files of their own, and name their folder"
        )

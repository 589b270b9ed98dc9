"""The table within a file's rows, without comments and footnotes."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from scene_unmix.core.notes import Notes
from scene_unmix.errors import InputError
from scene_unmix.readers.tables.cells import MISSING, to_numbers
from scene_unmix.readers.tables.terms import CLASS, NAME, OTHER_NAME, WAVELENGTH, is_any

NO_TABLE = "it holds no table of spectra"

Rows = dict[int, list[str]]  # by their number in the file
_HEAD = 1000  # rows; any titles and metadata lie within so many
_STARTS_AS_NUMBER = re.compile(r"-?[\d.,]+([eE][-+]?\d+)?")


@dataclass
class Sheet:
    """A grid of cells, as text and as numbers (NaN where a cell is none)."""

    text: np.ndarray
    numbers: np.ndarray
    row_numbers: np.ndarray
    turned: bool = False
    notes: Notes = field(default_factory=Notes)
    class_title: str | None = None  # as the user gave it, in lower case

    def turn(self) -> Sheet:
        return replace(self, text=self.text.T, numbers=self.numbers.T, turned=True)

    def place(self, row: int, column: int) -> str:
        row, column = (column, row) if self.turned else (row, column)
        return f"row {self.row_numbers[row]}, column {column + 1}"

    def is_label(self, row: int, column: int) -> bool:
        return bool(np.isnan(self.numbers[row, column])) and self.text[row, column].lower() not in MISSING

    def values(self, rows: np.ndarray, columns: list[int], gaps: bool = True) -> np.ndarray:
        """The numbers of these cells. Words among them are an error, and so are blanks without `gaps`."""
        values = self.numbers[rows[:, None], columns]
        for down, across in np.argwhere(np.isnan(values)):
            row, column = rows[down], columns[across]
            if self.is_label(row, column) or not gaps:
                raise InputError(
                    f"{self.place(row, column)} holds '{self.text[row, column]}', which is not a number; "
                    f"correct it{', or leave it empty for a gap' * gaps}"
                )
        return values

    def used_columns(self) -> list[int]:
        return np.flatnonzero((self.text != "").any(0)).tolist()


def find_sheet(rows: Iterable[list[str]], decimal: str | None) -> Sheet:
    doubtful, bulk, bulk_numbers = _set_bulk_aside(rows)
    kept = _without_margins(_without_comments(doubtful))
    if not kept:
        raise InputError(NO_TABLE)
    notes = Notes()
    kept = _without_broken_metadata(kept, notes)
    table = list(kept.values())
    counts = Counter(len(row) for row in table)
    usual = max(counts, key=lambda length: (counts[length], length))
    if len(table[0]) == usual - 1 and all(len(row) == usual and row[-1] for row in table[1:]):
        if WAVELENGTH.fullmatch(table[0][0]) and table[1][0] != "1":
            raise InputError(f"row {next(iter(kept))} has one title fewer than the other rows have cells")
        table[0] = ["", *table[0]]  # R leaves out the corner above its row names.
    lines = np.union1d(list(kept), bulk_numbers)
    places = np.searchsorted(lines, list(kept))
    text = np.full((len(lines), max(*counts, bulk.shape[1])), "", dtype=object)
    text[np.searchsorted(lines, bulk_numbers), : bulk.shape[1]] = bulk
    for index, row in zip(places, table, strict=True):
        text[index, : len(row)] = row
    sheet = Sheet(text, to_numbers(text, decimal), lines, notes=notes)
    _refuse_ragged(Sheet(text[places], sheet.numbers[places], lines[places]), table, usual)
    return sheet


def _set_bulk_aside(rows: Iterable[list[str]]) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The rows that need a look, and then the cells and numbers of those that merely carry on a long table.

    A list for each row, and a string for each repeated name, would take forty times the file's size.
    """
    doubtful: Rows = {}
    cells: list[str] = []
    numbers, shared, width, follows = array("l"), lru_cache(2**14)(str), 0, False
    for number, row in enumerate(rows, 1):
        if not any(row):
            continue
        fits = len(row) == width and not row[0].startswith("#")
        ordinary = fits and any(map(_STARTS_AS_NUMBER.fullmatch, row))
        if ordinary and follows and len(doubtful) >= _HEAD:
            cells += map(shared, row)
            numbers.append(number)
        else:
            doubtful[number] = row
            width = width if numbers else len(row)
        follows = ordinary
    return doubtful, np.array(cells, object).reshape(len(numbers), width * bool(numbers)), np.asarray(numbers)


def _without_comments(rows: Rows) -> Rows:
    kept = {}
    for number, row in rows.items():
        if not row[0].startswith("#") or (len(row) > 2 and all(map(_is_value, row[1:])) and len(row[0]) > 1):
            kept[number] = row
        elif not kept and (below := rows.get(number + 1)) and _STARTS_AS_NUMBER.fullmatch(below[0]):
            # numpy.savetxt writes the header as a comment.
            titles = row[1:] if row[0] == "#" and len(row) > len(below) else [row[0].lstrip("# "), *row[1:]]
            if len(titles) == len(below):
                kept[number] = titles
        elif row[0] == "#" and not kept and len(row) == len(rows.get(number + 1, ())):
            kept[number] = row
    return kept


def _is_value(cell: str) -> bool:
    return cell.lower() in MISSING or bool(_STARTS_AS_NUMBER.fullmatch(cell))


def _without_margins(rows: Rows) -> Rows:
    """Drop the rows above and below the table, which fill far fewer cells than its own."""
    filled = {number: [cell for cell in row if cell] for number, row in rows.items()}
    widths = [len(cells) for cells in filled.values() if _STARTS_AS_NUMBER.fullmatch(cells[-1])]
    width = float(np.median(widths)) if widths else 2
    if width == 1:
        return rows
    numbers = list(rows)

    def is_margin(number: int, least: float) -> bool:
        return len(filled[number]) < least and not _STARTS_AS_NUMBER.fullmatch(filled[number][0])

    while numbers and is_margin(numbers[0], max(2, width / 2)):
        if width == 2 and not rows[numbers[0]][0]:
            break  # The name of a lone spectrum, beside an empty corner.
        numbers.pop(0)
    while numbers and is_margin(numbers[-1], 2):
        numbers.pop()
    return {number: rows[number] for number in numbers}


def _without_broken_metadata(rows: Rows, notes: Notes) -> Rows:
    """Drop the rows above the wavelengths that commas or line breaks in their text have put out of step."""
    numbers = list(rows)
    body = [number for number in numbers if _STARTS_AS_NUMBER.fullmatch(rows[number][0])]
    if len(body) < 3:
        return rows
    width = Counter(len(rows[number]) for number in body).most_common(1)[0][0]
    body = [number for number in body if len(rows[number]) == width and all(map(_is_value, rows[number]))]
    head = [number for number in numbers if body and number < body[0]]
    broken = [
        number
        for number in head
        if (any(rows[number][width:]) or len(rows[number]) < width)
        and not is_any(rows[number][0], WAVELENGTH, NAME, OTHER_NAME, CLASS)
        and not all(map(_is_value, rows[number]))
    ]
    if not broken or len(broken) == len(head):
        return rows
    titles = ", ".join(f"'{rows[number][0][:30]}'" for number in broken[:6])
    notes.guess("broken_rows", f"Left out the rows {titles}, which do not have one cell for each spectrum.")
    return {number: row for number, row in rows.items() if number not in broken}


def _refuse_ragged(sheet: Sheet, table: list[list[str]], usual: int) -> None:
    """A cell too few or too many shifts every value after it."""
    holds_numbers = np.isfinite(sheet.numbers).sum(1) > (np.arange(len(table)) == 0)
    if not np.isfinite(sheet.numbers).any():
        raise InputError(NO_TABLE)
    least = min(usual, sheet.used_columns()[-1] + 1)
    checked = np.flatnonzero(holds_numbers).tolist()
    if checked and checked[0] > 0:
        checked.append(max(range(checked[0]), key=lambda index: len(table[index])))  # The titles.
    for index in checked:
        if len(table[index]) < least or any(table[index][usual:]):
            raise InputError(
                f"row {sheet.row_numbers[index]} has {len(table[index])} cells where others have {usual}; "
                "is the file cut short, or is a name or number with a comma not in quotes?"
            )

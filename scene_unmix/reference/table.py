"""A table of plots: its cells as text and as numbers, and the columns that are no class."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.readers.tables.cells import MISSING, read_sheets, read_text, split_cells, to_cell, to_numbers
from scene_unmix.readers.tables.terms import from_text

SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm")
_UNIT = r"([\W_]+(m|deg|degrees?|dd|°|wgs ?84))?\W*"
# The titles that are no class. Of several ways to give a place, the first is used.
ROLES = {
    "longitude": rf"(decimal[ _]?)?(lon|long|lng|longitude){_UNIT}",
    "latitude": rf"(decimal[ _]?)?(lat|latitude){_UNIT}",
    "x": rf"((point|map|utm)[ _]?)?(x([ _.]?coord\w*)?|east(ing)?){_UNIT}",
    "y": rf"((point|map|utm)[ _]?)?(y([ _.]?coord\w*)?|north(ing)?){_UNIT}",
    "col": r"(pixel[ _]?)?col(umn)?",
    "row": r"(pixel[ _]?)?row",
    "radius": rf"(plot[ _]?)?radius{_UNIT}",
    "date": r"(.*[ _])?date(time)?([ _].*)?",
    "time": r"time(stamp)?",
    "weight": r"(sampl(e|ing)[ _])?weight",
    "stratum": r"strat(um|a)",
    "cluster": r"cluster",
}
PAIRS = ("longitude", "latitude"), ("x", "y"), ("col", "row")


@dataclass(frozen=True)
class Table:
    text: pd.DataFrame  # "" where a cell is blank
    numbers: pd.DataFrame  # NaN where a cell is no number; both are indexed by the rows' numbers in the file

    def title(self, role: str) -> str | None:
        return title_of(role, list(self.text))

    def is_numeric(self, title: str) -> bool:
        """A column of numbers stays one despite a slip in it."""
        return bool(2 * self.numbers[title].count() > (self.text[title] != "").sum())

    def column(self, title: str) -> np.ndarray:
        """Its numbers, with NaN for the blanks. Anything else in it is an error."""
        wrong = self.text[title][(self.text[title] != "") & ~np.isfinite(self.numbers[title])]
        if len(wrong):
            raise InputError(
                f"row {wrong.index[0]} has '{wrong.iloc[0][:40]}' for {title}: "
                "give a plain decimal number, or leave the cell blank"
            )
        return self.numbers[title].to_numpy(float, copy=True)

    def take(self, rows: np.ndarray) -> Table:
        return Table(self.text.iloc[rows], self.numbers.iloc[rows])


def title_of(role: str, titles: list[str]) -> str | None:
    return next((title for title in titles if re.fullmatch(ROLES[role], title, re.IGNORECASE)), None)


def from_columns(columns: Mapping[Any, Any] | pd.DataFrame, length: int, decimal: str | None) -> Table:
    titles, cells = [], []
    for title, values in columns.items():
        titles.append(to_cell(title))
        cells.append(["" if np.ndim(value) or pd.isna(value) else to_cell(value) for value in values])
    grid = np.array(cells, object).reshape(len(titles), length).T
    return _table(titles, grid, list(range(1, length + 1)), decimal)


def read_table(file: Location, sheet: str | None, decimal: str | None) -> Table:
    if file.suffix in (".xlsx", ".xlsm"):
        sheets = read_sheets(file, sheet)
        placed = [name for name, rows in sheets.items() if _header(rows) is not None]
        if len(placed) > 1:
            raise InputError(
                f"its sheets {listing(placed)} hold plots: name one with layer= (--reference-layer)"
            )
        rows = sheets[(placed or list(sheets))[0]]
    else:
        rows = list(split_cells(read_text(file)))
    if sum(map(any, rows)) < 2:
        raise InputError("it holds no plots: give it a row of titles, and a row for each plot")
    start = _header(rows)
    if start is None:
        raise no_places(max(rows[:20], key=len, default=[]))
    titles = [rows[start][0].lstrip("# "), *rows[start][1:]]
    body = {
        number: row
        for number, row in enumerate(rows[start + 1 :], start + 2)
        if sum(map(bool, row)) > 1 and row != rows[start] and not row[0].startswith("# ")
    }
    if body and all(len(row) == len(titles) + 1 for row in body.values()):
        firsts = [row[0] for row in body.values()]
        if any(row[-1] for row in body.values()) and firsts == [str(n + 1) for n in range(len(body))]:
            titles.insert(0, "")  # R leaves out the corner above its row names.
    width = max(index + 1 for index, title in enumerate(titles) if title)
    for number, row in body.items():
        if len(row) < width or any(row[len(titles) :]):
            raise InputError(
                f"row {number} has {len(row)} cells under {width} titles: "
                "is the file cut short, or is a name or number with a comma not in quotes?"
            )
    grid = np.array([row[:width] for row in body.values()], object).reshape(len(body), width)
    return _table(titles[:width], grid, list(body), decimal)


def no_places(titles: list[str]) -> InputError:
    return InputError(
        "it does not say where its plots are: give it the columns row and col, x and y, or longitude and "
        f"latitude (it has {listing([title[:30] for title in titles if title], 12) or 'none'})"
    )


def _header(rows: list[list[str]]) -> int | None:
    """The first row with the titles of a place. What stands above it is no part of the table."""
    for index, row in enumerate(rows[:100]):
        titles = [cell.lstrip("# ") for cell in row]
        if any(title_of(first, titles) and title_of(second, titles) for first, second in PAIRS):
            return index
    return None


def _table(titles: list[str], cells: np.ndarray, rows: list[int], decimal: str | None) -> Table:
    kept = [index for index, title in enumerate(titles) if title]
    titles, cells = [from_text(titles[index]) for index in kept], cells[:, kept]
    if twice := [title for index, title in enumerate(titles) if title in titles[:index]]:
        raise InputError(f"it has two columns titled '{twice[0]}': rename one")
    plain = ["" if cell.lower() in MISSING else from_text(cell) for cell in cells.ravel()]
    cells = np.array(plain, object).reshape(cells.shape)
    numbers = to_numbers(cells, decimal, "--reference-decimal")
    return Table(pd.DataFrame(cells, rows, titles, object), pd.DataFrame(numbers, rows, titles, float))

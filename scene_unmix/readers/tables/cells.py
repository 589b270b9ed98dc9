"""Text or a workbook as rows of cells, and cells as numbers, however a spreadsheet saved them."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.core.extras import require
from scene_unmix.core.notes import warn
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError

_MAX_TEXT_BYTES = 512 * 2**20
_MAX_CELLS = 20_000_000  # of a workbook
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x1a\x1c-\x1f]")

_DASHES = "-", "--", "\u2013", "\u2014"
MISSING = frozenset(["", "na", "n/a", "#n/a", "#nv", "<na>", "nan", "-nan", "null", "none", ".", *_DASHES])
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d([\d.,]|[ '\u2019](?=\d{3}))*([eEdD][-+]?\d+)? ?%?")
_LINE, _FILLED_LINE = re.compile(r".*\n|.+"), re.compile(r"(?m)^(?=.*[^ \t,;\n])")
_DECLARED = re.compile(r'\A"?sep=(.).*')  # Excel's own first line
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))")


def read_bytes(file: Location, limit: int, called: str = "it") -> bytes:
    if file.size() > limit:
        raise InputError(f"{called} is over {limit >> 20:,} MB, too large for a file of its kind")
    with file.open() as stream:
        return stream.read()


def read_text(file: Location, encoding: str | None = None, limit: int = _MAX_TEXT_BYTES) -> str:
    """A file's text, with every kind of line end as a newline."""
    raw = read_bytes(file, limit)
    encoding = _encoding(raw, encoding)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise InputError(f"it is not {encoding} text throughout; is it damaged or cut short?") from None
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            advice = "if names look wrong, give --encoding"
            warn("encoding", f"{file} is not UTF-8 and is read as cp1252; {advice}")
    if "\0" in (text := _tidy(text)):
        raise unknown_format("it is not text")
    return text


def decode_text(raw: bytes) -> str:
    """A header or other metadata, which a wrong letter here and there does not spoil."""
    if encoding := _encoding(raw, None):
        return raw.decode(encoding, errors="replace")
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return text.rstrip("\0\x1a")


def start_of_text(start: bytes, encoding: str | None) -> str | None:
    """A file's first bytes as text, enough to tell its format; None if they are no text."""
    try:
        if encoding := _encoding(start, encoding):
            text = start.decode(encoding, errors="replace")
        else:
            text = codecs.getincrementaldecoder("utf-8")().decode(start)  # It may end within a letter.
    except UnicodeDecodeError:
        text = start.decode("cp1252", errors="replace")
    text = _tidy(text)
    return None if "\0" in text or len(_CONTROL.findall(text)) > len(text) / 100 + 1 else text


def unknown_format(sign: str) -> InputError:
    return InputError(
        f"it is not a format that is read ({sign}); those are tables (.csv, .txt, .xlsx), ENVI .sli, .asd, "
        ".sig, .sed, USGS and ECOSTRESS text, EnMAP-Box .gpkg and .geojson, .mat, .npz, NetCDF and Zarr"
    )


def read_sheets(file: Location, wanted: str | None) -> dict[str, list[list[str]]]:
    """The rows of the sheet that is wanted, or else of every visible one."""
    openpyxl = require("openpyxl", "excel", "Reading an Excel workbook")
    sheets: dict[str, list[list[str]]] = {}
    cells = 0
    # openpyxl warns of styles that it does not keep.
    with file.open() as stream, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            if sheet.title.casefold() != wanted.casefold() if wanted else sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # Some writers state a wrong size.
            rows = []
            for row in sheet.iter_rows(values_only=True):
                cells += len(row)
                if cells > _MAX_CELLS:
                    raise InputError(f"it has over {_MAX_CELLS:,} cells, too many for a library")
                rows.append([to_cell(value) for value in row])
            width = max(map(len, rows), default=0)
            sheets[sheet.title] = [row + [""] * (width - len(row)) if any(row) else [] for row in rows]
    if not sheets:
        raise InputError(f"it has no sheet '{wanted}', only {listing(book.sheetnames)}")
    return sheets


def split_cells(text: str) -> Iterator[list[str]]:
    """Split on whichever of tab, semicolon, comma, bar or blanks yields the most numbers."""
    if declared := _DECLARED.match(text):
        return split_on(text, declared[1])
    lines = (line[0] for line in _LINE.finditer(text) if line[0].strip(" \t,;\n"))
    probe = "".join(islice(lines, 0, None, max(1, len(_FILLED_LINE.findall(text)) // 20)))

    def numbers_found(delimiter: str) -> float:
        cells = [cell for row in split_on(probe, delimiter) if len(row) > 1 for cell in row]
        # Blanks also cut "Soil 1" in two and hide empty cells, so they must win clearly.
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) * (0.6 if delimiter == " " else 1)

    return split_on(text, max("\t;,| ", key=numbers_found))


def split_on(text: str, delimiter: str) -> Iterator[list[str]]:
    text = _DECLARED.sub("", text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    lines = (line[0] for line in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ([cell.strip() for cell in row] for row in reader)
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be split into cells ({error}); is a quote open?"
        ) from None


def number_rows(text: str, start: int, columns: int, decimal: str | None = None) -> np.ndarray:
    """The blank-separated numbers from `start` on, which must be `columns` to a line."""
    lines = enumerate(text[start:].split("\n"), text.count("\n", 0, start) + 1)
    rows = {number: row for number, line in lines if (row := line.split())}
    for number, row in rows.items():
        if len(row) != columns:
            raise InputError(f"line {number} has {len(row)} values, not {columns}; is the file cut short?")
    if not rows:
        raise InputError("it holds no values; is the file cut short?")
    cells = np.array(list(rows.values()), dtype=object)
    values = to_numbers(cells, decimal)
    for index, column in np.argwhere(np.isnan(values)):
        if (cell := cells[index, column]).lower() not in MISSING:
            raise InputError(f"line {list(rows)[index]} holds '{cell}', which is not a number")
    return values


def to_cell(value: Any) -> str:
    """A typed value as text that `to_numbers` reads back exactly."""
    if isinstance(value, float | np.floating):
        text = "" if value != value else repr(float(value))
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 might be 1234
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else _normalized(str(value)).strip()


def to_label(value: Any) -> str:
    """A field's value as a name or a class: "3" for the code 3.0, and nothing where it is missing."""
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    return f"{value:.15g}" if isinstance(value, float | np.floating) else to_cell(value)


def to_numbers(cells: np.ndarray, decimal: str | None, flag: str = "--decimal") -> np.ndarray:
    """A grid of text as floats, NaN where a cell is no number. "12%" is 0.12. `flag` gives `decimal`."""
    flat = cells.ravel().tolist()
    marks = decimal or _decimal_marks(flat, cells.shape, flag)

    def number(cell: str) -> float:
        if "." in marks and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return _spelled_number(cell, marks)

    return np.fromiter(map(number, flat), float, len(flat)).reshape(cells.shape)


def _encoding(raw: bytes, stated: str | None) -> str | None:
    if stated:
        try:
            b"a".decode(stated, errors="replace")
        except LookupError:
            raise InputError(f"'{stated}' is not an encoding; try utf-8, cp1252 or shift_jis") from None
        return stated
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    # Without a mark, UTF-16 shows as letters and digits with a zero byte each.
    pairs = {"utf-16-le": rb"[\t\r\n -~]\0", "utf-16-be": rb"\0[\t\r\n -~]"}
    start = raw[:256]
    found = [name for name, pair in pairs.items() if 3 * len(re.findall(pair, start)) > len(start)]
    return marked or (found and found[-1 if start[0] == 0 else 0]) or None


def _tidy(text: str) -> str:
    return re.sub(r"\r+\n|\r", "\n", _normalized(text.lstrip("\ufeff").rstrip("\0\x1a")))


def _normalized(text: str) -> str:
    """Accents in one form, and ordinary blanks for no-break ones."""
    return text if text.isascii() else re.sub("[\xa0\u2009\u202f]", " ", unicodedata.normalize("NFC", text))


def _decimal_marks(cells: list[str], shape: tuple[int, ...], flag: str) -> str:
    """Which of point and comma mark decimals. One that only ever precedes three digits may group them."""

    def marked(mark: str) -> Iterable[str]:
        return (cell for cell in cells if mark in cell and _NUMBER.fullmatch(cell))

    def is_decimal(mark: str, other: str) -> bool:
        return any(
            cell.rfind(mark) > cell.rfind(other) and not _GROUPED[mark].fullmatch(cell.rstrip(" %"))
            for cell in marked(mark)
        )

    if marks := "." * is_decimal(".", ",") + "," * is_decimal(",", "."):
        return marks
    doubtful = next(iter(marked(",")), None)
    if doubtful is None and any(marked(".")):
        # 987 beside 1.012, both down a column and along a row, is how a German sheet shows 1012.
        dotted = np.reshape([bool(_GROUPED["."].fullmatch(cell)) for cell in cells], shape)
        hundreds = np.reshape([len(cell) == 3 and cell.isdigit() for cell in cells], shape)
        if all((dotted.any(axis) & hundreds.any(axis)).any() for axis in (0, 1)):
            doubtful = next(iter(marked(".")))
    if doubtful is not None:
        raise InputError(
            f"'{doubtful}' may hold a decimal mark or a thousands separator; "
            f"name the decimal mark with decimal= ({flag} . or {flag} ,)"
        )
    return "."


def _spelled_number(cell: str, marks: str) -> float:
    if not _NUMBER.fullmatch(cell):
        return np.nan
    text = _SPACED.sub("", cell.lower()).replace("\u2212", "-").replace("d", "e")
    digits = text.rstrip(" %")
    for mark, other in (".,", ",."):
        whole, point, rest = digits.partition(other)
        if (point or mark not in marks) and _GROUPED[mark].fullmatch(whole):
            digits = whole.replace(mark, "") + point + rest
            break
    try:
        return float(digits.replace(",", ".")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return np.nan

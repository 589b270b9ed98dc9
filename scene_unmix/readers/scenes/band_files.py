"""Wavelengths and response curves that the user gives in files of their own."""

import io
import itertools
import re
import unicodedata
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.readers import sensors
from scene_unmix.readers.envi_header import read_header
from scene_unmix.readers.scenes.product import Product
from scene_unmix.readers.sensors import Sensor, band_key, match_names
from scene_unmix.readers.tables.cells import MISSING, decode_text, read_bytes, split_on
from scene_unmix.readers.wavelengths import FWHM, WAVELENGTH, tag_key, to_nanometres

_MAX_WAVELENGTH_BYTES = 8 * 2**20
_NUMBER = r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?"

Responses = list[tuple[str, np.ndarray]]  # each band's title, and its rows of nm and response
_MAX_RESPONSE_BYTES = 64 * 2**20
_NOISE = 0.02  # of the peak; a measured response dips below 0 by less
_FEWEST_SAMPLES = 3
_AXIS = rf"(sr_)?({WAVELENGTH})|nm|um"
_FORM = (
    "a column of wavelengths and one of responses for each band, or the columns band, wavelength, response"
)


def read_band_file(file: Location) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Centres and widths in nm from an ENVI header, a .npy, or text of [number,] centre [, width] a line.

    An AVIRIS .spc file has five columns: centre, width, the uncertainty of each, and the band's number.
    """
    if file.suffix == ".hdr":
        header = read_header(file)
        if (centres := header.numbers("wavelength")) is None:
            raise InputError(f"{file} has no 'wavelength' list")
        return to_nanometres(centres, header.get("wavelength units"), header.numbers("fwhm", len(centres)))
    raw = _read(file, "wavelength", _MAX_WAVELENGTH_BYTES)
    try:
        table = np.load(io.BytesIO(raw)) if file.suffix == ".npy" else _wavelength_table(raw)
        table = table.reshape(len(table), -1)
    except InputError:
        raise
    except ValueError, EOFError:
        table = np.empty((0, 0))
    if len(table) == 1:
        table = table.T
    if table.shape[1] in (4, 5) and np.all(np.abs(table[:, 1:4]) < table[:, :1] / 4):
        table = table[:, :2]
    elif table.shape[1] == 5:
        table = table[:, :3]
    if table.shape[1] > 1 and np.all(table[:, 0] % 1 == 0) and table[:, 0].min() < 100:
        table = table[:, 1:]  # Band numbers
    if table.shape[1] not in (1, 2):
        raise InputError(f"{file} must have one band a line: its centre, and perhaps its FWHM")
    return to_nanometres(table[:, 0], None, table[:, 1] if table.shape[1] == 2 else None)


def spc_beside(product: Product, image: Location) -> None:
    """AVIRIS keeps a flight line's bands in a .spc file, whose name begins the image's."""
    names = [name for name in image.parent.names() if name.lower().endswith(".spc")]
    names = [name for name in names if image.name.startswith(name[:-4])]
    if not names:
        return
    file = image.parent.child(max(names, key=len))
    try:
        centres, widths = read_band_file(file)
    except InputError as error:
        product.notes.guess("unused_spc", f"{error}. It is not used.")
        return
    if centres is None or len(centres) != product.band_count:
        product.notes.guess(
            "unused_spc", f"{file.name} does not list the bands of {image.name}, and is not used."
        )
        return
    product.wavelength, product.fwhm = centres, widths
    product.files.append(file)
    product.notes.info("spc_wavelengths", f"The wavelengths are those of {file.name}.")


def read_responses(source: Any) -> Responses:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=source.index.name is None and 0 in source.index)
        titles, cells, where = list(map(str, frame.columns)), frame.to_numpy(str), "The table of responses"
    elif isinstance(source, Location):
        titles, cells, where = *_response_cells(source), str(source)
    else:
        raise InputError(f"response= is a text file or a DataFrame with {_FORM}")

    def titled(pattern: str) -> list[int]:
        return [at for at, title in enumerate(titles) if re.fullmatch(pattern, tag_key(title))]

    if titled(r"(fwhm|(band_?)?width).*"):
        raise InputError(f"{where} holds centres and widths, not responses; give it as --wavelengths")
    labels = titled(r"bands?(_?(name|id|number))?|channel")
    numeric = [at for at, column in enumerate(cells.T) if at not in labels and any(map(_is_number, column))]
    axis = next((at for at in (*titled(_AXIS), *numeric) if at in numeric), 0)
    columns = [at for at in numeric if at != axis and at not in titled("|index|unnamed_0")]
    if not columns or (labels and len(columns) > 1):
        raise InputError(f"{where} must have {_FORM}")
    nm, _ = to_nanometres(_numbers(cells[:, axis], where, gaps=()), None)
    if nm is None:
        raise InputError(f"{where} has no column of wavelengths; it must have {_FORM}")
    names = cells[:, labels[0]] if labels else np.full(len(cells), "")
    found = []
    for at, name in itertools.product(columns, dict.fromkeys(names)):
        title, rows = str(name) or titles[at], names == name
        what = f"The response of band '{title}' in {where}"
        found.append((title, _curve(nm[rows], _numbers(cells[rows, at], where), what)))
    return found


def apply_responses(product: Product, sensor: Sensor | None, given: Responses) -> None:
    """Pair the curves with the bands by name, else by the scene's wavelengths, else by their order."""
    titles, count = [title for title, _ in given], product.band_count
    centres, widths = np.array([sensors.centre_and_width(curve) for _, curve in given]).T
    names, stated = product.band_names or [], product.wavelength
    by_name = [place for place in match_names(names, titles, sensor) if place is not None]
    if len(set(by_name)) == count:
        chosen = np.array(by_name)
    elif stated is not None:
        chosen = np.abs(stated[:, None] - centres).argmin(1)
        chosen = chosen if len(set(chosen)) == count else np.arange(len(given))
    elif by_name and any(map(band_key, names)):  # Some names agree, so the order is not to be trusted.
        chosen = np.array(by_name)
    else:
        chosen = np.arange(len(given))
    if len(chosen) != count or (
        stated is not None and np.any(np.abs(stated - centres[chosen]) > widths[chosen])
    ):
        raise InputError(
            f"The {len(given)} responses ({', '.join(titles[:14])}) do not go with the scene's {count} bands"
            f"{' (' + ', '.join(names[:14]) + ')' if names else ''}: title them as the bands are named, or "
            "give one for each band, in order and at its wavelength"
        )
    product.wavelength, product.fwhm = centres[chosen], widths[chosen]
    product.response = [sensors.of_curve(given[place][1]) for place in chosen]
    shown = [f"{titles[place]} ({centres[place]:.0f} nm)" for place in chosen[:14]]
    product.notes.info(
        "given_responses", f"The bands take the responses {', '.join(shown)}{', ...' * (count > 14)}."
    )


def _read(file: Location, kind: str, limit: int) -> bytes:
    if not file.is_file():
        raise MissingFileError(f"The {kind} file {file} does not exist")
    if file.size() == 0:
        raise InputError(f"The {kind} file {file} is empty")
    return read_bytes(file, limit, f"The {kind} file {file}")


def _wavelength_table(raw: bytes) -> np.ndarray:
    text = unicodedata.normalize("NFKC", decode_text(raw))
    table = _number_rows(text)
    widths_first = re.search(rf"(?im)^\W*({FWHM}|width)\b.*({WAVELENGTH}|cent(er|re))", text)
    return table[:, ::-1] if widths_first and table.shape[1] == 2 else table


def _number_rows(text: str) -> np.ndarray:
    lines = [line.replace('"', "").strip(" \t;,") for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    numeric = [all(map(_is_number, re.split(r"[\s;,]+", line))) for line in lines]
    lines = lines[numeric.index(True) :]
    if any("." in line for line in lines):
        for line in lines:
            if re.search(r"\d,\d", line) and re.search(r"\d[\s;]+\d", line):
                raise InputError(
                    f"In the wavelength file, '{line}' has a comma within a number while others have points; "
                    "write decimals with a point, and no mark between thousands"
                )
        return np.array([re.split(r"[\s;,]+", line) for line in lines], float)
    # No band lies at 0, so a line that begins "0," has a decimal comma.
    decimal_comma = any(re.search(r"\d(\s*;\s*|\s+)\d|,\d+,\s+\d+,\d|^0,\d\d+$", line) for line in lines)
    pairs = [line for line in lines if "," in line]
    if pairs and not decimal_comma and all(re.fullmatch(r"\d+(,\d+)?", line) for line in lines):
        raise InputError(
            f"In the wavelength file, '{pairs[0]}' may be one number with a decimal comma, or two numbers; "
            "write decimals with a point, or put a space between two numbers"
        )
    return np.array(
        [re.split(r"[\s;,]+", re.sub(r",(?=\d)", "." if decimal_comma else ",", line)) for line in lines],
        float,
    )


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(_NUMBER, cell))


def _response_cells(file: Location) -> tuple[list[str], np.ndarray]:
    """The titles, and the cells under them."""
    raw = _read(file, "response", _MAX_RESPONSE_BYTES)
    if raw.startswith(b"PK"):
        raise InputError(f"{file} must be text, such as CSV, with {_FORM}")
    lines = [
        line for line in unicodedata.normalize("NFKC", decode_text(raw)).splitlines() if line.strip(' \t;,"')
    ]
    middle = re.sub(r'"[^"]*"', "0", lines[len(lines) // 2]) if lines else ""
    mark = next((mark for mark in "\t;|" if mark in middle), " " if re.search(r"\d +[\d.-]", middle) else ",")
    rows = list(split_on("\n".join(lines), mark))
    # Titles may be numbers too, but one of them then says "wavelength", or is blank at the very top.
    headers = [at for at, row in enumerate(rows) if any(re.fullmatch(_AXIS, tag_key(cell)) for cell in row)]
    data = [
        at
        for at, row in enumerate(rows)
        if sum(map(_is_number, row)) > 1 and at not in headers and (at or row[0])
    ]
    if not data:
        raise InputError(f"{file} must have {_FORM}")
    body = [row for row in rows[data[0] : data[-1] + 1] if not row[0].startswith("#")]
    width = max(at + 1 for row in body for at, cell in enumerate(row) if cell)
    # A row of units may follow the titles, and a caption may come before them.
    above = [rows[at] for at in (*headers, data[0] - 1) if 0 <= at < data[0] and len(rows[at]) >= width]
    titles = [title.lstrip("# ") for title in above[0] if title != "#"] if above else []
    titles = titles[:width] if len(titles) >= width else [f"column {n + 1}" for n in range(width)]
    return titles, np.array([(row + [""] * width)[:width] for row in body])


def _numbers(cells: np.ndarray, where: str, gaps: Container[str] = MISSING) -> np.ndarray:
    if odd := [cell for cell in cells.tolist() if not _is_number(cell) and cell.lower() not in gaps]:
        raise InputError(f"{where} has '{odd[0]}' where a number belongs; correct it")
    return np.array([cell.replace(",", ".") if _is_number(cell) else "nan" for cell in cells.tolist()], float)


def _curve(nm: np.ndarray, values: np.ndarray, what: str) -> np.ndarray:
    nm, values = nm[known := np.isfinite(values)], values[known]
    nm, values = nm[order := np.argsort(nm)], values[order]
    if np.any((np.diff(nm) == 0) & (np.diff(values) != 0)):
        raise InputError(f"{what} has two values for one wavelength; the table must have {_FORM}")
    if len(np.unique(nm)) < _FEWEST_SAMPLES or not values.max() > 0 or values.min() < -_NOISE * values.max():
        raise InputError(f"{what} must have {_FEWEST_SAMPLES} or more values, from 0 up to its peak")
    inside = np.flatnonzero(values > 0)
    return np.array([nm, values.clip(0) / values.max()])[:, max(inside[0] - 1, 0) : inside[-1] + 2]

"""The user's own band responses: a table of wavelengths, with a column or a run of rows for each band."""

import csv
import itertools
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.io import responses
from scene_unmix.io.envi_header import decode_text
from scene_unmix.io.files.paths import Location
from scene_unmix.io.scenes.product import Product
from scene_unmix.io.sensors import Sensor, band_key, match_names
from scene_unmix.io.wavelengths import WAVELENGTH, tag_key, to_nanometres

Responses = list[tuple[str, np.ndarray]]  # each band's title, and its rows of nm and response
_MAX_BYTES = 64 * 2**20
_NOISE = 0.02  # of the peak; a measured response dips below 0 by less
_FEWEST_SAMPLES = 3
_AXIS = rf"(sr_)?({WAVELENGTH})|nm|um"
_GAPS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_FORM = (
    "a column of wavelengths and one of responses for each band, or the columns band, wavelength, response"
)


def read_responses(source: Any) -> Responses:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=source.index.name is None and 0 in source.index)
        titles, cells, where = list(map(str, frame.columns)), frame.to_numpy(str), "The table of responses"
    elif isinstance(source, Location):
        titles, cells, where = *_read_text(source), str(source)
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


def _read_text(file: Location) -> tuple[list[str], np.ndarray]:
    """The titles, and the cells under them."""
    if not file.is_file():
        raise MissingFileError(f"The response file {file} does not exist")
    if not 0 < file.size() <= _MAX_BYTES or (raw := file.read(0, file.size())).startswith(b"PK"):
        raise InputError(f"{file} must be text of up to {_MAX_BYTES >> 20} MB, such as CSV, with {_FORM}")
    lines = [
        line for line in unicodedata.normalize("NFKC", decode_text(raw)).splitlines() if line.strip(' \t;,"')
    ]
    middle = re.sub(r'"[^"]*"', "0", lines[len(lines) // 2]) if lines else ""
    mark = next((mark for mark in "\t;|" if mark in middle), " " if re.search(r"\d +[\d.-]", middle) else ",")
    cut = csv.reader((line.strip(" ") for line in lines), delimiter=mark, skipinitialspace=True)
    rows = [[cell.strip() for cell in row] for row in cut]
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


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", cell))


def _numbers(cells: np.ndarray, where: str, gaps: tuple[str, ...] = _GAPS) -> np.ndarray:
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


def apply_responses(product: Product, sensor: Sensor | None, given: Responses) -> None:
    """Pair the curves with the bands by name, else by the scene's wavelengths, else by their order."""
    titles, count = [title for title, _ in given], product.cube.layout.shape[2]
    centres, widths = np.array([responses.centre_and_width(curve) for _, curve in given]).T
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
    product.response = [responses.of_curve(given[place][1]) for place in chosen]
    shown = [f"{titles[place]} ({centres[place]:.0f} nm)" for place in chosen[:14]]
    product.notes.append(f"The bands take the responses {', '.join(shown)}{', ...' * (count > 14)}.")

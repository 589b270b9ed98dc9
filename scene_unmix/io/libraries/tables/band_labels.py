"""Tables whose bands have names or numbers for titles, as a GIS writes when it samples an image."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from scene_unmix.io.libraries.tables.sheet import Sheet
from scene_unmix.io.libraries.tables.titles import (
    CLASS,
    COUNTER,
    FWHM,
    GOOD_BAND,
    IDENTIFIER,
    NAME,
    OTHER_CLASS,
    OTHER_NAME,
    WAVELENGTH,
    statistic_of,
)
from scene_unmix.io.sensors import band_key

_NUMBERED = re.compile(r"(.*?)(\d+)\W*")
_WITH_WAVELENGTH = re.compile(r"\D*(\d{3,4}(\.\d+)?)\D*")
_AVERAGE = re.compile(r"[_ .](mean|median)$", re.IGNORECASE)


@dataclass(frozen=True)
class NamedBands:
    column: int  # the one with their titles
    rows: np.ndarray
    sure: bool  # that no line of the table's values is wavelengths
    names: list[str] | None = None  # None where the titles only count
    centres: np.ndarray | None = None


def find_named_bands(sheet: Sheet) -> NamedBands | None:
    """The rows that are bands, if a leading column titles them without plain wavelengths."""
    used = sheet.used_columns()
    # A header may have a line of group titles above it.
    leading = list(takewhile(lambda column: np.isnan(sheet.numbers[1:, column]).all(), used[:-1][:3]))
    if not leading:
        return None
    fullest = int(np.argmax((sheet.text[:, leading] != "").sum(0))) if sheet.turned else 0
    return _by_titles(sheet, leading[fullest], used[fullest + 1 :])


def _by_titles(sheet: Sheet, column: int, others: list[int]) -> NamedBands | None:
    titles = sheet.text[:, column].tolist()
    numeric = np.isfinite(sheet.numbers[:, others]).any(1)
    if any(WAVELENGTH.fullmatch(title) for title in np.array(titles)[numeric]):
        return None
    coded = _class_codes(sheet, titles, others) if sheet.turned else set()
    describing = _describing(titles, numeric) | coded
    if not sheet.turned and 0 in describing and numeric[0]:
        return None  # "name" above the first column, beside band numbers: that column names spectra.
    has_text = bool(coded) or any(not numeric[row] for row in describing)
    has_classes = has_text or any(CLASS.fullmatch(titles[row]) for row in describing)
    bands = {
        row: _AVERAGE.sub("", title)
        for row, title in enumerate(titles)
        if (numeric[row] or not any(sheet.is_label(row, other) for other in others))
        and row not in describing
        and not COUNTER.fullmatch(title)
        and not statistic_of(title, titles)
    }
    keys = {row: key for row, title in bands.items() if (key := band_key(title))}
    if len(keys) > 1 and (describing or 2 * len(keys) > len(titles)):
        # Plots may be called B1, B2, ..., and paints red and green.
        of_a_sensor = bool(re.fullmatch(r"B(?!1$).*", next(iter(keys.values()))))
        names = [bands[row] for row in keys]
        return NamedBands(column, np.array(list(keys)), has_classes or of_a_sensor, names)
    if has_classes and (centres := _wavelengths(bands)):
        return NamedBands(column, np.array(list(centres)), True, centres=np.array(list(centres.values())))
    stem, rows = _numbered(bands)
    if len(rows) > 1 and (describing or stem.lower().startswith(("band", "channel"))):
        return NamedBands(column, np.array(rows), has_classes)
    if len(bands) > 1 and has_text:
        return NamedBands(column, np.array(list(bands)), False, list(bands.values()))
    return None


def _class_codes(sheet: Sheet, titles: list[str], others: list[int]) -> set[int]:
    """The row that the user calls the classes, or one of repeated codes beside numbered bands."""
    if asked := {row for row, title in enumerate(titles) if title and title.casefold() == sheet.class_title}:
        return asked
    values, series = sheet.numbers[:, others], _numbered(dict(enumerate(titles)))[1]
    known = {row: line[np.isfinite(line)] for row, line in enumerate(values) if np.isfinite(line).any()}
    coded = {row for row, line in known.items() if np.isin(line, range(256)).all()}
    coded -= {row for row in coded if FWHM.fullmatch(titles[row]) or GOOD_BAND.fullmatch(titles[row])}
    if len(series) < 2 or coded & set(series):
        return set()
    return {row for row in coded if 1 < len(set(known[row])) < len(known[row])}


def _describing(titles: list[str], numeric: np.ndarray) -> set[int]:
    """The rows of ids, places and classes. With an entry for each spectrum, they show which way it lies."""
    has_coordinates = {"x", "y"} <= {title.lower() for title in titles}
    return {
        row
        for row, title in enumerate(titles)
        if any(kind.fullmatch(title) for kind in (IDENTIFIER, CLASS, NAME, OTHER_NAME))
        or (has_coordinates and title.lower() in ("x", "y", "z", "row", "col", "column"))
        or (not numeric[row] and OTHER_CLASS.fullmatch(title))
    }


def _wavelengths(titles: dict[int, str]) -> dict[int, float]:
    """From titles such as rrs443, rrs490, rrs555. Years, as in ndvi2019, lie too close together."""
    found = {
        row: float(match[1]) for row, title in titles.items() if (match := _WITH_WAVELENGTH.fullmatch(title))
    }
    alike = len({re.sub(r"[\d.]", "", titles[row]) for row in found}) == 1
    return (
        found if alike and len(found) > 2 and 300 <= min(found.values()) < max(found.values()) / 1.2 else {}
    )


def _numbered(titles: dict[int, str]) -> tuple[str, list[int]]:
    """The commonest stem of titles such as SAMPLE_1, SAMPLE_2, and its rows in the order of their numbers."""
    found = {row: match for row, title in titles.items() if (match := _NUMBERED.fullmatch(title))}
    stem = (Counter(match[1] for match in found.values()).most_common(1) or [("", 0)])[0][0]
    return stem, sorted((row for row in found if found[row][1] == stem), key=lambda row: int(found[row][2]))

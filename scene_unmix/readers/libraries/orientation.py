"""Which way a table lies. Both ways are tried, and the one with the better band axis is taken."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from itertools import takewhile

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.spectra import BRIGHTEST
from scene_unmix.readers.sensors import band_key
from scene_unmix.readers.tables import terms
from scene_unmix.readers.tables.cells import MISSING
from scene_unmix.readers.tables.sheet import Sheet
from scene_unmix.readers.tables.terms import is_any

UNKNOWN_ORIENTATION = (
    "cannot tell whether each row or each column is a spectrum; "
    "say which with spectra_in= (--spectra-in rows or columns)"
)
_OF_SPECTRA = terms.NAME, terms.OTHER_NAME, terms.CLASS  # the titles of a line that labels the spectra
_DETECTOR = 100  # No spectrometer's detector has fewer pixels.

_NUMBERED = re.compile(r"(.*?)(\d+)\W*")
_WITH_WAVELENGTH = re.compile(r"\D*(\d{3,4}(\.\d+)?)\D*")
_AVERAGE = re.compile(r"[_ .](mean|median)$", re.IGNORECASE)

_BANDS = re.compile(r"(band|channel).*", re.IGNORECASE)
_LONG = 8  # Fewer values after a column of band numbers can look like wavelengths by chance.


class Axis(IntEnum):
    """How well a column serves as the band axis."""

    NONE = 0
    DOUBTFUL = 1  # rises as wavelengths do, but so does bare soil
    COUNTS = 2
    UNSORTED = 3
    WAVELENGTHS = 4


@dataclass
class Orientation:
    """A sheet turned so that its spectra run down the columns."""

    sheet: Sheet
    kind: Axis
    rows: np.ndarray  # those that hold one band each
    axis: int | None = None
    centres: np.ndarray | None = None
    title: str = ""
    band_names: list[str] | None = None
    sure: bool = False  # Its bands are known by their titles, and no line of its values is wavelengths.


def find_orientation(sheet: Sheet, spectra_in: str | None) -> Orientation:
    way = _choose(sheet, spectra_in)
    if way.kind == Axis.DOUBTFUL:
        assert way.centres is not None
        line = "row" if way.sheet.turned else "column"
        first, last = way.centres[[0, -1]]
        raise InputError(
            f"the {line} that runs from {first:g} to {last:g} could be wavelengths or a spectrum; "
            f"title it 'wavelength', or put a {line} of band numbers titled 'band' before it"
        )
    return way


def lies_in_columns(shape: tuple[int, ...], bands: int | None) -> bool:
    """Whether the columns of an unlabelled matrix are its spectra.

    Without a band count the longer side is taken for the bands. That is safe, since the spectra then
    have no wavelengths and must have exactly as many bands as the scene.
    """
    rows, columns = shape
    if rows == columns > 1:
        raise InputError(UNKNOWN_ORIENTATION)
    return rows == bands if bands in shape else rows > columns


def _choose(sheet: Sheet, spectra_in: str | None) -> Orientation:
    down, across = _best_axis(sheet), _best_axis(sheet.turn())
    ways = [down, across] if spectra_in is None else [down if spectra_in == "columns" else across]
    if named := _with_named_bands(ways):
        return named
    if spectra_in:
        return ways[0]
    corner = sheet.text[0, 0]
    if _BANDS.fullmatch(corner) and down.kind > Axis.NONE and across.axis != 0:
        return down
    better = max(down, across, key=lambda way: way.kind)
    if down.kind != across.kind and better.kind > Axis.COUNTS:
        return better
    height, width = sheet.text.shape
    names_above = all(sheet.is_label(0, column) for column in range(width > 1, width))
    names_beside = all(sheet.is_label(row, 0) for row in range(height > 1, height))
    if names_above != names_beside:
        return down if names_above else across
    if down.kind != across.kind and better.kind != Axis.DOUBTFUL:
        return better
    if is_any(corner, terms.WAVELENGTH, _BANDS):
        return down
    # Numbered plots can pass for wavelengths, but not beside a column of words.
    has_words = np.isnan(sheet.numbers[:, sheet.used_columns()]).all(0).any()
    if is_any(corner, *_OF_SPECTRA, terms.IDENTIFIER) or (across.kind == Axis.WAVELENGTHS and has_words):
        return across
    if better.kind <= Axis.COUNTS and not names_above:
        return down if lies_in_columns(sheet.text.shape, None) else across
    raise InputError(UNKNOWN_ORIENTATION)


def _best_axis(sheet: Sheet) -> Orientation:
    numeric = np.isfinite(sheet.numbers)
    best, used = None, sheet.used_columns()
    titled = [
        column
        for row in range(1 if sheet.turned else min(4, len(sheet.text)))
        for column in np.flatnonzero(~numeric[row]).tolist()
        if terms.WAVELENGTH.fullmatch(sheet.text[row, column])
    ]
    for column in dict.fromkeys(titled + used[:3]):
        way = _with_axis(sheet, column, is_first=column == used[0])
        if best and way and column not in titled and len(way.rows) < _LONG:
            break
        if way and way.kind > (best.kind if best else Axis.NONE):
            best = way
        if way and way.kind != Axis.COUNTS:
            break  # Either the wavelengths, or the first spectrum.
    if best is None and not sheet.turned and len(used) > 1:
        # Wavelengths may stand last without a title, but then only their size gives them away.
        last = _with_axis(sheet, used[-1], is_first=False)
        if last and last.centres is not None and len(last.rows) >= _LONG and last.centres.min() >= 150:
            others = sheet.numbers[last.rows, : used[-1]]
            if not np.any(others > BRIGHTEST):
                best = replace(last, kind=_judge_unmarked(last.centres, others, True))
    return best or Orientation(sheet, Axis.NONE, _rows_of_numbers(sheet))


def _with_axis(sheet: Sheet, column: int, is_first: bool) -> Orientation | None:
    """The orientation if this column is the band axis; None if it holds no numbers."""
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
    named = bool(unit) or any(map(terms.WAVELENGTH.fullmatch, titles))
    values = centres[rows]
    title = " ".join([*titles, unit])
    calls_bands = labelled or any(map(_BANDS.fullmatch, titles))
    if values[0] in (0, 1) and len(values) > 1 and np.all(np.diff(values) == 1):
        is_axis = not titles or named or sheet.turned or any(map(terms.COUNTER.fullmatch, titles))
        return Orientation(sheet, Axis.COUNTS if is_axis else Axis.NONE, rows, column, values, title)
    # Below an empty corner, or beside one that says "name", there is no room for a spectrum.
    heads_names = sheet.turned and any(is_any(title, *_OF_SPECTRA) for title in titles)
    in_corner = is_first and rows[0] > 0 and (not titles or heads_names)
    if named or ((in_corner or calls_bands) and _in_range(values)):
        kind = _judge_marked(values)
    elif calls_bands and np.all(values % 1 == 0) and np.all(np.diff(values) > 0):
        return Orientation(sheet, Axis.COUNTS, rows, column)  # Band numbers, with some left out.
    else:
        kind = _judge_unmarked(values, sheet.numbers[rows, column + 1 :], bool(titles))
    return Orientation(sheet, kind, rows, column, values, title)


def _band_labels(cells: np.ndarray, numbers: np.ndarray) -> dict[int, re.Match[str]]:
    """The cells that hold a band with a label. R680 beside 350, 351, ... is a trait, and not one."""
    plain = np.flatnonzero(np.isfinite(numbers)).tolist()
    labels = {
        row: label
        for row, cell in enumerate(cells)
        if np.isnan(numbers[row]) and (label := terms.BAND_LABEL.fullmatch(cell))
    }
    styles = {row: re.sub(r"\d.*", "", cells[row]).lower() for row in labels} | dict.fromkeys(plain, "")
    if not labels:
        return labels
    usual = Counter(styles.values()).most_common(1)[0][0]
    run = [row for row, style in styles.items() if style == usual]
    first, last = min(run), max(run)
    return {row: label for row, label in labels.items() if first <= row <= last}


def _in_range(values: np.ndarray) -> bool:
    """Whether these could be wavelengths in nm, or in micrometres."""
    low, high = values.min(), values.max()
    in_microns = 0.19 <= low <= 8 and 0.45 <= high <= 300 and np.any(values % 1)
    return bool(in_microns or 150 <= low <= high <= 3e5)


def _judge_marked(values: np.ndarray) -> Axis:
    """For numbers that a title or their place marks as the axis."""
    return Axis.WAVELENGTHS if _one_way(values) >= 0.85 and _in_range(values) else Axis.UNSORTED


def _one_way(values: np.ndarray) -> float:
    """The share of steps that go the usual way."""
    steps = np.diff(values)
    return float(max(np.mean(steps > 0), np.mean(steps < 0))) if len(steps) else 0.0


def _judge_unmarked(values: np.ndarray, others: np.ndarray, has_name: bool) -> Axis:
    """For numbers with only themselves to go by, and the `others` beside them."""
    others = others[np.isfinite(others)]
    if len(values) < 3 or not len(others) or not _in_range(values):
        return Axis.NONE
    in_nm = values.min() >= 150
    low, high = (values.min(), values.max()) if in_nm else (1000 * values.min(), 1000 * values.max())
    # No reflectance is that large beside others that small.
    stands_apart = others.max() <= BRIGHTEST < values.max()
    steps = np.diff(np.sort(values))
    even = np.mean(np.abs(steps - np.median(steps)) < 0.05 * np.median(steps)) >= 0.7
    if _one_way(values) < 0.97:
        shuffled = (stands_apart and in_nm) or (even and len(values) >= 8 and in_nm and steps.min() > 0)
        return Axis.UNSORTED if shuffled and high > 1.1 * low else Axis.NONE
    starts_in_blue = 290 <= low <= 470
    if stands_apart or (starts_in_blue and 2300 <= high <= 2600) or (in_nm and others.max() <= 120):
        return Axis.WAVELENGTHS
    if not in_nm and high <= 1200 and others.max() <= BRIGHTEST:
        # These are fair values of reflectance too, and a made-up spectrum may well be a straight line.
        if high < 600 or low < 290 or (has_name and not starts_in_blue):
            return Axis.NONE
        return Axis.WAVELENGTHS if even and starts_in_blue and not has_name else Axis.DOUBTFUL
    if (even or (in_nm and _drifts(steps))) and low <= 1100:
        return Axis.WAVELENGTHS
    return Axis.DOUBTFUL if low <= 1100 or not has_name else Axis.NONE


def _drifts(steps: np.ndarray) -> bool:
    """Whether these are a grating's steps: many, each like the one before, and none twice another."""
    alike = np.abs(np.diff(steps)) < 0.05 * steps[1:]
    return bool(len(steps) >= _DETECTOR and steps.max() < 2 * steps.min() and alike.mean() >= 0.7)


def _rows_of_numbers(sheet: Sheet) -> np.ndarray:
    counts = np.isfinite(sheet.numbers).sum(1)
    filled = [sum(cell.lower() not in MISSING for cell in row) for row in sheet.text]
    rows = (counts > 0) & (2 * counts >= filled)
    if is_any(sheet.text[0, 0], *_OF_SPECTRA):
        rows[0] = False
    return np.flatnonzero(rows)


def _with_named_bands(ways: list[Orientation]) -> Orientation | None:
    """The orientation by the titles of the bands, unless the table has wavelengths too."""
    for way in ways[::-1]:
        if (bands := _find_named_bands(way.sheet)) is None:
            continue
        titles = {title.lower() for title in way.sheet.text[:, bands.axis]}
        for other in ways:
            if other.axis is None or other.kind == Axis.NONE:
                continue
            if other is way:
                # One spectrum of a few bands may well rise as wavelengths do.
                titled = other.axis == bands.axis or terms.WAVELENGTH.fullmatch(other.title.strip())
                if (titled or len(other.rows) > 2 * _LONG) and other.kind > Axis.COUNTS:
                    return None
            elif _BANDS.fullmatch(other.title) and other.axis not in bands.rows:
                return None
            elif other.kind > Axis.COUNTS and other.axis not in bands.rows:
                title = other.title.strip().lower()
                is_id = is_any(title, terms.IDENTIFIER, *_OF_SPECTRA) or {"x", "y"} <= titles
                if terms.WAVELENGTH.fullmatch(title) or not (is_id or bands.sure):
                    return None
        return bands
    return None


def _find_named_bands(sheet: Sheet) -> Orientation | None:
    """The rows that are bands, if a leading column titles them without plain wavelengths."""
    used = sheet.used_columns()
    # A header may have a line of group titles above it.
    leading = list(takewhile(lambda column: np.isnan(sheet.numbers[1:, column]).all(), used[:-1][:3]))
    if not leading:
        return None
    fullest = int(np.argmax((sheet.text[:, leading] != "").sum(0))) if sheet.turned else 0
    return _by_titles(sheet, leading[fullest], used[fullest + 1 :])


def _by_titles(sheet: Sheet, column: int, others: list[int]) -> Orientation | None:
    titles = sheet.text[:, column].tolist()
    numeric = np.isfinite(sheet.numbers[:, others]).any(1)
    if any(terms.WAVELENGTH.fullmatch(title) for title in np.array(titles)[numeric]):
        return None
    coded = _class_codes(sheet, titles, others) if sheet.turned else set()
    describing = _describing(titles, numeric) | coded
    if not sheet.turned and 0 in describing and numeric[0]:
        return None  # "name" above the first column, beside band numbers: that column names spectra.
    has_text = bool(coded) or any(not numeric[row] for row in describing)
    has_classes = has_text or any(terms.CLASS.fullmatch(titles[row]) for row in describing)
    bands = {
        row: _AVERAGE.sub("", title)
        for row, title in enumerate(titles)
        if (numeric[row] or not any(sheet.is_label(row, other) for other in others))
        and row not in describing
        and not terms.COUNTER.fullmatch(title)
        and not terms.statistic_of(title, titles)
    }
    found = partial(Orientation, sheet, Axis.COUNTS, axis=column, sure=has_classes)
    keys = {row: key for row, title in bands.items() if (key := band_key(title))}
    if len(keys) > 1 and (describing or 2 * len(keys) > len(titles)):
        # Plots may be called B1, B2, ..., and paints red and green.
        of_a_sensor = bool(re.fullmatch(r"B(?!1$).*", next(iter(keys.values()))))
        names = [bands[row] for row in keys]
        return found(np.array(list(keys)), band_names=names, sure=has_classes or of_a_sensor)
    if has_classes and (centres := _wavelengths(bands)):
        return found(np.array(list(centres)), centres=np.array(list(centres.values())))
    stem, rows = _numbered(bands)
    if len(rows) > 1 and (describing or stem.lower().startswith(("band", "channel"))):
        return found(np.array(rows))
    if len(bands) > 1 and has_text:
        return found(np.array(list(bands)), band_names=list(bands.values()), sure=False)
    return None


def _class_codes(sheet: Sheet, titles: list[str], others: list[int]) -> set[int]:
    """The row that the user calls the classes, or one of repeated codes beside numbered bands."""
    if asked := {row for row, title in enumerate(titles) if title and title.casefold() == sheet.class_title}:
        return asked
    values, series = sheet.numbers[:, others], _numbered(dict(enumerate(titles)))[1]
    known = {row: line[np.isfinite(line)] for row, line in enumerate(values) if np.isfinite(line).any()}
    coded = {row for row, line in known.items() if np.isin(line, range(256)).all()}
    coded -= {row for row in coded if is_any(titles[row], terms.FWHM, terms.GOOD_BAND)}
    if len(series) < 2 or coded & set(series):
        return set()
    return {row for row in coded if 1 < len(set(known[row])) < len(known[row])}


def _numbered(titles: dict[int, str]) -> tuple[str, list[int]]:
    """The commonest stem of titles such as SAMPLE_1, SAMPLE_2, and its rows in the order of their numbers."""
    found = {row: match for row, title in titles.items() if (match := _NUMBERED.fullmatch(title))}
    stem = (Counter(match[1] for match in found.values()).most_common(1) or [("", 0)])[0][0]
    return stem, sorted((row for row in found if found[row][1] == stem), key=lambda row: int(found[row][2]))


def _describing(titles: list[str], numeric: np.ndarray) -> set[int]:
    """The rows of ids, places and classes. With an entry for each spectrum, they show which way it lies."""
    has_coordinates = {"x", "y"} <= {title.lower() for title in titles}
    return {
        row
        for row, title in enumerate(titles)
        if is_any(title, terms.IDENTIFIER, *_OF_SPECTRA)
        or (has_coordinates and title.lower() in ("x", "y", "z", "row", "col", "column"))
        or (not numeric[row] and terms.OTHER_CLASS.fullmatch(title))
    }


def _wavelengths(titles: dict[int, str]) -> dict[int, float]:
    """Wavelengths in titles such as rrs443, rrs490, rrs555. Years, as in ndvi2019, lie too close together."""
    found = {row: float(nm[1]) for row, title in titles.items() if (nm := _WITH_WAVELENGTH.fullmatch(title))}
    alike = len(found) > 2 and len({re.sub(r"[\d.]", "", titles[row]) for row in found}) == 1
    return found if alike and 300 <= min(found.values()) < max(found.values()) / 1.2 else {}

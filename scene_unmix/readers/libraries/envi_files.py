"""Spectra as ENVI saves them: libraries with their table of classes, plots and regions of interest."""

import re
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scene_unmix.core.notes import warn
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.readers.envi_header import Header, find_data, read_header
from scene_unmix.readers.libraries.spectra import BRIGHTEST, Hints, Spectra, split_band_records
from scene_unmix.readers.tables import terms
from scene_unmix.readers.tables.cells import number_rows, read_text, split_on
from scene_unmix.readers.wavelengths import to_nanometres, unit_in

_FLAGS = re.IGNORECASE | re.MULTILINE
# How each kind of text starts
PLOT = re.compile(r"\A(?s:.{0,480})ENVI ASCII Plot File", _FLAGS)
ROI_XML = re.compile(r"\A(?s:.{0,480})<RegionsOfInterest")
ROI_TEXT = re.compile(r"\A(?s:.{0,2000})^[ \t]*;\s*ROI\s+name\s*:", _FLAGS)

_PLOT_COLUMN = re.compile(r"^[ \t]*Column +\d+ *:(.*)$", _FLAGS)
_ROI_TITLES = re.compile(r"^[; \t]*(ID\b[^:\n]*|(File\s+)?X\W+(File\s+)?Y\b.*|B1\b.*)$", _FLAGS)


@dataclass(frozen=True)
class RoiPixels:
    classes: list[str]  # one for each pixel
    columns: dict[str, np.ndarray]  # by title, in lower case
    image: tuple[int, int] | None  # its width and height


def read_envi(file: Location, header_file: Location, hints: Hints) -> Spectra:
    header = read_header(header_file)
    data = find_data(header_file) if file.suffix == ".hdr" else file
    values = _read_values(data, header)
    count, bands = values.shape
    if (ignore := header.number("data ignore value")) is not None:
        values[np.isclose(values, ignore, rtol=1e-7, atol=0)] = np.nan
    if (good := header.numbers("bbl", bands)) is not None:
        values[:, good == 0] = np.nan
    spectra = Spectra(values, "envi", _names(header, count))
    if (centres := header.numbers("wavelength", bands)) is not None:
        unit = header.get("wavelength units")
        spectra.wavelength, spectra.fwhm = to_nanometres(centres, unit, header.numbers("fwhm", bands))
    elif len(band_names := [name.strip() for name in header.get("band names", "").split(",")]) == bands > 1:
        spectra.band_names = band_names
    spectra.classes = _read_class_table(data, spectra.names, count, hints)
    spectra = split_band_records(spectra)
    scale = header.number("reflectance scale factor")
    # ENVI writes a factor of 1 whatever the values are.
    if scale and scale > 0 and (scale != 1 or not np.any(spectra.values > BRIGHTEST)):
        spectra.scale = scale
    return spectra


def find_class_table(data: Location) -> Location | None:
    names = [stem + suffix for suffix in (".csv", ".tsv") for stem in (data.stem, data.name)]
    return data.parent.first_file(names)


def read_plot(file: Location, hints: Hints) -> Spectra:
    text = read_text(file, hints.encoding)
    columns = list(_PLOT_COLUMN.finditer(text))
    if len(columns) < 2:
        raise InputError("it lists no 'Column N:' of wavelengths and spectra")
    # After ~~ comes the curve's colour.
    axis, *names = (re.sub(r"~~.*", "", column[1]).strip() for column in columns)
    table = number_rows(text, columns[-1].end(), len(columns), hints.decimal)
    unit = unit_in(axis) or ("index" if re.search(r"index|band", axis, re.IGNORECASE) else None)
    return Spectra(table[:, 1:].T, "envi-plot", names, to_nanometres(table[:, 0], unit)[0])


def read_roi_pixels(text: str, decimal: str | None = None) -> RoiPixels:
    names = re.findall(r"^[ \t]*;\s*ROI\s+name\s*:(.*)$", text, _FLAGS)
    counts = list(map(int, re.findall(r"^[ \t]*;\s*ROI\s+npts\s*:\s*(\d+)", text, _FLAGS)))
    heading = _ROI_TITLES.search(text)
    if heading is None or len(names) != len(counts):
        raise InputError("ENVI's regions need a name and npts each, and a line of titles; is it cut short?")
    titles = [" ".join(t.split()) for t in re.findall(r"(?:file|map)\s+[xy]|[^\s,]+", heading[1].lower())]
    body = re.sub(r"(?m)^[ \t]*;.*", "", _ROI_TITLES.sub("", text))
    body = body.replace(",", " ") if "," in heading[1] else body
    table = number_rows(body, 0, len(titles), decimal or ".,"["," in body])
    if len(table) != sum(counts):
        raise InputError(
            f"it lists {len(table):,} pixels, but its regions have {sum(counts):,}; is it cut short?"
        )
    size = re.search(r"File\s+Dimension\s*:\s*(\d+)\s*x\s*(\d+)", text, _FLAGS)
    classes = [name.strip(" \t,") for name, count in zip(names, counts, strict=True) for _ in range(count)]
    image = (int(size[1]), int(size[2])) if size else None
    return RoiPixels(classes, dict(zip(titles, table.T, strict=True)), image)


def read_roi_spectra(file: Location, hints: Hints) -> Spectra:
    text = read_text(file, hints.encoding)
    pixels = RoiPixels([], {}, None) if ROI_XML.search(text) else read_roi_pixels(text, hints.decimal)
    bands = [values for title, values in pixels.columns.items() if re.fullmatch(r"b\d+", title)]
    if not bands:
        raise InputError(
            "it holds ENVI's regions without their spectra; take those from the scene with "
            "`scene-unmix extract SCENE --regions FILE`"
        )
    classes = terms.choose_classes({"class": pixels.classes}, hints.class_column)
    return Spectra(np.column_stack(bands), "envi-roi", pixels.classes, classes=classes)


def _read_values(data: Location, header: Header) -> np.ndarray:
    samples, lines, bands = header.integer("samples"), header.integer("lines"), header.integer("bands", 1)
    is_library = "library" in header.get("file type", "library").lower() or "spectra names" in header
    if bands != 1 or not is_library:
        raise InputError(
            f"it is an image of {lines} x {samples} x {bands}, not a library; are the arguments swapped?",
            code="no_spectra",
        )
    dtype, offset = header.dtype(), header.integer("header offset", 0)
    needed = offset + samples * lines * dtype.itemsize
    # A longer file most often means a wrong type or count, which would read as garbage.
    if not needed <= data.size() < needed + max(1, samples * dtype.itemsize):
        raise InputError(
            f"{data.name} has {data.size():,} bytes, but its header describes {needed:,} ({lines:,} spectra "
            f"of {samples:,} {dtype.name} values); the file is truncated or the header is wrong"
        )
    with np.errstate(invalid="ignore"):
        return np.frombuffer(data.read(offset, needed), dtype).reshape(lines, samples).astype(float)


def _names(header: Header, count: int) -> list[str] | None:
    if "spectra names" not in header:
        return None
    # Not Header.strings: USGS names are padded inside, and other tools keep that.
    listed = header["spectra names"].split(",")
    names = [" ".join(map(str.strip, name.split("\n"))).strip() for name in listed]
    if len(names) == count + 1 and not names[-1]:
        names.pop()
    if len(names) != count:
        raise InputError(
            f"its header has {len(names):,} spectra names for {count:,} spectra; "
            "correct them (a name cannot hold a comma)"
        )
    return names


def _read_class_table(
    data: Location, names: Sequence[str] | None, count: int, hints: Hints
) -> list[str] | None:
    file = find_class_table(data)
    if file is None:
        return None
    fields = _read_fields(file, hints)
    key = terms.name_field(fields)
    classes = terms.choose_classes(fields, hints.class_column)
    if classes is None and key is not None and len(fields) == 2:
        classes = next(labels for title, labels in fields.items() if title != key)
    if classes is None:
        warn("no_classes", f"{file} has no column titled class or level; name one with --class-column")
        return None
    if names is None or key is None:
        if len(classes) != count:
            raise InputError(
                f"{file.name} has {len(classes)} rows for {count} spectra, and no names to match by"
            )
        return classes
    return _by_name(file, list(map(_name_key, names)), list(map(_name_key, fields[key])), classes)


def _read_fields(file: Location, hints: Hints) -> dict[str, list[str]]:
    text = read_text(file, hints.encoding)
    wanted = (hints.class_column or "class").casefold()

    def is_header(row: list[str]) -> bool:
        known = (terms.NAME, terms.OTHER_NAME, terms.CLASS, terms.OTHER_CLASS)
        return any(cell.casefold() == wanted or terms.is_any(cell, *known) for cell in row)

    tables = []
    for delimiter in ",;\t":
        rows = [row for row in split_on(text, delimiter) if any(row) and not row[0].startswith("# ")]
        headers = [index for index, row in enumerate(rows[:20]) if is_header(row)]
        # A title may mention classes too, but fills fewer cells.
        start = max(headers, key=lambda index: len(rows[index]) - rows[index].count(""), default=0)
        tables.append((bool(headers), rows[start:]))
    rows = max(tables, key=lambda table: (table[0], len(table[1][0]) if table[1] else 0))[1]
    if not rows:
        return {}
    for row in rows[1:]:
        if any(row[len(rows[0]) :]):
            raise InputError(f"in {file.name} the row of '{row[0]}' has more cells than there are titles")
    body = [row + [""] * len(rows[0]) for row in rows[1:]]
    return {title: [row[column] for row in body] for column, title in enumerate(rows[0]) if title}


def _by_name(file: Location, names: list[str], keys: list[str], classes: list[str]) -> list[str]:
    agreeing = sum(name == key for name, key in zip(names, keys, strict=False))
    strays = {name for name, key in zip(names, keys, strict=False) if name != key}
    if len(keys) == len(names) and agreeing >= 0.8 * len(names) and not strays & set(keys):
        return classes  # The same order, with a name or two spelled differently.
    queues: defaultdict[str, deque[str]] = defaultdict(deque)
    for key, label in zip(keys, classes, strict=True):
        queues[key].append(label)
    if unknown := [name for name in names if name not in queues]:
        warn("unlisted_spectra", f"{file} does not list {listing(unknown)}, which get no class")
    found = []
    for name in names:
        queue = queues.get(name) or deque([""])
        found.append(queue.popleft() if len(queue) > 1 else queue[0])
    return found


def _name_key(name: str) -> str:
    """ENVI names cannot hold commas, so writers replace them."""
    return " ".join(name.replace(",", " ").replace("-", " ").casefold().split())

"""Files of one spectrum: those of field spectrometers, and of the USGS and ECOSTRESS libraries."""

import re
import struct

import numpy as np

from scene_unmix.core.notes import Notes, warn
from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.spectra import BRIGHTEST, ERROR_BARS, BandRecord, Hints, Spectra
from scene_unmix.readers.tables.cells import number_rows, read_bytes, read_text
from scene_unmix.readers.tables.terms import choose_classes, not_reflectance
from scene_unmix.readers.wavelengths import to_nanometres, unit_in

_MAX_BYTES = 16 * 2**20  # A file has some 30 to 150 kB.

# ASD's binary files
_ASD_HEADER_BYTES = 484
_NUMBER_TYPES = {0: "<f4", 2: "<f8"}
_REFLECTANCE = 1
_QUANTITIES = {0: "raw counts", 2: "radiance", 4: "irradiance", 6: "transmittance"}
_SATURATED = 0b111  # one bit for each detector

# SVC's and Spectral Evolution's text
_FLAGS = re.IGNORECASE | re.MULTILINE
_SIG_DATA = re.compile(r"^[ \t]*data[ \t]*=[ \t]*$", _FLAGS)
_SED_TITLES = re.compile(r"^[ \t]*Data[ \t]*:\s*\n(.*\bWvl\b.*)$", _FLAGS)
SIG_OR_SED = re.compile(
    rf"\A(?s:.{{0,480}})/\*+\s*Spectra\s+Vista|{_SIG_DATA.pattern}|{_SED_TITLES.pattern}", _FLAGS
)
# "Norm. DN (Ref.)" and "Reflect. %" hold blanks themselves, so blanks alone do not part the titles.
_SED_TITLE = re.compile(r"(?:[^\s(\[]+\. +(?=DN))?[^\s(\[]+(?: *(?:\([^)]*\)|\[[^]]*\]|%))?", _FLAGS)
_SIG_TITLES = ["Wvl", "Reference", "Target", "Reflect. %"]

# USGS's text
SPLIB = re.compile(r"\A\s*(\S+) +Record *= *\d+ *:(.*)", re.IGNORECASE)
_AXIS = re.compile(r"wavelengths", re.IGNORECASE)
_WIDTH = re.compile(r"bandpass|resolution", re.IGNORECASE)
_SPECTROMETER = re.compile(r"ASD(?:FR|HR|NG)?|BECK|NIC4|AVIRIS")
_LEVELS_UP = 2  # The archive keeps wavelengths above its chapter folders.
_ASD_GRID = np.arange(350.0, 2501.0)

# ECOSTRESS's text
ECOSTRESS = re.compile(
    "".join(rf"\A(?=(?s:.*?)^[ \t]*{key} *:)" for key in ("Name", "X Units", "Y Units")), _FLAGS
)
_FIELD = re.compile(r"^[ \t]*([A-Za-z][A-Za-z .]*?)[ \t]*:(.*)$", re.MULTILINE)
_LAST_FIELD = re.compile(r"^[ \t]*Number of X Values.*$", re.MULTILINE | re.IGNORECASE)
_FIRST_ROW = re.compile(r"^[ \t]*[\d.,]+[ \t]+[-\d.,eE+]+[ \t]*$", re.MULTILINE)


def is_asd(start: bytes) -> bool:
    """Text may begin with the same three letters, but holds no zero byte."""
    return bool(re.match(rb"ASD|as[d2-9]", start)) and 0 in start[:_ASD_HEADER_BYTES]


def read_asd(file: Location) -> Spectra:
    raw = read_bytes(file, _MAX_BYTES)
    if len(raw) < _ASD_HEADER_BYTES:
        raise InputError("it is an ASD file that is cut short")
    quantity, first, step, number_type, channels = struct.unpack_from("<B4xffB4xH", raw, 186)
    if number_type not in _NUMBER_TYPES or not (channels and first > 0 and step > 0):
        raise InputError("its ASD header is damaged, or of a kind that is not read; export it as text")
    dtype = np.dtype(_NUMBER_TYPES[number_type])

    def numbers(offset: int) -> np.ndarray:
        if len(raw) < offset + channels * dtype.itemsize:
            raise InputError("it is an ASD file that is cut short")
        return np.frombuffer(raw, dtype, channels, offset).astype(float)

    values, end = numbers(_ASD_HEADER_BYTES), _ASD_HEADER_BYTES + channels * dtype.itemsize
    notes = Notes()
    if raw[422] & _SATURATED:
        notes.guess("saturated", "A detector was saturated, so some values are wrong.")
    # The first version stores reflectance itself, and so does some later processing.
    if quantity != _REFLECTANCE or np.median(values) > BRIGHTEST:
        stored = _QUANTITIES.get(quantity, "raw counts")
        taken, title_length = struct.unpack("<H16xH", raw[end : end + 20].ljust(20, b"\0"))
        has_reference = raw[:3] != b"ASD" and (taken or quantity == _REFLECTANCE)
        reference = numbers(end + 20 + title_length) if has_reference else np.zeros(1)
        if stored == "transmittance" or not np.median(reference) > BRIGHTEST:
            raise not_reflectance(stored)
        values = values / np.where(reference != 0, reference, np.nan)
        if quantity != _REFLECTANCE:
            if not np.nanmedian(values) <= BRIGHTEST:
                raise not_reflectance(stored)
            text = f"It was saved as {stored}, and is divided by the white reference that it holds."
            notes.guess("white_reference", text)
    wavelength = first + step * np.arange(channels)
    return Spectra(values[None], "asd", [file.stem], wavelength, scale=1.0, notes=notes)


def read_sig_or_sed(file: Location, hints: Hints) -> Spectra:
    text = read_text(file, hints.encoding, _MAX_BYTES)
    if found := _SED_TITLES.search(text):
        line = found[1].strip()
        kind, titles = "sed", re.split(r" *\t\s*", line) if "\t" in line else _SED_TITLE.findall(line)
    elif found := _SIG_DATA.search(text):
        kind, titles = "sig", _SIG_TITLES
        if (first := text[found.end() :].lstrip().partition("\n")[0].split()) and len(first) in (2, 3):
            raise not_reflectance("radiance or counts")
    else:
        raise InputError("it has no line 'data=' or 'Data:' with a spectrum below; is it cut short?")
    body = text[found.end() :]
    # These files never group thousands, so a comma can only mark decimals.
    table = number_rows(text, found.end(), len(titles), hints.decimal or ".,"["." not in body])

    def column(pattern: str) -> int | None:
        return next((place for place, title in enumerate(titles) if re.search(pattern, title, _FLAGS)), None)

    centres = table[:, column(r"\bwvl\b")]
    _refuse_truncated_text(text[: found.start()], body, centres)
    place = column(r"reflect") or column(r"tgt\.?/ref")
    if place is None:
        raise not_reflectance(", ".join(title for title in titles if "wvl" not in title.lower()))
    values, scale = table[:, place], 100.0 if "%" in titles[place] else 1.0
    target, reference = column(r"target|^tgt\.? "), column(r"^ref(erence|\.? )|\(ref")
    if not np.any(values > 0) or (reference and not np.any(table[:, reference] > 0)):
        raise not_reflectance("radiance or counts, with no white reference")
    notes = Notes()
    if target and reference and np.any(lit := (table[:, [target, reference]] > 0).all(1) & (values > 0)):
        # The ratio settles the unit: a dark target in percent looks like a bright one in 0-1.
        seen = np.median(values[lit] * table[lit, reference] / table[lit, target])
        if scale == 100 and 0.5 < seen < 2 and np.nanmedian(values) <= 1:
            scale = 1.0
            told = "Its reflectance is titled percent but runs from 0 to 1, and is read so."
            notes.guess("not_percent", told)
        values, scale = values / scale, 1.0
    kept = _without_overlaps(centres)
    if not kept.all():
        notes.guess("overlap", "Where two detectors overlap, each is used up to the middle of the overlap.")
    wavelength = to_nanometres(centres[kept], None)[0]
    return Spectra(values[None, kept], kind, [file.stem], wavelength, scale=scale, notes=notes)


def read_splib(file: Location, hints: Hints) -> Spectra:
    text = read_text(file, hints.encoding)
    title = SPLIB.match(text)
    assert title is not None
    name = title[2].strip()
    if any(kind.match(name) for kind in (ERROR_BARS, _AXIS, _WIDTH)) or name.lower().startswith("wavenumber"):
        raise InputError(
            f"it holds '{name}', not a spectrum; name a spectrum's file, or the folder", code="band_record"
        )
    values = number_rows(text, title.end(), 1, hints.decimal).T
    spectra = Spectra(values, "splib07", [name], scale=1.0)
    count, spectrometer = values.shape[1], ["", *_SPECTROMETER.findall(name)][-1]
    if file.parent not in hints.band_records:
        hints.band_records[file.parent] = _band_records(file.parent)
    records = [record for record in hints.band_records[file.parent] if len(record[2]) == count]
    centres = _best_record(records, _AXIS, title[1], spectrometer)
    if centres is None and spectrometer.startswith("ASD") and count == len(_ASD_GRID):
        centres = _ASD_GRID
    if centres is not None:
        widths = _best_record(records, _WIDTH, title[1], spectrometer)
        spectra.wavelength, spectra.fwhm = to_nanometres(centres, None, widths)
    elif hints.bands is None:
        raise InputError(
            f"no Wavelengths file of {count:,} channels lies in its folder or just above; "
            "copy the spectrometer's from the archive, or check that this file is not cut short"
        )
    return spectra


def read_ecostress(file: Location, hints: Hints) -> Spectra:
    text = read_text(file, hints.encoding)
    last = _LAST_FIELD.search(text)
    first_row = _FIRST_ROW.search(text, last.end() if last else 0)
    if first_row is None:
        raise InputError("it holds a description but no spectrum; is it cut short?")
    fields: dict[str, str] = {}
    for key, value in _FIELD.findall(text[: first_row.start()]):
        fields.setdefault(key.title(), value.strip())
    axis, values = number_rows(text, first_row.start(), 2, hints.decimal).T
    _refuse_truncated_ecostress(fields, axis)
    quantity = fields.get("Y Units", "").lower()
    if re.search(r"transmi|emiss|absor", quantity):
        warn("not_reflectance", f"'{fields['Name']}' is {quantity}, not reflectance")
    wavelength = to_nanometres(axis, unit_in(fields.get("X Units", "")))[0]
    classes = choose_classes({key: [value] for key, value in fields.items()}, hints.class_column)
    scale = 100.0 if re.search(r"percent|%", quantity) else None
    return Spectra(values[None], "ecostress", [fields["Name"]], wavelength, None, classes, scale)


def _refuse_truncated_text(header: str, body: str, centres: np.ndarray) -> None:
    count = re.search(r"^[ \t]*Channels[ \t]*:[ \t]*(\d+)", header, _FLAGS)
    if count and len(centres) < int(count[1]):
        raise InputError(f"it has {len(centres):,} of its {int(count[1]):,} channels; the file is cut short")
    # Values are written with a fixed number of decimals.
    rows = filter(str.strip, body.strip().split("\n")[-9:])
    last = [len(re.split(r"[.,]", f".{row.split()[-1]}")[-1]) for row in rows]
    if not body[-1].isspace() and len(set(last[:-1])) == 1 and last[-1] != last[0]:
        raise InputError("its last value is incomplete; the file is cut short")


def _without_overlaps(centres: np.ndarray) -> np.ndarray:
    """The wavelengths step back where the next detector starts, and both are poor at their ends."""
    kept = np.ones(len(centres), bool)
    if centres[0] > centres[-1]:
        return _without_overlaps(centres[::-1])[::-1]
    for end in np.flatnonzero(np.diff(centres) <= 0) + 1:
        middle = (centres[end - 1] + centres[end]) / 2
        kept[:end] &= centres[:end] <= middle
        kept[end:] &= centres[end:] > middle
    if kept.mean() < 0.8:  # Detectors share a few dozen channels at most.
        raise InputError("its wavelengths are out of order, which no overlap of detectors explains")
    return kept


def _band_records(folder: Location) -> list[BandRecord]:
    """The wavelength and bandpass records in a folder and above it."""
    records = []
    for _ in range(_LEVELS_UP + 1):
        for name in folder.names():
            if name.lower().endswith(".txt") and (_AXIS.search(name) or _WIDTH.search(name)):
                text = read_text(folder.child(name))
                if title := SPLIB.match(text):
                    records.append((title[1], title[2].strip(), number_rows(text, title.end(), 1)[:, 0]))
        if any(_AXIS.match(title) for _, title, _ in records):
            break
        folder = folder.parent
    return records


def _best_record(
    records: list[BandRecord], kind: re.Pattern[str], collection: str, spectrometer: str
) -> np.ndarray | None:
    """By preference that of the same collection and spectrometer."""
    ranked = []
    for its_collection, title, values in records:
        named = _SPECTROMETER.search(title)
        same = named is not None and spectrometer.startswith(named[0])
        # A convolved collection has one sensor for all. Otherwise three ASD models differ in width.
        convolved = its_collection == collection and not collection.lower().startswith("splib")
        if kind.match(title) and (kind is _AXIS or same or convolved):
            ranked.append(((its_collection == collection, same), values))
    best = [values for rank, values in ranked if rank == max(rank for rank, _ in ranked)]
    if any(not np.array_equal(values, best[0]) for values in best):
        if kind is _WIDTH:
            return None
        raise InputError(
            f"several Wavelengths files of {len(best[0])} channels lie beside it; keep only its own"
        )
    return best[0] if best else None


def _refuse_truncated_ecostress(fields: dict[str, str], axis: np.ndarray) -> None:
    """Either of the stated count and range may be a slip, but not both."""
    try:
        count = int(fields["Number Of X Values"])
        span = abs(float(fields["Last X Value"]) - float(fields["First X Value"]))
    except KeyError, ValueError:
        return
    if len(axis) < count and np.ptp(axis) < 0.999 * span:
        raise InputError(f"it has {len(axis):,} of its {count:,} values; the file is cut short")

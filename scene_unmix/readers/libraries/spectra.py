"""`Spectra`, which every library reader returns; the readers' options; and joining several files."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from scene_unmix.core.notes import Notes
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.readers.sensors import match_names
from scene_unmix.readers.wavelengths import ascending, holes, to_nanometres

BRIGHTEST = 2.0  # the highest reflectance that is believed
ERROR_BARS = re.compile(r"error ?bars", re.IGNORECASE)  # how USGS titles a spectrum's uncertainty
VARIABLE_OPTION = "variable= (--library-variable)"
_FILL_VALUES = (-999, -9999, -99999, -32767, -32768)
_HUGE = 1e30  # USGS marks deleted channels with -1.23e34

_MAX_BANDS = 8000
BandRecord = tuple[str, str, np.ndarray]  # USGS's collection, title, and wavelengths or widths


@dataclass(frozen=True)
class Hints:
    """The options of `open_library` that settle how a file is read."""

    spectra_in: str | None = None
    class_column: str | None = None
    variable: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    bands: int | None = None  # how many wavelengths the user gave
    band_records: dict[Location, list[BandRecord]] = field(default_factory=dict)  # kept for a folder's files


@dataclass
class Spectra:
    """A library as stored: `values` is (endmember, band), with wavelengths and widths in nm."""

    values: np.ndarray
    format: str
    names: Sequence[str] | None = None
    wavelength: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    classes: Sequence[str] | None = None
    scale: float | None = None  # the stored value of reflectance 1, where the file states it
    band_names: Sequence[str] | None = None
    good_band: np.ndarray | None = None  # the bands that a scene without its bad ones has
    fields: dict[str, list[str]] = field(default_factory=dict)  # a table's descriptive columns, by title
    notes: Notes = field(default_factory=Notes)  # what was left out or changed, for the user

    def __post_init__(self) -> None:
        """Take a float64 copy, with NaN for every marker of a gap."""
        values = np.array(self.values, dtype=float, order="C")
        values[~(np.abs(values) < _HUGE)] = np.nan
        if np.any(values <= _FILL_VALUES[0]):
            values[np.isin(values, _FILL_VALUES)] = np.nan
        self.values = values


def is_flat(values: np.ndarray) -> np.ndarray:
    """Which spectra have one value throughout, as one that stands for shade has."""
    return np.fmin.reduce(values, axis=1) == np.fmax.reduce(values, axis=1)


def split_band_records(spectra: Spectra) -> Spectra:
    """USGS files store wavelengths, widths and channel numbers as if they were the first spectra."""
    titles = (r"wavelengths?\b", r"(resolution|bandpass|fwhm)\b", r"data value = channel")
    records = 0
    for name, title in zip(spectra.names or (), titles, strict=False):
        if not re.match(title, name, re.IGNORECASE):
            break
        records += 1
    if not records:
        return spectra
    if spectra.wavelength is None:
        widths = spectra.values[1] if records > 1 else None
        spectra.wavelength, spectra.fwhm = to_nanometres(spectra.values[0], None, widths)
    names, classes = (labels and labels[records:] for labels in (spectra.names, spectra.classes))
    return replace(spectra, values=spectra.values[records:], names=names, classes=classes)


def one_spelling(labels: Sequence[str], notes: Notes) -> list[str]:
    """Classes that differ only in case or blanks are one, under its commonest spelling."""
    spellings = defaultdict(list)
    for label, _ in Counter(map(str.strip, labels)).most_common():
        spellings[" ".join(label.casefold().split())].append(label)
    if mixed := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
        notes.guess(
            "class_spellings", f"Taken as one class, since only case or blanks differ: {listing(mixed)}."
        )
    usual = {label: group[0] for group in spellings.values() for label in group}
    return [usual[label.strip()] for label in labels]


def join(parts: dict[str, Spectra]) -> Spectra:
    """The parts in their order, on one grid and in one unit. Their keys name them in messages."""
    scale, band_names = _common_scale(parts), _common_band_names(parts)
    wavelength, fwhm, values = _common_grid(parts)
    names = [name for part in parts.values() for name in part.names or [""] * len(part.values)]
    classes = [label for part in parts.values() for label in part.classes or [""] * len(part.values)]
    formats = "+".join(sorted({part.format for part in parts.values()}))
    sources = defaultdict(list)
    for name, part in parts.items():
        for note in part.notes:
            sources[note].append(name)
    notes = Notes(replace(note, text=f"{listing(found, 3)}: {note.text}") for note, found in sources.items())
    return Spectra(values, formats, names, wavelength, fwhm, classes, scale, band_names, notes=notes)


def _common_scale(parts: dict[str, Spectra]) -> float | None:
    """The scale that all files share, once those that state different ones are divided by theirs."""
    scales = {part.scale for part in parts.values()}
    if len(scales) == 1 and None not in scales:
        return scales.pop()
    peaks = {}
    for name, part in parts.items():
        part.values = part.values / (part.scale or 1)
        shade = is_flat(part.values).all() and len(parts) > 1
        peaks[name] = 1.0 if shade else float(np.quantile(np.nan_to_num(part.values), 0.95))
    dark, bright = min(peaks, key=peaks.__getitem__), max(peaks, key=peaks.__getitem__)
    stated = scales != {None}
    if peaks[bright] > BRIGHTEST and (stated or 0 < peaks[dark] < min(1, peaks[bright] / 50)):
        raise InputError(
            f"its files seem to be in different units: {dark} reaches {peaks[dark]:.3g} and {bright} "
            f"{peaks[bright]:.3g}; store them all alike"
        )
    return None if None in scales else 1.0


def _common_band_names(parts: dict[str, Spectra]) -> list[str] | None:
    """Put bands that have only names in one order."""
    named = {name: part for name, part in parts.items() if part.band_names and part.wavelength is None}
    if not named:
        return None
    first = next(iter(named))
    wanted = list(named[first].band_names or ())
    for name, part in parts.items():
        order = match_names(wanted, part.band_names or ())
        if name not in named or None in order or len(order) != part.values.shape[1]:
            raise InputError(
                f"{name} does not have the bands of {first} ({listing(wanted)}); title them alike"
            )
        part.values = part.values[:, np.array(order)]
    return wanted


def _common_grid(parts: dict[str, Spectra]) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray]:
    """Wavelengths, widths and values. Grids that differ are joined, which loses nothing."""
    first, *others = parts.values()

    def shared(key: str) -> bool:
        return all(np.array_equal(getattr(part, key), getattr(first, key)) for part in others)

    if shared("wavelength") and all(part.values.shape[1] == first.values.shape[1] for part in others):
        values = np.vstack([part.values for part in parts.values()])
        return first.wavelength, first.fwhm if shared("fwhm") else None, values
    sorted_parts = []
    for name, part in parts.items():
        if part.wavelength is None:
            raise InputError(f"{name} has no wavelengths, so it cannot be lined up with the other files")
        sorted_parts.append(ascending(part.values, np.round(part.wavelength, 3), None)[:2])
    grid = np.unique(np.concatenate([centres for _, centres in sorted_parts]))
    if len(grid) > _MAX_BANDS:
        grid = _regular_grid(grid[0], grid[-1])
    return grid, None, np.vstack([_onto(grid, values, centres) for values, centres in sorted_parts])


def _regular_grid(low: float, high: float) -> np.ndarray:
    """Steps of 1 nm up to 2,500 nm, and of the same share of the wavelength beyond."""
    beyond = 2500 * (1 + 1 / 2500) ** np.arange(1, 2500 * np.log(max(high, 2500) / 2500) + 1)
    grid = np.concatenate([np.arange(np.ceil(low), 2501), beyond])
    return grid[(grid >= low) & (grid <= high)]


def _onto(grid: np.ndarray, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Interpolate between neighbouring samples only: not across a gap, nor beyond the ends."""
    result = np.array([np.interp(grid, centres, row, left=np.nan, right=np.nan) for row in values])
    for step in np.flatnonzero(holes(centres)):
        result[:, (grid > centres[step]) & (grid < centres[step + 1])] = np.nan
    return result

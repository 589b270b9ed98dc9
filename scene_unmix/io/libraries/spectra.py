"""What every library reader is told, and what it hands back."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.tables.titles import CLASS, OTHER_CLASS
from scene_unmix.io.wavelengths import to_nanometres

BRIGHTEST = 2.0  # the highest reflectance that is believed
ERROR_BARS = re.compile(r"error ?bars", re.IGNORECASE)  # how USGS titles a spectrum's uncertainty
VARIABLE_OPTION = "variable= (--library-variable)"
_FILL_VALUES = (-999, -9999, -99999, -32767, -32768)
_HUGE = 1e30  # USGS marks deleted channels with -1.23e34


class NotASpectrumError(InputError):
    """A file that belongs with spectra, or lies among them, but holds none."""


def not_reflectance(quantity: str) -> InputError:
    return InputError(
        f"it holds only {quantity}, not reflectance; divide it by a white reference in the spectrometer's "
        "software, and save that"
    )


@dataclass(frozen=True)
class Hints:
    """The options of `open_library` that settle how a file is read."""

    spectra_in: str | None = None
    class_column: str | None = None
    variable: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    bands: int | None = None  # how many wavelengths the user gave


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
    notes: list[str] = field(default_factory=list)  # what was left out or changed, for the user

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


def lies_in_columns(shape: tuple[int, ...], bands: int | None) -> bool:
    """Whether the columns of an unlabelled matrix are its spectra.

    Without a band count the longer side is taken for the bands. That is safe, since the spectra then
    have no wavelengths and must have exactly as many bands as the scene.
    """
    rows, columns = shape
    if rows == columns > 1:
        raise orientation_error()
    return rows == bands if bands in shape else rows > columns


def orientation_error() -> InputError:
    return InputError(
        "cannot tell whether each row or each column is a spectrum; "
        "say which with spectra_in= (--spectra-in rows or columns)"
    )


def choose_classes(fields: dict[str, list[str]], wanted: str | None) -> list[str] | None:
    """The classes among a table's descriptive fields: the one asked for, else one so titled."""
    if wanted is not None:
        for title, labels in fields.items():
            if title.casefold() == wanted.strip().casefold():
                return labels
        raise InputError(
            f"there is no class column '{wanted}'; class_column= (--class-column) can be: "
            + (", ".join(filter(None, fields)) or "nothing, as there are no descriptive columns")
        )
    for pattern in (CLASS, OTHER_CLASS):
        if titles := list(filter(pattern.fullmatch, fields)):
            return fields[min(titles, key=str.lower)]  # level_1 before level_2
    return None


def one_spelling(labels: Sequence[str], say: Callable[[str], object]) -> list[str]:
    """Classes that differ only in case or blanks are one, under its commonest spelling."""
    spellings = defaultdict(list)
    for label, _ in Counter(map(str.strip, labels)).most_common():
        spellings[" ".join(label.casefold().split())].append(label)
    if mixed := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
        say(f"Taken as one class, since only case or blanks differ: {listing(mixed)}.")
    usual = {label: group[0] for group in spellings.values() for label in group}
    return [usual[label.strip()] for label in labels]


def listing(names: Sequence[str], most: int = 6) -> str:
    """The first few names, for a message."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"

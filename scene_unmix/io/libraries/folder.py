"""A folder of spectra, perhaps from several spectrometers, as one library."""

import re
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.class_table import find_class_table
from scene_unmix.io.libraries.grid import ascending, holes
from scene_unmix.io.libraries.spectra import BRIGHTEST, Spectra
from scene_unmix.io.libraries.splib import BandRecords, NotASpectrumError
from scene_unmix.io.paths import Location

MAX_DEPTH = 4
MAX_BANDS = 8000
_SUFFIXES = (".txt", ".asc", ".csv", ".tsv", ".xlsx", ".sli", ".lib")
_NOT_SPECTRA = re.compile(
    r"[.~].*|__macosx|(readme|licen[cs]e|errorbars).*|.*\.ancillary\.txt", re.IGNORECASE
)
_NO_NAME = re.compile(r"(refl(ectance)?|values?|y)?(\W.*)?", re.IGNORECASE)


def read_folder(folder: Location, read_file: Callable[[Location, BandRecords], Spectra]) -> Spectra:
    parts: dict[str, Spectra] = {}
    for relative, file, records in _walk(folder, PurePosixPath()):
        try:
            part = read_file(file, records)
        except NotASpectrumError:
            continue
        except InputError as error:
            raise InputError(f"in {relative}, {error}") from None
        count = len(part.values)
        if part.names is None or (count == 1 and _NO_NAME.fullmatch(part.names[0])):
            part.names = [relative.stem] * count
        if part.classes is None:
            # USGS files its spectra under ChapterM_Minerals and the like.
            part.classes = [re.sub(r"^Chapter._", "", relative.parent.name)] * count
        parts[str(relative)] = part
    if not parts:
        raise InputError(f"the folder holds no spectra (files ending in {', '.join(_SUFFIXES)})")
    scale = _common_scale(parts)
    wavelength, fwhm, values = _common_grid(parts)
    names = [name for part in parts.values() for name in part.names or ()]
    classes = [label for part in parts.values() for label in part.classes or ()]
    formats = "+".join(sorted({part.format for part in parts.values()}))
    return Spectra(values, formats, names, wavelength, fwhm, classes, scale)


def _walk(folder: Location, relative: PurePosixPath) -> Iterator[tuple[PurePosixPath, Location, BandRecords]]:
    children = [folder.child(name) for name in folder.names() if not _NOT_SPECTRA.fullmatch(name)]
    class_tables = [find_class_table(child) for child in children if child.suffix in (".sli", ".lib")]
    records = BandRecords(folder)
    for child in children:
        if child.is_dir():
            if len(relative.parts) < MAX_DEPTH:
                yield from _walk(child, relative / child.name)
        elif child.suffix in _SUFFIXES and child not in class_tables:
            yield relative / child.name, child, records


def _common_scale(parts: dict[str, Spectra]) -> float | None:
    """The scale that all files share, once those that state different ones are divided by theirs."""
    scales = {part.scale for part in parts.values()}
    if len(scales) == 1 and None not in scales:
        return scales.pop()
    peaks = {}
    for name, part in parts.items():
        part.values = part.values / (part.scale or 1)
        peaks[name] = float(np.quantile(np.nan_to_num(part.values), 0.95))
    dark, bright = min(peaks, key=peaks.__getitem__), max(peaks, key=peaks.__getitem__)
    stated = scales != {None}
    if peaks[bright] > BRIGHTEST and (stated or 0 < peaks[dark] < min(1, peaks[bright] / 50)):
        raise InputError(
            f"its files seem to be in different units: {dark} reaches {peaks[dark]:.3g} and {bright} "
            f"{peaks[bright]:.3g}; store them all alike"
        )
    return None if None in scales else 1.0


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
    if len(grid) > MAX_BANDS:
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

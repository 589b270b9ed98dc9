"""`open_library`: a library of any kind as one labelled array, with the spectra and classes asked for."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from scene_unmix.core.notes import warn
from scene_unmix.core.paths import PATH, locate
from scene_unmix.core.text import cause_of, listing
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.readers.libraries import NO_LIBRARY, is_builtin
from scene_unmix.readers.libraries.builtin import read_builtin
from scene_unmix.readers.libraries.in_memory import read_memory
from scene_unmix.readers.libraries.paths import read_path
from scene_unmix.readers.libraries.spectra import ERROR_BARS, Hints, Spectra, one_spelling
from scene_unmix.readers.wavelengths import band_coords, to_nanometres

_ARCHIVE = re.compile(r"^(s07|splib0\d)\w*?_(?=[A-Z][a-z])")  # USGS file names begin with their collection.
_SAMPLE = re.compile(r"(?<=[A-Za-z]{3})([_-][A-Z]*[\d(].*|\d+$|[,;:]$)")
_WORTH_GROUPING = 0.25  # the share of the spectra that have a namesake

_UNCLASSIFIED = "unclassified"
_DARKEST_LIBRARY = 0.015  # No library is this dark throughout, but 0-1 that is taken for percent is.


def open_library(
    source: Any,
    *,
    names: str | Sequence[str] | None = None,
    classes: str | Sequence[str] | None = None,
    scale: float | None = None,
    class_column: str | None = None,
    class_from: str | None = None,
    spectra_in: str | None = None,
    variable: str | None = None,
    wavelengths: ArrayLike | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Read a library as a DataArray (endmember, band) with unique names and NaN in its gaps.

    Args:
        source: A file, folder or URL; "builtin:rangeland" or "builtin:land"; or an array (endmember, band),
            DataArray, DataFrame or dict.
        names: Keep the spectra with these names. `*` and `?` are wildcards, and case is ignored.
        classes: Keep the spectra of these classes, likewise. With `names`, a spectrum must match both.
        scale: The stored value of reflectance 1, such as 100 or 10000. Overrides the file's own.
        class_column: The column of the table, or of the table beside the file, that holds the classes.
        class_from: "name" makes the first word of each name its class: Alunite for "Alunite GDS84".
        spectra_in: "rows" or "columns", for a table whose labels do not tell.
        variable: The variable of a .mat file or Dataset, the sheet of a workbook, or the field of a
            GeoPackage.
        wavelengths: Band centres in nm or micrometres, for a library without them.
        decimal: "." or ",", for a table in which 1,234 could be either.
        encoding: The encoding of a text file that is not Unicode.
        storage_options: Passed to fsspec for a URL.
    """
    if source is None:
        raise InputError(NO_LIBRARY)
    if class_from not in (None, "name") or (class_from and class_column is not None):
        raise InputError("class_from can only be 'name', and without class_column=, which names a column")
    if spectra_in not in (None, "rows", "columns"):
        raise InputError(f"spectra_in must be 'rows' or 'columns', not {spectra_in!r}")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    if scale is not None and not (isinstance(scale, int | float | np.number) and 0 < scale < np.inf):
        raise InputError(f"The library's scale is the stored value of reflectance 1, above 0, not {scale!r}")
    centres = None if wavelengths is None else to_nanometres(wavelengths, None)[0]
    bands = None if centres is None else len(centres)
    hints = Hints(spectra_in, class_column, variable, decimal, encoding, bands)
    is_path = isinstance(source, PATH) and not is_builtin(source)
    path = locate(source, storage_options) if is_path else None
    shown = str(path or source) if path or is_builtin(source) else ""
    try:
        if path is None:
            spectra = read_builtin(source) if shown else read_memory(source, hints)
        elif path.is_file() or path.is_dir():
            spectra = read_path(path, hints)
        else:
            raise MissingFileError("it does not exist")
        if centres is not None:
            spectra.wavelength, spectra.fwhm = centres, None
        _check_shapes(spectra, class_column)
    except InputError as error:
        raise error.within(f"Cannot read the library{f' {shown}'.rstrip()}: ") from None
    except OSError as error:
        raise InputError(f"Cannot read the library {path}: {cause_of(error)}") from error
    was_opened = isinstance(source, xr.DataArray)
    origin = str(source.attrs.get("source", "memory")) if was_opened else shown or "memory"
    if scale is None:
        _doubt_scale(spectra)
    if class_from:
        if not any(spectra.names or ()):
            raise InputError("The library's spectra have no names to take classes from; leave out class_from")
        spectra.classes = list(map(class_of, spectra.names or ()))
    if spectra.classes is not None:
        spectra.classes = one_spelling(spectra.classes, spectra.notes)
    library = _select(_label(spectra, scale or spectra.scale, origin), names, classes)
    # ECOSTRESS's own classes, such as Silicate, are too broad for a geologist.
    given = library["class"].to_numpy().tolist() if "class" in library.coords else None
    ungrouped = given is None or ("ecostress" in spectra.format and class_column is None)
    if ungrouped and path and (advice := _suggestion(library["endmember"].to_numpy().tolist(), given)):
        spectra.notes.guess("group_by_name", advice)
    # A library that was opened before has had its say.
    for note in () if was_opened else spectra.notes:
        warn(note.code, f"Library {path.name if path else 'in memory'}: {note.text}")
    return library


def class_of(name: str) -> str:
    """The first word, without a sample's number: Alunite for "Alunite GDS84" or "Alunite_GDS84_Na03"."""
    if ERROR_BARS.match(name):
        return "error bars"
    word = next(iter(_ARCHIVE.sub("", name).split()), "")
    return word if "+" in word else _SAMPLE.sub("", word)  # A mixture is none of its parts.


def _check_shapes(spectra: Spectra, class_column: str | None) -> None:
    count, bands = spectra.values.shape
    if not count or not bands:
        raise InputError("it holds no spectra")
    if spectra.wavelength is not None and len(spectra.wavelength) != bands:
        raise InputError(f"it has {bands} bands but {len(spectra.wavelength)} wavelengths")
    if class_column is not None and spectra.classes is None:
        raise InputError(f"it has no table with a class column '{class_column}'")


def _doubt_scale(spectra: Spectra) -> None:
    """Where the stated unit contradicts the values, the values win."""
    known = spectra.values[np.isfinite(spectra.values)]
    if spectra.scale and spectra.scale >= 100 and known.size:
        peak = np.quantile(known, 0.95)
        if 0 < peak <= _DARKEST_LIBRARY * spectra.scale:
            spectra.notes.guess(
                "scale_not_applied",
                f"It states that {spectra.scale:g} is reflectance 1, but its values reach only about "
                f"{peak:.3g}, so they are taken as they are; scale= (--library-scale) overrides that.",
            )
            spectra.scale = None


def _select(
    library: xr.DataArray, names: str | Sequence[str] | None, classes: str | Sequence[str] | None
) -> xr.DataArray:
    if classes is not None:
        if "class" not in library.coords:
            raise InputError(
                "The library has no classes to select from; name their column with class_column= "
                "(--class-column), take them from the names with --class-from name, or select by name"
            )
        library = library[_matching(list(library["class"].to_numpy()), classes, "class")]
    if names is not None:
        kind = "name" if classes is None else "name in the chosen classes"
        library = library[_matching(list(library["endmember"].to_numpy()), names, kind)]
    return library


def _matching(labels: list[str], patterns: str | Sequence[str], kind: str) -> np.ndarray:
    """Which labels match a pattern. Brackets are literal, since mineral names hold them."""
    chosen = np.zeros(len(labels), bool)
    for pattern in [patterns] if isinstance(patterns, str) else map(str, patterns):
        words = (re.escape(word).replace(r"\*", ".*").replace(r"\?", ".") for word in pattern.split())
        wild = r"\s+".join(words)
        repeats = re.compile(rf"{wild}( \(\d+\))?", re.IGNORECASE)
        found = np.array([bool(repeats.fullmatch(label)) for label in labels])
        if not found.any():
            near = [label for label in labels if pattern.strip("*").casefold() in label.casefold()]
            raise InputError(
                f"No {kind} in the library matches '{pattern}' (* is a wildcard); "
                f"it has {listing(list(dict.fromkeys(near or labels)))}"
            )
        chosen |= found
    if not chosen.any():
        raise InputError(f"The selection by {kind} is empty; leave it out to keep every spectrum")
    return chosen


def _label(spectra: Spectra, scale: float | None, source: str) -> xr.DataArray:
    values = spectra.values
    if np.isnan(values).all():
        raise InputError(f"The library ({source}) holds no values, only gaps")
    names = _unique_names(spectra.names or [""] * len(values))
    coords: dict[str, Any] = {"endmember": pd.Index(names, dtype=object)}
    coords |= band_coords(spectra.wavelength, spectra.fwhm, spectra.good_band, band_name=spectra.band_names)
    if spectra.classes is not None and any(spectra.classes):
        labels = [label.strip() or _UNCLASSIFIED for label in spectra.classes]
        coords["class"] = ("endmember", np.array(labels, dtype=object))
    attrs = {"source": source, "format": spectra.format, "scale_known": int(scale is not None)}
    attrs |= {"notes": spectra.notes.texts} if spectra.notes else {}
    return xr.DataArray(values / (scale or 1), coords, ("endmember", "band"), "library", attrs)


def _unique_names(given: Sequence[str]) -> list[str]:
    """Keep repeats apart as "soil", "soil (2)", ..., without taking a name that another spectrum has."""
    names = [name.strip() or f"spectrum {index + 1}" for index, name in enumerate(given)]
    taken, seen = set(names), Counter[str]()
    for index, name in enumerate(names):
        seen[name] += 1
        if seen[name] > 1:
            while f"{name} ({seen[name]})" in taken:
                seen[name] += 1
            names[index] = f"{name} ({seen[name]})"
            taken.add(names[index])
    return names


def _suggestion(names: Sequence[str], classes: Sequence[str] | None) -> str | None:
    """Advice to group by name, if that would join many spectra, and into finer classes than they have."""
    counts = Counter(class_of(name).casefold() for name in names if not ERROR_BARS.match(name))
    shared = [count for count in counts.values() if count > 1]
    if len(shared) < 2 or sum(shared) < _WORTH_GROUPING * counts.total():
        return None
    if classes is not None and len(counts) <= len(set(classes)):
        return None
    largest = counts.most_common(1)[0][0]
    example = next(name for name in names if class_of(name).casefold() == largest)
    return (
        f"{sum(shared):,} of its spectra share the first word of their name with another. class_from='name' "
        f"(--class-from name) would report classes such as {class_of(example)}, which are more reliable than "
        "single samples."
    )

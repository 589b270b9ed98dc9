"""The spectra of a file, a workbook or a folder. A reader is chosen by content before name."""

import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from scene_unmix.core.extras import require
from scene_unmix.core.paths import Location
from scene_unmix.core.text import cause_of, listing
from scene_unmix.errors import InputError, UnmixError
from scene_unmix.readers.envi_header import find_header
from scene_unmix.readers.libraries import enmapbox, envi_files, in_memory, spectrometers
from scene_unmix.readers.libraries.spectra import VARIABLE_OPTION, Hints, Spectra, join
from scene_unmix.readers.libraries.spectral_table import read_table
from scene_unmix.readers.tables import cells
from scene_unmix.readers.tables.terms import not_reflectance

_MAX_DEPTH = 4  # of folders
_TABLES = (".txt", ".asc", ".csv", ".tsv", ".xlsx")
_SUFFIXES = (*_TABLES, ".sli", ".lib", ".asd", ".sig", ".sed", ".gpkg", ".geojson")
# They describe the file that has the same name.
_SIDECARS = (".hdr", ".json", ".qml", ".qmd", ".xml", ".sta", ".enp")
_NOT_SPECTRA = re.compile(
    r"[.~].*|__macosx|thumbs\.db|desktop\.ini|(readme|licen[cs]e|errorbars).*|.*\.ancillary\.txt",
    re.IGNORECASE,
)
_NO_NAME = re.compile(r"(refl(ectance)?|values?|y)?(\W.*)?", re.IGNORECASE)

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc")
_OWN_SUFFIXES = (".sig", ".sed", ".geojson", ".xml")
# The formats of text that are known by how they start. Any other text is a table.
_TEXT_READERS = {
    spectrometers.SIG_OR_SED: spectrometers.read_sig_or_sed,
    enmapbox.JSON: enmapbox.read_geojson,
    envi_files.PLOT: envi_files.read_plot,
    envi_files.ROI_XML: envi_files.read_roi_spectra,
    envi_files.ROI_TEXT: envi_files.read_roi_spectra,
    spectrometers.SPLIB: spectrometers.read_splib,
    spectrometers.ECOSTRESS: spectrometers.read_ecostress,
}
_START_BYTES = 20_000  # enough for any header that tells a format
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old or password-protected Excel file; save it as plain .xlsx or .csv",
    b"\x1f\x8b": "it is compressed; unpack it first",
    b"II*\0": "it is a TIFF image; are scene and library swapped?",
    b"MM\0*": "it is a TIFF image; are scene and library swapped?",
    b"version https://git-lfs": "it is only a Git LFS pointer; fetch the file itself",
}


def read_path(path: Location, hints: Hints) -> Spectra:
    if path.is_file():
        return _read_file(path, hints)
    if path.first_file(["zarr.json", ".zgroup", ".zarray"]):
        return _guarded(_read_zarr, path, hints)
    return _read_folder(path, hints)


def _read_file(file: Location, hints: Hints) -> Spectra:
    with file.open() as stream:
        start = stream.read(_START_BYTES)
    if not start:
        raise InputError("the file is empty")
    for mark, reason in _REFUSED.items():
        if start.startswith(mark) and file.suffix not in (".sli", ".lib"):
            raise InputError(reason)
    readers = {
        b"MATLAB 7.3": in_memory.read_mat73,
        b"MATLAB": in_memory.read_mat5,
        b"PK\3\4": _read_zip,
        b"\x93NUMPY": _read_numpy,
        b"\x89HDF": _read_netcdf,
        b"SQLite format 3": enmapbox.read_geopackage,
    }
    for mark, reader in readers.items():
        if start.startswith(mark):
            return _guarded(reader, file, hints)
    if spectrometers.is_asd(start) and file.suffix not in (".sli", ".lib"):
        return spectrometers.read_asd(file)
    if file.suffix not in (*_TEXT_SUFFIXES, *_OWN_SUFFIXES) and (header := find_header(file)):
        return envi_files.read_envi(file, header, hints)
    opening = cells.start_of_text(start, hints.encoding)
    if opening is None or (file.suffix == ".sli" and not opening.strip()):
        if file.suffix in (".sli", ".lib"):
            raise InputError(f"an ENVI library needs its header, {file.stem}.hdr, beside it")
        raise cells.unknown_format("it is not text")
    if file.suffix in (".sig", ".sed") and not spectrometers.SIG_OR_SED.search(opening):
        raise cells.unknown_format("it lacks the header that an SVC or Spectral Evolution instrument writes")
    known = (reader for sign, reader in _TEXT_READERS.items() if sign.search(opening))
    return next(known, enmapbox.read_geojson if file.suffix == ".geojson" else _read_csv)(file, hints)


def _read_zip(file: Location, hints: Hints) -> Spectra:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return _read_excel(file, hints)
    if all(member.endswith(".npy") for member in members):
        return _read_numpy(file, hints)
    raise InputError("it is an archive or an OpenDocument sheet; unpack it, or save it as .xlsx or .csv")


def _read_excel(file: Location, hints: Hints) -> Spectra:
    sheets = cells.read_sheets(file, hints.variable)
    found, errors = {}, []
    for title, rows in sheets.items():
        try:
            found[title] = read_table(rows, hints, "xlsx")
        except InputError as error:
            errors.append((sum(map(len, rows)), f"in sheet '{title}', {error}"))
    # A small table of notes that happens to parse must not stand in for the spectra.
    labelled = {title: spectra for title, spectra in found.items() if spectra.wavelength is not None}
    found = labelled or found
    largest = max((sum(map(len, sheets[title])) for title in found), default=-1)
    if errors and (not found or (not labelled and max(errors)[0] > largest)):
        raise InputError(max(errors)[1])
    if len(found) > 1:
        raise InputError(
            f"several sheets hold spectra ({listing(list(found))}); name one with {VARIABLE_OPTION}"
        )
    return next(iter(found.values()))


def _read_numpy(file: Location, hints: Hints) -> Spectra:
    with file.open() as stream:
        loaded = np.load(stream, allow_pickle=False)
        arrays = {"spectra": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    variables: in_memory.Variables = {
        key: array.astype(str).ravel().tolist() if array.dtype.kind in "US" else array
        for key, array in arrays.items()
        if array.dtype.kind in "USfiu"
    }
    return in_memory.read_variables(variables, hints, "numpy")


def _read_netcdf(file: Location, hints: Hints) -> Spectra:
    require("h5netcdf", "hdf", "Reading NetCDF")
    with file.open() as stream, xr.open_dataset(stream, engine="h5netcdf") as dataset:
        return replace(in_memory.read_memory(dataset, hints), format="netcdf")


def _guarded(reader: Callable[[Location, Hints], Spectra], file: Location, hints: Hints) -> Spectra:
    """The packages that parse binary formats raise errors of every type on a damaged file."""
    try:
        return reader(file, hints)
    except UnmixError:
        raise
    except Exception as error:
        raise InputError(f"it is damaged, cut short or of an unknown kind ({cause_of(error)})") from error


def _read_csv(file: Location, hints: Hints) -> Spectra:
    text = cells.read_text(file, hints.encoding)
    if "Data is not compared to a white reference" in text[:_START_BYTES]:  # ASD's export says so.
        raise not_reflectance("radiance or counts")
    try:
        spectra = read_table(cells.split_cells(text), hints, "csv")
    except InputError as error:
        _refuse_class_table(file)
        if file.suffix in _TEXT_SUFFIXES:
            raise
        raise cells.unknown_format(f"as a table, {error}") from None
    if spectra.wavelength is None:
        _refuse_class_table(file)
    return spectra


def _refuse_class_table(file: Location) -> None:
    library = file.parent.first_file([f"{file.stem}.sli"])
    if library is not None and envi_files.find_class_table(library) == file:
        raise InputError(f"it seems only to describe the spectra of {library.name}; name that file") from None


def _read_zarr(folder: Location, hints: Hints) -> Spectra:
    options = folder.storage_options or None
    with xr.open_zarr(folder.url, chunks=None, consolidated=False, storage_options=options) as dataset:
        return replace(in_memory.read_memory(dataset, hints), format="zarr")


def _read_folder(folder: Location, hints: Hints) -> Spectra:
    parts: dict[str, Spectra] = {}
    left_out: list[str] = []
    for relative, file in _walk(folder, PurePosixPath(), left_out):
        try:
            part = _read_file(file, hints)
        except InputError as error:
            if error.code not in ("no_spectra", "band_record"):
                raise error.within(f"in {relative}, ") from None
            left_out += [str(relative)] if error.code == "no_spectra" else []
            continue
        count = len(part.values)
        if part.names is None or (count == 1 and _NO_NAME.fullmatch(part.names[0])):
            part.names = [relative.stem] * count
        if part.classes is None:
            # USGS files its spectra under ChapterM_Minerals and the like.
            part.classes = [re.sub(r"^Chapter._", "", relative.parent.name)] * count
        parts[str(relative)] = part
    if not parts:
        found = f"; it has {listing(left_out)}" if left_out else ""
        raise InputError(f"the folder holds no spectra (files ending in {', '.join(_SUFFIXES)}){found}")
    spectra = join(parts)
    if left_out:
        spectra.notes.guess("unread_files", f"Not read from the folder: {listing(left_out)}.")
    return spectra


def _walk(
    folder: Location, relative: PurePosixPath, left_out: list[str]
) -> Iterator[tuple[PurePosixPath, Location]]:
    children = [folder.child(name) for name in folder.names() if not _NOT_SPECTRA.fullmatch(name)]
    names = {child.name.lower() for child in children}
    envi = {
        name.lower()
        for child in children
        if child.suffix not in (*_TABLES, *_SIDECARS)
        for name in (child.stem, child.name)
        if {f"{child.stem.lower()}.hdr", f"{child.name.lower()}.hdr"} & names
    }
    stems = envi | {child.stem.lower() for child in children if child.suffix in _SUFFIXES}
    for child in children:
        name, stem = child.name.lower(), child.stem.lower()
        if child.is_dir():
            if len(relative.parts) < _MAX_DEPTH:
                yield from _walk(child, relative / child.name, left_out)
            else:
                left_out.append(f"{relative / child.name} (too deep)")
        elif child.suffix in (".csv", ".tsv") and stem in envi:
            continue  # The classes of an ENVI library.
        elif child.suffix in _SIDECARS and (stem in stems or stem.removesuffix(".aux") in names):
            continue
        elif stem.endswith(".asd") and stem in names:
            left_out.append(f"{relative / child.name} (a copy of the .asd)")
        # ASD's software may number its files .000, .001, ...
        elif child.suffix in _SUFFIXES or name in envi or (child.suffix[1:].isdigit() and _is_asd(child)):
            yield relative / child.name, child
        else:
            left_out.append(str(relative / child.name))


def _is_asd(file: Location) -> bool:
    with file.open() as stream:
        return spectrometers.is_asd(stream.read(512))

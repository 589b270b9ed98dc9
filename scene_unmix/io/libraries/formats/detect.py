"""Which reader a file or folder needs, judged by its content before its name."""

import zipfile
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError, UnmixError
from scene_unmix.extras import require
from scene_unmix.io.envi_header import find_header
from scene_unmix.io.files.paths import Location
from scene_unmix.io.libraries.formats import enmapbox, spectrometer
from scene_unmix.io.libraries.formats.asd import is_asd, read_asd
from scene_unmix.io.libraries.formats.class_table import find_class_table
from scene_unmix.io.libraries.formats.ecostress import is_ecostress, read_ecostress
from scene_unmix.io.libraries.formats.envi import read_envi
from scene_unmix.io.libraries.formats.envi_plot import is_envi_plot, read_envi_plot
from scene_unmix.io.libraries.formats.envi_roi import is_roi_text, is_roi_xml, needs_scene, read_roi_spectra
from scene_unmix.io.libraries.formats.excel import read_excel
from scene_unmix.io.libraries.formats.folder import read_folder
from scene_unmix.io.libraries.formats.matlab import load_mat5, load_mat73
from scene_unmix.io.libraries.formats.memory import read_memory
from scene_unmix.io.libraries.formats.splib import BandRecords, is_splib, read_splib
from scene_unmix.io.libraries.formats.variables import Variables, read_variables
from scene_unmix.io.libraries.spectra import Hints, Spectra, not_reflectance
from scene_unmix.io.libraries.tables.cells import stream_cells
from scene_unmix.io.libraries.tables.table import read_table
from scene_unmix.io.libraries.tables.text import read_text, start_of_text, unknown_format

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc")
_OWN_SUFFIXES = (*spectrometer.SUFFIXES, ".geojson")
_START_BYTES = 2**14  # enough for any header that tells a format
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old or password-protected Excel file; save it as plain .xlsx or .csv",
    b"\x1f\x8b": "it is compressed; unpack it first",
    b"II*\0": "it is a TIFF image; are scene and library swapped?",
    b"MM\0*": "it is a TIFF image; are scene and library swapped?",
    b"version https://git-lfs": "it is only a Git LFS pointer; fetch the file itself",
}


def read_path(path: Location, hints: Hints) -> Spectra:
    if path.is_file():
        return _read_file(path, BandRecords(path.parent), hints)
    if path.first_file(["zarr.json", ".zgroup", ".zarray"]):
        return _guarded(_read_zarr, path, hints)
    return read_folder(path, lambda file, records: _read_file(file, records, hints))


def _read_file(file: Location, records: BandRecords, hints: Hints) -> Spectra:
    with file.open() as stream:
        start = stream.read(_START_BYTES)
    if not start:
        raise InputError("the file is empty")
    for mark, reason in _REFUSED.items():
        if start.startswith(mark) and file.suffix not in (".sli", ".lib"):
            raise InputError(reason)
    readers = {
        b"MATLAB": _read_mat,
        b"PK\3\4": _read_zip,
        b"\x93NUMPY": _read_numpy,
        b"\x89HDF": _read_netcdf,
        b"SQLite format 3": enmapbox.read_geopackage,
    }
    for mark, reader in readers.items():
        if start.startswith(mark):
            return _guarded(reader, file, hints)
    if is_asd(start) and file.suffix not in (".sli", ".lib"):
        return read_asd(file)
    if file.suffix not in (*_TEXT_SUFFIXES, *_OWN_SUFFIXES, ".xml") and (header := find_header(file)):
        return read_envi(file, header, hints)
    opening = start_of_text(start, hints.encoding)
    if opening is None or (file.suffix == ".sli" and not opening.strip()):
        if file.suffix in (".sli", ".lib"):
            raise InputError(f"an ENVI library needs its header, {file.stem}.hdr, beside it")
        raise unknown_format("it is not text")
    if file.suffix in spectrometer.SUFFIXES or spectrometer.is_spectrometer_text(opening):
        text = read_text(file, hints.encoding, spectrometer.MAX_BYTES)
        if spectrometer.is_spectrometer_text(opening):
            return spectrometer.read_spectrometer_text(text, file.stem, hints)
        raise unknown_format("it lacks the header that an SVC or Spectral Evolution instrument writes")
    if file.suffix == ".geojson" or enmapbox.is_json(opening):
        return enmapbox.read_geojson(read_text(file, hints.encoding, enmapbox.MAX_JSON_BYTES), hints)
    return _read_text(file, records, hints)


def _read_text(file: Location, records: BandRecords, hints: Hints) -> Spectra:
    text = read_text(file, hints.encoding)
    if "Data is not compared to a white reference" in text[:_START_BYTES]:  # ASD's export says so.
        raise not_reflectance("radiance or counts")
    if is_envi_plot(text):
        return read_envi_plot(text, hints)
    if is_roi_xml(text):
        raise needs_scene()
    if is_roi_text(text):
        return read_roi_spectra(text, hints)
    if is_splib(text):
        return read_splib(text, records, hints)
    if is_ecostress(text):
        return read_ecostress(text, hints)
    try:
        spectra = read_table(stream_cells(text), hints, "csv")
    except InputError as error:
        _refuse_class_table(file)
        if file.suffix in _TEXT_SUFFIXES:
            raise
        raise unknown_format(f"as a table, {error}") from None
    if spectra.wavelength is None:
        _refuse_class_table(file)
    return spectra


def _refuse_class_table(file: Location) -> None:
    library = file.parent.first_file([f"{file.stem}.sli"])
    if library is not None and find_class_table(library) == file:
        raise InputError(f"it seems only to describe the spectra of {library.name}; name that file") from None


def _guarded(reader: Callable[[Location, Hints], Spectra], file: Location, hints: Hints) -> Spectra:
    """The packages that parse binary formats raise errors of every type on a damaged file."""
    try:
        return reader(file, hints)
    except UnmixError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"it is damaged, cut short or of an unknown kind ({reason})") from error


def _read_mat(file: Location, hints: Hints) -> Spectra:
    load = load_mat73 if file.read(0, 10) == b"MATLAB 7.3" else load_mat5
    return read_variables(load(file), hints, "mat")


def _read_zip(file: Location, hints: Hints) -> Spectra:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return read_excel(file, hints)
    if all(member.endswith(".npy") for member in members):
        return _read_numpy(file, hints)
    raise InputError("it is an archive or an OpenDocument sheet; unpack it, or save it as .xlsx or .csv")


def _read_numpy(file: Location, hints: Hints) -> Spectra:
    with file.open() as stream:
        loaded = np.load(stream, allow_pickle=False)
        arrays = {"spectra": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    variables: Variables = {
        key: array.astype(str).ravel().tolist() if array.dtype.kind in "US" else array
        for key, array in arrays.items()
        if array.dtype.kind in "USfiu"
    }
    return read_variables(variables, hints, "numpy")


def _read_netcdf(file: Location, hints: Hints) -> Spectra:
    require("h5netcdf", "hdf", "Reading NetCDF")
    with file.open() as stream, xr.open_dataset(stream, engine="h5netcdf") as dataset:
        return replace(read_memory(dataset, hints), format="netcdf")


def _read_zarr(folder: Location, hints: Hints) -> Spectra:
    options = folder.storage_options or None
    with xr.open_zarr(folder.url, chunks=None, consolidated=False, storage_options=options) as dataset:
        return replace(read_memory(dataset, hints), format="zarr")

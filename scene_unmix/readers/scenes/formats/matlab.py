"""MATLAB files of version 5 to 7.3, with a cube or a flattened one."""

import struct
from dataclasses import replace

import numpy as np

from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.readers.envi_header import read_header
from scene_unmix.readers.scenes.formats.envi import header_shape
from scene_unmix.readers.scenes.formats.hdf import hdf_entries, open_hdf
from scene_unmix.readers.scenes.labels import describe
from scene_unmix.readers.scenes.product import Product, Request
from scene_unmix.readers.scenes.variables import Entries, Entry, named, packed_entry, reversed_axes, unflatten
from scene_unmix.readers.wavelengths import to_nanometres

_SIZE_NAMES = (
    (r"n?_?(rows?|lines?|lins?)|nl|nr|h|height", r"n?_?(cols?|columns?|samples)|nc|w|width"),
    ("ny", "nx"),
)
_TYPES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER_BYTES = 128


def open_mat73(file: Location, request: Request) -> Product:
    with open_hdf(file) as root:
        entries = {
            name: replace(reversed_axes(entry), attrs={})
            for name, entry in hdf_entries(file, root).items()
            if not name.startswith("#") and entry.attrs.get("MATLAB_class", "double") in _TYPES
        }
        return _describe(file, entries, request)


def open_mat5(file: Location, request: Request) -> Product:
    import scipy.io

    _refuse_truncated(file)
    with file.open() as stream:
        listed = scipy.io.whosmat(stream)
    entries: dict[str, Entry] = {
        name: packed_entry(file, name, shape, np.dtype(_TYPES[kind]), _load)
        for name, shape, kind in listed
        if kind in _TYPES
    }
    return _describe(file, entries, request)


def _load(file: Location, name: str) -> np.ndarray:
    import scipy.io

    with file.open() as stream:
        array = scipy.io.loadmat(stream, variable_names=[name])[name]
    if array.dtype.kind == "c":
        raise InputError(f"{file}: '{name}' holds complex values, where a scene needs real numbers")
    return array


def _refuse_truncated(file: Location) -> None:
    """Each variable starts with its length, so the file's own length can be checked without reading it."""
    size, end = file.size(), _HEADER_BYTES
    with file.open() as stream:
        order = "<" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while end + 8 <= size:
            stream.seek(end)
            end += 8 + struct.unpack(f"{order}II", stream.read(8))[1]
    if end > size:
        raise InputError(f"{file} is truncated: it has {size:,} of {end:,} bytes or more; fetch it again")


def _scalar(entries: Entries, pattern: str) -> float | None:
    return next((float(entry.load().item()) for entry in named(entries, pattern, 1)), None)


def _describe(file: Location, entries: Entries, request: Request) -> Product:
    sizes = [(_scalar(entries, rows), _scalar(entries, cols)) for rows, cols in _SIZE_NAMES]
    shape = request.shape or next(((int(rows), int(cols)) for rows, cols in sizes if rows and cols), None)
    product = describe(unflatten(entries, shape, True, request, file), {}, request, "mat", file)
    product.files = [file]
    product.scale = _scalar(entries, r"max_?value|reflectance_scale_factor") or None
    if product.wavelength is None and request.band_count is None:
        _borrow_wavelengths(product, file, entries)
    return product


def _borrow_wavelengths(product: Product, file: Location, entries: Entries) -> None:
    """A cube cut from an ENVI image lists the bands it kept, and the image's header may lie beside it."""
    rows, cols, bands = product.cube.layout.shape
    kept = named(entries, r"se?lect(ed)?_?bands", bands)
    if not kept:
        return
    numbers, total = kept[0].load().ravel().astype(int), _scalar(entries, r"n_?bands?")
    fitting = []
    for name in file.parent.names():
        try:
            header = read_header(file.parent.child(name)) if name.lower().endswith(".hdr") else None
            if header and header_shape(header) == (rows, cols, total) and "wavelength" in header:
                fitting.append((name, header))
        except InputError:
            continue  # Another image's header is no concern of this one.
    if len(fitting) == 1 and total and numbers.min() >= 1 and numbers.max() <= total:
        name, header = fitting[0]
        centres, widths = (header.numbers(key, int(total)) for key in ("wavelength", "fwhm"))
        assert centres is not None
        widths = None if widths is None else widths[numbers - 1]
        product.wavelength, product.fwhm = to_nanometres(
            centres[numbers - 1], header.get("wavelength units"), widths
        )
        product.files.append(file.parent.child(name))
        product.notes.append(f"The wavelengths are those of {name}, at the bands that the file says it kept.")

"""Which reader a path needs, judged by content. Zarr is imported only when a store turns up."""

import re
import zipfile
from typing import Any

from scene_unmix.core.paths import ZARR_ROOTS, Location
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.readers.envi_header import find_data, find_header, read_header
from scene_unmix.readers.scenes.formats.arrays import open_array, open_mat5, open_mat73, open_npy, open_npz
from scene_unmix.readers.scenes.formats.band_folder import open_band_folder
from scene_unmix.readers.scenes.formats.enmap import ENMAP_PART, open_enmap
from scene_unmix.readers.scenes.formats.envi import open_envi
from scene_unmix.readers.scenes.formats.geotiff import open_geotiff
from scene_unmix.readers.scenes.formats.hdf import open_netcdf3, open_netcdf4
from scene_unmix.readers.scenes.product import Product, Request
from scene_unmix.readers.scenes.reader import failures_explained
from scene_unmix.readers.scenes.values import read_as_flags

ZARR_MARKERS = (*ZARR_ROOTS, ".zmetadata")
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OTHER_RASTERS = (b"\0\0\0\x0cjP  ", b"<VRTDataset", b"\x89PNG")
_HDF5 = b"\x89HDF\r\n\x1a\n"


def open_product(source: Any, request: Request) -> Product:
    if not isinstance(source, Location):
        return open_array(source, request)
    file = source.parent if source.name in ZARR_MARKERS else source
    with failures_explained(file):
        product = _open_folder(file, request) or _open_file(file, request)
    product.labels["file_id"] = source.name
    if request.plane:
        read_as_flags(product, source.stem, request)
    return product


def _open_folder(folder: Location, request: Request) -> Product | None:
    """None if it turns out to be a file. Over HTTP a folder can pass for one, so Zarr is tried first."""
    if folder.is_local and folder.is_file():
        return None
    if any(folder.child(name).is_file() for name in ZARR_MARKERS):
        from scene_unmix.readers.scenes.formats.zarr_store import open_zarr

        return open_zarr(folder, request)
    if folder.is_file():
        return None
    if not folder.is_dir():
        if folder.is_local and (header := find_header(folder)) and header.stem == folder.name:
            return _open_file(header, request)
        folder.raise_if_unreachable()
        raise MissingFileError(f"{folder} does not exist")
    if product := open_enmap(folder, request):
        return product
    if not request.plane and (product := open_band_folder(folder, request, open_product)):
        return product
    raise InputError(
        f"{folder} is a folder, but no Zarr store, product or set of one-band files; name the scene's file"
    )


def _open_file(file: Location, request: Request) -> Product:
    if product := _open_by_name(file, request):
        return product
    header = None
    if file.suffix == ".hdr":
        header = file
        is_tiff = "tif" in read_header(header).get("file type", "").lower()
        tiffs = [header.stem + suffix for suffix in (".tif", ".tiff")] if is_tiff else []
        file = header.parent.first_file(tiffs) or find_data(header)
    if (size := file.size()) == 0:
        raise InputError(f"{file} is empty (0 bytes); fetch it again")
    start = file.read(0, min(size, 1024))
    if product := _open_self_describing(file, start, request):
        return product

    header = header or find_header(file)
    if start.startswith(_TIFF + _OTHER_RASTERS):
        header = header if start.startswith(_TIFF) else None
        product = open_geotiff(file, request, None if header is None else read_header(header))
    elif header is not None:
        product = open_envi(file, read_header(header), request)
    elif start.startswith(b"\x1f\x8b") or start[257:262] == b"ustar":
        raise InputError(f"{file} is an archive; unpack it and name the scene inside")
    else:
        raise InputError(
            f"{file} is not Zarr, GeoTIFF, NetCDF-4 or -3, HDF5, .mat or .npy, and no ENVI header "
            f"({file.stem}.hdr) lies beside it"
        )
    product.files += [header] if header else []
    return product


def _open_by_name(file: Location, request: Request) -> Product | None:
    """The product whose metadata this file is, or in EnMAP's case whose image."""
    if ENMAP_PART.fullmatch(file.name):
        return open_enmap(file, request)
    if re.fullmatch(r"MTD_MSIL\w+\.xml|manifest\.safe", file.name):
        return open_band_folder(file.parent, request, open_product)
    if landsat := re.fullmatch(r"(.+_)MTL\.(txt|xml|json)", file.name):
        names = [name for name in file.parent.names() if name.startswith(landsat[1])]
        return open_band_folder(file.parent, request, open_product, names)
    return None


def _open_self_describing(file: Location, start: bytes, request: Request) -> Product | None:
    is_hdf5 = _HDF5 in (start[:8], start[512:520])
    if start.startswith(b"MATLAB") or (is_hdf5 and file.suffix == ".mat"):
        return (open_mat73 if is_hdf5 else open_mat5)(file, request)
    if is_hdf5 or start.startswith((b"CDF\x01", b"CDF\x02")):
        return (open_netcdf3 if start.startswith(b"CDF") else open_netcdf4)(file, request)
    if start.startswith(b"\x93NUMPY"):
        return open_npy(file, request)
    return _open_zip(file, request) if start.startswith(b"PK\x03\x04") else None


def _open_zip(file: Location, request: Request) -> Product:
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        if all(name.endswith(".npy") for name in archive.namelist()):
            return open_npz(file, request)
        if file.is_local and set(archive.namelist()) & set(ZARR_MARKERS):
            from scene_unmix.readers.scenes.formats.zarr_store import open_zarr

            return open_zarr(file, request)
        if file.is_local and (product := open_enmap(file, request, archive)):
            return product
    raise InputError(f"{file} is an archive; unpack it and name the scene inside")

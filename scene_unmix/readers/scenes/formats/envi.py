"""ENVI cubes: a raw binary file and a text header."""

import gzip
import math
from dataclasses import dataclass

import numpy as np

from scene_unmix.core.notes import warn
from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import map_coords
from scene_unmix.readers.envi_header import Header, read_map_info
from scene_unmix.readers.scenes.band_files import spc_beside
from scene_unmix.readers.scenes.product import Layout, PackedCube, Product, RawCube, Request, refuse_truncated
from scene_unmix.readers.sensors import band_key
from scene_unmix.readers.wavelengths import from_band_names, to_nanometres

# The stored axes of y, x and band.
_INTERLEAVES = {"bsq": (1, 2, 0), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_MAX_GZIPPED_BYTES = 2**31  # Every process holds all of it.


@dataclass(frozen=True)
class _Gunzip:
    dtype: np.dtype
    offset: int
    shape: tuple[int, ...]

    def __call__(self, file: Location, name: str) -> np.ndarray:
        with file.open() as packed, gzip.open(packed) as stream:
            stream.seek(self.offset)
            raw = stream.read(math.prod(self.shape) * self.dtype.itemsize)
            stream.read(1)  # At the end, this tests the checksum.
        return np.frombuffer(raw, self.dtype).reshape(self.shape)


def open_envi(file: Location, header: Header, request: Request) -> Product:
    if "library" in header.get("file type", "").lower():
        raise InputError(
            f"{file} is a spectral library, not a scene; the scene comes first, then the library"
        )
    for key in ("major frame offsets", "minor frame offsets"):
        if np.any(header.numbers(key)):
            raise InputError(
                f"{header.name} has '{key}', which is not supported; rewrite it with gdal_translate"
            )
    shape, dtype, offset = header.shape(), header.dtype(), header.integer("header offset", 0)
    interleave = header.get("interleave", "bsq" if shape[2] == 1 else "missing").lower()
    if interleave not in _INTERLEAVES:
        raise InputError(f"{header.name}: the interleave is {interleave}; set it to bsq, bil or bip")
    if 0 in shape:
        raise InputError(f"{header.name} describes an empty scene: lines, samples and bands are {shape}")
    axes = _INTERLEAVES[interleave]
    layout = Layout(tuple(shape[axes.index(axis)] for axis in range(3)), axes)
    product = Product(RawCube(file, dtype, offset, layout), "envi", [file], dtype.name)
    size, needed = file.size(), offset + math.prod(shape) * dtype.itemsize
    if header.integer("file compression", 0) or file.suffix == ".gz":
        product.cube = PackedCube(file, "", layout, _Gunzip(dtype, offset, layout.stored_shape))
        size = _unpacked_size(file, needed)
    refuse_truncated(file, size, needed, f"({' x '.join(map(str, shape))} of {dtype.name})")
    _check_spare(file, size - needed, shape, dtype)
    if "byte order" not in header and dtype.itemsize > 1:
        product.notes.guess("byte_order", f"{header.name} has no 'byte order'; little-endian (0) is assumed.")
    apply_header(product, header, request)
    if product.wavelength is None and request.band_count is None and not request.plane:
        spc_beside(product, file)
    return product


def apply_header(product: Product, header: Header, request: Request) -> None:
    """Add what the header says of the bands, the scale and the map. It may lie beside a TIFF."""
    shape = product.cube.layout.shape
    if "spatial_ref" not in product.coords:
        product.coords |= map_coords(*read_map_info(header), shape)
    if "spatial_ref" in product.coords:
        product.geometry = "map"
    if request.plane:
        return
    names = header.strings("band names") or []
    if len(names) == shape[2] and not any(map(band_key, product.band_names or ())):
        product.band_names = names
    product.labels |= {
        "sensor_type": header.get("sensor type"),
        "acquisition_time": header.get("acquisition time"),
    }
    if request.band_count is None:
        if (centres := header.numbers("wavelength", shape[2])) is not None:
            widths = _per_band(header, "fwhm", shape[2])
            product.wavelength, product.fwhm = to_nanometres(centres, header.get("wavelength units"), widths)
        elif product.wavelength is None and len(names) == shape[2]:
            product.wavelength = from_band_names(names)
    if (good := header.numbers("bbl", shape[2])) is not None:
        product.good_band = good != 0
    if header.get("data ignore value", "none").lower() not in ("none", "null", "n/a"):
        is_list = shape[2] > 2 and header["data ignore value"].count(",") > 1
        fills = header.numbers("data ignore value", shape[2] if is_list else 1)
        product.fill += tuple(() if fills is None else np.unique(fills).tolist())
    _apply_scale(product, header)


def _unpacked_size(file: Location, needed: int) -> int:
    if file.read(0, 2) != b"\x1f\x8b":
        raise InputError(f"{file} is not compressed; after gunzip, remove 'file compression' from its header")
    if needed > _MAX_GZIPPED_BYTES:
        raise InputError(
            f"{file} unpacks to over 2 GB; gunzip it and remove 'file compression' from its header"
        )
    # The last bytes give the length, but of only the last of a file's parts.
    if int.from_bytes(file.read(max(file.size() - 4, 0), file.size()), "little") == needed:
        return needed
    with file.open() as packed, gzip.open(packed) as stream:
        return stream.seek(2 * needed)


def _check_spare(file: Location, spare: int, shape: tuple[int, int, int], dtype: np.dtype) -> None:
    """Whole lines, columns or bands too many mean a wrong header, which would scramble the cube."""
    size = math.prod(shape) * dtype.itemsize
    if spare and (spare >= size or any(spare % (size // length) == 0 for length in shape)):
        raise InputError(
            f"{file} has {spare:,} bytes more than the {size:,} that its header describes; "
            "check samples, lines, bands, data type and header offset"
        )
    if spare:
        text = f"{file} has {spare} bytes after the cube; if they come first, set 'header offset'"
        warn("spare_bytes", text)


def _per_band(header: Header, key: str, bands: int) -> np.ndarray | None:
    values = header.numbers(key)
    return values if values is None or len(values) == 1 else header.numbers(key, bands)


def _apply_scale(product: Product, header: Header) -> None:
    factor = header.number("reflectance scale factor")
    if factor is not None and not 0 <= factor < math.inf:
        raise InputError(f"{header.name}: the reflectance scale factor must be above 0, not {factor:g}")
    to_reflectance = "data reflectance gain values" in header
    kind = "data reflectance" if to_reflectance else "data"
    bands = product.band_count
    gain, offset = (_per_band(header, f"{kind} {term} values", bands) for term in ("gain", "offset"))
    gain = np.ones(1) if gain is None or not gain.any() else gain
    offset = np.zeros(1) if offset is None else offset
    if np.any(gain != 1) or offset.any():
        product.gain, product.offset = 1.0, 0.0
        product.set_packing(gain, offset)
        # Some writers state one scale twice, as a gain of 0.0001 and as a factor of 10000.
        if factor and not to_reflectance and not np.allclose(gain * factor, 1, rtol=1e-4):
            product.scale, product.offset_known = (product.scale or 1) * factor, False
        elif not factor and not to_reflectance and (np.ptp(gain) > 0 or gain[0] > 1e-3):
            product.doubt_scale()  # Plain gains often lead to radiance.
    elif factor and not (factor == 1 and product.scale):
        if np.any(product.offset != 0) or np.any(product.gain != 1):
            return  # The TIFF's own calibration already leads to reflectance.
        if 1 < factor < math.inf or (factor == 1 and np.dtype(product.stored_type).kind == "f"):
            product.scale = factor
        elif factor < 1:
            product.scale = float(f"{1 / factor:.7g}")
            product.notes.guess(
                "scale_is_multiplier", f"The reflectance scale factor {factor:g} is taken as a multiplier."
            )

"""GeoTIFF (and JPEG 2000 and VRT) through rasterio, with wavelengths from band tags or a header beside it."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scene_unmix.core.paths import Location, locate
from scene_unmix.errors import InputError
from scene_unmix.geo.rasters import open_raster
from scene_unmix.readers.envi_header import Header
from scene_unmix.readers.scenes.formats.envi import apply_header
from scene_unmix.readers.scenes.labels import describe
from scene_unmix.readers.scenes.product import Cube, Layout, Mask, Product, Request, refuse_truncated
from scene_unmix.readers.scenes.variables import Entry
from scene_unmix.readers.wavelengths import FWHM, WAVELENGTH, WAVELENGTH_UNIT, tag_key

_BAND_TAGS = {"wavelength": WAVELENGTH, "fwhm": FWHM, "bbl": "bbl|good_wavelengths"}


@dataclass(frozen=True)
class RasterCube(Cube):
    file: Location
    member: str | None  # The raster's name, if `file` is a zip archive.
    bands: tuple[int, ...]  # Counted from 1. With none, the cube is the raster's mask of valid pixels.
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        window = tuple(
            part.indices(size)[:2] for part, size in zip(index[1:], self.layout.shape, strict=False)
        )
        with _open(self.file, self.member) as raster:
            if not self.bands:
                return raster.read_masks([1], window=window)
            return raster.read(self.bands, window=window)

    def take(self, bands: list[int]) -> RasterCube:
        layout = replace(self.layout, stored_shape=(len(bands), *self.layout.stored_shape[1:]))
        return replace(self, bands=tuple(self.bands[band] for band in bands), layout=layout)


def open_geotiff(
    file: Location, request: Request, header: Header | None = None, member: str | None = None
) -> Product:
    with _open(file, member) as raster:
        if not raster.count or "complex" in raster.dtypes[0]:
            raise InputError(f"{file} holds no bands of real numbers")
        if raster.driver == "GTiff" and member is None:
            refuse_truncated(file, file.size(), max(_end_of(raster, band) for band in (1, raster.count)))
        # Four-band images are often tagged as RGB and alpha by mistake, so those keep every band.
        bands = [
            i for i, kind in enumerate(raster.colorinterp, 1) if kind.name != "alpha" or raster.count <= 4
        ]
        layout = Layout((len(bands), *raster.shape), (1, 2, 0), (len(bands), *raster.block_shapes[0]))
        cube = RasterCube(file, member, tuple(bands), layout)
        attrs, dtype = _attrs(raster, bands), np.dtype(raster.dtypes[0])
        flags = {flag.name for flag in raster.mask_flag_enums[0]}
        placed_by_points = raster.transform.is_identity and bool(raster.gcps[0] or raster.rpcs)
        files = [locate(name) for name in raster.files[1:]] if file.is_local and member is None else []

    entry = Entry(
        layout.stored_shape, dtype, lambda: np.empty(0), lambda axes: cube, ("band", "y", "x"), attrs
    )
    product = describe({"raster": entry}, {}, Request(band_count=request.band_count), "geotiff", file)
    product.files += files
    alpha = tuple(set(range(1, raster.count + 1)) - set(bands))
    if not request.plane and (alpha or flags == {"per_dataset"}):
        product.masks.append(Mask(replace(cube.take([0]), bands=alpha[:1]), invert=True))
    if header is not None and _describes(header, product):
        apply_header(product, header, request)
    if placed_by_points and "spatial_ref" not in product.coords:
        product.notes.guess(
            "control_points",
            f"{file.name} is placed by control points or RPCs, which are not read, so the result has no "
            "place on the map; warp the scene first to keep it.",
        )
    return product


def _open(file: Location, member: str | None) -> AbstractContextManager[Any]:
    if member is not None:
        return open_raster(f"/vsizip/{{{file.url}}}/{member}")
    if file.is_local:
        return open_raster(file.url)
    filesystem, path = file.filesystem()
    return open_raster(path, opener=filesystem)


def _end_of(raster: Any, band: int) -> int:
    """Where a band's last block ends in the file."""
    rows, cols = raster.block_shapes[0]
    last = f"{(raster.width - 1) // cols}_{(raster.height - 1) // rows}"
    terms = (raster.get_tag_item(f"BLOCK_{item}_{last}", "TIFF", band) for item in ("OFFSET", "SIZE"))
    return sum(int(term or 0) for term in terms)


def _attrs(raster: Any, bands: list[int]) -> dict[str, Any]:
    """The raster's tags, under the names that CF and ENVI use."""
    attrs = {
        key.lower(): value
        for key, value in (raster.tags(ns="ENVI") | raster.tags(ns="IMAGERY") | raster.tags()).items()
    }
    tags = [_band_tags(raster, band) for band in bands]
    for name, pattern in _BAND_TAGS.items():
        keys = (key for key in tags[0] if re.fullmatch(pattern, key) and all(key in band for band in tags))
        if key := next(keys, None):
            attrs[name] = [re.sub(r"\s.*|[a-zµμ]+$", "", band[key]).replace(",", ".") for band in tags]
    if unit := next((tags[0][key] for key in tags[0] if re.fullmatch(WAVELENGTH_UNIT, key)), None):
        attrs["wavelength_units"] = unit
    attrs["long_name"] = [
        band.get("bandname") or raster.descriptions[i - 1] or attrs.get(f"band_{i}", "")
        for i, band in zip(bands, tags, strict=True)
    ]
    gains, offsets = (np.array(values)[np.subtract(bands, 1)] for values in (raster.scales, raster.offsets))
    if np.any(gains != 1) or offsets.any():
        attrs["scale_factor"], attrs["add_offset"] = gains, offsets
    attrs["nodata"] = [value for value in raster.nodatavals if value is not None]
    attrs["units"] = raster.units[0] or attrs.get("units", "")
    for key in ("crs", "crs_wkt", "spatial_ref", "epsg", "transform", "geotransform"):
        attrs.pop(key, None)
    if raster.crs:
        attrs["crs_wkt"] = raster.crs.to_wkt()
    if not raster.transform.is_identity:
        attrs["geotransform"] = raster.transform.to_gdal()
    return attrs


def _band_tags(raster: Any, band: int) -> dict[str, str]:
    """A band's tags in all domains. The default one comes first, since GDAL rounds those in IMAGERY."""
    tags: dict[str, str] = {}
    for domain in (None, *sorted(raster.tag_namespaces(band), key=lambda name: name == "IMAGERY")):
        for key, value in raster.tags(band, ns=domain).items():
            tags.setdefault(tag_key(key), value.strip())
    return tags


def _describes(header: Header, product: Product) -> bool:
    """A header of the same name may belong to the ENVI cube that the TIFF was made from."""
    shape = product.cube.layout.shape
    stated = header.shape() if header.keys() >= {"lines", "samples", "bands"} else shape
    if "tif" in header.get("file type", "").lower():
        if stated != shape:
            raise InputError(
                f"{header.name} describes a size of {stated}, but the TIFF has {shape}; correct it"
            )
    elif stated != shape or ("data type" in header and header.dtype().name != product.stored_type):
        product.notes.guess(
            "unused_header", f"{header.name} describes an image of another size or type, and is not used."
        )
        return False
    return True

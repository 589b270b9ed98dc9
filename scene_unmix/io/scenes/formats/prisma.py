"""PRISMA L2C and L2D: the VNIR and SWIR cubes as one, in order of wavelength."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.geo import georef
from scene_unmix.io.scenes.arrays.cubes import StackedCube
from scene_unmix.io.scenes.arrays.entries import Entries
from scene_unmix.io.scenes.product import Product
from scene_unmix.io.wavelengths import to_nanometres

_SWATHS = "HDFEOS/SWATHS/PRS_"
_PIXEL_METRES = 30.0


def is_prisma(entries: Entries) -> bool:
    return any(path.startswith(_SWATHS) for path in entries)


def open_prisma(file: Location, entries: Entries, attrs: Mapping[str, Any]) -> Product:
    level = next((name for name in ("L2D", "L2C") if _cube_path(name, "Vnir") in entries), None)
    if level is None:
        raise InputError(f"{file} is a PRISMA product without surface reflectance; order it as L2C or L2D")
    try:
        cubes = [entries[_cube_path(level, detector)] for detector in ("Vnir", "Swir")]
        table = np.hstack([_bands(attrs, detector) for detector in ("Vnir", "Swir")])
        grid = _map_grid(attrs, cubes[0].shape[::2]) if level == "L2D" else {}
    except KeyError as error:
        raise InputError(f"{file} lacks PRISMA's {error}; download it again") from None
    if [cube.shape[1] for cube in cubes] != [np.size(attrs[f"List_Cw_{name}"]) for name in ("Vnir", "Swir")]:
        raise InputError(f"{file}: the cubes are not (row, band, column) with one wavelength for each band")
    keep = [int(band) for band in np.argsort(table[0], kind="stable") if table[0, band] > 0]
    centres, widths, gain, offset = table[:, keep]
    cube = StackedCube(tuple(entry.cube((0, 2, 1)) for entry in cubes), tuple(keep))
    product = Product(cube, "prisma", stored_type=cubes[0].dtype.name, coords=grid)
    product.wavelength, product.fwhm = to_nanometres(centres, "nm", widths)
    product.labels["start_time"] = attrs.get("Product_StartTime")
    product.set_packing(gain, offset)
    product.geometry = "map" if level == "L2D" else "sensor"
    for name, field, units in (("lat", "Latitude", "degrees_north"), ("lon", "Longitude", "degrees_east")):
        entry = entries.get(f"{_SWATHS}L2C_HCO/Geolocation Fields/{field}")
        if entry and entry.shape == cube.layout.shape[:2]:
            product.coords[name] = xr.Variable(("y", "x"), entry.load(), {"units": units})
    return product


def _cube_path(level: str, detector: str) -> str:
    return f"{_SWATHS}{level}_HCO/Data Fields/{detector.upper()}_Cube"


def _bands(attrs: Mapping[str, Any], detector: str) -> np.ndarray:
    """Rows of centre (0 where the band is unused), width, gain and offset."""
    centres = np.ravel(attrs[f"List_Cw_{detector}"]) * (
        np.ravel(attrs.get(f"List_Cw_{detector}_Flags", 1)) != 0
    )
    low, high = attrs[f"L2Scale{detector}Min"], attrs[f"L2Scale{detector}Max"]
    widths = np.ravel(attrs.get(f"List_Fwhm_{detector}", 0))
    return np.array(np.broadcast_arrays(centres, widths, (high - low) / 65535, low), float)


def _map_grid(attrs: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, xr.Variable]:
    """The stated corners are the centres of the corner pixels, unless they span whole pixels."""
    west, north = attrs["Product_ULcorner_easting"], attrs["Product_ULcorner_northing"]
    east = attrs.get("Product_LRcorner_easting", attrs.get("Product_URcorner_easting"))
    size, margin = _PIXEL_METRES, 0.5
    if east is not None and shape[1] > 1:
        if abs(east - west - size * shape[1]) < 1:
            margin = 0.0
        elif abs(east - west - size * (shape[1] - 1)) > size:
            size = (east - west) / (shape[1] - 1)
    transform = (west - margin * size, size, 0.0, north + margin * size, 0.0, -size)
    return georef.map_coords(georef.to_wkt(int(attrs["Epsg_Code"])), transform, shape)

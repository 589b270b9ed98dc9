"""Opening rasters through rasterio, and the lookup table that puts a swath on a map grid.

A DataArray's coordinates must lie on its own axes, and the table lies on the map's. So it travels as one
scalar coordinate, `geometry_lookup`, whose text is the compressed table and whose attributes are the grid.
"""

import base64
import threading
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.extras import require
from scene_unmix.geo.grid import Transform, grid_attrs, positions, stated_transform

_CACHE_BYTES = 64 * 2**20
_WARNING_FILTERS = threading.Lock()  # They belong to the whole process.

LOOKUP = "geometry_lookup"
_ENCODING = (
    "base64 of zlib of little-endian int32 differences along map rows; sensor rows, then columns, from 1"
)


@dataclass(frozen=True)
class Lookup:
    """`rows` and `cols` index the pixels that a scene or result holds now; -1 where it has none."""

    rows: np.ndarray
    cols: np.ndarray
    wkt: str | None
    transform: Transform | None


@contextmanager
def open_raster(path: Any, mode: str = "r", **options: Any) -> Iterator[Any]:
    rasterio = require("rasterio", "geo", "GeoTIFF and map projection support")
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with _WARNING_FILTERS, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            raster = rasterio.open(path, mode, **options)
        with raster:
            yield raster


def lookup_coord(rows: np.ndarray, cols: np.ndarray, wkt: str | None, transform: Transform) -> xr.Variable:
    """`rows` and `cols` count from 1, with 0 for no data, as in the product."""
    steps = np.diff(np.array([rows, cols], "<i4"), prepend=np.int32(0))
    text = base64.b64encode(zlib.compress(steps.tobytes(), 3)).decode()
    attrs = {"map_shape": list(rows.shape), "packing": _ENCODING, **grid_attrs(wkt, transform)}
    attrs.pop("spatial_ref", None)
    return xr.Variable((), np.array(text, object), attrs)


def read_lookup(data: xr.DataArray | xr.Dataset) -> Lookup | None:
    if LOOKUP not in data.coords:
        return None
    attrs = data[LOOKUP].attrs
    packed = zlib.decompress(base64.b64decode(str(np.asarray(data[LOOKUP].values).item())))
    table = np.frombuffer(packed, "<i4").reshape(2, *attrs["map_shape"]).cumsum(axis=2, dtype="int32")
    for plane, kept in zip(table, positions(data), strict=True):
        place = np.full(max(plane.max(), kept.max() + 1) + 1, -1, "int32")
        place[kept + 1] = np.arange(len(kept))
        plane[...] = place[plane]
    table[:, (table < 0).any(axis=0)] = -1
    return Lookup(table[0], table[1], attrs.get("crs_wkt"), stated_transform(attrs))

"""Cloud-optimised GeoTIFF."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.extras import require
from scene_unmix.io.export.maps import bands, strips
from scene_unmix.io.gdal import open_raster
from scene_unmix.io.georef import georeferencing, wgs84_wkt
from scene_unmix.version import __version__

_MAX_BANDS = 65535


def write_geotiff(maps: xr.Dataset, path: Path) -> None:
    rasterio = require("rasterio", "geo", "Writing GeoTIFF")
    planes, (wkt, transform) = bands(maps), georeferencing(maps)
    if len(planes) > _MAX_BANDS:
        raise InputError(f"A GeoTIFF holds at most {_MAX_BANDS} bands, not {len(planes)}; export NetCDF")
    # A block of the final file holds every band, so many bands call for small blocks.
    block = 256 if len(planes) <= 128 else 128
    profile: dict[str, Any] = {"height": maps.sizes["y"], "width": maps.sizes["x"], "count": len(planes)}
    profile |= {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "interleave": "band", "crs": wkt}
    profile |= {
        "tiled": True,
        "blockxsize": block,
        "blockysize": block,
        "bigtiff": "if_safer",
        "sparse_ok": True,
    }
    if transform is not None:
        profile["transform"] = rasterio.Affine.from_gdal(*transform)
    elif points := _control_points(maps):
        profile |= {
            "gcps": [rasterio.control.GroundControlPoint(*point) for point in points],
            "crs": wgs84_wkt(),
        }

    # GDAL can lay out a COG only as a copy of a finished raster.
    draft = path.with_name(f"draft-{path.name}")
    with open_raster(draft, "w", **profile) as raster:
        raster.update_tags(TIFFTAG_SOFTWARE=f"scene-unmix {__version__}")
        for index, (name, plane) in enumerate(planes, 1):
            raster.set_band_description(index, "".join(c if c.isprintable() else " " for c in name))
            for rows, values in strips(plane):
                raster.write(values, index, window=((rows.start, rows.stop), (0, raster.width)))
    with open_raster(draft) as raster:
        options = {"compress": "deflate", "predictor": "yes", "resampling": "average", "bigtiff": "if_safer"}
        require("rasterio.shutil", "geo", "Writing GeoTIFF").copy(
            raster, path, "COG", blocksize=block, **options
        )


def _control_points(maps: xr.Dataset) -> list[tuple[float, ...]]:
    """Row, column, longitude and latitude on a coarse grid, for a swath that has no transform."""
    if not all(name in maps.coords and maps[name].ndim == 2 for name in ("lat", "lon")):
        return []
    rows, cols = (np.unique(np.linspace(0, maps.sizes[dim] - 1, 12).astype(int)) for dim in ("y", "x"))
    lon, lat = (maps[name].isel(y=rows, x=cols).transpose("y", "x").values for name in ("lon", "lat"))
    return [
        (rows[i] + 0.5, cols[j] + 0.5, float(lon[i, j]), float(lat[i, j]))
        for i, j in np.argwhere(np.isfinite(lon + lat))
    ]

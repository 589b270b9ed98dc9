"""Cloud-optimised GeoTIFF."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from scene_unmix.errors import InputError
from scene_unmix.extras import require
from scene_unmix.io.export.maps import band_centres, bands, categories, stored_type, strips
from scene_unmix.io.export.sidecar import write_sidecar
from scene_unmix.io.geo.gdal import open_raster
from scene_unmix.io.geo.georef import georeferencing, swath_degrees, wgs84_wkt
from scene_unmix.io.results.colours import rgb
from scene_unmix.io.results.cover import flag_masks
from scene_unmix.io.text import printable
from scene_unmix.version import __version__

_MAX_BANDS = 65535
# Every GIS reads Deflate. Its higher levels save under 1% on fractions.
_COMPRESSION = {"compress": "deflate", "predictor": "yes", "level": 1, "num_threads": min(CPU_COUNT, 8)}


def write_geotiff(maps: xr.Dataset, path: Path) -> None:
    rasterio = require("rasterio", "geo", "Writing GeoTIFF")
    planes, (wkt, transform) = bands(maps), georeferencing(maps)
    if len(planes) > _MAX_BANDS:
        raise InputError(f"A GeoTIFF holds at most {_MAX_BANDS} bands, not {len(planes)}; export NetCDF")
    # A block of the final file holds every band, so many bands call for small blocks.
    block = 256 if len(planes) <= 128 else 128
    profile: dict[str, Any] = {"height": maps.sizes["y"], "width": maps.sizes["x"], "count": len(planes)}
    kind, classes, centres = stored_type(maps), categories(maps), band_centres(maps)
    nodata = np.nan if kind.kind == "f" else 0 if classes else None
    profile |= {"driver": "GTiff", "dtype": kind.name, "nodata": nodata, "interleave": "band", "crs": wkt}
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
        if classes:
            raster.write_colormap(1, {code: rgb(colour) for code, (_, colour) in enumerate(classes)})
            raster.update_tags(1, **{f"CLASS_{code}": name for code, (name, _) in enumerate(classes)})
        for index, (name, plane) in enumerate(planes, 1):
            raster.set_band_description(index, printable(name))
            if centres:
                tags = {key: values[index - 1] for key, values in centres.items()}
                raster.update_tags(index, wavelength_units="Nanometers", **tags)
            if name == "flags" and (masks := flag_masks(maps)):
                bits = " ".join(map(str, masks.values()))
                raster.update_tags(index, flag_masks=bits, flag_meanings=" ".join(masks))
            for rows, values in strips(plane, kind):
                raster.write(values, index, window=((rows.start, rows.stop), (0, raster.width)))
    with open_raster(draft) as raster, rasterio.Env(COG_TMP_COMPRESSION="NONE"):
        # The mean of two codes is a third one.
        resampling = "nearest" if classes or "flags" in maps else "average"
        options = {"resampling": resampling, "blocksize": block, "bigtiff": "if_safer", **_COMPRESSION}
        require("rasterio.shutil", "geo", "Writing GeoTIFF").copy(raster, path, "COG", **options)
    draft.unlink()  # A series would otherwise keep one for each date.
    if classes:
        write_sidecar(path, {"": ([name for name, _ in planes], classes)})


def _control_points(maps: xr.Dataset) -> list[tuple[float, ...]]:
    """Row, column, longitude and latitude on a coarse grid, for a swath that has no transform."""
    rows, cols = (np.unique(np.linspace(0, maps.sizes[dim] - 1, 12).astype(int)) for dim in ("y", "x"))
    if (degrees := swath_degrees(maps.isel(y=rows, x=cols))) is None:
        return []
    lon, lat = degrees
    return [
        (rows[i] + 0.5, cols[j] + 0.5, float(lon[i, j]), float(lat[i, j]))
        for i, j in np.argwhere(np.isfinite(lon + lat))
    ]

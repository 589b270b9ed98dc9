"""Rasters for a GIS: cloud-optimised GeoTIFF and ENVI, with the side file that holds their names."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from scene_unmix.core.text import printable
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import DEGREES, to_wkt
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.rasters import open_raster
from scene_unmix.readers.envi_header import header_text, map_info_lines
from scene_unmix.result.colours import rgb
from scene_unmix.result.tally import is_clear
from scene_unmix.result.view import Result
from scene_unmix.version import __version__
from scene_unmix.writers.maps import band_centres, bands, categories, stored_type, strips

Names = tuple[Sequence[str], Sequence[tuple[str, str]]]  # of the bands; and of the codes, with their colours

_ENVI_TYPES = {"uint8": 1, "uint16": 12, "float32": 4}
_MAX_BANDS = 65535
_DRAFT = {"driver": "GTiff", "interleave": "band", "tiled": True, "bigtiff": "if_safer", "sparse_ok": True}
# Every GIS reads Deflate. Its higher levels save under 1% on fractions.
_COMPRESSION = {"compress": "deflate", "predictor": "yes", "level": 1, "num_threads": min(CPU_COUNT, 8)}


def write_geotiff(maps: xr.Dataset, path: Path, masked: bool = False) -> None:
    """If `masked`, the maps' flags become the file's mask band."""
    import rasterio.shutil  # `export_result` has said so if it is missing.

    flags, maps = (maps["flags"].variable, maps.drop_vars("flags")) if masked else (None, maps)
    planes, grid = bands(maps), Grid.of(maps)
    if len(planes) > _MAX_BANDS:
        raise InputError(f"A GeoTIFF holds at most {_MAX_BANDS} bands, not {len(planes)}; export NetCDF")
    # A block of the final file holds every band, so many bands call for small blocks.
    block = 256 if len(planes) <= 128 else 128
    kind, classes, centres = stored_type(maps), categories(maps), band_centres(maps)
    nodata = np.nan if kind.kind == "f" else 0 if classes else None
    profile: dict[str, Any] = {"height": grid.shape[0], "width": grid.shape[1], "count": len(planes)}
    profile |= {"dtype": kind.name, "nodata": nodata, "crs": grid.crs}
    if grid.transform is not None:
        profile["transform"] = grid.transform
    elif points := _control_points(maps):
        profile["gcps"] = [rasterio.control.GroundControlPoint(*point) for point in points]
        profile["crs"] = to_wkt(DEGREES)

    # GDAL can lay out a COG only as a copy of a finished raster.
    draft = path.with_name(f"draft-{path.name}")
    profile |= {"blockxsize": block, "blockysize": block, **_DRAFT}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), open_raster(draft, "w", **profile) as raster:
        raster.update_tags(TIFFTAG_SOFTWARE=f"scene-unmix {__version__}")
        if classes:
            raster.write_colormap(1, {code: rgb(colour) for code, (_, colour) in enumerate(classes)})
            raster.update_tags(1, **{f"CLASS_{code}": name for code, (name, _) in enumerate(classes)})
        for index, (name, plane) in enumerate(planes, 1):
            raster.set_band_description(index, printable(name))
            if centres:
                tags = {key: values[index - 1] for key, values in centres.items()}
                raster.update_tags(index, wavelength_units="Nanometers", **tags)
            if name == "flags" and (masks := Result(maps).flag_masks):
                bits = " ".join(map(str, masks.values()))
                raster.update_tags(index, flag_masks=bits, flag_meanings=" ".join(masks))
            for rows, values in strips(plane, kind):
                raster.write(values, index, window=((rows.start, rows.stop), (0, raster.width)))
        if flags is not None:
            for rows, values in strips(flags.transpose("y", "x"), np.dtype("float32")):
                raster.write_mask(is_clear(values), window=((rows.start, rows.stop), (0, raster.width)))
    with open_raster(draft) as raster, rasterio.Env(COG_TMP_COMPRESSION="NONE"):
        # The mean of two codes is a third one.
        resampling = "nearest" if classes or "flags" in maps else "average"
        options = {"resampling": resampling, "blocksize": block, "bigtiff": "if_safer", **_COMPRESSION}
        rasterio.shutil.copy(raster, path, "COG", **options)
    draft.unlink()  # A series would otherwise keep one for each date.
    if classes:
        write_sidecar(path, {"": ([name for name, _ in planes], classes)})


def _control_points(maps: xr.Dataset) -> list[tuple[float, ...]]:
    """Row, column, longitude and latitude on a coarse grid, for a swath that has no transform."""
    rows, cols = (np.unique(np.linspace(0, maps.sizes[dim] - 1, 12).astype(int)) for dim in ("y", "x"))
    if (degrees := Grid.of(maps.isel(y=rows, x=cols)).swath) is None:
        return []
    lon, lat = degrees
    return [
        (rows[i] + 0.5, cols[j] + 0.5, float(lon[i, j]), float(lat[i, j]))
        for i, j in np.argwhere(np.isfinite(lon + lat))
    ]


def write_envi(maps: xr.Dataset, path: Path) -> None:
    planes, kind, classes, grid = bands(maps), stored_type(maps), categories(maps), Grid.of(maps)
    lines = [
        "ENVI",
        f"description = {{scene-unmix {__version__}: {header_text(' '.join(map(str, maps.data_vars)))}}}",
        f"samples = {maps.sizes['x']}",
        f"lines = {maps.sizes['y']}",
        f"bands = {len(planes)}",
        "header offset = 0",
        f"file type = ENVI {'Classification' if classes else 'Standard'}",
        f"data type = {_ENVI_TYPES[kind.name]}",
        "interleave = bsq",
        "byte order = 0",
        *(["data ignore value = nan"] if kind.kind == "f" else []),
        *map_info_lines(grid),
        _listed("band names", (name for name, _ in planes)),
    ]
    if centres := band_centres(maps):
        lines += ["wavelength units = Nanometers", *(_listed(*item) for item in centres.items())]
    if classes:
        lines += [
            "data ignore value = 0",
            f"classes = {len(classes)}",
            _listed("class names", (name for name, _ in classes)),
            _listed("class lookup", (part for _, colour in classes for part in rgb(colour))),
        ]
    path.with_suffix(".hdr").write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
    with path.open("wb") as stream:
        for _, plane in planes:
            for _, values in strips(plane, kind):
                stream.write(values.tobytes())


def _listed(key: str, items: Iterable[object]) -> str:
    return f"{key} = {{\n" + ",\n".join(f" {header_text(str(item))}" for item in items) + "}"


def write_sidecar(path: Path, rasters: Mapping[str, Names]) -> None:
    """`rasters` are the file's, by name. GDAL opens a lone one as the file itself."""
    root = Element("PAMDataset")
    for name, names in rasters.items():
        if len(rasters) == 1:
            _add_bands(root, names)
        if name:
            _add_bands(SubElement(SubElement(root, "Subdataset", name=name), "PAMDataset"), names)
    ElementTree(root).write(path.with_name(f"{path.name}.aux.xml"), "utf-8")


def _add_bands(raster: Element, names: Names) -> None:
    for number, label in enumerate(names[0], 1):
        band = SubElement(raster, "PAMRasterBand", band=str(number))
        SubElement(band, "Description").text = printable(label)
        if names[1]:
            listed = SubElement(band, "CategoryNames")
            for category, _ in names[1]:
                SubElement(listed, "Category").text = category

"""Parts of a scene that each have a class: from points and polygons, or from a raster of classes."""

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.extras import require
from scene_unmix.io.files.paths import Location, locate
from scene_unmix.io.geo.class_names import class_names
from scene_unmix.io.geo.envi_regions import SUFFIXES, read_envi_regions
from scene_unmix.io.geo.features import FOLDER
from scene_unmix.io.geo.georef import Transform, georeferencing
from scene_unmix.io.geo.vectors import Features, Window, cover, is_vector, read_features
from scene_unmix.io.libraries.spectra import choose_classes, listing, one_spelling
from scene_unmix.io.libraries.tables.cells import to_cell
from scene_unmix.io.libraries.tables.titles import IDENTIFIER
from scene_unmix.io.scenes.formats.detect import open_file
from scene_unmix.io.scenes.formats.memory import open_array
from scene_unmix.io.scenes.product import Product, Request

log = logging.getLogger(__name__)

_FINER = 1.5  # cells of a raster along one pixel, from which on it can tell that the pixel is mixed
_NONE = -(2**31)  # the code of a pixel without a class
MAX_CLASSES = 255  # More are ids or measurements.


@dataclass(frozen=True)
class Region:
    label: str  # empty if it has no class
    window: Window
    inside: np.ndarray


def read_regions(
    source: Any,
    scene: xr.DataArray,
    class_column: str | None,
    layer: str | None,
    storage_options: Mapping[str, Any] | None,
) -> Iterator[Region]:
    """A region for each feature of a vector source, or for each class of a raster."""
    if isinstance(source, str | os.PathLike):
        source = locate(source, storage_options)
    of_envi = isinstance(source, Location) and source.suffix in SUFFIXES and source.is_file()
    if of_envi or is_vector(source):
        features, scene = (
            read_envi_regions(source, scene) if of_envi else (read_features(source, layer), scene)
        )
        labels = one_spelling(_feature_classes(features, class_column), partial(log.warning, "%s"))
        _check_count(len(set(labels)), "name the column of classes with class_column= (--class-column)")
        return (Region(label, *found) for label, found in zip(labels, cover(features, scene), strict=True))
    if class_column is not None or layer is not None:
        raise InputError("A raster of classes has no columns or layers; leave out class_column and layer")
    return _raster_regions(source, scene)


def _check_count(count: int, fix: str) -> None:
    if count > MAX_CLASSES:
        raise InputError(f"The regions have {count:,} classes, and a library can have {MAX_CLASSES}; {fix}")


def _feature_classes(features: Features, class_column: str | None) -> list[str]:
    def label(value: Any) -> str:
        if np.ndim(value) == 0 and pd.isna(value):
            return ""
        return f"{value:.15g}" if isinstance(value, float | np.floating) else to_cell(value)

    fields = {title: list(map(label, values)) for title, values in features.fields.items()}
    try:
        classes = choose_classes(fields, class_column)
    except InputError as error:
        raise InputError(f"In the regions {error}") from None
    if classes is None and FOLDER in fields:
        return fields[FOLDER]
    filled = [title for title, labels in fields.items() if any(labels) and not IDENTIFIER.fullmatch(title)]
    texts = [title for title in filled if any(isinstance(value, str) for value in features.fields[title])]
    if classes is None and len(texts or filled) > 1:
        raise InputError(
            f"Name the regions' classes with class_column= (--class-column): {listing(filled, 20)}"
        )
    if classes is None and not filled:
        log.warning("The regions have no column of classes, so each is a class of its own.")
        return [f"region {number + 1}" for number in range(len(features.shapes))]
    return classes or fields[(texts or filled)[0]]


def _raster_regions(source: Any, scene: xr.DataArray) -> Iterator[Region]:
    request = Request(plane=True)
    raster = open_file(source, request) if isinstance(source, Location) else open_array(source, request)
    if (bands := raster.cube.layout.shape[2]) > 1:
        raise InputError(
            f"The regions have {bands} bands; give points, polygons or one band of class numbers"
        )
    codes = _on_grid(raster, scene)
    found = np.sort(pd.unique(codes.ravel()))
    names = class_names(source)
    no_class = [_NONE, *raster.fill, *(code for code, name in names.items() if not name)]
    found = found[np.isfinite(found) & ~np.isin(found, no_class)]
    if np.any(found % 1):
        raise InputError("The regions' raster holds fractions; give one with a whole number for each class")
    _check_count(len(found), "give a raster with one number for each class")
    if not len(found):
        raise InputError("The regions' raster has no class over the scene: it is 0 or no data throughout")
    whole = (slice(0, codes.shape[0]), slice(0, codes.shape[1]))
    return (Region(names.get(int(code)) or f"class {int(code)}", whole, codes == code) for code in found)


def _on_grid(raster: Product, scene: xr.DataArray) -> np.ndarray:
    """The class of each pixel of the scene; `_NONE` where a finer raster puts several in it."""
    shape, size = (scene.sizes["y"], scene.sizes["x"]), raster.cube.layout.shape[:2]
    crs, grid = georeferencing(scene)
    its_crs, its_grid = georeferencing(raster.frame())
    if grid is None or its_grid is None or (size == shape and grid == its_grid and not (crs and its_crs)):
        if size != shape:
            raise InputError(
                f"The regions' raster has {size[0]} rows and {size[1]} columns but the scene {shape[0]} and "
                f"{shape[1]}, and they are not both on a map; give one on the scene's grid"
            )
        return raster.cube.read(slice(0, size[0]), slice(0, size[1]))[..., 0].astype(float)
    # With one CRS unknown the two are taken to share it, and then any will do.
    crs, its_crs = (crs, its_crs) if crs and its_crs else ("EPSG:3857", "EPSG:3857")
    return _warp(raster, its_crs, its_grid, crs, grid, shape)


def _warp(
    raster: Product, its_crs: str, its_grid: Transform, crs: str, grid: Transform, shape: tuple[int, int]
) -> np.ndarray:
    rasterio, warp = (
        require(name, "geo", "Placing a raster of classes") for name in ("rasterio", "rasterio.warp")
    )
    rows, cols = (axis.ravel() for axis in np.meshgrid(*(np.linspace(0, size, 21) for size in shape)))
    ours, theirs = np.reshape(grid, (2, 3)), np.reshape(its_grid, (2, 3))
    with rasterio.Env():
        east, north = ours @ np.array([np.ones_like(rows), cols, rows])
        on_map = np.array(warp.transform(crs, its_crs, east, north))
        # Only the part over the scene is read: a land-cover map may span a continent.
        places = np.linalg.solve(theirs[:, 1:], on_map - theirs[:, :1])[::-1]
        size = raster.cube.layout.shape[:2]
        top, left = np.clip(np.floor(places.min(1)) - 1, 0, size).astype(int).tolist()
        bottom, right = np.clip(np.ceil(places.max(1)) + 1, 0, size).astype(int).tolist()
        if top == bottom or left == right:
            return np.full(shape, float(_NONE))
        codes = np.array(raster.cube.read(slice(top, bottom), slice(left, right))[..., 0])
        codes = np.nan_to_num(codes, nan=_NONE).astype(np.uint8 if codes.dtype == bool else codes.dtype)
        theirs = np.column_stack([theirs @ (1, left, top), theirs[:, 1:]])
        grids = {"src_transform": tuple(theirs.ravel()), "dst_transform": grid}
        options = {key: rasterio.Affine.from_gdal(*terms) for key, terms in grids.items()}
        options |= {"src_crs": its_crs, "dst_crs": crs, "dst_nodata": _NONE}
        along = np.linalg.norm(places[:, 1] - places[:, 0]) / (rows[1] - rows[0])
        ways = ("min", "max") if along > _FINER else ("nearest",)
        low, *high = (
            warp.reproject(codes, np.zeros(shape), resampling=warp.Resampling[way], **options)[0]
            for way in ways
        )
    return np.where(low == high[0], low, _NONE) if high else low

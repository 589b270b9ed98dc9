"""Points, lines and polygons from a vector file, and the pixels of a scene that they cover."""

import logging
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.io.files.paths import Location
from scene_unmix.io.geo.features import Features, from_file, from_memory
from scene_unmix.io.geo.placing import geo, in_pixels, simple_parts

log = logging.getLogger(__name__)

SUFFIXES = (".gpkg", ".shp", ".shp.zip", ".geojson", ".json", ".kml", ".kmz", ".fgb", ".gml")
Window = tuple[slice, slice]
_FEW_PIXELS = 2000  # Testing so many centres one by one takes as long as starting GDAL's rasteriser.
_NUDGE = 1e-6  # pixels; a centre on the edge between two polygons then lies in just one


def is_vector(source: Any) -> bool:
    """Whether this is a vector file, or a GeoDataFrame, shapely geometry or GeoJSON mapping."""
    if isinstance(source, Location):
        return source.name.lower().endswith(SUFFIXES)
    return hasattr(source, "__geo_interface__") or (isinstance(source, dict) and "type" in source)


def read_features(source: Any, layer: str | None = None) -> Features:
    """Features whose geometry is missing or beyond repair stay, with None for it, and a warning."""
    features = from_file(source, layer) if isinstance(source, Location) else from_memory(source)
    points, owners = geo("shapely").get_coordinates(features.shapes, return_index=True)
    sound = np.isin(np.arange(len(features.shapes)), owners)
    sound[owners[~np.isfinite(points).all(axis=1)]] = False
    if len(lost := np.flatnonzero(~sound)):
        features.shapes[lost] = None
        log.warning(
            "Left out %d of the %d features of %s, whose geometry is missing or malformed: number %s%s.",
            len(lost),
            len(sound),
            source.name if isinstance(source, Location) else "the regions",
            ", ".join(map(str, lost[:6] + 1)),
            " and more" * (len(lost) > 6),
        )
    return features


def burn(features: Features, scene: xr.DataArray | xr.Dataset) -> np.ndarray:
    """A (y, x) image that is true at the pixels that any feature covers.

    A scene may lie between the features, as a tile of sea does between countries, but not beyond them all.
    """
    shapely, count = geo("shapely"), len(features.shapes)
    if features.crs and shapely.is_geometry(features.shapes).any():
        extent = shapely.box(*shapely.total_bounds(features.shapes))
        features = Features(np.append(features.shapes, extent), {}, features.crs)
    covered = np.zeros((scene.sizes["y"], scene.sizes["x"]), bool)
    for window, inside in islice(cover(features, scene), count):
        covered[window] |= inside
    return covered


def cover(features: Features, scene: xr.DataArray | xr.Dataset) -> Iterator[tuple[Window, np.ndarray]]:
    """For each feature, a window of the scene and which of its pixels are covered.

    A polygon covers the pixels whose centres it holds; a point, line or tiny plot takes those it lies in.
    It is an error if no feature is over the scene.
    """
    shapely, size = geo("shapely"), np.array([scene.sizes["x"], scene.sizes["y"]])
    shapes = in_pixels(features.shapes, features.crs, scene)
    over = shapely.intersects(shapes, shapely.box(0, 0, *size))
    bounds = np.floor(np.nan_to_num(shapely.bounds(shapes)))
    boxes = np.clip(bounds + np.array([0, 0, 1, 1]), [0, 0, 1, 1], [*size - 1, *size]).astype(int).tolist()
    parts, owners = simple_parts(shapes)
    lone_point = shapely.get_num_coordinates(shapes) == 1
    drawn = set(
        owners[(shapely.get_dimensions(parts) < 2) & ~lone_point[owners]].tolist()
    )  # lines, and points
    xs, ys = (np.arange(count) + 0.5 + _NUDGE for count in size)
    for index, (shape, (left, top, right, bottom)) in enumerate(zip(shapes, boxes, strict=True)):
        if not over[index]:
            yield (slice(0, 0), slice(0, 0)), np.zeros((0, 0), bool)
            continue
        if index in drawn or (right - left) * (bottom - top) > _FEW_PIXELS:
            inside = _rasterize(shape, (left, top), (bottom - top, right - left))
        else:
            inside = shapely.intersects_xy(shape, xs[left:right], ys[top:bottom, None])
        if not inside.any():
            col, row = np.floor(shapely.get_coordinates(shapely.point_on_surface(shape))[0]).astype(int)
            if left <= col < right and top <= row < bottom:
                inside[row - top, col - left] = True
        yield (slice(top, bottom), slice(left, right)), inside


def _rasterize(shape: Any, corner: tuple[int, int], size: tuple[int, int]) -> np.ndarray:
    shapely = geo("shapely")
    nudge = _NUDGE * (shapely.get_dimensions(shape) == 2)
    parts = shapely.transform(shapely.get_parts(shape), lambda xy: xy - corner - nudge)
    with warnings.catch_warnings(action="ignore", category=geo("rasterio").errors.NotGeoreferencedWarning):
        return geo("rasterio.features").rasterize(parts, size, dtype="uint8").view(bool)

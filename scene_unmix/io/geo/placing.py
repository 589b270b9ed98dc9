"""Shapes in any coordinate system, as columns and rows of a scene.

They are cut to the scene's surroundings first, since a projection such as UTM holds only near its own zone.
"""

import logging
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.extras import require
from scene_unmix.io.geo.georef import georeferencing, swath_degrees, wgs84_wkt

log = logging.getLogger(__name__)

_PROBES = 33  # points along each side of the scene, which find its place in another CRS
_MARGIN = 0.1  # of the scene's size; wider than the gaps between those points
_PIECES = 512  # A straight edge bends in another CRS, so one as long as the scene is cut into so many.
_FIRST_COLLECTION = 4  # Shapely's type ids from this one on hold several shapes.


def geo(module: str) -> ModuleType:
    return require(module, "geo", "Reading points and polygons")


def in_pixels(shapes: np.ndarray, crs: str | None, scene: xr.DataArray | xr.Dataset) -> np.ndarray:
    """The shapes in columns and rows, the scene's corner being (0, 0); None for those far from it.

    It is an error if none is over the scene.
    """
    shapely = geo("shapely")
    points = shapely.get_coordinates(shapes)
    if not len(points):
        raise InputError("The regions hold no points or polygons")
    wkt, to_pixels = pixel_grid(scene)
    in_degrees = bool(np.all(np.median(np.abs(points), axis=0) <= (360, 90)))
    if crs and not in_degrees and _is_geographic(crs):
        crs = None  # GeoJSON that states nothing counts as degrees, whatever it holds.
    if crs and not wkt:
        raise InputError(
            "The regions have a coordinate system but the scene has none, so they cannot be placed on it; "
            "georeference the scene, or give a raster of the scene's size"
        )
    frame = shapely.box(0, 0, scene.sizes["x"], scene.sizes["y"])
    # Shapes that state no CRS are in the scene's or, failing that, in degrees.
    for source in [crs] if crs else [wkt, *([wgs84_wkt()] if wkt and in_degrees else [])]:
        parts, owners = simple_parts(shapes)
        if source and wkt:
            parts, owners = _on_map(parts, owners, source, wkt, scene)
        parts, owners = _valid(shapely.transform(parts, to_pixels) if len(parts) else parts, owners)
        if shapely.intersects(parts, frame).any():
            if wkt and not crs:
                taken = "the scene's" if source == wkt else "longitude and latitude"
                log.warning("The regions state no coordinate system, and are taken to be in %s.", taken)
            return _gather(parts, owners, len(shapes))
    (west, south), (east, north) = points.min(axis=0), points.max(axis=0)
    raise InputError(
        f"None of the regions lies over the scene: they span x {west:.7g} to {east:.7g} and y {south:.7g} to "
        f"{north:.7g}; check their coordinate system, and that x and y are not swapped"
    )


def simple_parts(shapes: np.ndarray, owners: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The single points, lines and polygons within the shapes, and the index of the shape that owns each."""
    shapely = geo("shapely")
    owners = np.arange(len(shapes)) if owners is None else owners
    while (shapely.get_type_id(shapes) >= _FIRST_COLLECTION).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owners = owners[index]
    there = shapely.get_num_coordinates(shapes) > 0
    return shapes[there], owners[there]


def _valid(parts: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shapely, parts = geo("shapely"), parts.copy()
    broken = ~shapely.is_valid(parts)
    parts[broken] = shapely.make_valid(parts[broken], method="structure")
    return simple_parts(parts, owners)


def _gather(parts: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    shapes = np.full(count, None, object)
    shapes[owners] = parts
    several = np.flatnonzero(np.bincount(owners)[owners] > 1)
    several = several[np.argsort(owners[several], kind="stable")]
    geo("shapely").geometrycollections(parts[several], indices=owners[several], out=shapes)
    return shapes


def _on_map(
    parts: np.ndarray, owners: np.ndarray, source: str, wkt: str, scene: xr.DataArray | xr.Dataset
) -> tuple[np.ndarray, np.ndarray]:
    """What lies near the scene, in the scene's CRS."""
    shapely, probes = geo("shapely"), _probes(scene)
    around = _transform(probes, wkt, source)
    if not np.isfinite(around).all():  # The scene reaches beyond the shapes' CRS, so nothing is cut.
        span = shapely.total_bounds(parts)
        around = np.linspace(span[:2], span[2:], _PROBES)
    size, boxes = _boxes(around, _MARGIN + 1 / min(scene.sizes["y"], scene.sizes["x"]))
    from_degrees, to_degrees = _is_geographic(source), _is_geographic(wkt)
    pieces, bounds = [], shapely.bounds(parts)
    for box in boxes:
        for turn in (0, -360, 360) if from_degrees else (0,):  # Longitudes run from -180, or from 0.
            low, high = np.add(box, (turn, 0))
            near = np.all((bounds[:, :2] <= high) & (bounds[:, 2:] >= low), axis=1)
            cut, whose = _valid(parts[near], owners[near])
            window = shapely.box(*low, *high)
            crossing = ~shapely.covers(window, cut)
            cut[crossing] = shapely.intersection(cut[crossing], window)
            pieces.append((shapely.transform(cut, partial(np.add, (-turn * to_degrees, 0))), whose))
    parts, owners = simple_parts(*map(np.concatenate, zip(*pieces, strict=True)))
    long = shapely.length(parts) > size / _PIECES
    parts[long] = shapely.segmentize(parts[long], size / _PIECES)

    points, index = shapely.get_coordinates(parts, return_index=True)
    points = _transform(points, source, wkt)
    lap = (0 if from_degrees else 360) if to_degrees else _lap(probes, wkt, source)
    if lap:
        points[:, 0] -= lap * np.round(np.nan_to_num(points[:, 0] - probes[:, 0].mean()) / lap)
    failed = ~np.isfinite(points).all(axis=1)
    lost = np.isin(np.arange(len(parts)), index[failed])
    if lost.any() and not lost.all():
        count = len(set(owners[lost]))
        log.warning("Left out the regions that the scene's coordinate system cannot hold (%d).", count)
    return shapely.set_coordinates(parts[~lost], points[~lost[index]]), owners[~lost]


def _lap(probes: np.ndarray, wkt: str, other: str) -> float:
    """The world's width on a cylindrical map, if the scene runs past that map's edge; otherwise 0."""
    away = _transform(probes, wkt, other)
    if not np.isfinite(away).all():
        return 0.0
    jumps = np.abs(_transform(away, other, wkt) - probes)[:, 0]
    jumps = jumps[np.isfinite(jumps) & (jumps > np.ptp(probes[:, 0]))]
    return float(jumps[0]) if len(jumps) and np.allclose(jumps, jumps[0]) else 0.0


def _probes(scene: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Places all over the scene, in its own CRS."""
    if (transform := georeferencing(scene)[1]) is not None:
        cols, rows = np.meshgrid(*(np.linspace(0, scene.sizes[dim], _PROBES) for dim in "xy"))
        return (np.reshape(transform, (2, 3)) @ [np.ones(cols.size), cols.ravel(), rows.ravel()]).T
    places = np.column_stack([axis.ravel() for axis in swath_degrees(scene) or ()]).astype(float)
    places = places[np.isfinite(places).all(axis=1)]
    return np.random.default_rng(0).choice(places, min(len(places), _PROBES**3), replace=False)


def _boxes(points: np.ndarray, margin: float) -> tuple[float, list[np.ndarray]]:
    """The extent of the points, and a box around them; two where the date line parts them."""
    points = points[np.argsort(points[:, 0])]
    gaps = np.diff(points[:, 0], prepend=points[0, 0])
    groups = np.split(points, [gaps.argmax()]) if 2 * gaps.max() > gaps.sum() else [points]
    extent = sum(np.ptp(group[:, 0]) for group in groups), np.ptp(points[:, 1])
    size = max(extent) or 1.0
    return size, [np.array([group.min(0) - margin * size, group.max(0) + margin * size]) for group in groups]


def _transform(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """Not finite where there is no answer. GDAL may refuse all points for one, so they are halved."""
    if source == target or not len(points):
        return points
    with geo("rasterio").Env():
        try:
            return np.column_stack(geo("rasterio.warp").transform(source, target, *points.T))
        except geo("rasterio._err").CPLE_NotSupportedError:
            raise InputError("The regions' coordinate system cannot be converted to the scene's") from None
        except geo("rasterio._err").CPLE_BaseError:
            if len(points) == 1:
                return np.full((1, 2), np.nan)
    return np.vstack([_transform(half, source, target) for half in np.array_split(points, 2)])


def _is_geographic(crs: Any) -> bool:
    return bool(geo("rasterio").CRS.from_user_input(crs).is_geographic)


def pixel_grid(scene: xr.DataArray | xr.Dataset) -> tuple[str | None, Callable[[np.ndarray], np.ndarray]]:
    """The scene's CRS, and the function from its coordinates to columns and rows."""
    wkt, transform = georeferencing(scene)
    if transform is not None:
        matrix = np.reshape(transform, (2, 3))
        return wkt, lambda xy: np.linalg.solve(matrix[:, 1:], (xy - matrix[:, 0]).T).T
    if (degrees := swath_degrees(scene)) is not None:
        lon, lat = (axis.astype(float) for axis in degrees)
        return wgs84_wkt(), partial(_on_swath, lon=lon, lat=lat)
    # A GIS draws an image that has no place on the map below its x axis.
    return None, lambda xy: xy * (1, -1) if xy[:, 1].mean() < 0 else xy


def _on_swath(points: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Columns and rows on a sensor's own grid: the nearest pixel, and a linear step from there."""
    from scipy.spatial import KDTree

    middle = lon[np.isfinite(lon)][0]  # so that a swath across the date line stays in one piece
    squeeze = np.cos(np.radians(np.nanmean(lat)))

    def flat(east: np.ndarray, north: np.ndarray) -> np.ndarray:
        return np.stack([((east - middle + 180) % 360 - 180) * squeeze, north], axis=-1)

    places, wanted = flat(lon, lat), flat(*points.T)
    slopes = np.stack(np.gradient(places, axis=(1, 0)), axis=-1)
    known = np.argwhere(np.isfinite(slopes).all(axis=(2, 3)) & np.isfinite(places).all(axis=2))
    rows, cols = known[KDTree(places[tuple(known.T)], balanced_tree=False).query(wanted)[1]].T
    step = np.linalg.pinv(slopes[rows, cols]) @ (wanted - places[rows, cols])[..., None]
    return np.column_stack([cols, rows]) + 0.5 + step[..., 0]

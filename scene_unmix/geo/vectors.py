"""Points, lines and polygons with their fields, and the pixels of a scene that they cover."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from scene_unmix.core.notes import warn
from scene_unmix.core.paths import Location
from scene_unmix.core.windows import Window
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.geo.crs import parse_crs
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.shapes import geo, in_pixels, simple_parts

FOLDER = "folder"  # the field that holds a KML feature's folder, if there are several
_KML_STYLE = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")
_HARMLESS = re.compile(r"Measured|Non closed ring|same id|open option", re.IGNORECASE)

_SUFFIXES = (".gpkg", ".shp", ".shp.zip", ".geojson", ".json", ".kml", ".kmz", ".fgb", ".gml")
_FEW_PIXELS = 2000  # Testing so many centres one by one takes as long as starting GDAL's rasteriser.
_NUDGE = 1e-6  # pixels; a centre on the edge between two polygons then lies in just one


@dataclass(frozen=True)
class Features:
    shapes: np.ndarray  # of shapely geometries, with None where a feature has none
    fields: dict[str, np.ndarray]
    crs: str | None


def is_vector(source: Any) -> bool:
    """Whether this is a vector file, or a GeoDataFrame, shapely geometry or GeoJSON mapping."""
    if isinstance(source, Location):
        return source.name.lower().endswith(_SUFFIXES)
    return hasattr(source, "__geo_interface__") or (isinstance(source, dict) and "type" in source)


def read_features(source: Any, layer: str | None = None, noun: str = "regions") -> Features:
    """Features whose geometry is missing or beyond repair stay, with None for it, and a warning."""
    features = _from_file(source, layer) if isinstance(source, Location) else _from_memory(source)
    points, owners = geo("shapely").get_coordinates(features.shapes, return_index=True)
    sound = np.isin(np.arange(len(features.shapes)), owners)
    sound[owners[~np.isfinite(points).all(axis=1)]] = False
    if len(lost := np.flatnonzero(~sound)):
        features.shapes[lost] = None
        name = source.name if isinstance(source, Location) else f"the {noun}"
        warn(
            "malformed_features",
            f"Left out {len(lost)} of the {len(sound)} features of {name}, whose geometry is missing or "
            f"malformed: number {', '.join(map(str, lost[:6] + 1))}{' and more' * (len(lost) > 6)}.",
        )
    return features


def burn(features: Features, grid: Grid) -> np.ndarray:
    """A (y, x) image that is true at the pixels that any feature covers.

    A scene may lie between the features, as a tile of sea does between countries, but not beyond them all.
    """
    shapely, count = geo("shapely"), len(features.shapes)
    if features.crs and shapely.is_geometry(features.shapes).any():
        extent = shapely.box(*shapely.total_bounds(features.shapes))
        features = Features(np.append(features.shapes, extent), {}, features.crs)
    covered = np.zeros(grid.shape, bool)
    for window, inside in islice(cover(features, grid), count):
        covered[window] |= inside
    return covered


def cover(features: Features, grid: Grid) -> Iterator[tuple[Window, np.ndarray]]:
    """For each feature, a window of the scene and which of its pixels are covered.

    A polygon covers the pixels whose centres it holds; a point, line or tiny plot takes those it lies in.
    It is an error if no feature is over the scene.
    """
    shapely, size = geo("shapely"), np.array(grid.shape[::-1])
    shapes = in_pixels(features.shapes, features.crs, grid)
    over = shapely.intersects(shapes, shapely.box(0, 0, *size))
    bounds = np.floor(np.nan_to_num(shapely.bounds(shapes)))
    boxes = np.clip(bounds + np.array([0, 0, 1, 1]), [0, 0, 1, 1], [*size - 1, *size]).astype(int).tolist()
    parts, owners = simple_parts(shapes)
    lone_point = shapely.get_num_coordinates(shapes) == 1
    # Lines, and sets of points
    drawn = set(owners[(shapely.get_dimensions(parts) < 2) & ~lone_point[owners]].tolist())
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


def _from_file(source: Location, layer: str | None) -> Features:
    if not source.is_file():
        raise MissingFileError(f"{source} does not exist")
    if source.suffix == ".shp" and not source.is_local:
        raise InputError(f"The shapefile {source} is several files; download them, or save it as .gpkg")
    pyogrio, is_kml = geo("pyogrio"), source.suffix in (".kml", ".kmz")
    target = source.url if source.is_local else source.read(0, source.size())
    try:
        with warnings.catch_warnings(record=True, action="always") as remarks:
            layers = [str(name) for name, kind in pyogrio.list_layers(target) if kind is not None]
            if not layers:
                raise InputError(f"{source} holds no points or polygons")
            if layer not in layers and (layer is not None or (len(layers) > 1 and not is_kml)):
                raise InputError(
                    f"{source} has the layers {', '.join(layers)}; choose one, or save it as its own file"
                )
            read = {name: _read_layer(target, name, is_kml) for name in ([layer] if layer else layers)}
    except (RuntimeError, UnicodeError) as error:
        raise InputError(f"Cannot read {source} as points or polygons: {error}") from None
    said = [str(remark.message) for remark in remarks if remark.category is RuntimeWarning]
    if faults := [text for text in said if not _HARMLESS.search(text)]:
        warn("gdal_fault", f"Part of {source.name} may be lost, since GDAL says: {faults[0]}")
    if source.suffix in (".geojson", ".json"):  # GDAL skips an entry whose type is not "Feature".
        listed = len(re.findall(rb'"geometry"\s*:\s*{', source.read(0, source.size())))
        if listed > (found := sum(len(part.shapes) for part in read.values())):
            text = f"{source.name} has {listed} geometries but {found} features; check each one's type."
            warn("skipped_features", text)
    filled = {name: part for name, part in read.items() if len(part.shapes)}
    return _join_folders(filled) if len(filled) > 1 else next(iter((filled or read).values()))


def _read_layer(target: Any, layer: str, is_kml: bool) -> Features:
    meta, _, shapes, columns = geo("pyogrio").raw.read(target, layer=layer, force_2d=True)
    fields = dict(zip(map(str, meta["fields"]), columns, strict=True))
    return Features(
        geo("shapely").from_wkb(shapes, on_invalid="fix"),  # This closes an open ring.
        {title: values for title, values in fields.items() if not (is_kml and title in _KML_STYLE)},
        _if_defined(meta["crs"]),
    )


def _if_defined(crs: str | None) -> str | None:
    """A GeoPackage has two ways of saying that it has none."""
    known = parse_crs(crs)
    return None if known and (known.is_engineering or known.name.lower().startswith("undefined")) else crs


def _join_folders(folders: dict[str, Features]) -> Features:
    parts = list(folders.values())
    fields = {
        title: np.array(
            [value for part in parts for value in part.fields.get(title, [None] * len(part.shapes))], object
        )
        for title in dict.fromkeys(title for part in parts for title in part.fields)
    }
    names = [re.sub(r" \(#\d+\)$", "", name) for name in folders]  # GDAL numbers folders of one name.
    fields[FOLDER] = np.repeat(np.array(names, object), [len(part.shapes) for part in parts])
    return Features(np.concatenate([part.shapes for part in parts]), fields, parts[0].crs)


def _from_memory(source: Any) -> Features:
    mapping = getattr(source, "__geo_interface__", source)
    items = mapping.get("features", [mapping if "geometry" in mapping else {"geometry": mapping}])
    shapes, to_shape = np.full(len(items), None, object), geo("shapely.geometry").shape
    for index, item in enumerate(items):
        with suppress(AttributeError, LookupError, TypeError, ValueError, geo("shapely").errors.ShapelyError):
            shapes[index] = to_shape(item["geometry"])
    records = [item.get("properties") or {} for item in items]
    titles = dict.fromkeys(title for record in records for title in record)
    fields = {title: np.array([record.get(title) for record in records], object) for title in titles}
    crs = getattr(source, "crs", None) or (mapping.get("crs") or {}).get("properties", {}).get("name")
    crs = crs and (crs.to_wkt() if hasattr(crs, "to_wkt") else str(crs))
    return Features(shapes, fields, _if_defined(crs))


def _rasterize(shape: Any, corner: tuple[int, int], size: tuple[int, int]) -> np.ndarray:
    shapely = geo("shapely")
    nudge = _NUDGE * (shapely.get_dimensions(shape) == 2)
    parts = shapely.transform(shapely.get_parts(shape), lambda xy: xy - corner - nudge)
    with warnings.catch_warnings(action="ignore", category=geo("rasterio").errors.NotGeoreferencedWarning):
        return geo("rasterio.features").rasterize(parts, size, dtype="uint8").view(bool)

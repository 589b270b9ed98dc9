"""Points, lines and polygons with their fields, and the pixels of a scene that they cover.

They are cut to the scene's surroundings first, since a projection such as UTM holds only near its own zone.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from scene_unmix.core.extras import require
from scene_unmix.core.notes import warn
from scene_unmix.core.paths import Location
from scene_unmix.core.windows import Window
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.geo.crs import DEGREES, is_geographic, parse_crs, reproject
from scene_unmix.geo.grid import Grid

FOLDER = "folder"  # the field that holds a KML feature's folder, if there are several
_KML_STYLE = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")
_HARMLESS = re.compile(r"Measured|Non closed ring|same id|open option", re.IGNORECASE)

_SUFFIXES = (".gpkg", ".shp", ".shp.zip", ".geojson", ".json", ".kml", ".kmz", ".fgb", ".gml")
_FEW_PIXELS = 2000  # Testing so many centres one by one takes as long as starting GDAL's rasteriser.
_NUDGE = 1e-6  # pixels; a centre on the edge between two polygons then lies in just one
_PROBES = 33  # points along each side of the scene, which find its place in another CRS
_MARGIN = 0.1  # of the scene's size; wider than the gaps between those points
_PIECES = 512  # A straight edge bends in another CRS, so one as long as the scene is cut into so many.
_FIRST_COLLECTION = 4  # Shapely's type ids from this one on hold several shapes.


@dataclass(frozen=True)
class Features:
    shapes: np.ndarray  # of shapely geometries, with None where a feature has none
    fields: dict[str, np.ndarray]
    crs: str | None


class Overlap(NamedTuple):
    """An entry for each shape and pixel that meet."""

    owner: np.ndarray
    row: np.ndarray
    col: np.ndarray
    share: np.ndarray

    def take(self, entries: np.ndarray) -> Overlap:
        return Overlap(*(values[entries] for values in self))

    @classmethod
    def joined(cls, parts: list[Overlap]) -> Overlap:
        nothing = cls(*np.zeros((3, 0), int), np.zeros(0))  # type: ignore[call-arg]
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


class Overlay:
    def __init__(self, polygons: np.ndarray) -> None:
        self._polygons, self._tree = polygons, geo("shapely").STRtree(polygons)

    def within(self, window: Window) -> Overlap:
        """With `share` as the part of the pixel that the polygon covers."""
        shapely, exact = geo("shapely"), geo("exactextract")
        rows, cols = window
        bounds = cols.start, rows.start, cols.stop, rows.stop
        owners = np.sort(self._tree.query(shapely.box(*bounds)))
        if not len(owners):
            return Overlap.joined([])
        shape = rows.stop - rows.start, cols.stop - cols.start
        cells = geo("exactextract.raster").NumPyRasterSource(np.zeros(shape, np.float32), *bounds)
        found = exact.exact_extract(cells, _features(self._polygons[owners]), ["cell_id", "coverage"])
        ids, shares = ([item["properties"][name] for item in found] for name in ("cell_id", "coverage"))
        up, across = np.divmod(np.concatenate(ids).astype(int), shape[1])  # Its first row has the highest y.
        owner = np.repeat(owners, list(map(len, ids)))
        return Overlap(owner, rows.stop - 1 - up, cols.start + across, np.concatenate(shares).astype(float))


def geo(module: str) -> ModuleType:
    return require(module, "geo", "Reading points and polygons")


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
    parts, owners = _simple_parts(shapes)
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


def in_pixels(shapes: np.ndarray, crs: str | None, grid: Grid, noun: str = "regions") -> np.ndarray:
    """The shapes in columns and rows, the scene's corner being (0, 0); None for those far from it.

    It is an error if none is over the scene. `noun` is what messages call them.
    """
    shapely = geo("shapely")
    points = shapely.get_coordinates(shapes)
    if not len(points):
        raise InputError(f"The {noun} hold no points or polygons")
    wkt = grid.map_crs
    in_degrees = bool(np.all(np.median(np.abs(points), axis=0) <= (360, 90)))
    if crs and not in_degrees and is_geographic(crs):
        crs = None  # GeoJSON that states nothing counts as degrees, whatever it holds.
    if crs and not wkt:
        raise InputError(
            f"The {noun} have a coordinate system but the scene has none, so they cannot be placed on it; "
            "georeference the scene, or give a raster of the scene's size"
        )
    frame = shapely.box(0, 0, *grid.shape[::-1])
    # Shapes that state no CRS are in the scene's or, failing that, in degrees.
    for source in [crs] if crs else [wkt, *([DEGREES] if wkt and in_degrees else [])]:
        parts, owners = _simple_parts(shapes)
        if source and wkt:
            parts, owners = _on_map(parts, owners, source, grid, noun)
        parts, owners = _valid(shapely.transform(parts, grid.places) if len(parts) else parts, owners)
        if shapely.intersects(parts, frame).any():
            if wkt and not crs:
                taken = "the scene's" if source == wkt else "longitude and latitude"
                text = f"The {noun} state no coordinate system, and are taken to be in {taken}."
                warn("assumed_crs", text)
            return _gather(parts, owners, len(shapes))
    (west, south), (east, north) = points.min(axis=0), points.max(axis=0)
    raise InputError(
        f"None of the {noun} lies over the scene: they span x {west:.7g} to {east:.7g} and y {south:.7g} to "
        f"{north:.7g}; check their coordinate system, and that x and y are not swapped"
    )


def as_polygons(shapes: np.ndarray, width: float = 0.0) -> np.ndarray:
    """Points and lines become polygons this wide, and only the polygons of a collection are kept."""
    shapely = geo("shapely")
    shapes, kinds = shapes.copy(), shapely.get_type_id(shapes)
    flat = (kinds >= 0) & (shapely.area(shapes) == 0)
    mixed = ~flat & (kinds == shapely.GeometryType.GEOMETRYCOLLECTION)
    shapes[flat], shapes[mixed] = shapely.buffer(shapes[flat], width / 2), shapely.buffer(shapes[mixed], 0)
    return shapes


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


def _simple_parts(shapes: np.ndarray, owners: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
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
    return _simple_parts(parts, owners)


def _gather(parts: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    shapes = np.full(count, None, object)
    shapes[owners] = parts
    several = np.flatnonzero(np.bincount(owners)[owners] > 1)
    several = several[np.argsort(owners[several], kind="stable")]
    geo("shapely").geometrycollections(parts[several], indices=owners[several], out=shapes)
    return shapes


def _on_map(
    parts: np.ndarray, owners: np.ndarray, source: str, grid: Grid, noun: str
) -> tuple[np.ndarray, np.ndarray]:
    """What lies near the scene, in the scene's CRS."""
    shapely, probes, wkt = geo("shapely"), _probes(grid), str(grid.map_crs)
    around = reproject(probes, wkt, source)
    if not np.isfinite(around).all():  # The scene reaches beyond the shapes' CRS, so nothing is cut.
        span = shapely.total_bounds(parts)
        around = np.linspace(span[:2], span[2:], _PROBES)
    size, boxes = _boxes(around, _MARGIN + 1 / min(grid.shape))
    from_degrees, to_degrees = is_geographic(source), is_geographic(wkt)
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
    parts, owners = _simple_parts(*map(np.concatenate, zip(*pieces, strict=True)))
    long = shapely.length(parts) > size / _PIECES
    parts[long] = shapely.segmentize(parts[long], size / _PIECES)

    points, index = shapely.get_coordinates(parts, return_index=True)
    points = reproject(points, source, wkt)
    lap = (0 if from_degrees else 360) if to_degrees else _lap(probes, wkt, source)
    if lap:
        points[:, 0] -= lap * np.round(np.nan_to_num(points[:, 0] - probes[:, 0].mean()) / lap)
    failed = ~np.isfinite(points).all(axis=1)
    lost = np.isin(np.arange(len(parts)), index[failed])
    if lost.any() and not lost.all():
        text = (
            f"Left out the {noun} that the scene's coordinate system cannot hold ({len(set(owners[lost]))})."
        )
        warn("shapes_left_out", text)
    return shapely.set_coordinates(parts[~lost], points[~lost[index]]), owners[~lost]


def _lap(probes: np.ndarray, wkt: str, other: str) -> float:
    """The world's width on a cylindrical map, if the scene runs past that map's edge; otherwise 0."""
    away = reproject(probes, wkt, other)
    if not np.isfinite(away).all():
        return 0.0
    jumps = np.abs(reproject(away, other, wkt) - probes)[:, 0]
    jumps = jumps[np.isfinite(jumps) & (jumps > np.ptp(probes[:, 0]))]
    return float(jumps[0]) if len(jumps) and np.allclose(jumps, jumps[0]) else 0.0


def _probes(grid: Grid) -> np.ndarray:
    """Places all over the scene, in its own CRS."""
    if grid.swath is None:
        net = np.meshgrid(*(np.linspace(0, side, _PROBES) for side in grid.shape[::-1]))
        return grid.coordinates(np.stack(net, -1).reshape(-1, 2))
    places = np.column_stack([axis.ravel() for axis in grid.swath]).astype(float)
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


def _features(polygons: np.ndarray) -> Any:
    """Handed over as WKB, which is several times quicker than exactextract's way through JSON."""
    module = geo("exactextract.feature")

    class Polygon(module.Feature):  # type: ignore[name-defined]
        def __init__(self, wkb: bytes) -> None:
            super().__init__()
            self._wkb = wkb

        def geometry(self) -> bytes:
            return self._wkb

        def fields(self) -> list[str]:
            return []

    class Polygons(module.FeatureSource):  # type: ignore[name-defined]
        def count(self) -> int:
            return len(polygons)

        def __iter__(self) -> Iterator[Polygon]:
            return map(Polygon, geo("shapely").to_wkb(polygons))

        def srs_wkt(self) -> None:
            return None

    return Polygons()

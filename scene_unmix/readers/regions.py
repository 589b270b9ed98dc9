"""Parts of a scene that each have a class: from shapes, ENVI's regions or a raster of classes."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine

from scene_unmix.core.extras import require
from scene_unmix.core.notes import Level, Notes, warn
from scene_unmix.core.paths import Location, locate_if_path
from scene_unmix.core.text import listing
from scene_unmix.core.windows import Window
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.rasters import open_raster
from scene_unmix.geo.vectors import FOLDER, Features, cover, geo, is_vector, read_features
from scene_unmix.readers.envi_header import find_header, read_header
from scene_unmix.readers.libraries.envi_files import ROI_TEXT, ROI_XML, read_roi_pixels
from scene_unmix.readers.libraries.spectra import one_spelling
from scene_unmix.readers.scenes.formats.detect import open_product
from scene_unmix.readers.scenes.product import Product, Request
from scene_unmix.readers.tables.cells import read_text, to_label
from scene_unmix.readers.tables.terms import IDENTIFIER, choose_classes
from scene_unmix.result.cover import EMPTY, FLAGGED, UNEXPLAINED

_NO_CLASS = re.compile(r"unclassified|unlabell?ed|background|no[ _]?(data|class)|none|unknown|fill", re.I)
# The columns of GDAL's attribute tables, by their `Usage`
_TITLES = {"2": "class", "5": "value"}

_ENVI_SUFFIXES = (".xml", ".txt", ".csv", ".roi")
_EXPORT = "export the regions from ENVI as text (CSV or ASCII) or as a shapefile"

_FINER = 1.5  # cells of a raster along one pixel, from which on it can tell that the pixel is mixed
_NONE = -(2**31)  # the code of a pixel without a class
_MAX_CLASSES = 255  # More are ids or measurements.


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
    source, grid = locate_if_path(source, storage_options), Grid.of(scene)
    of_envi = isinstance(source, Location) and source.suffix in _ENVI_SUFFIXES and source.is_file()
    if of_envi or is_vector(source):
        features, grid = _read_envi_regions(source, grid) if of_envi else (read_features(source, layer), grid)
        notes = Notes()
        labels = one_spelling(_feature_classes(features, class_column), notes)
        notes.announce()
        _check_count(len(set(labels)), "name the column of classes with class_column= (--class-column)")
        return (Region(label, *found) for label, found in zip(labels, cover(features, grid), strict=True))
    if class_column is not None or layer is not None:
        raise InputError("A raster of classes has no columns or layers; leave out class_column and layer")
    return _raster_regions(source, grid)


def class_names(source: Any, raster: Product) -> dict[int, str]:
    """The name of each code that has one. It is empty for a code that stands for no class."""
    tags = getattr(source, "attrs", {})
    names = _names_in_file(source, raster) if isinstance(source, Location) else _names_in_tags(tags)
    names = {code: name.strip() for code, name in names.items() if name.strip()}
    spaced = [name.replace("_", " ") for name in names.values()]
    if spaced[:1] + spaced[-2:] == [EMPTY, UNEXPLAINED, FLAGGED]:  # an exported map of the dominant class
        names |= dict.fromkeys(list(names)[-2:], "")
    return names | ({0: ""} if _NO_CLASS.fullmatch(names.get(0, "none")) else {})


def _read_envi_regions(file: Location, scene: Grid) -> tuple[Features, Grid]:
    """The shapes, and the grid to lay them on: the scene, or its bare columns and rows."""
    bare = Grid(scene.shape, None, None, {})
    try:
        if file.suffix == ".roi":
            raise InputError(f"ENVI Classic's binary format is not read; {_EXPORT}")
        text = read_text(file)
        if ROI_TEXT.search(text):
            return _roi_text_features(text, bare), bare
        if not ROI_XML.search(text):
            raise InputError(
                "it is none of ENVI's region files; save points or polygons as .gpkg or .geojson"
            )
        features = _roi_xml_features(ElementTree.fromstring(text.lstrip()))
    except (ValueError, ElementTree.ParseError) as error:
        raise InputError(f"Cannot read the regions {file}: {error}") from None
    return features, scene if features.crs else bare


def _roi_text_features(text: str, grid: Grid) -> Features:
    pixels, (rows, cols) = read_roi_pixels(text), grid.shape
    if pixels.image not in (None, (cols, rows)):
        drawn_on = " x ".join(map(str, pixels.image or ()))
        raise InputError(
            f"they were drawn on {drawn_on} pixels, but the scene has {cols} x {rows}; open all of it"
        )
    x, y = (pixels.columns.get(f"file {axis}", pixels.columns.get(axis)) for axis in "xy")
    if x is None or y is None:
        raise InputError("it does not place its pixels; if it holds their spectra, give it as the library")
    # ENVI counts from 1.
    return Features(
        geo("shapely").points(x - 0.5, y - 0.5), {"class": np.array(pixels.classes, object)}, None
    )


def _roi_xml_features(root: ElementTree.Element) -> Features:
    names, shapes, systems = [], [], set()
    for region in root.iter("Region"):
        for definition in region:
            if definition.tag != "GeometryDef":
                raise InputError(f"'{region.get('name')}' is a list of pixels or a threshold; {_EXPORT}")
            systems.add(definition.findtext("CoordSysStr", "none").strip())
            found = [_shape(item) for item in definition if item.tag != "CoordSysStr"]
            shapes += found
            names += [region.get("name", "")] * len(found)
    if len(systems) > 1:
        raise InputError("they are in several coordinate systems; save those of each image on their own")
    crs = next((system for system in systems if "[" in system), None)
    return Features(np.array(shapes, object), {"class": np.array(names, object)}, crs)


def _shape(item: ElementTree.Element) -> Any:
    shapely = geo("shapely")
    rings = [np.array((part.text or "").split(), float).reshape(-1, 2) for part in item.iter("Coordinates")]
    if rings and item.tag == "Polygon":
        return shapely.Polygon(rings[0], rings[1:])
    if rings and item.tag in ("Point", "MultiPoint"):
        return shapely.MultiPoint(np.vstack(rings))
    if rings and item.tag in ("LineString", "Polyline"):
        return shapely.MultiLineString(rings)
    raise InputError(f"a {item.tag} is not read; {_EXPORT}")


def _feature_classes(features: Features, class_column: str | None) -> list[str]:
    fields = {title: list(map(to_label, values)) for title, values in features.fields.items()}
    try:
        classes = choose_classes(fields, class_column)
    except InputError as error:
        raise error.within("In the regions ") from None
    if classes is None and FOLDER in fields:
        return fields[FOLDER]
    filled = [title for title, labels in fields.items() if any(labels) and not IDENTIFIER.fullmatch(title)]
    texts = [title for title in filled if any(isinstance(value, str) for value in features.fields[title])]
    if classes is None and len(texts or filled) > 1:
        raise InputError(
            f"Name the regions' classes with class_column= (--class-column): {listing(filled, 20)}"
        )
    if classes is None and not filled:
        warn("no_classes", "The regions have no column of classes, so each is a class of its own.")
        return [f"region {number + 1}" for number in range(len(features.shapes))]
    return classes or fields[(texts or filled)[0]]


def _check_count(count: int, fix: str) -> None:
    if count > _MAX_CLASSES:
        raise InputError(f"The regions have {count:,} classes, and a library can have {_MAX_CLASSES}; {fix}")


def _raster_regions(source: Any, scene: Grid) -> Iterator[Region]:
    raster = open_product(source, Request(plane=True))
    raster.notes.announce(Level.GUESS)
    if (bands := raster.band_count) > 1:
        raise InputError(
            f"The regions have {bands} bands; give points, polygons or one band of class numbers"
        )
    codes = _on_grid(raster, scene)
    found = np.sort(pd.unique(codes.ravel()))
    names = class_names(source, raster)
    no_class = [_NONE, *raster.fill, *(code for code, name in names.items() if not name)]
    found = found[np.isfinite(found) & ~np.isin(found, no_class)]
    if np.any(found % 1):
        raise InputError("The regions' raster holds fractions; give one with a whole number for each class")
    _check_count(len(found), "give a raster with one number for each class")
    if not len(found):
        raise InputError("The regions' raster has no class over the scene: it is 0 or no data throughout")
    whole = (slice(0, codes.shape[0]), slice(0, codes.shape[1]))
    return (Region(names.get(int(code)) or f"class {int(code)}", whole, codes == code) for code in found)


def _on_grid(raster: Product, scene: Grid) -> np.ndarray:
    """The class of each pixel of the scene; `_NONE` where a finer raster puts several in it."""
    grid, size, shape = raster.grid, raster.size, scene.shape
    alike = size == shape and grid.transform == scene.transform and not (grid.crs and scene.crs)
    if alike or grid.transform is None or scene.transform is None:
        if size != shape:
            raise InputError(
                f"The regions' raster has {size[0]} rows and {size[1]} columns but the scene {shape[0]} and "
                f"{shape[1]}, and they are not both on a map; give one on the scene's grid"
            )
        return raster.cube.read(slice(0, size[0]), slice(0, size[1]))[..., 0].astype(float)
    return _warp(raster, scene)


def _warp(raster: Product, scene: Grid) -> np.ndarray:
    warp, grid = require("rasterio.warp", "geo", "Placing a raster of classes"), raster.grid
    rows, cols = (axis.ravel() for axis in np.meshgrid(*(np.linspace(0, size, 21) for size in scene.shape)))
    places = grid.places(scene.coordinates(np.column_stack([cols, rows])), scene.crs)
    # Only the part over the scene is read: a land-cover map may span a continent.
    ends = np.floor(np.fmin.reduce(places)) - 1, np.ceil(np.fmax.reduce(places)) + 1
    (left, top), (right, bottom) = np.nan_to_num(ends).clip(0, grid.shape[::-1]).astype(int).tolist()
    if top == bottom or left == right:
        return np.full(scene.shape, float(_NONE))
    codes = np.array(raster.cube.read(slice(top, bottom), slice(left, right))[..., 0])
    codes = np.nan_to_num(codes, nan=_NONE).astype(np.uint8 if codes.dtype == bool else codes.dtype)
    # With one CRS unknown the two are taken to share it, and then any will do.
    its_crs, crs = (grid.crs, scene.crs) if grid.crs and scene.crs else ("EPSG:3857", "EPSG:3857")
    assert grid.transform is not None
    options = {"src_crs": its_crs, "src_transform": grid.transform @ Affine.translation(left, top)}
    options |= {"dst_crs": crs, "dst_transform": scene.transform, "dst_nodata": _NONE}
    along = np.linalg.norm(places[1] - places[0]) / (rows[1] - rows[0])
    low, *high = (
        warp.reproject(codes, np.zeros(scene.shape), resampling=warp.Resampling[way], **options)[0]
        for way in (("min", "max") if along > _FINER else ("nearest",))
    )
    return np.where(low == high[0], low, _NONE) if high else low


def _names_in_file(file: Location, raster: Product) -> dict[int, str]:
    xml = file if file.suffix == ".vrt" else file.parent.first_file([f"{file.name}.aux.xml"])
    names = _names_in_xml(xml) if xml else {}
    if not names and file.is_local and (table := file.parent.first_file([f"{file.name}.vat.dbf"])):
        meta, _, _, columns = geo("pyogrio").raw.read(table.url, read_geometry=False)
        names = _names_in_table(meta["fields"], columns)
    if not names and raster.format == "geotiff" and file.is_local and file.suffix != ".hdr":
        with open_raster(file.url) as opened:
            names = _names_in_tags(opened.tags(1))
    if not names and file.is_file() and (header := find_header(file)):
        listed = read_header(header).get("class names", "")
        names = dict(enumerate(listed.split(","))) if listed else {}
    return names or _names_in_tags(raster.labels)


def _names_in_xml(file: Location) -> dict[int, str]:
    """GDAL's categories, or its attribute table."""
    try:
        root = ElementTree.fromstring(file.read(0, file.size()))
    except ElementTree.ParseError as error:
        raise InputError(f"Cannot read the class names in {file} ({error}); correct or remove it") from None
    if (categories := root.find(".//CategoryNames")) is not None:
        return {code: category.text or "" for code, category in enumerate(categories)}
    if (table := root.find(".//GDALRasterAttributeTable")) is None:
        return {}
    fields = table.findall("FieldDefn")
    titles = [_TITLES.get(field.findtext("Usage", ""), field.findtext("Name", "")) for field in fields]
    rows = [[cell.text or "" for cell in row] for row in table.findall("Row")]
    first = int(float(table.get("Row0Min", 0)))  # Without a column of values, the rows count them.
    return _names_in_table([*titles, "value"], [*zip(*rows, strict=False), range(first, first + len(rows))])


def _names_in_table(titles: Sequence[str], columns: Sequence[Any]) -> dict[int, str]:
    """An attribute table's column of classes, or else its first column of words."""
    table = [
        (str(title), [str(cell or "") for cell in cells])
        for title, cells in zip(titles, columns, strict=False)
    ]
    codes = next((cells for title, cells in table if title.lower() == "value"), [])
    words = {title: cells for title, cells in table if any(re.search(r"[^\d.e+-]", cell) for cell in cells)}
    names = choose_classes(words, None) or next(iter(words.values()), [])
    return {int(float(code or 0)): name for code, name in zip(codes, names, strict=False)}


def _names_in_tags(tags: Mapping[str, Any]) -> dict[int, str]:
    if len(names := tags.get("category_names", ())):
        return dict(enumerate(names.split("\n") if isinstance(names, str) else map(str, names)))
    if "flag_values" in tags and "flag_meanings" in tags:
        values, meanings = tags["flag_values"], tags["flag_meanings"]
        codes = re.findall(r"-?\d+(?:\.\d*)?", values) if isinstance(values, str) else np.ravel(values)
        words = meanings.split("," if "," in meanings else None) if isinstance(meanings, str) else meanings
        if len(words) != len(codes):
            raise InputError(
                f"The raster of classes has {len(codes)} flag_values but {len(words)} flag_meanings; "
                "give each value one word"
            )
        return {int(float(code)): str(word) for code, word in zip(codes, words, strict=True)}
    found = {int(key[6:]): str(name) for key, name in tags.items() if re.fullmatch(r"(?i)class_\d+", key)}
    return dict(sorted(found.items()))

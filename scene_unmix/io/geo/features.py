"""Shapes and their fields, as a file or an object in memory holds them."""

import logging
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.geo.placing import geo

log = logging.getLogger(__name__)

FOLDER = "folder"  # the field that holds a KML feature's folder, if there are several
_KML_STYLE = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")
_HARMLESS = re.compile(r"Measured|Non closed ring|same id|open option", re.IGNORECASE)
# A GeoPackage's two ways of saying that it has none
_NO_CRS = re.compile(r'(LOCAL_CS|ENGCRS)\[|\w+\["Undefined', re.IGNORECASE)


@dataclass(frozen=True)
class Features:
    shapes: np.ndarray  # of shapely geometries, with None where a feature has none
    fields: dict[str, np.ndarray]
    crs: str | None


def from_file(source: Location, layer: str | None) -> Features:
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
        log.warning("Part of %s may be lost, since GDAL says: %s", source.name, faults[0])
    if source.suffix in (".geojson", ".json"):  # GDAL skips an entry whose type is not "Feature".
        listed = len(re.findall(rb'"geometry"\s*:\s*{', source.read(0, source.size())))
        if listed > (found := sum(len(part.shapes) for part in read.values())):
            log.warning(
                "%s has %d geometries but %d features; check each one's type.", source.name, listed, found
            )
    filled = {name: part for name, part in read.items() if len(part.shapes)}
    return _join_folders(filled) if len(filled) > 1 else next(iter((filled or read).values()))


def _read_layer(target: Any, layer: str, is_kml: bool) -> Features:
    meta, _, shapes, columns = geo("pyogrio").raw.read(target, layer=layer, force_2d=True)
    fields = dict(zip(map(str, meta["fields"]), columns, strict=True))
    return Features(
        geo("shapely").from_wkb(shapes, on_invalid="fix"),  # This closes an open ring.
        {title: values for title, values in fields.items() if not (is_kml and title in _KML_STYLE)},
        None if _NO_CRS.match(meta["crs"] or "") else meta["crs"],
    )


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


def from_memory(source: Any) -> Features:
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
    return Features(shapes, fields, None if _NO_CRS.match(crs or "") else crs)

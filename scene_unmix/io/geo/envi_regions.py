"""ENVI's regions of interest as shapes: polygons from its XML, or pixels from its text."""

from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.geo.placing import geo
from scene_unmix.io.geo.vectors import Features
from scene_unmix.io.libraries.formats.envi_roi import is_roi_text, is_roi_xml, read_roi_pixels
from scene_unmix.io.libraries.tables.text import read_text

SUFFIXES = (".xml", ".txt", ".csv", ".roi")
_EXPORT = "export the regions from ENVI as text (CSV or ASCII) or as a shapefile"


def read_envi_regions(file: Location, scene: xr.DataArray) -> tuple[Features, xr.DataArray]:
    """The shapes, and the grid to lay them on: the scene, or its bare columns and rows."""
    bare = xr.DataArray(np.broadcast_to(False, (scene.sizes["y"], scene.sizes["x"])), dims=("y", "x"))
    try:
        if file.suffix == ".roi":
            raise InputError(f"ENVI Classic's binary format is not read; {_EXPORT}")
        text = read_text(file)
        if is_roi_text(text):
            return _from_text(text, bare), bare
        if not is_roi_xml(text):
            raise InputError(
                "it is none of ENVI's region files; save points or polygons as .gpkg or .geojson"
            )
        features = _from_xml(ElementTree.fromstring(text.lstrip()))
    except (ValueError, ElementTree.ParseError) as error:
        raise InputError(f"Cannot read the regions {file}: {error}") from None
    return features, scene if features.crs else bare


def _from_text(text: str, grid: xr.DataArray) -> Features:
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


def _from_xml(root: ElementTree.Element) -> Features:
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

"""The names of a raster's classes, wherever its format keeps them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.envi_header import find_header, read_header
from scene_unmix.io.files.paths import Location
from scene_unmix.io.geo.gdal import open_raster
from scene_unmix.io.geo.placing import geo
from scene_unmix.io.libraries.spectra import choose_classes
from scene_unmix.io.results.shares import EMPTY, FLAGGED, UNEXPLAINED
from scene_unmix.io.scenes.formats.detect import open_file
from scene_unmix.io.scenes.product import Request

_NO_CLASS = re.compile(r"unclassified|unlabell?ed|background|no[ _]?(data|class)|none|unknown|fill", re.I)
# The columns of GDAL's attribute tables, by their `Usage`
_TITLES = {"2": "class", "5": "value"}


def class_names(source: Any) -> dict[int, str]:
    """The name of each code that has one. It is empty for a code that stands for no class."""
    names = _in_file(source) if isinstance(source, Location) else _in_tags(getattr(source, "attrs", {}))
    names = {code: name.strip() for code, name in names.items() if name.strip()}
    plain = [name.replace("_", " ") for name in names.values()]
    if plain[:1] + plain[-2:] == [EMPTY, UNEXPLAINED, FLAGGED]:  # an exported map of the dominant class
        names |= dict.fromkeys(list(names)[-2:], "")
    return names | ({0: ""} if _NO_CLASS.fullmatch(names.get(0, "none")) else {})


def _in_file(file: Location) -> dict[int, str]:
    raster = open_file(file, Request(plane=True))
    xml = file if file.suffix == ".vrt" else file.parent.first_file([f"{file.name}.aux.xml"])
    names = _in_xml(xml) if xml else {}
    if not names and file.is_local and (table := file.parent.first_file([f"{file.name}.vat.dbf"])):
        meta, _, _, columns = geo("pyogrio").raw.read(table.url, read_geometry=False)
        names = _in_table(meta["fields"], columns)
    if not names and raster.format == "geotiff" and file.is_local and file.suffix != ".hdr":
        with open_raster(file.url) as opened:
            names = _in_tags(opened.tags(1))
    if not names and file.is_file() and (header := find_header(file)):
        listed = read_header(header).get("class names", "")
        names = dict(enumerate(listed.split(","))) if listed else {}
    return names or _in_tags(raster.labels)


def _in_tags(tags: Mapping[str, Any]) -> dict[int, str]:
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


def _in_xml(file: Location) -> dict[int, str]:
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
    return _in_table([*titles, "value"], [*zip(*rows, strict=False), range(first, first + len(rows))])


def _in_table(titles: Sequence[str], columns: Sequence[Any]) -> dict[int, str]:
    """An attribute table's column of classes, or else its first column of words."""
    table = [
        (str(title), [str(cell or "") for cell in cells])
        for title, cells in zip(titles, columns, strict=False)
    ]
    codes = next((cells for title, cells in table if title.lower() == "value"), [])
    words = {title: cells for title, cells in table if any(re.search(r"[^\d.e+-]", cell) for cell in cells)}
    names = choose_classes(words, None) or next(iter(words.values()), [])
    return {int(float(code or 0)): name for code, name in zip(codes, names, strict=False)}

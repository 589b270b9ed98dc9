"""ENVI headers, as ENVI, GDAL, camera makers and text editors write them, and their `map info`."""

import importlib.util
import math
import re
import uuid
from contextlib import suppress

import numpy as np

from scene_unmix.core.notes import warn
from scene_unmix.core.paths import Location, Source, locate
from scene_unmix.core.text import printable
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.geo.crs import DEGREES, parse_crs, same_crs, to_wkt, utm_wkt
from scene_unmix.geo.grid import Grid, Transform
from scene_unmix.geo.rasters import open_raster
from scene_unmix.readers.tables.cells import decode_text, read_bytes
from scene_unmix.readers.wavelengths import FWHM, WAVELENGTH, WAVELENGTH_UNIT, tag_key

_MAX_HEADER_BYTES = 64 * 2**20
_DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".sli", ".lib", ".tif", ".tiff")
_RARE_SUFFIXES = (".envi", ".cube", ".hyspex", ".rfl", ".slb", ".spl", ".gz", ".img.gz", ".bsq.gz", ".dat.gz")
_SPELLINGS = {"wavelength": WAVELENGTH, "fwhm": FWHM, "wavelength units": WAVELENGTH_UNIT}
_LAYOUT_KEYS = ("samples", "lines", "bands", "data type", "interleave", "byte order", "header offset")

_MAP_KEYS = ("map info", "projection info", "coordinate system string")


class Header(dict[str, str]):
    """Lower-cased keys to their text, without braces. Keys with an empty value are left out."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def strings(self, key: str) -> list[str] | None:
        """A brace list as its stripped items."""
        if key not in self:
            return None
        return [" ".join(item.split()) for item in self[key].removesuffix(",").split(",")]

    def numbers(self, key: str, count: int | None = None) -> np.ndarray | None:
        """A list of numbers, which must be `count` long if that is given."""
        if key not in self:
            return None
        items = re.sub(r"[,;\"']", " ", self[key]).split()
        try:
            values = np.array([float(re.sub(r"(?<=[\d.])[dD]", "e", item)) for item in items])
        except ValueError as error:
            raise InputError(f"{self.name}: '{key}' must hold numbers ({error}); correct it") from None
        if count is not None and len(values) != count:
            raise InputError(
                f"{self.name}: '{key}' has {len(values)} values where {count} are expected; "
                "correct it (decimals take a point, not a comma)"
            )
        return values

    def number(self, key: str) -> float | None:
        values = self.numbers(key, 1)
        return None if values is None else float(values[0])

    def integer(self, key: str, default: int | None = None) -> int:
        """A whole number that is not negative. Without a default the key must be there."""
        value = self.number(key)
        if value is None:
            if default is None:
                raise InputError(f"{self.name} has no '{key}'; add that line to the header")
            return default
        if not value.is_integer() or value < 0:
            raise InputError(
                f"{self.name}: '{key} = {self[key]}' is not a whole number from 0 up; correct it"
            )
        return int(value)

    def shape(self) -> tuple[int, int, int]:
        return self.integer("lines"), self.integer("samples"), self.integer("bands")

    def dtype(self) -> np.dtype:
        """The stored type, with its byte order."""
        code, order = self.integer("data type"), self.integer("byte order", 0)
        if code not in _DATA_TYPES:
            raise InputError(
                f"{self.name}: data type {code} is not one of the real types {list(_DATA_TYPES)}"
            )
        if order > 1:
            raise InputError(f"{self.name}: byte order must be 0 or 1, not {order}")
        return np.dtype("<>"[order] + _DATA_TYPES[code])


def read_header(path: Source) -> Header:
    file = locate(path)
    if not file.is_file():
        raise MissingFileError(f"{file} does not exist")
    lines = iter(re.split(r"\r\n|\r|\n", decode_text(read_bytes(file, _MAX_HEADER_BYTES, str(file)))))
    header = Header(str(file))
    for line in lines:
        key, equals, value = line.partition("=")
        key, value = " ".join(key.replace("_", " ").lower().split()), value.strip()
        if key.startswith("{") and header.get(last := next(reversed(header), "")) == "":
            key, value = last, line.strip()  # The list opens on the line after its key.
        elif not equals or key.startswith((";", "#")):
            continue
        if value.startswith("{"):
            parts = [value[1:]]
            depth = value.count("{") - value.count("}")
            while depth > 0:
                part = next(lines, None)
                if part is None:
                    raise InputError(f"{file}: the '{{' of '{key}' is never closed; is the header cut short?")
                if not part.lstrip().startswith(";") or (key == "description" and "}" in part):
                    parts.append(part)
                    depth += part.count("{") - part.count("}")
            value = "\n".join(parts).rpartition("}")[0].strip()
        else:
            value = re.sub(r"\s+[;#].*|;$", "", value).strip("\"' ")
        if key in _LAYOUT_KEYS and value and (header.get(key) or value).lower() != value.lower():
            raise InputError(f"{file} gives '{key}' twice, as {header[key]} and {value}; remove one")
        if value or key not in header:
            header[key] = value
    for key in [key for key, value in header.items() if not value]:
        del header[key]
    for usual, pattern in _SPELLINGS.items():
        if spelled := next((key for key in header if re.fullmatch(pattern, tag_key(key))), None):
            header.setdefault(usual, header[spelled])
    if not header.keys() & {"samples", "lines", "bands", "wavelength"}:
        raise InputError(f"{file} is not an ENVI header: it has no samples, lines or bands")
    return header


def find_header(path: Source) -> Location | None:
    """The header of a data file (`x.img.hdr`, else `x.hdr`), or the file itself if it is a header."""
    file = locate(path)
    if file.suffix == ".hdr":
        return file if file.is_file() else None
    unpacked = [f"{file.stem.rpartition('.')[0]}.hdr"] if file.suffix == ".gz" else []
    return file.parent.first_file([f"{file.name}.hdr", f"{file.stem}.hdr", f"{file.stem}.HDR", *unpacked])


def find_data(path: Source) -> Location:
    """The data file that a header describes."""
    header = locate(path)
    suffixes = _DATA_SUFFIXES + _RARE_SUFFIXES
    data = header.parent.first_file([header.stem + suffix for suffix in suffixes])
    if data is None:
        raise MissingFileError(
            f"{header} is only a header, and no data file such as {header.stem} or {header.stem}.img "
            "lies beside it; put it there, or name the data file"
        )
    return data


def header_text(text: str) -> str:
    """Text that stays one item of a brace list, and starts neither a new key nor a comment."""
    return re.sub(r"^;|^$", "_", printable(text).translate(str.maketrans("{},=", "();:")).strip())


def read_map_info(header: Header) -> tuple[str | None, Transform | None]:
    """The CRS as WKT, and the transform."""
    items = header.strings("map info")
    if items is None:
        return None, None
    fields = [item for item in items if "=" not in item]
    # NEON ends the list with a bare number, which GDAL passes over.
    last = fields.pop() if len(items) > 8 and "=" in items[-2] and "=" not in items[-1] else ""
    if last.strip("+-0."):
        text = f"{header.name}: '{last}' ends 'map info' and is not used; an angle needs rotation="
        warn("unused_map_info", text)
    extras = dict(item.lower().replace(" ", "").split("=", 1) for item in items if "=" in item)
    try:
        col, row, east, north, width, height = map(float, fields[1:7])
        angle = float(extras.get("rotation", 0))
        # With decimal commas the list still holds numbers, but in the wrong places.
        valid = (
            width and height and math.isfinite(east + north + width + height + angle) and len(fields) <= 10
        )
    except ValueError:
        valid = False
    if not valid:
        raise InputError(f"{header.name}: 'map info' lacks a position or a pixel size; correct or remove it")
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    x, y = east - (col - 1) * width, north + (row - 1) * height
    transform = (x, cos * width, sin * width, y, sin * height, -cos * height)
    if abs(angle) == 180:  # GDAL's way to say that rows run northwards
        transform = (x, width, 0.0, y, 0.0, height)
    return _crs(header, [field.lower() for field in fields], extras.get("units")), transform


def map_info_lines(grid: Grid) -> list[str]:
    """The header lines that `read_map_info` turns back into this grid's CRS and transform."""
    if grid.transform is None:
        return []
    wkt, (x, x_col, x_row, y, y_col, y_row) = grid.crs, grid.transform.to_gdal()
    turn = math.atan2(x_row, x_col) if x_row or y_col else 0.0
    cos, sin = math.cos(turn), math.sin(turn)
    width, height = cos * x_col + sin * x_row, sin * y_col - cos * y_row
    if abs(cos * y_col + sin * y_row) > 1e-9 * abs(height):
        raise InputError("ENVI's map info cannot hold this scene's sheared grid; export GeoTIFF instead")
    if crs := parse_crs(wkt):
        with suppress(RuntimeError):  # ESRI's form cannot express every system.
            wkt = crs.to_wkt("WKT1_ESRI")
    name, datum = header_text(wkt.split('"')[1]) if wkt and '"' in wkt else "Arbitrary", []
    if crs and (zone := crs.utm_zone) and same_crs(wkt, utm_wkt(int(zone[:-1]), zone[-1] == "S")):
        name, datum = "UTM", [zone[:-1], "North" if zone[-1] == "N" else "South", "WGS-84", "units=Meters"]
    elif same_crs(wkt, DEGREES):
        # Without the WKT, whose ESRI form GDAL does not know for EPSG:4326.
        name, datum, wkt = "Geographic Lat/Lon", ["WGS-84", "units=Degrees"], None
    rotation = [f"rotation={math.degrees(turn):.15g}"] if turn else []
    fields = [name, "1", "1", *(f"{term:.15g}" for term in (x, y, width, height)), *datum, *rotation]
    lines = [f"map info = {{{', '.join(fields)}}}"]
    if wkt:
        lines.append("coordinate system string = {" + re.sub(r"[{}\s]+", " ", wkt) + "}")
    return lines


def _crs(header: Header, fields: list[str], units: str | None) -> str | None:
    stated = header.get("coordinate system string", "").replace("\n", "")
    if not stated and fields[0] in ("arbitrary", "pixel based"):
        return None
    if not stated and re.sub(r"\W", "", fields[-1]) == "wgs84":
        if fields[0].startswith("geographic"):
            return to_wkt(DEGREES)
        if fields[0] == "utm" and len(fields) == 10 and fields[7].isdigit() and units in (None, "meters"):
            return utm_wkt(int(fields[7]), south=fields[8].startswith("s"))
    wkt = (_ask_gdal(header) if importlib.util.find_spec("rasterio") else None) or stated
    if not wkt:
        text = f"{header.name}: the projection '{fields[0]}' is left out (it may need the 'geo' extra)"
        warn("unknown_crs", text)
    return wkt or None


def _ask_gdal(header: Header) -> str | None:
    """GDAL knows ENVI's projections and datums. It gets a one-pixel image with a tidied header."""
    from rasterio.io import MemoryFile

    text = "ENVI\nsamples = 2\nlines = 1\nbands = 1\ndata type = 1\ninterleave = bsq\n"
    text += "".join(f"{key} = {{{header[key].replace(chr(10), '')}}}\n" for key in _MAP_KEYS if key in header)
    folder = uuid.uuid4().hex
    with (
        MemoryFile(text.encode(), dirname=folder, filename="map.hdr"),
        MemoryFile(b"\0\0", dirname=folder, filename="map.img") as image,
        open_raster(image.name) as raster,
    ):
        return raster.crs.to_wkt() if raster.crs else None

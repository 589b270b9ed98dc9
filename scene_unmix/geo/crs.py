"""Coordinate systems. They travel as WKT, and pyproj is imported only when one has to be understood."""

from functools import lru_cache
from typing import Any

import numpy as np

from scene_unmix.core.notes import warn
from scene_unmix.errors import InputError

DEGREES = "EPSG:4326"


@lru_cache(maxsize=64)
def parse_crs(text: str | None) -> Any:
    """The `pyproj.CRS` of WKT, a PROJ string or a code such as ESRI:102003; None if it is unknown."""
    if not text:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_user_input(int(text) if text.isdecimal() else text)
    except pyproj.exceptions.CRSError:
        return None


def to_wkt(crs: Any) -> str | None:
    """WKT stays as it is. What cannot be understood gives None, with a warning."""
    text = str(crs).strip()
    if "[" in text:
        return text
    if (known := parse_crs(text)) is None:
        problem = f"The coordinate system '{text}' is left out, as it is no known code or definition."
        warn("unknown_crs", problem)
        return None
    try:
        # Every GIS reads this form. Without its axes, EPSG:3035 would differ from that of a GeoTIFF.
        return known.to_wkt("WKT1_GDAL", output_axis_rule=True)
    except RuntimeError:  # It cannot express the newer projections.
        return known.to_wkt()


def utm_wkt(zone: int, south: bool) -> str | None:
    """Of a UTM zone on WGS 84."""
    return to_wkt(32600 + 100 * south + zone)


def same_crs(first: str | None, second: str | None) -> bool:
    """The order of latitude and longitude does not count, since x is always the longitude here."""
    if first == second or not (first and second):
        return first == second
    known = parse_crs(first), parse_crs(second)
    return all(known) and known[0].equals(known[1], ignore_axis_order=True)


def is_geographic(crs: Any) -> bool:
    known = parse_crs(crs and str(crs))
    return bool(known and known.is_geographic)


def reproject(xy: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """Points (point, 2) in another system; NaN where that does not reach."""
    if source == target or not len(xy):
        return xy
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"Cannot relate the coordinate system to the scene's ({str(error)[:120]}): "
            "name one such as EPSG:32633",
            code="unrelated_crs",
        ) from None
    x, y = xy.T if len(xy) > 1 else xy.T.tolist()  # pyproj takes an array of one for a number.
    moved = np.column_stack(transformer.transform(x, y))
    return np.where(np.isfinite(moved), moved, np.nan)

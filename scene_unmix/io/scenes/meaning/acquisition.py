"""When a scene was taken, from its time coordinate, its metadata or its name."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.io.scenes.arrays.entries import Entries, is_time, leaf

# The tags that state it, the most trusted first, and then the names that may hold it. TIFF's own DateTime is
# when the file was written.
_LABELS = (
    "time_coordinate",
    "acquired",
    "datetime|start_datetime|(product_)?start_?time|time_coverage_start|sensing_time",
    "acquisition_?(date)?_?(time)?|date_acquired",
    "landsat_product_id|product_uri|band_files",
    "id",
    "file_id",
)
_DATE = re.compile(
    r"(?<!\d)(?P<year>19[7-9]\d|20\d\d)"
    r"(?:(?P<dash>[-_]?)(?P<month>[01]\d)(?P=dash)(?P<day>[0-3]\d)|(?P<doy>[0-3]\d\d))"
    r"(?:[Tt_ ]?(?P<clock>[0-2]\d(?P<colon>:?)[0-5]\d(?P=colon)[0-5]\d)"
    r"(?:\.\d+)?(?P<zone>[+-]\d\d:\d\d)?)?(?!\d)"
)
_BEFORE_DAY_OF_YEAR = r"(HLS\.\w+\.\w+\.|\.A|doy)$"  # Elsewhere seven digits are more likely a serial number.


def acquired(labels: Mapping[str, Any]) -> str | None:
    """ISO 8601 in UTC, without a zone: 2023-06-01T10:15:59, or 2023-06-01 where no time of day is given."""
    texts = (str(labels[key]) for pattern in _LABELS for key in labels if re.fullmatch(pattern, key))
    return next(filter(None, map(_first_date, texts)), None)


def _first_date(text: str) -> str | None:
    text = re.sub(r"L[COTE][4-9]\d{6}(?=\d{7}[A-Z]{3})", "doy", text)  # The path and row of an old Landsat ID
    for found in _DATE.finditer(text):
        if found["doy"] and not re.search(_BEFORE_DAY_OF_YEAR, text[: found.start()]):
            continue
        day, form = (found["doy"], "%j") if found["doy"] else (found["month"] + found["day"], "%m%d")
        clock = (found["clock"] or "000000").replace(":", "") + (found["zone"] or "+00:00")
        try:
            time = datetime.strptime(f"{found['year']} {day} {clock}", f"%Y {form} %H%M%S%z").astimezone(UTC)
        except ValueError:
            continue
        return time.strftime("%Y-%m-%dT%H:%M:%S" if found["clock"] else "%Y-%m-%d")
    return None


def time_coordinate(entries: Entries) -> dict[str, str]:
    """As a label, the time of an array that has only one."""
    for name, entry in entries.items():
        if is_time(leaf(name)) and np.prod(entry.shape) == 1:
            variable = xr.Variable((), np.ravel(entry.load())[0], entry.attrs)
            try:
                time = xr.decode_cf(xr.Dataset({"time": variable}))["time"].values
            except (ValueError, OverflowError):  # Units or a calendar that NumPy has no dates for
                continue
            return {"time_coordinate": str(time)}
    return {}

"""Dates: finding them in names, metadata and tables, and writing them."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.core.text import listing
from scene_unmix.errors import InputError

_YEAR = r"(?P<Y>(?:19[7-9]|20\d)\d)"
_CLOCK = (
    r"(?:[Tt_-]?| (?=\d\d:))(?P<H>[0-2]\d):?(?P<M>[0-5]\d):?(?P<S>[0-5]\d)(?:\.\d+)?(?P<z>[+-]\d\d:\d\d)?"
)
_DAY = re.compile(
    rf"(?<!\d){_YEAR}(?:(?P<dash>[-_.]?)(?P<m>[01]\d)(?P=dash)(?P<d>[0-3]\d)|(?P<j>[0-3]\d\d))"
    rf"(?:{_CLOCK})?(?!\d)"
)
_PERIOD = re.compile(rf"(?<![^\W_]){_YEAR}(?:[-_]?(?P<m>[01]\d))?(?![^\W_])")  # of a composite
_OLD_LANDSAT = re.compile(r"(L[COTE]\d{7})(?=\d{7}[A-Z]{3})")  # Path and row run straight into the date.
# Elsewhere seven digits may as well be a serial number.
_BEFORE_DAY_OF_YEAR = re.compile(r"(HLS\.\w+\.\w+\.|\.A|doy|L[COTE]\d{7}_)$")


def scene_date(name: str, acquired: str = "") -> np.datetime64 | None:
    """A day in the scene's name, else the day in its metadata, else a month or a year in its name.

    The name comes first, since the tiles of one pass share its time and differ by seconds in their metadata.
    """
    found = chain(_dates(name, _DAY), _dates(acquired, _DAY), _dates(name, _PERIOD))
    return next((time for time, _ in found), None)


def date_in(name: str) -> tuple[np.datetime64 | None, str]:
    """The first date in a name, and what stands before it.

    A date is 20230601, 2023-06-01 or 2023152, with or without a time; failing that, 2023-06 or 2023.
    """
    for time, found in chain(_dates(name, _DAY), _dates(name, _PERIOD)):
        return time, found.string[: found.start()]
    return None, name


def stated_day(text: str) -> str | None:
    """The first day that is surely one, as 2023-06-01T10:15:59, or 2023-06-01 if it has no time."""
    for time, found in _dates(text, _DAY):
        if not found["j"] or _BEFORE_DAY_OF_YEAR.search(found.string[: found.start()]):
            return str(np.datetime_as_string(time, "s" if found["H"] else "D"))
    return None


def _dates(text: str, form: re.Pattern[str]) -> Iterator[tuple[np.datetime64, re.Match[str]]]:
    """The valid dates of this form, in UTC."""
    for found in form.finditer(_OLD_LANDSAT.sub(r"\1_", text)):
        fields = {f"%{key}": found[key] for key in "YmdjHMSz" if found.groupdict().get(key)}
        with contextlib.suppress(ValueError):
            time = datetime.strptime(" ".join(fields.values()), " ".join(fields))
            yield np.datetime64(time.replace(tzinfo=None) - (time.utcoffset() or timedelta()), "ns"), found


def axis_times(values: np.ndarray, dim: str) -> np.ndarray:
    """A time axis as datetime64[ns] in UTC. Numbered steps, such as months or years, keep their numbers."""
    if not len(values):
        raise InputError(f"The scene has no steps along '{dim}': check the search or the selection of dates")
    if values.dtype.kind not in "iuf":
        try:
            given = values if values.dtype.kind == "M" else [str(value) for value in values.tolist()]
            stamps = pd.to_datetime(given, utc=True, format="ISO8601")
            values = stamps.tz_localize(None).to_numpy("datetime64[ns]")
        except ValueError:
            raise InputError(
                f"The steps along '{dim}' are neither numbers nor dates such as 2023-06-01 (the first is "
                f"{str(values[0])[:40]!r}): give them dates with assign_coords"
            ) from None
    if (missing := np.isnan(values)).any():
        raise InputError(f"Step {missing.argmax()} along '{dim}' has no date: give it one, or drop it")
    return values


def date_labels(times: Any) -> list[str]:
    """Days as 2023-06-01, with as much of the time as tells them apart; or the numbers of undated steps."""
    times = np.atleast_1d(times)
    if times.dtype.kind != "M":
        return [f"{step:.12g}" if isinstance(step, Real) else str(step) for step in times.tolist()]
    units = (unit for unit in ("D", "s", "ms") if len(set(times.astype(f"M8[{unit}]"))) == len(times))
    unit: Any = next(units, "ns")
    return np.datetime_as_string(times, unit).tolist()


def some_dates(labels: Sequence[str]) -> str:
    """For a message."""
    return listing(labels, 4)


def column_dates(cells: Any) -> np.ndarray:
    """From a pandas Series of text, indexed by the numbers of its rows. A blank gives NaT.

    Days and months may come in either order, as long as only one order fits the whole column.
    """
    given = cells[cells != ""].str.replace(r"^(\d{8})\.0$", r"\1", regex=True)
    ways: list[dict[str, Any]] = [{"format": "ISO8601"}]
    if len(given) and re.match(r"\d\d?[-/.]\d\d?[-/.]\d{4}", given.iloc[0]):
        given = given.str.extract(r"^(\S+)")[0].str.replace(r"[-/]", ".", regex=True)
        ways = [{"format": "%d.%m.%Y"}, {"format": "%m.%d.%Y"}][: 1 if "." in cells.max()[:3] else 2]
    elif given.str.contains(r"[^\W\d_]{3}").all():
        ways = [{"format": "mixed"}]
    with warnings.catch_warnings(action="ignore"):
        readings = [pd.to_datetime(given, errors="coerce", utc=True, **way) for way in ways]
    whole = [dates for dates in readings if dates.notna().all()]
    if not whole or not whole[0].equals(whole[-1]):
        row = (whole[0] != whole[-1] if whole else readings[0].isna()).idxmax()
        raise InputError(f"the date '{cells[row][:40]}' in row {row} is unclear: write dates like 2024-03-31")
    return whole[0].dt.tz_localize(None).reindex(cells.index).to_numpy("datetime64[ns]")

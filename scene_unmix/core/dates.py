"""Dates: finding them in names and metadata, and writing them."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np

from scene_unmix.core.text import listing

_CLOCK = r"(?:[Tt_-]?(?P<H>[0-2]\d):?(?P<M>[0-5]\d):?(?P<S>[0-5]\d))?"
_DATE = re.compile(
    rf"(?<!\d)(?P<Y>(?:19[7-9]|20\d)\d)(?:(?P<dash>[-_.]?)(?P<m>[01]\d)(?P=dash)(?P<d>[0-3]\d)|(?P<j>[0-3]\d\d))"
    rf"{_CLOCK}(?!\d)"
)
_PERIOD = re.compile(
    r"(?<![^\W_])(?P<Y>(?:19[7-9]|20\d)\d)(?:[-_]?(?P<m>[01]\d))?(?![^\W_])"
)  # of a composite
_OLD_LANDSAT = re.compile(r"^(L[COTE]\d{7})(?=\d{7}[A-Z]{3})")  # path and row run straight into the date


def date_in(name: str) -> tuple[np.datetime64 | None, str]:
    """The first date in a name, and what stands before it.

    A date is 20230601, 2023-06-01 or 2023152, with or without a time; failing that, 2023-06 or 2023.
    """
    name = _OLD_LANDSAT.sub(r"\1_", name)
    for found in *_DATE.finditer(name), *_PERIOD.finditer(name):
        fields = [key for key in "YmdjHMS" if found.groupdict().get(key)]
        with contextlib.suppress(ValueError):
            time = datetime.strptime(
                " ".join(found[key] for key in fields), " ".join(f"%{k}" for k in fields)
            )
            return np.datetime64(time, "ns"), name[: found.start()]
    return None, name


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

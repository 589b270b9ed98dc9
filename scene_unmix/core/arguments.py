"""Checks of the values that users pass, each with one wording."""

import math
from collections.abc import Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

from scene_unmix.errors import InputError


def check_choice(name: str, value: object, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def is_count(value: object, least: int = 1) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def check_count(name: str, value: Any, least: int = 1) -> int:
    if not is_count(value, least):
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """`value` as a float, if it is a finite number that is not negative."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(number, Real) and not isinstance(number, bool):
        result = float(number)
        if math.isfinite(result) and (result > 0 if positive else result >= 0):
            return result
    raise InputError(f"{name} must be a number {'above 0' if positive else 'of 0 or more'}, not {value!r}")


def fields_among(kind: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options that are fields of a dataclass."""
    return {field.name: options[field.name] for field in fields(kind) if field.name in options}

"""The bands that the user chooses or ignores, by name or number."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.scenes.arrays.cubes import take_bands
from scene_unmix.io.scenes.product import Product
from scene_unmix.io.sensors import Sensor, band_key


def items(value: Any, flag: str) -> list[str] | None:
    """From "B2,B3", "1-10,15" or a sequence."""
    if value is None:
        return None
    listed = value.split(",") if isinstance(value, str) else np.ravel(np.array(value, object)).tolist()
    if not listed or not all(texts := [str(item).strip() for item in listed]):
        raise InputError(
            f"{flag} takes names or numbers with commas between, such as B2,B3,B4; not {value!r}"
        )
    return texts


def places(product: Product, sensor: Sensor | None, wanted: Sequence[str], flag: str) -> list[int]:
    found = [place for item in wanted for place in _places(product, sensor, item, flag)]
    return list(dict.fromkeys(found))


def _places(product: Product, sensor: Sensor | None, item: str, flag: str) -> Sequence[int]:
    names, count = product.band_names or [], product.cube.layout.shape[2]
    if numbers := re.fullmatch(r"(\d+)(?: ?- ?(\d+))?", item):
        first, last = int(numbers[1]), int(numbers[2] or numbers[1])
        if not 1 <= first <= last <= count:
            raise InputError(f"{flag} counts the scene's bands from 1 to {count}, so {item} is none of them")
        for number, name in enumerate(names[first - 1 : last], first):
            if (key := band_key(name) or "").startswith("B") and key != f"B{number}":
                raise InputError(f"The scene's band {number} is {name}, not B{number}; give {flag} the names")
        return range(first - 1, last)

    def meaning(name: str) -> object:
        return (sensor and sensor.band(name)) or band_key(name) or name

    found = [place for place, name in enumerate(names) if name.lower() == item.lower()]
    found = found or [place for place, name in enumerate(names) if meaning(name) == meaning(item)]
    if not found:
        has = (
            f"its bands are {', '.join(names[:20])}" if names else "its bands have no names, so give numbers"
        )
        raise InputError(f"{flag} names '{item}', which the scene does not have: {has}")
    return found


def keep_bands(product: Product, keep: list[int]) -> None:
    count, product.cube = product.cube.layout.shape[2], take_bands(product.cube, keep)
    for field in ("gain", "offset", "good_band", "wavelength", "fwhm"):
        if np.shape(values := getattr(product, field)) == (count,):
            setattr(product, field, values[keep])
    if product.convention and np.shape(product.convention.offset) == (count,):
        product.convention = replace(product.convention, offset=np.take(product.convention.offset, keep))
    for field in ("band_names", "response"):
        if values := getattr(product, field):
            setattr(product, field, [values[place] for place in keep])


def mark_bad(product: Product, bad: np.ndarray) -> None:
    product.good_band = ~bad if product.good_band is None else product.good_band & ~bad

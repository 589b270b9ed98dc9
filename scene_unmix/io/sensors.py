"""Which product and sensor a name tells, by the table in `io/products`."""

import re
from collections.abc import Sequence

from scene_unmix.errors import InputError
from scene_unmix.io.products.entry import Kind, Sensor
from scene_unmix.io.products.spelling import band_key
from scene_unmix.io.products.table import COMMON, PRODUCTS

SENSORS = {sensor.name: sensor for kind in PRODUCTS for sensor in kind.sensors} | {COMMON.name: COMMON}


def kinds_in(text: str) -> list[Kind]:
    """The products that a scene's names and IDs point to."""
    return [kind for kind in PRODUCTS if re.search(kind.known_by, text)]


def sensor_named(name: object) -> Sensor | None:
    word = re.sub(r"[^a-z0-9]", "", str(name).lower())
    return next((sensor for sensor in SENSORS.values() if re.fullmatch(sensor.spellings, word)), None)


def find_sensor(name: object) -> Sensor:
    if sensor := sensor_named(name):
        return sensor
    raise InputError(
        f"The sensor {name!r} is not one of {', '.join(sorted(SENSORS))}; for another, give its bands with "
        "--wavelengths or --response"
    )


def sensor_of_id(text: str) -> Sensor | None:
    """The sensor that a provider's name for a product or a file gives away."""
    told = (name for kind in PRODUCTS for pattern, name in kind.ids.items() if re.search(pattern, text))
    return SENSORS.get(next(told, ""))


def sensor_of_bands(names: Sequence[object]) -> Sensor | None:
    """The sensor that these names alone give away. B2, B3 and B4 give away none."""
    keys = {key for name in names if (key := band_key(name))}
    words = keys | {str(name).strip().lower() for name in names}

    def holds(term: str) -> bool:
        return any(re.fullmatch(term.removeprefix("-"), word) for word in words) != term.startswith("-")

    for sensor in SENSORS.values():
        if any(all(map(holds, sign.split())) for sign in sensor.signs):
            return as_spelled(sensor, " ".join(map(str, names)))
    return COMMON if keys and all(map(COMMON.band, keys)) else None


def as_spelled(sensor: Sensor, text: str) -> Sensor:
    """The sensor with the words for its bands that the provider named in `text` uses."""
    words = next((kind.words[sensor.family] for kind in kinds_in(text) if sensor.family in kind.words), None)
    return sensor.spelled(words) if words else sensor


def match_names(
    wanted: Sequence[object], offered: Sequence[object], sensor: Sensor | None = None
) -> list[int | None]:
    """For each of `wanted`, the place in `offered` of the same band, or None.

    With `sensor`, a number also matches a common name, as B2 does blue.
    """

    def keys(names: Sequence[object]) -> list[str]:
        own = sensor and as_spelled(SENSORS[sensor.name], " ".join(map(str, names)))
        bands = (own.band(name) if own else None for name in names)
        return [
            band.name if band else band_key(name) or str(name).strip().lower()
            for name, band in zip(names, bands, strict=True)
        ]

    places = {key: place for place, key in reversed(list(enumerate(keys(offered))))}
    return [places.get(key) for key in keys(wanted)]

"""Settles a scene's bands: their sensor and names, which of them stay, and where they lie."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.readers import sensors
from scene_unmix.readers.conventions import COMMON, Band, Sensor
from scene_unmix.readers.scenes.band_files import Responses, apply_responses
from scene_unmix.readers.scenes.product import Product
from scene_unmix.readers.scenes.values import is_quality_layer
from scene_unmix.readers.sensors import (
    SENSORS,
    as_spelled,
    band_key,
    kinds_in,
    sensor_named,
    sensor_of_bands,
    sensor_of_id,
)
from scene_unmix.readers.wavelengths import to_nanometres

_SENSOR_LABELS = ("sensor", "platform", "spacecraft_id", "spacecraft_name", "sensor_type", "constellation")
_NO_REFLECTANCE = (
    r"nd[a-z]{1,2}i(_.*)?|evi2?|savi|nbr2?|aot|wvp|tci.*|(.*_)?(qa|qc|st|msk)(_.*|\d+)|lwir.*|thermal.*|alpha"
    r"|oa_.*|.*_(stddev|variance|count)"
)
_ROUNDING = 5.0  # nm; catalogues give micrometres to two decimals
_NAME_THEM = "name them with --band-names, or give --wavelengths"

_MOST_NAMED = max(len(sensor.bands) for sensor in SENSORS.values())


@dataclass(frozen=True)
class BandOptions:
    """What the user says of the bands."""

    sensor: Sensor | None
    names: list[str] | None
    chosen: list[str] | None
    ignored: list[str] | None
    centres: np.ndarray | None
    widths: np.ndarray | None  # those that came with the centres
    fwhm: Any
    responses: Responses | None


def settle_bands(product: Product, options: BandOptions) -> None:
    def take_centres() -> bool:
        """The user may have listed every layer, only those that are bands, or only those chosen."""
        if (
            options.centres is not None
            and product.wavelength is None
            and len(options.centres) == product.band_count
        ):
            product.wavelength, product.fwhm = options.centres, options.widths
        return product.wavelength is not None

    if options.names:
        if len(options.names) != product.band_count:
            raise InputError(
                f"--band-names has {len(options.names)} names for a scene of {product.band_count} layers"
            )
        product.band_names = options.names
    given = options.centres is not None or options.responses is not None
    if options.centres is not None:
        product.wavelength = product.fwhm = None
    if given or options.sensor or options.names or options.fwhm is not None:
        product.response = None
    settled = product.response is not None  # It has been opened before.
    sensor = _settle_sensor(product, options.sensor)
    if sensor and not given and product.wavelength is None:
        _name_by_stack(product, sensor, options.sensor is not None)
    named = any(map(band_key, product.band_names or ()))
    is_known = sensor is not None and sensor is not COMMON and not given
    if named and (not take_centres() or is_known):
        _set_aside(product, sensor)
    take_centres()
    if options.chosen:
        _keep_bands(product, _band_places(product, sensor, options.chosen, "--bands"))
    if not take_centres() and options.centres is not None:
        raise InputError(
            f"{len(options.centres)} wavelengths were given for a scene of {product.band_count} bands"
        )
    if options.responses:
        apply_responses(product, sensor, options.responses)
    ignored = _band_places(product, sensor, options.ignored or (), "--ignore-bands")
    if not named:
        product.band_names = options.names and product.band_names  # Labels such as "Band 2" say nothing.

    bands = _identify(product, sensor)
    if sensor and (bands or not named):
        product.sensor = sensor.family
    if sensor and bands and not settled:
        _place_bands(product, sensor, bands, given)
        _leave_out_air(product, bands, [sensor.band(name) for name in options.chosen or ()])
    elif sensor is None and product.wavelength is None and named and product.band_count <= _MOST_NAMED:
        product.notes.info(
            "no_wavelengths",
            f"The names {', '.join(product.band_names or ())} do not tell the sensor, so the bands have no "
            "wavelengths; give --sensor or --wavelengths.",
        )
    if options.fwhm is not None:
        _set_widths(product, options.fwhm)
    if product.sensor and product.wavelength is not None and product.fwhm is not None:
        product.response = product.response or [sensors.FLAT] * product.band_count
    if ignored:
        _mark_bad(product, np.isin(np.arange(product.band_count), ignored))
    if product.bad_ranges and (nm := product.wavelength) is not None:
        _mark_bad(product, np.any([(nm >= low) & (nm <= high) for low, high in product.bad_ranges], 0))


def band_list(value: Any, flag: str) -> list[str] | None:
    """The bands that an option lists, from "B2,B3", "1-10,15" or a sequence."""
    if value is None:
        return None
    listed = value.split(",") if isinstance(value, str) else np.ravel(np.array(value, object)).tolist()
    if not listed or not all(texts := [str(item).strip() for item in listed]):
        raise InputError(
            f"{flag} takes names or numbers with commas between, such as B2,B3,B4; not {value!r}"
        )
    return texts


def _settle_sensor(product: Product, stated: Sensor | None) -> Sensor | None:
    """What the user, the metadata, the product's name or the band names say, in that order."""
    names = product.band_names or []
    if stated and product.format == "band files" and product.wavelength is None:
        # Unlike a layer's number, that in the name of a file such as band4.tif was chosen.
        names = product.band_names = [re.sub(r"(?i)(.*[_ -])?band[_ -]?(\d+a?)$", r"B\2", n) for n in names]
    named, by_id = [name for name in names if band_key(name)], sensor_of_id(product.identifiers())
    by_names = sensor_of_bands([*names, *(layer[0] for layer in product.layers)])

    def fits(sensor: Sensor) -> bool:
        """A stack whose bands are counted B1, B2, ... is none of these, whatever its file is called."""
        return 2 * sum(sensor.band(name) is not None for name in named) >= len(named)

    found = [*(sensor_named(product.labels.get(key)) for key in _SENSOR_LABELS), by_id, by_names]
    told = [sensor for sensor in found if sensor and fits(sensor)]
    if stated and told and told[0] is not COMMON and not _agree(stated, told[0], named):
        product.notes.guess(
            "other_sensor",
            f"The scene looks like {told[0].name}, but is read as {stated.name}, as --sensor says.",
        )
    sensor = stated or next(iter(told), None)
    if sensor is None:
        return None
    variants = [s for s in (stated, by_id, *told) if s and s.variant_of == sensor.family]
    return as_spelled(SENSORS[(variants or [sensor])[0].name], product.names())


def _agree(one: Sensor, other: Sensor, names: list[str]) -> bool:
    pairs = [(a, b) for name in names if (a := one.band(name)) and (b := other.band(name))]
    return one.family == other.family or (
        bool(pairs) and all(abs(a.centre - b.centre) <= max(a.width, b.width) / 2 for a, b in pairs)
    )


def _name_by_stack(product: Product, sensor: Sensor, stated: bool) -> None:
    """Name the layers of a file that does not, if the user or the provider vouches for the sensor."""
    names, count = product.band_names or [], product.band_count
    counted = [band_key(name) for name in names] == [f"B{n + 1}" for n in range(count)]
    usual = None if sensor is COMMON else sensor.stack(count)
    if any(map(sensor.band, names)):
        if counted and usual and usual != [band_key(name) for name in names] and names[0].upper() == "B1":
            product.notes.guess(
                "counted_bands",
                f"B1 to B{count} are taken as {sensor.name}'s bands of those names. If they only count the "
                f"layers of the usual stack ({', '.join(usual)}), {_NAME_THEM}.",
            )
    elif any(map(band_key, names)) and not counted:
        return
    elif usual and any(kind.stacked for kind in kinds_in(product.identifiers())):
        product.band_names = usual
    elif usual and stated:
        product.band_names = usual
        product.notes.guess(
            "usual_stack", f"The bands have no names, and are taken as {', '.join(usual)}; else {_NAME_THEM}."
        )
    elif stated:
        raise InputError(
            f"The scene's {count} bands have no names, and are no usual stack of {sensor.name}; {_NAME_THEM}"
        )


def _set_aside(product: Product, sensor: Sensor | None) -> None:
    """Take quality layers, indices and thermal bands out of the cube."""
    names = product.band_names or []

    def is_band(name: str) -> bool:
        if sensor and sensor is not COMMON:
            return sensor.band(name) is not None
        return not (is_quality_layer(name) or re.fullmatch(_NO_REFLECTANCE, name.lower()))

    keep = [place for place, name in enumerate(names) if is_band(name)]
    if len(keep) == len(names):
        return
    if 2 * len(keep) < sum(band_key(name) is not None for name in names) or not keep:
        raise InputError(
            f"The scene's layers ({', '.join(names[:14])}) are not the reflective bands of "
            f"{sensor.name if sensor else 'any sensor'}; correct --sensor, or give --wavelengths"
        )
    others = []
    for place, name in enumerate(names):
        if is_quality_layer(name):
            product.layers.append((name, product.cube.take([place]), {}))
        elif place not in keep:
            others.append(name or f"layer {place + 1}")
    product.leave_out(others)
    _keep_bands(product, keep)


def _keep_bands(product: Product, keep: list[int]) -> None:
    count, product.cube = product.band_count, product.cube.take(keep)
    for field in ("gain", "offset", "good_band", "wavelength", "fwhm"):
        if np.shape(values := getattr(product, field)) == (count,):
            setattr(product, field, values[keep])
    if product.convention and np.shape(product.convention.offset) == (count,):
        product.convention = replace(product.convention, offset=np.take(product.convention.offset, keep))
    for field in ("band_names", "response"):
        if values := getattr(product, field):
            setattr(product, field, [values[place] for place in keep])


def _band_places(product: Product, sensor: Sensor | None, wanted: Sequence[str], flag: str) -> list[int]:
    found = [place for item in wanted for place in _places_of(product, sensor, item, flag)]
    return list(dict.fromkeys(found))


def _places_of(product: Product, sensor: Sensor | None, item: str, flag: str) -> Sequence[int]:
    names, count = product.band_names or [], product.band_count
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


def _identify(product: Product, sensor: Sensor | None) -> list[Band]:
    """The sensor's band for each of the scene's, by name or else by wavelength; none unless all are found."""
    if sensor is None:
        return []
    if product.band_names:
        bands = [band for name in product.band_names if (band := sensor.band(name))]
    elif product.wavelength is not None and sensor is not COMMON:
        bands = list(dict.fromkeys(filter(None, (_band_at(sensor, centre) for centre in product.wavelength))))
    else:
        return []
    return bands if len(bands) == product.band_count else []


def _band_at(sensor: Sensor, centre: float) -> Band | None:
    """Of the bands that pass this wavelength, the one centred nearest to it."""
    passing = [band for band in sensor.bands if abs(band.centre - centre) <= band.width / 2 + _ROUNDING]
    return min(passing, key=lambda band: abs(band.centre - centre), default=None)


def _place_bands(product: Product, sensor: Sensor, bands: list[Band], given: bool) -> None:
    """Give the bands the sensor's responses, unless the user has `given` others or the file disagrees."""
    names, stated = product.band_names or [band.name for band in bands], product.wavelength
    if stated is None:
        if twice := [name for name, band in zip(names, bands, strict=True) if bands.count(band) > 1]:
            raise InputError(
                f"The scene has the same band more than once ({', '.join(twice[:6])}); choose among them "
                "with --bands, or give each band's centre with --wavelengths"
            )
    elif sensor is COMMON:
        return
    elif astray := [at for at, band in enumerate(bands) if _band_at(sensor, stated[at]) != band]:
        product.notes.guess(
            "bands_astray",
            f"Band {names[astray[0]]} is said to lie at {stated[astray[0]]:g} nm, but {sensor.name} has it "
            f"at {bands[astray[0]].centre:g} nm; check the order of the wavelengths.",
        )
        return
    elif given:
        product.fwhm = np.array([band.width for band in bands]) if product.fwhm is None else product.fwhm
        return
    elif not sensor.variant_of:  # The wavelengths may tell which satellite it is.
        kin = [(s, [s.band(b.name) or b for b in bands]) for s in SENSORS.values() if s.family == sensor.name]
        sensor, bands = min(kin, key=lambda item: np.abs(stated - [band.centre for band in item[1]]).sum())
    product.wavelength, product.fwhm = np.array([(band.centre, band.width) for band in bands]).T
    product.response = [sensors.of_band(sensor, band) for band in bands]
    if sensor is COMMON:
        guesses = (f"{name} {b.centre:g} ({b.width:g})" for name, b in zip(names, bands, strict=True))
        product.notes.guess(
            "guessed_bands",
            f"The sensor is not known, so the bands' centres (and widths) are guessed: {', '.join(guesses)} "
            "nm. A wrong guess biases the cover, above all on the red edge; give --sensor or --wavelengths.",
        )
    else:
        product.notes.info(
            "sensor_wavelengths",
            f"The bands {', '.join(names)} take {sensor.name}'s wavelengths; --sensor or --wavelengths "
            "changes that.",
        )


def _leave_out_air(product: Product, bands: list[Band], asked_for: list[Band | None]) -> None:
    air = np.array([not band.sees_ground and band not in asked_for for band in bands])
    if air.any():
        _mark_bad(product, air)
        names = np.array(product.band_names or [band.name for band in bands])[air]
        product.notes.info(
            "air_bands",
            f"The bands for cirrus and water vapour ({', '.join(names)}) do not show the ground, and are "
            "marked as bad; naming one in --bands keeps it.",
        )


def _mark_bad(product: Product, bad: np.ndarray) -> None:
    product.good_band = ~bad if product.good_band is None else product.good_band & ~bad


def _set_widths(product: Product, fwhm: Any) -> None:
    if product.wavelength is None:
        raise InputError("--fwhm needs wavelengths, and the scene has none; give them with --wavelengths")
    product.fwhm, product.response = to_nanometres(product.wavelength, "nm", fwhm)[1], None
    if product.fwhm is None or not np.all(product.fwhm > 0):
        raise InputError("--fwhm must be above 0")

"""Named bands: which sensor they are from, which layers are no bands, and where the bands lie."""

import re

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io import responses
from scene_unmix.io.products.entry import Band, Sensor
from scene_unmix.io.products.table import COMMON
from scene_unmix.io.scenes.arrays.cubes import take_bands
from scene_unmix.io.scenes.meaning.band_choice import keep_bands
from scene_unmix.io.scenes.meaning.quality import is_quality_layer
from scene_unmix.io.scenes.product import Product
from scene_unmix.io.sensors import (
    SENSORS,
    as_spelled,
    band_key,
    kinds_in,
    sensor_named,
    sensor_of_bands,
    sensor_of_id,
)

_SENSOR_LABELS = ("sensor", "platform", "spacecraft_id", "spacecraft_name", "sensor_type", "constellation")
_NO_REFLECTANCE = (
    r"nd[a-z]{1,2}i(_.*)?|evi2?|savi|nbr2?|aot|wvp|tci.*|(.*_)?(qa|qc|st|msk)(_.*|\d+)|lwir.*|thermal.*|alpha"
    r"|oa_.*|.*_(stddev|variance|count)"
)
_ROUNDING = 5.0  # nm; catalogues give micrometres to two decimals
_NAME_THEM = "name them with --band-names, or give --wavelengths"


def settle_sensor(product: Product, stated: Sensor | None) -> Sensor | None:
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
        product.warn(f"The scene looks like {told[0].name}, but is read as {stated.name}, as --sensor says.")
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


def name_by_stack(product: Product, sensor: Sensor, stated: bool) -> None:
    """Name the layers of a file that does not, if the user or the provider vouches for the sensor."""
    names, count = product.band_names or [], product.cube.layout.shape[2]
    counted = [band_key(name) for name in names] == [f"B{n + 1}" for n in range(count)]
    usual = None if sensor is COMMON else sensor.stack(count)
    if any(map(sensor.band, names)):
        if counted and usual and usual != [band_key(name) for name in names] and names[0].upper() == "B1":
            product.warn(
                f"B1 to B{count} are taken as {sensor.name}'s bands of those names. If they only count the "
                f"layers of the usual stack ({', '.join(usual)}), {_NAME_THEM}."
            )
    elif any(map(band_key, names)) and not counted:
        return
    elif usual and any(kind.stacked for kind in kinds_in(product.identifiers())):
        product.band_names = usual
    elif usual and stated:
        product.band_names = usual
        product.warn(f"The bands have no names, and are taken as {', '.join(usual)}; else {_NAME_THEM}.")
    elif stated:
        raise InputError(
            f"The scene's {count} bands have no names, and are no usual stack of {sensor.name}; {_NAME_THEM}"
        )


def set_aside(product: Product, sensor: Sensor | None) -> None:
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
            product.layers.append((name, take_bands(product.cube, [place]), {}))
        elif place not in keep:
            others.append(name or f"layer {place + 1}")
    product.leave_out(others)
    keep_bands(product, keep)


def identify(product: Product, sensor: Sensor | None) -> list[Band]:
    """The sensor's band for each of the scene's, by name or else by wavelength; none unless all are found."""
    if sensor is None:
        return []
    if product.band_names:
        bands = [band for name in product.band_names if (band := sensor.band(name))]
    elif product.wavelength is not None and sensor is not COMMON:
        bands = list(dict.fromkeys(filter(None, (_band_at(sensor, centre) for centre in product.wavelength))))
    else:
        return []
    return bands if len(bands) == product.cube.layout.shape[2] else []


def _band_at(sensor: Sensor, centre: float) -> Band | None:
    """Of the bands that pass this wavelength, the one centred nearest to it."""
    passing = [band for band in sensor.bands if abs(band.centre - centre) <= band.width / 2 + _ROUNDING]
    return min(passing, key=lambda band: abs(band.centre - centre), default=None)


def place_bands(product: Product, sensor: Sensor, bands: list[Band], given: bool) -> None:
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
        product.warn(
            f"Band {names[astray[0]]} is said to lie at {stated[astray[0]]:g} nm, but {sensor.name} has it "
            f"at {bands[astray[0]].centre:g} nm; check the order of the wavelengths."
        )
        return
    elif given:
        product.fwhm = np.array([band.width for band in bands]) if product.fwhm is None else product.fwhm
        return
    elif not sensor.variant_of:  # The wavelengths may tell which satellite it is.
        kin = [(s, [s.band(b.name) or b for b in bands]) for s in SENSORS.values() if s.family == sensor.name]
        sensor, bands = min(kin, key=lambda item: np.abs(stated - [band.centre for band in item[1]]).sum())
    product.wavelength, product.fwhm = np.array([(band.centre, band.width) for band in bands]).T
    product.response = [responses.of_band(sensor, band) for band in bands]
    if sensor is COMMON:
        guesses = (f"{name} {b.centre:g} ({b.width:g})" for name, b in zip(names, bands, strict=True))
        product.warn(
            f"The sensor is not known, so the bands' centres (and widths) are guessed: {', '.join(guesses)} "
            "nm. A wrong guess biases the cover, above all on the red edge; give --sensor or --wavelengths."
        )
    else:
        product.notes.append(
            f"The bands {', '.join(names)} take {sensor.name}'s wavelengths; --sensor or --wavelengths "
            "changes that."
        )

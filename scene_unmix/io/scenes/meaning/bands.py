"""Settle a scene's bands: their names, which of them stay, and where they lie."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io import responses
from scene_unmix.io.products.entry import Band, Sensor
from scene_unmix.io.products.table import COMMON
from scene_unmix.io.scenes.meaning import multispectral
from scene_unmix.io.scenes.meaning.band_choice import keep_bands, mark_bad, places
from scene_unmix.io.scenes.meaning.response_file import Responses, apply_responses
from scene_unmix.io.scenes.product import Product
from scene_unmix.io.sensors import SENSORS, band_key
from scene_unmix.io.wavelengths import to_nanometres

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
    def count() -> int:
        return product.cube.layout.shape[2]

    def take_centres() -> bool:
        """The user may have listed every layer, only those that are bands, or only those chosen."""
        if options.centres is not None and product.wavelength is None and len(options.centres) == count():
            product.wavelength, product.fwhm = options.centres, options.widths
        return product.wavelength is not None

    if options.names:
        if len(options.names) != count():
            raise InputError(f"--band-names has {len(options.names)} names for a scene of {count()} layers")
        product.band_names = options.names
    given = options.centres is not None or options.responses is not None
    if options.centres is not None:
        product.wavelength = product.fwhm = None
    if given or options.sensor or options.names or options.fwhm is not None:
        product.response = None
    settled = product.response is not None  # It has been opened before.
    sensor = multispectral.settle_sensor(product, options.sensor)
    if sensor and not given and product.wavelength is None:
        multispectral.name_by_stack(product, sensor, options.sensor is not None)
    named = any(map(band_key, product.band_names or ()))
    is_known = sensor is not None and sensor is not COMMON and not given
    if named and (not take_centres() or is_known):
        multispectral.set_aside(product, sensor)
    take_centres()
    if options.chosen:
        keep_bands(product, places(product, sensor, options.chosen, "--bands"))
    if not take_centres() and options.centres is not None:
        raise InputError(f"{len(options.centres)} wavelengths were given for a scene of {count()} bands")
    if options.responses:
        apply_responses(product, sensor, options.responses)
    ignored = places(product, sensor, options.ignored or (), "--ignore-bands")
    if not named:
        product.band_names = options.names and product.band_names  # Labels such as "Band 2" say nothing.

    bands = multispectral.identify(product, sensor)
    if sensor and (bands or not named):
        product.sensor = sensor.family
    if sensor and bands and not settled:
        multispectral.place_bands(product, sensor, bands, given)
        _leave_out_air(product, bands, [sensor.band(name) for name in options.chosen or ()])
    elif sensor is None and product.wavelength is None and named and count() <= _MOST_NAMED:
        product.notes.append(
            f"The names {', '.join(product.band_names or ())} do not tell the sensor, so the bands have no "
            "wavelengths; give --sensor or --wavelengths."
        )
    if options.fwhm is not None:
        _set_widths(product, options.fwhm)
    if product.sensor and product.wavelength is not None and product.fwhm is not None:
        product.response = product.response or [responses.FLAT] * count()
    if ignored:
        mark_bad(product, np.isin(np.arange(count()), ignored))
    if product.bad_ranges and (nm := product.wavelength) is not None:
        mark_bad(product, np.any([(nm >= low) & (nm <= high) for low, high in product.bad_ranges], 0))


def _leave_out_air(product: Product, bands: list[Band], asked_for: list[Band | None]) -> None:
    air = np.array([not band.sees_ground and band not in asked_for for band in bands])
    if air.any():
        mark_bad(product, air)
        names = np.array(product.band_names or [band.name for band in bands])[air]
        product.notes.append(
            f"The bands for cirrus and water vapour ({', '.join(names)}) do not show the ground, and are "
            "marked as bad; naming one in --bands keeps it."
        )


def _set_widths(product: Product, fwhm: Any) -> None:
    if product.wavelength is None:
        raise InputError("--fwhm needs wavelengths, and the scene has none; give them with --wavelengths")
    product.fwhm, product.response = to_nanometres(product.wavelength, "nm", fwhm)[1], None
    if product.fwhm is None or not np.all(product.fwhm > 0):
        raise InputError("--fwhm must be above 0")

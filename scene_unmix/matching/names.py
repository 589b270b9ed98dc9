"""Which band of the library goes with which of the scene, where wavelengths do not say."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import listing
from scene_unmix.io.sensors import SENSORS, Sensor, band_key, match_names, sensor_of_bands

_LABEL_SCENE = (
    "give the scene's band centres with wavelengths= (--wavelengths), or name its sensor with sensor= "
    "(--sensor)"
)
_LABEL_LIBRARY = "title the library's bands with their wavelengths, or as the scene's are named"


def band_coord(array: xr.DataArray | xr.Dataset, name: str) -> np.ndarray | None:
    variable = array.coords.variables.get(name)
    return None if variable is None else np.asarray(variable.to_numpy(), float)


def pair_bands(scene: xr.DataArray, library: xr.DataArray) -> tuple[np.ndarray, list[str]]:
    """For each band of the scene its place in the library or -1, and a note on how that was found."""
    ours, theirs = _names(scene), _names(library)
    centres = band_coord(scene, "wavelength")
    if theirs:
        their_sensor = sensor_of_bands(theirs)
        if ours:
            our_sensor = SENSORS.get(scene.attrs.get("sensor", "")) or sensor_of_bands(ours)
            return _by_name(ours, our_sensor, centres, theirs, their_sensor)
        if centres is not None and (paired := _by_centre(centres, theirs, their_sensor)):
            return paired
    for names, side, fix in ((ours, "scene", _LABEL_SCENE), (theirs, "library", _LABEL_LIBRARY)):
        if names and not _in_order(names):
            raise InputError(
                f"The {side}'s bands ({listing(names)}) are not in their usual order, and the other side has "
                f"no names to match them by; {fix if centres is not None else _LABEL_SCENE}"
            )
    return _by_position(scene, library)


def _names(array: xr.DataArray) -> list[str]:
    """The bands' names, if they are names of bands and not just labels of layers."""
    names = list(map(str, array["band_name"].to_numpy())) if "band_name" in array.coords else []
    counted = [re.fullmatch(r"(.*?)\d+\W*", name) for name in names]
    only_counts = all(counted) and len({label[1] for label in counted if label}) == 1
    return [] if only_counts and not any(map(band_key, names)) else names


def _counts_from_one(names: Sequence[str]) -> bool:
    """B1, B2, B3, ... are what many tools call the layers of any stack."""
    return all(re.fullmatch(rf"[bB]0*{number}", name) for number, name in enumerate(names, 1))


def _in_order(names: Sequence[str]) -> bool:
    """Whether a stack without names would have these bands in this order: by number or by wavelength."""
    keys = [band_key(name) or "" for name in names]
    if all(key.startswith("B") for key in keys):
        return keys == sorted(keys, key=lambda key: (int(key.strip("BA")), key))
    sensor = sensor_of_bands(names)
    centres = [band.centre for name in names if sensor and (band := sensor.band(name))]
    return centres == sorted(centres)


def _by_name(
    ours: list[str],
    our_sensor: Sensor | None,
    centres: np.ndarray | None,
    theirs: list[str],
    their_sensor: Sensor | None,
) -> tuple[np.ndarray, list[str]]:
    if ours == theirs:
        return np.arange(len(ours)), []
    # B5 is the red edge on Sentinel-2 and the near infrared on Landsat 8.
    sensors = [sensor for sensor in (our_sensor, their_sensor) if sensor and sensor.name != "common"]
    if len({sensor.name for sensor in sensors}) > 1:
        usual = np.array([band.centre if band else 0 for band in map(sensors[0].band, ours)])
        if paired := _by_centre(usual if centres is None else centres, theirs, their_sensor):
            return paired
        place = np.full(len(ours), -1)
    else:
        found = match_names(ours, theirs, sensors[0] if sensors else None)
        place = np.array([-1 if index is None else index for index in found])
    shared = np.count_nonzero(place >= 0)
    if shared < 2 and centres is not None and (paired := _by_centre(centres, theirs, their_sensor)):
        return paired
    only_counted = len(ours) == len(theirs) > shared and any(map(_counts_from_one, (ours, theirs)))
    if only_counted or shared < min(2, len(ours)):
        doubt = "one side may only be counting its bands" if only_counted else "too few are the same"
        raise InputError(
            f"The scene's bands are named {listing(ours, 13)} and the library's {listing(theirs, 13)}, and "
            f"{doubt}; {_LABEL_LIBRARY}" + ("" if centres is not None else f"; or {_LABEL_SCENE}")
        )
    return place, ["Bands were matched by name.", *_unused(theirs, place)]


def _by_centre(
    centres: np.ndarray, names: list[str], sensor: Sensor | None
) -> tuple[np.ndarray, list[str]] | None:
    """Pair named bands with wavelengths. Without a sensor, all that fit every band must agree."""
    needed = 2 if sensor else min(len(names), len(centres))
    pairings = {}
    for candidate in [sensor] if sensor else SENSORS.values():
        bands = [candidate.band(name) for name in names]
        table = np.array([(band.centre, band.width) if band else (np.inf, 0) for band in bands])
        distance = np.abs(centres[:, None] - table[:, 0])
        nearest, own = distance.argmin(1), np.arange(len(centres))
        paired = (distance.argmin(0)[nearest] == own) & (distance[own, nearest] <= table[nearest, 1] / 2)
        if paired.sum() >= needed and (sensor or all(bands)):
            pairings[candidate.name] = np.where(paired, nearest, -1)
    if len({tuple(place) for place in pairings.values()}) != 1:
        return None
    name, place = pairings.popitem()
    source = "that such bands usually have" if name == "common" or pairings else f"of {name}"
    return place, [
        f"The library's named bands were matched by the wavelengths {source}.",
        *_unused(names, place),
    ]


def _unused(names: list[str], place: np.ndarray) -> list[str]:
    spare = [name for index, name in enumerate(names) if index not in place]
    return [f"The scene has no band for the library's {listing(spare)}."] if spare else []


def _by_position(scene: xr.DataArray, library: xr.DataArray) -> tuple[np.ndarray, list[str]]:
    count, offered = scene.sizes["band"], library.sizes["band"]
    ours, theirs = ("wavelength" in array.coords for array in (scene, library))
    lacking = "the library has no" if ours else "the scene has no" if theirs else "neither has"
    if offered == count:
        labelled = ours or theirs or _names(scene) or _names(library)
        notes = [f"Bands were matched by position, since {lacking} wavelengths."]
        return np.arange(count), notes if labelled else []
    good = band_coord(scene, "good_band")
    if good is not None and not theirs and offered == np.count_nonzero(good):
        note = f"The library was matched by position to the scene's good bands: {lacking} wavelengths."
        return np.where(good != 0, np.cumsum(good != 0) - 1, -1), [note]
    # A scene is often stored without its bad bands, and the library lists them or leaves them blank.
    for kept in (band_coord(library, "good_band"), np.isfinite(library.to_numpy()).any(0)):
        if kept is not None and np.count_nonzero(kept) == count:
            note = f"The scene was matched by position to the library's {count} good bands of {offered}."
            return np.flatnonzero(kept), [note]
    fix = "give the library its wavelengths" if ours else _LABEL_SCENE
    if not ours and not theirs:
        fix = f"give the library its wavelengths and {_LABEL_SCENE}"
    if len(library) == count:
        turned = "spectra_in= (--spectra-in)"
        fix += f". It has {count} spectra: if it lies the other way round, transpose it or set {turned}"
    raise InputError(
        f"The scene has {count} bands and the library {offered}, and {lacking} wavelengths "
        f"to match them by; {fix}"
    )

"""Which of a scene's bands can be used: those that the library shares, and that both have values in."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from scene_unmix.core.notes import Notes
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.matching.resample import nearest_within
from scene_unmix.readers.libraries.spectra import ERROR_BARS, is_flat
from scene_unmix.readers.sensors import SENSORS, Sensor, band_key, band_order, match_names, sensor_of_bands

_LABEL_SCENE = (
    "give the scene's band centres with wavelengths= (--wavelengths), or name its sensor with sensor= "
    "(--sensor)"
)
_LABEL_LIBRARY = "title the library's bands with their wavelengths, or as the scene's are named"

_PIXELS = 256  # enough to judge brightness
_PIXELS_TO_CALL_CONSTANT = 16

_LEAST_COVER = 2 / 3  # of the bands that the median spectrum covers
_SPARE_BANDS = 0.05  # the share of bands that is given up without question to keep spectra with gaps


class UsableBands:
    """The scene's bands that are still in use, and a note for each reason that some are not."""

    def __init__(self, scene: xr.DataArray) -> None:
        self.wavelength = band_coord(scene, "wavelength")
        self.used = np.ones(scene.sizes["band"], bool)
        self.notes = Notes()

    def drop(self, unwanted: np.ndarray, reason: str) -> None:
        dropped = np.flatnonzero(unwanted & self.used)
        if not len(dropped):
            return
        self.used[dropped] = False
        count = f"{len(dropped)} band{'s' * (len(dropped) > 1)}"
        where = band_ranges(dropped, self.wavelength)
        self.notes.info("dropped_bands", f"Left out {count} {reason}: {where}.", bands=dropped.tolist())
        if not self.used.any():
            raise InputError(f"No band of the scene is left to unmix. {' '.join(self.notes.texts)}")


def band_coord(array: xr.DataArray | xr.Dataset, name: str) -> np.ndarray | None:
    variable = array.coords.variables.get(name)
    return None if variable is None else np.asarray(variable.to_numpy(), float)


def band_ranges(bands: np.ndarray, wavelength: np.ndarray | None) -> str:
    """Runs of bands in words."""
    labels = np.arange(bands.max() + 1) if wavelength is None else wavelength
    runs = np.split(bands, np.flatnonzero(np.diff(bands) > 1) + 1)
    ends = [dict.fromkeys(f"{end:.0f}" for end in (labels[run].min(), labels[run].max())) for run in runs]
    text = listing(["-".join(pair) for pair in ends], 8)
    return f"{text} (counting from 0)" if wavelength is None else f"{text} nm"


def pair_bands(scene: xr.DataArray, library: xr.DataArray, notes: Notes) -> np.ndarray:
    """For each band of the scene its place in the library or -1, where a side lacks wavelengths."""
    ours, theirs = _names(scene), _names(library)
    centres = band_coord(scene, "wavelength")
    if theirs:
        if ours:
            our_sensor = SENSORS.get(scene.attrs.get("sensor", "")) or sensor_of_bands(ours)
            return _by_name(ours, our_sensor, centres, theirs, notes)
        if (place := _by_centre(centres, theirs, notes)) is not None:
            return place
    for names, side, fix in ((ours, "scene", _LABEL_SCENE), (theirs, "library", _LABEL_LIBRARY)):
        if names and not _in_order(names):
            raise InputError(
                f"The {side}'s bands ({listing(names)}) are not in their usual order, and the other side has "
                f"no names to match them by; {fix if centres is not None else _LABEL_SCENE}"
            )
    return _by_position(scene, library, notes)


def ignored_bands(bands: UsableBands, ignore: Iterable[Sequence[float]]) -> np.ndarray:
    """`ignore` holds (from, to) ranges, as the options have checked them."""
    ranges = np.array(list(ignore), dtype=float)
    if not ranges.size:
        return np.zeros_like(bands.used)
    if bands.wavelength is None:
        raise InputError(
            "Wavelength ranges cannot be ignored, since neither scene nor library has wavelengths; "
            "give the scene's with wavelengths= (--wavelengths)"
        )
    ranges[ranges[:, 1] < 100] *= 1000  # Only micrometres are that small.
    return np.any((bands.wavelength >= ranges[:, :1]) & (bands.wavelength <= ranges[:, 1:]), axis=0)


def drop_dead_bands(bands: UsableBands, sample: np.ndarray) -> np.ndarray:
    """Drop the bands that hold no data or a single value, and return a few of the pixels with data."""
    pixels = _with_data(sample[_spread(len(sample))])
    if len(pixels) < _PIXELS // 2 < len(sample) // 2:
        sample = _with_data(sample)
        pixels = sample[_spread(len(sample))]
    if not len(pixels):
        if np.isfinite(sample).any():
            return pixels
        raise InputError("The scene has no data: every pixel that was sampled is empty or fill")
    low, high = np.fmin.reduce(pixels), np.fmax.reduce(pixels)
    suspects, counts = np.flatnonzero(~(low < high)), np.zeros(len(low), int)
    if len(suspects):
        # The few pixels may have missed what varies, so ask them all. Zeros among other values are fill.
        values = sample[:, suspects]
        values = np.where((values == 0) & (low[suspects] != 0), np.nan, values)
        low[suspects], high[suspects] = np.fmin.reduce(values), np.fmax.reduce(values)
        counts[suspects] = np.isfinite(values).sum(0)
    bands.drop(np.isnan(low), "with no data")
    constant = low == high
    uniform_scene = constant[bands.used].mean() > 0.5
    # Where a constant could be chance, only a marker such as EMIT's -0.01 is taken for one.
    constant &= (low < 0) | ((counts >= _PIXELS_TO_CALL_CONSTANT) & ~uniform_scene)
    bands.drop(constant, "with the same value in every pixel")
    return pixels


def filled_bands(values: np.ndarray) -> np.ndarray:
    """The bands at which every spectrum holds zero, or one marker, in place of a measurement."""
    shaped = values[~is_flat(values)]  # Shade says nothing either way.
    if not len(shaped):
        return np.zeros(values.shape[1], bool)
    low, high = np.fmin.reduce(shaped), np.fmax.reduce(shaped)
    # Spectra may cross at a positive value, but different ones do not stay on it together.
    several = np.any(low < high) & (np.isfinite(shaped).sum(0) > 1)
    plateau = np.zeros(len(low), bool)
    for value in np.unique(low[(low == high) & (low > 0) & several]):
        middles = np.convolve((low == value) & (high == value), np.ones(3))[1:-1] == 3
        plateau |= np.convolve(middles, np.ones(3))[1:-1] > 0
    return plateau | ((low == high) & (low <= 0) & (several | (low == 0)))


def settle_gaps(bands: UsableBands, spectra: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Each gap costs either its bands or its spectrum. Drop the bands, and return the spectra kept."""
    usable = np.ones(len(spectra), bool)

    def drop(unwanted: np.ndarray, reason: str) -> None:
        dropped = [names[row] for row in np.flatnonzero(unwanted & usable)]
        usable[unwanted] = False
        if dropped:
            count = f"{len(dropped):,} spectr{'a' if len(dropped) > 1 else 'um'}"
            which = listing([" ".join(name.split()) for name in dropped], 4)
            bands.notes.info("dropped_spectra", f"Left out {count} {reason}: {which}.", names=dropped)
        if not usable.any():
            raise InputError(f"No spectrum of the library can be used. {bands.notes[-1].text}")

    def drop_blank() -> None:
        values = spectra[:, bands.used]
        blank = ~np.any(values > 0, axis=1)
        if not np.all(blank[usable]):
            blank &= ~np.all(values == 0, axis=1)  # Beside other spectra, that is shade.
        drop(blank, "with no value above zero in the bands used")

    drop(np.array([bool(ERROR_BARS.match(name)) for name in names]), "holding only error bars")
    drop_blank()
    missing = np.isnan(spectra) & bands.used
    if missing[usable].any():
        covered = bands.used.sum() - missing.sum(1)
        drop(covered < _LEAST_COVER * np.median(covered[usable]), "covering too little of the range")
        unwanted = np.zeros_like(bands.used)
        unwanted[bands.used] = _bands_to_give_up(missing[np.ix_(usable, bands.used)])
        bands.drop(unwanted, "in gaps of the library's spectra")
        drop(np.any(missing[:, bands.used], axis=1), "with gaps in bands that the others cover")
        drop_blank()
    if shade := [names[row] for row in np.flatnonzero(usable & ~spectra[:, bands.used].any(1))]:
        bands.notes.info("shade", f"Zero in every band used, and so taken for shade: {listing(shade, 4)}.")
    return usable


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
    if all((band_key(name) or "").startswith("B") for name in names):
        return list(names) == band_order(names)
    sensor = sensor_of_bands(names)
    centres = [band.centre for name in names if sensor and (band := sensor.band(name))]
    return centres == sorted(centres)


def _by_name(
    ours: list[str], our_sensor: Sensor | None, centres: np.ndarray | None, theirs: list[str], notes: Notes
) -> np.ndarray:
    if ours == theirs:
        return np.arange(len(ours))
    # B5 is the red edge on Sentinel-2 and the near infrared on Landsat 8.
    sensors = [one for one in (our_sensor, sensor_of_bands(theirs)) if one and one.name != "common"]
    if len({sensor.name for sensor in sensors}) > 1:
        usual = np.array([band.centre if band else 0 for band in map(sensors[0].band, ours)])
        if (paired := _by_centre(usual if centres is None else centres, theirs, notes)) is not None:
            return paired
        place = np.full(len(ours), -1)
    else:
        found = match_names(ours, theirs, sensors[0] if sensors else None)
        place = np.array([-1 if index is None else index for index in found])
    shared = np.count_nonzero(place >= 0)
    if shared < 2 and (paired := _by_centre(centres, theirs, notes)) is not None:
        return paired
    only_counted = len(ours) == len(theirs) > shared and any(map(_counts_from_one, (ours, theirs)))
    if only_counted or shared < min(2, len(ours)):
        doubt = "one side may only be counting its bands" if only_counted else "too few are the same"
        raise InputError(
            f"The scene's bands are named {listing(ours, 13)} and the library's {listing(theirs, 13)}, and "
            f"{doubt}; {_LABEL_LIBRARY}" + ("" if centres is not None else f"; or {_LABEL_SCENE}")
        )
    notes.info("paired_bands", "Bands were matched by name.")
    _note_unused(theirs, place, notes)
    return place


def _by_centre(centres: np.ndarray | None, names: list[str], notes: Notes) -> np.ndarray | None:
    """Pair named bands with wavelengths. Without a sensor, all that fit every band must agree."""
    if centres is None:
        return None
    sensor = sensor_of_bands(names)
    needed = 2 if sensor else min(len(names), len(centres))
    pairings = {}
    for candidate in [sensor] if sensor else SENSORS.values():
        bands = [candidate.band(name) for name in names]
        table = np.array([(band.centre, band.width) if band else (np.inf, 0) for band in bands])
        place = nearest_within(centres, table[:, 0], table[:, 1] / 2)
        if np.sum(place >= 0) >= needed and (sensor or all(bands)):
            pairings[candidate.name] = place
    if len({tuple(place) for place in pairings.values()}) != 1:
        return None
    name, place = pairings.popitem()
    source = "that such bands usually have" if name == "common" or pairings else f"of {name}"
    notes.info("paired_bands", f"The library's named bands were matched by the wavelengths {source}.")
    _note_unused(names, place, notes)
    return place


def _note_unused(names: list[str], place: np.ndarray, notes: Notes) -> None:
    if spare := [name for index, name in enumerate(names) if index not in place]:
        notes.info("unused_bands", f"The scene has no band for the library's {listing(spare)}.")


def _by_position(scene: xr.DataArray, library: xr.DataArray, notes: Notes) -> np.ndarray:
    count, offered = scene.sizes["band"], library.sizes["band"]
    ours, theirs = ("wavelength" in array.coords for array in (scene, library))
    lacking = "the library has no" if ours else "the scene has no" if theirs else "neither has"
    if offered == count:
        if ours or theirs or _names(scene) or _names(library):
            notes.info("paired_bands", f"Bands were matched by position, since {lacking} wavelengths.")
        return np.arange(count)
    good = band_coord(scene, "good_band")
    if good is not None and not theirs and offered == np.count_nonzero(good):
        note = f"The library was matched by position to the scene's good bands: {lacking} wavelengths."
        notes.info("paired_bands", note)
        return np.where(good != 0, np.cumsum(good != 0) - 1, -1)
    # A scene is often stored without its bad bands, and the library lists them or leaves them blank.
    for kept in (band_coord(library, "good_band"), np.isfinite(library.to_numpy()).any(0)):
        if kept is not None and np.count_nonzero(kept) == count:
            note = f"The scene was matched by position to the library's {count} good bands of {offered}."
            notes.info("paired_bands", note)
            return np.flatnonzero(kept)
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


def _spread(count: int) -> np.ndarray:
    """A fixed choice of rows. Golden-ratio steps do not fall into step with the scene's columns."""
    if count <= _PIXELS:
        return np.arange(count)
    return (np.arange(_PIXELS) * (np.sqrt(5) - 1) / 2 % 1 * count).astype(int)


def _with_data(pixels: np.ndarray) -> np.ndarray:
    return pixels[(np.abs(pixels) > 0).any(1)]


def _bands_to_give_up(missing: np.ndarray) -> np.ndarray:
    """Give up the most often missing bands for as long as that keeps enough more spectra."""
    count = missing.shape[1]
    order = np.argsort(-missing.sum(0), kind="stable")
    # A spectrum is whole once the first `needs` bands of that order are gone.
    needs = (missing[:, order] * np.arange(1, count + 1)).max(1)
    spectra_kept = np.cumsum(np.bincount(needs, minlength=count + 1))
    bands_kept = np.minimum(1 - np.arange(count + 1) / count, 1 - _SPARE_BANDS)
    # A lost material harms more than a lost band: one spectrum in ten is worth a third of the bands.
    unwanted = np.zeros(count, bool)
    unwanted[order[: np.argmax(spectra_kept.astype(float) ** 4 * bands_kept)]] = True
    return unwanted

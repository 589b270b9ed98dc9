"""Bring a library onto a scene's bands and into its units, and report what that took."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import ERROR_BARS, listing
from scene_unmix.prepare.resampling import resample, same_bands
from scene_unmix.prepare.scale import library_factor

_PIXELS = 256  # enough to judge brightness
_PIXELS_TO_CALL_CONSTANT = 16
_LEAST_COVER = 2 / 3  # of the bands that the median spectrum covers
_SPARE_BANDS = 0.05  # the share of bands that is given up without question to keep spectra with gaps


@dataclass(frozen=True)
class Match:
    """A library as it is used on one scene."""

    bands: np.ndarray  # positions of the scene's bands that are used, ascending
    spectra: np.ndarray  # (endmember, len(bands)), finite, in the scene's units; zeros where not usable
    names: tuple[str, ...]
    classes: tuple[str, ...] | None
    usable: np.ndarray
    library_scale: float
    notes: tuple[str, ...]


class _Bands:
    """The scene's bands that are still in use, and a note for each reason that some are not."""

    def __init__(self, scene: xr.DataArray) -> None:
        self.wavelength = _coord(scene, "wavelength")
        self.used = np.ones(scene.sizes["band"], bool)
        self.notes: list[str] = []

    def drop(self, unwanted: np.ndarray, reason: str) -> None:
        dropped = np.flatnonzero(unwanted & self.used)
        if not len(dropped):
            return
        self.used[dropped] = False
        count = f"{len(dropped)} band{'s' * (len(dropped) > 1)}"
        self.notes.append(f"Left out {count} {reason}: {self._spans(dropped)}.")
        if not self.used.any():
            raise InputError(f"No band of the scene is left to unmix. {' '.join(self.notes)}")

    def _spans(self, bands: np.ndarray) -> str:
        labels = np.arange(len(self.used)) if self.wavelength is None else self.wavelength
        runs = np.split(bands, np.flatnonzero(np.diff(bands) > 1) + 1)
        ends = [dict.fromkeys(f"{end:.0f}" for end in (labels[run].min(), labels[run].max())) for run in runs]
        spans = listing(["-".join(pair) for pair in ends], 8)
        return f"{spans} (counting from 0)" if self.wavelength is None else f"{spans} nm"


def check_matchable(
    scene: xr.DataArray, library: xr.DataArray, *, ignore: Iterable[Sequence[float]] = ()
) -> None:
    """Raise the errors of `match_library` that need no pixels."""
    _line_up(scene, library, ignore)


def match_library(
    scene: xr.DataArray,
    library: xr.DataArray,
    sample: np.ndarray,
    *,
    ignore: Iterable[Sequence[float]] = (),
    rescale: bool = True,
) -> Match:
    """Resample `library` to the bands of `scene`, of which only the labels are read.

    `sample` is (pixels, band) with NaN for no data, and `ignore` holds (from, to) ranges in nm. With
    `rescale` the library is brought to the scene's units; the scene is never rescaled.
    """
    bands, spectra = _line_up(scene, library, ignore)
    pixels = _drop_dead_bands(bands, sample)
    names = tuple(map(str, library["endmember"].to_numpy()))
    usable = _settle_gaps(bands, spectra, names)
    used = np.flatnonzero(bands.used)
    spectra = np.where(usable[:, None], spectra[:, used], 0.0)
    pixels = pixels[:, used]
    pixels = pixels[np.isfinite(pixels).any(1)]
    factor = 1.0
    if rescale and len(pixels):
        stated = bool(scene.attrs.get("scale_known")), bool(library.attrs.get("scale_known"))
        wavelength = None if bands.wavelength is None else bands.wavelength[used]
        factor, notes = library_factor(pixels, spectra[usable], wavelength, stated)
        bands.notes += notes
    classes = tuple(map(str, library["class"].to_numpy())) if "class" in library.coords else None
    return Match(used, spectra * factor, names, classes, usable, factor, tuple(bands.notes))


def _coord(array: xr.DataArray, name: str) -> np.ndarray | None:
    variable = array.coords.variables.get(name)
    return None if variable is None else np.asarray(variable.to_numpy(), float)


def _line_up(
    scene: xr.DataArray, library: xr.DataArray, ignore: Iterable[Sequence[float]]
) -> tuple[_Bands, np.ndarray]:
    """The library at every band of the scene, NaN where it has nothing to say."""
    bands = _Bands(scene)
    target, source, good = bands.wavelength, _coord(library, "wavelength"), _coord(scene, "good_band")
    values = np.asarray(library.to_numpy(), float)
    if target is None or source is None:
        spectra = _by_position(bands, values, source, good)
    else:
        position, fwhm = same_bands(source, target), _coord(scene, "fwhm")
        spectra = values[:, position]
        if np.any(position < 0):
            resampled = resample(values, source, _coord(library, "fwhm"), target, fwhm)
            spectra = np.where(position < 0, resampled, spectra)
        if np.all(position < 0):
            width = "the band spacing as their width, since it gives no FWHM" if fwhm is None else "its FWHM"
            bands.notes.append(
                f"The library's {len(source):,} bands were resampled to the scene's, with {width}."
            )
    absent = np.isnan(spectra).all(0)
    outside = np.zeros_like(absent)
    if target is not None and source is not None:
        if len(target) - absent.sum() < min(2, len(target)):
            raise InputError(
                f"The library ({source.min():.0f}-{source.max():.0f} nm) has no values at the scene's "
                f"wavelengths ({target.min():.0f}-{target.max():.0f} nm); use one that covers them, or check "
                "their units"
            )
        outside = absent & ((target < source.min()) | (target > source.max()))
    if good is not None:
        bands.drop(good == 0, "that the scene marks as bad")
    bands.drop(_ignored(bands, ignore), "in the ranges to ignore")
    bands.drop(outside, "outside the library's range")
    bands.drop(absent, "in gaps of the whole library")
    return bands, spectra


def _by_position(
    bands: _Bands, values: np.ndarray, source: np.ndarray | None, good: np.ndarray | None
) -> np.ndarray:
    count, labelled = len(bands.used), bands.wavelength is not None
    lacking = "the library has no" if labelled else "neither has" if source is None else "the scene has no"
    if values.shape[1] == count:
        if labelled or source is not None:
            bands.notes.append(f"Bands were matched by position, since {lacking} wavelengths.")
            bands.wavelength = bands.wavelength if labelled else source
        return values
    if good is not None and source is None and values.shape[1] == np.count_nonzero(good):
        bands.notes.append(
            f"The library was matched by position to the scene's good bands: {lacking} wavelengths."
        )
        spectra = np.full((len(values), count), np.nan)
        spectra[:, good != 0] = values
        return spectra
    fix = "give both their wavelengths, or the same bands"
    if len(values) == count:
        turned = "spectra_in= (--spectra-in)"
        fix = f"it has {count} spectra, so if it lies the other way round, transpose it or set {turned}"
    raise InputError(
        f"The scene has {count} bands and the library {values.shape[1]}, and {lacking} wavelengths "
        f"to match them by; {fix}"
    )


def _ignored(bands: _Bands, ignore: Iterable[Sequence[float]]) -> np.ndarray:
    try:
        ranges = np.sort(np.atleast_2d(np.array(list(ignore), dtype=float)), axis=1)
        if ranges.size and (ranges.shape[1:] != (2,) or np.isnan(ranges).any()):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError("Ranges to ignore are (from, to) pairs in nm, such as [(1340, 1450)]") from None
    if not ranges.size:
        return np.zeros_like(bands.used)
    if bands.wavelength is None:
        raise InputError(
            "Wavelength ranges cannot be ignored, since neither scene nor library has wavelengths"
        )
    ranges[ranges[:, 1] < 100] *= 1000  # Only micrometres are that small.
    return np.any((bands.wavelength >= ranges[:, :1]) & (bands.wavelength <= ranges[:, 1:]), axis=0)


def _drop_dead_bands(bands: _Bands, sample: np.ndarray) -> np.ndarray:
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


def _spread(count: int) -> np.ndarray:
    """A fixed choice of rows. Golden-ratio steps do not fall into step with the scene's columns."""
    if count <= _PIXELS:
        return np.arange(count)
    return (np.arange(_PIXELS) * (np.sqrt(5) - 1) / 2 % 1 * count).astype(int)


def _with_data(pixels: np.ndarray) -> np.ndarray:
    return pixels[(np.abs(pixels) > 0).any(1)]


def _settle_gaps(bands: _Bands, spectra: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Each gap costs either its bands or its spectrum. Drop the bands, and return the spectra kept."""
    usable = np.ones(len(spectra), bool)

    def drop(unwanted: np.ndarray, reason: str) -> None:
        dropped = [names[row] for row in np.flatnonzero(unwanted & usable)]
        usable[unwanted] = False
        if dropped:
            count = f"{len(dropped):,} spectr{'a' if len(dropped) > 1 else 'um'}"
            bands.notes.append(
                f"Left out {count} {reason}: {listing([' '.join(name.split()) for name in dropped], 4)}."
            )
        if not usable.any():
            raise InputError(f"No spectrum of the library can be used. {bands.notes[-1]}")

    def drop_blank() -> None:
        drop(~np.any(spectra[:, bands.used] > 0, axis=1), "with no value above zero in the bands used")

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
    return usable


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

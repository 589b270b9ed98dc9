"""Whether a whole run is implausible, and why: the last guard against a misread scene or library.

It sees only values, so it works whatever read them. Each test undoes one common mistake on a few pixels,
and speaks if the library then explains them far better.
"""

from dataclasses import dataclass

import numpy as np

from scene_unmix.matching.match import Match
from scene_unmix.matching.scale import MOST_BANDS, suspected_offset
from scene_unmix.model.nnls import QuickFit, fit, fittable_bands, useful_spectra
from scene_unmix.model.sample import GOLDEN, Sample, bridged, has_data

_PIXELS, FLOOR_PIXELS = 64, 2000
_FEWEST_BANDS, _FEWEST_TO_SHIFT = 4, 20
# The limits lie between what real scenes give with real libraries and what the mistakes give on the same.
_BETTER = 0.7  # of the residual; real pairs stay above 0.85
_POOR, _HOPELESS = 0.05, 0.15  # misfits; real pairs have 0.01 to 0.07
_CLOSE = 0.005  # a misfit so small that bettering it proves nothing
_USUAL_TOTALS = 0.2, 3.0  # real pairs have 0.4 to 1.4
_DARKEST_LIBRARY = 0.03  # even soot reflects more
_SHIFTS = 1, 2, 3, 4, 6, 8, 12, 16, 24
_SUN_NM = 1.4388e7 / 5778  # Planck's second constant over the Sun's temperature
_LINES = (762, 748, 778), (940, 870, 1000), (1130, 1060, 1240)  # oxygen and water vapour, and their shoulders
_LINE_REACH, _LINE_DEPTH = 12, 0.75
_SCALES = "--scene-scale and --library-scale (scale= in Python)"


@dataclass(frozen=True)
class _Case:
    """A few pixels and spectra, and how they fit as they are."""

    pixels: np.ndarray
    spectra: np.ndarray
    bands: np.ndarray  # positions in the scene
    wavelength: np.ndarray | None
    fittable: np.ndarray
    trial: QuickFit  # on the fittable bands
    floors: np.ndarray  # each band's darkest values
    offset_known: bool
    unit: float  # the value of reflectance 1

    def refit(self, pixels: np.ndarray) -> QuickFit:
        return fit(pixels[:, self.fittable], self.spectra[:, self.fittable])


def suspicions(sample: Sample, match: Match, wavelength: np.ndarray | None = None) -> list[str]:
    """What looks wrong, each with its likely cause and cure. `wavelength` is the whole scene's, in nm."""
    case = _case(sample, match, wavelength)
    if case is None:
        return []
    # Over a few bands an offset has much the shape of sunlight, and is by far the commoner mistake.
    few = len(case.bands) <= MOST_BANDS
    first = (_offset, _radiance, _reversal) if few else (_radiance, _reversal, _offset)
    shapes = (*first, _atmosphere, _shift, _no_likeness)
    tests = (*shapes, _units) if len(case.bands) >= _FEWEST_BANDS else (_units,)
    # One mistake sets off the vaguer tests too, so only the first speaks.
    cause = next(filter(None, (test(case) for test in tests)), None)
    return [text for text in (cause, _dark_library(match)) if text]


def _case(sample: Sample, match: Match, wavelength: np.ndarray | None) -> _Case | None:
    flat = sample.pixels
    flat = flat[has_data(flat[:, match.bands[:: 1 + len(match.bands) // 8]])]
    spread = (np.arange(min(len(flat), FLOOR_PIXELS)) * GOLDEN % 1 * len(flat)).astype(int)
    pixels = flat[spread][:, match.bands].astype(float)
    pixels = pixels[(np.abs(pixels) > 0).any(1)]
    spectra = match.spectra[match.usable & match.spectra.any(1)].astype(float)
    if not len(pixels) or not len(spectra):
        return None
    known = np.isfinite(pixels).mean(0) > 0.5
    if not known.any():
        return None
    pixels, spectra, bands = pixels[:, known], spectra[:, known], match.bands[known]
    floors = np.sort(pixels, axis=0)[len(pixels) // 100]
    pixels = pixels[np.argsort(np.isnan(pixels).sum(1), kind="stable")[:_PIXELS]]
    pixels = bridged(pixels[has_data(pixels)])
    if not len(pixels) or not spectra.any():
        return None
    unit = next((unit for unit in (1.0, 100.0) if _peak(spectra) <= 2 * unit), 1e4)
    spectra = useful_spectra(pixels, spectra[spectra.any(1)])
    fittable = fittable_bands(pixels, spectra)
    trial = fit(pixels[:, fittable], spectra[:, fittable])
    wavelength = None if wavelength is None else np.asarray(wavelength, float)[bands]
    return _Case(pixels, spectra, bands, wavelength, fittable, trial, floors, match.offset_known, unit)


def _peak(spectra: np.ndarray) -> float:
    return float(np.percentile(np.percentile(spectra, 95, axis=1), 90))


def _radiance(case: _Case) -> str | None:
    if case.wavelength is None or case.trial.misfit < _POOR / 2 or case.wavelength.min() < 300:
        return None
    sunlight = case.wavelength**-5 / np.expm1(_SUN_NM / case.wavelength)
    if case.refit(case.pixels * sunlight.max() / sunlight).misfit > _BETTER**2 * case.trial.misfit:
        return None
    return (
        "The scene looks like radiance, not reflectance: the library fits far better once the shape of "
        "sunlight is divided out. Use a surface reflectance product; no option makes up for that."
    )


def _atmosphere(case: _Case) -> str | None:
    if case.wavelength is None:
        return None
    seen, expected = (np.median(v, axis=0) for v in (case.pixels, fit(case.pixels, case.spectra).model))
    deep = 0
    for line in _LINES:
        distance = np.abs(case.wavelength[:, None] - line)
        at = distance.argmin(0)
        if distance.min(0).max() <= _LINE_REACH and min(expected[at].min(), seen[at[1:]].min()) > 0:
            centre, *shoulders = seen[at] / expected[at]
            deep += centre < _LINE_DEPTH * min(shoulders)
    if deep < 2 or case.trial.is_noisy:  # Noise can dig such lines.
        return None
    return (
        "The scene shows the atmosphere's oxygen and water-vapour lines and the library does not, so it "
        "looks like radiance or top-of-atmosphere reflectance. Use a surface reflectance product."
    )


def _offset(case: _Case) -> str | None:
    pixels, spectra = case.pixels[:, case.fittable] / case.unit, case.spectra[:, case.fittable] / case.unit
    return suspected_offset(pixels, spectra, case.floors[case.fittable] / case.unit, case.offset_known)


def _reversal(case: _Case) -> str | None:
    if case.trial.misfit < _POOR:
        return None
    # Bands are seldom left out evenly from the two ends.
    ends = case.bands[0] + case.bands[-1]
    turned = np.array([np.interp(ends - case.bands, case.bands, pixel) for pixel in case.pixels])
    if case.refit(turned).misfit > _BETTER**3 * case.trial.misfit:
        return None
    return (
        "The library fits far better with the bands in reverse order. Give the scene's true band centres "
        "with --wavelengths (wavelengths= in Python), and check the library's."
    )


def _shift(case: _Case) -> str | None:
    if len(case.bands) < _FEWEST_TO_SHIFT or case.trial.misfit < _CLOSE:
        return None

    def gain(step: int) -> float:
        """The residual when each band meets the library `step` bands on, as a share of what it is now."""
        _, here, there = np.intersect1d(case.bands + step, case.bands, return_indices=True)
        if 2 * len(here) < len(case.bands):
            return np.inf
        moved, still = (fit(case.pixels[:, here], case.spectra[:, at]).misfit for at in (there, here))
        return moved / max(still, 1e-300)

    best, step = min((gain(step), step) for step in (-1, 1))
    for size in _SHIFTS[1:]:
        further = size if step > 0 else -size
        if best >= 1 or (share := gain(further)) >= best:
            break
        best, step = share, further
    if best > _BETTER or best * case.trial.misfit > _POOR:
        return None
    amount = f"{abs(step)} band{'s' * (abs(step) > 1)}"
    if case.wavelength is not None:
        amount += f" ({abs(step * np.median(np.diff(case.wavelength))):.0f} nm)"
    return (
        f"The scene's features lie about {amount} {'before' if step > 0 else 'after'} the library's, so the "
        "wavelengths of one of them look shifted. Give the scene's true band centres with --wavelengths "
        "(wavelengths= in Python), and check the library's."
    )


def _no_likeness(case: _Case) -> str | None:
    if case.trial.shared_misfit < _HOPELESS or case.trial.is_noisy:
        return None
    return (
        f"No mixture of the library resembles the scene: the best misses by {case.trial.shared_misfit:.0%}. "
        "Either the library lacks the scene's main materials, or the scene is raw counts or radiance and "
        "must be converted to reflectance, or its band centres are wrong (--wavelengths)."
    )


def _units(case: _Case) -> str | None:
    # A scene that is mostly lake is dark for a good reason, so the brighter quarter must be dark too.
    low, high = np.percentile(case.trial.totals, (50, 75))
    if low <= _USUAL_TOTALS[1] and not 0 < high < _USUAL_TOTALS[0]:
        return None
    total = low if low > 1 else high
    side = f"{total:,.0f} times as bright as" if total > 1 else f"{1 / total:,.0f} times darker than"
    return (
        f"The scene is about {side} the library's mixtures, so their units probably differ. Give the stored "
        f"value of reflectance 1 in each, such as 1, 100 or 10000, with {_SCALES}."
    )


def _dark_library(match: Match) -> str | None:
    """Matching bridges the usual units by itself, but this is none of them."""
    peak = _peak(match.spectra[match.usable]) / match.library_scale
    if match.library_scale <= 1 or peak >= _DARKEST_LIBRARY:
        return None
    return (
        f"The library reaches only {peak:.2g}, too dark for reflectance, so its units look wrong. It was "
        f"multiplied by {match.library_scale:g} to meet the scene, which is a guess. "
        f"Settle it with {_SCALES}."
    )

"""Makes the default model's choices from the sample."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from scene_unmix.core.hapke import Hapke
from scene_unmix.errors import InputError
from scene_unmix.matching.match import Match
from scene_unmix.model import explanations
from scene_unmix.model.choices import Choices
from scene_unmix.model.cross_validation import cross_validate, measure_misfit
from scene_unmix.model.library import Library, Weights, usual_brightness
from scene_unmix.model.noise import find_stripes, ground_share, measure_noise, white_noise
from scene_unmix.model.options import Options
from scene_unmix.model.sample import Sample, has_data, thinned
from scene_unmix.model.trusted import CleanSample, vet, without_long_gaps
from scene_unmix.model.working_set import as_denoised, plain_mismatch, with_smoothing, working_set
from scene_unmix.solver.library_fit import filled, library_shapes

_PIXELS = 1500  # by which the library is judged

_SMOOTHED_NOISE = 0.3  # about the share of the noise that smoothing lets through
# The options that take the place of a setting of the rounds:
SETTINGS = "lambda1", "lambda2", "lambda3", "outlier_threshold", "sum_weight", "edge_scale"


def choose(
    sample: Sample, match: Match, options: Options, hapke: Hapke | None
) -> tuple[Choices, tuple[str, ...]]:
    """The choices, and their reasons in words. Under `hapke`, sample and library are albedo."""
    study = _Study(sample, match)
    slope = hapke.slope(np.median(study.pixels, axis=0)) if hapke else np.ones(len(study.match.bands))
    given = _given_sigma(options, sample.windows.shape[-1], match.bands, study.match.bands)
    given, match = None if given is None else given / slope, study.match

    # 1. The noise
    stripes = study.stripes() if options.stripes == "auto" else options.stripes
    noisy = study.is_noisy or stripes != "none" or asks_for_rounds(options)
    noisy |= given is not None and ground_share(given, study.brightness) < 1
    sigma = study.most_noise * (not study.is_list)

    # 2. The rounds, which pay even with the slightest noise if the library is exact
    denoising = None
    mismatch = None if noisy else plain_mismatch(study.pixels, study.library.spectra, study.most_noise)
    if mismatch is None:
        noise = measure_noise(study.clean, stripes, given)
        rounds, mismatch = working_set(study.clean, match, noise, study.kept(stripes, given), options.screen)
        if noisy or mismatch.level < 1:
            denoising, sigma = rounds, noise.sigma

    # 3. The library's fit
    weights = Weights(brightness=study.brightness)
    if mismatch.level:
        pixels, left = study.pixels, _SMOOTHED_NOISE * (1 - denoising.kept if denoising else 0) * sigma
        if denoising and study.is_noisy:
            pixels = thinned(as_denoised(study.clean, match, denoising, stripes), _PIXELS)
        weights = cross_validate(study.library, pixels, measure_misfit(study.library, pixels, weights), left)
    residual = max(mismatch.level * weights.misfit * weights.brightness, float(np.linalg.norm(sigma)))

    choices = Choices(
        bands=tuple(match.bands.tolist()),
        unfit_bands=tuple(study.unfit_bands.tolist()),
        library_scale=float(match.library_scale),
        band_slope=tuple(slope.tolist()),
        noise_sigma=tuple((sigma if given is None else given).tolist()),
        stripes=stripes,
        denoising=denoising,
        mismatch=mismatch.level,
        weights=weights,
        typical_residual=residual / len(match.bands) ** 0.5,
    )
    choices = with_given(choices, options)
    if denoising:
        choices = replace(choices, denoising=with_smoothing(choices, study.clean, match, options))
    return choices, explanations.of_choices(choices, mismatch.reason, study.left_out, match, options)


def asks_for_rounds(options: Options) -> bool:
    return bool(options.lambda1 or options.lambda2 or options.outlier_threshold)


def with_given(choices: Choices, options: Options) -> Choices:
    """The user's settings in place of the chosen ones. They then reach the library's fit as well."""
    given = {name: getattr(options, name) for name in SETTINGS if getattr(options, name) is not None}
    if options.lambda1 or options.lambda2:
        given["kept"] = 0.0
    elif options.lambda1 == options.lambda2 == 0:
        given["kept"] = 1.0
    if options.sum_weight is not None:  # The rounds weigh it against each band, and the fit against them all.
        weight = max(options.sum_weight / len(choices.bands), 1e-6)
        choices = replace(choices, weights=replace(choices.weights, sum_weight=weight))
    return replace(choices, denoising=choices.denoising and replace(choices.denoising, **given))


class _Study:
    """The sample without cloud and water vapour, which under noise only the groups' means can show."""

    def __init__(self, sample: Sample, match: Match) -> None:
        windows, library = sample.on(match.bands), Library.of(match)
        pixels = _whole_pixels(sample.pixels, match.bands, library)
        white = np.array([white_noise(windows, axis) for axis in (1, 2)])
        brightness = usual_brightness(np.clip(pixels, *np.quantile(pixels, (0.05, 0.95))), library)
        self.is_list = min(windows.shape[1:3]) == 1  # whose neighbours need not be neighbours on the ground
        self.is_noisy = not self.is_list and ground_share(white.max(axis=0), brightness) < 1
        if self.is_noisy:
            fittable, trusted = (everything := CleanSample.of(windows)).vetted(match, _PIXELS)
            self.clean = everything.only(trusted, fittable)
            self.pixels = self.clean.groups.means[thinned(self.clean.groups.labels, _PIXELS)]
        else:
            fittable, trusted = vet(pixels, match)
            self.pixels = pixels[trusted][:, fittable]
        self.match, self.unfit_bands = match.on(match.bands[fittable]), match.bands[~fittable]
        self.windows, self.library = sample.on(self.match.bands), Library.of(self.match)
        self.brightness, self.left_out = usual_brightness(self.pixels, self.library), 1 - trusted.mean()
        self.most_noise = np.where(white.min(axis=0) > 0, white.min(axis=0), white.max(axis=0))[fittable]

    @cached_property
    def clean(self) -> CleanSample:
        """Most real scenes never need it."""
        everything = CleanSample.of(self.windows)
        return everything.only(everything.vetted(self.match, _PIXELS)[1])

    def stripes(self) -> str:
        found = find_stripes(self.windows)
        return find_stripes(self._without_spikes) if found == "none" and self.is_noisy else found

    def kept(self, stripes: str, given_sigma: np.ndarray | None) -> float:
        """The share of the rounds' residual that is ground."""
        if given_sigma is None:
            given_sigma = white_noise(self._without_spikes, 2 if stripes == "rows" else 1)
        return 1.0 if self.is_list else ground_share(given_sigma, self.brightness)

    @property
    def _without_spikes(self) -> np.ndarray:
        return self.clean.laid_out(self.clean.despiked.pixels)


def _whole_pixels(pixels: np.ndarray, bands: np.ndarray, library: Library) -> np.ndarray:
    pixels = thinned(pixels, 4 * _PIXELS)[:, bands].astype(np.float64)
    pixels = pixels[has_data(pixels)]
    pixels, spectra = thinned(pixels[without_long_gaps(pixels)], _PIXELS), library.spectra
    if np.isnan(pixels).any():
        return filled(pixels, library_shapes(spectra / (Weights.misfit * np.sqrt(np.mean(spectra**2)))))
    return pixels


def _given_sigma(options: Options, bands: int, matched: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    if options.noise_sigma is None:
        return None
    sigma = np.atleast_1d(options.noise_sigma)
    if len(sigma) == bands:
        return sigma[used]
    if len(sigma) == len(matched):
        return sigma[np.isin(matched, used)]
    if len(sigma) not in (1, len(used)):
        raise InputError(
            f"noise_sigma has {len(sigma)} values: give one, or one for each of the {bands} bands"
        )
    return sigma * np.ones(len(used))

"""The default model's three steps: measure the noise, remove it if there is any, and fit the library."""

from dataclasses import replace

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.hapke import Hapke
from scene_unmix.matching.match import Match
from scene_unmix.model import explanations
from scene_unmix.model.choices import Choices
from scene_unmix.model.noise.evidence import ground_share
from scene_unmix.model.noise.levels import measure_noise
from scene_unmix.model.options import Options
from scene_unmix.model.sample.cleaning import thinned
from scene_unmix.model.sample.sampling import Sample
from scene_unmix.model.study import PIXELS, Study
from scene_unmix.model.whole_library.fitting import Weights
from scene_unmix.model.whole_library.tuning import cross_validate, measure_misfit
from scene_unmix.model.working_set.mismatch import plain_mismatch
from scene_unmix.model.working_set.setting import as_denoised, with_smoothing, working_set

_SMOOTHED_NOISE = 0.3  # about the share of the noise that smoothing lets through
_GIVEN = "lambda1", "lambda2", "lambda3", "edge_scale", "outlier_threshold", "sum_weight"


def choose(
    sample: Sample, match: Match, options: Options, hapke: Hapke | None
) -> tuple[Choices, tuple[str, ...]]:
    """The choices, and their reasons in words. Under `hapke`, sample and library are albedo."""
    study = Study(sample, match)
    slope = hapke.slope(np.median(study.pixels, axis=0)) if hapke else np.ones(len(study.match.bands))
    given = _given_sigma(options, sample, match.bands, study.match.bands)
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
        noise = measure_noise(study.cleared, stripes, given)
        rounds, mismatch = working_set(
            study.cleared, match, noise, study.kept(stripes, given), options.screen
        )
        if noisy or mismatch.level < 1:
            denoising, sigma = rounds, noise.sigma

    # 3. The library's fit
    weights = Weights(brightness=study.brightness)
    if mismatch.level:
        pixels, left = study.pixels, _SMOOTHED_NOISE * (1 - denoising.kept if denoising else 0) * sigma
        if denoising and study.is_noisy:
            pixels = thinned(as_denoised(study.cleared, match, denoising, stripes), PIXELS)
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
        choices = replace(choices, denoising=with_smoothing(choices, study.cleared, match, options))
    return choices, explanations.of_choices(choices, mismatch.reason, study.left_out, match, options)


def asks_for_rounds(options: Options) -> bool:
    return bool(options.lambda1 or options.lambda2 or options.outlier_threshold)


def with_given(choices: Choices, options: Options) -> Choices:
    """The user's settings in place of the chosen ones. They then reach the library's fit as well."""
    given = {name: getattr(options, name) for name in _GIVEN if getattr(options, name) is not None}
    if options.lambda1 or options.lambda2:
        given["kept"] = 0.0
    elif options.lambda1 == options.lambda2 == 0:
        given["kept"] = 1.0
    if options.sum_weight is not None:  # The rounds weigh it against each band, and the fit against them all.
        weight = max(options.sum_weight / len(choices.bands), 1e-6)
        choices = replace(choices, weights=replace(choices.weights, sum_weight=weight))
    return replace(choices, denoising=choices.denoising and replace(choices.denoising, **given))


def _given_sigma(
    options: Options, sample: Sample, matched: np.ndarray, used: np.ndarray
) -> np.ndarray | None:
    if options.noise_sigma is None:
        return None
    sigma, bands = np.atleast_1d(options.noise_sigma), sample.windows.shape[-1]
    if len(sigma) == bands:
        return sigma[used]
    if len(sigma) == len(matched):
        return sigma[np.isin(matched, used)]
    if len(sigma) not in (1, len(used)):
        raise InputError(
            f"noise_sigma has {len(sigma)} values: give one, or one for each of the {bands} bands"
        )
    return sigma * np.ones(len(used))

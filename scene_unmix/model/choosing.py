"""The default model's three steps: measure the noise, remove it if there is any, and fit the library."""

from dataclasses import replace

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.hapke import Hapke
from scene_unmix.matching.match import Match
from scene_unmix.model import explanations
from scene_unmix.model.choices import Choices
from scene_unmix.model.noise.evidence import find_stripes, ground_share, white_noise
from scene_unmix.model.noise.levels import measure_noise
from scene_unmix.model.options import Options
from scene_unmix.model.sample.cleaning import thinned
from scene_unmix.model.sample.sampling import Sample
from scene_unmix.model.sample.vetting import Cleared, vet, without_long_gaps
from scene_unmix.model.whole_library.fitting import Library, Weights, usual_brightness
from scene_unmix.model.whole_library.tuning import cross_validate, measure_misfit
from scene_unmix.model.working_set.mismatch import plain_mismatch
from scene_unmix.model.working_set.setting import as_denoised, with_smoothing, working_set
from scene_unmix.solver.gaps import filled, library_shapes

_PIXELS = 1500  # by which the library is judged
_SMOOTHED_NOISE = 0.3  # about the share of the noise that smoothing lets through
_GIVEN = "lambda1", "lambda2", "lambda3", "edge_scale", "outlier_threshold", "sum_weight"


def choose(
    sample: Sample, match: Match, options: Options, hapke: Hapke | None
) -> tuple[Choices, tuple[str, ...]]:
    """The choices, and their reasons in words. Under `hapke`, sample and library are albedo."""
    matched, windows = match, sample.on(match.bands)
    is_list = min(windows.shape[1:3]) == 1  # whose neighbours need not be neighbours on the ground
    pixels = _whole_pixels(sample, match)
    brightness = usual_brightness(_ordinary(pixels), Library.of(match))
    white = np.array([white_noise(windows, axis) for axis in (1, 2)])
    believed = 1.0 if is_list else ground_share(white.max(axis=0), brightness)

    # Cloud and water vapour must not reach any estimate. Under noise only the groups' means can show them.
    cleared = Cleared.of(windows) if believed < 1 else None
    fittable, trusted = cleared.vetted(match, _PIXELS) if cleared else vet(pixels, match)
    match, library = match.on(match.bands[fittable]), Library.of(match.on(match.bands[fittable]))
    if cleared:
        cleared = cleared.only(trusted, fittable)
        pixels = cleared.groups.means[thinned(cleared.groups.labels, _PIXELS)]
    else:
        pixels = pixels[trusted][:, fittable]
    windows, weights = sample.on(match.bands), Weights(brightness=usual_brightness(pixels, library))
    slope = hapke.slope(np.median(pixels, axis=0)) if hapke else np.ones(len(match.bands))

    # 1. The noise
    given = _given_sigma(options, sample, matched.bands, match.bands)
    given = None if given is None else given / slope
    sigma = np.where(white.min(axis=0) > 0, white.min(axis=0), white.max(axis=0))[fittable]
    stripes = find_stripes(windows) if options.stripes == "auto" else options.stripes
    if cleared and stripes == "none" != options.stripes:  # Spikes may hide them.
        stripes = find_stripes(cleared.laid_out(cleared.cleaned.pixels))
    noisy = believed < 1 or stripes != "none" or asks_for_rounds(options)
    noisy |= given is not None and ground_share(given, weights.brightness) < 1

    # 2. The rounds, which also pay with the slightest noise if the library is exact
    denoising, mismatch = None, None if noisy else plain_mismatch(pixels, library.spectra, sigma)
    if mismatch is None:
        if cleared is None:
            cleared = Cleared.of(windows)
            cleared = cleared.only(cleared.vetted(match, _PIXELS)[1])
        noise = measure_noise(cleared, stripes, given)
        along_lines = white_noise(cleared.laid_out(cleared.cleaned.pixels), 2 if stripes == "rows" else 1)
        kept = 1.0 if is_list else ground_share(along_lines if given is None else given, weights.brightness)
        denoising, mismatch = working_set(cleared, match, noise, kept, options.screen)
        denoising = denoising if noisy or mismatch.level < 1 else None
        sigma = noise.sigma if denoising else sigma
    sigma = np.zeros_like(sigma) if is_list and not denoising else sigma

    # 3. The library's fit
    if mismatch.level:
        if cleared and denoising and believed < 1:
            pixels = thinned(as_denoised(cleared, match, denoising, stripes), _PIXELS)
        left = _SMOOTHED_NOISE * (1 - denoising.kept) * sigma if denoising else 0 * sigma
        weights = cross_validate(library, pixels, measure_misfit(library, pixels, weights), left)
    residual = max(mismatch.level * weights.misfit * weights.brightness, float(np.linalg.norm(sigma)))

    choices = Choices(
        bands=tuple(match.bands.tolist()),
        unfit_bands=tuple(matched.bands[~fittable].tolist()),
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
    if denoising and cleared:
        choices = replace(choices, denoising=with_smoothing(choices, cleared, match, options))
    return choices, explanations.of_choices(choices, mismatch.reason, 1 - trusted.mean(), match, options)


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


def _whole_pixels(sample: Sample, match: Match) -> np.ndarray:
    pixels = thinned(sample.pixels, 4 * _PIXELS)[:, match.bands].astype(np.float64)
    pixels = pixels[np.isfinite(pixels).any(axis=1)]
    pixels, spectra = thinned(pixels[without_long_gaps(pixels)], _PIXELS), Library.of(match).spectra
    if np.isnan(pixels).any():
        return filled(pixels, library_shapes(spectra / (Weights.misfit * np.sqrt(np.mean(spectra**2)))))
    return pixels


def _ordinary(pixels: np.ndarray) -> np.ndarray:
    """Without wild values."""
    return np.clip(pixels, *np.quantile(pixels, (0.05, 0.95)))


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

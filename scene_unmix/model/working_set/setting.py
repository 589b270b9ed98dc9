"""Sets the rounds up: which few spectra they solve for, and the problem that they solve."""

from dataclasses import replace
from typing import Any

import numpy as np

from scene_unmix.matching.match import Match
from scene_unmix.model.candidates import candidates, class_codes, materials
from scene_unmix.model.choices import Choices, Denoising
from scene_unmix.model.nnls import nnls
from scene_unmix.model.noise.levels import Noise
from scene_unmix.model.options import Options
from scene_unmix.model.sample.vetting import Cleared
from scene_unmix.model.working_set.mismatch import Mismatch, judge_mismatch
from scene_unmix.model.working_set.rehearsal import Rehearsal, mosaic
from scene_unmix.model.working_set.screening import Search
from scene_unmix.model.working_set.weights import choose_strength, choose_sum_prior, smoothed
from scene_unmix.solver.glare import probed
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.regularizers import REGULARIZERS

# What a spectrum must explain to join the working set, beyond chance:
_PIXEL_PRICE = 0.003  # noise variances for each pixel
_OUTLIER_PRICE = 0.04  # of the squared bias that impulses too small to be seen leave in a mean
_MISFIT_SHARE = 0.01  # and this share of all that the library leaves unexplained
# What a spectrum must explain of a pixel to be let back in:
_LEAST_GAIN = 3.0  # noise variances
_LEAST_ANGLE = 0.002  # and radians, which matters where there is hardly any noise
_EDGE_SCALE = 8.0  # noise levels; differences of pure noise stay well below it
_STRONGEST_STRIPES = 4.0  # in the weighted units
_GLARE = 1.4  # times the brightest group of trusted pixels
_SHRINKAGE = 0.01  # a ridge, far too slight to bias, that settles spectra which can stand in for each other
_SET_ASIDE = 300.0  # a far stronger one, which speeds the rounds, where only their residual is passed on
_SOFTNESS = 0.2  # noise levels; without it total variation turns slopes into steps
_LEAST_INFLUENCE = 0.03  # Even where the rounds' abundances are set aside, outliers and stripes must settle.


def working_set(
    sample: Cleared, match: Match, noise: Noise, kept: float, screen: bool
) -> tuple[Denoising, Mismatch]:
    """The rounds' settings without smoothing, and how truly their spectra are the ground."""
    groups, rows, pixels = sample.groups, candidates(match), sample.cleaned.pixels
    window, y, x = np.nonzero(sample.present)
    lines = window * max(sample.present.shape[1:]) + (y if noise.stripes == "rows" else x)
    covariance = groups.covariance(lines, noise.stripe_level)
    search = Search(match.spectra[rows] / noise.sigma, groups.means / noise.sigma, covariance)
    price = len(groups.means) + 4 * np.log(len(rows)) + _PIXEL_PRICE * len(pixels)
    choice = search.select((), price + _OUTLIER_PRICE * noise.impulses**2 * pixels.size, _MISFIT_SHARE)
    mismatch = judge_mismatch(search, choice, noise.impulses + sample.gaps, class_codes(match)[rows])
    members = np.sort(rows[list(choice.members)]) if screen else materials(match)

    def usual(values: np.ndarray) -> float:
        return float(np.average(values, weights=groups.sizes))

    misfit = max(usual(np.mean((choice.residual**2), axis=1) - covariance.diagonal()), 0)
    # The residual is measured against the noise and the misfit together, and against very strong stripes.
    unit = max(np.sqrt(1 + misfit), noise.stripe_level / _STRONGEST_STRIPES)
    level, stripe_level = unit * noise.sigma, noise.stripe_level / unit
    # A scene of pure noise has no total, so the abundance that one noise level is worth stands in.
    least = 1 / float(np.linalg.norm(match.spectra[members] / level, axis=1).max())
    usual_sum = max(usual(choice.abundance.sum(axis=1)), least)
    brightest = np.maximum(
        np.abs(groups.means).max(axis=0), usual_sum * np.abs(match.spectra[rows]).max(axis=0)
    )
    energy, bands = usual(np.sum((groups.means / level) ** 2, axis=1)), probed(np.arange(len(level)))
    denoising = Denoising(
        members=tuple(members.tolist()),
        unit=float(unit),
        kept=kept,
        impulses=noise.impulses,
        stripe_level=float(stripe_level),
        outlier_threshold=noise.threshold,
        opening_threshold=2 * float((brightest / level).max()) + 5,
        least_gain=max(2 * misfit * len(level) / unit**2, _LEAST_GAIN, _LEAST_ANGLE**2 * energy),
        glare_level=float(
            _GLARE * np.abs(groups.means[:, bands]).mean(axis=1).max() + 2 * level[bands].mean()
        ),
        edge_scale=float(
            np.hypot(_EDGE_SCALE, 2 * stripe_level * np.sqrt(len(members)))
        ),  # Stripes are no edges.
        usual_sum=usual_sum,
    )
    return denoising, mismatch


def as_denoised(sample: Cleared, match: Match, rounds: Denoising, stripes: str) -> np.ndarray:
    """The sample's pixels about as the rounds will pass them on; the groups' means stand for smoothing."""
    spectra, groups = match.spectra[list(rounds.members)], sample.groups
    fitted = (nnls(spectra @ spectra.T, groups.means @ spectra.T) @ spectra)[groups.labels]
    residual = sample.laid_out(sample.cleaned.pixels - fitted)
    return fitted + rounds.kept * (residual - sample.line_means(residual, stripes))[sample.present]


def with_smoothing(choices: Choices, sample: Cleared, match: Match, options: Options) -> Denoising:
    """And with a prior on the totals. Both are rehearsed, and count as far as the rounds reach the answer."""
    is_noisy_image = min(sample.windows.shape[1:3]) > 1 and max(choices.noise_sigma) > sample.cleaned.floor
    rounds, say = choices.denoising, choices.influence * is_noisy_image
    assert rounds is not None
    if not (say or options.sum_weight):
        return rounds if options.edge_scale else replace(rounds, edge_scale=0.0)
    problem = smoothed(problem_of(choices, match, options.regularizer), options, 1.0)
    rehearsal = Rehearsal(problem, mosaic(sample.windows, choices.stripes == "rows"))
    prior = choose_sum_prior(problem, rehearsal)
    prior = replace(prior, weight=say * prior.weight if options.sum_weight is None else options.sum_weight)
    problem = replace(problem, sum_prior=prior)
    if None in (options.lambda1, options.lambda2):
        strength = choose_strength(problem, options, rehearsal)
        # What is left of very strong stripes is no noise that the rehearsal knows of.
        strength = max(strength, 1.0) if rounds.stripe_level >= _STRONGEST_STRIPES - 1e-9 else strength
        # The whole library's ridge holds noise back too, so it wants only half.
        problem = smoothed(problem, options, say * strength / (1 + choices.mismatch))
    smoothing: dict[str, Any] = {"lambda1": problem.lambda1, "lambda2": problem.lambda2}
    return replace(rounds, usual_sum=prior.usual, sum_weight=prior.weight, sum_reach=prior.reach, **smoothing)


def problem_of(choices: Choices, match: Match, regularizer: str) -> Problem:
    """`match` is on the choices' bands."""
    rounds = choices.denoising
    assert rounds is not None
    return Problem(
        spectra=match.spectra[list(rounds.members)],
        bands=match.bands,
        band_weight=1 / (rounds.unit * np.array(choices.noise_sigma)),
        regularizer=REGULARIZERS[regularizer](),
        lambda1=rounds.lambda1,
        lambda2=rounds.lambda2,
        lambda3=rounds.lambda3,
        striped=choices.stripes != "none",
        noise=1.0,
        threshold=rounds.outlier_threshold,
        opening_threshold=rounds.opening_threshold,
        sum_prior=rounds.sum_prior,
        shrinkage=(_SHRINKAGE + _SET_ASIDE * (1 - choices.influence) ** 4) / rounds.usual_sum**2,
        edge_scale=rounds.edge_scale,
        softness=_SOFTNESS,
        stripe_level=rounds.stripe_level,
        glare_level=rounds.glare_level,
        influence=max(choices.influence, _LEAST_INFLUENCE),
    )

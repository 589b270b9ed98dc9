"""Chooses the default model's weights, by rehearsing on the sample."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scene_unmix.model.options import Options
from scene_unmix.model.working_set.rehearsal import Rehearsal
from scene_unmix.solver.problem import Problem, SumPrior
from scene_unmix.solver.steps import abundance_noise, channel_noise

_MAP_WEIGHT = 0.15  # lambda1 at strength 1, over the noise in an abundance
_IMAGE_WEIGHT = 0.4  # lambda2 of HTV at strength 1
_OCTAVES = -4, 3  # the range of strengths searched
_STIFFEST_SUM = 10.0  # times what the data know of a pixel's total
_LEAST_SUM_SPREAD = 0.015  # relative
_SUM_REACH = 4.0  # the prior moves no total by more than this many of its standard errors


def smoothed(problem: Problem, options: Options, strength: float) -> Problem:
    """`problem` with the user's smoothing weights, and for the others `strength` times the usual ones."""
    lambda1, lambda2 = options.lambda1, options.lambda2
    if lambda1 is None:
        spread = abundance_noise(problem.gram + problem.ridge)
        lambda1 = strength * _MAP_WEIGHT / float(np.exp(np.mean(np.log(spread))))
    if lambda2 is None:
        channels = problem.regularizer.matrix(problem.spectra, problem.band_weight)
        lambda2 = strength * _IMAGE_WEIGHT * bool(len(channels))
        if len(channels) and not problem.regularizer.grouped:
            # As strong in all as HTV, whose norm of pure noise is about the root of the members.
            lambda2 *= np.sqrt(len(problem.spectra)) / (len(channels) * channel_noise(channels, problem.gram))
    return replace(problem, lambda1=float(lambda1), lambda2=float(lambda2))


def choose_sum_prior(problem: Problem, rehearsal: Rehearsal) -> SumPrior:
    """A pull towards the scene's usual total abundance, as strong as the totals are alike.

    The totals' spread counts only beyond what noise accounts for.
    Where illumination makes them vary by more, the pull comes out negligible.
    """
    unit = float(problem.total_response.sum())  # a total's variance under unit noise
    totals, noise = rehearsal.totals, unit * rehearsal.variance
    deviation = totals - np.nanmean(totals)
    diagonal = deviation[1:, 1:] * deviation[:-1, :-1]
    shared = float(np.nanmean(diagonal)) if np.isfinite(diagonal).any() else 0.0
    count = np.count_nonzero(np.isfinite(totals))
    if problem.striped:  # stripes that the rehearsal has not quite removed are no variation of the ground
        deviation = deviation - np.nansum(deviation, axis=0) / np.maximum(
            np.isfinite(deviation).sum(axis=0), 1
        )
    spread = max(shared, float(np.nanmean(deviation**2)) - 1.05 * noise, 0.0)

    usual = problem.sum_prior.usual
    if noise < count * (0.02 * usual) ** 2:  # the plain mean has no bias from clipping at zero
        usual = float(np.clip(np.nanmean(totals), usual / 2, 2 * usual))
    spread += 2 * noise / np.sqrt(count) + (_LEAST_SUM_SPREAD * usual) ** 2
    return SumPrior(usual, float(min(1 / spread, _STIFFEST_SUM / unit)), float(_SUM_REACH * np.sqrt(unit)))


def choose_strength(problem: Problem, options: Options, rehearsal: Rehearsal) -> float:
    """The smoothing strength with the least estimated error."""

    def risk(octave: int) -> float:
        return rehearsal.risk(smoothed(problem, options, 2.0**octave), problem.sum_prior.usual)

    return float(2.0 ** _lowest(risk))


def _lowest(function: Callable[[int], float]) -> float:
    """Walk downhill from 0 in whole steps, then fit a parabola through the lowest three values."""
    values = {0: function(0), 1: function(1)}
    best = min(values, key=values.__getitem__)
    direction = 1 if best else -1
    while _OCTAVES[0] <= best + direction <= _OCTAVES[1]:
        values[best + direction] = function(best + direction)
        if values[best + direction] >= values[best]:
            left, middle, right = values[best - 1], values[best], values[best + 1]
            return best + 0.5 * (left - right) / max(left - 2 * middle + right, 1e-300)
        best += direction
    return best

"""The default model's choices and their reasons, in words for the log and the result."""

import numpy as np

from scene_unmix.prepare.matching import Match
from scene_unmix.prepare.options import Options
from scene_unmix.prepare.screening import MAX_MEMBERS, distinct
from scene_unmix.prepare.study import Study
from scene_unmix.solver.problem import Problem


def of_default_model(problem: Problem, study: Study, match: Match, options: Options) -> tuple[str, ...]:
    noise, prior = study.noise, problem.sum_prior

    def why(given: object, reason: str) -> str:
        return reason if given is None else "as given"

    misfit = f"{1 - noise.white_share:.0%} of its variance is the library's misfit rather than sensor noise"
    least_error = "for the least estimated error on the sample"
    if not noise.predictable:
        least_error = "the usual value, as misfit hides what smoothing would gain"
    return (
        *_of_working_set(study, match, options),
        f"Noise level {np.median(noise.sigma):.3g} (bands from {noise.sigma.min():.3g} to "
        f"{noise.sigma.max():.3g}), {why(options.noise_sigma, f'from the residual; {misfit}')}.",
        f"Outlier threshold {problem.threshold:.3g} noise levels, "
        f"{why(options.outlier_threshold, f'as {noise.outlier_share:.1%} of the values are outliers')}.",
        _of_stripes(study, options),
        f"Smoothing weights lambda1={problem.lambda1:.3g}, {why(options.lambda1, least_error)}, and "
        f"lambda2={problem.lambda2:.3g}, {why(options.lambda2, least_error)}.",
        f"Total abundances are drawn towards {prior.usual:.3g} with sum_weight={prior.weight:.3g}, "
        f"{why(options.sum_weight, 'from how alike they are in the sample')}.",
    )


def of_readmission(match: Match, added: np.ndarray) -> str:
    names = ", ".join(match.names[row] for row in added)
    return f"Added to the working set, as part of the scene outside the sample's fit needs it: {names}."


def _of_working_set(study: Study, match: Match, options: Options) -> list[str]:
    if not options.screen:
        return [f"Solving for all {len(study.members)} spectra, as screening is off."]
    kept = f"Screening kept {len(study.members)} of {len(match.names)} spectra"
    notes = [kept + (": the rest explain too little." if len(study.members) < len(match.names) else ".")]
    if copies := np.count_nonzero(match.spectra.any(axis=1)) - len(distinct(match.spectra)):
        notes.append(f"{copies} spectra are multiples of earlier ones, which take their abundance.")
    if len(study.members) >= MAX_MEMBERS:
        notes.append("That is the most that screening keeps; screen=False solves for every spectrum.")
    return notes


def _of_stripes(study: Study, options: Options) -> str:
    noise = study.noise
    if options.stripes != "auto":
        return f"Stripes: {options.stripes}, as given."
    if noise.stripes == "none":
        return "Stripes: none, as no offsets persist along the sample's columns or rows."
    return (
        f"Stripes: {noise.stripes}, as offsets of {noise.stripe_level:.2g} noise levels persist along them."
    )

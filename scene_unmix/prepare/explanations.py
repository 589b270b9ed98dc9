"""The default model's choices and their reasons, in words for the log and the result."""

import numpy as np

from scene_unmix.prepare.matching import Match
from scene_unmix.prepare.options import Options
from scene_unmix.prepare.screening import MAX_MEMBERS, distinct
from scene_unmix.prepare.study import Study
from scene_unmix.solver.problem import Problem

_FEW_BANDS = 12


def of_default_model(problem: Problem, study: Study, match: Match, options: Options) -> tuple[str, ...]:
    noise, prior = study.noise, problem.sum_prior

    def why(given: object, reason: str) -> str:
        return reason if given is None else "as given"

    misfit = f"{1 - noise.white_share:.0%} of its variance is the library's misfit rather than sensor noise"
    smoothing = "for the least estimated error on the sample"
    if not noise.predictable:
        smoothing = "of the usual strength, as misfit hides what smoothing would gain"
    if given := [name for name in ("lambda1", "lambda2") if getattr(options, name) is not None]:
        smoothing = "as given" if len(given) == 2 else f"{given[0]} as given and the other {smoothing}"
    return (
        *_of_working_set(study, match, options),
        *_of_few_bands(match),
        f"Noise level {np.median(noise.sigma):.3g} (bands from {noise.sigma.min():.3g} to "
        f"{noise.sigma.max():.3g}), {why(options.noise_sigma, f'from the residual; {misfit}')}.",
        f"Outlier threshold {problem.threshold:.3g} noise levels, "
        f"{why(options.outlier_threshold, f'as {noise.outlier_share:.1%} of the values are outliers')}.",
        _of_stripes(study, options),
        f"Smoothing weights lambda1={problem.lambda1:.3g} and lambda2={problem.lambda2:.3g}, {smoothing}.",
        f"Total abundances are drawn towards {prior.usual:.3g} with sum_weight={prior.weight:.3g}, "
        f"{why(options.sum_weight, 'from how alike they are in the sample')}.",
    )


def of_readmission(match: Match, added: np.ndarray) -> str:
    names = ", ".join(match.names[row] for row in added)
    return f"Added to the working set, since part of the scene needs it: {names}."


def _of_working_set(study: Study, match: Match, options: Options) -> list[str]:
    if not options.screen:
        return [f"Solving for all {len(study.members)} spectra, as screening is off."]
    kept = f"Screening kept {len(study.members)} of {len(match.names)} spectra"
    notes = [kept + (": the rest explain too little." if len(study.members) < len(match.names) else ".")]
    if copies := np.count_nonzero(match.spectra.any(axis=1)) - len(distinct(match.spectra)):
        which = f"{copies} spectra are multiples" if copies > 1 else "1 spectrum is a multiple"
        notes.append(f"{which} of others. The first of each kind takes the abundance.")
    if len(study.members) >= MAX_MEMBERS:
        notes.append("That is the most that screening keeps; screen=False solves for every spectrum.")
    return notes


def _of_few_bands(match: Match) -> list[str]:
    bands = len(match.bands)
    if bands >= min(_FEW_BANDS, len(match.names)):
        return []
    return [
        f"With {bands} band{'s' * (bands > 1)} for {len(match.names)} spectra, many mixtures fit equally "
        "well: select the spectra that you expect in the scene."
    ]


def _of_stripes(study: Study, options: Options) -> str:
    noise = study.noise
    if options.stripes != "auto":
        return f"Stripes: {options.stripes}, as given."
    if noise.stripes == "none":
        return "Stripes: none, as no offsets persist along the sample's columns or rows."
    return (
        f"Stripes: {noise.stripes}, as offsets of {noise.stripe_level:.2g} noise levels persist along them."
    )

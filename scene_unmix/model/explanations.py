"""The default model's choices and their reasons, in words for the log and the result."""

import numpy as np

from scene_unmix.core.text import listing
from scene_unmix.matching.match import Match
from scene_unmix.model.choices import Choices, Denoising
from scene_unmix.model.library import candidates, class_names, materials, shade_rows, whole_library
from scene_unmix.model.options import Options
from scene_unmix.model.working_set import MAX_MEMBERS

MODEL_CHANGED = (
    "The result in like= (--like) was made before version 0.3, and the model has changed since. Its bands "
    "and its factor on the library are reused and the rest is chosen anew, so the two will not quite agree: "
    "unmix that scene again to compare them."
)
_OLD_COVER = (
    "So that they agree, the cover is worked out as in version 0.3, which made those choices. That finds too "
    "little of dark classes such as water: unmix everything anew to be rid of it."
)


def of_choices(
    choices: Choices, mismatch_reason: str, left_out: float, match: Match, options: Options
) -> tuple[str, ...]:
    notes = _of_noise(choices, options)
    if choices.denoising:
        notes += _of_rounds(choices.denoising, options)
    notes += _of_library(choices, mismatch_reason, match, options)
    if left_out:
        notes.append(
            f"{left_out:.1%} of the sample is too bright or too unlike the library, "
            "and was left out of these choices."
        )
    return tuple(notes)


def of_reuse(choices: Choices) -> tuple[str, ...]:
    noise = f"its noise levels, stripes {choices.stripes}" if choices.denoising else "no noise to remove"
    return (
        f"The choices are those of the earlier result: {len(choices.bands)} bands, {noise}, "
        f"library mismatch {choices.mismatch:.2g}, and its weights.",
        *([_OLD_COVER] if choices.weights.gains is None and choices.mismatch else []),
    )


def of_readmission(match: Match, added: np.ndarray) -> str:
    names = ", ".join(match.names[row] for row in added)
    return f"Added to the working set, since part of the scene needs it: {names}."


def _why(given: object, reason: str) -> str:
    return reason if given is None else "as given"


def _of_noise(choices: Choices, options: Options) -> list[str]:
    sigma = np.multiply(choices.noise_sigma, choices.band_slope)
    overall = np.sqrt(np.mean(sigma**2))
    if not choices.denoising:
        shown = f"is at most {overall:.3g}" if overall else "cannot be told from the ground here"
        stripes = ", and no stripes were found" if options.stripes == "auto" else ""
        return [f"The scene is taken as clean: its noise {shown}{stripes}."]
    if options.stripes != "auto":
        stripes = "as given"
    elif choices.stripes == "none":
        stripes = "as no offsets persist along the sample's columns or rows"
    else:
        level = choices.denoising.stripe_level * choices.denoising.unit
        size = f"of {level:.2g} noise levels" if level else "too faint to measure"
        stripes = f"as offsets {size} persist along them"
    return [
        f"Sensor noise {overall:.3g} (bands from {sigma.min():.3g} to {sigma.max():.3g}), "
        f"{_why(options.noise_sigma, 'from what the principal components of the sample leave')}.",
        f"Stripes: {choices.stripes}, {stripes}.",
    ]


def _of_rounds(rounds: Denoising, options: Options) -> list[str]:
    notes = [
        f"Outlier threshold {rounds.outlier_threshold:.3g} noise levels, "
        f"{_why(options.outlier_threshold, 'from how many spikes the sample has')}."
    ]
    given = [name for name in ("lambda1", "lambda2") if getattr(options, name) is not None]
    if rounds.lambda1 or rounds.lambda2 or given:
        reason = "for the least estimated error on the sample"
        if given:
            reason = "as given" if len(given) == 2 else f"{given[0]} as given and the other {reason}"
        notes.append(
            f"Smoothing weights lambda1={rounds.lambda1:.3g} and lambda2={rounds.lambda2:.3g}, {reason}."
        )
    else:
        notes.append("No smoothing, as it would gain nothing here.")
    if rounds.sum_weight or options.sum_weight is not None:
        notes.append(
            f"Total abundances are drawn towards {rounds.usual_sum:.3g} "
            f"with sum_weight={rounds.sum_weight:.3g}, "
            f"{_why(options.sum_weight, 'from how alike they are in the sample')}."
        )
    return notes


def _of_library(choices: Choices, reason: str, match: Match, options: Options) -> list[str]:
    distinct, whole, weights, notes = len(candidates(match)), len(whole_library(match)), choices.weights, []
    which = f"all {whole:,} spectra" if whole == distinct else f"{whole:,} spectra from all the classes"
    if choices.mismatch == 1:
        notes.append(
            f"The library is taken to resemble the ground, as {reason}: each pixel is fitted with {which}."
        )
    elif choices.mismatch:
        notes.append(
            f"The library may only resemble the ground, as {reason}. So the answer blends two fits, "
            f"and the one with {which} has a weight of {choices.mismatch:.2g}."
        )
    else:
        notes.append("The library is taken as exact, as a few of its spectra leave nothing but noise.")
    if choices.mismatch:
        notes.append(
            f"It misses a usual pixel by {weights.misfit:.1%}. Cross-validation on mixtures like the "
            f"scene's chose nearness {weights.near:.2g}, ridge {weights.ridge:.2g} "
            f"and sharpness {weights.sharpness:.2f}."
        )
    if shadows := [
        name for name, share in zip(class_names(match), weights.shadow, strict=False) if share > 0.5
    ]:
        notes.append(
            f"The sample shows {listing(shadows)} by darkness and not by shape, as shadow would. So that "
            "is left out of the cover, except in pixels that get much of their light from it."
        )
    if choices.denoising:
        members = len(choices.denoising.members)
        if not options.screen:
            notes.append(f"Solving for all {members} spectra, as screening is off.")
        elif choices.mismatch < 1 and members < distinct:
            notes.append(
                f"Screening kept {members} of {len(match.names)} spectra: the rest explain too little."
            )
            if members >= MAX_MEMBERS:
                notes.append("That is the most that screening keeps; screen=False solves for every spectrum.")
    if options.screen and (copies := len(materials(match)) - distinct):
        which = f"{copies} spectra are multiples" if copies > 1 else "1 spectrum is a multiple"
        notes.append(f"{which} of others. The first of each kind takes the abundance.")
    if flat := [match.names[row] for row in shade_rows(match) if match.spectra[row].any()]:
        notes.append(f"Flat and dark, and so taken for shade: {', '.join(flat)}.")
    return notes

"""Turns a sample, a matched library and the user's options into the problem to solve."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from scene_unmix.prepare.evidence import Evidence, Screen, make_screen, missing_spectra
from scene_unmix.prepare.matching import Match
from scene_unmix.prepare.options import Options
from scene_unmix.prepare.sampling import Sample
from scene_unmix.prepare.screening import distinct
from scene_unmix.prepare.study import study_sample
from scene_unmix.prepare.tuning import tune
from scene_unmix.prepare.weights import Weights, weighed
from scene_unmix.solver.constrained import Constrained
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.regularizers import REGULARIZERS
from scene_unmix.solver.shared import Shared

_CHECKS = 3


@dataclass(frozen=True)
class Recipe:
    problem: Problem
    members: np.ndarray  # the library's rows in the working set
    stripes: str  # "columns", "rows" or "none"
    noise_sigma: np.ndarray  # (band), in the scene's units
    sensor_noise: float  # the part of it that changes from pixel to pixel and band to band
    settings: dict[str, float]  # the values in use, whether chosen or given
    notes: tuple[str, ...]  # each choice and its reason
    errors: Any = None
    screen: Screen | None = None
    weights: Weights | None = None
    misfit: float = 0.0


def make_recipe(sample: Sample, match: Match, options: Options) -> Recipe:
    windows = sample.windows
    if len(match.bands) < windows.shape[-1]:
        windows = windows.take(match.bands, axis=-1)
    if options.model:
        return _constrained(windows, match, options, options.model, np.isfinite(windows).sum() / sample.share)
    study = study_sample(windows, match.spectra, options.stripes, options.screen)
    noise = study.noise
    problem = Problem(
        spectra=match.spectra[study.members],
        bands=match.bands,
        band_weight=1 / noise.sigma,
        regularizer=REGULARIZERS[options.regularizer](),
        lambda1=0.0,
        lambda2=0.0,
        lambda3=0.05,
        striped=noise.stripes != "none",
        noise=1.0,
        threshold=1.7,
        opening_threshold=study.ceiling,
        edge_scale=8.0,
        stripe_ridge=0.05,
    )
    weights = tune(problem, study, options)
    problem = weighed(problem, weights)
    settings = {"lambda1": problem.lambda1, "lambda2": problem.lambda2, "lambda3": problem.lambda3}
    settings["outlier_threshold"] = problem.threshold
    screen = _screen(problem, match, study.members, study.misfit, _CHECKS)
    level = float(np.sqrt(np.mean(noise.sigma**2)))
    return Recipe(
        problem,
        study.members,
        noise.stripes,
        noise.sigma,
        level,
        settings,
        (),
        None,
        screen,
        weights,
        study.misfit,
    )


def readmit(
    recipe: Recipe, sample: Sample, match: Match, options: Options, evidence: Evidence, shared: Shared
) -> Recipe | None:
    """The recipe with the spectra that the whole scene turns out to need, or None if it needs none."""
    assert recipe.screen and recipe.weights
    rows = np.union1d(distinct(match.spectra), recipe.members)
    inside = np.searchsorted(rows, recipe.members).tolist()
    added = rows[missing_spectra(recipe, match.spectra[rows], inside, evidence, shared)]
    if not len(added):
        return None
    members = np.union1d(recipe.members, added)
    problem = weighed(replace(recipe.problem, spectra=match.spectra[members]), recipe.weights)
    screen = _screen(problem, match, members, recipe.misfit, recipe.screen.checks_left - 1)
    names = ", ".join(str(match.names[row]) for row in added)
    note = f"Let {names} back in: the sample did not call for them, but part of the scene does."
    return replace(recipe, problem=problem, members=members, screen=screen, notes=(*recipe.notes, note))


def _screen(problem: Problem, match: Match, members: np.ndarray, misfit: float, checks: int) -> Screen | None:
    return make_screen(problem, match.spectra[np.setdiff1d(distinct(match.spectra), members)], misfit, checks)


def _constrained(
    windows: np.ndarray, match: Match, options: Options, model: Constrained, voxels: float
) -> Recipe:
    members = np.flatnonzero(match.spectra.any(axis=1))
    stripes = "columns" if options.stripes == "auto" else options.stripes
    noise = model.epsilon / np.sqrt(voxels)
    problem = Problem(
        spectra=match.spectra[members],
        bands=match.bands,
        band_weight=np.ones(len(match.bands)),
        regularizer=REGULARIZERS[options.regularizer](model.omega),
        lambda1=model.lambda1,
        lambda2=model.lambda2,
        lambda3=model.lambda3,
        striped=stripes != "none",
        noise=noise,
        threshold=2 * noise if model.eta else 1e30,
        opening_threshold=10 * float(np.nanquantile(np.abs(windows[..., ::7]), 0.99)) + 5 * noise,
        constraint=model,
    )
    return Recipe(problem, members, stripes, np.full(len(match.bands), noise), noise, asdict(model), ())

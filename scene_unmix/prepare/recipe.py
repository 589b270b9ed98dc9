"""Turns a sample, a matched library and the user's options into the problem to solve."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.prepare import explanations
from scene_unmix.prepare.evidence import Evidence, Screen, make_screen, missing_spectra
from scene_unmix.prepare.matching import Match
from scene_unmix.prepare.options import Options
from scene_unmix.prepare.rehearsal import Rehearsal, mosaic
from scene_unmix.prepare.sampling import Sample
from scene_unmix.prepare.screening import distinct
from scene_unmix.prepare.study import study_sample
from scene_unmix.prepare.uncertainty import ErrorModel, error_model
from scene_unmix.prepare.weights import choose_strength, choose_sum_prior, smoothed
from scene_unmix.solver.constrained import Constrained
from scene_unmix.solver.problem import Problem, SumPrior
from scene_unmix.solver.regularizers import REGULARIZERS
from scene_unmix.solver.shared import Shared

_CHECKS = 3  # times that spectra may be let back in
_EDGE_SCALE = 8.0
_STRIPE_SPARSITY = 0.02
_LEAST_SHRINKAGE = 0.01
_MISFIT_SHRINKAGE = 6.0
_STRONGEST_STRIPES = 4.0  # in the weighted units
_SOFTNESS = 0.2


@dataclass(frozen=True)
class Recipe:
    problem: Problem
    members: np.ndarray  # the library's rows in the working set
    stripes: str  # "columns", "rows" or "none"
    noise_sigma: np.ndarray  # (band), in the scene's units
    sensor_noise: float  # the rms of its part that changes from pixel to pixel and band to band
    settings: dict[str, float]  # the values in use, whether chosen or given
    notes: tuple[str, ...]  # each choice and its reason
    errors: ErrorModel | None = None
    screen: Screen | None = None


def make_recipe(sample: Sample, match: Match, options: Options) -> Recipe:
    windows = _used_bands(sample, match)
    if options.model:
        return _constrained(windows, np.isfinite(windows).sum() / sample.share, match, options, options.model)
    study = study_sample(
        windows, match.spectra, options.stripes, options.screen, _given_sigma(sample, match, options)
    )
    noise = study.noise
    # Under stripes far above the noise, it is the stripes that the smoothing must be a match for.
    unit = max(study.stripe_level / _STRONGEST_STRIPES, 1.0)
    stripe_level = study.stripe_level / unit
    stripe_steps = 1.5 * stripe_level * np.sqrt(2 * len(study.members))  # must not pass for edges
    problem = Problem(
        spectra=match.spectra[study.members],
        bands=match.bands,
        band_weight=1 / (unit * noise.sigma),
        regularizer=REGULARIZERS[options.regularizer](),
        lambda1=0.0,
        lambda2=0.0,
        lambda3=_or(options.lambda3, _STRIPE_SPARSITY),
        striped=noise.stripes != "none",
        noise=1.0,
        threshold=_or(options.outlier_threshold, noise.threshold),
        opening_threshold=study.ceiling / unit,
        sum_prior=SumPrior(study.usual_sum),
        shrinkage=(_LEAST_SHRINKAGE + _MISFIT_SHRINKAGE * noise.misfit) / study.usual_sum**2,
        edge_scale=_or(options.edge_scale, float(np.hypot(_EDGE_SCALE, stripe_steps))),
        softness=_SOFTNESS,
        stripe_level=stripe_level,
    )
    problem = smoothed(problem, options, 1.0)
    rehearsal = Rehearsal(problem, mosaic(windows, noise.stripes == "rows"), noise.white_share)
    problem = replace(
        problem, sum_prior=choose_sum_prior(problem, rehearsal, noise.misfit, options.sum_weight)
    )
    if None in (options.lambda1, options.lambda2) and noise.predictable:
        strength = choose_strength(problem, options, rehearsal)
        problem = smoothed(problem, options, max(strength, 1.0) if unit > 1 else strength)

    settings = {name: getattr(problem, name) for name in ("lambda1", "lambda2", "lambda3", "edge_scale")}
    settings |= {"outlier_threshold": problem.threshold, "sum_weight": problem.sum_prior.weight}
    return Recipe(
        problem=problem,
        members=study.members,
        stripes=noise.stripes,
        noise_sigma=noise.sigma,
        sensor_noise=float(np.sqrt(np.mean(noise.sigma**2) * noise.white_share)),
        settings=settings | {"usual_sum": problem.sum_prior.usual},
        notes=explanations.of_default_model(problem, study, match, options),
        errors=error_model(problem, rehearsal) if options.standard_errors else None,
        screen=make_screen(problem, _outside(match, study.members), study.least_gain, _CHECKS),
    )


def readmit(
    recipe: Recipe, sample: Sample, match: Match, options: Options, evidence: Evidence, shared: Shared
) -> Recipe | None:
    """The recipe with the spectra that the whole scene turns out to need, or None if it needs none."""
    screen = recipe.screen
    assert screen is not None
    rows = np.union1d(distinct(match.spectra), recipe.members)
    inside = np.searchsorted(rows, recipe.members).tolist()
    added = rows[missing_spectra(recipe, match.spectra[rows], inside, evidence, shared)]
    if not len(added):
        return None
    members = np.union1d(recipe.members, added)
    problem = replace(recipe.problem, spectra=match.spectra[members])
    errors = None
    if options.standard_errors:
        scene = mosaic(_used_bands(sample, match), recipe.stripes == "rows")
        white_share = recipe.sensor_noise**2 / float(np.mean(recipe.noise_sigma**2))
        errors = error_model(problem, Rehearsal(problem, scene, white_share))
    return replace(
        recipe,
        problem=problem,
        members=members,
        notes=(*recipe.notes, explanations.of_readmission(match, added)),
        errors=errors,
        screen=make_screen(problem, _outside(match, members), screen.least_gain, screen.checks_left - 1),
    )


def _or(given: float | None, chosen: float) -> float:
    return chosen if given is None else given


def _used_bands(sample: Sample, match: Match) -> np.ndarray:
    everything = len(match.bands) == sample.windows.shape[-1]
    return sample.windows if everything else sample.windows.take(match.bands, axis=-1)


def _outside(match: Match, members: np.ndarray) -> np.ndarray:
    return match.spectra[np.setdiff1d(distinct(match.spectra), members)]


def _given_sigma(sample: Sample, match: Match, options: Options) -> np.ndarray | None:
    if options.noise_sigma is None:
        return None
    sigma, bands = np.atleast_1d(options.noise_sigma), sample.windows.shape[-1]
    if len(sigma) == bands:
        return sigma[match.bands]
    if len(sigma) not in (1, len(match.bands)):
        raise InputError(
            f"noise_sigma has {len(sigma)} values: give one, or one for each of the {bands} bands"
        )
    return sigma * np.ones(len(match.bands))


def _constrained(
    windows: np.ndarray, voxels: float, match: Match, options: Options, model: Constrained
) -> Recipe:
    """Nothing is estimated: the sample only gives the iteration a place to start."""
    members = np.flatnonzero(match.spectra.any(axis=1))
    stripes = "columns" if options.stripes == "auto" else options.stripes
    noise = float(model.epsilon / np.sqrt(voxels))
    values = np.abs(windows.ravel()[:: max(windows.size // 20_011, 1)])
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
        opening_threshold=10 * float(np.quantile(np.r_[values[np.isfinite(values)], noise], 0.99)),
        constraint=model,
    )
    return Recipe(problem, members, stripes, np.full(len(match.bands), noise), noise, asdict(model), ())

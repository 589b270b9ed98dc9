"""Turns a sample, a matched library and the user's options into the problem to solve."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from scene_unmix.core.hapke import Hapke
from scene_unmix.errors import InputError
from scene_unmix.matching.match import Match
from scene_unmix.matching.scale import LIBRARY_OPTION, SCENE_OPTION, usual_unit
from scene_unmix.model import explanations
from scene_unmix.model.choices import Choices
from scene_unmix.model.default_model import SETTINGS, asks_for_rounds, choose, with_given
from scene_unmix.model.library import Library, Shares, candidates, class_codes, class_names, shade_rows
from scene_unmix.model.options import Options
from scene_unmix.model.readmission import Evidence, Screen, make_screen, missing_spectra
from scene_unmix.model.sample import Sample
from scene_unmix.model.trial_run import TrialRun, side_by_side
from scene_unmix.model.uncertainty import AbundanceErrors, CoverErrors, abundance_errors, class_confusion
from scene_unmix.model.working_set import problem_of
from scene_unmix.solver.finish import Ending
from scene_unmix.solver.flags import Usual
from scene_unmix.solver.library_fit import LibraryFit
from scene_unmix.solver.problem import REGULARIZERS, Constrained, Problem
from scene_unmix.solver.shared import Shared

_CHECKS = 3  # times that spectra may be let back in


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """All that a tile needs to be solved and described, as the sample and the options decided it."""

    bands: np.ndarray  # positions in the scene
    rows: np.ndarray  # of the library, that are solved for
    spectra: np.ndarray  # (row, band)
    shares: Shares  # of the classes that those rows have
    stripes: str  # "columns", "rows" or "none"
    noise_sigma: np.ndarray  # (band), in the scene's units
    usual: Usual
    settings: dict[str, float]  # the values in use, whether chosen or given
    notes: tuple[str, ...] = ()  # each choice and its reason
    problem: Problem | None = None  # of the rounds; None if the scene is clean
    members: np.ndarray | None = None  # the library's rows in their working set
    screen: Screen | None = None
    fit: LibraryFit | None = None  # None if the working set's fit is the answer
    choices: Choices | None = None  # of the default model
    hapke: Hapke | None = None  # if mixing is intimate
    shade_rows: tuple[int, ...] = ()  # the library's own shade spectra
    confusion: np.ndarray | None = None  # (class, class found)
    errors: AbundanceErrors | None = None  # of the working set's fit
    cover_errors: CoverErrors | None = None  # of the whole library's

    @property
    def sensor_noise(self) -> float:
        return _rms(self.noise_sigma)

    @property
    def mismatch(self) -> float:
        return self.choices.mismatch if self.choices else 0.0

    @property
    def ending(self) -> Ending:
        assert self.problem is not None and self.members is not None
        if not (self.choices and (rounds := self.choices.denoising)):
            return Ending(impulses=0.125)  # Nothing was estimated: a poor fit must miss half the bands.
        noise = float(np.sqrt(np.mean(self.problem.band_weight**-2.0)))
        residual = max(self.choices.typical_residual / noise, 1.0)
        places = np.searchsorted(self.rows, self.members)
        return Ending(self.fit, places, self.mismatch, rounds.kept, residual, rounds.impulses, self.hapke)


class Settled(NamedTuple):
    """What a checkpoint keeps of a recipe. The rest follows from it and the inputs."""

    choices: str | None
    notes: tuple[str, ...]
    checks: int

    @classmethod
    def of(cls, recipe: Recipe) -> Settled:
        checks = recipe.screen.checks_left if recipe.screen else 0
        return cls(recipe.choices.to_json() if recipe.choices else None, recipe.notes, checks)


def make_recipe(sample: Sample, match: Match, options: Options, like: Choices | None = None) -> Recipe:
    if options.model:
        return _constrained(sample, match, options, options.model)
    hapke = _hapke_for(match, options)
    sample, match = _as_albedo(hapke, sample, match)
    if like is None or like.outdated:
        choices, notes = choose(sample, match.on(like.bands) if like else match, options, hapke)
    else:
        choices = like.within(match.bands)
        if asks_for_rounds(options) and not choices.denoising:  # The earlier run had none to copy.
            own = choose(sample, match.on(choices.bands), replace(options, stripes="none"), hapke)[0]
            choices = choices.within(np.array(own.bands))
            choices = replace(choices, denoising=own.denoising, noise_sigma=own.noise_sigma)
        choices = with_given(choices, options)
        notes = explanations.of_reuse(choices)
    return replace(_from_choices(choices, sample, match, options, hapke, _CHECKS), notes=notes)


def resume_recipe(sample: Sample, match: Match, options: Options, settled: Settled) -> Recipe:
    if settled.choices is None:
        return make_recipe(sample, match, options)
    hapke, choices = _hapke_for(match, options), Choices.from_json(settled.choices)
    sample, match = _as_albedo(hapke, sample, match)
    return replace(_from_choices(choices, sample, match, options, hapke, settled.checks), notes=settled.notes)


def readmit(
    recipe: Recipe, sample: Sample, match: Match, options: Options, evidence: Evidence, shared: Shared
) -> Recipe | None:
    """The recipe with the spectra that the whole scene turns out to need, or None if it needs none."""
    screen, choices, members = recipe.screen, recipe.choices, recipe.members
    assert screen and recipe.problem and choices and choices.denoising and members is not None
    sample, match = _as_albedo(recipe.hapke, sample, match.on(recipe.bands))
    rows = np.union1d(candidates(match), members)
    inside = np.searchsorted(rows, members).tolist()
    added = rows[missing_spectra(recipe.problem, screen, match.spectra[rows], inside, evidence, shared)]
    if not len(added):
        return None
    rounds = replace(choices.denoising, members=tuple(np.union1d(members, added).tolist()))
    choices = replace(choices, denoising=rounds)
    wider = _from_choices(choices, sample, match, options, recipe.hapke, screen.checks_left - 1)
    return replace(wider, notes=(*recipe.notes, explanations.of_readmission(match, added)))


def _from_choices(
    choices: Choices, sample: Sample, match: Match, options: Options, hapke: Hapke | None, checks: int
) -> Recipe:
    match, rounds, weights = match.on(choices.bands), choices.denoising, choices.weights
    library = Library.of(match, rounds.members if rounds else ())
    confusion, classes = class_confusion(library, weights), np.unique(class_codes(match)[library.rows])
    solved = library if choices.mismatch or not rounds else Library.on(match, np.array(rounds.members))
    sigma, slope = np.multiply(choices.noise_sigma, choices.band_slope), _rms(np.array(choices.band_slope))
    level = weights.brightness / len(choices.bands) ** 0.5
    settings = {name: getattr(rounds, name, getattr(options, name) or 0.0) for name in SETTINGS}
    if choices.mismatch:
        settings |= {"nearness": weights.near, "ridge": weights.ridge, "sharpness": weights.sharpness}
    settings |= {"roughness": choices.mismatch, "typical_residual": slope * choices.typical_residual}
    recipe = Recipe(
        bands=match.bands,
        rows=solved.rows,
        spectra=solved.spectra,
        shares=solved.shares(weights, choices.mismatch),
        stripes=choices.stripes,
        noise_sigma=sigma,
        usual=Usual(
            level, choices.typical_residual, _rms(np.array(choices.noise_sigma)), weights.gains is not None
        ),
        settings=settings,
        fit=library.fit(weights) if choices.mismatch else None,
        choices=choices,
        hapke=hapke,
        shade_rows=tuple(shade_rows(match).tolist()),
        confusion=None if confusion is None else _among(confusion, classes, len(class_names(match))),
    )
    if options.standard_errors and choices.mismatch:
        recipe = replace(recipe, cover_errors=CoverErrors.of(confusion, library, weights.error_weights))
    if not rounds:
        return recipe
    problem, members = problem_of(choices, match, options.regularizer), np.array(rounds.members)
    if options.standard_errors and choices.mismatch < 1:
        scene = side_by_side(sample.on(problem.bands), choices.stripes == "rows")
        recipe = replace(recipe, errors=abundance_errors(problem, TrialRun(problem, scene)))
    checks *= options.screen and choices.influence > 0
    outside = match.spectra[np.setdiff1d(candidates(match), members)]
    screen = make_screen(problem, outside, rounds.least_gain, checks)
    return replace(recipe, problem=problem, members=members, screen=screen)


def _constrained(sample: Sample, match: Match, options: Options, model: Constrained) -> Recipe:
    """Nothing is estimated: the sample only gives the iteration a place to start."""
    windows, members = sample.on(match.bands), np.flatnonzero(match.spectra.any(axis=1))
    voxels = np.isfinite(windows).sum() / sample.share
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
    library = Library.on(match, members)
    return Recipe(
        bands=match.bands,
        rows=members,
        spectra=library.spectra,
        shares=library.shares(),
        stripes=stripes,
        noise_sigma=np.full(len(match.bands), noise),
        usual=Usual(float(np.median(np.sqrt(np.mean(library.spectra**2, axis=1)))), noise, noise, False),
        settings=asdict(model),
        problem=problem,
        members=members,
    )


def _hapke_for(match: Match, options: Options) -> Hapke | None:
    """Unlike a linear mixture, an intimate one depends on the value that stands for reflectance 1."""
    if options.mixing == "linear":
        return None
    peak = float(np.quantile(match.spectra, 0.99))
    unit = usual_unit(peak)
    if unit is None:
        raise InputError(
            f"mixing='intimate' needs reflectance, and the library reaches {peak:.3g} in the scene's units: "
            f"give the stored value of reflectance 1 with {SCENE_OPTION} and {LIBRARY_OPTION}"
        )
    return Hapke(options.incidence, options.emergence, unit)


def _as_albedo(hapke: Hapke | None, sample: Sample, match: Match) -> tuple[Sample, Match]:
    if hapke is None:
        return sample, match
    scattered = None if sample.scattered is None else hapke.albedo(sample.scattered)
    sample = replace(sample, windows=hapke.albedo(sample.windows), scattered=scattered)
    return sample, replace(match, spectra=hapke.albedo(match.spectra))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _among(confusion: np.ndarray, classes: np.ndarray, count: int) -> np.ndarray:
    """With room for the classes that take no part, such as shade."""
    table = np.zeros((count, count))
    table[np.ix_(classes, classes)] = confusion
    return np.where(table.sum(axis=1, keepdims=True) > 0, table, np.nan)

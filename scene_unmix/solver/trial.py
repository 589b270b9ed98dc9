"""A solve of a few pixels, which loads an engine's kernels and shows whether a device can run a tile."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from scene_unmix.solver.engines.base import Engine
from scene_unmix.solver.finish import Ending, finish_tile
from scene_unmix.solver.library_fit import LibraryFit
from scene_unmix.solver.problem import REGULARIZERS, Problem, SumPrior
from scene_unmix.solver.shared import Broadcast, first_shared
from scene_unmix.solver.tile import Frame, Piece, advance_tile, open_tile, with_glare

_SIDE = 4


def plain_problem(spectra: np.ndarray, regularizer: str = "htv") -> Problem:
    """A problem with every weight at 1, which is enough to exercise the kernels."""
    bands = spectra.shape[1]
    ones: dict[str, Any] = dict.fromkeys(
        ("lambda1", "lambda2", "lambda3", "noise", "threshold", "opening_threshold"), 1.0
    )
    return Problem(
        spectra, np.arange(bands), np.ones(bands), REGULARIZERS[regularizer](), striped=False, **ones
    )


def trial_solve(engine: Engine) -> Iterator[tuple[str, np.ndarray]]:
    """Open, advance and finish a tile with every term of the model on, and name what comes of it."""
    terms: dict[str, Any] = {
        "sum_prior": SumPrior(1.0, 1.0, 0.5),
        "edge_scale": 1.0,
        "softness": 0.5,
        "glare_level": 1.2,
    }
    problem = replace(plain_problem(np.eye(2, 4)), striped=True, **terms)
    block = np.random.default_rng(0).random((_SIDE, _SIDE, len(problem.bands)), np.float32) * 2
    block[1, 2, 3] = np.nan
    cube, everything = engine.load(block, problem.bands, problem.band_weight), slice(0, _SIDE)
    cube = with_glare(problem, cube, block)
    controls = Broadcast(problem, first_shared(problem, _SIDE)).controls(everything, everything)
    frame = Frame((_SIDE, _SIDE), everything, everything)

    state, _ = open_tile(engine, problem, cube, controls)
    controls = replace(controls, relink=True, weigh_edges=True)
    state, sums = advance_tile(engine, problem, cube, frame, [Piece(0, 0, state)], controls)
    for part in sums.changes, sums.row_squares, sums.columns, sums.band_inliers, [sums.squares, sums.excess]:
        yield "a round's sum", np.asarray(part)
    ending = Ending(trial_fit(), np.arange(2), share=0.5)
    maps, totals = finish_tile(engine, problem, cube, frame, [Piece(0, 0, state)], controls, (0, 0), ending)
    for part in maps.abundance, maps.residual_rmse, [totals.penalty]:
        yield "the result", np.asarray(part)


def trial_fit() -> LibraryFit:
    return LibraryFit(np.eye(3, 4), np.eye(4, 3) + 0.1, np.ones(3), near=0.1, sum_weight=0.1, brightness=1.0)


def trial_mixtures(count: int, width: int, pixels: int) -> tuple[LibraryFit, np.ndarray]:
    """A library of `count` spectra, and pixels that each take a few dozen of them, as real ones do."""
    rng, bands = np.random.default_rng(0), width - 2
    spectra = 0.3 + 0.1 * rng.normal(size=(count, bands)) / np.arange(1, bands + 1) ** 0.5
    mixtures = spectra[rng.integers(count, size=(3, pixels))].mean(axis=0)
    fit = LibraryFit(spectra, 30 * np.eye(bands), np.ones(count), near=0.4, sum_weight=1.2, brightness=1.0)
    return fit, mixtures + 0.005 * rng.normal(size=mixtures.shape)

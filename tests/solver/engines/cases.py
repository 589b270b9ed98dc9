"""Inputs for the engines' tests."""

import os

import numpy as np
import pytest

from scene_unmix.solver.engines.base import Fit, Step
from scene_unmix.solver.finish import Ending, finish_tile
from scene_unmix.solver.library_fit import LibraryFit
from scene_unmix.solver.planes import Planes, padded_width
from scene_unmix.solver.problem import REGULARIZERS, Problem, SumPrior
from scene_unmix.solver.shared import Broadcast, first_shared, next_shared
from scene_unmix.solver.tile import Frame, StatePiece, add_down, advance_tile, open_tile


def unavailable(reason):
    """CI must have the tools that a developer's machine may lack."""
    (pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip)(reason)


def assert_close(found, expected, tolerance=2e-5):
    assert found.shape == expected.shape
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * size)


def tile_case(rows, cols, bands, members):
    """A block, abundances and a fit on a grid of 1/16, so that no residual can round across a threshold."""
    rng = np.random.default_rng([rows, cols, bands, members])

    def grid(*shape):
        return rng.integers(-16, 17, shape) / 16

    block = (4 * grid(rows, cols, bands)).astype(np.float32)
    gaps = rng.random(block.shape) < 0.1
    block[gaps] = rng.choice([np.nan, np.inf, -np.inf, -3.4e38, 9.97e36], gaps.sum())
    if rows * cols > 1:
        block[-1, 0] = np.nan
    abundance = grid(rows, members, cols).astype(np.float32)
    return block, abundance, Fit(grid(members, bands), grid(cols, bands), 1.7)


def iteration_case(rows, cols, members, channels, grouped, iterations=3):
    """A padded state, a step and an offset. No matrix is symmetric, so that a transposition shows."""
    rng, at = np.random.default_rng([rows, cols, members, channels]), Planes(members, channels)

    def small(*shape):
        return (rng.normal(size=shape) * 0.4 / np.sqrt(max(*shape, 1))).astype(np.float32)

    state = np.zeros((rows, at.count, padded_width(cols)), np.float32)
    state[..., :cols] = rng.normal(size=(rows, at.count, cols))
    state[:, Planes.VALID, :cols] = rng.random((rows, cols)) < 0.9
    state[:, Planes.LINK_DOWN : Planes.FIRST, :cols] = rng.random((rows, 2, cols))
    state[-1, Planes.LINK_DOWN] = state[:, Planes.LINK_ACROSS, cols - 1] = 0
    step = Step(
        planes=at,
        iterations=iterations,
        relaxation=1.7,
        data_weight=0.6,
        ridge=small(members, members),
        curvature=small(members, members),
        inverse=small(members, members),
        operator=small(channels, members),
        grouped=grouped,
        sign_step=rng.random(members, np.float32),
        map_step=rng.random(members, np.float32),
        keep=0.9,
        map_bound=0.8,
        image_step=0.3,
        image_bound=float(np.sqrt(2 * channels) * 0.9 if grouped else 0.7),
    )
    return state, step, small(members, state.shape[2])


def scene_case(regularizer="htv", members=4):
    """A noisy striped scene with a hole, and a problem for it."""
    rng = np.random.default_rng(members)
    rows, cols, bands = shape = 14, 19, 3 * members
    spectra = rng.random((members, bands))
    scene = rng.dirichlet(np.ones(members), (rows, cols)) @ spectra
    scene += 0.02 * rng.normal(size=shape) + 0.05 * rng.normal(size=(cols, bands))
    scene[3:5, 6:9] = np.nan
    problem = Problem(
        spectra=spectra,
        bands=np.arange(bands),
        band_weight=np.full(bands, 50.0),
        regularizer=REGULARIZERS[regularizer](),
        lambda1=1.0,
        lambda2=0.3,
        lambda3=0.2,
        striped=True,
        noise=1.0,
        threshold=1.7,
        opening_threshold=200.0,
        sum_prior=SumPrior(1.0, 50.0, 2.0),
        edge_scale=8.0,
        softness=0.5,
    )
    return scene.astype(np.float32), problem


class OneTile:
    """Drives the solver's tile functions over a scene that is a single tile."""

    def __init__(self, engine, scene, problem):
        self.engine, self.problem = engine, problem
        rows, cols, _ = scene.shape
        self.frame = Frame((rows, cols), slice(0, rows), slice(0, cols))
        self.cube = engine.load(scene, problem.bands, problem.band_weight)
        self.shared = first_shared(problem, cols)
        self._take(*open_tile(engine, problem, self.cube, self._controls()))

    def advance(self, rounds=1):
        for _ in range(rounds):
            self._take(*advance_tile(*self._arguments()))
        return self

    def finish(self):
        members, bands = self.problem.spectra.shape
        library = np.vstack([self.problem.spectra, np.random.default_rng(0).random((3, bands))])
        fit = LibraryFit(
            library, 5 * np.eye(bands, min(bands, 9)) + 0.1, np.ones(len(library)), 0.2, 1.2, 2.0
        )
        ending = Ending(fit, np.arange(members), share=0.5, kept=0.8)
        return finish_tile(*self._arguments(), (0, 0), ending)

    def _controls(self):
        return Broadcast(self.problem, self.shared).controls(self.frame.cols, self.frame.cols)

    def _arguments(self):
        return (
            self.engine,
            self.problem,
            self.cube,
            self.frame,
            [StatePiece(0, 0, self.state)],
            self._controls(),
        )

    def _take(self, state, sums):
        self.state, self.shared = state, next_shared(self.problem, self.shared, add_down([sums]))

"""The solver run on the sample, to learn how a choice of weights would do on the scene."""

from dataclasses import replace

import numpy as np

from scene_unmix.solver.engines import get_engine
from scene_unmix.solver.planes import Planes
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.shared import EDGE_ROUNDS, Broadcast, first_shared, next_shared
from scene_unmix.solver.tile import Frame, Piece, advance_tile, assemble, iterate, open_tile, own_totals

_PROBE = 0.3  # size of the added noise, in noise levels
_ROUNDS = 2  # for each trial, which starts from the one before
_HOPELESS = 0.3  # errors beyond this share of a pixel's total count no further


def mosaic(windows: np.ndarray, transposed: bool) -> np.ndarray:
    """The windows side by side as one scene, kept apart by columns without data."""
    if transposed:
        windows = windows.swapaxes(1, 2)
    count, rows, cols, bands = windows.shape
    if count == 1:
        return windows[0]
    scene = np.full((rows, count, cols + 1, bands), np.nan, np.float32)
    scene[:, :, :cols] = windows.swapaxes(0, 1)
    return scene.reshape(rows, -1, bands)


class Rehearsal:
    """Stein's unbiased estimate of the error in the abundances, which needs no truth.

    A few real rounds settle the outliers, stripes and edges. What remains is Gaussian denoising
    with a channel per spectrum, solved twice at once: as it is, and with a little noise added.
    The difference shows how much of the noise a choice of weights lets through.
    """

    def __init__(self, problem: Problem, scene: np.ndarray) -> None:
        self.engine = engine = get_engine("cpu")
        cube = engine.load(scene, np.arange(scene.shape[2]), problem.band_weight)
        rows, self.width = cube.counts.shape
        cols = slice(0, self.width)
        frame = Frame((rows, self.width), slice(0, rows), cols)
        shared = first_shared(problem, self.width)
        state, sums = open_tile(engine, problem, cube, Broadcast(problem, shared).controls(cols, cols))
        for _ in range(EDGE_ROUNDS[-1] + 2 * problem.striped):
            shared = next_shared(problem, shared, sums)
            controls = Broadcast(problem, shared).controls(cols, cols)
            state, sums = advance_tile(engine, problem, cube, frame, [Piece(0, 0, state)], controls)

        at, self.gram = problem.planes, problem.gram.astype(np.float32)
        inliers = max(1 - sums.outliers / sums.voxels, 0.1)
        bands = len(problem.bands)
        self.variance = sums.squares / sums.voxels / inliers**2 * bands / max(bands - inliers * at.members, 1)
        self.variance = float(np.clip(self.variance, 0.01, 4.0))
        self.balance = shared.balance
        self.present = state[:, Planes.VALID] > 0
        self.totals = np.where(self.present, own_totals(engine, problem, state)[:, 0], np.nan)
        self.start = state[:, at.abundance].copy()
        self.pull = state[:, at.pull] / np.float32(inliers)  # the data, as their pull at `start`
        root = (problem.weighted @ problem.span.T * np.sqrt(self.variance)).astype(np.float32)
        draws = np.random.default_rng(0).standard_normal((rows, root.shape[1], self.width), dtype=np.float32)
        self.probe = root @ draws * self.present[:, None]
        twice = Frame((2 * rows, self.width), slice(None), cols)
        self.state = assemble(engine, at, twice, [Piece(0, 0, state), Piece(rows, 0, state)])

    def solve(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """The abundances (y, member, x) under `problem`, and their response to a unit of the probe."""
        cols, at = slice(0, self.width), problem.planes
        plain = replace(problem, striped=False)
        controls = Broadcast(plain, replace(first_shared(plain, self.width), balance=self.balance)).controls(
            cols, cols
        )
        both = self.state.reshape(2, -1, *self.state.shape[1:])[..., cols]
        for _ in range(_ROUNDS):
            both[:, :, at.pull] = self.pull - self.gram @ (both[:, :, at.abundance] - self.start)
            both[1, :, at.pull] += _PROBE * self.probe
            iterate(self.engine, problem, self.state, controls)
        abundance, probed = np.maximum(both[:, :, at.abundance], 0)
        return abundance, (probed - abundance) / _PROBE

    def risk(self, problem: Problem, usual_sum: float) -> float:
        """The expected squared error of the abundances, up to a constant."""
        abundance, response = self.solve(problem)
        damped = np.linalg.inv(problem.gram + np.eye(len(self.gram)) / (_HOPELESS * usual_sum) ** 2)
        moved = abundance - self.start
        fit = _products(moved, self.gram @ moved - 2 * self.pull)
        return float(np.sum(damped * (fit + 2 * _products(response, self.probe))))


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum over pixels of the outer products of two (y, member, x) fields."""
    return (left @ right.swapaxes(1, 2)).sum(axis=0, dtype=np.float64)

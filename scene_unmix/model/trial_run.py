"""Chooses the weights of the rounds, by a trial run on the sample."""

from dataclasses import replace

import numpy as np

from scene_unmix.model.options import Options
from scene_unmix.solver.devices import get_engine
from scene_unmix.solver.planes import Planes
from scene_unmix.solver.problem import Problem, SumPrior, abundance_noise, channel_noise
from scene_unmix.solver.shared import EDGE_ROUNDS, Broadcast, first_shared, next_shared
from scene_unmix.solver.tile import Frame, StatePiece, advance_tile, assemble, iterate, open_tile, own_totals

_PROBE = 0.3  # size of the added noise, in noise levels
_ROUNDS = 2  # for each trial, which starts from the one before
_HOPELESS = 0.3  # errors beyond this share of a pixel's total count no further

_MAP_WEIGHT = 0.15  # lambda1 at strength 1, over the noise in an abundance
_IMAGE_WEIGHT = 0.4  # lambda2 of HTV at strength 1
_OCTAVES = -4, 3  # the range of strengths searched
_STIFFEST_SUM = 10.0  # times what the data know of a pixel's total
_LEAST_SUM_SPREAD = 0.015  # relative
_SUM_REACH = 4.0  # the prior moves no total by more than this many of its standard errors


class TrialRun:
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
            state, sums = advance_tile(engine, problem, cube, frame, [StatePiece(0, 0, state)], controls)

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
        self.state = assemble(engine, at, twice, [StatePiece(0, 0, state), StatePiece(rows, 0, state)])

    def solve(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """The abundances (y, member, x) under `problem`, and their response to a unit of the probe."""
        cols, at = slice(0, self.width), problem.planes
        plain = replace(problem, striped=False)
        shared = replace(first_shared(plain, self.width), balance=self.balance)
        controls = Broadcast(plain, shared).controls(cols, cols)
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


def side_by_side(windows: np.ndarray, transposed: bool) -> np.ndarray:
    """The windows side by side as one scene, kept apart by columns without data."""
    if transposed:
        windows = windows.swapaxes(1, 2)
    count, rows, cols, bands = windows.shape
    if count == 1:
        return windows[0]
    scene = np.full((rows, count, cols + 1, bands), np.nan, np.float32)
    scene[:, :, :cols] = windows.swapaxes(0, 1)
    return scene.reshape(rows, -1, bands)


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


def choose_sum_prior(problem: Problem, trial: TrialRun) -> SumPrior:
    """A pull towards the scene's usual total abundance, as strong as the totals are alike.

    The totals' spread counts only beyond what noise accounts for.
    Where illumination makes them vary by more, the pull comes out negligible.
    """
    unit = float(problem.total_response.sum())  # a total's variance under unit noise
    totals, noise = trial.totals, unit * trial.variance
    deviation = totals - np.nanmean(totals)
    diagonal = deviation[1:, 1:] * deviation[:-1, :-1]
    shared = float(np.nanmean(diagonal)) if np.isfinite(diagonal).any() else 0.0
    count = np.count_nonzero(np.isfinite(totals))
    if problem.striped:  # stripes that the trial run has not quite removed are no variation of the ground
        heights = np.maximum(np.isfinite(deviation).sum(axis=0), 1)
        deviation = deviation - np.nansum(deviation, axis=0) / heights
    spread = max(shared, float(np.nanmean(deviation**2)) - 1.05 * noise, 0.0)

    usual = problem.sum_prior.usual
    # The plain mean has no bias from clipping at zero. But stripes and spikes shift it, so a 1 stays.
    if usual != 1 and noise < count * (0.02 * usual) ** 2:
        usual = float(np.clip(np.nanmean(totals), usual / 2, 2 * usual))
    spread += 2 * noise / np.sqrt(count) + (_LEAST_SUM_SPREAD * usual) ** 2
    return SumPrior(usual, float(min(1 / spread, _STIFFEST_SUM / unit)), float(_SUM_REACH * np.sqrt(unit)))


def choose_strength(problem: Problem, options: Options, trial: TrialRun) -> float:
    """The smoothing strength with the least estimated error."""

    def risk(octave: int) -> float:
        return trial.risk(smoothed(problem, options, 2.0**octave), problem.sum_prior.usual)

    # Walk downhill from 0 in whole steps, then fit a parabola through the lowest three values.
    risks = {0: risk(0), 1: risk(1)}
    best = min(risks, key=risks.__getitem__)
    direction = 1 if best else -1
    while _OCTAVES[0] <= best + direction <= _OCTAVES[1]:
        risks[best + direction] = risk(best + direction)
        if risks[best + direction] >= risks[best]:
            left, middle, right = risks[best - 1], risks[best], risks[best + 1]
            return 2.0 ** (best + 0.5 * (left - right) / max(left - 2 * middle + right, 1e-300))
        best += direction
    return 2.0**best


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum over pixels of the outer products of two (y, member, x) fields."""
    return (left @ right.swapaxes(1, 2)).sum(axis=0, dtype=np.float64)

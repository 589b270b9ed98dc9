"""The update of the scene's one stripe field L (x, band) from the column sums of the residual."""

import numpy as np

from scene_unmix.solver.problem import Problem
from scene_unmix.solver.sums import Sums

MOMENTUM = 0.45
BROAD_RIDGE = 0.5  # extra penalty on mixture-like stripes that vary slowly across the columns
BROAD_WIDTH = 6.0  # columns


def opening_stripe(problem: Problem, sums: Sums) -> np.ndarray:
    """The part of each column's mean that no mixture of the spectra explains."""
    mean = sums.columns[0] / np.maximum(sums.column_pixels, 1)[:, None]
    return _centred(mean - mean @ problem.span.T @ problem.span, sums.column_pixels)


def next_stripe(
    problem: Problem, sums: Sums, stripe: np.ndarray, drift: np.ndarray, data_weight: float
) -> np.ndarray:
    """A proximal Newton step. `drift` (x, span) is the last step's mixture-like part.

    Only that part needs momentum: it trades off against the abundances, while the rest is
    settled by a step or two.
    """
    pixels = sums.column_pixels[:, None]
    curvature = _curvature(sums)
    moved = stripe + sums.columns[0] / curvature + MOMENTUM * drift @ problem.span
    if problem.constraint is None:
        moved -= pixels / curvature * _ridge_gradient(problem, stripe)
    limit = problem.lambda3 / data_weight * pixels / curvature
    moved -= np.clip(moved, -limit, limit)
    return moved if problem.constraint else _centred(moved, sums.column_pixels)


def stripe_force(problem: Problem, sums: Sums, change: np.ndarray) -> np.ndarray:
    """What a change of the stripes adds to the pull E'N of each column's pixels, as (member, x)."""
    share = _curvature(sums) / np.maximum(sums.column_pixels, 1)[:, None]
    return -problem.weighted @ (change * share).T


def stripe_penalty(problem: Problem, stripe: np.ndarray, column_pixels: np.ndarray) -> float:
    """The default model's quadratic penalty on stripes that look like mixtures of the spectra."""
    if not problem.striped:
        return 0.0
    return 0.5 * float(column_pixels @ (stripe * _ridge_gradient(problem, stripe)).sum(axis=1))


def _ridge_gradient(problem: Problem, stripe: np.ndarray) -> np.ndarray:
    mixture = stripe @ problem.span.T
    return (problem.stripe_ridge * mixture + BROAD_RIDGE * _blurred(mixture)) @ problem.span


def _curvature(sums: Sums) -> np.ndarray:
    """The inlier count, kept above half the column so that a step cannot overshoot for ever."""
    return np.maximum(sums.columns[1], np.maximum(0.6 * sums.column_pixels, 1)[:, None])


def _centred(stripe: np.ndarray, column_pixels: np.ndarray) -> np.ndarray:
    """Without its mean over the columns, which belongs to the scene."""
    return (stripe - column_pixels @ stripe / max(column_pixels.sum(), 1)) * (column_pixels > 0)[:, None]


def _blurred(values: np.ndarray) -> np.ndarray:
    reach = int(3 * BROAD_WIDTH)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / BROAD_WIDTH) ** 2)
    padded = np.pad(values, ((reach, reach), (0, 0)), mode="symmetric")
    return np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=0) @ (taps / taps.sum())

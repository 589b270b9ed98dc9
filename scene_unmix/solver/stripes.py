"""The update of the scene's one stripe field L (x, band) from the column sums of the residual."""

import numpy as np

from scene_unmix.solver.problem import Problem
from scene_unmix.solver.sums import Sums

MOMENTUM = 0.45
RIDGE = 0.1  # on mixture-like stripes of up to one noise level
BROAD_RIDGE = 0.5  # extra penalty on mixture-like stripes that vary slowly across the columns
LEEWAY = 1.0  # standard deviations
BROAD_WIDTH = 6.0  # columns


def opening_stripe(problem: Problem, sums: Sums) -> np.ndarray:
    """The part of each column's mean that no mixture of the spectra explains."""
    mean = sums.columns / np.maximum(sums.column_pixels, 1)[:, None]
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
    moved = stripe + sums.columns / curvature + MOMENTUM * drift @ problem.span
    if problem.constraint is None:
        moved -= pixels / curvature * _ridge_gradient(problem, stripe)
    limit = problem.lambda3 / data_weight * pixels / curvature
    moved -= np.clip(moved, -limit, limit)
    return moved if problem.constraint else _centred(_believable(problem, moved), sums.column_pixels)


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
    return (RIDGE * mixture + BROAD_RIDGE * _blurred(mixture)) / max(problem.stripe_level, 1) @ problem.span


def _believable(problem: Problem, stripe: np.ndarray) -> np.ndarray:
    """Limit each column's mixture-like part to what its other part makes likely.

    A detector's offsets have no reason to look like the library. A road that runs down a column does.
    """
    mixture = stripe @ problem.span.T
    inside = np.einsum("xk,xk->x", mixture, mixture)
    outside = (np.einsum("xb,xb->x", stripe, stripe) - inside) / max(stripe.shape[1] - len(problem.span), 1)
    limit = np.sqrt(np.maximum(outside, problem.stripe_level**2)) * (np.sqrt(len(problem.span)) + LEEWAY)
    excess = np.maximum(1 - limit / np.sqrt(np.maximum(inside, 1e-30)), 0)
    return stripe - (excess[:, None] * mixture) @ problem.span


def _curvature(sums: Sums) -> np.ndarray:
    """The expected inlier count, kept above half the column so that a step cannot overshoot for ever.

    A column's own count would jump when rounding takes one value across the threshold.
    """
    share = sums.band_inliers / max(sums.column_pixels.sum(), 1)
    return np.maximum(sums.column_pixels[:, None] * np.clip(share, 0.6, 1), 1)


def _centred(stripe: np.ndarray, column_pixels: np.ndarray) -> np.ndarray:
    """Without a mean over the columns. That belongs to the scene, or to the library's misfit."""
    mean = column_pixels @ stripe / max(column_pixels.sum(), 1)
    return (stripe - mean) * (column_pixels > 0)[:, None]


def _blurred(values: np.ndarray) -> np.ndarray:
    reach = int(3 * BROAD_WIDTH)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / BROAD_WIDTH) ** 2)
    padded = np.pad(values, ((reach, reach), (0, 0)), mode="symmetric")
    return np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=0) @ (taps / taps.sum())

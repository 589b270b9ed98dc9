"""The few quantities that couple the whole scene, and their update once a round."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scene_unmix.errors import InfeasibleError
from scene_unmix.solver.engines.base import Step
from scene_unmix.solver.problem import ITERATIONS, Constrained, Problem, abundance_noise, channel_noise
from scene_unmix.solver.tile import Controls, Sums

_WEIGHT_RANGE = 1e6  # mu stays within this factor of its starting value

# The steps
_RELAXATION = 1.75
_SIGN_STEP = 0.55
_SMOOTH_STEP = 0.5
_STIFFEST = 1.2
_BALANCE_RANGE = 30.0
_BALANCE_GRID = 32  # values an octave

# Stopping
_WINDOW = 4
_SLOWEST = 0.99
_ROUNDING = 2e-7  # relative steps this small are float32 noise, and have no rate

# The stripes
_MOMENTUM = 0.45
_RIDGE = 0.1  # on mixture-like stripes of up to one noise level
_BROAD_RIDGE = 0.5  # extra penalty on mixture-like stripes that vary slowly across the columns
_LEEWAY = 1.0  # standard deviations
_BROAD_WIDTH = 6.0  # columns

# Rounds before which the default model finds the edges anew. After the last, the problem is fixed and convex.
EDGE_ROUNDS = (2, 3, 4)


@dataclass(frozen=True)
class Multipliers:
    """They change only in the constrained model, until its constraints hold."""

    data_weight: float  # mu
    threshold: float  # tau
    gain: float = 4.0  # change of log mu for each unit of `gap`
    gap: float = 0.0  # log(|N| / epsilon)
    violation: float = 0.0  # how far the constraints are from holding, relative to their radii


@dataclass(frozen=True)
class History:
    """One entry a round."""

    step: tuple[float, ...] = ()  # relative change of the abundances
    distance: tuple[float, ...] = ()  # estimated relative distance from the solution
    residual: tuple[float, ...] = ()  # |N|


@dataclass(frozen=True)
class Shared:
    round: int  # the round to come; round 0 is the opening pass
    multipliers: Multipliers
    row_weight: np.ndarray  # (member): w, the quadratic majorizer of the constrained model's row norms
    balance: float  # a factor on the sign steps
    stripe: np.ndarray  # (x, band), weighted; without stripes it has no bands
    drift: np.ndarray  # (x, span)
    force: np.ndarray  # (member, x): corrects the tiles' pull for the last change of the stripes
    history: History
    data_term: float = 0.0  # the Huber loss in the last round

    @property
    def nbytes(self) -> int:
        return self.stripe.nbytes + self.drift.nbytes + self.force.nbytes


class Broadcast:
    """Cuts what the next round needs of the shared quantities into each column of tiles' controls."""

    def __init__(self, problem: Problem, shared: Shared) -> None:
        self.problem, self.shared = problem, shared

    @cached_property
    def step(self) -> Step:
        ridge = np.diag(self.shared.row_weight if self.problem.constraint else self.problem.row_ridge)
        return make_step(self.problem, self.shared.multipliers.data_weight, ridge, self.shared.balance)

    def controls(self, cols: slice, framed_cols: slice) -> Controls:
        """For tiles over the scene's columns `cols`, which with their halo cover `framed_cols`."""
        problem, shared = self.problem, self.shared
        offset = shared.multipliers.data_weight * shared.force[:, framed_cols]
        weigh_edges = bool(problem.edge_scale) and shared.round in EDGE_ROUNDS
        return Controls(
            step=self.step,
            offset=offset.astype(np.float32),
            stripe=shared.stripe[cols].astype(np.float32) if problem.striped else None,
            threshold=shared.multipliers.threshold if shared.round else problem.opening_threshold,
            relink=weigh_edges or shared.round == 1,
            weigh_edges=weigh_edges,
        )


def first_shared(problem: Problem, width: int) -> Shared:
    members, weight = problem.planes.members, _starting_weight(problem)
    return Shared(
        round=0,
        multipliers=Multipliers(weight, problem.threshold),
        row_weight=1e-4 * weight * np.diag(problem.gram) + 1e-12 if problem.constraint else np.zeros(members),
        balance=1.0,
        stripe=np.zeros((width, len(problem.bands) if problem.striped else 0)),
        drift=np.zeros((width, len(problem.span))),
        force=np.zeros((members, width)),
        history=History(),
    )


def next_shared(problem: Problem, shared: Shared, sums: Sums) -> Shared:
    """Take in the whole scene's sums of the round just run."""
    opening, multipliers = shared.round == 0, shared.multipliers
    update = replace(shared, round=shared.round + 1)
    if problem.striped and opening:
        update = replace(update, stripe=_opening_stripe(problem, sums))
    elif problem.striped:
        stripe = _next_stripe(problem, sums, shared.stripe, shared.drift, multipliers.data_weight)
        change = stripe - shared.stripe
        force = _stripe_force(problem, sums, change)
        update = replace(update, stripe=stripe, drift=change @ problem.span.T, force=force)
    if opening:
        return update

    if shared.round > 1:  # the first round's changes are those of the start
        step = Broadcast(problem, shared).step
        update = replace(update, balance=_next_balance(shared.balance, step, sums.changes, shared.round))
    residuals = (*shared.history.residual, math.sqrt(sums.squares))
    if model := problem.constraint:
        multipliers = _next_multipliers(problem, model, multipliers, sums)
        _check_feasible(problem, model, multipliers, residuals)
        norms = np.sqrt(sums.row_squares)
        # The floor lets a row that has died come back.
        floor = 1e-6 * max(norms.max(), _least_size(problem, sums))
        update = replace(update, multipliers=multipliers, row_weight=1 / np.maximum(norms, floor))
    size = max(math.sqrt(sums.row_squares.sum()), _least_size(problem, sums))
    steps = (*shared.history.step, math.sqrt(sums.changes[0].sum()) / size)
    settled_from = EDGE_ROUNDS[-1] - 1 if problem.edge_scale else 0
    distance = remaining_distance(steps[settled_from:] or steps[-1:], problem.influence)
    distance = max(distance, multipliers.violation)
    history = History(steps, (*shared.history.distance, distance), residuals)
    return replace(update, history=history, data_term=sums.squares / 2 + multipliers.threshold * sums.excess)


def make_step(problem: Problem, data_weight: float, ridge: np.ndarray, balance: float) -> Step:
    """Choose the dual steps, then the smallest primal metric M that keeps P-PDS convergent."""
    curvature = data_weight * problem.gram + (ridge + problem.sum_prior.weight)
    inverse_root = abundance_noise(curvature)
    spread = problem.noise * np.sqrt(data_weight) * inverse_root

    # A dual step is its bound over the size of difference that should reach that bound.
    map_step = _SMOOTH_STEP * problem.lambda1 / spread
    relative = 1.0 if problem.regularizer.grouped else channel_noise(problem.operator, problem.gram)
    image_step = _SMOOTH_STEP * problem.lambda2 / (problem.noise * relative)
    # Under overwhelming smoothing that would hold even the mean of a map back, so it is limited.
    map_step = np.minimum(map_step, _STIFFEST / inverse_root**2)
    channels_each = max(problem.planes.channels, 1) / problem.planes.members
    image_step = min(image_step, _STIFFEST * data_weight / (relative**2 * channels_each))
    # Midway between a spectrum's curvature when the others are free and when they are held at zero.
    sign_step = _SIGN_STEP * balance * np.sqrt(np.diag(curvature)) / inverse_root

    operator = problem.operator
    metric = np.diag(sign_step + 8 * map_step) + 8 * image_step * operator.T @ operator
    keep = 1 / (1 + _SMOOTH_STEP * problem.softness)
    return Step(
        planes=problem.planes,
        iterations=ITERATIONS,
        relaxation=_RELAXATION,
        data_weight=float(data_weight),
        ridge=ridge.astype(np.float32),
        curvature=curvature.astype(np.float32),
        inverse=np.linalg.inv(metric + curvature).astype(np.float32),
        operator=operator.astype(np.float32),
        grouped=problem.regularizer.grouped,
        sign_step=sign_step.astype(np.float32),
        map_step=map_step.astype(np.float32),
        keep=keep,
        map_bound=float(problem.lambda1),
        image_step=float(image_step),
        image_bound=float(problem.lambda2),
    )


def remaining_distance(steps: Sequence[float], influence: float = 1.0) -> float:
    """The sum of all the steps still to come, if they go on shrinking as the last few did.

    A small step alone proves nothing: slow convergence also takes small steps. `influence` is how much
    of a step reaches the answer.
    """
    if len(steps) < 3:
        return max(1.0, *steps)
    # A slow rate shows through the steps' rounding only over many rounds.
    span = min(max(_WINDOW, len(steps) // 4), len(steps) - 2)
    # Pairs of steps, so that one lull in an oscillation does not pass for convergence.
    recent, earlier = steps[-1] + steps[-2], steps[-1 - span] + steps[-2 - span]
    if recent < 2 * _ROUNDING:
        return recent
    rate = min((recent / max(earlier, _ROUNDING)) ** (1 / span), _SLOWEST)
    return influence * max(steps[-1], recent * rate / (1 + rate)) * max(rate / (1 - rate), 1.0)


def may_stop_at(number: int) -> bool:
    """Late in a run only some rounds count, or rounding could end two tilings of it a round apart."""
    return number % 2 ** max(number.bit_length() - 4, 0) == 0


def stripe_penalty(problem: Problem, stripe: np.ndarray, column_pixels: np.ndarray) -> float:
    """The default model's quadratic penalty on stripes that look like mixtures of the spectra."""
    if not problem.striped:
        return 0.0
    return 0.5 * float(column_pixels @ (stripe * _ridge_gradient(problem, stripe)).sum(axis=1))


def _starting_weight(problem: Problem) -> float:
    """1 in the default model; under a constraint, the mu at which data and smoothing pull alike."""
    if problem.constraint is None:
        return 1.0
    typical = math.sqrt(float(np.mean(np.diag(problem.gram))))
    return (problem.lambda2 + (problem.lambda1 + 0.1) / (0.2 * typical)) / (0.3 * problem.noise)


def _next_multipliers(problem: Problem, model: Constrained, now: Multipliers, sums: Sums) -> Multipliers:
    """A Newton step for tau, and a step for mu whose gain adapts to how the residual responds."""
    threshold, violation = now.threshold, 0.0
    if model.eta:
        newton = 0.8 * (sums.excess - model.eta) / max(sums.outliers, 1)
        threshold = max(min(max(threshold + newton, threshold / 2), 2 * threshold), 1e-6 * problem.noise)
        threshold, violation = float(threshold), 0.1 * abs(sums.excess / model.eta - 1)
    squares = sums.squares + sums.outliers * (threshold**2 - now.threshold**2)
    gap = 0.5 * math.log(max(squares / model.epsilon**2, 1e-30))

    gain = now.gain
    if gap * now.gap < 0:
        gain = max(gain / 2, 1.0)
    elif abs(gap) > 0.75 * abs(now.gap):
        gain = min(1.3 * gain, 1000.0)
    start = _starting_weight(problem)
    weight = now.data_weight * math.exp(min(max(gain * gap, -0.7), 0.7))
    if weight < start / _WEIGHT_RANGE:  # the ball is so wide that it binds nothing
        return replace(now, threshold=threshold, gap=gap, violation=0.0)
    return Multipliers(min(weight, start * _WEIGHT_RANGE), threshold, gain, gap, max(violation, 3 * abs(gap)))


def _check_feasible(
    problem: Problem, model: Constrained, now: Multipliers, residuals: tuple[float, ...]
) -> None:
    """Stop when the data outweigh everything else and the residual has still levelled off above epsilon."""
    if len(residuals) < 8 or now.data_weight < 300 * _starting_weight(problem):
        return
    latest, spread = residuals[-1], max(residuals[-6:]) - min(residuals[-6:])
    if spread < min(0.05 * (latest - model.epsilon), 2e-3 * latest):
        raise InfeasibleError(
            f"epsilon={model.epsilon:.6g} is infeasible: no abundances fit the scene that closely. The "
            f"smallest feasible epsilon is about {latest:.6g}; pass a larger one, or a larger eta or alpha"
        )


def _next_balance(balance: float, step: Step, changes: np.ndarray, number: int) -> float:
    """Move the sign steps towards the ratio at which their duals and the abundances are changing.

    The best step depends on which spectra are held at zero, and only the run can tell. The
    moves shrink with the round's `number`, so the steps settle and P-PDS converges.
    """
    primal, dual = changes[0] @ step.sign_step + 1e-60, changes[1] @ (1 / step.sign_step) + 1e-60
    moved = balance * np.clip(0.7 * np.sqrt(dual / primal), 1 / 8, 8) ** (0.5 / (1 + number / 30) ** 2)
    # On a grid, so that how the tiles' sums were rounded does not show in the steps.
    moved = 2 ** (np.round(_BALANCE_GRID * np.log2(moved)) / _BALANCE_GRID)
    return float(np.clip(moved, 1 / _BALANCE_RANGE, _BALANCE_RANGE))


def _opening_stripe(problem: Problem, sums: Sums) -> np.ndarray:
    """The part of each column's mean that no mixture of the spectra explains."""
    mean = sums.columns / np.maximum(sums.column_pixels, 1)[:, None]
    return _centred(mean - mean @ problem.span.T @ problem.span, sums.column_pixels)


def _next_stripe(
    problem: Problem, sums: Sums, stripe: np.ndarray, drift: np.ndarray, data_weight: float
) -> np.ndarray:
    """A proximal Newton step. `drift` (x, span) is the last step's mixture-like part.

    Only that part needs momentum: it trades off against the abundances, while the rest is
    settled by a step or two.
    """
    pixels = sums.column_pixels[:, None]
    curvature = _curvature(sums)
    moved = stripe + sums.columns / curvature + _MOMENTUM * drift @ problem.span
    if problem.constraint is None:
        moved -= pixels / curvature * _ridge_gradient(problem, stripe)
    limit = problem.lambda3 / data_weight * pixels / curvature
    moved -= np.clip(moved, -limit, limit)
    return moved if problem.constraint else _centred(_believable(problem, moved), sums.column_pixels)


def _stripe_force(problem: Problem, sums: Sums, change: np.ndarray) -> np.ndarray:
    """What a change of the stripes adds to the pull E'N of each column's pixels, as (member, x)."""
    share = _curvature(sums) / np.maximum(sums.column_pixels, 1)[:, None]
    return -problem.weighted @ (change * share).T


def _ridge_gradient(problem: Problem, stripe: np.ndarray) -> np.ndarray:
    mixture = stripe @ problem.span.T
    return (_RIDGE * mixture + _BROAD_RIDGE * _blurred(mixture)) / max(problem.stripe_level, 1) @ problem.span


def _believable(problem: Problem, stripe: np.ndarray) -> np.ndarray:
    """Limit each column's mixture-like part to what its other part makes likely.

    A detector's offsets have no reason to look like the library. A road that runs down a column does.
    """
    mixture = stripe @ problem.span.T
    inside = np.einsum("xk,xk->x", mixture, mixture)
    outside = (np.einsum("xb,xb->x", stripe, stripe) - inside) / max(stripe.shape[1] - len(problem.span), 1)
    limit = np.sqrt(np.maximum(outside, problem.stripe_level**2)) * (np.sqrt(len(problem.span)) + _LEEWAY)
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
    reach = int(3 * _BROAD_WIDTH)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / _BROAD_WIDTH) ** 2)
    padded = np.pad(values, ((reach, reach), (0, 0)), mode="symmetric")
    return np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=0) @ (taps / taps.sum())


def _least_size(problem: Problem, sums: Sums) -> float:
    """A norm of A lost in the noise, against which to judge changes when the solution is zero."""
    return 1e-2 * problem.noise * math.sqrt(max(sums.column_pixels.sum(), 1) / np.diag(problem.gram).max())

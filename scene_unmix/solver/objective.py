"""The sums over the final maps, and the value of the objective that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from scene_unmix.solver.differences import differences
from scene_unmix.solver.engines.base import Engine, Step
from scene_unmix.solver.planes import Array
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.shared import Shared
from scene_unmix.solver.stripes import stripe_penalty
from scene_unmix.solver.tile import Frame


@dataclass(frozen=True)
class Totals:
    """Sums over a region of the rounds' last maps."""

    penalty: float  # the objective's terms that are sums over pixels
    row_squares: np.ndarray  # (member)
    column_pixels: np.ndarray  # (x) over the whole scene


def add_totals(parts: Sequence[Totals]) -> Totals:
    names = (field.name for field in fields(Totals))
    sums: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in names}
    return Totals(**sums)


def objective(problem: Problem, shared: Shared, totals: Totals) -> float:
    """The value of the model's objective at the answer."""
    value = totals.penalty + problem.lambda3 * float(totals.column_pixels @ np.abs(shared.stripe).sum(axis=1))
    if problem.constraint:
        return value + float(np.sqrt(totals.row_squares).sum())
    return value + shared.data_term + stripe_penalty(problem, shared.stripe, totals.column_pixels)


def smoothness(
    engine: Engine, problem: Problem, framed: Array, abundance: Array, frame: Frame, step: Step
) -> float:
    """The two smoothing terms over the tile's own pixels."""
    xp = engine.xp
    own = frame.rows, slice(None), frame.cols

    def total(size: Array, weight: float, dual_step: Array) -> float:
        corner = weight * (1 / step.keep - 1) / dual_step
        inner = xp.minimum(size, corner)
        rounded = size - inner + inner * inner / (2 * corner) if problem.softness else size
        return weight * float(engine.to_host(rounded.sum(dtype=np.float64)))

    value = 0.0
    if problem.lambda1:
        map_step = xp.asarray(step.map_step[:, None])
        value += sum(
            total(xp.abs(part[own]), problem.lambda1, map_step) for part in differences(xp, framed, abundance)
        )
    if problem.planes.channels:
        image = engine.mix(problem.operator, abundance)
        down, across = (part[own] for part in differences(xp, framed, image))
        sizes = (
            [xp.sqrt((down * down + across * across).sum(axis=1))]
            if step.grouped
            else [xp.abs(down), xp.abs(across)]
        )
        value += sum(total(size, problem.lambda2, step.image_step) for size in sizes)
    return value

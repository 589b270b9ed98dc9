"""What is read off a tile once the rounds are over."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scene_unmix.solver.differences import differences
from scene_unmix.solver.engines.base import Cube, Engine, Step
from scene_unmix.solver.planes import Array, Planes
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.shared import Shared
from scene_unmix.solver.stripes import stripe_penalty
from scene_unmix.solver.tile import Controls, Frame, Piece, assemble, fit_of, sum_allowance

# The default model calls a value an outlier beyond this many thresholds, where Gaussian noise seldom reaches.
OUTLIER_FACTOR = 2.0


@dataclass(frozen=True)
class Totals:
    """Sums over a region of the final maps."""

    pixels: float
    voxels: float
    squares: float  # of the residual, in the scene's units
    penalty: float  # the objective's terms that are sums over pixels
    row_sums: np.ndarray
    row_squares: np.ndarray
    row_peaks: np.ndarray
    column_pixels: np.ndarray  # (x) over the whole scene


@dataclass(frozen=True)
class Maps:
    """A tile's share of the result, on the host, with NaN where a pixel has no data."""

    abundance: np.ndarray  # (member, y, x)
    residual_rmse: np.ndarray  # of V - EA - L
    outlier_fraction: np.ndarray
    misfit: np.ndarray  # |N|^2 over the share of bands with data, per band: about 0.85 where the model holds
    linkage: np.ndarray  # mean squared weight of a pixel's four links: 1 in flat areas, 0 when alone
    totals: Totals


def finish_tile(
    engine: Engine,
    problem: Problem,
    cube: Cube,
    frame: Frame,
    pieces: Iterable[Piece],
    controls: Controls,
    columns: tuple[int, int],
) -> Maps:
    """`columns` is how many of the scene's columns lie left and right of the tile."""
    xp, host = engine.xp, engine.to_host
    framed = assemble(engine, problem.planes, frame, pieces)
    everywhere = xp.maximum(framed[:, problem.planes.abundance], 0)
    abundance = everywhere[frame.rows, :, frame.cols]
    level = controls.threshold * (1 if problem.constraint else OUTLIER_FACTOR)
    seen = engine.survey(
        cube, abundance, fit_of(problem, cube, controls), 1 / problem.band_weight, level, (0, 0)
    )

    maps = np.ascontiguousarray(host(abundance).transpose(1, 0, 2))
    counts, squares, energy = host(cube.counts), host(seen.squares), host(seen.energy)
    flat = maps.reshape(len(maps), -1).astype(np.float64)
    row_squares = np.einsum("kn,kn->k", flat, flat)
    penalty = _smoothness(engine, problem, framed, everywhere, frame, controls.step)
    if problem.constraint is None:
        prior = problem.sum_prior
        targets = prior.usual + host(sum_allowance(engine, problem, framed)[frame.rows, 0, frame.cols])
        gaps = (maps.sum(axis=0, dtype=np.float64) - targets)[counts > 0]
        penalty += (prior.weight * gaps @ gaps + problem.row_ridge @ row_squares) / 2
    totals = Totals(
        pixels=float(cube.column_pixels.sum()),
        voxels=cube.voxels,
        squares=float(squares.sum(dtype=np.float64)),
        penalty=float(penalty),
        row_sums=flat.sum(axis=1),
        row_squares=row_squares,
        row_peaks=flat.max(axis=1),
        column_pixels=np.pad(cube.column_pixels, columns),
    )
    counts = np.where(counts > 0, counts, np.float32(np.nan))
    maps[:, np.isnan(counts)] = np.nan
    misfit = energy * len(problem.bands) / (counts * problem.noise) ** 2
    linkage = host(_linkage(framed)[frame.rows, frame.cols])
    return Maps(maps, np.sqrt(squares / counts), host(seen.outliers) / counts, misfit, linkage, totals)


def add_totals(parts: Sequence[Totals]) -> Totals:
    names = "pixels", "voxels", "squares", "penalty", "row_sums", "row_squares", "column_pixels"
    sums: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in names}
    return Totals(**sums, row_peaks=np.max([part.row_peaks for part in parts], axis=0))


def objective(problem: Problem, shared: Shared, totals: Totals) -> float:
    """The value of the model's objective at the answer."""
    value = totals.penalty + problem.lambda3 * float(totals.column_pixels @ np.abs(shared.stripe).sum(axis=1))
    if problem.constraint:
        return value + float(np.sqrt(totals.row_squares).sum())
    return value + shared.data_term + stripe_penalty(problem, shared.stripe, totals.column_pixels)


def _smoothness(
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


def _linkage(framed: Array) -> Array:
    down, across = framed[:, Planes.LINK_DOWN] ** 2, framed[:, Planes.LINK_ACROSS] ** 2
    total = down + across
    total[1:] += down[:-1]
    total[:, 1:] += across[:, :-1]
    return total / 4

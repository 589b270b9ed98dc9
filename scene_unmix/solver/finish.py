"""What is read off a tile once the rounds are over: its maps, and its share of the objective."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from scene_unmix.core.hapke import Hapke
from scene_unmix.core.windows import window_at
from scene_unmix.solver.engines.base import LARGEST, Engine, Fit, Step, TileCube
from scene_unmix.solver.library_fit import LibraryFit, PatchMaps, faded, filled, library_shapes, patches
from scene_unmix.solver.planes import Array, Planes, differences
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.shared import Shared, stripe_penalty
from scene_unmix.solver.tile import Controls, Frame, Pieces, assemble, fit_of, sum_allowance

# The default model calls a value an outlier beyond this many thresholds, where Gaussian noise seldom reaches.
_OUTLIER_FACTOR = 2.0
_MISSED_BANDS = 0.25  # if so many more are outliers than is usual, they are the pixel's misfit and no spikes


@dataclass(frozen=True)
class Ending:
    """How the rounds' abundances are blended with the whole library's fit into the answer."""

    fit: LibraryFit | None = None
    members: np.ndarray | None = None  # the working set's places among the fit's spectra
    share: float = 0.0  # the fit's share of the answer; the rest is the working set's
    kept: float = 1.0  # the share of the rounds' residual that is ground, and goes to the fit
    residual: float = 1.0  # the answer's usual one, in noise levels
    impulses: float = 0.0  # the usual share of outliers
    hapke: Hapke | None = None  # if the cube holds albedo


@dataclass(frozen=True)
class Totals:
    """Sums over a region of the rounds' last maps."""

    penalty: float  # the objective's terms that are sums over pixels
    row_squares: np.ndarray  # (member)
    column_pixels: np.ndarray  # (x) over the whole scene


def finish_tile(
    engine: Engine,
    problem: Problem,
    cube: TileCube,
    frame: Frame,
    pieces: Pieces,
    controls: Controls,
    columns: tuple[int, int],
    ending: Ending,
) -> tuple[PatchMaps, Totals]:
    """`columns` is how many of the scene's columns lie left and right of the tile."""
    xp, host, fit = engine.xp, engine.to_host, fit_of(problem, cube, controls)
    framed = assemble(engine, problem.planes, frame, pieces)
    everywhere = xp.maximum(framed[:, problem.planes.abundance], 0)
    abundance = everywhere[frame.rows, :, frame.cols]
    counts, own = host(cube.counts), host(abundance)
    row_squares = np.einsum("ykx,ykx->k", own, own, dtype=np.float64)
    penalty = _smoothness(engine, problem, framed, everywhere, frame, controls.step)
    if problem.constraint is None:
        prior = problem.sum_prior
        targets = prior.usual + host(sum_allowance(engine, problem, framed)[frame.rows, 0, frame.cols])
        gaps = (own.sum(axis=1, dtype=np.float64) - targets)[counts > 0]
        penalty += (prior.weight * gaps @ gaps + problem.row_ridge @ row_squares) / 2
    if ending.fit:
        whole = _with_library(engine, problem, cube, own, fit, ending)
        own, abundance = whole.transpose(1, 0, 2), engine.to_device(whole).transpose(1, 0, 2)
        fit = Fit(ending.fit.spectra * problem.band_weight, fit.stripe, ending.residual * fit.threshold)

    level = fit.threshold * (1 if problem.constraint else _OUTLIER_FACTOR)
    seen = engine.survey(cube, abundance, fit, 1 / problem.band_weight, level, (0, 0))
    squares = np.minimum(host(seen.squares), LARGEST)
    if ending.hapke:
        squares = _reflectance_squares(engine, problem, cube, own, fit, ending.hapke)
    present = None if counts.all() else counts.ravel() > 0

    def listed(planes: np.ndarray) -> np.ndarray:
        flat = planes.reshape(*planes.shape[:-2], -1)
        return flat if present is None else flat.compress(present, axis=-1)

    known = listed(counts)
    rmse, outliers = np.sqrt(listed(squares) / known), listed(host(seen.outliers)) / known
    energy = listed(host(seen.energy)) / known
    clipped = np.sqrt(energy * float(np.mean(problem.band_weight**-2.0)))
    maps = PatchMaps(
        patch=window_at((0, 0), counts.shape),
        present=present,
        abundance=listed(own.transpose(1, 0, 2)),
        band_share=known / len(problem.bands),
        residual_rmse=rmse,
        outlier_fraction=outliers,
        misfit=np.where(outliers > _MISSED_BANDS + 2 * ending.impulses, rmse, clipped),
        energy=energy * len(problem.bands) / (known * (problem.noise * ending.residual) ** 2),
        linkage=listed(host(_linkage(framed)[frame.rows, frame.cols])),
    )
    return maps, Totals(float(penalty), row_squares, np.pad(cube.column_pixels, columns))


def add_totals(parts: Sequence[Totals]) -> Totals:
    sums: list[Any] = [sum(getattr(part, field.name) for part in parts) for field in fields(Totals)]
    return Totals(*sums)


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
        map_step, parts = xp.asarray(step.map_step[:, None]), differences(xp, framed, abundance)
        value += sum(total(xp.abs(part[own]), problem.lambda1, map_step) for part in parts)
    if problem.planes.channels:
        image = engine.mix(problem.operator, abundance)
        down, across = (part[own] for part in differences(xp, framed, image))
        if step.grouped:
            sizes = [xp.sqrt((down * down + across * across).sum(axis=1))]
        else:
            sizes = [xp.abs(down), xp.abs(across)]
        value += sum(total(size, problem.lambda2, step.image_step) for size in sizes)
    return value


def _with_library(
    engine: Engine, problem: Problem, cube: TileCube, abundance: np.ndarray, fit: Fit, ending: Ending
) -> np.ndarray:
    """The two fits in their shares, as (spectrum, y, x). The library's gets the pixels as cleaned."""
    assert ending.fit is not None and ending.members is not None
    present, weight = engine.to_host(cube.counts) > 0, problem.band_weight
    maps = np.zeros((len(ending.fit.spectra), *present.shape), np.float32)
    pixels, shapes = engine.pixels(cube)[..., : len(weight)], library_shapes(ending.fit.spectra * weight)
    for rows, cols in patches(present.shape, ending.fit, engine.fit_device):
        y, x = np.nonzero(present[rows, cols])
        if not len(y):
            continue
        cleaned = abundance[rows, :, cols][y, :, x].astype(np.float64) @ fit.spectra
        if ending.kept:  # The rounds are slowest to settle in gaps, so the library fills those.
            residual = engine.to_host(pixels[rows, cols])[y, x] - fit.stripe[cols][x] - cleaned
            cleaned += ending.kept * filled(faded(residual, fit.threshold), shapes)
        maps[:, rows, cols][:, y, x] = ending.share * ending.fit.solve(engine, cleaned / weight)
    maps[ending.members] += (1 - ending.share) * abundance.transpose(1, 0, 2)
    return maps


def _reflectance_squares(
    engine: Engine, problem: Problem, cube: TileCube, abundance: np.ndarray, fit: Fit, hapke: Hapke
) -> np.ndarray:
    """Each pixel's squared residual in reflectance. A row at a time, as it takes several temporaries."""
    pixels, weight = engine.pixels(cube)[..., : len(problem.bands)], problem.band_weight
    squares = np.empty(cube.counts.shape, np.float32)
    for y, row in enumerate(abundance):
        seen = hapke.reflectance((engine.to_host(pixels[y]) - fit.stripe) / weight)
        squares[y] = np.nansum((seen - hapke.reflectance(row.T @ fit.spectra / weight)) ** 2, axis=1)
    return squares


def _linkage(framed: Array) -> Array:
    down, across = framed[:, Planes.LINK_DOWN] ** 2, framed[:, Planes.LINK_ACROSS] ** 2
    total = down + across
    total[1:] += down[:-1]
    total[:, 1:] += across[:, :-1]
    return total / 4

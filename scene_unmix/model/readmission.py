"""Checks the whole scene's residual for spectra that screening left out.

A rare material hardly moves a scene-wide sum, so the scene is judged by its worst blocks. The
blocks lie on a fixed grid, and those that tiles cut are put together again before they are judged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scene_unmix.model.nnls import nnls
from scene_unmix.model.working_set import Search
from scene_unmix.solver.engines.base import BLOCK, Engine, TileCube, block_shape
from scene_unmix.solver.planes import Array, Planes
from scene_unmix.solver.problem import Problem
from scene_unmix.solver.shared import Shared
from scene_unmix.solver.tile import Box, Controls, fit_of

CHECK_ROUND = 3  # by then the residual is settled, though the maps are not
_KEPT = 48  # blocks, and as many columns
_SIGNIFICANT = 50.0  # squared standard errors; noise does not reach it in a billion tries
_DISTORTION = 0.02
_WILD = 1e12  # noise levels; the square of more would overflow
_NEW_MEMBERS = 8  # at each check


@dataclass(frozen=True)
class Screen:
    """The spectra outside the working set."""

    directions: np.ndarray  # (candidate, band), unit: the weighted residual that each would leave
    least_gain: float  # what a spectrum must explain of a pixel, in noise variances, to be let in
    checks_left: int


@dataclass(frozen=True)
class Evidence:
    """The blocks that a candidate explains best, and the parts of blocks that are not whole yet."""

    shape: tuple[int, int]  # of the scene
    index: np.ndarray  # (block), in reading order
    sums: np.ndarray  # (block, area + pixels with data + member + band): the last two are A and the residual
    columns: np.ndarray  # (x, member): A summed down each column, and last the pixels with data

    @property
    def nbytes(self) -> int:
        return self.index.nbytes + self.sums.nbytes + self.columns.nbytes


def make_screen(problem: Problem, outside: np.ndarray, least_gain: float, checks_left: int) -> Screen | None:
    """`outside` (candidate, band) is in the scene's units."""
    if not len(outside) or not checks_left:
        return None
    weighted = outside * problem.band_weight
    off_span = weighted - weighted @ problem.span.T @ problem.span
    off_cone = weighted - nnls(problem.gram, weighted @ problem.weighted.T) @ problem.weighted
    # With few bands the working set spans everything, and only the signs of the abundances tell.
    spanned = np.linalg.norm(off_span, axis=1) < 0.01 * np.linalg.norm(off_cone, axis=1)
    directions = np.where(spanned[:, None], off_cone, off_span)
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
    return Screen(directions.astype(np.float32), least_gain, checks_left)


def tile_evidence(
    engine: Engine,
    problem: Problem,
    screen: Screen,
    cube: TileCube,
    box: Box,
    state: Array,
    controls: Controls,
    origin: tuple[int, int],
    shape: tuple[int, int],
) -> Evidence:
    corner = origin[0] % BLOCK, origin[1] % BLOCK
    abundance, (down, across) = state[:, problem.planes.abundance], block_shape(box.shape, corner)
    (top, y), (left, x) = divmod(corner[0] + box.rows.start, BLOCK), divmod(corner[1] + box.cols.start, BLOCK)
    inside, fit = abundance[box.rows, :, box.cols], fit_of(problem, cube, box.own(controls))
    blocks = engine.to_host(engine.survey(cube, inside, fit, problem.band_weight, 0.0, (y, x)).blocks)
    residual = np.zeros((down, across, len(problem.bands)), np.float32)
    residual[top : top + blocks.shape[0], left : left + blocks.shape[1]] = np.clip(blocks, -_WILD, _WILD)

    valid = engine.to_host(state[:, Planes.VALID, None])
    maps = np.concatenate([np.ones_like(valid), valid, engine.to_host(abundance)], axis=1)
    tops = np.maximum(np.arange(down) * BLOCK - corner[0], 0)
    lefts = np.maximum(np.arange(across) * BLOCK - corner[1], 0)
    summed = np.add.reduceat(np.add.reduceat(maps, tops, axis=0), lefts, axis=2)
    sums = np.concatenate([summed.transpose(0, 2, 1), residual], axis=2).reshape(down * across, -1)
    rows, cols = np.arange(down) + origin[0] // BLOCK, np.arange(across) + origin[1] // BLOCK
    index = (rows[:, None] * block_shape(shape, (0, 0))[1] + cols).ravel()
    columns = np.zeros((shape[1], maps.shape[1] - 1))
    own_columns = maps[:, 1:].sum(axis=0, dtype=float).T
    columns[origin[1] : origin[1] + maps.shape[2]] = np.roll(own_columns, -1, axis=1)
    return _sifted(problem, screen, Evidence(shape, index, sums, columns))


def merge_evidence(problem: Problem, screen: Screen, parts: Sequence[Evidence]) -> Evidence:
    index, places = np.unique(np.concatenate([part.index for part in parts]), return_inverse=True)
    sums = np.zeros((len(index), parts[0].sums.shape[1]), np.float32)
    np.add.at(sums, places, np.concatenate([part.sums for part in parts]))
    columns = np.sum([part.columns for part in parts], axis=0)
    return _sifted(problem, screen, Evidence(parts[0].shape, index, sums, columns))


def missing_spectra(
    problem: Problem, screen: Screen, library: np.ndarray, members: list[int], scene: Evidence, shared: Shared
) -> list[int]:
    """The rows of `library` to add to `members`, given the whole scene's evidence."""
    counts = scene.sums[:, 1].astype(float)
    means = scene.sums[:, 2:] / np.maximum(counts, 1)[:, None]
    places = [(means[:, : len(members)], means[:, len(members) :], counts)]
    if problem.striped:  # a missing material that runs down a column ends up in the stripes
        pixels = scene.columns[:, -1]
        places.append((scene.columns[:, :-1] / np.maximum(pixels, 1)[:, None], shared.stripe, pixels))
    targets, variances = [], []
    for abundance, residual, pixels in places:
        rows, variance = _most_telling(problem, screen, residual, pixels)
        targets.append(abundance[rows] @ problem.weighted + residual[rows])
        variances.append(variance)
    variance = np.concatenate(variances)
    if not len(variance):
        return []
    search = Search(library * problem.band_weight, np.concatenate(targets), np.diag(variance))
    price = max(_SIGNIFICANT + len(variance), screen.least_gain / float(np.median(variance)))
    # A large misfit is measured with some distortion, which no further spectrum should be let in to explain.
    price += _DISTORTION * search.fit(members).cost
    chosen = search.select([], price, share=0.1, fixed=members).members
    return list(chosen[len(members) : len(members) + _NEW_MEMBERS])


def _sifted(problem: Problem, screen: Screen, evidence: Evidence) -> Evidence:
    """Keep the partial blocks, and of the whole ones only the most telling."""
    rows, cols = np.divmod(evidence.index, block_shape(evidence.shape, (0, 0))[1])
    height, width = evidence.shape
    area = np.minimum(BLOCK, height - rows * BLOCK) * np.minimum(BLOCK, width - cols * BLOCK)
    whole = evidence.sums[:, 0] == area
    counts = np.maximum(evidence.sums[:, 1], 1) * whole
    residual = evidence.sums[:, -len(problem.bands) :] / np.maximum(counts, 1)[:, None]
    keep = ~whole
    keep[_most_telling(problem, screen, residual, counts)[0]] = True
    return replace(evidence, index=evidence.index[keep], sums=evidence.sums[keep])


def _most_telling(
    problem: Problem, screen: Screen, residual: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which mean residuals some candidate explains, best first, and the variance of what it leaves."""
    span = problem.span.astype(np.float32)
    spare = residual.shape[1] - len(span)
    energy = np.einsum("nb,nb->n", residual, residual)
    rows = np.flatnonzero((energy > screen.least_gain) & (counts > 0))
    gain = np.zeros(len(rows))
    for start in range(0, len(rows), 1024):
        matches = residual[rows[start : start + 1024]] @ screen.directions.T
        gain[start : start + 1024] = np.maximum(matches.max(axis=1), 0) ** 2
    left = energy[rows] - np.sum((residual[rows] @ span.T) ** 2, axis=1) - gain
    variance = np.maximum(left / max(spare - 1, 1), 1 / counts[rows])
    telling = np.flatnonzero((gain > screen.least_gain) & (gain > _SIGNIFICANT * variance))
    best = telling[np.argsort(-gain[telling] * counts[rows[telling]], kind="stable")[:_KEPT]]
    return rows[best], variance[best]

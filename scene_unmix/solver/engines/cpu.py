"""The `numba` engine: lays arrays out for the fused CPU kernels and calls them."""

import numpy as np

from scene_unmix.solver.engines import cpu_active_set, cpu_cube, cpu_fit, cpu_iteration
from scene_unmix.solver.engines.array import ArrayEngine
from scene_unmix.solver.engines.base import (
    Corner,
    Fit,
    PassSums,
    Step,
    Survey,
    TileCube,
    block_shape,
    is_wide,
)
from scene_unmix.solver.engines.simd import DOUBLE_LANES, aligned, padded, round_up
from scene_unmix.solver.planes import Array

_TRIED = 4  # pixels of a wide fit
_MOST_IN_USE = 2.5  # spectra for each column; if they use more, Newton's steps are faster after all


class NumbaEngine(ArrayEngine):
    name = "numba"

    def load(self, block: np.ndarray, bands: np.ndarray, band_weight: np.ndarray) -> TileCube:
        block = np.require(block, np.float32, "A")
        rows, cols, _ = block.shape
        weight = padded(band_weight, fill=np.nan)
        values = aligned((cols, round_up(rows, cpu_cube.GROUP), len(weight)), np.empty)
        counts = np.empty((rows, cols), np.float32)
        cpu_cube.pack(block, np.array(bands, np.int64), weight, values, counts)
        return TileCube.of(values, counts, counts)

    def pixels(self, cube: TileCube) -> np.ndarray:
        return cube.values.transpose(1, 0, 2)[: len(cube.counts)]

    def fit_library(self, table: np.ndarray, units: np.ndarray, targets: np.ndarray) -> np.ndarray:
        operands = table, units, targets
        return _wide_fit(*operands) if is_wide(*table.shape) else counted_fit(*operands)[0]

    def mix(self, matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
        mixed = np.empty((len(planes), len(matrix), planes.shape[2]), np.float32)
        cpu_cube.mix(np.array(matrix, np.float32, order="C"), planes, mixed)
        return mixed

    def cube_pass(self, cube: TileCube, abundance: np.ndarray, pull: np.ndarray, fit: Fit) -> PassSums:
        cols, _, depth = cube.values.shape
        sums, inliers, totals = np.zeros((cols, depth)), aligned((cols, depth)), np.zeros((2, cols))
        inputs = cube.values, abundance, pull, padded(fit.spectra), padded(fit.stripe), float(fit.threshold)
        cpu_cube.cube_pass(*inputs, sums, inliers, totals, *_scratch(cube, fit))
        bands = fit.spectra.shape[1]
        return PassSums(sums[:, :bands], inliers[:, :bands], totals[0], totals[1])

    def iterate(self, state: np.ndarray, step: Step, offset: np.ndarray) -> None:
        members, channels, width = step.planes.members, step.planes.channels, state.shape[2]
        depth = round_up(max(members, channels), cpu_iteration.PANEL)
        matrices = step.ridge, step.curvature, step.inverse, step.operator, step.operator.T
        scalars = step.data_weight, step.relaxation, step.keep, step.map_bound, step.image_bound
        cpu_iteration.sweep(
            state,
            np.array(offset, np.float32, order="C"),
            tuple(padded(matrix, 0, cpu_iteration.PANEL) for matrix in matrices),
            np.array([step.sign_step, step.map_step], np.float32),
            np.full(channels, step.image_step, np.float32),
            tuple(map(float, scalars)),
            step.grouped and channels > 0,
            aligned((3, depth, width)),
            aligned((step.iterations, 2, 2, depth, width)),
            np.zeros(state.shape[1:], np.float32),
        )

    def survey(
        self, cube: TileCube, abundance: Array, fit: Fit, scale: np.ndarray, level: float, corner: Corner
    ) -> Survey:
        maps = np.empty((3, *cube.counts.shape), np.float32)
        blocks = aligned((*block_shape(cube.counts.shape, corner), cube.values.shape[2]))
        inputs = cube.values, cube.counts, abundance, padded(fit.spectra), padded(fit.stripe)
        limits = padded(scale), float(fit.threshold), float(level)
        outputs = maps, blocks, *_scratch(cube, fit)
        cpu_cube.survey(*inputs, *limits, tuple(map(int, corner)), *outputs)
        return Survey(maps[0], maps[1], maps[2], blocks[..., : len(scale)])


def _wide_fit(table: np.ndarray, units: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """`Engine.fit_library` by letting spectra in one at a time, with the objective multiplied by each s."""
    scores, scales, summed = table[:, 1:-1], targets[:, -1].copy(), table[:, 0].copy()
    cross = np.c_[scales * targets[:, 0], targets[:, 1:-1], -np.ones(len(targets))] @ table.T
    amounts, gram = np.zeros(cross.shape), scores @ scores.T
    for part in slice(_TRIED), slice(_TRIED, None):
        if np.count_nonzero(amounts[:_TRIED]) > _TRIED * _MOST_IN_USE * table.shape[1]:
            return counted_fit(table, units, targets)[0]
        cpu_active_set.solve(gram, cross[part], scales[part], summed, amounts[part])
    return np.multiply(amounts.T, units[:, None], dtype=np.float32, order="C")


def counted_fit(table: np.ndarray, units: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, int]:
    """`Engine.fit_library`, and about how many multiply-adds it took."""
    (size, width), found = table.shape, np.zeros((len(table), len(targets)), np.float32)
    scratch = aligned((2 * size + width * (width + 4), 2 * DOUBLE_LANES)).view(np.float64)
    work = cpu_fit.solve(table, units, targets, found, scratch, np.zeros(size + 1, np.int64))
    return found, DOUBLE_LANES * work


def _scratch(cube: TileCube, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    _, rows, depth = cube.values.shape
    group = cpu_cube.GROUP
    return np.zeros((rows // group, len(fit.spectra), group), np.float32), aligned((group, depth))

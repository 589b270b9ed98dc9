"""The reference engine: whole-array operations that run on NumPy and on CuPy."""

from collections.abc import Iterator
from types import ModuleType

import numpy as np

from scene_unmix.solver.engines import base
from scene_unmix.solver.engines.base import BLOCK, Corner, Fit, PassSums, Step, Survey, TileCube
from scene_unmix.solver.planes import Array, Planes, differences, differences_adjoint

_AT_ONCE = 2**18  # values in the products behind the pixels' matrices, or as many as the answer has

# CuPy stages each upload in pinned host memory, which it rounds up to a power of two and never gives back.
SLAB_BYTES = 2**24


class ArrayEngine:
    name = "array"

    def __init__(self, xp: ModuleType = np) -> None:
        self.xp = xp
        self.device = self.fit_device = "cpu" if xp is np else "cuda"

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array) if isinstance(array, np.ndarray | np.generic) else self.xp.asnumpy(array)

    def to_device(self, array: Array) -> Array:
        if self.xp is np or not isinstance(array, np.ndarray) or array.nbytes <= SLAB_BYTES:
            return self.xp.asarray(array)
        whole = self.xp.empty(array.shape, dtype=array.dtype)
        for part, slab in self._slabs(array):
            whole[part] = slab
        return whole

    def _slabs(self, array: np.ndarray) -> Iterator[tuple[slice, Array]]:
        """Upload runs of rows. Each is waited for, since slabs in the queue would all stay pinned."""
        height = max(1, SLAB_BYTES // (array[0].size * array.itemsize))
        # A slab goes up in the order in which it lies in memory, and the device transposes it.
        order = np.argsort([-abs(stride) for stride in array.strides], kind="stable")
        for top in range(0, len(array), height):
            part = slice(top, top + height)
            slab = self.xp.asarray(np.ascontiguousarray(array[part].transpose(order)), blocking=True)
            yield part, slab.transpose(*np.argsort(order).tolist())

    def _constant(self, array: np.ndarray) -> Array:
        return self.to_device(np.ascontiguousarray(array, dtype=np.float32))

    def load(self, block: np.ndarray, bands: np.ndarray, band_weight: np.ndarray) -> TileCube:
        xp = self.xp
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._constant(block[..., bands]) * self._constant(band_weight)
        present = xp.abs(values) < base.LARGEST
        counts = present.sum(axis=2).astype(np.float32)
        return TileCube.of(xp.where(present, values, np.float32(np.nan)), counts, self.to_host(counts))

    def pixels(self, cube: TileCube) -> Array:
        return cube.values

    def fit_library(self, table: np.ndarray, units: np.ndarray, targets: np.ndarray) -> np.ndarray:
        table, units, targets = map(self.to_device, (table, units, targets))
        found = self.xp.zeros((len(table), len(targets)), dtype=np.float32)
        count = max(max(_AT_ONCE, found.size) // table.size, 1)
        for start in range(0, len(targets), count):
            amounts = _amounts(self.xp, table, targets[start : start + count])
            found[:, start : start + count] = (amounts * units).T.astype(np.float32)
        return self.to_host(found)

    def mix(self, matrix: np.ndarray, planes: Array) -> Array:
        return self.xp.matmul(self._constant(matrix), planes)

    def _residual(self, cube: TileCube, abundance: Array, fit: Fit) -> Array:
        """V - EA - L as (y, x, band), NaN where there is no data."""
        residual = cube.values - self._constant(fit.stripe)
        residual -= self.xp.matmul(abundance.transpose(0, 2, 1), self._constant(fit.spectra))
        return residual

    def cube_pass(self, cube: TileCube, abundance: Array, pull: Array, fit: Fit) -> PassSums:
        xp = self.xp
        residual = self._residual(cube, abundance, fit)
        inliers = (xp.abs(residual) < fit.threshold).sum(axis=0).astype(np.float32)
        residual = xp.where(xp.isnan(residual), np.float32(0), residual)
        clipped = xp.clip(residual, -float(fit.threshold), float(fit.threshold))
        pull[...] = xp.matmul(self._constant(fit.spectra), clipped.transpose(0, 2, 1))
        residual -= clipped  # The memory plan allows three temporaries of the cube's size.
        return PassSums(
            clipped.sum(axis=0),
            inliers,
            (clipped * clipped).sum(axis=(0, 2), dtype=np.float64),
            xp.abs(residual).sum(axis=(0, 2), dtype=np.float64),
        )

    def iterate(self, state: Array, step: Step, offset: np.ndarray) -> None:
        xp, at = self.xp, step.planes
        matrices = step.ridge, step.curvature, step.inverse, step.operator
        ridge, curvature, inverse, operator = map(self._constant, matrices)
        sign_step, map_step = self._constant(step.sign_step[:, None]), self._constant(step.map_step[:, None])
        abundance, force, sign_dual = state[:, at.abundance], state[:, at.pull], state[:, at.sign_dual]
        map_dual, image_dual = ([state[:, part] for part in pair] for pair in (at.map_duals, at.image_duals))

        # The force is minus the gradient of the round's quadratic model. Updating it by
        # increments keeps float32 accurate however ill-conditioned the library is.
        force[...] = step.data_weight * force + self._constant(offset) - xp.matmul(ridge, abundance)
        force *= state[:, Planes.VALID, None]
        for _ in range(step.iterations):
            push = force - sign_dual - differences_adjoint(state, *map_dual)
            if at.channels:
                push -= xp.matmul(operator.T, differences_adjoint(state, *image_dual))
            move = xp.matmul(inverse, push)
            ahead = abundance + 2 * move
            abundance += step.relaxation * move
            force -= step.relaxation * xp.matmul(curvature, move)

            sign_dual += step.relaxation * (xp.minimum(sign_dual + sign_step * ahead, 0) - sign_dual)
            for dual, change in zip(map_dual, differences(xp, state, ahead), strict=True):
                target = xp.clip((dual + map_step * change) * step.keep, -step.map_bound, step.map_bound)
                dual += step.relaxation * (target - dual)
            if not at.channels:
                continue
            changes = differences(xp, state, xp.matmul(operator, ahead))
            moved = [(z + step.image_step * d) * step.keep for z, d in zip(image_dual, changes, strict=True)]
            for dual, target in zip(image_dual, self._project(moved, step), strict=True):
                dual += step.relaxation * (target - dual)

    def _project(self, duals: list[Array], step: Step) -> list[Array]:
        xp, bound = self.xp, step.image_bound
        if not step.grouped:
            return [xp.clip(dual, -bound, bound) for dual in duals]
        norm = xp.sqrt((duals[0] * duals[0] + duals[1] * duals[1]).sum(axis=1, keepdims=True))
        return [dual * (bound / xp.maximum(norm, bound)) for dual in duals]

    def survey(
        self, cube: TileCube, abundance: Array, fit: Fit, scale: np.ndarray, level: float, corner: Corner
    ) -> Survey:
        xp = self.xp
        residual = self._residual(cube, abundance, fit)
        residual = xp.where(xp.isnan(residual), np.float32(0), residual)
        threshold = float(fit.threshold)
        squares = ((residual * self._constant(scale)) ** 2).sum(axis=2)
        outliers = (xp.abs(residual) > level).sum(axis=2).astype(np.float32)
        energy = (xp.clip(residual, -threshold, threshold) ** 2).sum(axis=2)
        magnitude = xp.abs(residual).sum(axis=2) / xp.maximum(cube.counts, 1)
        limit = xp.maximum(base.SURVEY_CLIP * magnitude, threshold)[..., None]
        rows, cols, bands = residual.shape
        down, across = base.block_shape(residual.shape, corner)
        aligned = xp.zeros((down * BLOCK, across * BLOCK, bands), dtype=np.float32)
        aligned[corner[0] : corner[0] + rows, corner[1] : corner[1] + cols] = xp.clip(residual, -limit, limit)
        blocks = aligned.reshape(down, BLOCK, across, BLOCK, bands).sum(axis=(1, 3))
        return Survey(squares, outliers, energy, blocks)


def _amounts(xp: ModuleType, table: Array, targets: Array) -> Array:
    rows, costs, wanted, scales = table[:, :-1], table[:, -1], targets[:, :-1], targets[:, -1:]
    variances = xp.where(xp.arange(rows.shape[1]) > 0, scales, 1.0)
    dual, prices = xp.zeros(wanted.shape), costs / scales
    levels = -prices
    for _ in range(base.FIT_STEPS):
        # The optimum if just the spectra that are in now stayed in.
        active = levels > 0
        matrices = xp.matmul(rows.T * active[:, None], rows) + xp.eye(rows.shape[1]) * variances[:, None]
        right = wanted + xp.matmul(active * prices, rows)
        # Each equation in its own scale, or a very bright pixel's would mislead the choice of pivots.
        aim = xp.linalg.solve(matrices / variances[..., None], (right / variances)[..., None])[..., 0]
        aimed = xp.matmul(aim, rows.T) - prices
        going = xp.where(active, -aimed, aimed).max(axis=1, keepdims=True) > base.FIT_TOLERANCE
        if not going.any():
            break
        # Other spectra come in on the way there, so the step is cut until it overshoots by little.
        step, change = aim - dual, aimed - levels
        slope = ((variances * dual - wanted) * step).sum(axis=1, keepdims=True)
        bend = (variances * step * step).sum(axis=1, keepdims=True)
        limit = -slope - (active * levels * change).sum(axis=1, keepdims=True)
        length = xp.ones(scales.shape)
        for _ in range(base.FIT_STEPS):
            amounts = xp.maximum(levels + length * change, 0)
            rise = slope + length * bend + (amounts * change).sum(axis=1, keepdims=True)
            going = going & (rise > limit)
            if not going.any():
                break
            curvature = bend + ((amounts > 0) * change * change).sum(axis=1, keepdims=True) + 1e-300
            shorter = xp.maximum(length - rise / curvature, base.SHORTEST_STEP * length)
            length = xp.where(going, shorter, length)
        dual, levels = dual + length * step, levels + length * change
    return xp.maximum(aimed, 0)

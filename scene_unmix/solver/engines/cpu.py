"""The `numba` engine: lays arrays out for the fused CPU kernels and calls them."""

from types import ModuleType

import numpy as np
from numba import types

from scene_unmix.solver.engines import cpu_cube, cpu_iteration
from scene_unmix.solver.engines.base import Cube, Fit, PassSums, Step, Survey, block_shape
from scene_unmix.solver.engines.simd import LANES


def _round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def _padded(array: np.ndarray, axis: int, multiple: int, fill: float = 0.0) -> np.ndarray:
    shape = list(array.shape)
    shape[axis] = _round_up(shape[axis], multiple)
    padded = np.full(shape, fill, np.float32)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _aligned(shape: tuple[int, ...], allocate: object = np.zeros) -> np.ndarray:
    """An array that starts on a cache line, with one vector to spare after its end."""
    size = int(np.prod(shape))
    raw = allocate(size + 2 * LANES, np.float32)  # type: ignore[operator]
    start = -raw.ctypes.data % (4 * LANES) // 4
    return raw[start : start + size].reshape(shape)


def _call_with_any_strides(kernel: object, loose: tuple[int, ...], *args: object) -> None:
    """Call one compiled version of `kernel`, whatever the layout of the arguments at `loose`."""
    kinds = [kernel.typeof_pyval(arg) for arg in args]  # type: ignore[attr-defined]
    for index in loose:
        kinds[index] = types.Array(types.float32, 3, "A")
    kernel.compile(tuple(kinds))(*args)  # type: ignore[attr-defined]


class NumbaEngine:
    name = "numba"
    device = "cpu"
    xp: ModuleType = np

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def load(self, block: np.ndarray, bands: np.ndarray, band_weight: np.ndarray) -> Cube:
        block = np.require(block, np.float32, "A")
        rows, cols, _ = block.shape
        weight = _padded(band_weight, 0, LANES, np.nan)
        values = _aligned((cols, _round_up(rows, cpu_cube.GROUP), len(weight)), np.empty)
        counts = np.empty((rows, cols), np.float32)
        _call_with_any_strides(cpu_cube.pack, (0,), block, np.array(bands, np.int64), weight, values, counts)
        return Cube.of(values, counts, counts)

    def cube_pass(self, cube: Cube, abundance: np.ndarray, pull: np.ndarray, fit: Fit) -> PassSums:
        cols, _, depth = cube.values.shape
        sums, totals = _aligned((2, cols, depth)), np.zeros((2, cols))
        inputs = _read_only(cube.values), abundance, pull, *_operands(fit), float(fit.threshold)
        _call_with_any_strides(cpu_cube.cube_pass, (1, 2), *inputs, sums, totals, *_scratch(cube, fit))
        bands = fit.spectra.shape[1]
        return PassSums(sums[0, :, :bands], sums[1, :, :bands], totals[0], totals[1])

    def iterate(self, state: np.ndarray, step: Step, offset: np.ndarray) -> None:
        members, channels, width = step.planes.members, step.planes.channels, state.shape[2]
        depth = _round_up(max(members, channels), cpu_iteration.PANEL)
        matrices = step.ridge, step.curvature, step.inverse, step.operator, step.operator.T
        cpu_iteration.sweep(
            state,
            np.array(offset, np.float32, order="C"),
            tuple(_padded(matrix, 0, cpu_iteration.PANEL) for matrix in matrices),
            np.array([step.sign_step, step.map_step], np.float32),
            np.full(channels, step.image_step, np.float32),
            tuple(
                map(float, (step.data_weight, step.relaxation, step.keep, step.map_bound, step.image_bound))
            ),
            step.grouped and channels > 0,
            _aligned((3, depth, width)),
            _aligned((step.iterations, 2, 2, depth, width)),
            np.zeros(state.shape[1:], np.float32),
        )

    def survey(
        self,
        cube: Cube,
        abundance: np.ndarray,
        fit: Fit,
        band_scale: np.ndarray,
        outlier_level: float,
        corner: tuple[int, int],
    ) -> Survey:
        maps = np.empty((3, *cube.counts.shape), np.float32)
        blocks = _aligned((*block_shape(cube.counts.shape, corner), cube.values.shape[2]))
        inputs = _read_only(cube.values), _read_only(cube.counts), abundance, *_operands(fit)
        limits = _padded(band_scale, 0, LANES), float(fit.threshold), float(outlier_level)
        outputs = maps, blocks, *_scratch(cube, fit)
        _call_with_any_strides(cpu_cube.survey, (2,), *inputs, *limits, tuple(map(int, corner)), *outputs)
        return Survey(maps[0], maps[1], maps[2], blocks[..., : len(band_scale)])


def _read_only(array: np.ndarray) -> np.ndarray:
    """Arrays from another process may be read-only, and Numba would compile anew for them."""
    view = array.view()
    view.flags.writeable = False
    return view


def _operands(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    spectra = _padded(fit.spectra, 1, LANES)
    aligned = _aligned(spectra.shape)
    aligned[...] = spectra
    return aligned, _padded(fit.stripe, 1, LANES)


def _scratch(cube: Cube, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    _, rows, depth = cube.values.shape
    group = cpu_cube.GROUP
    return np.zeros((rows // group, len(fit.spectra), group), np.float32), _aligned((group, depth))

"""The `cuda` engine: builds the CUDA source, lays arrays out for its kernels and queues them.

Only `to_host` and the upload of a block or of a large array wait for the device. `cupy.asarray` stages
a host array in pinned memory and copies it in stream order, so uploading a round's constants does not.
"""

from functools import cache
from importlib.resources import files
from types import ModuleType
from typing import Any

import numpy as np

from scene_unmix.solver.engines import base
from scene_unmix.solver.engines.array import ArrayEngine
from scene_unmix.solver.engines.base import Corner, Fit, PassSums, Step, Survey, TileCube, block_shape
from scene_unmix.solver.planes import Array, Planes

THREADS = 128  # a block; leaves each thread all 255 registers on every architecture
# Spectra that a build of the fused kernels holds in registers: rows that a thread of its cube pass takes.
STRIPS = {8: 4, 16: 4, 32: 2}
GENERAL = 0  # the build for any number of spectra, which leaves the products to cuBLAS
BUILDS = (GENERAL, *STRIPS)
# Columns of the table that a build of the fit has room for: threads on a pixel, about one for each.
TEAMS = {12: 8, 24: 16, 48: 32}

# About as many threads as a large card runs at once. Beyond them the fit's teams take longer runs of pixels.
FIT_THREADS = 2**16


class CudaEngine(ArrayEngine):
    name = "cuda"

    def __init__(self, cupy: ModuleType) -> None:
        super().__init__(cupy)
        self._launch = {slots: Kernels(cupy, source(slots)).launch for slots in BUILDS}
        self._launch_fit = {widest: Kernels(cupy, fit_source(widest)).launch for widest in TEAMS}

    def _rows(self, matrix: np.ndarray, slots: int) -> Array:
        """A matrix with a column for each spectrum, as the kernels' `Row`s."""
        rows = np.zeros((len(matrix), slots), np.float32)
        rows[:, : matrix.shape[1]] = matrix
        return self.xp.asarray(rows)

    def _empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, dtype=np.float32)

    def load(self, block: np.ndarray, bands: np.ndarray, band_weight: np.ndarray) -> TileCube:
        rows, cols, depth = block.shape
        # Indexing here checks the positions, which the kernel cannot.
        chosen, weight = self.xp.asarray(np.arange(depth, dtype=np.int64)[bands]), self._constant(band_weight)
        values, counts = self._empty(rows, len(chosen), cols), self._empty(rows, cols)
        for part, slab in self._slabs(np.asarray(block, np.float32)):
            inputs, outputs = (*_strided(slab), chosen, weight), (values[part], counts[part])
            self._launch[GENERAL]("pack", counts[part].size, *inputs, *outputs, *values[part].shape)
        return TileCube.of(values, counts, self.to_host(counts))

    def pixels(self, cube: TileCube) -> Array:
        return cube.values.transpose(0, 2, 1)

    def fit_library(self, table: np.ndarray, units: np.ndarray, targets: np.ndarray) -> np.ndarray:
        xp, (size, width), pixels = self.xp, table.shape, len(targets)
        widest = next((widest for widest in TEAMS if width <= widest), None)
        if not (widest and pixels):
            return super().fit_library(table, units, targets)
        if width % 4 or units.shape != (size,) or targets.shape[1] != width:
            raise ValueError("the table must have whole blocks of columns, and match its units and targets")
        # Two pixels at least, so that the start-up check takes every path that a scene does.
        run = max(-(-pixels * TEAMS[widest] // FIT_THREADS), 2)
        teams = -(-pixels // run)
        rough = map(self._constant, (table.reshape(size, -1, 4).swapaxes(0, 1), np.abs(table).sum(axis=1)))
        exact = (self.to_device(np.ascontiguousarray(array)) for array in (table, units, targets))
        found = xp.zeros((size, pixels), dtype=np.float32)
        kinds = (1, np.uint8), (2, np.int32), (2, np.float64)
        scratch = [xp.empty((teams, rows, size), dtype=kind) for rows, kind in kinds]
        launch = self._launch_fit[widest]
        launch("fit", teams * TEAMS[widest], *exact, *rough, found, *scratch, size, width, pixels, run)
        return self.to_host(found)

    def cube_pass(self, cube: TileCube, abundance: Array, pull: Array, fit: Fit) -> PassSums:
        rows, bands, cols = cube.values.shape
        members = len(fit.spectra)
        slots = slots_for(members)
        if slots == GENERAL:
            return self._cube_pass_with_blas(cube, abundance, pull, fit)
        strips = -(-rows // STRIPS[slots])
        clipped, totals = self._empty(strips, bands, cols), self._empty(strips, 2, cols)
        inliers = self.xp.empty(clipped.shape, dtype=np.uint8)
        inputs = cube.values, self._constant(fit.stripe.T), self._rows(fit.spectra.T, slots)
        views, outputs = (*_strided(abundance), *_strided(pull)), (clipped, inliers, totals)
        scalars = rows, bands, cols, members, *_singles(fit.threshold)
        self._launch[slots]("cube_pass", strips * cols, *inputs, *views, *outputs, *scalars)
        totals = totals.sum(axis=0, dtype=np.float64)
        return PassSums(clipped.sum(axis=0).T, inliers.sum(axis=0, dtype=np.float32).T, totals[0], totals[1])

    def _cube_pass_with_blas(self, cube: TileCube, abundance: Array, pull: Array, fit: Fit) -> PassSums:
        rows, bands, cols = cube.values.shape
        model, sums = self._model(abundance, fit), self._empty(4, bands, cols)
        arrays = cube.values, self._constant(fit.stripe.T), model, sums
        scalars = rows, bands, cols, *_singles(fit.threshold)
        self._launch[GENERAL]("clip_residual", bands * cols, *arrays, *scalars)
        pull[...] = self.xp.matmul(self._constant(fit.spectra), model)
        totals = sums[2:].sum(axis=1, dtype=np.float64)
        return PassSums(sums[0].T, sums[1].T, totals[0], totals[1])

    def _model(self, abundance: Array, fit: Fit) -> Array:
        return self._product(self._constant(fit.spectra.T), abundance)

    def _product(self, matrix: Array, field: Array) -> Array:
        """A matrix times every pixel of a (y, plane, x) field, contiguous as the kernels need it."""
        return self.xp.ascontiguousarray(self.xp.matmul(matrix, field))

    def iterate(self, state: Array, step: Step, offset: np.ndarray) -> None:
        rows, planes, cols = state.shape
        members, channels = step.planes.members, step.planes.channels
        if not state.flags.c_contiguous or planes != step.planes.count or offset.shape != (members, cols):
            raise ValueError("the state must be contiguous, and match its step and offset")
        slots, upload = slots_for(members), self._constant

        def launch(name: str, *args: object) -> None:
            self._launch[slots](name, rows * cols, state, rows, cols, members, channels, *args)

        ahead = self._empty(rows, members, cols)
        start = upload(offset), *_singles(step.data_weight)
        primal = upload(step.sign_step), *_singles(step.relaxation)
        scalars = _singles(step.map_bound, step.image_step, step.image_bound, step.keep, step.relaxation)
        dual = upload(step.map_step), *scalars, int(step.grouped)
        if slots != GENERAL:
            matrices = step.ridge, step.operator, step.inverse, step.curvature.T
            ridge, operator, inverse, curvature = (self._rows(matrix, slots) for matrix in matrices)
            launch("start", ridge, *start)
            for _ in range(step.iterations):
                launch("primal", ahead, operator, inverse, curvature, *primal)
                launch("dual", ahead, operator, *dual)
            return

        # P (push - K' z) as one product, [P, -P K'] times push stacked on z.
        exact = step.inverse.astype(np.float64)
        mover = upload(np.hstack([exact, -exact @ step.operator.T]))
        operator, curvature = upload(step.operator), upload(step.curvature)
        pushes = self._empty(rows, members + channels, cols)
        launch("start", self._product(upload(step.ridge), state[:, step.planes.abundance]), *start)
        for _ in range(step.iterations):
            launch("gather", pushes)
            move = self._product(mover, pushes)
            launch("primal", ahead, move, self._product(curvature, move), *primal)
            launch("dual", ahead, self._product(operator, ahead) if channels else ahead, *dual)

    def survey(
        self, cube: TileCube, abundance: Array, fit: Fit, scale: np.ndarray, level: float, corner: Corner
    ) -> Survey:
        launch, shape = self._launch[GENERAL], cube.values.shape
        down, across = block_shape(cube.counts.shape, corner)
        model = self._model(abundance, fit)
        maps, blocks = self._empty(3, *cube.counts.shape), self._empty(down, shape[1], across)
        arrays = cube.values, self._constant(fit.stripe.T), model, cube.counts, self._constant(scale), maps
        launch("survey_pixels", cube.counts.size, *arrays, *shape, *_singles(fit.threshold, level))
        launch("survey_blocks", blocks.size, model, blocks, *shape, down, across, *corner)
        return Survey(maps[0], maps[1], maps[2], blocks.transpose(0, 2, 1))


def slots_for(members: int) -> int:
    """The build that serves a working set."""
    return next((slots for slots in STRIPS if members <= slots), GENERAL)


def source(slots: int) -> str:
    names = {
        "SLOTS": slots,
        "STRIP": STRIPS.get(slots, 0),
        "BLOCK": base.BLOCK,
        "LARGEST": f"{float(base.LARGEST)!r}f",
        "SURVEY_CLIP": f"{float(base.SURVEY_CLIP)!r}f",
        **{name: getattr(Planes, name) for name in ("VALID", "LINK_DOWN", "LINK_ACROSS", "FIRST")},
    }
    return _joined(names, "cube", "iteration")


def fit_source(widest: int) -> str:
    names = {
        "SLOTS": 0,
        "WIDEST": widest,
        "TEAM": TEAMS[widest],
        "EPSILON": f"{float(np.finfo(np.float32).eps)!r}f",
        "FIT_STEPS": base.FIT_STEPS,
        "FIT_TOLERANCE": base.FIT_TOLERANCE,
        "SHORTEST_STEP": base.SHORTEST_STEP,
    }
    return _joined(names, "fit")


class Kernels:
    """One build. CuPy compiles it at the first launch and keeps the binary on disk."""

    def __init__(self, cupy: ModuleType, code: str) -> None:
        self._function = cache(cupy.RawModule(code=code).get_function)

    def launch(self, name: str, threads: int, *args: Any) -> None:
        """Queue a kernel. CuPy checks no types: pass an int for an `Index` and `_singles` for floats."""
        typed = tuple(np.int64(arg) if isinstance(arg, int | np.integer) else arg for arg in args)
        self._function(name)((-(-threads // THREADS),), (THREADS,), typed)


def _joined(names: dict[str, Any], *parts: str) -> str:
    folder = files("scene_unmix.solver.engines")
    defined = [f"#define {name} {value}" for name, value in {"THREADS": THREADS, **names}.items()]
    texts = [(folder / f"cuda_{part}.cu").read_text("utf-8") for part in ("common", *parts)]
    return "\n".join(defined + texts)


def _singles(*values: float) -> tuple[np.float32, ...]:
    return tuple(np.float32(value) for value in values)


def _strided(array: Array) -> tuple[Any, ...]:
    """A view as kernels take it: its start, then its strides in elements."""
    return array, *(stride // array.itemsize for stride in array.strides)

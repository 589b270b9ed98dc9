"""Small made-up problems, which load an engine's kernels and try a GPU out.

Before a GPU is used, it must agree with NumPy on them, and its fit is timed against the CPU's.
"""

import copy
import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from scene_unmix.solver.engines.array import ArrayEngine
from scene_unmix.solver.engines.base import Engine, Fit, Step
from scene_unmix.solver.engines.cuda import STRIPS, TEAMS
from scene_unmix.solver.finish import Ending, finish_tile
from scene_unmix.solver.library_fit import LibraryFit
from scene_unmix.solver.planes import Planes, padded_width
from scene_unmix.solver.problem import REGULARIZERS, Problem, SumPrior
from scene_unmix.solver.shared import Broadcast, first_shared
from scene_unmix.solver.tile import Frame, StatePiece, advance_tile, open_tile, with_glare

log = logging.getLogger(__name__)

TOLERANCE = 1e-4  # of an output's largest value; float32 rounding stays a hundred times below it
_ROWS, _COLS, _BANDS = 11, 29, 13  # more than one block of threads, and a multiple of nothing
_SIDE = 4  # of the tile that is solved
_SPECTRA, _PIXELS = 75, 37  # of the fit, and a multiple of nothing too
# Every build of the kernels, with both kinds of norm.
_CASES = [(members, grouped) for members in (*(n - 1 for n in STRIPS), max(STRIPS) + 1) for grouped in (1, 0)]

# A middling library, and enough pixels to fill a large card.
TIMED_SPECTRA, TIMED_WIDTH, TIMED_PIXELS = 256, 16, 8192
_REPEATS = 3  # The first may compile, or find the card's clock slowed down.


def first_mismatch(engine: Engine) -> str | None:
    """The first output on which `engine` differs from the CPU, in words."""
    for (name, found), (_, expected) in zip(_outputs(engine), _outputs(ArrayEngine()), strict=True):
        error = np.abs(found - expected).max() / np.abs(expected).max()
        if not error <= TOLERANCE:
            return f"{name} is off by {error:.1e}"
    return None


def with_faster_fit(gpu: Engine, cpu: Engine) -> Engine:
    """`gpu`, or a copy of it that leaves the library's fit to `cpu`."""
    trial = trial_mixtures(TIMED_SPECTRA, TIMED_WIDTH, TIMED_PIXELS)
    on_cpu = fit_seconds(cpu, *trial)
    try:
        on_gpu = fit_seconds(gpu, *trial)
        reason = f"a trial took {1e3 * on_gpu:.1f} ms on the GPU and {1e3 * on_cpu:.1f} ms on one CPU core"
    except MemoryError:  # as CuPy's is
        on_gpu, reason = np.inf, "the GPU has too little memory for a trial"
    log.info("The last fit runs on the %s: %s.", "GPU" if on_gpu <= on_cpu else "CPU", reason)
    if on_gpu <= on_cpu:
        return gpu
    both: Any = copy.copy(gpu)
    both.name, both.fit_device, both.fit_library = f"{gpu.name}+{cpu.name}", cpu.fit_device, cpu.fit_library
    return both


def fit_seconds(engine: Engine, fit: LibraryFit, pixels: np.ndarray) -> float:
    """From host to host, so that the copies and the wait for the device count."""
    times = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        fit.solve(engine, pixels)
        times.append(time.perf_counter() - started)
    return min(times)


def plain_problem(spectra: np.ndarray, regularizer: str = "htv") -> Problem:
    """A problem with every weight at 1, which is enough to exercise the kernels."""
    bands, norm = spectra.shape[1], REGULARIZERS[regularizer]()
    names = "lambda1", "lambda2", "lambda3", "noise", "threshold", "opening_threshold"
    ones: dict[str, Any] = dict.fromkeys(names, 1.0)
    return Problem(spectra, np.arange(bands), np.ones(bands), norm, striped=False, **ones)


def trial_solve(engine: Engine) -> Iterator[tuple[str, np.ndarray]]:
    """Open, advance and finish a tile with every term of the model on, and name what comes of it."""
    problem = replace(plain_problem(np.eye(2, 4)), striped=True, sum_prior=SumPrior(1.0, 1.0, 0.5))
    problem = replace(problem, edge_scale=1.0, softness=0.5, glare_level=1.2)
    block = np.random.default_rng(0).random((_SIDE, _SIDE, len(problem.bands)), np.float32) * 2
    block[1, 2, 3] = np.nan
    cube, everything = engine.load(block, problem.bands, problem.band_weight), slice(0, _SIDE)
    cube = with_glare(problem, cube, block)
    controls = Broadcast(problem, first_shared(problem, _SIDE)).controls(everything, everything)
    frame = Frame((_SIDE, _SIDE), everything, everything)

    state, _ = open_tile(engine, problem, cube, controls)
    controls = replace(controls, relink=True, weigh_edges=True)
    state, sums = advance_tile(engine, problem, cube, frame, [StatePiece(0, 0, state)], controls)
    for part in sums.changes, sums.row_squares, sums.columns, sums.band_inliers, [sums.squares, sums.excess]:
        yield "a round's sum", np.asarray(part)
    ending = Ending(trial_fit(), np.arange(2), share=0.5)
    pieces = [StatePiece(0, 0, state)]
    maps, totals = finish_tile(engine, problem, cube, frame, pieces, controls, (0, 0), ending)
    for part in maps.abundance, maps.residual_rmse, [totals.penalty]:
        yield "the result", np.asarray(part)


def trial_fit() -> LibraryFit:
    return LibraryFit(np.eye(3, 4), np.eye(4, 3) + 0.1, np.ones(3), near=0.1, sum_weight=0.1, brightness=1.0)


def trial_mixtures(count: int, width: int, pixels: int) -> tuple[LibraryFit, np.ndarray]:
    """A library of `count` spectra, and pixels that each take a few dozen of them, as real ones do."""
    rng, bands = np.random.default_rng(0), width - 2
    spectra = 0.3 + 0.1 * rng.normal(size=(count, bands)) / np.arange(1, bands + 1) ** 0.5
    mixtures = spectra[rng.integers(count, size=(3, pixels))].mean(axis=0)
    fit = LibraryFit(spectra, 30 * np.eye(bands), np.ones(count), near=0.4, sum_weight=1.2, brightness=1.0)
    return fit, mixtures + 0.005 * rng.normal(size=mixtures.shape)


def _outputs(engine: Engine) -> Iterator[tuple[str, np.ndarray]]:
    for members, grouped in _CASES:
        for name, output in _kernel_outputs(engine, members, bool(grouped)):
            yield f"{name} with {members} spectra", output
    for width in TEAMS:
        fit, pixels = trial_mixtures(_SPECTRA, width, _PIXELS)
        yield f"the last fit with {width} columns", fit.solve(engine, pixels)
    yield from trial_solve(engine)  # CuPy compiles the operations between our kernels on first use too.


def _kernel_outputs(engine: Engine, members: int, grouped: bool) -> Iterator[tuple[str, np.ndarray]]:
    rng, at = np.random.default_rng(members), Planes(members, 5)

    # Residuals are then exact multiples of 1/64, so that rounding cannot carry one across a threshold.
    def eighths(*shape: int) -> np.ndarray:
        return rng.integers(-8, 9, shape).astype(np.float32) / 8

    def small(*shape: int) -> np.ndarray:
        return rng.random(shape, np.float32) / members

    block = 4 * eighths(_ROWS, _COLS, _BANDS + 1)
    block[0, 0], block[1, 2, 3] = np.nan, np.inf
    cube = engine.load(block, np.arange(1, _BANDS + 1), np.full(_BANDS, 0.5))
    yield "the count of bands", engine.to_host(cube.counts)

    start = np.zeros((_ROWS, at.count, padded_width(_COLS)), np.float32)
    start[..., :_COLS] = eighths(_ROWS, at.count, _COLS)
    start[:, : Planes.FIRST] = np.abs(start[:, : Planes.FIRST])
    start[-1, Planes.LINK_DOWN] = start[:, Planes.LINK_ACROSS, _COLS - 1] = 0
    state = engine.xp.asarray(start)
    abundance, pull = state[:, at.abundance, :_COLS], state[:, at.pull, :_COLS]
    fit = Fit(eighths(members, _BANDS), eighths(_COLS, _BANDS), 1.3)
    for part in engine.cube_pass(cube, abundance, pull, fit):
        yield "the cube pass", engine.to_host(part)
    for part in engine.survey(cube, abundance, fit, small(_BANDS), 2.1, (1, 2)):
        yield "the residual", engine.to_host(part)

    step = Step(
        planes=at,
        iterations=2,
        relaxation=1.5,
        data_weight=0.2,
        ridge=small(members, members),
        curvature=small(members, members),
        inverse=small(members, members),
        operator=small(at.channels, members),
        grouped=grouped,
        sign_step=small(members),
        map_step=small(members),
        keep=0.9,
        map_bound=0.5,
        image_step=0.4,
        image_bound=1.5 if grouped else 0.5,
    )
    engine.iterate(state, step, small(members, start.shape[2]))
    yield "the iteration", engine.to_host(state)

"""Before a GPU is used, it must agree with NumPy on a small tile, and its fit is timed against the CPU's."""

import copy
import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from scene_unmix.solver.engines.array import ArrayEngine
from scene_unmix.solver.engines.base import Engine, Fit, Step
from scene_unmix.solver.engines.cuda import STRIPS, TEAMS
from scene_unmix.solver.library_fit import LibraryFit
from scene_unmix.solver.planes import Planes, padded_width
from scene_unmix.solver.trial import trial_mixtures, trial_solve

log = logging.getLogger(__name__)

TOLERANCE = 1e-4  # of an output's largest value; float32 rounding stays a hundred times below it
_ROWS, _COLS, _BANDS = 11, 29, 13  # more than one block of threads, and a multiple of nothing
_SPECTRA, _PIXELS = 75, 37  # of the fit, likewise
# Every build of the kernels, with both kinds of norm.
_CASES = [(members, grouped) for members in (*(n - 1 for n in STRIPS), max(STRIPS) + 1) for grouped in (1, 0)]


def first_mismatch(engine: Engine) -> str | None:
    """The first output on which `engine` differs from the CPU, in words."""
    for (name, found), (_, expected) in zip(_outputs(engine), _outputs(ArrayEngine()), strict=True):
        error = np.abs(found - expected).max() / np.abs(expected).max()
        if not error <= TOLERANCE:
            return f"{name} is off by {error:.1e}"
    return None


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


# A middling library, and enough pixels to fill a large card.
SPECTRA, WIDTH, PIXELS = 256, 16, 8192
_REPEATS = 3  # The first may compile, or find the card's clock slowed down.


def with_faster_fit(gpu: Engine, cpu: Engine) -> Engine:
    """`gpu`, or a copy of it that leaves the library's fit to `cpu`."""
    trial = trial_mixtures(SPECTRA, WIDTH, PIXELS)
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

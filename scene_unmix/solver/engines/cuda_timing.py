"""A GPU may fit the library more slowly than the CPU, so `device="auto"` times both."""

import copy
import logging
import time
from typing import Any

import numpy as np

from scene_unmix.solver.engines.base import Engine
from scene_unmix.solver.library_fit import LibraryFit
from scene_unmix.solver.trial import trial_mixtures

# A middling library, and enough pixels to fill a large card.
SPECTRA, WIDTH, PIXELS = 256, 16, 8192
_REPEATS = 3  # The first may compile, or find the card's clock slowed down.

log = logging.getLogger(__name__)


def with_faster_fit(gpu: Engine, cpu: Engine) -> Engine:
    """`gpu`, or a copy of it that leaves the library's fit to `cpu`."""
    trial = trial_mixtures(SPECTRA, WIDTH, PIXELS)
    on_gpu, on_cpu = fit_seconds(gpu, *trial), fit_seconds(cpu, *trial)
    log.info(
        "The last fit runs on the %s: a trial took %.1f ms on the GPU and %.1f ms on one CPU core.",
        "GPU" if on_gpu <= on_cpu else "CPU",
        1e3 * on_gpu,
        1e3 * on_cpu,
    )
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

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

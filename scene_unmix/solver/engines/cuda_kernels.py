"""Builds the CUDA source for a size of working set or a width of the fit, and launches its kernels."""

from importlib.resources import files
from types import ModuleType
from typing import Any

import numpy as np

from scene_unmix.solver.engines.base import (
    BLOCK,
    FIT_STEPS,
    FIT_TOLERANCE,
    LARGEST,
    SHORTEST_STEP,
    SURVEY_CLIP,
)
from scene_unmix.solver.planes import Array, Planes

THREADS = 128  # a block; leaves each thread all 255 registers on every architecture
# Spectra that a build of the fused kernels holds in registers: rows that a thread of its cube pass takes.
STRIPS = {8: 4, 16: 4, 32: 2}
GENERAL = 0  # the build for any number of spectra, which leaves the products to cuBLAS
BUILDS = (GENERAL, *STRIPS)
# Columns of the table that a build of the fit has room for: threads on a pixel, about one for each.
TEAMS = {12: 8, 24: 16, 48: 32}


def slots_for(members: int) -> int:
    """The build that serves a working set."""
    return next((slots for slots in STRIPS if members <= slots), GENERAL)


def source(slots: int) -> str:
    names = {
        "SLOTS": slots,
        "STRIP": STRIPS.get(slots, 0),
        "BLOCK": BLOCK,
        "LARGEST": f"{float(LARGEST)!r}f",
        "SURVEY_CLIP": f"{float(SURVEY_CLIP)!r}f",
        **{name: getattr(Planes, name) for name in ("VALID", "LINK_DOWN", "LINK_ACROSS", "FIRST")},
    }
    return _joined(names, "cube", "iteration")


def fit_source(widest: int) -> str:
    names = {
        "SLOTS": 0,
        "WIDEST": widest,
        "TEAM": TEAMS[widest],
        "EPSILON": f"{float(np.finfo(np.float32).eps)!r}f",
        "FIT_STEPS": FIT_STEPS,
        "FIT_TOLERANCE": FIT_TOLERANCE,
        "SHORTEST_STEP": SHORTEST_STEP,
    }
    return _joined(names, "fit")


def _joined(names: dict[str, Any], *parts: str) -> str:
    folder = files("scene_unmix.solver.engines")
    defined = [f"#define {name} {value}" for name, value in {"THREADS": THREADS, **names}.items()]
    texts = [(folder / f"cuda_{part}.cu").read_text("utf-8") for part in ("common", *parts)]
    return "\n".join(defined + texts)


class Kernels:
    """One build. CuPy compiles it at the first launch and keeps the binary on disk."""

    def __init__(self, cupy: ModuleType, code: str) -> None:
        self._module = cupy.RawModule(code=code)
        self._functions: dict[str, Any] = {}

    def launch(self, name: str, threads: int, *args: Any) -> None:
        """Queue a kernel. CuPy checks no types: pass an int for an `Index` and `singles` for floats."""
        if name not in self._functions:
            self._functions[name] = self._module.get_function(name)
        typed = tuple(np.int64(arg) if isinstance(arg, int | np.integer) else arg for arg in args)
        self._functions[name]((-(-threads // THREADS),), (THREADS,), typed)


def singles(*values: float) -> tuple[np.float32, ...]:
    return tuple(np.float32(value) for value in values)


def strided(array: Array) -> tuple[Any, ...]:
    """A view as kernels take it: its start, then its strides in elements."""
    return array, *(stride // array.itemsize for stride in array.strides)

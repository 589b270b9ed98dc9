"""Interchangeable implementations of the solver's kernels."""

from functools import cache

from scene_unmix.errors import InputError
from scene_unmix.solver.engines.base import Engine

DEVICES = ("auto", "cpu", "cuda")
ENGINES = ("auto", "array", "numba", "cuda")


@cache
def get_engine(device: str = "auto", engine: str = "auto") -> Engine:
    """The engine for this process. Each worker asks for itself, so that a cluster may be mixed."""
    if device == "cuda" or engine == "cuda":
        raise InputError("no usable GPU: pass device='cpu'")
    if engine == "array":
        from scene_unmix.solver.engines.array import ArrayEngine

        return ArrayEngine()
    from scene_unmix.solver.engines.cpu import NumbaEngine

    return NumbaEngine()

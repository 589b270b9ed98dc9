"""Interchangeable implementations of the solver's kernels."""

import logging
from functools import cache

from scene_unmix.errors import InputError, ResourceError
from scene_unmix.solver.engines import cuda_device
from scene_unmix.solver.engines.base import Engine

DEVICES = ("auto", "cpu", "cuda")
ENGINES = ("auto", "array", "numba", "cuda")
_HOME = {"numba": "cpu", "cuda": "cuda"}  # the engines that run on one kind of device only

log = logging.getLogger(__name__)


def requested_device(device: str = "auto", engine: str = "auto") -> str:
    """The device that the two options ask for together, which may be "auto". Touches no GPU."""
    for name, value, choices in (("device", device, DEVICES), ("engine", engine, ENGINES)):
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    home = _HOME.get(engine, device)
    if device not in ("auto", home):
        raise InputError(f"engine={engine!r} cannot run on device={device!r}: leave out one of the two")
    return home


def get_engine(device: str = "auto", engine: str = "auto") -> Engine:
    """The engine for this process. Each worker asks for itself, so that a cluster may be mixed."""
    return _open(requested_device(device, engine), engine == "array")


def device_memory(device: str = "auto", engine: str = "auto") -> int | None:
    """The free bytes on this process's GPU, or None if these options leave it on the CPU."""
    wanted = requested_device(device, engine)
    if wanted == "cpu" or (wanted == "auto" and not cuda_device.count_gpus()):
        return None
    chosen = get_engine(device, engine)
    return cuda_device.free_bytes(chosen.xp) if chosen.device == "cuda" else None


@cache
def _open(device: str, array: bool) -> Engine:
    if device == "auto":
        if not cuda_device.count_gpus():
            return _open("cpu", array)
        from scene_unmix.solver.engines.cuda_check import with_faster_fit

        try:
            gpu = _open("cuda", array)
        except ResourceError as error:
            log.warning("Running on the CPU, because %s", error)
            return _open("cpu", array)
        return gpu if array else with_faster_fit(gpu, _open("cpu", array))
    if device == "cuda":
        return cuda_device.open_gpu("array" if array else "cuda")
    if array:
        from scene_unmix.solver.engines.array import ArrayEngine

        return ArrayEngine()
    from scene_unmix.solver.engines.cpu import NumbaEngine

    return NumbaEngine()

"""Chooses this process's engine, and finds a GPU that works without paying for CuPy where there is none."""

import ctypes
import importlib.util
import logging
import os
import sys
import warnings
from functools import cache
from types import ModuleType

from scene_unmix.core.arguments import check_choice
from scene_unmix.core.extras import require
from scene_unmix.errors import InputError, MissingExtraError, ResourceError
from scene_unmix.solver import trial
from scene_unmix.solver.engines.array import ArrayEngine
from scene_unmix.solver.engines.base import Engine
from scene_unmix.solver.engines.cuda import CudaEngine

log = logging.getLogger(__name__)

DEVICES = ("auto", "cpu", "cuda")
ENGINES = ("auto", "array", "numba", "cuda")
_HOME = {"numba": "cpu", "cuda": "cuda"}  # the engines that run on one kind of device only
DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"


def requested_device(device: str = "auto", engine: str = "auto") -> str:
    """The device that the two options ask for together, which may be "auto". Touches no GPU."""
    check_choice("device", device, DEVICES)
    check_choice("engine", engine, ENGINES)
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
    if wanted == "cpu" or (wanted == "auto" and not count_gpus()):
        return None
    chosen = get_engine(device, engine)
    if chosen.device != "cuda":
        return None
    # What the driver has left and what CuPy holds for reuse, within CUPY_GPU_MEMORY_LIMIT
    pool = chosen.xp.get_default_memory_pool()
    free = chosen.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    limit = pool.get_limit()  # 0 for none
    return int(min(free, limit - pool.used_bytes()) if limit else free)


def count_gpus() -> int:
    """How many GPUs CuPy can see. Takes no memory on any of them."""
    if "cupy" not in sys.modules and not (importlib.util.find_spec("cupy") and _has_driver()):
        return 0
    try:
        return int(_cupy().cuda.runtime.getDeviceCount())
    except MissingExtraError, ResourceError:
        return 0


def gpu_identity(cupy: ModuleType) -> str:
    """Tells the GPUs of a host apart. Their numbers do not: a batch job or a container sees its own as 0."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES", "").partition(",")[0]
    if listed.startswith("MIG-"):  # The partitions of one card share its bus id, but not its memory.
        return listed
    return str(cupy.cuda.runtime.deviceGetPCIBusId(cupy.cuda.runtime.getDevice()))


def memory_failure(error: BaseException) -> ResourceError | None:
    """Our error for a full GPU, which a client without CuPy can read too. None for any other failure."""
    cupy = sys.modules.get("cupy")
    if cupy is None or not isinstance(error, cupy.cuda.memory.OutOfMemoryError):
        return None
    return ResourceError(
        f"The GPU ran out of memory ({_one_line(error)}): "
        "stop other programs that use it, or use smaller tiles or device='cpu'"
    )


def _open_gpu(array: bool) -> Engine:
    """The `cuda` or the `array` engine on this process's GPU, once it has agreed with the CPU."""
    cupy = _cupy()
    try:
        engine: Engine = ArrayEngine(cupy) if array else CudaEngine(cupy)
        mismatch = trial.first_mismatch(engine)
    except Exception as error:  # Those for a missing library, a failed build and a busy GPU share no base.
        raise ResourceError(
            f"the GPU cannot run a test tile ({_one_line(error)}): check that it is free and that "
            "CUDA's NVRTC, cuBLAS and headers are installed, or use device='cpu'"
        ) from error
    if mismatch:
        raise ResourceError(
            f"the GPU disagrees with the CPU on a test tile ({mismatch}): "
            "update the NVIDIA driver and CuPy, or use device='cpu'"
        )
    return engine


@cache
def _open(device: str, array: bool) -> Engine:
    if device == "auto":
        if not count_gpus():
            return _open("cpu", array)
        try:
            gpu = _open("cuda", array)
        except ResourceError as error:
            log.warning("Running on the CPU, because %s", error)
            return _open("cpu", array)
        return gpu if array else trial.with_faster_fit(gpu, _open("cpu", array))
    if device == "cuda":
        return _open_gpu(array)
    if array:
        return ArrayEngine()
    from scene_unmix.solver.engines.cpu import NumbaEngine  # Numba is slow to import.

    return NumbaEngine()


def _has_driver() -> bool:
    try:
        ctypes.CDLL(DRIVER)
    except OSError:
        return False
    return True


def _cupy() -> ModuleType:
    """CuPy, if it sees a GPU."""
    try:
        with warnings.catch_warnings(action="ignore"):  # it warns on import where it finds no toolkit
            cupy = require("cupy", "gpu", "device='cuda'")
        if not cupy.cuda.runtime.getDeviceCount():
            raise RuntimeError("CUDA lists no device")
    except Exception as error:
        cause = error
        if isinstance(error, MissingExtraError):
            if getattr(error.__cause__, "name", None) == "cupy":
                raise
            cause = error.__cause__  # type: ignore[assignment]  # installed, but it does not load
        raise ResourceError(
            f"no usable GPU ({_one_line(cause)}): check the NVIDIA driver with nvidia-smi, that CuPy matches "
            "its CUDA version, and CUDA_VISIBLE_DEVICES, or use device='cpu'"
        ) from error
    return cupy


def _one_line(error: BaseException) -> str:
    words = (word for word in str(error).split() if word.strip("=-"))
    return " ".join(words)[:200] or type(error).__name__

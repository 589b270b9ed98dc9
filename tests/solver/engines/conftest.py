import shutil
import sys

import pytest

from scene_unmix.solver import devices, trial
from scene_unmix.solver.engines.array import ArrayEngine
from scene_unmix.solver.engines.cuda import CudaEngine
from tests.solver.engines.cases import unavailable
from tests.solver.engines.stand_in import StandIn

ON_GPU = [pytest.param(f"{name} on a GPU", marks=pytest.mark.gpu) for name in ("array", "cuda")]


@pytest.fixture
def stand_in():
    if not shutil.which("g++"):
        unavailable("g++ is not installed")
    return StandIn()


@pytest.fixture
def fit_seconds(monkeypatch):
    """What the start-up check is told that the fit took on each device. The stand-in would always lose."""
    seconds = {"cuda": 0.01, "cpu": 0.04}
    monkeypatch.setattr(trial, "fit_seconds", lambda engine, *problem: seconds[engine.device])
    return seconds


def forget_engines():
    for value in vars(devices).values():
        if hasattr(value, "cache_clear"):
            value.cache_clear()


@pytest.fixture
def install_cupy(monkeypatch, fit_seconds):
    """Makes `import cupy` give a module of the test's choosing, or fail if that is None."""

    def install(module):
        monkeypatch.setitem(sys.modules, "cupy", module)
        forget_engines()
        return module

    yield install
    forget_engines()


@pytest.fixture
def unchecked(monkeypatch):
    """Skips the check on first use of a GPU, which is slow on the stand-in and has tests of its own."""
    monkeypatch.setattr(trial, "first_mismatch", lambda engine: None)


@pytest.fixture(params=["array", "numba", "array on the stand-in", "cuda on the stand-in", *ON_GPU])
def engine(request):
    """Every engine, on everything that it can run on."""
    name, _, place = request.param.partition(" on ")
    if place == "the stand-in":
        return {"array": ArrayEngine, "cuda": CudaEngine}[name](request.getfixturevalue("stand_in"))
    if place and not devices.count_gpus():
        pytest.skip("needs CuPy and a CUDA device")
    return devices.get_engine("cuda" if place else "cpu", name)

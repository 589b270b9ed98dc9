"""How a process chooses its engine, and the check on first use of a GPU."""

import logging
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from scene_unmix.errors import InputError, MissingExtraError, ResourceError
from scene_unmix.run.cluster.runner import describe_process
from scene_unmix.solver import trial
from scene_unmix.solver.devices import device_memory, get_engine
from scene_unmix.solver.engines import cuda
from scene_unmix.solver.trial import fit_seconds as really_timed
from tests.solver.engines.cases import OneTile, scene_case
from tests.solver.engines.host_shim import kernel_names
from tests.solver.engines.stand_in import StandIn


def chosen(*options):
    engine = get_engine(*options)
    return engine.name, engine.device


def failing(message):
    def fail(*args, **kwargs):
        raise RuntimeError(message)

    return fail


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (("auto", "auto"), ("cuda", "cuda")),
        (("cuda", "auto"), ("cuda", "cuda")),
        (("auto", "cuda"), ("cuda", "cuda")),
        (("auto", "array"), ("array", "cuda")),
        (("cuda", "array"), ("array", "cuda")),
        (("cpu", "auto"), ("numba", "cpu")),
        (("auto", "numba"), ("numba", "cpu")),
        (("cpu", "array"), ("array", "cpu")),
    ],
)
def test_choices_where_there_is_a_gpu(install_cupy, stand_in, options, expected):
    install_cupy(stand_in)
    assert chosen(*options) == expected
    assert bool(stand_in.log) == (expected[1] == "cuda")
    assert device_memory(*options) == (2**33 - stand_in.held if expected[1] == "cuda" else None)


@pytest.mark.parametrize(
    ("seconds", "name", "place", "words"),
    [
        (0.01, "cuda", "cuda", "on the GPU: a trial took 10.0 ms on the GPU and 40.0 ms on one CPU core"),
        (
            0.3,
            "cuda+numba",
            "cpu",
            "on the CPU: a trial took 300.0 ms on the GPU and 40.0 ms on one CPU core",
        ),
    ],
)
@pytest.mark.usefixtures("unchecked")
def test_auto_fits_on_the_faster_and_says_why(
    install_cupy, stand_in, fit_seconds, caplog, seconds, name, place, words
):
    install_cupy(stand_in)
    fit_seconds["cuda"] = seconds
    with caplog.at_level(logging.INFO, "scene_unmix"):
        engine = get_engine()
        assert get_engine() is engine
    assert (engine.name, engine.device, engine.fit_device) == (name, "cuda", place)
    assert caplog.messages == [f"The last fit runs {words}."]
    stand_in.log.clear()
    OneTile(engine, *scene_case()).advance().finish()
    launched = {what for kind, what, _ in stand_in.log if kind == "launch"}
    assert "primal" in launched and ("fit" in launched) == (place == "cuda")
    assert get_engine("cuda").fit_device == get_engine("auto", "cuda").fit_device == "cuda"


@pytest.mark.usefixtures("unchecked")
def test_a_gpu_too_full_for_the_trial_leaves_the_fit_to_the_cpu(install_cupy, stand_in, monkeypatch, caplog):
    install_cupy(stand_in)
    get_engine("cuda")
    stand_in.limit = 1
    monkeypatch.setattr(trial, "fit_seconds", really_timed)
    monkeypatch.setattr(trial, "TIMED_PIXELS", 9)
    with caplog.at_level(logging.INFO, "scene_unmix"):
        assert get_engine().fit_device == "cpu"
    assert "too little memory" in caplog.text


@pytest.mark.usefixtures("unchecked")
def test_the_trial_is_timed_from_host_to_host(install_cupy, stand_in, monkeypatch):
    """On a clock that moves only while the host waits for the device."""
    install_cupy(stand_in)
    get_engine("cuda")
    clock = SimpleNamespace(perf_counter=lambda: sum(kind == "wait" for kind, _, _ in stand_in.log))
    for name, value in {"fit_seconds": really_timed, "TIMED_PIXELS": 9, "time": clock}.items():
        monkeypatch.setattr(trial, name, value)
    assert get_engine().fit_device == "cpu"


@pytest.mark.parametrize(
    "options", [("gpu",), (None,), (["cpu"],), ("cpu", "x"), ("cpu", "cuda"), ("cuda", "numba")]
)
def test_unknown_and_contradictory_options(options):
    with pytest.raises(InputError, match=r"must be one of|cannot run on"):
        get_engine(*options)


def without_driver():
    cupy = StandIn()
    cupy.cuda.runtime.getDeviceCount = failing("cudaErrorInsufficientDriver:\nno driver")
    return cupy


@pytest.mark.parametrize(
    ("cupy", "error", "words"),
    [
        (lambda: None, MissingExtraError, r"scene-unmix\[gpu\]"),
        (lambda: StandIn(gpus=0), ResourceError, "lists no device.*device='cpu'"),
        (without_driver, ResourceError, "InsufficientDriver: no driver.*device='cpu'"),
    ],
)
def test_without_a_gpu_auto_is_quiet_and_cuda_is_an_error(install_cupy, caplog, cupy, error, words):
    install_cupy(cupy())
    assert chosen() == ("numba", "cpu")
    assert chosen("auto", "array") == ("array", "cpu")
    assert device_memory() is None
    assert not caplog.records
    for options in (("cuda", "auto"), ("auto", "cuda"), ("cuda", "array")):
        with pytest.raises(error, match=words) as caught:
            get_engine(*options)
        assert "\n" not in str(caught.value)


def test_a_cupy_that_does_not_load_is_named_and_only_imported_when_it_could_help(tmp_path):
    (tmp_path / "cupy.py").write_text("print('imported')\nraise ImportError('====\\nlibcudart is missing')")
    script = """
from scene_unmix.solver import devices
from scene_unmix.solver.devices import get_engine
devices.DRIVER = "no-such-driver"
print(get_engine("auto", "array").device)
try:
    get_engine("cuda")
except RuntimeError as error:
    print(error)
"""
    path = os.pathsep.join([str(tmp_path), *sys.path])
    lines = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": path}, text=True
    )
    assert lines.startswith("cpu\nimported\nno usable GPU (libcudart is missing)")


def test_the_first_use_checks_every_kernel_of_every_build_once(install_cupy, stand_in):
    built, build = [], stand_in.RawModule

    def note(*, code):
        module = build(code=code)
        get_function = module.get_function
        module.get_function = lambda name: built.append((code, name)) or get_function(name)
        return module

    stand_in.RawModule = note
    install_cupy(stand_in)
    engine = get_engine()
    sources = (
        *map(cuda.source, cuda.BUILDS),
        *map(cuda.fit_source, cuda.TEAMS),
    )
    assert sorted(built) == sorted((code, name) for code in sources for name in kernel_names(code))
    stand_in.log.clear()
    assert get_engine("cuda") is engine
    assert not stand_in.log


def test_the_first_use_reaches_every_operation_of_a_run(install_cupy, stand_in):
    install_cupy(stand_in)
    engine, checked = get_engine(), {name for name, _, _ in stand_in.used}
    OneTile(engine, *scene_case()).advance(3).finish()
    assert {name for name, _, _ in stand_in.used} == checked


@pytest.mark.usefixtures("unchecked")
def test_gpus_that_are_each_device_0_to_their_job_are_told_apart(install_cupy, stand_in, monkeypatch):
    def seen(listed, bus):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
        install_cupy(StandIn(bus=bus))
        return describe_process("worker", 1, None, "cuda", "array").gpu

    assert seen("0", "0000:3B:00.0") != seen("0", "0000:86:00.0")
    assert seen("0", "0000:3B:00.0") == seen("1,0", "0000:3B:00.0")
    assert seen("MIG-1f", "0000:3B:00.0") != seen("MIG-2e", "0000:3B:00.0")


def test_the_check_has_room_for_rounding(install_cupy, stand_in, monkeypatch):
    monkeypatch.setattr(trial, "TOLERANCE", trial.TOLERANCE / 100)
    install_cupy(stand_in)
    assert chosen("cuda") == ("cuda", "cuda")


def miscompile(right, wrong):
    def spoil(stand_in):
        build = stand_in.RawModule
        stand_in.RawModule = lambda *, code: build(code=code.replace(right, wrong))

    return spoil


def lose_precision(stand_in):
    product = stand_in.matmul
    stand_in.matmul = lambda left, right: product(left, right) * 1.001


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (miscompile("* units[k]", "* units[k] * 1.001"), "disagrees with the CPU.*the last fit"),
        (miscompile("bound / norm", "1.01f * bound / norm"), "disagrees with the CPU.*the iteration"),
        (lose_precision, "disagrees with the CPU"),
        (lambda cupy: setattr(cupy, "einsum", failing("no header")), r"cannot run a test tile \(no header"),
        (
            lambda cupy: setattr(cupy, "matmul", failing("no\nlibcublas")),
            r"cannot run a test tile \(no libcublas",
        ),
    ],
)
def test_a_faulty_gpu_is_refused(install_cupy, stand_in, caplog, fault, words):
    fault(install_cupy(stand_in))
    with pytest.raises(ResourceError, match=words):
        get_engine("cuda")
    assert chosen() == chosen() == ("numba", "cpu")
    assert device_memory() is None
    assert [record.levelname for record in caplog.records] == ["WARNING"]

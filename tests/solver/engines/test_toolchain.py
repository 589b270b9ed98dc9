"""Checks against NVIDIA's real compiler and the real CuPy, neither of which needs a GPU for this."""

import ast
import ctypes
import importlib
import importlib.util
import inspect
import re
from functools import reduce
from pathlib import Path

import pytest

import scene_unmix
from scene_unmix.solver.engines import cuda
from scene_unmix.solver.engines.array import ArrayEngine
from scene_unmix.solver.engines.cuda import CudaEngine
from tests.solver.engines.cases import OneTile, scene_case, unavailable
from tests.solver.engines.host_shim import kernel_names

ARCHITECTURES = [80, *(pytest.param(number, marks=pytest.mark.slow) for number in (70, 75, 86, 89, 90))]
UFUNC_KEYWORDS = {"out", "dtype", "casting"}  # CuPy's ufuncs take no `where` or `order`


@pytest.fixture(scope="module")
def cupy():
    if not importlib.util.find_spec("cupy"):
        unavailable("CuPy is not installed: pip install cupy-cuda12x")
    return importlib.import_module("cupy")


@pytest.fixture(scope="module")
def nvrtc(cupy):
    from cupy_backends.cuda.libs import nvrtc

    # CuPy looks for NVIDIA's wheels in site-packages alone, and not on PYTHONPATH.
    for library in sorted(Path(cupy.__file__).parents[1].glob("nvidia/cuda_nvrtc/lib/libnvrtc*")):
        if ".alt." not in library.name:
            ctypes.CDLL(str(library))
    try:
        nvrtc.getVersion()
    except Exception as error:
        unavailable(f"NVRTC is not installed: pip install nvidia-cuda-nvrtc-cu12 ({error})")
    return nvrtc


def compiled(nvrtc, code, architecture):
    """The compiler's log and the assembly."""
    if architecture not in nvrtc.getSupportedArchs():
        unavailable(f"this NVRTC cannot build for sm_{architecture}")
    # What CuPy passes; its default standard has been each of these two.
    standard = "--std=c++11" if architecture < 80 else "--std=c++17"
    options = [f"-arch=sm_{architecture}", standard, "-ftz=true", "--device-as-default-execution-space"]
    program = nvrtc.createProgram(code, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*options, "--ptxas-options=-v"])
        binary, assembly = nvrtc.getCUBIN(program), nvrtc.getPTX(program).decode()
    finally:
        print(log := nvrtc.getProgramLog(program))
        nvrtc.destroyProgram(program)

    assert binary.startswith(b"\x7fELF")
    assert sorted(re.findall(r"entry function '(\w+)'", log)) == sorted(kernel_names(code))
    assert not re.search(r"kernels\.cu.*warning", log)
    return log, assembly


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("slots", cuda.BUILDS)
def test_nvrtc_builds_every_kernel_and_keeps_it_in_registers(nvrtc, slots, architecture):
    log, assembly = compiled(nvrtc, cuda.source(slots), architecture)
    # The assembler may spill a number or two to fit more threads, but never a whole Row.
    assert max(map(int, re.findall(r"(\d+) bytes stack frame", log))) < 4 * min(cuda.STRIPS)
    # The host runs these threads one after another. Doubles would be slow.
    assert not re.search(r"\b(atom|red|bar|barrier|shfl|vote)\.|\.shared\b|\.f64\b", assembly)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("widest", cuda.TEAMS)
def test_the_fit_keeps_within_the_limits_of_a_block(nvrtc, widest, architecture):
    log, assembly = compiled(nvrtc, cuda.fit_source(widest), architecture)
    registers, shared, stack = (
        int(re.search(rf"(\d+) {what}", log)[1]) for what in ("registers", "bytes smem", "bytes stack frame")
    )
    assert registers <= 128 and shared <= 48 * 1024 and stack == 0
    # The host knows only these ways for threads to meet.
    meetings = set(re.findall(r"\b(?:atom|red|bar|barrier|shfl|vote|match)\.[a-z.]+(?=[.;\s])", assembly))
    assert meetings == {"bar.warp.sync", "shfl.sync.bfly", "vote.sync.ballot"}


def signature(function):
    """Compiled functions state theirs in the first line of their docstring."""
    try:
        return inspect.signature(function)
    except TypeError, ValueError:
        parameters = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
        untyped = re.sub(r"\b(?:str|tuple|bool|bint|int|list) (?=\w)", "", parameters)
        return inspect.signature(eval(f"lambda {untyped}: None"))


def check_use(cupy, name, positional, keywords):
    """Raise unless CuPy's `name` takes these arguments. `positional` is None if it is not called."""
    target = reduce(getattr, name.split("."), cupy)
    if positional is None or name.startswith("ndarray.__"):
        return
    if isinstance(target, cupy.ufunc) or name == "matmul":
        inputs = 2 if name == "matmul" else target.nin
        if positional != inputs or not set(keywords) <= UFUNC_KEYWORDS:
            raise TypeError(f"{name} does not take {positional} arguments and {keywords}")
    else:
        signature(target).bind(*range(positional), **dict.fromkeys(keywords))


def uses_in_source():
    """Each `xp.name` and `cupy.name` in the package, whether or not a test reaches it."""
    for path in Path(scene_unmix.__file__).parent.rglob("*.py"):
        text = path.read_text("utf-8")
        nodes = list(ast.walk(ast.parse(text))) if re.search(r"\b(xp|cupy)\b", text) else []
        calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            pattern = r"(?:[\w.]+\.)?(?:xp|cupy|_cupy\(\))\.([\w.]+)"
            if isinstance(node, ast.Attribute) and (found := re.fullmatch(pattern, ast.unparse(node))):
                call = calls.get(node)
                yield (
                    found[1],
                    call and len(call.args),
                    tuple(word.arg for word in call.keywords) if call else (),
                )


def test_cupy_has_every_name_and_keyword_in_the_source(cupy):
    uses = set(uses_in_source())
    assert {("RawModule", 0, ("code",)), ("cuda.runtime.getDeviceCount", 0, ()), ("matmul", 2, ())} <= uses
    for use in uses:
        check_use(cupy, *use)
    # Methods of what those calls return.
    check_use(cupy, "RawModule.get_function", 2, ())
    for method in "free_bytes", "used_bytes", "get_limit":
        check_use(cupy, f"cuda.MemoryPool.{method}", 1, ())
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert "__call__(self, grid, block, args" in cupy.RawKernel.__call__.__doc__


def test_cupy_has_every_array_method_and_keyword_that_a_run_uses(cupy, stand_in):
    for kind in (ArrayEngine, CudaEngine):
        for case in (("htv", 4), ("hsstv", 34)):
            OneTile(kind(stand_in), *scene_case(*case)).advance(3).finish()
    assert ("ndarray.sum", 1, ("axis", "dtype")) in stand_in.used
    for use in stand_in.used:
        check_use(cupy, *use)


def test_an_upload_does_not_block_by_default(cupy):
    assert signature(cupy.asarray).parameters["blocking"].default is False


@pytest.mark.parametrize("use", [("nditer", 1, ()), ("ndarray.sum", 1, ("where",)), ("abs", 1, ("where",))])
def test_what_only_numpy_has_is_caught(cupy, use):
    with pytest.raises((AttributeError, TypeError)):
        check_use(cupy, *use)

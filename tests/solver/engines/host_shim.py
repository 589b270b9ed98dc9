"""`cupy.RawModule` on the host: builds CUDA source with g++ and launches it on stand-in arrays."""

import ctypes
import itertools
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

SHIM, TEAMS = (Path(__file__).with_name(name) for name in ("shim.h", "teams.h"))
# Out-of-range indexing of a Row, a misaligned Row and signed overflow stop the process.
FLAGS = [
    "-std=c++14",
    "-O1",
    "-shared",
    "-fPIC",
    "-Wall",
    "-Werror",
    "-Wno-unknown-pragmas",
    "-Wdouble-promotion",
]
CHECKS = ["-fsanitize=bounds,alignment,signed-integer-overflow", "-fsanitize-undefined-trap-on-error"]


def kernel_names(code):
    """The kernels that a build defines."""
    slots = _define(code, "SLOTS")
    kept = re.sub(r"#if SLOTS\n(.*?)(?:#else\n(.*?))?#endif", r"\1" if slots else r"\2", code, flags=re.S)
    return re.findall(r"^(?:KERNEL|extern .*\)) (\w+)\(", kept, flags=re.M)


def _define(code, name):
    return int(re.search(rf"#define {name} (\d+)", code)[1])


@cache
def _build(code):
    code, in_teams = re.subn(r"#define TEAM \d+\n", lambda line: f'{line[0]}#include "{TEAMS}"\n', code)
    run = "run_teams" if in_teams else "run_threads"
    exports = "".join(f"EXPORT({name}, {run})\n" for name in kernel_names(code))
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", *FLAGS, *CHECKS, "-include", SHIM, "-x", "c++", "-", "-o", f"{folder}/kernels.so"]
        built = subprocess.run(command, input=f"{code}\n{exports}", text=True, capture_output=True)
        if built.returncode:
            raise RuntimeError(built.stderr)
        return ctypes.PyDLL(f"{folder}/kernels.so")  # which keeps the GIL


class HostModule:
    def __init__(self, device, code):
        self.device, self.code = device, code

    def get_function(self, name):
        return HostKernel(self.device, self.code, name)


class HostKernel:
    """Refuses whatever a real launch would refuse, or would silently misread."""

    def __init__(self, device, code, name):
        library = _build(code)
        self.device, self.name, self.run = device, name, library[f"run_{name}"]
        self.slots, self.most_threads = _define(code, "SLOTS"), _define(code, "THREADS")
        self.run.restype = ctypes.c_bool
        self.multiply_adds = np.ctypeslib.as_array((ctypes.c_int64 * 2).in_dll(library, "multiply_adds"))
        kind = library[f"kind_{name}"]
        kind.restype = ctypes.c_char_p
        self.kinds = [name.decode() for name in itertools.takewhile(bool, map(kind, itertools.count()))]

    def __call__(self, grid, block, args):
        if not all(type(part) is tuple for part in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= self.most_threads):
            raise ValueError(f"{self.name}: invalid launch of {grid} x {block}")
        if len(args) != len(self.kinds):
            raise TypeError(f"{self.name} takes {len(self.kinds)} arguments, not {len(args)}")
        cells = [self._cell(position, arg) for position, arg in enumerate(args)]
        pointers = (ctypes.c_void_p * len(cells))(*map(ctypes.addressof, cells))
        self.device.record("launch", self.name)
        self.multiply_adds[:] = 0
        if not self.run(pointers, int(blocks), int(threads), ctypes.c_bool(self.device.backwards)):
            raise RuntimeError(f"{self.name}: the threads of a team did not keep together")
        self.device.multiply_adds += self.multiply_adds
        for array in filter(self.device.owns, args):
            array.check_margins()

    def _cell(self, position, arg):
        wanted = self.kinds[position]
        if self.device.owns(arg):
            rows = arg.dtype == np.float32 and arg.shape[-1] == self.slots and arg.flags.c_contiguous
            given = "Row*" if wanted == "Row*" and rows else f"{arg.dtype}*"
        else:
            # CuPy passes a Python int as 64 bits and a Python float as a double.
            given = {int: "int64", float: "float64"}.get(type(arg), type(arg).__name__)
        if given != wanted:
            raise TypeError(f"argument {position} of {self.name} must be {wanted}, not {given}")
        if wanted.endswith("*"):
            return ctypes.c_void_p(arg.address)
        return ctypes.c_float(arg) if wanted == "float32" else ctypes.c_int64(arg)

"""A stand-in for CuPy that computes with NumPy and is at least as strict.

Its arrays do not turn into NumPy arrays unasked, and do not mix with them. It logs what is queued
and every wait for the device, counts the memory in use, and notes each name and keyword so that
they can be checked against the real CuPy.
"""

import weakref
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.solver.engines.host_shim import HostModule

MARGIN = 256  # bytes on each side of an allocation; like fresh memory they read as NaN, so misuse shows
POISON = 0xFF
_CREATORS = {"empty", "zeros", "ones", "full", "arange", "eye"}
_METHODS = {"sum", "max", "min", "mean", "any", "all", "astype", "copy", "reshape", "transpose", "ravel"}
_BINARY = ["add", "sub", "mul", "truediv", "pow", "matmul", "and", "or"]
_OTHER = ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]


class DeviceArray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, device, data, allocation):
        self._device, self._data, self._allocation = device, data, allocation

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __array_function__(self, *args):
        raise TypeError("a NumPy function was given a device array")

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "size", "nbytes", "strides", "itemsize", "flags"):
            self._device.used.add((f"ndarray.{name}", None, ()))
            return getattr(self._data, name)
        if name in _METHODS:
            return partial(self._device.apply, f"ndarray.{name}", getattr(np.ndarray, name), self)
        raise AttributeError(name)

    @property
    def T(self):
        return self.transpose()

    @property
    def address(self):
        return self._data.ctypes.data if self._data.size else None

    def check_margins(self):
        raw = self._allocation.raw
        assert (raw[:MARGIN] == POISON).all() and (raw[-MARGIN:] == POISON).all(), (
            "a kernel wrote out of bounds"
        )

    def __len__(self):
        return len(self._data)

    def __getitem__(self, index):
        return self._device.wrap(self._data[self._index(index)], [self])

    def __setitem__(self, index, value):
        self._device.record("launch", "copy")
        self._data[self._index(index)] = self._device.unwrap(value, [])

    def _index(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(getattr(part, "dtype", None) == np.bool_ for part in parts):
            self._device.record("wait", "mask")
        return tuple(part._data if isinstance(part, DeviceArray) else part for part in parts)

    def __bool__(self):
        return bool(self._device.asnumpy(self))

    def __float__(self):
        return float(self._device.asnumpy(self))

    def __int__(self):
        return int(self._device.asnumpy(self))

    def __reduce__(self):
        raise TypeError("a device array was pickled: a worker without a GPU could not take it")


def _operator(name):
    return lambda self, *other: self._device.apply(f"ndarray.{name}", getattr(np.ndarray, name), self, *other)


for _name in [*_OTHER, *(prefix + name for name in _BINARY for prefix in ("", "r", "i"))]:
    setattr(DeviceArray, f"__{_name}__", _operator(f"__{_name}__"))


class OutOfMemoryError(MemoryError):
    pass


class _Allocation:
    def __init__(self, size):
        self.raw = np.full(size + 2 * MARGIN, POISON, np.uint8)


class StandIn(ModuleType):
    """Takes the place of the module `cupy`."""

    ndarray = DeviceArray

    def __init__(self, gpus=1, memory=2**33, limit=0, bus="0000:3B:00.0"):
        super().__init__("cupy")
        self.__spec__ = ModuleSpec("cupy", None)
        self.log = []  # (upload | launch | wait, what, bytes)
        self.used = set()  # (name, count of positional arguments, keywords)
        self.backwards = False  # the order in which a kernel's threads run
        self.multiply_adds = np.zeros(2, np.int64)  # of the kernels, in float32 and in float64
        self.held = self.peak = 0
        self.limit = limit  # of the pool; 0 for none
        runtime = SimpleNamespace(
            getDeviceCount=lambda: gpus,
            getDevice=lambda: 0,
            deviceGetPCIBusId=lambda device: bus,
            memGetInfo=lambda: (memory - self.held, memory),
        )
        errors = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
        self.linalg = SimpleNamespace(solve=partial(self.apply, "linalg.solve", np.linalg.solve))
        self.cuda = SimpleNamespace(runtime=runtime, memory=errors)

    def get_default_memory_pool(self):
        return SimpleNamespace(
            free_bytes=lambda: 0, used_bytes=lambda: self.held, get_limit=lambda: self.limit
        )

    def RawModule(self, *, code):
        return HostModule(self, code)

    def asarray(self, array, dtype=None, *, blocking=False):
        self.used.add(("asarray", 1, ("dtype",) * bool(dtype) + ("blocking",) * blocking))
        if self.owns(array):
            return array.astype(dtype) if dtype and dtype != array.dtype else array
        array = np.asarray(array, dtype)
        self.record("upload", array.shape, array.nbytes)
        if blocking:
            self.record("wait", "upload")
        return self.wrap(array, [])

    def asnumpy(self, array):
        self.record("wait", array.shape, array.nbytes)
        return np.array(array._data, order="C")

    def __getattr__(self, name):
        if name.startswith("_") or not callable(getattr(np, name, None)):
            raise AttributeError(name)
        return partial(self.apply, name, getattr(np, name))

    def owns(self, value):
        return isinstance(value, DeviceArray)

    def record(self, kind, what, size=0):
        self.log.append((kind, what, size))

    def apply(self, name, function, *args, **kwargs):
        self.used.add((name, len(args), tuple(kwargs)))
        inputs = []
        args, kwargs = self.unwrap(args, inputs), {key: self.unwrap(kwargs[key], inputs) for key in kwargs}
        if not inputs and name not in _CREATORS:
            raise TypeError(f"{name} needs a device array")
        with np.errstate(all="ignore"):
            result = function(*args, **kwargs)
        if name not in ("ndarray.transpose", "ndarray.reshape", "empty"):
            self.record("launch", name)
        return self.wrap(result, inputs, fill=name != "empty")

    def unwrap(self, value, inputs):
        if isinstance(value, np.ndarray):
            raise TypeError("unsupported type numpy.ndarray: host and device arrays do not mix")
        if isinstance(value, list | tuple):
            return type(value)(self.unwrap(part, inputs) for part in value)
        if self.owns(value):
            inputs.append(value)
            return value._data
        return value

    def wrap(self, result, inputs, fill=True):
        """A view of one of `inputs`, or else a new allocation. As in CuPy, a scalar stays on the device."""
        result = np.asarray(result)
        for source in inputs:
            if np.may_share_memory(result, source._allocation.raw):
                return DeviceArray(self, result, source._allocation)
        if self.limit and self.held + result.nbytes > self.limit:
            raise OutOfMemoryError(f"Out of memory allocating {result.nbytes:,} bytes")
        allocation = _Allocation(result.nbytes)
        data = allocation.raw[MARGIN:-MARGIN].view(result.dtype)
        data = data.reshape(result.shape, order="F" if result.flags.fnc else "C")
        if fill:
            data[...] = result
        self._hold(result.nbytes)
        weakref.finalize(allocation, self._hold, -result.nbytes)
        return DeviceArray(self, data, allocation)

    def _hold(self, size):
        self.held += size
        self.peak = max(self.peak, self.held)

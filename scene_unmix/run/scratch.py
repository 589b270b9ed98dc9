"""Where a worker keeps a tile's cube and state between rounds."""

import contextlib
import errno
import math
import mmap
import os
import sys
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from pathlib import Path

import numpy as np

from scene_unmix.core.text import parse_size
from scene_unmix.errors import ResourceError
from scene_unmix.solver.engines.base import Engine, TileCube
from scene_unmix.solver.planes import Array
from scene_unmix.solver.tile import Box

_SPARE = bytes(128)  # vector loads may run past the end of an array
# For a quota that the file system does not show, such as a pod's. Each worker reads it for itself.
SCRATCH_LIMIT = "SCENE_UNMIX_SCRATCH_LIMIT"
_file_sizes: dict[str, int] = {}  # of this process's scratch files


class Place(StrEnum):
    MEMORY = "in memory"  # the device's memory, on a worker with a GPU
    DISK = "in scratch files"
    SOURCE = "read again each round"


def scratch_folder() -> str:
    """The Dask worker's own folder, which Dask clears, or else the system's temporary one."""
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_worker().local_directory
    return tempfile.gettempdir()


def scratch_allowance() -> float:
    """How many more bytes of scratch files the limit allows this process."""
    if not (limit := os.environ.get(SCRATCH_LIMIT)):
        return math.inf
    return parse_size(SCRATCH_LIMIT, limit) - sum(_file_sizes.copy().values())


class HeldState:
    """A float32 array, in memory or in a raw scratch file that lasts as long as this object."""

    def __init__(self, array: Array, engine: Engine | None = None, place: Place = Place.MEMORY) -> None:
        self._to_host = engine.to_host if engine else np.asarray
        self._shape, self._array = array.shape, array
        if place is Place.DISK:
            self._write(self._to_host(array))
            self._array = None

    def _write(self, array: np.ndarray) -> None:
        folder = scratch_folder()
        try:
            if array.nbytes > scratch_allowance():  # The plan does not foresee a lost worker or a second run.
                raise OSError(errno.ENOSPC, f"{SCRATCH_LIMIT} is reached")
            handle, self._path = tempfile.mkstemp(prefix="scene-unmix-", dir=folder)
            _file_sizes[self._path] = array.nbytes
            weakref.finalize(self, _remove, self._path)
            with os.fdopen(handle, "wb") as file:
                for part in [array] if array.flags.c_contiguous else array:
                    file.write(np.ascontiguousarray(part).data)
                file.write(_SPARE)
        except OSError as error:
            raise ResourceError(
                f"Cannot write scratch files in {folder} ({error.strerror or error}): "
                "free some space there, or give the workers more memory"
            ) from error

    def get(self) -> Array:
        """The array. A file is mapped read-only, and takes memory only while the result is in use."""
        if self._array is not None:
            return self._array
        with Path(self._path).open("rb") as file:
            if sys.platform == "linux":  # Mapping every page at once is far cheaper than a fault for each.
                mapped = mmap.mmap(file.fileno(), 0, mmap.MAP_SHARED | mmap.MAP_POPULATE, mmap.PROT_READ)
            else:
                mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.ndarray(self._shape, np.float32, mapped)

    def on_host(self) -> np.ndarray:
        array = self.get()
        return array if isinstance(array, np.ndarray) else self._to_host(array)

    def __sizeof__(self) -> int:
        return self._array.nbytes if isinstance(self._array, np.ndarray) else 0

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return HeldState, (np.ascontiguousarray(self.on_host()),)


def _remove(path: str) -> None:
    _file_sizes.pop(path, None)
    with contextlib.suppress(OSError):
        Path(path).unlink()


class HeldCube:
    """A tile's cube. It travels and spills empty, since reading it again costs no more than sending it."""

    def __init__(self, place: Place) -> None:
        self._place = place
        self._held: tuple[HeldState, TileCube, Box] | None = None

    @property
    def is_loaded(self) -> bool:
        return self._held is not None

    def get(self, engine: Engine, load: Callable[[], tuple[TileCube, Box]]) -> tuple[TileCube, Box]:
        if self._held is not None:
            values, cube, box = self._held
            return replace(cube, values=engine.to_device(values.get())), box
        cube, box = load()
        if self._place is not Place.SOURCE:
            try:
                self._held = HeldState(cube.values, engine, self._place), replace(cube, values=None), box
            except ResourceError:
                self._place = Place.SOURCE
        return cube, box

    def __reduce__(self) -> tuple[type, tuple[Place]]:
        return HeldCube, (self._place,)

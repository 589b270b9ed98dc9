"""Arrays in files that can only be read whole: MATLAB 5 to 7, and .npz."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from scene_unmix.io.paths import Location
from scene_unmix.io.scenes.entries import Entry
from scene_unmix.io.scenes.product import Cube, Layout

Loader = Callable[[Location, str], np.ndarray]
_LOADING = threading.Lock()  # Else every thread would load a copy of its own.


@functools.lru_cache(maxsize=2)  # A scene and its mask
def _cached(load: Loader, file: Location, name: str, version: str) -> np.ndarray:
    array = load(file, name)
    array.flags.writeable = False
    return array


@dataclass(frozen=True)
class PackedCube(Cube):
    file: Location
    name: str
    layout: Layout
    load: Loader = field(repr=False)

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        with _LOADING:
            return _cached(self.load, self.file, self.name, str(self.file.versions()))[index]


def packed_entry(file: Location, name: str, shape: tuple[int, ...], dtype: np.dtype, load: Loader) -> Entry:
    return Entry(
        shape, dtype, lambda: load(file, name), lambda axes: PackedCube(file, name, Layout(shape, axes), load)
    )

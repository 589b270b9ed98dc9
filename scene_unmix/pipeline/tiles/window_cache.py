"""Reads windows of the scene for tasks: again after an error, and without decoding a chunk many times."""

import math
import threading
import time
from collections.abc import Sequence

import numpy as np

from scene_unmix.io.scenes.window import WindowReader
from scene_unmix.model.sample.sampling import Window
from scene_unmix.pipeline.tiles.grid import size_of, within

WASTEFUL = 1.5  # pixels decoded for each one wanted
_LOCAL_PAUSES, _REMOTE_PAUSES = (0.1, 0.5, 2.0), (0.5, 2.0, 5.0, 15.0)

Corners = tuple[int, int, int, int]


def whole_chunks(reader: WindowReader, window: Window) -> Corners:
    """Top, bottom, left and right of what has to be decoded for a window."""
    chunks = reader.chunks if reader.cube.layout.stored_chunks else (1, 1)
    (top, bottom), (left, right) = (
        (span.start // chunk * chunk, min(size, -(-span.stop // chunk) * chunk))
        for span, chunk, size in zip(window, chunks, reader.shape, strict=False)
    )
    return top, bottom, left, right


class Reading:
    """Keeps up to `budget` bytes of the chunks that held more than was asked of them."""

    def __init__(self, reader: WindowReader, budget: int) -> None:
        self._reader, self._budget = reader, budget
        self._blocks: dict[Corners, np.ndarray] = {}
        self._lock = threading.Lock()

    def read(self, window: Window) -> np.ndarray:
        corners = whole_chunks(self._reader, window)
        cover = slice(*corners[:2]), slice(*corners[2:])
        pixels = math.prod(size_of(cover))
        size = 4 * pixels * self._reader.shape[2]
        if size > self._budget or pixels < WASTEFUL * math.prod(size_of(window)):
            return self._read_patiently(window)
        with self._lock:
            if corners not in self._blocks:
                while size + sum(block.nbytes for block in self._blocks.values()) > self._budget:
                    del self._blocks[next(iter(self._blocks))]
                self._blocks[corners] = self._read_patiently(cover)
            return self._blocks[corners][within(window, cover)]

    def forget(self) -> None:
        with self._lock:
            self._blocks.clear()

    def _read_patiently(self, window: Window) -> np.ndarray:
        reader = self._reader
        remote = any(not file.is_local for file in reader.files)
        for pause in () if reader.in_memory else _REMOTE_PAUSES if remote else _LOCAL_PAUSES:
            try:
                return reader.read(*window)
            except MemoryError:
                raise
            except Exception:
                time.sleep(pause)
        return reader.read(*window)

    def __reduce__(self) -> tuple[type, tuple[WindowReader, int]]:
        return Reading, (self._reader, self._budget)


def read_copies(reader: WindowReader, budget: int, windows: Sequence[Window]) -> list[np.ndarray]:
    """Views would keep the whole of their chunks alive. The windows may have steps."""
    reading = Reading(reader, budget if len(windows) > 1 else 0)

    def copied(rows: slice, cols: slice) -> np.ndarray:
        block = reading.read((slice(rows.start, rows.stop), slice(cols.start, cols.stop)))
        return np.array(block[:: rows.step, :: cols.step], order="C")

    return [copied(*window) for window in windows]

"""A bounded sample of a scene. Where it lies depends on the scene alone, never on the tiling."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from scene_unmix.errors import InputError

Window = tuple[slice, slice]
ReadWindows = Callable[[Sequence[Window]], Iterable[np.ndarray]]

SAMPLE_PIXELS = 20_000
WINDOW_SIDE = 48
WINDOWS = 8
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Sample:
    """Windows of a scene as one float32 array (window, y, x, band), with NaN for no data."""

    windows: np.ndarray
    share: float = 1.0  # of the scene's pixels that lie in the windows

    @property
    def present(self) -> np.ndarray:
        """Which pixels (window, y, x) have data."""
        return _has_data(self.windows)

    @property
    def pixels(self) -> np.ndarray:
        """The pixels that have data, as (pixel, band)."""
        present = self.present
        return self.windows.reshape(present.size, -1) if present.all() else self.windows[present]


def sample_scene(shape: Sequence[int], read_windows: ReadWindows) -> Sample:
    """Read well-spread windows until enough pixels have data; a small scene is taken whole.

    `read_windows` turns a list of (rows, cols) slices into their (y, x, band) arrays, in order.
    """
    if min(shape) == 0:
        raise InputError(f"the scene is empty (shape {tuple(shape)}): check the file or the selection")
    candidates = _spread_windows(shape[0], shape[1])
    size = [part.stop - part.start for part in candidates[0]]
    wanted = 0.75 * min(WINDOWS, len(candidates)) * size[0] * size[1]
    kept: list[tuple[int, np.ndarray]] = []
    start, batch = 0, WINDOWS
    while start < len(candidates) and sum(count for count, _ in kept) < wanted:
        for block in read_windows(candidates[start : start + batch]):
            if count := int(_has_data(block).sum()):
                kept.append((count, block))
        kept = sorted(kept, key=lambda item: -item[0])[:WINDOWS]
        start, batch = start + batch, min(2 * batch, 4 * WINDOWS)
        if len(kept) == WINDOWS and start > 8 * WINDOWS:
            break  # the data are thin everywhere, so reading on would find nothing fuller
    if not kept:
        raise InputError("the scene has no data in any pixel: check the file, its no-data value and the mask")
    windows = np.stack([block for _, block in kept]).astype(np.float32, copy=False)
    windows[np.isinf(windows)] = np.nan
    return Sample(windows, windows[..., 0].size / (shape[0] * shape[1]))


def _has_data(cube: np.ndarray) -> np.ndarray:
    return np.isfinite(cube).any(axis=-1)


def _spread_windows(rows: int, cols: int) -> list[Window]:
    """Equal windows that cover the scene, ordered so that every prefix is spread over it."""
    if rows * cols <= SAMPLE_PIXELS:
        return [(slice(0, rows), slice(0, cols))]
    height = min(rows, max(WINDOW_SIDE, WINDOW_SIDE**2 // cols))
    width = min(cols, max(WINDOW_SIDE, WINDOW_SIDE**2 // rows))
    tops = [*range(0, rows - height, height), rows - height]
    lefts = [*range(0, cols - width, width), cols - width]
    # Latin-square picks first, so that the first windows share neither rows nor columns.
    steps = np.arange(WINDOWS)
    down = ((steps + 0.5) / WINDOWS * len(tops)).astype(int)
    across = (((3 * steps + 1) % WINDOWS + 0.5) / WINDOWS * len(lefts)).astype(int)
    rest = np.argsort(np.arange(len(tops) * len(lefts)) * _GOLDEN % 1, kind="stable")
    order = dict.fromkeys([*(down * len(lefts) + across).tolist(), *rest.tolist()])
    corners = ((tops[index // len(lefts)], lefts[index % len(lefts)]) for index in order)
    return [(slice(top, top + height), slice(left, left + width)) for top, left in corners]

"""Rectangles of pixels, as the slices of their rows and columns."""

from collections.abc import Iterator, Sequence
from itertools import product

Window = tuple[slice, slice]


def window_at(corner: Sequence[int], shape: Sequence[int]) -> Window:
    return slice(corner[0], corner[0] + shape[0]), slice(corner[1], corner[1] + shape[1])


def size_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def spans(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def windows(shape: Sequence[int], block: Sequence[int]) -> Iterator[Window]:
    """Those of the size of `block` that cover `shape`, row by row."""
    return product(spans(shape[0], block[0]), spans(shape[1], block[1]))


def within(window: Window, outer: Window) -> Window:
    """The part of `window` that lies in `outer`, counted from the corner of `outer`."""
    rows, cols = (
        slice(max(span.start, bound.start) - bound.start, min(span.stop, bound.stop) - bound.start)
        for span, bound in zip(window, outer, strict=True)
    )
    return rows, cols


def shared_pixels(first: Window, second: Window) -> int:
    height, width = size_of(within(first, second))
    return max(height, 0) * max(width, 0)

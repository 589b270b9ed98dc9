"""Where a scene has data, for one so cloudy or sparse that a blind sample finds too little."""

from itertools import chain, product

import numpy as np

from scene_unmix.io.scenes.coverage import stored_regions
from scene_unmix.io.scenes.window import WindowReader, block_shape, spans
from scene_unmix.model.sample.sampling import WINDOW_SIDE, Window
from scene_unmix.pipeline.cluster.runner import Runner
from scene_unmix.pipeline.tiles.window_cache import read_copies

_MOST_PIXELS = 2**28  # two Sentinel-2 tiles; in a larger scene, sampling on is likely to be quicker
_BLOCK_BYTES = 2**24  # of each read, which must fit the smallest worker


def regions_with_data(reader: WindowReader, runner: Runner) -> list[Window] | None:
    """Reading the scene once by its blocks is far quicker than trying every window. None if unknown."""
    rows, cols, _ = reader.shape
    if rows * cols > _MOST_PIXELS:
        return stored_regions(reader)
    height, width = block_shape(reader, _BLOCK_BYTES)
    blocks = list(product(spans(rows, height), spans(cols, width)))
    if reader.in_memory:
        return [cell for block in blocks for cell in _cells_with_data(reader, block)]
    shared = runner.share(reader)
    return list(chain(*runner.gather(runner.map(_cells_with_data, [(None, shared, at) for at in blocks]))))


def _cells_with_data(reader: WindowReader, block: Window) -> list[Window]:
    """Squares of a grid fixed to the scene, so that how it is stored does not matter."""
    held = np.isfinite(read_copies(reader, 0, [block])[0]).any(axis=-1)
    corners = []
    for axis, span in enumerate(block):
        corners.append(np.arange(span.start - span.start % WINDOW_SIDE, span.stop, WINDOW_SIDE))
        held = np.logical_or.reduceat(held, np.maximum(corners[-1] - span.start, 0), axis)
    tops, lefts = (corner[at].tolist() for corner, at in zip(corners, np.nonzero(held), strict=True))
    return [
        (
            slice(top, min(top + WINDOW_SIDE, reader.shape[0])),
            slice(left, min(left + WINDOW_SIDE, reader.shape[1])),
        )
        for top, left in zip(tops, lefts, strict=True)
    ]

"""A look at a few stored values, for what names and metadata leave open."""

import numpy as np

from scene_unmix.io.scenes.meaning.decode import Decoding
from scene_unmix.io.scenes.product import Cube, Product
from scene_unmix.io.scenes.window import WindowReader

_SIDE, _PLACES, _ENOUGH = 48, (0.5, 0.3, 0.7, 0.05, 0.95), 3  # the windows that are looked at


def probe(product: Product, cube: Cube | None = None) -> np.ndarray:
    """The (pixel, band) values of a few windows with data, of the product or of one of its layers."""
    reader = WindowReader(cube or product.cube, Decoding((*product.fill, 0.0)), files=tuple(product.files))
    rows, cols, bands = reader.shape
    corners = dict.fromkeys(
        (int(max(rows - _SIDE, 0) * down), int(max(cols - _SIDE, 0) * across))
        for down, across in [*zip(_PLACES, _PLACES, strict=True), *((a, b) for a in _PLACES for b in _PLACES)]
    )
    found = []
    for top, left in corners:
        block = reader.read(slice(top, top + _SIDE), slice(left, left + _SIDE)).reshape(-1, bands)
        found += [block[held]] if (held := np.isfinite(block).any(axis=1)).any() else []
        if len(found) == _ENOUGH:
            break
    return np.concatenate([np.empty((0, bands)), *found])

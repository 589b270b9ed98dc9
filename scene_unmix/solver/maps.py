"""What the solver hands over of a tile, with or without rounds."""

from dataclasses import dataclass

import numpy as np

Patch = tuple[slice, slice]


@dataclass(frozen=True)
class Maps:
    """The answer for the pixels with data in one patch of a tile, in reading order and on the host."""

    patch: Patch
    present: np.ndarray | None  # (pixel of the patch); None if all have data
    abundance: np.ndarray  # (spectrum, pixel)
    band_share: np.ndarray  # of the bands in use, that have data
    residual_rmse: np.ndarray  # of V - EA - L
    outlier_fraction: np.ndarray
    misfit: np.ndarray  # the residual's root mean square without spikes
    # After rounds only:
    energy: np.ndarray | None = None  # the clipped residual's mean square in noise levels, usually 0.85
    linkage: np.ndarray | None = None  # mean squared weight of the four links: 1 in flat areas, 0 when alone

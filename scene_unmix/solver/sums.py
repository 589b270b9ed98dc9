"""The few sums through which a tile affects the rest of the scene."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Sums:
    """Sums over a region after a cube pass, in float64 on the host."""

    changes: np.ndarray  # (A or Z1, member): squared change over the round
    squares: float  # |N|^2
    excess: float  # |S|_1
    voxels: float
    row_squares: np.ndarray  # (member): |A_k|^2
    column_pixels: np.ndarray  # (x)
    columns: np.ndarray  # (x, band): N; without stripes it has no bands
    band_inliers: np.ndarray  # (band)

    @property
    def outliers(self) -> float:
        return float(self.voxels - self.band_inliers.sum())

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + self.column_pixels.nbytes


def add_down(parts: Sequence[Sums]) -> Sums:
    """Combine regions that lie one above another, top first."""
    columns = sum((part.columns for part in parts[1:]), parts[0].columns.astype(np.float64))
    return _combine(parts, np.sum([part.column_pixels for part in parts], axis=0), columns)


def join_across(parts: Sequence[Sums]) -> Sums:
    """Combine regions that lie side by side, left first."""
    pixels = np.concatenate([part.column_pixels for part in parts])
    return _combine(parts, pixels, np.concatenate([part.columns for part in parts], dtype=np.float64))


def _combine(parts: Sequence[Sums], column_pixels: np.ndarray, columns: np.ndarray) -> Sums:
    names = "changes", "squares", "excess", "voxels", "row_squares", "band_inliers"
    totals: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in names}
    return Sums(**totals, column_pixels=column_pixels, columns=columns)

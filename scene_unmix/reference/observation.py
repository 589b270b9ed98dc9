"""What a result says of the ground under each plot."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from scene_unmix.core.text import count_of
from scene_unmix.core.windows import Window, windows
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.shapes import Overlap
from scene_unmix.reference.plots import Plots
from scene_unmix.reference.source import Remarks
from scene_unmix.result.old_cover import counted, cover_dim, fractions

USABLE, FLAGGED, NO_DATA = range(3)
_WINDOW_VALUES = 2**22
_LATTICE_PLACES = 2000


class CoverMaps:
    """The classes of a result, or its spectra if it has none."""

    def __init__(self, result: xr.Dataset, variable: str = "class_fraction") -> None:
        dim = cover_dim(result)
        cover = result[variable] if variable in result else fractions(result, counted(result))
        self.grid, self.is_series = Grid.of(result), "time" in cover.dims
        self.names = [str(name) for name in cover[dim].values]
        self.times = scene_times(result)
        self.dates = cover.sizes.get("time", 1)
        self._cover = cover.variable.transpose(..., dim, "y", "x")
        self._flags = result["flags"].variable.transpose(..., "y", "x") if "flags" in result else None
        self.block = self._block()

    def _block(self) -> tuple[int, int]:
        """Whole chunks, of about `_WINDOW_VALUES` values."""
        side = math.isqrt(_WINDOW_VALUES // len(self.names))
        rows, cols = (max(self._cover.chunksizes.get(dim, (1,))) for dim in ("y", "x"))
        return rows * max(1, side // rows), cols * max(1, side // cols)

    def windows(self) -> Iterator[Window]:
        return windows(self.grid.shape, self.block)

    def read(self, date: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The cover (class, y, x), and whether each pixel is `USABLE`, `FLAGGED` or of `NO_DATA`."""
        at = {"y": window[0], "x": window[1]} | ({"time": date} if self.is_series else {})
        cover = self._cover.isel(at).to_numpy()
        flagged = self._flags is not None and self._flags.isel(at, missing_dims="ignore").to_numpy() != 0
        return cover, np.where(np.isnan(cover).any(axis=0), NO_DATA, np.uint8(flagged))

    def at(self, date: int, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cover (pixel, class) and the state of scattered pixels."""

        def read(*window: slice) -> np.ndarray:
            cover, state = self.read(date, (window[0], window[1]))
            return np.concatenate([cover, state[None].astype(cover.dtype)]).transpose(1, 2, 0)

        values = values_at(rows, cols, read, self.block, len(self.names) + 1)
        return values[:, :-1], values[:, -1].astype(int)

    def mapped_places(self, date: int) -> np.ndarray:
        """The centres of some usable pixels, drawn evenly from the whole scene."""
        size = math.prod(self.grid.shape)
        drawn = np.random.default_rng(0).choice(size, min(size, _LATTICE_PLACES), replace=False)
        rows, cols = np.divmod(drawn, self.grid.shape[1])
        return np.column_stack([cols, rows])[self.at(date, rows, cols)[1] == USABLE] + 0.5


def scene_times(data: xr.Dataset | xr.DataArray) -> np.ndarray | None:
    """The dates of a series, or the one date of a scene that states it."""
    if "time" in data.dims:
        return data["time"].values
    if "time" in data.coords and data["time"].ndim == 0 and data["time"].dtype.kind == "M":
        return data["time"].values[None]
    taken = data.attrs.get("acquired") or data.attrs.get("scene_acquired")
    return np.array([taken], "datetime64[ns]") if taken else None


def values_at(
    rows: np.ndarray, cols: np.ndarray, read: Callable[..., np.ndarray], block: tuple[int, int], depth: int
) -> np.ndarray:
    """(pixel, depth) from `read`, which gives (y, x, depth). Only the blocks that hold a pixel are read."""
    values = np.empty((len(rows), depth))
    blocks = (rows // block[0]) * 2**32 + cols // block[1]
    order = np.argsort(blocks, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(rows) else ():
        down, across = rows[part], cols[part]
        top, left = int(down.min()), int(across.min())
        window = slice(top, int(down.max()) + 1), slice(left, int(across.max()) + 1)
        values[part] = read(*window)[down - top, across - left]
    return values


_SEEN = 0.5  # of a plot must lie on usable pixels


@dataclass(frozen=True)
class Observed:
    """The plots that can be compared."""

    kept: np.ndarray  # their positions in the reference
    found: np.ndarray  # (plot, class): the mean of their usable pixels, by area
    pixels: Overlap  # those pixels; owners count among the kept plots


def observe(plots: Plots, maps: CoverMaps, remarks: Remarks) -> Observed:
    pixels, count = plots.pixels, len(plots.cover)
    cover, state = np.zeros((len(pixels.owner), len(maps.names))), np.full(len(pixels.owner), -1)
    for date in np.unique(plots.dates[plots.dates >= 0]).tolist():
        entries = plots.dates[pixels.owner] == date
        cover[entries], state[entries] = maps.at(date, pixels.row[entries], pixels.col[entries])

    def share(entries: np.ndarray | bool) -> np.ndarray:
        return np.bincount(pixels.owner, pixels.share * entries, count) + 1e-6

    reasons = {
        "without any cover given": np.isnan(plots.cover).all(axis=1),
        "outside the scene": share(True) < _SEEN,
        "without a date near the scene's": plots.dates < 0,
        "on no data": share((state == USABLE) | (state == FLAGGED)) < _SEEN,
        "on flagged pixels": share(state == USABLE) < _SEEN,
    }
    first = np.array([*reasons.values(), np.ones(count, bool)]).argmax(axis=0)
    kept = np.flatnonzero(first == len(reasons))
    counts = np.bincount(first, minlength=len(reasons))
    why = ", ".join(f"{number:,} {reason}" for reason, number in zip(reasons, counts, strict=False) if number)
    if not len(kept):
        raise InputError(f"None of the reference's plots can be used ({why}): give plots on unflagged pixels")
    if why and plots.table is None:
        remarks.notes.append(
            f"Of the {count_of(count, 'pixel')} that the reference maps, these are left out: {why}."
        )
    elif why:
        remarks.doubts.append(f"Left out {count - len(kept):,} of the reference's {count_of(count)}: {why}.")

    entries = np.flatnonzero((state == USABLE) & (first == len(reasons))[pixels.owner])
    usable = pixels.take(entries)
    usable = usable._replace(owner=np.searchsorted(kept, usable.owner))
    return Observed(kept, plot_means(usable, cover[entries], len(kept)), usable)


def plot_means(pixels: Overlap, values: np.ndarray, count: int) -> np.ndarray:
    """(plot, depth) from a row of `values` for each entry. Gaps are passed over."""
    from scipy.sparse import csr_array

    weights = csr_array((pixels.share, (pixels.owner, np.arange(len(values)))), shape=(count, len(values)))
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return weights @ np.where(known, values, 0) / (weights @ known.astype(float))

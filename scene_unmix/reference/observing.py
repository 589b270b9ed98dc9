"""What a result says of the ground under each plot."""

from dataclasses import dataclass

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.reference.maps import FLAGGED, USABLE, CoverMaps
from scene_unmix.reference.overlay import Overlap
from scene_unmix.reference.reading.plots import Plots
from scene_unmix.reference.remarks import Remarks, count_of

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

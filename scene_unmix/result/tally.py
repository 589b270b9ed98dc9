"""The one way in which maps are summed up. Tallies of tiles, dates and results add, and are finished once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from scene_unmix.result.schema import FIGURES, FLAGS, NO_DATA, STORED_FLAGS

MEANS = {name: figure for name, figure in FIGURES.items() if figure.mean_of}
_COUNTS = "size", "pixels", "flagged", "fitted", "reasons"


def is_clear(flags: Any) -> Any:
    """Which pixels count, for every total, score, sample and picture."""
    return flags == 0


def has_data(flags: Any) -> Any:
    return flags & NO_DATA == 0


@dataclass(frozen=True)
class Tally:
    """Sums over some pixels. With weights, each has a last axis with an entry for each row of them."""

    size: Any  # all the pixels
    pixels: Any  # those with data
    flagged: Any  # those of them that are not clear
    fitted: Any  # those with data, each by its share of the bands where that is known
    reasons: np.ndarray  # (flag): the pixels with data that have each of `FLAGS`
    sums: dict[str, Any] = field(default_factory=dict)  # for each of the `MEANS`; squares for the RMSE
    peaks: np.ndarray | None = None  # of the abundances

    @classmethod
    def of(
        cls, maps: Mapping[str, np.ndarray], weights: Any = None, band_share: np.ndarray | None = None
    ) -> Tally:
        """From `flags` and any other maps, whose pixels lie along their last axis.

        `weights` is a dense or sparse matrix (row, pixel), such as each pixel's area within each zone.
        """
        flags = maps["flags"]
        known, clear = has_data(flags), is_clear(flags)

        def total(values: np.ndarray, among: np.ndarray | None = None) -> Any:
            values = values if among is None or among.all() else np.where(among, values, 0)
            if weights is None:
                return values.sum(-1, dtype=float)
            if values.dtype == bool and not values.any():  # Most flags never occur.
                return np.zeros(weights.shape[0])
            return (weights @ values.T).T

        share, sums = known if band_share is None else band_share, {}
        for name, mean in MEANS.items():
            if (values := maps.get(mean.mean_of)) is not None:
                values = np.square(values, dtype=float) * share if name == "rmse" else values
                sums[name] = total(values, clear if mean.over == "clear" else known)
        return cls(
            size=total(np.ones(flags.shape, bool)),
            pixels=total(known),
            flagged=total(known & ~clear),
            fitted=total(share),
            reasons=np.array([total(known & (flags & bit != 0)) for bit in FLAGS.values()]),
            sums=sums,
            peaks=np.fmax.reduce(maps["abundance"], -1, initial=0) if "abundance" in maps else None,
        )

    @classmethod
    def stated(cls, figures: Mapping[str, Any], size: int) -> Tally:
        """Back from one date's figures. Format 1 counted no pixels, so there all count."""
        figures = {name: np.nan_to_num(value) for name, value in figures.items() if name != "stripe"}
        pixels, reasons = figures.get("pixels", size), np.zeros(len(FLAGS))
        reasons[1 : len(STORED_FLAGS)] = figures.get("flag_pixels", np.zeros(len(STORED_FLAGS)))[1:]
        reasons[list(FLAGS).index("hazy")] = pixels * (figures.get("hazy") == 1)
        peaks = figures.get("peak_abundance")
        tally = cls(size, pixels, figures.get("flagged_pixels", 0), pixels, reasons, {}, peaks)
        for name in MEANS.keys() & figures.keys():
            mean = np.asarray(figures[name], float) ** (2 if name == "rmse" else 1)
            tally.sums[name] = mean * getattr(tally, MEANS[name].over)
        return tally

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            **{name: getattr(self, name) + getattr(other, name) for name in _COUNTS},
            sums={name: total + other.sums[name] for name, total in self.sums.items() if name in other.sums},
            peaks=None if self.peaks is None or other.peaks is None else np.maximum(self.peaks, other.peaks),
        )

    @property
    def clear(self) -> Any:
        return self.pixels - self.flagged

    def mean(self, name: str) -> Any:
        """NaN where no pixel counts."""
        count = getattr(self, MEANS[name].over)
        mean = self.sums[name] / np.where(count > 0, count, np.nan)
        return np.sqrt(mean) if name == "rmse" else mean

    def placed(self, rows: Mapping[str, np.ndarray], sizes: Mapping[str, int]) -> Tally:
        """From sums over only some `rows` along each dimension, to all of them. The others are 0."""

        def widened(values: Any, dims: tuple[str, ...]) -> Any:
            if values is None or not dims or dims[0] not in rows:
                return values
            whole = np.zeros((sizes[dims[0]], *values.shape[1:]))
            whole[rows[dims[0]]] = values
            return whole

        sums = {name: widened(total, MEANS[name].dims) for name, total in self.sums.items()}
        return replace(self, sums=sums, peaks=widened(self.peaks, ("endmember",)))

    def figures(self) -> dict[str, Any]:
        """What a result states of these pixels."""
        counts = {
            "pixels": self.pixels,
            "flagged_pixels": self.flagged,
            "clear_share": self.clear / self.size,
            "flag_pixels": [self.size - self.pixels, *self.reasons[1 : len(STORED_FLAGS)]],
        }
        peaks = {} if self.peaks is None else {"peak_abundance": self.peaks}
        return counts | peaks | {name: self.mean(name) for name in self.sums}


def added(tallies: Iterable[Tally]) -> Tally:
    return reduce(Tally.__add__, tallies)

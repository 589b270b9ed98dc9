"""How a sample of plots was drawn, and the 95% interval of a mean over it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.reference.legend import spelling
from scene_unmix.reference.table import Table

FEWEST_PLOTS = 10  # for an interval
_QUANTILE = 0.975
# A share of 3 / n can hide from n plots. That is t^2 / n times this, which is also what skewness calls for.
_HIDDEN = 0.75
_SHUFFLES = 300  # One random sample in so many is taken for an uneven one.
_NEGLIGIBLE = 0.03  # of cover; thousands of plots would show less


class Design(NamedTuple):
    """How each plot was drawn."""

    weight: np.ndarray  # in proportion to the ground that it stands for
    stratum: np.ndarray
    unit: np.ndarray  # equal for the plots of a cluster, which were drawn as one

    @classmethod
    def simple(cls, count: int) -> Design:
        return cls(np.ones(count), np.zeros(count, int), np.arange(count))

    @property
    def firsts(self) -> np.ndarray:
        """The position of each unit's first plot."""
        return np.unique(self.unit, return_index=True)[1]

    def take(self, plots: np.ndarray) -> Design:
        return Design(*(part[plots] for part in self))


class Interval(NamedTuple):
    mean: float
    low: float = np.nan
    high: float = np.nan


def design_of(table: Table | None, count: int, sizes: Mapping[Any, float] | None) -> Design:
    """From the columns weight, stratum and cluster of the plots in use, and the strata's `sizes`."""

    def labels(role: str) -> pd.Series | None:
        if table is None or (title := table.title(role)) is None:
            return None
        if len(blank := table.text.index[table.text[title] == ""]):
            raise InputError(f"In the reference, row {blank[0]} has no {title}: give every plot one")
        return table.text[title].map(spelling)

    strata, clusters, weight = labels("stratum"), labels("cluster"), np.ones(count)
    if table is not None and labels("weight") is not None:
        weight = table.numbers[table.title("weight")].to_numpy()
    elif strata is not None and sizes is None and strata.nunique() > 1:
        raise InputError(
            "The reference has strata but no weights: add a column weight with the area that each plot "
            "stands for, or give each stratum's area to areas or assess with strata= (--stratum)"
        )
    if sizes is not None:
        weight = _by_sizes(weight, strata, {spelling(name): size for name, size in sizes.items()})
    if not np.all(np.isfinite(weight) & (weight > 0)):
        raise InputError("The plots' weights and the strata's areas must be numbers above 0: correct them")
    stratum = np.zeros(count, int) if strata is None else pd.factorize(strata)[0]
    unit = np.arange(count) if clusters is None else pd.factorize(clusters)[0]
    return Design(weight, stratum, stratum * count + unit)


def _by_sizes(weight: np.ndarray, strata: pd.Series | None, sizes: dict[str, float]) -> np.ndarray:
    if strata is None:
        raise InputError("strata= (--stratum) needs a column stratum in the reference: add one")
    if strays := sorted(set(strata) ^ set(sizes)):
        raise InputError(
            f"Each stratum needs both an area and a usable plot, and {listing(strays)} lacks one: correct "
            "strata= (--stratum), or merge it with another stratum",
            code="empty_stratum",
        )
    totals = pd.Series(weight).groupby(strata.to_numpy()).transform("sum").to_numpy()
    return weight * pd.to_numeric(strata.map(sizes), errors="coerce").to_numpy(float) / totals


def are_unlike(plots: np.ndarray, pixels: np.ndarray) -> bool:
    """Whether the mean cover of the plots (plot, class) is further from the pixels' than any shuffle's is."""
    pool, rng = np.vstack([plots, pixels]), np.random.default_rng(0)
    pool = (pool - pool.mean(axis=0)) / (pool.std(axis=0) + 1e-9)
    draws = [slice(len(plots)), *(rng.choice(len(pool), len(plots), replace=False) for _ in range(_SHUFFLES))]
    own, *shuffled = (np.sum(pool[rows].mean(axis=0) ** 2) for rows in draws)
    return bool(own > max(shuffled) and np.abs(plots.mean(axis=0) - pixels.mean(axis=0)).max() > _NEGLIGIBLE)


def interval(
    values: np.ndarray,
    rooms: tuple[np.ndarray, np.ndarray],
    design: Design,
    inside: np.ndarray | None = None,
) -> Interval:
    """The weighted mean of the plots that are `inside`. It has no limits if they are too few.

    Student's interval fails where a few gross errors make up much of the mean, since a sample with too few
    of them also shows too little spread. So it is lengthened on the side to which the values are skewed, and
    reaches at least as far as gross errors that every plot missed. `rooms` say how far one could lower
    and raise each plot's value.
    """
    inside = np.ones(len(values), bool) if inside is None else inside
    shares = design.weight * inside / design.weight[inside].sum()
    mean = float(shares @ values)
    _, first, unit = np.unique(design.unit, return_index=True, return_inverse=True)
    stratum = np.unique(design.stratum[first], return_inverse=True)[1]
    is_inside = np.bincount(unit, inside) > 0
    if inside.sum() < FEWEST_PLOTS or is_inside.sum() < 2:
        return Interval(mean)
    variance, skew, freedom = _moments(np.bincount(unit, shares * (values - mean)), stratum, is_inside)
    square = float(stdtrit(freedom, _QUANTILE)) ** 2
    limits = []
    for side, room in zip((-1, 1), rooms, strict=True):
        # As in Wilson's interval: were the truth d away, the variance would be d times the skew larger.
        shift = _HIDDEN * square * max(side * skew, 0) / 2
        # The usual size of a gross error, by its part in their sum, in the stratum where it counts most:
        sizes = np.bincount(unit, shares * room)
        gross = np.max(np.bincount(stratum, sizes**2) / np.maximum(np.bincount(stratum, sizes), 1e-300))
        hidden = _HIDDEN * square * gross
        limits.append(mean + side * float(max(shift + np.sqrt(shift**2 + square * variance), hidden)))
    return Interval(mean, *limits)


def _moments(totals: np.ndarray, stratum: np.ndarray, inside: np.ndarray) -> tuple[float, float, float]:
    """Of the sum of the units' `totals` over draws of the sample.

    They are its variance, its third moment over that, and Satterthwaite's degrees of freedom.
    """
    sizes = np.bincount(stratum)
    # A stratum of one unit shows no spread of its own, so its distance from the overall mean stands in.
    deviations = totals - (np.bincount(stratum, totals) / sizes * (sizes > 1))[stratum]
    parts = np.bincount(stratum, deviations**2) * sizes / np.maximum(sizes - 1, 1)
    freedoms = np.maximum(np.bincount(stratum, inside) - 1, 1)
    variance, spread = float(parts.sum()), (parts**2 / freedoms).sum()
    skew = float(np.sum(deviations**3)) / max(variance, 1e-300)
    return variance, skew, float(variance**2 / spread if spread else freedoms.sum())

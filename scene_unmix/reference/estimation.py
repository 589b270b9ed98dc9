"""A map's cover plus the sample's mean error, which is unbiased however poor the map, with its interval."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from scene_unmix.errors import InputError
from scene_unmix.io.libraries.spectra import listing
from scene_unmix.reference.reading.classes import spelling
from scene_unmix.reference.reading.table import Table

FEWEST_PLOTS = 10
_QUANTILE = 0.975
# A class, or the rest beside it, is rare if it is worth fewer plots than this: the usual bound on n p.
_RARE_PLOTS = 5
# A share of 3 / n can hide from n plots. That is t^2 / n times this.
_HIDDEN = 0.75
TOO_FEW, RARE, UNMEASURED = (
    "too few plots to tell: this is the map's own figure",
    "too few plots hold this class: the interval allows for patches that all of them missed",
    "not measured: this is the map's own figure",
)


class Design(NamedTuple):
    """How each plot was drawn."""

    weight: np.ndarray  # in proportion to the ground that it stands for
    stratum: np.ndarray
    unit: np.ndarray  # equal for the plots of a cluster, which were drawn as one

    def take(self, plots: np.ndarray) -> "Design":
        return Design(*(values[plots] for values in self))


class Estimate(NamedTuple):
    cover: float
    low: float = np.nan
    high: float = np.nan
    note: str = ""


def design_of(table: Table | None, count: int, sizes: Mapping[Any, float] | None) -> Design:
    """From the columns weight, stratum and cluster of the plots in use, and the strata's `sizes`."""

    def labels(role: str) -> pd.Series | None:
        title = table.title(role) if table else None
        if table is None or title is None:
            return None
        if len(blank := table.text.index[table.text[title] == ""]):
            raise InputError(f"In the reference, row {blank[0]} has no {title}: give every plot one")
        return table.text[title].map(spelling)

    strata, clusters, weight = labels("stratum"), labels("cluster"), np.ones(count)
    if table is not None and labels("weight") is not None:
        weight = table.numbers[table.title("weight")].to_numpy()
    elif strata is not None and sizes is None and strata.nunique() > 1:
        raise InputError(
            "The reference has strata but no weights: give each stratum's area with strata= (--stratum), "
            "or add a column weight with the area that each plot stands for"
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
            "strata= (--stratum), or merge it with another stratum"
        )
    totals = pd.Series(weight).groupby(strata.to_numpy()).transform("sum").to_numpy()
    return weight * pd.to_numeric(strata.map(sizes), errors="coerce").to_numpy(float) / totals


def estimate(mapped: float, errors: np.ndarray, design: Design, inside: np.ndarray) -> Estimate:
    """The cover of a class in a zone, from the map's and from true less found at the plots.

    `design` is of the whole sample, and `inside` marks the zone's plots.
    """
    measured = np.isfinite(errors)
    if not measured.any():
        return Estimate(mapped, note=UNMEASURED)
    errors, design, inside = errors[measured], design.take(measured), inside[measured]
    if inside.sum() < FEWEST_PLOTS or len(set(design.unit[inside])) < 2:
        return Estimate(mapped, note=TOO_FEW)
    shares = design.weight * inside / design.weight[inside].sum()
    shift = shares @ errors
    variance, freedom = _variance(shares * (errors - shift), design, inside)
    cover, t = float(np.clip(mapped + shift, 0, 1)), float(stdtrit(freedom, _QUANTILE))
    is_rare = min(cover, 1 - cover) < _RARE_PLOTS * shares.max()
    # As in Wilson's interval: were the truth d away through patches not met, the variance would grow with d.
    hidden = is_rare * t**2 * _HIDDEN * shares.max() / 2
    reach = hidden + np.sqrt(hidden**2 + t**2 * variance)
    return Estimate(cover, max(cover - reach, 0), min(cover + reach, 1), RARE if is_rare else "")


def _variance(terms: np.ndarray, design: Design, inside: np.ndarray) -> tuple[float, float]:
    """Of the sum of `terms` over draws of the sample, with Satterthwaite's degrees of freedom."""
    _, first, unit = np.unique(design.unit, return_index=True, return_inverse=True)
    totals, stratum = np.bincount(unit, terms), np.unique(design.stratum[first], return_inverse=True)[1]
    sizes = np.bincount(stratum)
    # A stratum of one unit shows no spread of its own, so its distance from the overall mean stands in.
    means = np.bincount(stratum, totals) / sizes * (sizes > 1)
    parts = np.bincount(stratum, (totals - means[stratum]) ** 2) * sizes / np.maximum(sizes - 1, 1)
    freedoms = np.maximum(np.bincount(stratum, np.bincount(unit, inside) > 0) - 1, 1)
    spread = (parts**2 / freedoms).sum()
    return float(parts.sum()), float(parts.sum() ** 2 / spread if spread else freedoms.sum())

"""How good a map is against a reference. A correction is never scored on its fit to its own plots."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from scene_unmix.errors import InputError
from scene_unmix.reference.calibration import MOST_PLOTS
from scene_unmix.reference.correction import ATTRIBUTE, SOURCE, UNCORRECTED, Record, record_of, records_of
from scene_unmix.reference.observation import CoverMaps, Observed, observe
from scene_unmix.reference.plots import Plots, read_plots
from scene_unmix.reference.source import Remarks, as_reference
from scene_unmix.result.source import open_result

_SAME_PLACE = 0.75  # pixels
_SAME_COVER = 0.01


@dataclass(frozen=True)
class Comparison:
    names: list[str]
    true: np.ndarray  # (plot, class), NaN where a class was not measured
    found: np.ndarray
    remarks: Remarks


def has_own_plots(result: xr.Dataset) -> bool:
    """Whether the result was made with a reference, and not only `like` one that was."""
    return {ATTRIBUTE, SOURCE} <= result.attrs.keys()


def compare(result: xr.Dataset, reference: Any = None) -> Comparison:
    if reference is not None:
        maps = CoverMaps(result)
        plots, observed = pair_up(result, maps, reference, scoring=True)
        return Comparison(maps.names, plots.cover[observed.kept], observed.found, plots.remarks)
    record = record_of(result)
    if record is None or not has_own_plots(result):
        raise InputError("This result was not made with a reference: give the plots to compare it with")
    return Comparison(record.classes, record.true, record.held_out, Remarks(record.notes))


def pair_up(result: xr.Dataset, maps: CoverMaps, reference: Any, scoring: bool) -> tuple[Plots, Observed]:
    """At the plots that the result's correction was learnt from, the cover found is cross-validated."""
    reference = as_reference(reference)
    plots = read_plots(reference, maps.grid, maps.names, maps.times)
    observed, records = observe(plots, maps, plots.remarks), records_of(result)
    known, replaced = np.zeros((2, len(observed.kept)), bool)
    for record in records:
        if set(maps.names) <= set(record.classes):
            near, same = _among_learnt(result, maps, plots, observed, record)
            columns = [record.classes.index(name) for name in maps.names]
            observed.found[same >= 0] = record.held_out[same[same >= 0]][:, columns]
            known, replaced = known | near, replaced | (same >= 0)
    if count := np.count_nonzero(replaced):
        (plots.remarks.doubts if scoring else plots.remarks.notes).append(
            f"The correction was learnt from {count:,} of these same plots, so their cross-validated cover "
            "is used in place of the map's, which is fitted to them."
        )
    if others := np.count_nonzero(known & ~replaced):
        plots.remarks.doubts.append(
            f"The correction was learnt from the same places as {others:,} of these plots, so the map may be "
            "better there than elsewhere: use independent plots."
        )
    thinned = [record.reference for record in records if len(record.true) == MOST_PLOTS]
    if scoring and 0 < count < len(replaced) and thinned and reference.identity() in thinned:
        plots.remarks.notes.append("The other plots are not scored, since they lie among those.")
        return plots, replace(observed, kept=observed.kept[replaced], found=observed.found[replaced])
    return plots, observed


def _among_learnt(
    result: xr.Dataset, maps: CoverMaps, plots: Plots, observed: Observed, record: Record
) -> tuple[np.ndarray, np.ndarray]:
    """Which plots lie where one of the record's did, and which of those each one is, or -1."""
    ours = plots.places[observed.kept] / _SAME_PLACE
    theirs = np.nan_to_num(maps.grid.places(record.coordinates), nan=-1e9) / _SAME_PLACE
    known = KDTree(theirs).query(ours, p=np.inf)[0] <= 1
    if not known.any() or (variable := f"{UNCORRECTED}class_fraction") not in result:
        return known, np.full(len(ours), -1)
    # A place may have been visited on several dates, which the uncorrected cover tells apart.
    now = observe(plots, CoverMaps(result, variable), Remarks()).found
    then = record.uncorrected[:, [record.classes.index(name) for name in maps.names]]
    tree = KDTree(np.column_stack([theirs, then / _SAME_COVER]))
    distance, nearest = tree.query(np.column_stack([ours, now / _SAME_COVER]))
    return known, np.where(known & (distance <= 2), nearest, -1)


__all__ = ["assess", "has_own_plots", "scores"]


def assess(result: Any, reference: Any = None) -> pd.DataFrame:
    """Compare a result's cover with field plots or a finer map.

    Args:
        result: A result, or anything that `open_result` opens. A series is scored over all its dates.
        reference: A table, points or polygons, a finer raster, or a `Reference`. Without it, a result that
            was made with `reference=` gives its cross-validated scores.

    Returns:
        A row for each class that was measured: `plots`, `mae`, `rmse`, `bias` (found less true) and `r2`.
        Errors are fractions, so 0.05 is five points. `attrs["notes"]` says what was left out.
    """
    comparison = compare(open_result(result), reference)
    table = scores(comparison)
    table.attrs["notes"] = comparison.remarks.announce()
    return table


def scores(comparison: Comparison) -> pd.DataFrame:
    true = pd.DataFrame(comparison.true, columns=pd.Index(comparison.names, name="class"))
    error = comparison.found - true
    squares, spread = (error**2).mean(), true.var(ddof=0)
    table = {
        "plots": error.count(),
        "mae": error.abs().mean(),
        "rmse": np.sqrt(squares),
        "bias": error.mean(),
        "r2": 1 - squares / spread.where(spread > 1e-12),
    }
    return pd.DataFrame(table).query("plots > 0")

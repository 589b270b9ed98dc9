"""What a result says of the ground under each plot, and how well that agrees with the plots.

A correction is never scored on its fit to its own plots.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from scene_unmix.core.notes import Level, Notes
from scene_unmix.core.text import count_of, printable
from scene_unmix.errors import InputError
from scene_unmix.geo.vectors import Overlap
from scene_unmix.readers.scenes.reader import values_at
from scene_unmix.reference.correction import MOST_PLOTS, Record, record_of
from scene_unmix.reference.design import FEWEST_PLOTS, Design, Interval, are_unlike, design_of, interval
from scene_unmix.reference.plots import Plots, read_plots
from scene_unmix.reference.source import as_reference
from scene_unmix.result.schema import FLAGS, NO_DATA, UNCORRECTED
from scene_unmix.result.source import view_of
from scene_unmix.result.tally import has_data, is_clear
from scene_unmix.result.view import Result

_SEEN = 0.5  # of a plot must lie on clear pixels
_SEASON_DAYS = 45  # Green cover may be quite another after this long.
_SAME_PLACE = 0.75  # pixels
_SAME_COVER = 0.01
_LATTICE_PLACES = 2000


@dataclass(frozen=True)
class Comparison:
    names: list[str]
    true: np.ndarray  # (plot, class), NaN where a class was not measured
    found: np.ndarray
    design: Design
    notes: Notes


@dataclass(frozen=True)
class Observed:
    """The plots that can be compared."""

    kept: np.ndarray  # their positions in the reference
    dates: np.ndarray  # the position among the result's dates of the one that each goes with
    found: np.ndarray  # (plot, class): the mean of their clear pixels, by area
    pixels: Overlap  # those pixels; owners count among the kept plots

    @property
    def fullest(self) -> int:
        """The date that has the most plots."""
        return int(np.bincount(self.dates).argmax())

    def take(self, plots: np.ndarray) -> Observed:
        """`plots` are positions among the kept ones, in order."""
        pixels = self.pixels.take(np.isin(self.pixels.owner, plots))
        pixels = pixels._replace(owner=np.searchsorted(plots, pixels.owner))
        return Observed(self.kept[plots], self.dates[plots], self.found[plots], pixels)


def assess(result: Any, reference: Any = None, *, strata: Mapping[Any, float] | None = None) -> pd.DataFrame:
    """Compare a result's cover with field plots or a finer map.

    Args:
        result: A result, or anything that `open_result` opens. A series is scored over all its dates.
        reference: A table, points or polygons, a finer raster, or a `Reference`. Without it, a result that
            was made with `reference=` gives its cross-validated scores.
        strata: The area of each stratum in any unit, if the plots have a column `stratum` but no `weight`.

    Returns:
        A row for each class that was measured: `plots`, `mae`, `rmse`, `bias` (found less true) and `r2`,
        and the 95% intervals `mae_low`, `mae_high` and likewise for `rmse` and `bias`. Each plot counts by
        its weight. Errors are fractions, so 0.05 is five points. `attrs["notes"]` says what was left out.
    """
    comparison = compare(view_of(result), reference, strata)
    comparison.notes.announce()
    table = scores(comparison)
    table.attrs["notes"] = comparison.notes.texts
    return table


def scores(comparison: Comparison) -> pd.DataFrame:
    rows = {}
    for name, true, found in zip(comparison.names, comparison.true.T, comparison.found.T, strict=True):
        if (measured := np.isfinite(true)).any():
            rows[name] = _scores_of(true[measured], found[measured], comparison.design.take(measured))
    return pd.DataFrame(rows.values(), pd.Index(rows, name="class"))


def _scores_of(true: np.ndarray, found: np.ndarray, design: Design) -> dict[str, float]:
    error, worst = found - true, np.maximum(found, 1 - found)
    means = {
        "mae": np.maximum(interval(np.abs(error), (0 * worst, worst), design), 0),
        "rmse": np.sqrt(np.maximum(interval(error**2, (0 * worst, worst**2), design), 0)),
        "bias": np.array(interval(error, (1 - found, found), design)),
    }
    spread = np.cov(true, aweights=design.weight, ddof=0)
    row = {"plots": len(true)} | {name: mean for name, (mean, *_) in means.items()}
    row["r2"] = 1 - row["rmse"] ** 2 / spread if spread > 1e-12 else np.nan
    for name, (_, low, high) in means.items():
        row |= {f"{name}_low": low, f"{name}_high": high}
    return row


def overall_error(true: np.ndarray, found: np.ndarray, design: Design) -> Interval:
    """The mean absolute error over the classes that each plot measured."""
    errors = np.nanmean(np.abs(found - true), axis=1)
    worst = np.full(len(errors), min(2 / true.shape[1], 1))  # One class for another is wrong in both.
    return Interval(*np.maximum(interval(errors, (0 * worst, worst), design), 0))


def has_own_plots(result: Result) -> bool:
    """Whether the result was made with a reference, and not only `like` one that was."""
    return bool(result.attributes.correction and result.attributes.reference_source)


def compare(result: Result, reference: Any = None, strata: Mapping[Any, float] | None = None) -> Comparison:
    if reference is not None:
        plots, observed = pair_up(result, reference, scoring=True)
        design, notes = scoring_design(result, plots, observed, strata)
        true = plots.cover[observed.kept]
        return Comparison(result.counted_names, true, observed.found, design, Notes(plots.notes + notes))
    if strata is not None:
        raise InputError("strata= (--stratum) describes a reference: give the reference too")
    record = record_of(result)
    if record is None or not has_own_plots(result):
        raise InputError("This result was not made with a reference: give the plots to compare it with")
    notes = Notes.of("correction", record.notes)
    return Comparison(record.classes, record.true, record.held_out, record.design, notes)


def scoring_design(
    result: Result,
    plots: Plots,
    observed: Observed,
    strata: Mapping[Any, float] | None = None,
    mapped: np.ndarray | None = None,
) -> tuple[Design, Notes]:
    """Plots whose weights cannot be used still give scores, if only for themselves."""
    count, table = len(observed.kept), plots.table and plots.table.take(observed.kept)
    try:
        design = design_of(table, count, strata)
    except InputError as error:
        if strata is not None:
            raise
        text = (
            f"{error}. Until then every plot counts alike, so the errors may not be those of the whole map."
        )
        return Design.simple(count), Notes.of("unusable_weights", [text], Level.DOUBT)
    return design, uneven_notes(result, plots, observed, design, mapped)


def uneven_notes(
    result: Result, plots: Plots, observed: Observed, design: Design, mapped: np.ndarray | None
) -> Notes:
    """Of plots that all count alike: the map's cover at them must be about its cover everywhere.

    `mapped` is the cover of the fullest date's `clear_pixels`, if they have been read.
    """
    notes, own = Notes(), observed.dates == observed.fullest
    found = observed.found[own][design.take(own).firsts]
    if (
        plots.table is None
        or plots.table.title("weight")
        or design.stratum.any()
        or len(found) < FEWEST_PLOTS
    ):
        return notes
    mapped = clear_pixels(result, observed.fullest)[1] if mapped is None else mapped
    if len(mapped) and are_unlike(found, mapped):
        at = int(np.abs(found.mean(axis=0) - mapped.mean(axis=0)).argmax())
        notes.doubt(
            "uneven_plots",
            f"The plots are not spread like the map, which has about {mapped[:, at].mean():.0%} of "
            f"“{printable(result.counted_names[at])}” and {found[:, at].mean():.0%} at the plots. They have "
            "no weights, so errors and totals from them may not hold for the whole map. If they were drawn "
            "by strata, add the columns stratum and weight.",
        )
    return notes


def pair_up(result: Result, reference: Any, scoring: bool) -> tuple[Plots, Observed]:
    """At the plots that the result's correction was learnt from, the cover found is cross-validated."""
    reference, names = as_reference(reference), result.counted_names
    plots = read_plots(reference, result.grid, names, result.times)
    observed, own = observe(plots, result, plots.notes), record_of(result)
    records = [own] if own else list(map(Record.from_json, result.attributes.corrections))
    known, replaced = np.zeros((2, len(observed.kept)), bool)
    for record in records:
        if set(names) <= set(record.classes):
            columns = [record.classes.index(name) for name in names]
            near, same = _among_learnt(result, plots, observed, record, columns)
            observed.found[same >= 0] = record.held_out[same[same >= 0]][:, columns]
            known, replaced = known | near, replaced | (same >= 0)
    if count := np.count_nonzero(replaced):
        (plots.notes.doubt if scoring else plots.notes.info)(
            "same_plots",
            f"The correction was learnt from {count:,} of these same plots, so their cross-validated cover "
            "is used in place of the map's, which is fitted to them.",
        )
    if others := np.count_nonzero(known & ~replaced):
        plots.notes.doubt(
            "same_places",
            f"The correction was learnt from the same places as {others:,} of these plots, so the map may be "
            "better there than elsewhere: use independent plots.",
        )
    thinned = [record.reference for record in records if len(record.true) == MOST_PLOTS]
    if scoring and 0 < count < len(replaced) and thinned and reference.identity() in thinned:
        plots.notes.info("unscored_plots", "The other plots are not scored, since they lie among those.")
        return plots, observed.take(np.flatnonzero(replaced))
    return plots, observed


def _among_learnt(
    result: Result, plots: Plots, observed: Observed, record: Record, columns: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Which plots lie where one of the record's did, and which of those each one is, or -1."""
    ours = plots.places[observed.kept] / _SAME_PLACE
    theirs = np.nan_to_num(result.grid.places(record.coordinates), nan=-1e9) / _SAME_PLACE
    known = KDTree(theirs).query(ours, p=np.inf)[0] <= 1
    if not known.any() or (name := f"{UNCORRECTED}class_fraction") not in result.map_names:
        return known, np.full(len(ours), -1)
    # A place may have been visited on several dates, which the uncorrected cover tells apart.
    now = observe(plots, Result(result.dataset.assign(class_fraction=result.dataset[name])), Notes()).found
    tree = KDTree(np.column_stack([theirs, record.uncorrected[:, columns] / _SAME_COVER]))
    distance, nearest = tree.query(np.column_stack([ours, now / _SAME_COVER]))
    return known, np.where(known & (distance <= 2), nearest, -1)


def observe(plots: Plots, result: Result, notes: Notes, absent: Sequence[int] = ()) -> Observed:
    """Each plot goes with the nearest date on which it is clear, other than the `absent` ones."""
    pixels, count, gaps = plots.pixels, len(plots.cover), plots.gaps(result.times)
    gaps[:, list(absent)] = np.inf

    def lies_on(entries: np.ndarray | bool) -> np.ndarray:
        return np.bincount(pixels.owner, pixels.share * entries, count) + 1e-6 >= _SEEN

    cover, clear = np.zeros((len(pixels.owner), len(result.counted))), np.zeros(len(pixels.owner), bool)
    dates, gap = np.zeros(count, int), np.full(count, np.inf)
    on_data, on_haze = np.zeros((2, count), bool)
    # Of two dates that are as near, the earlier is taken, in whatever order they are stored.
    order = np.zeros(1, int) if result.times is None else np.argsort(result.times, kind="stable")
    nearest = order[gaps[:, order].argmin(axis=1)]
    for is_nearest, date in product((True, False), order.tolist()):  # Most plots need only the first round.
        waiting = ((nearest == date) == is_nearest) & (gaps[:, date] < gap)
        if not waiting.any():
            continue
        tried = waiting[pixels.owner]
        values, flags = np.zeros_like(cover), np.full(len(cover), NO_DATA)
        values[tried], flags[tried] = _cover_at(result, date, pixels.row[tried], pixels.col[tried])
        on_data |= lies_on(has_data(flags))
        on_haze |= lies_on(flags & FLAGS["hazy"] != 0)
        better = lies_on(is_clear(flags))
        dates[better], gap[better], entries = date, gaps[better, date], better[pixels.owner]
        cover[entries], clear[entries] = values[entries], is_clear(flags[entries])

    reasons = {
        "without any cover given": np.isnan(plots.cover).all(axis=1),
        "outside the scene": ~lies_on(True),
        "without a date near the scene's": np.isinf(gaps).all(axis=1),
        "on no data": ~on_data,
        "on hazy dates, which keep_hazy=True or --keep-hazy lets in": np.isinf(gap) & on_haze,
        "on flagged pixels": np.isinf(gap),
    }
    kept = np.flatnonzero(~np.any(list(reasons.values()), axis=0))
    in_days = plots.dates is not None and plots.dates.dtype.kind == "M"
    if in_days and plots.within_days is None and (days := np.floor(gap[kept].max(initial=0))) > _SEASON_DAYS:
        notes.doubt(
            "distant_dates",
            f"The plots were measured up to {days:,.0f} days from the nearest scene. If the cover has "
            "changed meanwhile, leave such plots out with Reference(within_days=) (--within-days).",
        )
    _note_left_out(plots, reasons, notes)
    found = plot_means(pixels.take(clear), cover[clear], count)
    return Observed(np.arange(count), dates, found, pixels.take(clear)).take(kept)


def _note_left_out(plots: Plots, reasons: dict[str, np.ndarray], notes: Notes) -> None:
    """Each plot counts under the first reason that holds for it."""
    count = len(plots.cover)
    first = np.array([*reasons.values(), np.ones(count, bool)]).argmax(axis=0)
    *counts, kept = np.bincount(first, minlength=len(reasons) + 1)
    why = ", ".join(f"{number:,} {reason}" for reason, number in zip(reasons, counts, strict=True) if number)
    if not kept:
        text = f"None of the reference's plots can be used ({why}): give plots on unflagged pixels"
        raise InputError(text, advised=True)
    if why and plots.table is None:
        text = f"Of the {count_of(count, 'pixel')} that the reference maps, these are left out: {why}."
        notes.info("plots_left_out", text)
    elif why:
        text = f"Left out {count - kept:,} of the reference's {count_of(count)}: {why}."
        notes.doubt("plots_left_out", text)


def clear_pixels(result: Result, date: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the cover of some clear pixels, drawn evenly from the whole scene."""
    drawn = np.random.default_rng(0).choice(result.size, min(result.size, _LATTICE_PLACES), replace=False)
    rows, cols = np.divmod(drawn, result.grid.shape[1])
    cover, flags = _cover_at(result, date, rows, cols)
    return np.column_stack([cols, rows])[is_clear(flags)] + 0.5, cover[is_clear(flags)]


def _cover_at(result: Result, date: int, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cover (pixel, class) and the flags of scattered pixels."""

    def read(*window: slice) -> np.ndarray:
        cover, flags = result.read(date, (window[0], window[1]))
        return np.concatenate([cover, flags[None].astype(cover.dtype)]).transpose(1, 2, 0)

    values = values_at(rows, cols, read, result.block(), len(result.counted) + 1)
    return values[:, :-1], values[:, -1].astype(int)


def plot_means(pixels: Overlap, values: np.ndarray, count: int) -> np.ndarray:
    """(plot, depth) from a row of `values` for each entry. Gaps are passed over."""
    weights = csr_array((pixels.share, (pixels.owner, np.arange(len(values)))), shape=(count, len(values)))
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return weights @ np.where(known, values, 0) / (weights @ known.astype(float))

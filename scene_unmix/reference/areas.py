"""The cover and the area of each class, for a scene or for zones, with intervals from a sample of plots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from scene_unmix.core.notes import Notes
from scene_unmix.core.paths import locate_if_path
from scene_unmix.core.text import count_of, listing
from scene_unmix.core.windows import Window, size_of
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.vectors import Features, Overlay, as_polygons, geo, in_pixels, is_vector, read_features
from scene_unmix.reference.assessment import clear_pixels, pair_up, uneven_notes
from scene_unmix.reference.calibration import are_clustered
from scene_unmix.reference.design import FEWEST_PLOTS, Design, design_of, interval
from scene_unmix.result.cover import haze_notes
from scene_unmix.result.source import view_of
from scene_unmix.result.tally import Tally
from scene_unmix.result.view import Result

# A class, or the rest beside it, is rare if it is worth fewer plots than this: the usual bound on n p.
_RARE_PLOTS = 5
_WHOLE = 0.9  # A zone of which less is mapped is warned of.
TOO_FEW = "too few plots to tell: this is the map's own figure"
RARE = "too few plots hold this class: the interval allows for patches that all of them missed"
ADJUSTED = "adjusted by plots, as some other dates are not: compare dates by map_cover"
UNMEASURED = "not measured: this is the map's own figure"


class Estimate(NamedTuple):
    cover: float
    low: float = np.nan
    high: float = np.nan
    note: str = ""


@dataclass(frozen=True)
class Zones:
    names: pd.Index
    polygons: np.ndarray  # one for each name, in columns and rows; None if it is far from the scene

    def holding(self, places: np.ndarray) -> dict[int, np.ndarray]:
        """For each zone that has any of these places, their positions."""
        shapely = geo("shapely")
        zone, place = shapely.STRtree(shapely.points(places)).query(self.polygons, "intersects")
        return {at: place[entries] for at, entries in pd.Series(zone).groupby(zone).indices.items()}


def areas(
    result: Any,
    zones: Any = None,
    zone_column: str | None = None,
    reference: Any = None,
    *,
    zone_layer: str | None = None,
    strata: Mapping[Any, float] | None = None,
) -> pd.DataFrame:
    """The cover and the ground area of each class, over the pixels that have data and no flag.

    Args:
        result: A result, or anything that `open_result` opens. It is read a window at a time.
        zones: Polygons, as a GIS file or a GeoDataFrame. A pixel counts by the part of it inside a zone.
        zone_column: The column of the zones' names. Polygons of one name make one zone.
        reference: A random sample of plots, which corrects the totals and gives them 95% intervals.
        zone_layer: The layer of the zones' file.
        strata: The area of each stratum in any unit, if the plots have a column `stratum` but no `weight`.

    Returns:
        The columns `zone` and `time` (each if there is one), `class`, `cover` from 0 to 1, and `area_m2`.
        With a reference also `cover_low`, `cover_high`, `area_low_m2`, `area_high_m2`, the number of `plots`,
        a `note` where they are too few, and `map_cover`, which they have not adjusted.
        `attrs["notes"]` says what was left out.
    """
    if zones is None and (zone_column or zone_layer):
        raise InputError("zone_column and zone_layer need zones= (--zones): give the polygons too")
    if strata is not None and reference is None:
        raise InputError("strata= (--stratum) describes a reference: give reference= (--reference) too")
    view = view_of(result)
    outlines = None if zones is None else _read_zones(zones, zone_column, zone_layer, view.grid)
    plots = None if reference is None else _PlotSample(view, reference, strata)
    (tallies, pixels), notes = _zone_tallies(view, outlines), plots.notes if plots else Notes()
    mapped = np.stack([tally.mean(view.cover_figure)[view.counted].T for tally in tallies], axis=1)
    columns = plots.estimates(mapped, outlines) if plots else {"cover": mapped}

    clear = np.stack([tally.clear for tally in tallies], axis=1)  # (zone, date)
    ground = clear[..., None] * (1 if view.grid.areas else np.nan)
    ends = ["", "_low", "_high"] if plots else [""]
    covers = {f"cover{end}": columns.pop(f"cover{end}") for end in ends}
    sizes = {f"area{end}_m2": np.where(ground == 0, 0, covers[f"cover{end}"] * ground) for end in ends}
    columns = {"cover": covers["cover"], "area_m2": sizes["area_m2"]} | covers | sizes | columns
    table = _labels(view, outlines).assign(**{name: values.ravel() for name, values in columns.items()})
    notes += _gap_notes(view, outlines, tallies, pixels)
    notes.announce()
    table.attrs["notes"] = notes.texts
    return table


def _labels(result: Result, zones: Zones | None) -> pd.DataFrame:
    times = result.times if result.is_series else None
    levels = {"zone": zones and zones.names, "time": times, "class": result.counted_names}
    levels = {name: labels for name, labels in levels.items() if labels is not None}
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)


def _zone_tallies(result: Result, zones: Zones | None) -> tuple[list[Tally], np.ndarray]:
    """Each date's tally by zone, in square metres if the result is on a map; and each zone's pixels."""
    ground, overlay = result.grid.areas, zones and Overlay(zones.polygons)
    pixels = np.zeros(len(zones.names) if zones else 1)

    def weights(window: Window) -> Any:
        (rows, cols), shape = window, size_of(window)
        area = (ground.window(rows, cols) if ground else np.ones(shape)).ravel()
        if not overlay:
            return area[None]
        part = overlay.within(window)
        if not len(part.owner) and (rows.start or cols.start):  # One window is read in any case.
            return None
        pixels[:] += np.bincount(part.owner, part.share, len(pixels))
        cell = (part.row - rows.start) * shape[1] + part.col - cols.start
        return csr_array((part.share * area[cell], (part.owner, cell)), shape=(len(pixels), len(area)))

    return result.measure(weights), pixels


def _gap_notes(result: Result, zones: Zones | None, tallies: list[Tally], pixels: np.ndarray) -> Notes:
    notes, ground, clear = haze_notes(result), tallies[0].size, np.array([tally.clear for tally in tallies])
    if not result.grid.areas:
        notes.info("no_map_grid", "The result lies on no map grid, so there are no areas in square metres.")
    if zones is None:
        if (lacking := 1 - clear.mean() / ground[0]) > 5e-4:
            text = f"{lacking:.1%} of the scene has no data or is flagged, and counts for no class."
            notes.info("gaps", text)
        return notes
    outline = np.nan_to_num(geo("shapely").area(zones.polygons))
    mapped = clear.min(axis=0) * pixels > _WHOLE * ground * outline
    if partial := np.count_nonzero(~mapped):
        notes.doubt(
            "partial_zones",
            f"In {partial:,} of {count_of(len(mapped), 'zone')}, over {1 - _WHOLE:.0%} of the ground is "
            f"outside the scene, without data or flagged{' on some date' * (result.dates > 1)}. "
            "The cover and the areas are those of the rest.",
        )
    return notes


def _read_zones(source: Any, column: str | None, layer: str | None, grid: Grid) -> Zones:
    """Polygons of one name make one zone."""
    source = locate_if_path(source, None)
    if not is_vector(source):
        raise InputError(
            "The zones must be polygons: give a GIS file such as .gpkg or .shp, or a GeoDataFrame"
        )
    shapely, features = geo("shapely"), read_features(source, layer, "zones")
    if np.isin(shapely.get_dimensions(features.shapes), (0, 1)).any():
        raise InputError("The zones include points or lines, which have no area: give polygons only")
    polygons = as_polygons(in_pixels(features.shapes, features.crs, grid, "zones"))
    codes, names = pd.factorize(_names(features, column), use_na_sentinel=False)
    merged = np.full(len(names), None)
    merged[codes] = polygons
    for code, parts in pd.Series(codes).groupby(codes).indices.items():
        if len(parts) > 1:
            merged[code] = shapely.union_all(polygons[parts])
    return Zones(pd.Index(names), merged)


def _names(features: Features, column: str | None) -> np.ndarray:
    titles = {title.casefold(): title for title in features.fields}
    if column is not None and column.casefold() not in titles:
        raise InputError(
            f"The zones have no column '{column}': zone_column= (--zone-column) can be "
            + (listing(list(features.fields), 20) or "left out only, as they have none")
        )
    wanted = [column.casefold()] if column else ["zone", "name", *(titles if len(titles) == 1 else ())]
    title = next((titles[name] for name in wanted if name in titles), None)
    return features.fields[title] if title else np.arange(1, len(features.shapes) + 1)


class _PlotSample:
    """A random sample of plots: the map's errors at them, and how those of each date were drawn."""

    def __init__(self, result: Result, reference: Any, strata: Mapping[Any, float] | None) -> None:
        plots, observed = pair_up(result, reference, scoring=False)
        self.notes, kept = plots.notes, observed.kept
        self._true, self._found, self._places = plots.cover[kept], observed.found, plots.places[kept]
        self._designs, fullest = {}, observed.fullest
        for date in np.unique(observed.dates).tolist():
            own = np.flatnonzero(observed.dates == date)
            table = plots.table and plots.table.take(kept[own])
            try:
                self._designs[date] = own, design_of(table, len(own), strata)
            except InputError as error:  # A date may have only the plots that cloud hid on another.
                if error.code != "empty_stratum" or date == fullest:
                    raise
        self.notes.info(
            "random_sample",
            "The totals and their 95% intervals hold only if the plots are a random sample of the scene. "
            "Plots that were chosen by eye or for ease of access can be further off, in either direction.",
        )
        own, design = self._designs[fullest]
        units = self._places[own[design.firsts]]
        if len(units) >= FEWEST_PLOTS and not design.stratum.any():
            centres, mapped = clear_pixels(result, fullest)
            if are_clustered(units, centres):
                self.notes.doubt(
                    "clustered_plots",
                    "The plots lie in clusters or in one part of the scene, unlike a random sample, so the "
                    "intervals are too narrow. Name clusters that were drawn at random in a column cluster.",
                )
            self.notes += uneven_notes(result, plots, observed.take(own), design, mapped)
        nearest = plots.gaps(result.times)[kept].argmin(axis=1)
        moved = nearest != observed.dates
        parted = observed.dates[moved & np.isin(nearest, nearest[~moved])]
        if any(np.count_nonzero(parted == date) >= FEWEST_PLOTS for date in self._designs):
            self.notes.doubt(
                "moved_plots",
                f"{len(parted):,} plots are not clear on their nearest date and go with another. They are no "
                "random sample of that date, so its intervals may be too narrow.",
            )

    def estimates(self, mapped: np.ndarray, zones: Zones | None) -> dict[str, np.ndarray]:
        """Columns of the shape of `mapped`, which is (zone, date, class)."""
        cover, (low, high) = mapped.copy(), np.full((2, *mapped.shape), np.nan)
        counts, notes = np.zeros(mapped.shape, int), np.full(mapped.shape, TOO_FEW, object)
        for date, (own, design) in self._designs.items():
            true, found = self._true[own], self._found[own]
            members = zones.holding(self._places[own]) if zones else {0: np.arange(len(own))}
            for zone, plots in members.items():
                counts[zone, date] = np.isfinite(true[plots]).sum(axis=0)
                if len(plots) < FEWEST_PLOTS:
                    continue
                inside = np.isin(np.arange(len(own)), plots)
                for column, pair in enumerate(zip(true.T, found.T, strict=True)):
                    at = zone, date, column
                    cover[at], low[at], high[at], notes[at] = estimate(mapped[at], *pair, design, inside)
        if few := np.count_nonzero(notes == TOO_FEW):
            self.notes.doubt(
                "too_few_plots",
                f"Too few plots (under {FEWEST_PLOTS}) for {few:,} of {count_of(notes.size, 'row')}: "
                "these have the map's own figure and no interval.",
            )
        if (notes == RARE).any():
            text = "Some classes are rare for so few plots, and have wide intervals. More plots would help."
            self.notes.info("rare_classes", text)
        adjusted = np.isfinite(low)
        if (odd := adjusted & (~adjusted & np.isfinite(mapped)).any(axis=1, keepdims=True)).any():
            notes[odd] = [f"{ADJUSTED}; {note}" if note else ADJUSTED for note in notes[odd]]
            self.notes.doubt(
                "some_dates_adjusted",
                "The plots adjust the cover of only some dates, so a step in it between dates may be the "
                "adjustment and no change on the ground. Compare dates by map_cover, or correct them all "
                "alike with unmix(reference=) (run --reference).",
            )
        columns = {"cover": cover, "cover_low": low, "cover_high": high, "plots": counts, "note": notes}
        return columns | {"map_cover": mapped}


def estimate(
    mapped: float, true: np.ndarray, found: np.ndarray, design: Design, inside: np.ndarray
) -> Estimate:
    """The cover of a class in a zone, from the map's and from true less found at the plots.

    `design` is of the whole sample, and `inside` marks the zone's plots.
    """
    measured = np.isfinite(true)
    if not measured.any():
        return Estimate(mapped, note=UNMEASURED)
    true, found, inside, design = true[measured], found[measured], inside[measured], design.take(measured)
    if not inside.any():
        return Estimate(mapped, note=TOO_FEW)
    error = interval(true - found, (found, 1 - found), design, inside)
    if np.isnan(error.low):
        return Estimate(mapped, note=TOO_FEW)
    shares = design.weight * inside / design.weight[inside].sum()
    cover = float(np.clip(mapped + error.mean, 0, 1))
    low, high = cover + error.low - error.mean, cover + error.high - error.mean
    if is_rare := min(cover, 1 - cover) < _RARE_PLOTS * shares.max():
        # The plots may have missed the map's own patches of it, and then cannot vouch for them.
        unmet = mapped - shares @ found
        low, high = min(low, cover - unmet), max(high, cover - unmet)
    return Estimate(cover, max(low, 0), min(high, 1), RARE if is_rare else "")

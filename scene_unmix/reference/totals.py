"""The cover and the area of each class, for a scene or for zones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.geo.placing import geo
from scene_unmix.io.results.opening import open_result
from scene_unmix.reference.comparison import pair_up
from scene_unmix.reference.estimation import FEWEST_PLOTS, RARE, TOO_FEW, design_of, estimate
from scene_unmix.reference.maps import CoverMaps
from scene_unmix.reference.remarks import Remarks, count_of
from scene_unmix.reference.spacing import are_clustered
from scene_unmix.reference.zones import Sums, Zones, read_zones, zone_sums

_WHOLE = 0.9  # A zone of which less is mapped is warned of.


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
        and a `note` where they are too few. `attrs["notes"]` says what was left out.
    """
    if zones is None and (zone_column or zone_layer):
        raise InputError("zone_column and zone_layer need zones= (--zones): give the polygons too")
    if strata is not None and reference is None:
        raise InputError("strata= (--stratum) describes a reference: give reference= (--reference) too")
    result = open_result(result)
    maps = CoverMaps(result)
    outlines = None if zones is None else read_zones(zones, zone_column, zone_layer, maps.grid)
    plots = None if reference is None else _Sample(result, maps, reference, strata)
    sums, remarks = zone_sums(maps, outlines), plots.remarks if plots else Remarks()
    with np.errstate(invalid="ignore"):
        columns = {"cover": sums.classes / sums.usable[..., None]}
    columns |= plots.estimates(columns["cover"], outlines) if plots else {}

    table = _labels(maps, outlines)
    ground = sums.usable[..., None] * (1 if sums.in_metres else np.nan)
    ends = ["", "_low", "_high"] if plots else [""]
    covers = {f"cover{end}": columns.pop(f"cover{end}") for end in ends}
    sizes = {f"area{end}_m2": np.where(ground == 0, 0, covers[f"cover{end}"] * ground) for end in ends}
    first = {"cover": covers["cover"], "area_m2": sizes["area_m2"]}
    table = table.assign(**{name: v.ravel() for name, v in (first | covers | sizes | columns).items()})
    _remark_on_gaps(sums, outlines, remarks)
    table.attrs["notes"] = remarks.announce()
    return table


def _labels(maps: CoverMaps, zones: Zones | None) -> pd.DataFrame:
    levels = {
        "zone": zones and zones.names,
        "time": maps.times if maps.is_series else None,
        "class": maps.names,
    }
    levels = {name: labels for name, labels in levels.items() if labels is not None}
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)


class _Sample:
    def __init__(
        self, result: xr.Dataset, maps: CoverMaps, reference: Any, strata: Mapping[Any, float] | None
    ) -> None:
        plots, observed = pair_up(result, maps, reference, scoring=False)
        self.remarks, kept = plots.remarks, observed.kept
        self._errors, self._places = plots.cover[kept] - observed.found, plots.places[kept]
        self._designs = {}
        for date in np.unique(plots.dates[kept]).tolist():
            own = np.flatnonzero(plots.dates[kept] == date)
            self._designs[date] = (
                own,
                design_of(plots.table and plots.table.take(kept[own]), len(own), strata),
            )
        self.remarks.notes.append(
            "The totals and their 95% intervals hold only if the plots are a random sample of the scene. "
            "Plots that were chosen by eye or for ease of access can be further off, in either direction."
        )
        date, (own, design) = max(self._designs.items(), key=lambda item: len(item[1][0]))
        units = own[np.unique(design.unit, return_index=True)[1]]
        mapped = maps.mapped_places(date)
        if (
            len(units) >= FEWEST_PLOTS
            and not design.stratum.any()
            and are_clustered(self._places[units], mapped)
        ):
            self.remarks.doubts.append(
                "The plots lie in clusters or in one part of the scene, unlike a random sample, so the "
                "intervals are too narrow. Name clusters that were drawn at random in a column cluster."
            )

    def estimates(self, mapped: np.ndarray, zones: Zones | None) -> dict[str, np.ndarray]:
        """Columns of the shape of `mapped`, which is (zone, date, class)."""
        cover, (low, high) = mapped.copy(), np.full((2, *mapped.shape), np.nan)
        counts, notes = np.zeros(mapped.shape, int), np.full(mapped.shape, TOO_FEW, object)
        for date, (own, design) in self._designs.items():
            errors = self._errors[own]
            members = zones.holding(self._places[own]) if zones else {0: np.arange(len(own))}
            for zone, plots in members.items():
                counts[zone, date] = np.isfinite(errors[plots]).sum(axis=0)
                if len(plots) < FEWEST_PLOTS:
                    continue
                inside = np.isin(np.arange(len(own)), plots)
                for column in range(mapped.shape[2]):
                    at = zone, date, column
                    cover[at], low[at], high[at], notes[at] = estimate(
                        mapped[at], errors[:, column], design, inside
                    )
        if few := np.count_nonzero(notes == TOO_FEW):
            self.remarks.doubts.append(
                f"Too few plots (under {FEWEST_PLOTS}) for {few:,} of {count_of(notes.size, 'row')}: "
                "these have the map's own figure and no interval."
            )
        if (notes == RARE).any():
            self.remarks.notes.append(
                "Some classes are rare for so few plots, and have wide intervals. More plots would help."
            )
        return {"cover": cover, "cover_low": low, "cover_high": high, "plots": counts, "note": notes}


def _remark_on_gaps(sums: Sums, zones: Zones | None, remarks: Remarks) -> None:
    if not sums.in_metres:
        remarks.notes.append("The result lies on no map grid, so there are no areas in square metres.")
    if zones is None:
        if (lacking := 1 - sums.usable.mean() / sums.on_scene[0]) > 5e-4:
            remarks.notes.append(
                f"{lacking:.1%} of the scene has no data or is flagged, and counts for no class."
            )
        return
    outline = np.nan_to_num(geo("shapely").area(zones.polygons))
    mapped = sums.usable.min(axis=1) * sums.pixels > _WHOLE * sums.on_scene * outline
    if partial := np.count_nonzero(~mapped):
        remarks.doubts.append(
            f"In {partial:,} of {count_of(len(mapped), 'zone')}, over {1 - _WHOLE:.0%} of the ground is "
            f"outside the scene, without data or flagged{' on some date' * (sums.usable.shape[1] > 1)}. "
            "The cover and the areas are those of the rest."
        )

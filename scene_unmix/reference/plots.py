"""Any reference as plots on a grid: their true cover, their dates and the pixels under each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.core.dates import column_dates
from scene_unmix.core.notes import Notes
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.core.windows import windows
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import DEGREES, is_geographic
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.vectors import (
    Features,
    Overlap,
    Overlay,
    as_polygons,
    geo,
    in_pixels,
    is_vector,
    read_features,
)
from scene_unmix.reference.legend import Legend, cover_in
from scene_unmix.reference.raster import read_raster
from scene_unmix.reference.source import Reference
from scene_unmix.reference.table import PAIRS, SUFFIXES, Table, from_columns, no_places, read_table

_TRANSECT = 1e-3  # pixels wide, so that each pixel counts by the length of line in it
_CIRCLE_CORNERS = 64
_BLOCK = 1024  # pixels a side, over which outlines are laid at once
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Plots:
    cover: np.ndarray  # (plot, class), NaN where a class was not measured
    places: np.ndarray  # (plot, 2): the column and row of its centre
    pixels: Overlap  # each pixel's share of its plot
    notes: Notes
    table: Table | None = None  # a row for each plot; None for the pixels of a raster
    dates: np.ndarray | None = None  # when each was measured, or its step in a series of numbered steps
    within_days: float | None = None

    def gaps(self, times: np.ndarray | None) -> np.ndarray:
        """(plot, date): the days or steps between them. It is infinite where they may not go together."""
        if self.dates is None or times is None:
            return np.zeros((len(self.cover), 1 if times is None else len(times)))
        gaps = np.abs(self.dates[:, None] - times)
        if gaps.dtype.kind == "m":
            gaps = gaps / np.timedelta64(1, "D")
            if self.within_days is not None:
                gaps[np.floor(gaps) > self.within_days] = np.nan
            elif len(times) == 1:  # With no date to choose, a plot needs none.
                gaps = np.nan_to_num(gaps)
        return np.where(np.isnan(gaps), np.inf, gaps)


def read_plots(reference: Reference, grid: Grid, names: list[str], times: np.ndarray | None) -> Plots:
    """`names` are the result's classes, and `times` its dates if it states any."""
    try:
        return _read(reference, grid, Legend(names, reference), times)
    except InputError as error:
        name = f" {reference.name}" * isinstance(reference.source, Location)
        raise error.within(f"Cannot use the reference{name}: ") from None


def _read(reference: Reference, grid: Grid, legend: Legend, times: np.ndarray | None) -> Plots:
    source, notes, outlines = reference.source, Notes(), None
    if is_vector(source):
        features = read_features(source, reference.layer, "plots")
        table = from_columns(features.fields, len(features.shapes), reference.decimal)
        places, outlines = _feature_places(features, grid, reference.crs, notes)
    elif (given := _as_table(reference)) is not None:
        places = _table_places(given, grid, reference.crs, notes)
        placed = np.isfinite(places).all(axis=1)  # not a row of totals, for one
        table, places = given.take(np.flatnonzero(placed)), places[placed]
        if len(lost := given.text.index[~placed]):
            text = f"Left out the reference's rows without a place: {listing(list(map(str, lost)))}."
            notes.doubt("unplaced_rows", text)
    else:
        return _of_raster(reference, grid, legend, times)
    cover, rows = cover_in(table, places, legend, reference.class_column, notes)
    if np.isnan(cover).all():
        raise InputError("none of its plots has any cover: fill in the columns of the classes measured")
    table, places, outlines = table.take(rows), places[rows], None if outlines is None else outlines[rows]
    radii = np.full(len(rows), float(reference.radius or 0))
    if title := table.title("radius"):
        radii = np.where(np.isnan(own := table.column(title)), radii, own)
    if outlines is not None and np.isin(cover, (0, 1)).all() and _are_small(outlines):
        notes.doubt(
            "small_polygons",
            "Most polygons have one class and are smaller than a pixel, so each is compared with ground "
            "around it too. If they make up a land-cover map, rasterise it finely and give that.",
        )
    dates = _plot_dates(table, times, reference.within_days)
    pixels = _footprints(places, outlines, radii, grid)
    return Plots(cover, places, pixels, notes, table, dates, reference.within_days)


def _as_table(reference: Reference) -> Table | None:
    source = reference.source
    if isinstance(source, Location):
        return read_table(source, reference.layer, reference.decimal) if source.suffix in SUFFIXES else None
    if hasattr(source, "dims") or isinstance(source, np.ndarray):
        return None
    if not isinstance(source, pd.DataFrame | Mapping | list):
        raise InputError(f"it is a {type(source).__name__}: give a path, a DataFrame, polygons or a raster")
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"it is no table ({error}): give each column a value for each plot") from None
    if any(name and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    return from_columns(frame, len(frame), reference.decimal)


def _feature_places(features: Features, grid: Grid, crs: Any, notes: Notes) -> tuple[np.ndarray, Any]:
    """Each feature's centre, and the outlines of those that are more than a point."""
    shapely, crs = geo("shapely"), crs or features.crs
    points = (shapely.get_type_id(features.shapes) == 0) & ~shapely.is_empty(features.shapes)
    places = np.full((len(points), 2), np.nan)
    if np.all(points | shapely.is_missing(features.shapes)) and points.any():
        xy = shapely.get_coordinates(features.shapes[points])
        if is_geographic(crs) and np.abs(xy).max() > 360:
            crs = None  # GeoJSON that states nothing counts as degrees, whatever it holds.
        places[points] = _point_places(xy, grid, crs, ["x", "y"], notes)
        return places, None
    shapes = in_pixels(features.shapes, crs, grid, "plots")
    centres, owners = shapely.get_coordinates(shapely.centroid(shapes), return_index=True)
    places[owners] = centres
    return places, np.where(points, np.array(None), shapes)


def _are_small(outlines: np.ndarray) -> bool:
    sizes = np.nan_to_num(geo("shapely").area(outlines))
    return bool((sizes > 0).any() and np.median(sizes[sizes > 0]) < 0.5)


def _of_raster(reference: Reference, grid: Grid, legend: Legend, times: np.ndarray | None) -> Plots:
    if times is not None and len(times) > 1:
        raise InputError(
            "a raster has one date, and the scene is a series: take one date with .sel(time=...)"
        )
    notes = Notes()
    places, cover = read_raster(reference.source, grid, legend, notes)
    order = np.lexsort(places.T)
    places, cover = places[order], cover[order]
    return Plots(cover, places, _footprints(places, None, np.zeros(len(places)), grid), notes)


def _table_places(table: Table, grid: Grid, crs: Any, notes: Notes) -> np.ndarray:
    pairs = {pair: found for pair in PAIRS if all(found := [table.title(role) for role in pair])}
    if not pairs:
        raise no_places(list(table.text))
    usable = [pair for pair, known in zip(PAIRS, (grid.map_crs, grid.on_map, True), strict=True) if known]
    pair = next((pair for pair in usable if pair in pairs), list(pairs)[-1])
    titles = list(map(str, pairs[pair]))
    values = np.column_stack([table.column(title) for title in titles])
    if len(pairs) > 1:
        notes.info("placed_by", f"The plots are placed by {' and '.join(titles)}.")
    if pair[0] != "col":
        return _point_places(values, grid, crs if pair[0] == "x" else DEGREES, titles, notes)
    places = np.floor(values + 0.5) + 0.5
    _refuse_misplaced(grid, values, places, places[:, ::-1], titles)
    if np.nanmin(values) >= 1 and (np.nanmax(values, axis=0) == grid.shape[::-1]).any():
        text = "The plots' rows and columns seem to count from 1, but are taken to count from 0."
        notes.doubt("counted_from_one", text)
    return places


def _point_places(xy: np.ndarray, grid: Grid, crs: Any, titles: list[str], notes: Notes) -> np.ndarray:
    if crs and not grid.map_crs:
        raise InputError(
            "its plots have a coordinate system but the scene has none: give each plot's row and col, "
            "or georeference the scene"
        )
    places, swapped = grid.places(xy, crs), grid.places(xy[:, ::-1], crs)
    if not crs and grid.map_crs and np.nanmax(np.abs(xy), initial=0) <= 360 and not grid.holds(places).any():
        places, swapped = grid.places(xy, DEGREES), grid.places(xy[:, ::-1], DEGREES)
        text = f"The plots' {' and '.join(titles)} are taken for longitude and latitude."
        notes.info("assumed_degrees", text)
    _refuse_misplaced(grid, xy, places, swapped, titles, crs)
    return places


def _refuse_misplaced(
    grid: Grid, given: np.ndarray, places: np.ndarray, swapped: np.ndarray, titles: list[str], crs: Any = None
) -> None:
    count = np.isfinite(given).all(axis=1).sum()
    inside, if_swapped = grid.holds(places).sum(), grid.holds(swapped).sum()
    if if_swapped and (not inside or inside + 1 < _NEARLY_ALL * count <= if_swapped):
        raise InputError(
            f"its {' and '.join(titles)} seem to be swapped, since {inside} of {count} plots lie on the "
            f"scene and {if_swapped} would the other way round: swap them"
        )
    if not count:
        raise InputError(f"none of its rows has both {' and '.join(titles)}: fill them in")
    if not inside:
        if "row" in titles[1].lower():
            scene, fix = np.array([(0, 0), grid.shape[::-1]]), "count rows and columns from 0"
        else:
            scene = grid.corners(crs)
            fix = "if they are in another coordinate system, name it with Reference(crs=) (--reference-crs)"
        raise InputError(
            f"none of its plots lies on the scene, as they span {_span(given, titles)} and the scene "
            f"{_span(scene, titles)}: {fix}"
        )


def _span(xy: np.ndarray, titles: list[str]) -> str:
    ends = zip(titles, np.nanmin(xy, axis=0), np.nanmax(xy, axis=0), strict=True)
    return ", ".join(f"{title} {low:.7g} to {high:.7g}" for title, low, high in ends)


def _footprints(places: np.ndarray, outlines: np.ndarray | None, radii: np.ndarray, grid: Grid) -> Overlap:
    """With `share` as the part of the plot that lies in the pixel. A bare point takes one pixel."""
    shapes = np.full(len(places), None) if outlines is None else as_polygons(outlines, _TRANSECT)
    drawn = np.array([shape is not None for shape in shapes])
    round_ones = ~drawn & (radii > 0) & grid.holds(places)
    if round_ones.any():
        turn = np.linspace(0, 2 * np.pi, _CIRCLE_CORNERS, endpoint=False)
        circles = np.linalg.inv(grid.metres(places[round_ones])) @ [np.cos(turn), np.sin(turn)]
        corners = places[round_ones, None] + radii[round_ones, None, None] * circles.transpose(0, 2, 1)
        shapes[round_ones] = geo("shapely").polygons(corners)
    points = np.flatnonzero(~drawn & ~round_ones & grid.holds(places))
    cols, rows = places[points].astype(int).T
    parts = [Overlap(points, rows, cols, np.ones(len(points)))]
    if (drawn | round_ones).any():
        overlay, sizes = Overlay(shapes), geo("shapely").area(shapes)
        for part in map(overlay.within, windows(grid.shape, (_BLOCK, _BLOCK))):
            parts.append(part._replace(share=part.share / sizes[part.owner]))
    return Overlap.joined(parts)


def _plot_dates(table: Table, times: np.ndarray | None, within_days: float | None) -> np.ndarray | None:
    """Of the same kind as the scene's `times`. None if either has no dates."""
    title = table.title("date") or table.title("time")
    if title is not None and times is not None:
        return column_dates(table.text[title]) if times.dtype.kind == "M" else table.column(title)
    if times is not None and len(times) > 1:
        raise InputError(
            "it has no column date, and the scene is a series: add the date of each plot, or take one "
            "date of the series with .sel(time=...)"
        )
    if within_days is not None:
        raise InputError("within_days needs a column date, and a scene that has a time: leave it out")
    return None

"""Any reference as plots on a grid: their true cover, and the pixels under each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.geo.placing import geo, in_pixels
from scene_unmix.io.geo.vectors import Features, is_vector, read_features
from scene_unmix.io.libraries.spectra import listing
from scene_unmix.reference.grid import Grid
from scene_unmix.reference.overlay import Overlap
from scene_unmix.reference.reading.classes import Legend, cover_in
from scene_unmix.reference.reading.places import footprints, nearest_dates, point_places, table_places
from scene_unmix.reference.reading.rasters import read_raster
from scene_unmix.reference.reading.table import SUFFIXES, Table, from_columns, read_table
from scene_unmix.reference.remarks import Remarks
from scene_unmix.reference.source import Reference


@dataclass(frozen=True)
class Plots:
    cover: np.ndarray  # (plot, class), NaN where a class was not measured
    places: np.ndarray  # (plot, 2): the column and row of its centre
    pixels: Overlap  # each pixel's share of its plot
    dates: np.ndarray  # the position of its date among the scene's, or -1
    table: Table | None  # a row for each plot; None for the pixels of a raster
    remarks: Remarks

    def on_dates(self, before: Any, now: np.ndarray) -> "Plots":
        """With its dates counted among `now`, and no longer among `before`."""
        return replace(self, dates=np.append(pd.Index(now).get_indexer(before), -1)[self.dates])


def read_plots(reference: Reference, grid: Grid, names: list[str], times: np.ndarray | None) -> Plots:
    """`names` are the result's classes, and `times` its dates if it states any."""
    try:
        return _read(reference, grid, Legend(names, reference), times)
    except InputError as error:
        name = f" {reference.name}" * isinstance(reference.source, Location)
        cause = str(error).replace("regions", "plots")
        raise InputError(f"Cannot use the reference{name}: {cause[0].lower()}{cause[1:]}") from None


def _read(reference: Reference, grid: Grid, legend: Legend, times: np.ndarray | None) -> Plots:
    source, remarks, outlines = reference.source, Remarks(), None
    if is_vector(source):
        features = read_features(source, reference.layer)
        table = from_columns(features.fields, len(features.shapes), reference.decimal)
        places, outlines = _feature_places(features, grid, reference.crs, remarks)
    elif (given := _as_table(reference)) is not None:
        places = table_places(given, grid, reference.crs, remarks)
        placed = np.isfinite(places).all(axis=1)  # not a row of totals, for one
        table, places = given.take(np.flatnonzero(placed)), places[placed]
        if len(lost := given.text.index[~placed]):
            remarks.doubts.append(
                f"Left out the reference's rows without a place: {listing(list(map(str, lost)))}."
            )
    else:
        return _of_raster(reference, grid, legend, times)
    cover, rows = cover_in(table, places, legend, reference.class_column, remarks)
    if np.isnan(cover).all():
        raise InputError("none of its plots has any cover: fill in the columns of the classes measured")
    table, places, outlines = table.take(rows), places[rows], None if outlines is None else outlines[rows]
    radii = np.full(len(rows), float(reference.radius or 0))
    if title := table.title("radius"):
        radii = np.where(np.isnan(own := table.column(title)), radii, own)
    if outlines is not None and np.isin(cover, (0, 1)).all() and _are_small(outlines):
        remarks.doubts.append(
            "Most polygons have one class and are smaller than a pixel, so each is compared with ground "
            "around it too. If they make up a land-cover map, rasterise it finely and give that."
        )
    dates = nearest_dates(table, times, reference.within_days, remarks)
    return Plots(cover, places, footprints(places, outlines, radii, grid), dates, table, remarks)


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


def _feature_places(features: Features, grid: Grid, crs: Any, remarks: Remarks) -> tuple[np.ndarray, Any]:
    """Each feature's centre, and the outlines of those that are more than a point."""
    shapely, crs = geo("shapely"), crs or features.crs
    points = (shapely.get_type_id(features.shapes) == 0) & ~shapely.is_empty(features.shapes)
    places = np.full((len(points), 2), np.nan)
    if np.all(points | shapely.is_missing(features.shapes)) and points.any():
        xy = shapely.get_coordinates(features.shapes[points])
        if "4326" in str(crs) and np.abs(xy).max() > 360:
            crs = None  # GeoJSON that states nothing counts as degrees, whatever it holds.
        places[points] = point_places(xy, grid, crs, ["x", "y"], remarks)
        return places, None
    shapes = in_pixels(features.shapes, crs, grid.data)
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
    remarks = Remarks()
    places, cover = read_raster(reference.source, grid, legend, remarks)
    order = np.lexsort(places.T)
    places, cover, none = places[order], cover[order], np.zeros(len(places), int)
    return Plots(cover, places, footprints(places, None, none, grid), none, None, remarks)

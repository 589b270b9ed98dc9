"""Sums of a result's cover over polygons, a window at a time."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import locate
from scene_unmix.io.geo.ground import pixel_areas
from scene_unmix.io.geo.placing import geo, in_pixels
from scene_unmix.io.geo.vectors import Features, is_vector, read_features
from scene_unmix.io.libraries.spectra import listing
from scene_unmix.reference.grid import Grid
from scene_unmix.reference.maps import USABLE, CoverMaps
from scene_unmix.reference.overlay import Overlay, as_polygons


@dataclass(frozen=True)
class Zones:
    names: pd.Index
    polygons: np.ndarray  # one for each name, in columns and rows; None if it is far from the scene

    def holding(self, places: np.ndarray) -> dict[int, np.ndarray]:
        """For each zone that has any of these places, their positions."""
        shapely = geo("shapely")
        zone, place = shapely.STRtree(shapely.points(places)).query(self.polygons, "intersects")
        return {at: place[entries] for at, entries in pd.Series(zone).groupby(zone).indices.items()}


def read_zones(source: Any, column: str | None, layer: str | None, grid: Grid) -> Zones:
    """Polygons of one name make one zone."""
    source = locate(source) if isinstance(source, str | os.PathLike) else source
    if not is_vector(source):
        raise InputError(
            "The zones must be polygons: give a GIS file such as .gpkg or .shp, or a GeoDataFrame"
        )
    shapely, features = geo("shapely"), read_features(source, layer)
    if np.isin(shapely.get_dimensions(features.shapes), (0, 1)).any():
        raise InputError("The zones include points or lines, which have no area: give polygons only")
    try:
        polygons = as_polygons(in_pixels(features.shapes, features.crs, grid.data))
    except InputError as error:
        raise InputError(str(error).replace("regions", "zones")) from None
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


@dataclass(frozen=True)
class Sums:
    """In square metres, or in pixels if the result is on no map."""

    classes: np.ndarray  # (zone, date, class)
    usable: np.ndarray  # (zone, date): the unflagged pixels
    on_scene: np.ndarray  # (zone): all its pixels
    pixels: np.ndarray  # (zone): their number
    in_metres: bool


def zone_sums(maps: CoverMaps, zones: Zones | None) -> Sums:
    ground, count = pixel_areas(maps.grid.data), len(zones.names) if zones else 1
    overlay = Overlay(zones.polygons) if zones else None
    sums, (on_scene, pixels) = np.zeros((count, maps.dates, len(maps.names) + 1)), np.zeros((2, count))
    for rows, cols in maps.windows():
        width, size = cols.stop - cols.start, (rows.stop - rows.start) * (cols.stop - cols.start)
        area = ground.window(rows, cols).ravel() if ground else np.ones(size)
        met, weights = np.zeros(1, int), area[None]
        if overlay:
            part = overlay.within((rows, cols))
            met, owner = np.unique(part.owner, return_inverse=True)
            cell = (part.row - rows.start) * width + part.col - cols.start
            weights = csr_array((part.share * area[cell], (owner, cell)), shape=(len(met), size))
        on_scene[met] += weights @ np.ones(size)
        pixels[met] += weights @ (1 / area)
        for date in range(maps.dates if len(met) else 0):
            cover, state = maps.read(date, (rows, cols))
            for at, plane in enumerate([*cover, np.ones(state.shape)]):
                sums[met, date, at] += weights @ np.where(state == USABLE, plane, 0).ravel()
    return Sums(sums[..., :-1], sums[..., -1], on_scene, pixels, ground is not None)

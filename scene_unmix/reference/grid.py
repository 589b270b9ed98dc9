"""Between places on a scene's grid and coordinates. A place is (column, row), the scene's corner (0, 0)."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.geo.georef import georeferencing, swath_degrees
from scene_unmix.io.geo.placing import pixel_grid

DEGREES = "EPSG:4326"


class Grid:
    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self.data, self.shape = data, (data.sizes["y"], data.sizes["x"])
        self.crs, self._to_places = pixel_grid(data)
        self.transform = georeferencing(data)[1]
        if self.transform is None and self._swath is None:
            self.crs = None

    @cached_property
    def _swath(self) -> tuple[np.ndarray, np.ndarray] | None:
        return swath_degrees(self.data)

    @property
    def on_map(self) -> bool:
        return self.transform is not None or self.crs is not None

    def holds(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(((places >= 0) & (places < self.shape[::-1])).all(axis=-1))

    def places(self, xy: np.ndarray, crs: Any = None) -> np.ndarray:
        """Of coordinates in `crs`, or in the grid's own. NaN where its projection does not reach."""
        xy = _moved(xy, crs, self.crs) if crs and self.crs else xy
        known, places = np.isfinite(xy).all(axis=1), np.full(xy.shape, np.nan)
        if known.any():
            places[known] = self._to_places(xy[known])
        return places

    def coordinates(self, places: np.ndarray, crs: Any = None) -> np.ndarray:
        if self.transform is not None:
            matrix = np.reshape(self.transform, (2, 3))
            xy = matrix[:, 0] + places @ matrix[:, 1:].T
        else:
            xy = places if self._swath is None else _on_swath(places, *self._swath)
        return _moved(xy, self.crs, crs) if crs and self.crs else xy

    def metres(self, places: np.ndarray) -> np.ndarray:
        """At each place, the matrix from a step in columns and rows to metres east and north.

        Without a coordinate system these are the grid's own units.
        """
        start, *ends = (self.coordinates(places + step, DEGREES) for step in ((0, 0), (1, 0), (0, 1)))
        if not self.crs:
            return np.stack([end - start for end in ends], axis=-1)
        import pyproj

        steps = []
        for end in ends:
            azimuth, _, length = pyproj.Geod(ellps="WGS84").inv(*start.T.tolist(), *end.T.tolist())
            steps.append((length * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])).T)
        return np.stack(steps, axis=-1)


def _moved(xy: np.ndarray, source: Any, target: Any) -> np.ndarray:
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"Cannot relate the reference's coordinate system to the scene's ({str(error)[:120]}): "
            "name one such as EPSG:32633"
        ) from None
    moved = np.column_stack(transformer.transform(*xy.T.tolist()))
    return np.where(np.isfinite(moved), moved, np.nan)


def _on_swath(places: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    from scipy.interpolate import RegularGridInterpolator

    middle = lon[np.isfinite(lon)][0]  # so that a swath across the date line stays in one piece
    degrees = np.stack([(lon - middle + 180) % 360 - 180 + middle, lat], axis=-1).astype(float)
    centres = [np.arange(size) + 0.5 for size in lon.shape]
    return RegularGridInterpolator(centres, degrees, bounds_error=False, fill_value=None)(places[:, ::-1])

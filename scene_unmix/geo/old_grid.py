"""To be deleted once nothing imports it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import Grid, Transform


def wgs84_wkt(utm_zone: int | None = None, south: bool = False) -> str:
    return to_wkt(4326 if utm_zone is None else 32600 + 100 * south + utm_zone) or ""


def georeferencing(data: Any) -> tuple[str | None, Transform | None]:
    grid = Grid.of(data)
    return grid.crs, grid.transform.to_gdal() if grid.transform else None


def pixel_areas(data: Any) -> Any:
    return Grid.of(data).areas


def ground_of(data: Any) -> "Ground":
    grid = Grid.of(data)
    if grid.transform is None:
        return Ground(np.array([[1, 0, -0.5], [0, 1, -0.5], [0, 0, 1]]), grid.axis_labels, north_up=False)
    return Ground(
        np.reshape(list(grid.transform), (3, 3)), grid.axis_labels, bool(grid.crs or grid.transform.e < 0)
    )


@dataclass(frozen=True)
class Ground:
    matrix: np.ndarray  # 3 x 3, from a pixel corner's (column, row, 1) to (x, y, 1)
    labels: tuple[str, str]  # of the x and y axes
    north_up: bool  # False where y counts rows down the page


def swath_degrees(data: xr.DataArray | xr.Dataset) -> tuple[np.ndarray, np.ndarray] | None:
    """The longitude and latitude of each pixel as (y, x), where the data has them."""
    for names in (("lon", "lat"), ("longitude", "latitude")):
        if all(name in data.coords and data[name].ndim == 2 for name in names):
            lon, lat = (data[name].transpose("y", "x").to_numpy() for name in names)
            return lon, lat
    return None

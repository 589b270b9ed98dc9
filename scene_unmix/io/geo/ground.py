"""Where a result's pixels lie on the map, and how much ground each covers."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import xarray as xr

from scene_unmix.io.geo.georef import Transform, georeferencing

_UNIT = re.compile(r'UNIT\["([^"]*)",\s*([0-9.eE+-]+)')
# Areas are measured at so many rows and columns and interpolated between: within 0.2% on a map of the world.
_NODES = 129


@dataclass(frozen=True)
class Ground:
    matrix: np.ndarray  # 3 x 3, from a pixel corner's (column, row, 1) to (x, y, 1)
    labels: tuple[str, str]  # of the x and y axes
    north_up: bool  # False where y counts rows down the page


def ground_of(result: xr.Dataset | xr.DataArray) -> Ground:
    wkt, transform = georeferencing(result)
    if transform is None:
        return Ground(np.array([[1, 0, -0.5], [0, 1, -0.5], [0, 0, 1]]), ("Column", "Row"), north_up=False)
    matrix, wkt = np.vstack([np.reshape(transform, (2, 3))[:, [1, 2, 0]], (0, 0, 1)]), wkt or ""
    if re.search(r"PROJ(CS|CRS)\[", wkt) and (units := _UNIT.findall(wkt.partition("VERT")[0])):
        name = "m" if float(units[-1][1]) == 1 else units[-1][0]
        return Ground(matrix, (f"Easting ({name})", f"Northing ({name})"), north_up=True)
    if wkt.startswith("GEOG"):
        return Ground(matrix, ("Longitude (°)", "Latitude (°)"), north_up=True)
    return Ground(matrix, ("x", "y"), north_up=bool(wkt or matrix[1, 1] < 0))


@dataclass(frozen=True)
class PixelAreas:
    """The square metres of ellipsoid under each pixel of a grid. It is small, so tasks may carry it."""

    rows: np.ndarray
    cols: np.ndarray
    nodes: np.ndarray  # the areas of the pixels at those rows and columns, the first and last among them

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.rows[-1]) + 1, int(self.cols[-1]) + 1

    def window(
        self, rows: slice | np.ndarray = slice(None), cols: slice | np.ndarray = slice(None)
    ) -> np.ndarray:
        """The areas (y, x) of these rows by these columns. A pixel's area is the same in any window."""
        down, across = np.arange(self.shape[0])[rows], np.arange(self.shape[1])[cols]
        lines = np.array([np.interp(across, self.cols, line) for line in self.nodes])
        place = np.interp(down, self.rows, np.arange(len(self.rows)))
        above = place.astype(int)
        return lines[above] + np.diff(lines, axis=0, append=lines[-1:])[above] * (place - above)[:, None]

    def like(self, maps: xr.DataArray) -> xr.Variable:
        """All the areas as (y, x), lazily and in the chunks of `maps`."""
        import dask.array as da

        down, across = (
            da.arange(size, chunks=(maps.chunksizes.get(dim, 1024),))
            for dim, size in zip(("y", "x"), self.shape, strict=True)
        )
        return xr.Variable(("y", "x"), da.blockwise(self.window, "yx", down, "y", across, "x", dtype=float))

    @property
    def mean(self) -> float:
        down, across = (
            [np.interp(np.arange(at[-1] + 1), at, unit).mean() for unit in np.eye(len(at))]
            for at in (self.rows, self.cols)
        )
        return float(down @ self.nodes @ across)

    @property
    def spread(self) -> float:
        """How far any pixel's area is from the mean, as a share of it."""
        return float(np.abs(self.nodes / self.mean - 1).max())


def pixel_areas(result: xr.Dataset | xr.DataArray) -> PixelAreas | None:
    """The ground under the pixels that `result` holds now, or None if they lie on no map grid."""
    wkt, transform = georeferencing(result)
    if not wkt or transform is None:
        return None
    return _measured(wkt, tuple(transform), result.sizes["y"], result.sizes["x"])


@lru_cache(maxsize=16)
def _measured(wkt: str, transform: Transform, height: int, width: int) -> PixelAreas | None:
    import pyproj

    try:
        crs = pyproj.CRS(wkt)
        to_angles = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    except pyproj.exceptions.ProjError:  # a local system, which says nothing of the ground
        return None
    assert crs.ellipsoid and crs.geodetic_crs
    radians = crs.geodetic_crs.axis_info[0].unit_conversion_factor
    major, squash = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre
    squash = (squash / major) ** 2
    rows, cols = (np.linspace(0, size - 1, min(size, _NODES)).round() for size in (height, width))
    x0, x_col, x_row, y0, y_col, y_row = transform

    def in_space(down: float, across: float) -> np.ndarray:
        """Geocentric positions, to which neither a pole nor the antimeridian is special."""
        col, row = np.meshgrid(cols + across, rows + down)
        angles = to_angles.transform(x0 + x_col * col + x_row * row, y0 + y_col * col + y_row * row)
        lon, lat = np.multiply(angles, radians)
        normal = major / np.sqrt(1 - (1 - squash) * np.sin(lat) ** 2)
        return normal * [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), squash * np.sin(lat)]

    with np.errstate(invalid="ignore"):
        sides = in_space(0.5, 1) - in_space(0.5, 0), in_space(1, 0.5) - in_space(0, 0.5)
        nodes = np.linalg.norm(np.cross(*sides, axis=0), axis=0)
    if not (on_globe := nodes > 0).any():
        return None
    if not on_globe.all():  # the corners of a map of the world
        from scipy.ndimage import distance_transform_edt

        nodes = nodes[tuple(distance_transform_edt(~on_globe, return_distances=False, return_indices=True))]
    return PixelAreas(rows, cols, nodes)

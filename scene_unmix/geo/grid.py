"""Where a scene's pixels lie on the map, and how much ground each covers.

A place is (column, row), with the grid's corner at (0, 0). In an array the grid is a set of coordinates: a CF
`spatial_ref`, and what keeps it true when the array is cropped.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine

from scene_unmix.core.windows import Window
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import DEGREES, is_geographic, parse_crs, reproject, same_crs

# As files state it, in GDAL's order: x of the corner, x per column, x per row, and the same for y.
Transform = tuple[float, ...]
Coords = dict[str, xr.Variable]

_ALIGNED = 0.01  # of a pixel: rounding in a file's transform, and no real shift
# Areas are measured at so many rows and columns and interpolated between: within 0.2% on a map of the world.
_NODES = 129


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, int]
    transform: Affine | None  # from places to x and y; None for a swath, or an image that is on no map
    crs: str | None  # WKT
    coords: Coords  # which put an array on this grid

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> Grid:
        """Of the pixels that `data` holds now, after any crop, flip or stride."""
        attrs = data["spatial_ref"].attrs if "spatial_ref" in data.coords else {}
        coords = {
            str(name): xr.Variable(coord.dims, coord.data, coord.attrs)
            for name, coord in data.coords.variables.items()
            if name == "spatial_ref" or (coord.dims and set(coord.dims) <= {"y", "x"})
        }
        crs = attrs.get("crs_wkt") or attrs.get("spatial_ref")
        return cls((data.sizes["y"], data.sizes["x"]), _transform_of(data, attrs), crs, coords)

    @classmethod
    def regular(cls, shape: Sequence[int], transform: Affine, crs: str | None) -> Grid:
        return cls((shape[0], shape[1]), transform, crs, map_coords(crs, transform.to_gdal(), shape))

    @cached_property
    def swath(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The longitude and latitude of each pixel as (y, x), where those stand in for a transform."""
        for names in ("lon", "lat"), ("longitude", "latitude"):
            if self.transform is None and all(n in self.coords and self.coords[n].ndim == 2 for n in names):
                lon, lat = (self.coords[name].transpose("y", "x").to_numpy() for name in names)
                return lon, lat
        return None

    @property
    def on_map(self) -> bool:
        return self.transform is not None or self.swath is not None

    @property
    def map_crs(self) -> str | None:
        """The system in which `places` and `coordinates` work unless they are given another."""
        return self.crs if self.transform is not None else None if self.swath is None else DEGREES

    @property
    def areas(self) -> PixelAreas | None:
        """None if the pixels lie on no map grid."""
        return _measured(self.crs, self.transform, *self.shape) if self.crs and self.transform else None

    @property
    def axis_labels(self) -> tuple[str, str]:
        """Of x and y, for a picture."""
        if self.transform is None:
            return "Column", "Row"
        if (crs := parse_crs(self.crs)) and crs.is_projected:
            axis = crs.axis_info[0]
            unit = "m" if axis.unit_conversion_factor == 1 else axis.unit_name
            return f"Easting ({unit})", f"Northing ({unit})"
        return ("Longitude (°)", "Latitude (°)") if is_geographic(self.crs) else ("x", "y")

    def holds(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(((places >= 0) & (places < self.shape[::-1])).all(axis=-1))

    def places(self, xy: np.ndarray, crs: Any = None) -> np.ndarray:
        """Of coordinates (point, 2). NaN where the grid's projection does not reach."""
        xy = reproject(xy, crs, self.map_crs) if crs and self.map_crs else xy
        known, places = np.isfinite(xy).all(axis=1), np.full(xy.shape, np.nan)
        if not known.any():
            return places
        if self.transform is not None:
            # Counted from the corner first, so that a point on a pixel's edge stays exactly on it.
            matrix = np.reshape(self.transform[:6], (2, 3))
            places[known] = np.linalg.solve(matrix[:, :2], (xy[known] - matrix[:, 2]).T).T
        elif self.swath is not None:
            places[known] = _swath_places(xy[known], *(axis.astype(float) for axis in self.swath))
        else:  # A GIS draws an image that has no place on the map below its x axis.
            places[known] = xy[known] * (1, -1 if xy[known, 1].mean() < 0 else 1)
        return places

    def coordinates(self, places: np.ndarray, crs: Any = None) -> np.ndarray:
        if self.transform is not None:
            xy = np.column_stack(self.transform @ tuple(places.T))
        else:
            xy = places if self.swath is None else _swath_coordinates(places, *self.swath)
        return reproject(xy, self.map_crs, crs) if crs and self.map_crs else xy

    def corners(self, crs: Any = None) -> np.ndarray:
        return self.coordinates(np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * self.shape[::-1], crs)

    def metres(self, places: np.ndarray) -> np.ndarray:
        """At each place, the matrix from a step in columns and rows to metres east and north.

        Without a coordinate system these are the grid's own units.
        """
        start, *ends = (self.coordinates(places + step, DEGREES) for step in ((0, 0), (1, 0), (0, 1)))
        if not self.map_crs:
            return np.stack([end - start for end in ends], axis=-1)
        import pyproj

        steps = []
        for end in ends:
            azimuth, _, length = pyproj.Geod(ellps="WGS84").inv(*start.T.tolist(), *end.T.tolist())
            steps.append((length * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])).T)
        return np.stack(steps, axis=-1)

    def window_over(self, xy: np.ndarray, crs: Any = None) -> Window | None:
        """The pixels whose centres lie between the outermost of these points; None if there are none."""
        places = self.places(xy, crs)[:, ::-1]
        if not np.isfinite(places).all():
            return None
        first, last = (np.ceil(end - 0.5).clip(0, self.shape) for end in (places.min(0), places.max(0)))
        rows, cols = (slice(int(start), int(stop)) for start, stop in zip(first, last, strict=True))
        return (rows, cols) if np.all(first < last) else None

    def corner_in(self, other: Grid) -> tuple[int, int]:
        """The row and column of `other` at which this grid begins. Nothing is ever resampled.

        If there is none, the error's code says what differs: "crs", "pixels", "shape" or "coordinates".
        """
        if not same_crs(self.crs, other.crs):
            differs = "crs"
        elif self.transform is not None and other.transform is not None:
            ends = np.array([[0, 0], [self.shape[1], 0], [0, self.shape[0]]])
            offsets = other.places(self.coordinates(ends)) - ends
            col, row = np.round(offsets[0])
            if np.abs(offsets - (col, row)).max() <= _ALIGNED:
                return int(row), int(col)
            differs = "pixels"
        elif self.shape != other.shape:
            differs = "shape"
        elif all(own.equals(other.coords.get(name)) for name, own in self.coords.items()):
            return 0, 0
        else:
            differs = "coordinates"
        raise InputError(f"The grids differ in their {differs}: warp the scenes to one grid", code=differs)


def _transform_of(data: xr.DataArray | xr.Dataset, attrs: Mapping[Any, Any]) -> Affine | None:
    stated = stated_transform(attrs)
    has_axes = all(dim in data.coords and data[dim].dtype.kind in "fiu" for dim in ("y", "x"))
    if stated and (is_rotated(stated) or not has_axes):
        whole = Affine.from_gdal(*stated)
        down, across = (_spacing(index + 0.5, 0.0, 1.0) for index in positions(data))
    elif has_axes and (attrs or data["x"].dtype.kind == "f"):
        whole = Affine.identity()
        down = _spacing(data["y"].values, *(stated[3::2] if stated else ()))
        across = _spacing(data["x"].values, *(stated[:2] if stated else ()))
    else:
        return None
    return whole @ Affine(across[1], 0, across[0], 0, down[1], down[0]) if down and across else None


def _spacing(
    centres: np.ndarray, corner: float | None = None, step: float | None = None
) -> tuple[float, float] | None:
    """The first edge and the step of evenly spaced centres. The stated ones are kept where they fit."""
    rounding = float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0.0
    centres, count = centres.astype(float), np.arange(len(centres)) + 0.5
    steps = [step] if step else []
    if len(centres) > 1:
        steps.append(float(centres[-1] - centres[0]) / (len(centres) - 1))
    for size in filter(None, steps):
        leeway = max(1e-3 * abs(size), 2 * rounding)
        for edge in (corner, float(centres[0]) - size / 2):
            if edge is not None and np.ptp(np.append(edge + size * count - centres, 0)) <= leeway:
                return edge, size
    return None


def grid_attrs(wkt: str | None, transform: Sequence[float] | None) -> dict[str, str]:
    attrs = {"crs_wkt": wkt, "spatial_ref": wkt} if wkt else {}
    if transform is not None:
        attrs["GeoTransform"] = " ".join(repr(float(term) + 0.0) for term in transform)
    return attrs


def stated_transform(attrs: Mapping[Any, Any]) -> Transform | None:
    terms = attrs.get("GeoTransform", ())
    terms = terms.replace(",", " ").split() if isinstance(terms, str) else terms
    return tuple(map(float, terms)) if len(terms) == 6 else None


def is_rotated(transform: Transform) -> bool:
    return bool(transform[2] or transform[4])


def position_coords(shape: Sequence[int]) -> Coords:
    """Each row's and column's place in the whole scene, for grids that `y` and `x` cannot describe."""
    return {
        "scene_row": xr.Variable("y", np.arange(shape[0], dtype="int32")),
        "scene_column": xr.Variable("x", np.arange(shape[1], dtype="int32")),
    }


def positions(data: xr.DataArray | xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    rows, cols = (
        data[name].values if name in data.coords else np.arange(data.sizes[dim])
        for name, dim in (("scene_row", "y"), ("scene_column", "x"))
    )
    return rows, cols


def map_coords(wkt: str | None, transform: Transform | None, shape: Sequence[int]) -> Coords:
    if not wkt and transform is None:
        return {}
    coords = {"spatial_ref": xr.Variable((), 0, grid_attrs(wkt, transform))}
    if transform is None:
        return coords
    if is_rotated(transform):
        return coords | position_coords(shape)
    geographic = is_geographic(wkt)
    for dim, size, corner, step, name, units in (
        ("y", shape[0], transform[3], transform[5], "latitude", "degrees_north"),
        ("x", shape[1], transform[0], transform[1], "longitude", "degrees_east"),
    ):
        attrs = {"axis": dim.upper(), "standard_name": f"projection_{dim}_coordinate"}
        if geographic:
            attrs |= {"standard_name": name, "units": units}
        coords[dim] = xr.Variable(dim, corner + step * (np.arange(size) + 0.5), attrs)
    return coords


def _swath_coordinates(places: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    from scipy.interpolate import RegularGridInterpolator

    middle = lon[np.isfinite(lon)][0]  # so that a swath across the date line stays in one piece
    degrees = np.stack([(lon - middle + 180) % 360 - 180 + middle, lat], axis=-1).astype(float)
    centres = [np.arange(size) + 0.5 for size in lon.shape]
    return RegularGridInterpolator(centres, degrees, bounds_error=False, fill_value=None)(places[:, ::-1])


def _swath_places(points: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Columns and rows on a sensor's own grid: the nearest pixel, and a linear step from there."""
    from scipy.spatial import KDTree

    middle = lon[np.isfinite(lon)][0]  # so that a swath across the date line stays in one piece
    squeeze = np.cos(np.radians(np.nanmean(lat)))

    def flat(east: np.ndarray, north: np.ndarray) -> np.ndarray:
        return np.stack([((east - middle + 180) % 360 - 180) * squeeze, north], axis=-1)

    places, wanted = flat(lon, lat), flat(*points.T)
    slopes = np.stack(np.gradient(places, axis=(1, 0)), axis=-1)
    known = np.argwhere(np.isfinite(slopes).all(axis=(2, 3)) & np.isfinite(places).all(axis=2))
    rows, cols = known[KDTree(places[tuple(known.T)], balanced_tree=False).query(wanted)[1]].T
    step = np.linalg.pinv(slopes[rows, cols]) @ (wanted - places[rows, cols])[..., None]
    return np.column_stack([cols, rows]) + 0.5 + step[..., 0]


@dataclass(frozen=True)
class PixelAreas:
    """The square metres of ellipsoid under each pixel of a grid. It is small, so tasks may carry it."""

    rows: np.ndarray
    cols: np.ndarray
    nodes: np.ndarray  # the areas of the pixels at those rows and columns, the first and last among them

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.rows[-1]) + 1, int(self.cols[-1]) + 1

    def window(self, rows: slice | np.ndarray, cols: slice | np.ndarray) -> np.ndarray:
        """The areas (y, x) of these rows by these columns. A pixel's area is the same in any window."""
        down, across = np.arange(self.shape[0])[rows], np.arange(self.shape[1])[cols]
        lines = np.array([np.interp(across, self.cols, line) for line in self.nodes])
        place = np.interp(down, self.rows, np.arange(len(self.rows)))
        above = place.astype(int)
        return lines[above] + np.diff(lines, axis=0, append=lines[-1:])[above] * (place - above)[:, None]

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


@lru_cache(maxsize=16)
def _measured(wkt: str, transform: Affine, height: int, width: int) -> PixelAreas | None:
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

    def in_space(down: float, across: float) -> np.ndarray:
        """Geocentric positions, to which neither a pole nor the antimeridian is special."""
        places: Any = tuple(np.meshgrid(cols + across, rows + down))
        angles = to_angles.transform(*transform @ places)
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

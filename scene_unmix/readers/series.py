"""A series: scenes in order of time, on one grid and with the same bands."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_labels, some_dates
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.geo import grid as georef
from scene_unmix.geo.crs import same_crs
from scene_unmix.geo.old_grid import georeferencing
from scene_unmix.readers.scenes.product import Cube, Layout
from scene_unmix.readers.scenes.reader import WindowReader, digest, lazy_array, window_reader
from scene_unmix.readers.sensors import band_key, sensor_named

log = logging.getLogger(__name__)

_ON_THE_GRID = 0.01  # of a pixel: rounding in a file's transform, and no real shift


def band_keys(scene: xr.DataArray) -> list[str]:
    """Names that are equal for like bands of different sensors; for bands with no names, their numbers."""
    names = scene["band_name"].values.tolist() if "band_name" in scene.coords else []
    sensor = sensor_named(scene.attrs.get("sensor"))
    bands = [sensor.band(name) if sensor else None for name in names]
    keys = [
        (*band.aliases, band.name)[0] if band else band_key(name)
        for band, name in zip(bands, names, strict=True)
    ]
    if keys and all(keys) and len(set(keys)) == len(keys):
        return list(map(str, keys))
    return [f"{place + 1} of {scene.sizes['band']}" for place in range(scene.sizes["band"])]


def shared_bands(scenes: Sequence[xr.DataArray], labels: Sequence[str]) -> list[str]:
    shared = band_keys(scenes[0])
    for scene, label in zip(scenes, labels, strict=True):
        shared = [key for key, place in zip(shared, _places(scene, shared, label), strict=True) if place >= 0]
    return shared


def _places(scene: xr.DataArray, bands: Sequence[str], label: str) -> list[int]:
    """Where the scene has each of the bands, or -1."""
    own = band_keys(scene)
    places = [own.index(key) if key in own else -1 for key in bands]
    if 2 * places.count(-1) > len(places) or (len(places) > 1 and len(places) - places.count(-1) < 2):
        raise InputError(
            f"The scene of {label} has other bands than the rest of the series ({_listed(own)}, against "
            f"{_listed(bands)}): leave it out, or name its sensor or bands"
        )
    return places


def _listed(keys: Sequence[str]) -> str:
    return f"{len(keys)} unnamed" if " of " in keys[0] else ", ".join(keys[:14])


def grid_of(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """A (y, x) array with the coordinates of the grid and no values of its own."""
    coords = {
        name: xr.Variable(coord.dims, coord.data, coord.attrs)
        for name, coord in data.coords.variables.items()
        if name == "spatial_ref" or (coord.dims and set(coord.dims) <= {"y", "x"})
    }
    return xr.DataArray(np.broadcast_to(False, (data.sizes["y"], data.sizes["x"])), coords, ("y", "x"))


def whole_grid(scenes: Sequence[xr.DataArray], labels: Sequence[str]) -> xr.DataArray:
    """The smallest grid that holds every scene. Landsat frames a path and row anew on each date."""
    first = grid_of(scenes[0])
    corners = np.array([corner_in(first, *date) for date in zip(scenes, labels, strict=True)])
    start, stop = corners.min(0), (corners + [scene.shape[:2] for scene in scenes]).max(0)
    if not start.any() and tuple(stop) == first.shape:
        return first
    wkt, transform = georeferencing(first)
    assert transform
    matrix, shape = np.reshape(transform, (2, 3)).copy(), (stop - start).tolist()
    matrix[:, 0] += matrix[:, 1:] @ start[::-1]
    coords = georef.map_coords(wkt, tuple(matrix.ravel().tolist()), shape)
    return xr.DataArray(np.broadcast_to(False, shape), coords, ("y", "x"))


def corner_in(grid: xr.DataArray, scene: xr.DataArray, label: str) -> tuple[int, int]:
    """The row and column of the grid at which the scene begins."""
    own = grid_of(scene)
    (wkt, ours), (grid_wkt, theirs) = georeferencing(own), georeferencing(grid)
    if not same_crs(wkt, grid_wkt):
        reason = "it has another projection"
    elif ours and theirs:
        mine, target = np.reshape(ours, (2, 3)), np.reshape(theirs, (2, 3))
        ends = mine @ [[1, 1, 1], [0, own.shape[1], 0], [0, 0, own.shape[0]]] - target[:, :1]
        places = np.linalg.solve(target[:, 1:], ends) - [[0, own.shape[1], 0], [0, 0, own.shape[0]]]
        col, row = np.round(places[:, 0])
        if np.abs(places - [[col], [row]]).max() <= _ON_THE_GRID:
            return int(row), int(col)
        reason = "its pixels have another size, or lie between the others'"
    elif own.shape != grid.shape:
        reason = "it has {} x {} pixels, and they {} x {}".format(*own.shape, *grid.shape)
    elif all(
        name in grid.coords and c.equals(grid[name].variable) for name, c in own.coords.variables.items()
    ):
        return 0, 0
    else:
        reason = "its pixels have other coordinates"
    raise InputError(
        f"The scene of {label} is not on the grid of the other dates, as {reason}: warp the dates to one "
        "grid, with odc-stac, stackstac or gdalwarp, or unmix them one by one with `batch --like-first`"
    )


@dataclass(frozen=True)
class _Part:
    reader: WindowReader
    corner: tuple[int, int]
    bands: tuple[int, ...]  # its own place for each band of the date; -1 for one that it lacks


@dataclass(frozen=True)
class _DateCube(Cube):
    parts: tuple[_Part, ...]
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        start, stop = np.array([at.indices(n)[:2] for at, n in zip(index[:2], self.layout.shape[:2])]).T  # noqa: B905
        block = np.full((*(stop - start), self.layout.shape[2]), np.nan, np.float32)
        for part in self.parts:
            low, high = (
                np.maximum(start, part.corner),
                np.minimum(stop, np.add(part.corner, part.reader.shape[:2])),
            )
            if np.all(low < high):
                values = part.reader.read(*map(slice, low - part.corner, high - part.corner))[..., part.bands]
                values[..., np.less(part.bands, 0)] = np.nan
                target = block[*map(slice, low - start, high - start)]
                np.copyto(target, values, where=np.isnan(target).all(-1, keepdims=True))
        return block


def fitted(
    scenes: Sequence[xr.DataArray], grid: xr.DataArray, bands: Sequence[str], label: str
) -> xr.DataArray:
    """One date, from its scenes: NaN where they do not reach, and in any band that they lack."""
    parts = [
        _Part(window_reader(scene), corner_in(grid, scene, label), tuple(_places(scene, bands, label)))
        for scene in scenes
    ]
    first, (reader, corner, places) = scenes[0], vars(parts[0]).values()
    if len(parts) == 1 and (corner, first.shape[:2], band_keys(first)) == ((0, 0), grid.shape, list(bands)):
        return first
    if not any(
        np.all(np.less(p.corner, grid.shape) & (np.add(p.corner, p.reader.shape[:2]) > 0)) for p in parts
    ):
        raise InputError(f"The scene of {label} covers none of the series' ground: give it another output")
    layout = Layout((*grid.shape, len(bands)), stored_chunks=None)
    if reader.cube.layout.stored_chunks:
        layout = Layout(layout.stored_shape, stored_chunks=(*reader.chunks, len(bands)))
    files = tuple(file for part in parts for file in part.reader.files)
    sources = [scene.data.name if scene.chunks else scene.data for scene in scenes]
    token = digest(*sources, [(part.corner, part.bands) for part in parts], grid.shape)
    values = lazy_array(WindowReader(_DateCube(tuple(parts), layout), files=files), token)
    coords = {**_band_coords(first, places, bands), **grid.coords.variables}
    return xr.DataArray(values, coords, first.dims, first.name, first.attrs)


def _band_coords(scene: xr.DataArray, places: Sequence[int], bands: Sequence[str]) -> dict[str, xr.Variable]:
    """A band that the scene lacks is marked as bad, and lies where most sensors have it."""
    coords = {
        str(name): coord[list(places)].to_base_variable().copy()
        for name, coord in scene.coords.variables.items()
        if coord.dims == ("band",)
    }
    usual = sensor_named("common")
    for at in np.flatnonzero(np.less(places, 0)).tolist():
        coords.setdefault("good_band", xr.Variable("band", np.ones(len(bands), bool)))[at] = False
        coords["band_name"][at] = bands[at]
        if usual and (band := usual.band(bands[at])):
            for name, value in ("wavelength", band.centre), ("fwhm", band.width):
                if name in coords:
                    coords[name][at] = value
    return coords


OWN_ATTRS = "source", "sensor"  # each date's are coordinates of the whole array: date_source, date_sensor


@dataclass(frozen=True, eq=False)
class Series:
    times: np.ndarray  # ascending: datetime64[ns], or numbers where the steps have no dates
    parts: tuple[tuple[xr.DataArray, ...], ...]  # for each date, its scenes as they were opened
    grid: xr.DataArray
    bands: tuple[str, ...]
    source: str
    files: tuple[Location, ...] = ()  # those that the scenes' own readers do not name
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, times: Any, scenes: Sequence[xr.DataArray], source: str, files: Sequence[Location] = ()
    ) -> "Series":
        """Line up opened scenes. Of those that share a time, the first with data gives each pixel."""
        steps, which = np.unique(np.array(times), return_inverse=True)
        labels = date_labels(steps)
        names = [labels[step] for step in which]
        bands, grid = shared_bands(scenes, names), whole_grid(scenes, names)
        parts = defaultdict(list)
        for name, scene in zip(names, scenes, strict=True):
            parts[name].append(scene)
        notes = []
        if any(scene.sizes["band"] > len(bands) for scene in scenes):
            notes.append(f"The dates are unmixed on the bands that they all have: {', '.join(bands)}.")
        if any(scene.shape[:2] != grid.shape for scene in scenes):
            notes.append("The dates cover different ground, and lie on one grid that holds them all.")
        if twice := [label for label in labels if len(parts[label]) > 1]:
            notes.append(
                f"Scenes of one time are joined ({some_dates(twice)}): the first with data gives each pixel."
            )
        for note in notes:
            log.warning("%s", note)
        dates = tuple(tuple(parts[label]) for label in labels)
        return cls(steps, dates, grid, tuple(bands), source, tuple(files), tuple(notes))

    @property
    def labels(self) -> list[str]:
        return date_labels(self.times)

    @cached_property
    def scenes(self) -> list[xr.DataArray]:
        """One for each date, on the grid and the bands."""
        dates = zip(self.parts, self.labels, strict=True)
        return [fitted(parts, self.grid, self.bands, label) for parts, label in dates]

    def summary(self) -> dict[str, str]:
        """Lines for `inspect`."""
        labels, sensors = (
            self.labels,
            Counter(part.attrs.get("sensor") for date in self.parts for part in date),
        )
        lines = {"series": self.source, "dates": f"{len(labels)}: {listing(labels, 12)}"}
        lines["dates"] += f", to {labels[-1]}" * (len(labels) > 12)
        if len(sensors) > 1:
            lines["sensors"] = ", ".join(f"{name or 'unknown'} ({count})" for name, count in sensors.items())
        return lines

    def as_array(self) -> xr.DataArray:
        """Lazy (time, y, x, band). A coordinate of the bands that differs between dates gains `time`."""
        import dask.array as da

        first = self.scenes[0]
        coords: dict[Any, Any] = {"time": self.times, **self.grid.coords.variables}
        for name, coord in first.coords.variables.items():
            if coord.dims == ("band",) and all(name in scene.coords for scene in self.scenes):
                each = [scene[name].variable for scene in self.scenes]
                coords[name] = coord if all(map(coord.equals, each)) else xr.Variable.concat(each, "time")
        for name in OWN_ATTRS:
            coords[f"date_{name}"] = "time", np.array([s.attrs.get(name, "") for s in self.scenes], object)
        attrs: dict[Any, Any] = {
            key: value
            for key, value in first.attrs.items()
            if all(scene.attrs.get(key) == value for scene in self.scenes)
        }
        attrs = {"format": "series", "scale_known": 0, "geometry": "unknown", "open_options": "{}"} | attrs
        notes: Any = attrs.get("notes", ())
        attrs |= {"source": self.source, "notes": [*notes, *self.notes]}
        values = da.stack([s.data if s.chunks else da.from_array(s.data, name=False) for s in self.scenes])
        return xr.DataArray(values, coords, ("time", *first.dims), first.name, attrs)

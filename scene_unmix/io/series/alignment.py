"""Brings dates onto one grid and one set of bands. Nothing is resampled: pixels are only moved and picked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.geo import georef
from scene_unmix.io.scenes.product import Cube, Layout
from scene_unmix.io.scenes.window import WindowReader, digest, lazy_array, window_reader
from scene_unmix.io.sensors import band_key, sensor_named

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
    wkt, transform = georef.georeferencing(first)
    assert transform
    matrix, shape = np.reshape(transform, (2, 3)).copy(), (stop - start).tolist()
    matrix[:, 0] += matrix[:, 1:] @ start[::-1]
    coords = georef.map_coords(wkt, tuple(matrix.ravel().tolist()), shape)
    return xr.DataArray(np.broadcast_to(False, shape), coords, ("y", "x"))


def corner_in(grid: xr.DataArray, scene: xr.DataArray, label: str) -> tuple[int, int]:
    """The row and column of the grid at which the scene begins."""
    own = grid_of(scene)
    (wkt, ours), (grid_wkt, theirs) = georef.georeferencing(own), georef.georeferencing(grid)
    if not georef.same_crs(wkt, grid_wkt):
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

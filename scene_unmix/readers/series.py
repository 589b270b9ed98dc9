"""A series: scenes in order of time, on one grid and with the same bands."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_labels, some_dates
from scene_unmix.core.notes import Notes
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.core.windows import Window, shared_pixels, size_of, window_at
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.mosaic import Piece, lay_out, paint
from scene_unmix.readers.scenes.product import Cube, Layout
from scene_unmix.readers.scenes.reader import WindowReader, digest, lazy_array, window_reader
from scene_unmix.readers.sensors import band_key, sensor_named

OWN_ATTRS = "source", "sensor"  # each date's are coordinates of the whole array: date_source, date_sensor


@dataclass(frozen=True, eq=False)
class Series:
    times: np.ndarray  # ascending: datetime64[ns], or numbers where the steps have no dates
    parts: tuple[tuple[xr.DataArray, ...], ...]  # for each date, its scenes as they were opened
    grid: Grid
    bands: tuple[str, ...]
    source: str
    files: tuple[Location, ...] = ()  # those that the scenes' own readers do not name
    notes: Notes = field(default_factory=Notes)

    @classmethod
    def of(
        cls, times: Any, scenes: Sequence[xr.DataArray], source: str, files: Sequence[Location] = ()
    ) -> Series:
        """Line up opened scenes. Of those that share a time, the first with data gives each pixel."""
        steps, which = np.unique(np.array(times), return_inverse=True)
        labels = date_labels(steps)
        names = [labels[step] for step in which]
        bands, grid = _shared_bands(scenes, names), _whole_grid(scenes, names)
        parts = defaultdict(list)
        for name, scene in zip(names, scenes, strict=True):
            parts[name].append(scene)
        notes = Notes()
        if any(scene.sizes["band"] > len(bands) for scene in scenes):
            shared = ", ".join(bands)
            notes.guess("shared_bands", f"The dates are unmixed on the bands that they all have: {shared}.")
        if any(scene.shape[:2] != grid.shape for scene in scenes):
            text = "The dates cover different ground, and lie on one grid that holds them all."
            notes.guess("different_ground", text)
        if twice := [label for label in labels if len(parts[label]) > 1]:
            notes.guess(
                "joined_scenes",
                f"Scenes of one time are joined ({some_dates(twice)}): the first with data gives each pixel.",
            )
        notes.announce()
        dates = tuple(tuple(parts[label]) for label in labels)
        return cls(steps, dates, grid, tuple(bands), source, tuple(files), notes)

    @property
    def labels(self) -> list[str]:
        return date_labels(self.times)

    @cached_property
    def scenes(self) -> list[xr.DataArray]:
        """One for each date, on the grid and the bands."""
        dates = zip(self.parts, self.labels, strict=True)
        return [_fitted(parts, self.grid, self.bands, label) for parts, label in dates]

    def summary(self) -> dict[str, str]:
        """Lines for `inspect`."""
        labels = self.labels
        sensors = Counter(part.attrs.get("sensor") for date in self.parts for part in date)
        lines = {"series": self.source, "dates": f"{len(labels)}: {listing(labels, 12)}"}
        lines["dates"] += f", to {labels[-1]}" * (len(labels) > 12)
        if len(sensors) > 1:
            lines["sensors"] = ", ".join(f"{name or 'unknown'} ({count})" for name, count in sensors.items())
        return lines

    def as_array(self) -> xr.DataArray:
        """Lazy (time, y, x, band). A coordinate of the bands that differs between dates gains `time`."""
        import dask.array as da

        first = self.scenes[0]
        coords: dict[Any, Any] = {"time": self.times, **self.grid.coords}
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
        attrs |= {"source": self.source, "notes": [*notes, *self.notes.texts]}
        values = da.stack([s.data if s.chunks else da.from_array(s.data, name=False) for s in self.scenes])
        return xr.DataArray(values, coords, ("time", *first.dims), first.name, attrs)


def corner_in(grid: Grid, own: Grid, label: str) -> tuple[int, int]:
    """The row and column of the series' grid at which the scene of a date begins."""
    try:
        return own.corner_in(grid)
    except InputError as error:
        reason = {
            "crs": "it has another projection",
            "pixels": "its pixels have another size, or lie between the others'",
            "shape": "it has {} x {} pixels, and they {} x {}".format(*own.shape, *grid.shape),
            "coordinates": "its pixels have other coordinates",
        }[error.code]
        raise InputError(
            f"The scene of {label} is not on the grid of the other dates, as {reason}: warp the dates to one "
            "grid, with odc-stac, stackstac or gdalwarp, or unmix them one by one with `batch --like-first`",
            code=error.code,
        ) from None


def _whole_grid(scenes: Sequence[xr.DataArray], labels: Sequence[str]) -> Grid:
    """The smallest grid that holds every scene. Landsat frames a path and row anew on each date."""
    grids = [Grid.of(scene) for scene in scenes]
    corners = [corner_in(grids[0], grid, label) for grid, label in zip(grids, labels, strict=True)]
    return lay_out(grids, corners)[0]


def _fitted(scenes: Sequence[xr.DataArray], grid: Grid, bands: Sequence[str], label: str) -> xr.DataArray:
    """One date, from its scenes: NaN where they do not reach, and in any band that they lack."""
    corners = [corner_in(grid, Grid.of(scene), label) for scene in scenes]
    places = [_places(scene, bands, label) for scene in scenes]
    first = scenes[0]
    if corners == [(0, 0)] and first.shape[:2] == grid.shape and _band_keys(first) == list(bands):
        return first
    readers = [window_reader(scene) for scene in scenes]
    pieces = tuple(
        Piece(window_at(corner, reader.shape), partial(_read_bands, reader, own))
        for reader, corner, own in zip(readers, corners, places, strict=True)
    )
    if not any(shared_pixels(piece.place, window_at((0, 0), grid.shape)) for piece in pieces):
        raise InputError(f"The scene of {label} covers none of the series' ground: give it another output")
    chunks = (*readers[0].chunks, len(bands)) if readers[0].cube.layout.stored_chunks else None
    cube = _MosaicCube(pieces, Layout((*grid.shape, len(bands)), stored_chunks=chunks))
    files = tuple(file for reader in readers for file in reader.files)
    sources = [scene.data.name if scene.chunks else scene.data for scene in scenes]
    token = digest(*sources, list(zip(corners, places, strict=True)), grid.shape)
    values = lazy_array(WindowReader(cube, files=files), token)
    coords = {**_band_coords(first, places[0], bands), **grid.coords}
    return xr.DataArray(values, coords, first.dims, first.name, first.attrs)


@dataclass(frozen=True)
class _MosaicCube(Cube):
    pieces: tuple[Piece, ...]
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        height, width, bands = self.layout.shape
        window = slice(*index[0].indices(height)[:2]), slice(*index[1].indices(width)[:2])
        block = np.full((*size_of(window), bands), np.nan, np.float32)
        paint(np.moveaxis(block, 2, 0), window, self.pieces)
        return block


def _read_bands(reader: WindowReader, places: Sequence[int], window: Window) -> np.ndarray:
    """A window of the bands at these places, as (band, y, x). A place of -1 gives NaN."""
    values = reader.read(*window)[..., places]
    values[..., np.less(places, 0)] = np.nan
    return np.moveaxis(values, 2, 0)


def _band_keys(scene: xr.DataArray) -> list[str]:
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


def _shared_bands(scenes: Sequence[xr.DataArray], labels: Sequence[str]) -> list[str]:
    shared = _band_keys(scenes[0])
    for scene, label in zip(scenes, labels, strict=True):
        shared = [key for key, place in zip(shared, _places(scene, shared, label), strict=True) if place >= 0]
    return shared


def _places(scene: xr.DataArray, bands: Sequence[str], label: str) -> list[int]:
    """Where the scene has each of the bands, or -1."""
    own = _band_keys(scene)
    places = [own.index(key) if key in own else -1 for key in bands]
    if 2 * places.count(-1) > len(places) or (len(places) > 1 and len(places) - places.count(-1) < 2):
        raise InputError(
            f"The scene of {label} has other bands than the rest of the series ({_listed(own)}, against "
            f"{_listed(bands)}): leave it out, or name its sensor or bands"
        )
    return places


def _listed(keys: Sequence[str]) -> str:
    return f"{len(keys)} unnamed" if " of " in keys[0] else ", ".join(keys[:14])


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

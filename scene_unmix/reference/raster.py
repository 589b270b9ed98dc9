"""A finer raster of classes or of fractions, as the cover of the pixels that it maps."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from scene_unmix.core.notes import Level, Notes
from scene_unmix.core.paths import Location
from scene_unmix.core.windows import windows
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.readers.regions import class_names
from scene_unmix.readers.scenes.formats.detect import open_product
from scene_unmix.readers.scenes.product import Product, Request
from scene_unmix.readers.scenes.reader import Decoding, WindowReader, values_in_box
from scene_unmix.reference.legend import IGNORED, Legend, checked, whole_of

_MOST_PIXELS = 100_000  # More would not change a score's third digit.
_MAPPED = 0.9  # of a pixel, at least
_FEWEST_POINTS, _MOST_POINTS = 10, 32  # along a pixel's side, at which the raster is read
_VALUES_AT_ONCE = 2**21
# Cells along a pixel's side. It is less than 1, for a raster of the same size in another projection.
_COARSEST = 0.7


def read_raster(source: Any, grid: Grid, legend: Legend, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """The centres of the pixels that the raster maps, and their cover (pixel, class)."""
    raster = _open(source)
    raster.notes.announce(Level.GUESS)
    bands = raster.band_count
    titles = [name or f"band {at + 1}" for at, name in enumerate(raster.band_names or [""] * bands)]
    found = [legend.find(f"band {at + 1}") for at in range(bands)]
    found = [legend.find_title(title) if at is None else at for title, at in zip(titles, found, strict=True)]
    of_codes = bands == 1 and found[0] is None
    if not of_codes and (strays := [title for title, at in zip(titles, found, strict=True) if at is None]):
        raise legend.unmatched(strays, "band")
    used = [band for band, position in enumerate(found) if position != IGNORED]
    names = class_names(source, raster) if of_codes else {}

    places, means = [np.zeros((0, 2))], [np.zeros((0, len(legend.names if of_codes else used)))]
    for centres, cells in _Sampler(raster, grid, notes).blocks():
        if of_codes:
            positions = _positions(cells[..., 0], names, legend)
            known = positions != IGNORED
            sums = np.column_stack([(positions == at).sum(axis=1) for at in range(len(legend.names))])
        else:
            known = np.isfinite(cells[..., used]).all(axis=2)
            sums = np.where(known[..., None], cells[..., used], 0).sum(axis=1, dtype=float)
        mapped = known.mean(axis=1) >= _MAPPED
        places.append(centres[mapped])
        means.append(sums[mapped] / known[mapped].sum(axis=1, keepdims=True))
    cover = np.concatenate(means)
    if not len(cover):
        raise InputError(f"it maps no pixel of the scene to {_MAPPED:.0%} or more: check where it lies")
    if not of_codes:
        cover = (cover * raster.gain + raster.offset) / (raster.scale or 1)
        titles = [titles[band] for band in used]
        cover = checked(cover / whole_of(cover, titles), titles, None, notes)
        cover = legend.gathered(cover, [found[band] or 0 for band in used])
    return np.concatenate(places), cover


def _open(source: Any) -> Product:
    if isinstance(source, Location):
        try:
            return open_product(source, Request())
        except InputError:  # A single map in NetCDF or Zarr
            return open_product(source, Request(plane=True))
    if hasattr(source, "data_vars"):
        maps = [name for name, item in source.data_vars.items() if {"y", "x"} <= set(item.dims)]
        source = source["class_fraction"] if "class_fraction" in maps else source[maps].to_dataarray()
    if not hasattr(source, "dims"):
        return open_product(source, Request(plane=True))
    if source.ndim != 3:
        name = source["class"].item() if "class" in source.coords else source.name
        return replace(open_product(source, Request(plane=True)), band_names=[str(name or "")])
    dim = next(dim for dim in source.dims if dim not in ("y", "x"))
    names = source[dim].values if source[dim].dtype.kind in "OUT" else source.attrs.get("long_name")
    bands = source.drop_vars(dim, errors="ignore").rename({dim: "band"})
    return replace(
        open_product(bands, Request()), band_names=None if names is None else list(np.ravel(names))
    )


def _positions(codes: np.ndarray, names: dict[int, str], legend: Legend) -> np.ndarray:
    """Each cell's class. A code is matched by its number, and then by its name."""
    present, inverse = np.unique(codes, return_inverse=True)
    if np.any(present % 1 > 0):
        raise legend.unmatched(["band 1"], "band")
    found = {}
    for code in present[np.isfinite(present)].astype(int).tolist():
        name = names.get(code, str(code))
        tries = legend.find(code), legend.find(name) if name else IGNORED
        found[code] = next((position for position in tries if position is not None), None)
    if strays := [names.get(code) or str(code) for code, position in found.items() if position is None]:
        raise legend.unmatched(strays, "code")
    return np.array([*found.values(), IGNORED], np.int16)[inverse].reshape(codes.shape)


class _Sampler:
    """Reads the raster at a lattice of points in each pixel, which holds for any projection or rotation."""

    def __init__(self, raster: Product, grid: Grid, notes: Notes) -> None:
        self._grid, self._its = grid, raster.grid
        self._reader = WindowReader(raster.cube, Decoding(raster.fill, guess_fill=False), tuple(raster.masks))
        self._by_map = grid.on_map and self._its.on_map
        self._scale = np.divide(self._its.shape, grid.shape)[::-1]
        if not self._by_map and (self._scale[0] != self._scale[1] or self._scale[0] % 1):
            raise InputError(
                f"it has {self._its.shape[0]} rows and {self._its.shape[1]} columns but the scene "
                f"{grid.shape[0]} and {grid.shape[1]}, and they are not both on a map: georeference them"
            )
        low, high = self._extent()
        step = max(1, math.ceil(math.sqrt(np.prod(high - low) / _MOST_PIXELS)))
        self._cols, self._rows = (np.arange(start, end, step) for start, end in zip(low, high, strict=True))
        if step > 1:
            notes.info("thinned_raster", f"The raster is compared at every pixel in {step}, down and across.")
        cells = (
            np.sqrt(np.abs(np.linalg.det(self._steps((low + high)[None] / 2)[1][0])))
            if all(high > low)
            else 1
        )
        if not cells >= _COARSEST:
            raise InputError(
                f"its cells are {1 / cells:.3g} times as wide as the scene's: give a finer raster"
            )
        whole = max(1, round(cells))  # Where the grids line up, each cell then counts exactly once.
        self._points = min(whole * math.ceil(_FEWEST_POINTS / whole), _MOST_POINTS)
        widest = max(cells * step, self._points) * math.sqrt(raster.band_count)
        self._side = max(1, int(math.sqrt(_VALUES_AT_ONCE) / widest))

    def _extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The scene's columns and rows that the raster may reach. A land-cover map may span a continent."""
        size = np.array(self._grid.shape[::-1])
        if self._by_map:
            net = np.stack(np.meshgrid(*(np.linspace(0, side, 33) for side in self._its.shape[::-1])), -1)
            places = self._grid.places(self._its.coordinates(net.reshape(-1, 2)), self._its.map_crs)
            if np.isfinite(places).all():
                low, high = np.floor(places.min(axis=0)), np.ceil(places.max(axis=0))
                return np.clip(low, 0, size).astype(int), np.clip(high, 0, size).astype(int)
        return np.zeros(2, int), size

    def _steps(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where pixels' centres lie among the raster's cells, and the steps there for a column and a row."""
        places = np.concatenate([centres, centres + np.array([0.5, 0]), centres + np.array([0, 0.5])])
        if self._by_map:
            places = self._its.places(self._grid.coordinates(places), self._grid.map_crs)
        middle, right, below = np.split(places if self._by_map else places * self._scale, 3)
        return middle, 2 * np.stack([right - middle, below - middle], axis=1)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pixels' centres, with the raster's values in them (pixel, point, band): NaN where it has none."""
        along = (np.arange(self._points) + 0.5) / self._points - 0.5
        offsets = np.stack(np.meshgrid(along, along), -1).reshape(-1, 2)
        for rows, cols in windows((len(self._rows), len(self._cols)), (self._side, self._side)):
            centres = np.stack(np.meshgrid(self._cols[cols], self._rows[rows]), -1).reshape(-1, 2) + 0.5
            middle, steps = self._steps(centres)
            points = middle[:, None] + offsets @ steps
            if not (inside := self._its.holds(points)).any():
                continue
            across, down = points[inside].astype(int).T
            cells = np.full((*inside.shape, self._reader.shape[2]), np.nan, np.float32)
            cells[inside] = values_in_box(down, across, self._reader.read)
            yield centres, cells

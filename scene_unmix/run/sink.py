"""Where a run's maps go, a tile at a time: to a Zarr store, to memory, or to stay on the cluster."""

import math
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import dask
import dask.array as da
import google_crc32c
import numpy as np
import xarray as xr
import zarr
from numcodecs import Zstd

from scene_unmix.core.folder import Folder
from scene_unmix.core.windows import Window, size_of
from scene_unmix.matching.match import Match
from scene_unmix.model.library import class_codes, class_names
from scene_unmix.model.options import Options
from scene_unmix.model.recipe import Recipe
from scene_unmix.result.schema import CORRECTED_MAPS, MAPS, UNCORRECTED, Map, flag_attrs
from scene_unmix.result.tally import has_data
from scene_unmix.solver.tile import Box

ZSTD_LEVEL = 1
# As Zarr's metadata name them. Zstandard alone lets most altered bytes through.
COMPRESSORS = {"name": "zstd", "configuration": {"level": ZSTD_LEVEL, "checksum": False}}, {"name": "crc32c"}
# Beyond so many files for each tile, a layer's planes share one:
_FEW_BLANKS, _FEW_PLANES = 16, 256
BLANK_BYTES = 32 * 2**20  # In memory, blank planes beyond this are made only when they are read.

Planes = dict[str, np.ndarray]  # (plane, y, x) of one tile, by the name of the map


@dataclass(frozen=True)
class Layer:
    """One map. Only the planes at `rows` are computed. The others are blank: 0, or NaN without data."""

    name: str
    size: int
    rows: np.ndarray
    sharded: bool = False  # whether a tile's planes share one file, in which the blank ones are stored once

    @property
    def map(self) -> Map:
        return MAPS[self.name]

    @property
    def source(self) -> str:
        """The name under which the unmixing computes it."""
        return self.name.removeprefix(UNCORRECTED)

    @property
    def lookup(self) -> np.ndarray:
        """For each plane, its position among the computed ones, after which comes the blank one."""
        positions = np.full(self.size, len(self.rows))
        positions[self.rows] = np.arange(len(self.rows))
        return positions

    def is_sharded(self, in_series: bool) -> bool:
        """In a series a tile's planes share a file on every date, whichever of them that date needs."""
        return bool(self.map.dim) if in_series else self.sharded


def layers_of(match: Match, recipe: Recipe, options: Options, gaps: bool = False) -> tuple[Layer, ...]:
    """The maps that unmixing gives. `gaps` is whether the scene may have pixels without data."""
    layers, with_shade = [], np.r_[recipe.rows, recipe.shade_rows[:1]].astype(int)
    for name, kind in MAPS.items():
        asked_for = not kind.option or getattr(options, kind.option, False)
        if not asked_for or (kind.of_spectra and options.maps == "classes"):
            continue
        rows = with_shade if name.endswith("abundance") else recipe.rows
        size, rows = {
            "endmember": (len(match.names), rows),
            "class": (len(class_names(match)), np.unique(class_codes(match)[rows])),
            None: (1, np.zeros(1, int)),
        }[kind.dim]
        sharded = len(rows) > _FEW_PLANES or (gaps and size - len(rows) > _FEW_BLANKS)
        layers += [Layer(name, size, rows, sharded)] if size else []
    return tuple(layers)


@dataclass(frozen=True)
class Sink:
    """A tile is a chunk, so no two tiles share a file. The store's metadata come last."""

    layers: tuple[Layer, ...]
    shape: Sequence[int]
    tile: Sequence[int]
    folder: Folder | None = None  # Without one, a tile's task returns its planes.
    slot: int | None = None  # of the date, in a series
    on_cluster: bool = False  # whether returned planes stay where they were computed

    def before_correction(self) -> Sink:
        """The sink that keeps the maps which a correction replaces under their other names."""
        names = {name: UNCORRECTED + name for name in CORRECTED_MAPS}
        layers = (replace(layer, name=names.get(layer.name, layer.name)) for layer in self.layers)
        return replace(self, layers=tuple(layers))

    def of_correction(self) -> Sink:
        """The sink for their corrected maps, in which every class has a plane."""
        before = (layer for layer in self.layers if layer.name != layer.source)
        layers = (replace(layer, name=layer.source, rows=np.arange(layer.size)) for layer in before)
        return replace(self, layers=tuple(layers))

    def put(self, window: Window, planes: Planes, box: Box | None = None) -> tuple[Planes, dict[str, int]]:
        """Deliver a tile. Returns its planes, or else the checksum of each file that was written.

        `planes` include the flags, and may cover only the `box` of the tile that has data.
        """
        if self.folder is None:
            return {name: _uncropped(values, box) for name, values in planes.items()}, {}
        self.folder.check_shared()
        blank, files = _uncropped(_blank_plane(planes), box), {}
        where = "/".join(str(span.start // side) for span, side in zip(window, self.tile, strict=True))
        for layer in self.layers:
            for lead, data in self._encoded(layer, planes[layer.source], blank, box):
                name = f"{layer.source}/c/{lead}{where}"
                self.folder.put(self._path(name), data)
                files[name] = zlib.crc32(data)
        return {}, files

    def holds(self, files: Mapping[str, int]) -> bool:
        """Whether files are as `put` wrote them. A power cut may have taken some."""
        assert self.folder
        return all(zlib.crc32(self.folder.get(self._path(name)) or b"") == was for name, was in files.items())

    def _path(self, name: str) -> str:
        """In the store, of a chunk that is named as in a single, uncorrected scene."""
        source, place = name.split("/c/")
        array = next(layer.name for layer in self.layers if layer.source == source)
        return f"{array}/c/{place}" if self.slot is None else f"{array}/c/{self.slot}/{place}"

    def _encoded(
        self, layer: Layer, planes: np.ndarray, blank: np.ndarray, box: Box | None
    ) -> Iterator[tuple[str, bytes]]:
        """A tile's files, each with its place along the map's first axis if it has one."""
        encoded_blank = _encode(blank, self.tile)
        # Most spectra of a large library are absent from most tiles.
        used = (np.fmax.reduce(planes, axis=(1, 2)) > 0) | (layer.map.dtype != np.float32)
        chunks = [
            _encode(_uncropped(plane, box), self.tile) if kept else encoded_blank
            for plane, kept in zip(planes, used, strict=True)
        ]
        if layer.is_sharded(self.slot is not None):
            stored = [*(chunks[at] for at in np.flatnonzero(used)), encoded_blank]
            places = np.r_[np.where(used, np.cumsum(used) - 1, -1), -1][layer.lookup]
            sizes = np.array([len(data) for data in stored])
            index = np.stack([np.cumsum(sizes) - sizes, sizes], axis=1)[places].astype("<u8").tobytes()
            yield "0/", b"".join([*stored, index, _checksum(index)])
            return
        # A missing chunk reads as 0. Computed ones are always written, to replace what a broken run left.
        chunks, lookup = [*chunks, encoded_blank], layer.lookup
        for row in range(layer.size) if np.isnan(blank).any() else layer.rows.tolist():
            yield f"{row}/" if layer.map.dim else "", chunks[lookup[row]]

    def collect(self, small: xr.Dataset, tiles: Iterable[tuple[int, Window, Any]]) -> xr.Dataset:
        """`small` with the maps that were not stored.

        Each tile is its date, its window and what its task returned, or on a cluster the future of that.
        """
        dates, maps = small.sizes.get("time", 1), {}
        stacks = self._on_cluster(list(tiles)) if self.on_cluster else self._in_memory(tiles, dates)
        for layer, planes in zip(self.layers, stacks, strict=True):
            blank_bytes = 4 * (layer.size - planes.shape[1]) * math.prod(self.shape)
            if blank_bytes > BLANK_BYTES and not self.on_cluster:
                planes = da.from_array(planes, chunks=(1, 1, -1, -1), name=False)
            if not np.array_equal(layer.rows, np.arange(layer.size)):
                planes = planes[:, layer.lookup]
            dims = ("time",) * ("time" in small.dims) + layer.map.dims
            planes = planes[slice(None) if "time" in dims else 0, slice(None) if layer.map.dim else 0]
            maps[layer.name] = dims, planes, _attrs(layer, small)
        return xr.Dataset(maps | dict(small.data_vars.variables), small.coords, small.attrs)

    def _in_memory(self, tiles: Iterable[tuple[int, Window, Any]], dates: int) -> list[Any]:
        stacks: list[Any] = [
            np.full((dates, _held_planes(layer), *self.shape), layer.map.empty, layer.map.dtype)
            for layer in self.layers
        ]
        for date, window, tile in tiles:
            for layer, stack in zip(self.layers, stacks, strict=True):
                stack[date, :, *window] = _planes_of(tile, layer)
        return stacks

    def _on_cluster(self, tiles: Sequence[tuple[int, Window, Any]]) -> Iterator[Any]:
        for layer in self.layers:
            rows: dict[int, list[Any]] = {}
            for _, window, future in sorted(tiles, key=lambda tile: [span.start for span in tile[1]]):
                task, shape = dask.delayed(_planes_of)(future, layer), (_held_planes(layer), *size_of(window))
                rows.setdefault(window[0].start, []).append(da.from_delayed(task, shape, layer.map.dtype))
            yield da.block(list(rows.values())).rechunk({0: 1})[None]

    def stored_array(self, layer: Layer, small: xr.Dataset) -> Any:
        """A map as a Zarr array, while its chunks are in the store and its metadata are not yet."""
        assert self.folder
        path = zarr.storage.StorePath(self.folder.location.zarr_store(), layer.name)
        metadata = self._create(zarr.storage.MemoryStore(), layer, small).metadata
        return zarr.Array.from_dict(path, metadata.to_dict())

    def metadata(self, small: xr.Dataset) -> dict[str, bytes]:
        """The files of the store, by name, other than the maps' chunks."""
        files: dict[str, Any] = {}
        store = zarr.storage.MemoryStore(files)
        small = small.compute(scheduler="synchronous")  # A worker would write to a copy of the store.
        texts = {name: one.astype(object) for name, one in small.variables.items() if one.dtype.kind == "U"}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            encoding = {name: {"compressors": COMPRESSORS} for name in small.variables}
            small.assign_coords(texts).to_zarr(store, zarr_format=3, consolidated=False, encoding=encoding)
            for layer in (*self.layers, *self.of_correction().layers):
                self._create(store, layer, small)
            zarr.consolidate_metadata(store)
        return {name: buffer.to_bytes() for name, buffer in files.items()}

    def _create(self, store: Any, layer: Layer, small: xr.Dataset) -> Any:
        dates = (small.sizes["time"],) if "time" in small.dims else ()
        lead = (layer.size,) if layer.map.dim else ()
        return zarr.create_array(
            store,
            name=layer.name,
            shape=(*dates, *lead, *self.shape),
            dtype=layer.map.dtype,
            chunks=(*(1 for _ in dates + lead), *self.tile),
            shards=(*(1 for _ in dates), *lead, *self.tile) if layer.is_sharded(bool(dates)) else None,
            compressors=cast(Any, COMPRESSORS),
            fill_value=layer.map.empty if dates else 0,  # An empty date has no files.
            dimension_names=("time",) * len(dates) + layer.map.dims,
            attributes=_attrs(layer, small),
        )


def _attrs(layer: Layer, small: xr.Dataset) -> dict[str, Any]:
    attrs = {"long_name": layer.map.long_name} | (flag_attrs() if layer.name == "flags" else {})
    return attrs | {"grid_mapping": "spatial_ref"} if "spatial_ref" in small.coords else attrs


def _held_planes(layer: Layer) -> int:
    return min(layer.size, len(layer.rows) + 1)


def _planes_of(tile: Any, layer: Layer) -> np.ndarray:
    """The computed planes, and then the blank one if the layer has any."""
    planes = tile.planes[layer.source]
    return planes if len(planes) == layer.size else np.concatenate([planes, _blank_plane(tile.planes)[None]])


def _blank_plane(planes: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.where(has_data(planes["flags"][0]), np.float32(0), np.float32(np.nan))


def _uncropped(planes: np.ndarray, box: Box | None) -> np.ndarray:
    """Planes (..., y, x) of a box as those of its tile, with no data around them."""
    if box is None or box.is_whole:
        return planes
    fill = MAPS["flags"].empty if planes.dtype == np.uint8 else np.nan
    whole = np.full((*planes.shape[:-2], *box.shape), fill, planes.dtype)
    whole[..., box.rows, box.cols] = planes
    return whole


def _encode(plane: np.ndarray, chunk: Sequence[int]) -> bytes:
    whole = np.zeros(chunk, plane.dtype.newbyteorder("<"))
    whole[: plane.shape[0], : plane.shape[1]] = plane
    packed = Zstd(level=ZSTD_LEVEL).encode(whole)
    return packed + _checksum(packed)


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")

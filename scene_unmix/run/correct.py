"""Corrects finished maps with what reference plots teach."""

import json
import warnings
from collections import UserDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any

import dask
import numpy as np
import xarray as xr

from scene_unmix.core.folder import ROOT, Folder
from scene_unmix.core.paths import Location
from scene_unmix.core.windows import Window, spans, windows
from scene_unmix.errors import InputError
from scene_unmix.matching.resample import like_bands
from scene_unmix.matching.usable_bands import band_coord
from scene_unmix.readers.scenes.reader import WindowReader, window_reader
from scene_unmix.reference.correction import Correction, Record
from scene_unmix.result.schema import UNCORRECTED
from scene_unmix.run.cluster.runner import Future, Runner
from scene_unmix.run.output import RECORDS
from scene_unmix.run.request import Correcting, Scenes
from scene_unmix.run.tasks import Reading

COVER, ERROR = CORRECTED = "class_fraction", "class_fraction_error"
_VALUES_AT_ONCE = 2**21
_TILES_A_THREAD = 4  # in hand at once, which bounds what is sent ahead


@dataclass(frozen=True)
class Tile:
    date: int | None
    window: Window

    @property
    def index(self) -> tuple[Any, ...]:
        """Its place in any map."""
        return (*(() if self.date is None else (self.date,)), ..., *self.window)


@dataclass(frozen=True)
class Corrected:
    planes: dict[str, np.ndarray]
    sums: np.ndarray  # over the unflagged pixels: of each class, of how unlike the plots they are, and of 1


def correct(
    correction: Correction,
    bands: np.ndarray,
    scene: WindowReader | np.ndarray,
    tile: Tile,
    maps: Mapping[str, Any],
) -> Corrected:
    """`maps` are the tile's, with its flags. `bands` are the correction's in the scene, or -1."""
    cover, usable = maps[COVER], maps["flags"] == 0
    planes = {name: np.array(maps[name]) for name in CORRECTED if name in maps}
    unlike = 0.0
    if np.isfinite(cover).any():
        block = scene if isinstance(scene, np.ndarray) else Reading(scene, 0).read(tile.window)
        for rows in spans(len(block), max(1, _VALUES_AT_ONCE // block[0].size)):
            spectra = block[rows][..., bands].reshape(-1, len(bands))
            spectra[:, bands < 0] = np.nan
            flat = {name: values[:, rows].reshape(len(cover), -1).T for name, values in planes.items()}
            flat[COVER], trust = correction.apply(flat[COVER], spectra)
            unlike += (1 - trust[usable[rows].ravel()]).sum()
            if ERROR in flat:
                flat[ERROR] = correction.errors(flat[COVER], trust, flat[ERROR])
            for name, values in flat.items():
                planes[name][:, rows] = values.T.reshape(len(cover), -1, cover.shape[2])
    return Corrected(
        planes, np.append(planes[COVER][:, usable].sum(axis=1, dtype=float), [unlike, usable.sum()])
    )


def _sums_of(corrected: Corrected) -> np.ndarray:
    return corrected.sums


def _bands_in(record: Record, scene: xr.DataArray, used: np.ndarray) -> np.ndarray:
    """Another multispectral sensor has like bands in other places."""
    bands, centres, widths = (
        np.array(record.bands),
        band_coord(scene, "wavelength"),
        band_coord(scene, "fwhm"),
    )
    if "sensor" in scene.attrs and len(record.fwhm) and centres is not None and widths is not None:
        same = np.array_equal(centres.take(bands, mode="clip"), record.wavelength)
        bands = bands if same else like_bands(record.wavelength, record.fwhm, centres, widths)
    return np.where(np.isin(bands, used), bands, -1)


def correct_tiles(
    task: Callable[..., Corrected],
    argument: Callable[[Tile, str], Any],
    record: Record,
    result: xr.Dataset,
    scenes: Scenes,
    side: Sequence[int],
    runner: Runner,
) -> Iterator[tuple[Tile, Future, np.ndarray]]:
    """Run `task` as `correct` on each tile of the dates at hand. `argument` makes its last for a worker.

    Gives each tile with its future and its sums.
    """
    correction, homes = (
        runner.share(record.correction),
        [w.address for w in runner.workers() for _ in range(w.threads)],
    )

    def calls() -> Iterator[tuple[Any, ...]]:
        count = 0
        for date, scene in enumerate(scenes):
            if scene is None:
                continue
            reader, bands = window_reader(scene), _bands_in(record, scene, result["band"].values)
            shared = None if reader.in_memory and not runner.in_process else runner.share(reader)
            for window in windows(reader.shape[:2], (side[0], side[1])):
                tile, home = Tile(date if "time" in result.dims else None, window), homes[count % len(homes)]
                pixels = runner.send(reader.read(*window), home) if shared is None else shared
                count += 1
                yield home, correction, bands, pixels, tile, argument(tile, home)

    waiting = calls()
    while batch := list(islice(waiting, _TILES_A_THREAD * len(homes))):
        futures = runner.map(task, batch)
        sums = runner.gather(
            runner.map(_sums_of, [(call[0], f) for call, f in zip(batch, futures, strict=True)])
        )
        yield from zip((call[4] for call in batch), futures, sums, strict=True)


def mean_cover(sums: np.ndarray, like: xr.DataArray) -> np.ndarray:
    """From each date's sums. Where no pixel counts, it is as the uncorrected cover `like` has it."""
    means = sums[:, :-2] / np.maximum(sums[:, -1:], 1)
    return np.where(sums[:, -1:] > 0, means, like.values.reshape(means.shape)).reshape(like.shape)


def correct_held(
    correcting: Correcting, result: xr.Dataset, scenes: Scenes, runner: Runner, lazy: bool = False
) -> xr.Dataset:
    """The maps of a `lazy` result are on the cluster, and so will the corrected ones be."""
    names = [name for name in CORRECTED if name in result]
    client = runner.share(COVER).client if lazy else None
    with client.as_current() if client else nullcontext():
        record = correcting.record(result, scenes)

    def maps_of(tile: Tile, home: str) -> Any:
        maps = {name: result[name].data[tile.index] for name in (*names, "flags")}
        if client:
            return client.compute(dask.delayed(maps))
        # Dask would send the items of a plain dict one by one.
        return runner.send(UserDict({name: np.asarray(values) for name, values in maps.items()}), home)

    sums, futures = np.zeros((len(scenes), len(record.classes) + 2)), []
    maps: dict[str, Any] = (
        {} if client else {name: np.empty(result[name].shape, np.float32) for name in names}
    )
    for tile, future, part in correct_tiles(
        correct, maps_of, record, result, scenes, result.attrs["tile"], runner
    ):
        sums[tile.date or 0] += part
        if client:
            futures.append((tile, future))
            continue
        for name, planes in runner.gather([future])[0].planes.items():
            maps[name][tile.index] = planes
    maps = maps or {name: _lazy(name, futures, len(record.classes)) for name in names}
    maps["class_cover"] = mean_cover(sums, result["class_cover"])
    before = {name: result[name].variable for name in maps}
    after = {name: before[name].copy(data=values) for name, values in maps.items()}
    for name, variable in before.items():
        after[UNCORRECTED + name] = variable.copy(deep=False)
        after[UNCORRECTED + name].attrs["long_name"] += ", uncorrected"
    return result.assign(after).assign_attrs(correcting.attributes(record, result, sums))


def _planes(corrected: Corrected, name: str) -> np.ndarray:
    return corrected.planes[name]


def _lazy(name: str, futures: list[tuple[Tile, Any]], classes: int) -> Any:
    import dask.array as da

    rows: dict[int, list[Any]] = {}
    for tile, future in futures:
        shape = classes, *(span.stop - span.start for span in tile.window)
        block = da.from_delayed(dask.delayed(_planes)(future, name), shape, np.float32)
        rows.setdefault(tile.window[0].start, []).append(block)
    return da.block(list(rows.values())).rechunk({0: 1})


_MEMO = f"{RECORDS}/correction.json"


@dataclass(frozen=True)
class Diverted(Folder):
    """The store as the unmixing sees it: what is to be corrected goes under the uncorrected name."""

    inner: Folder

    def put(self, name: str, data: Any, durable: bool = False) -> None:
        self.inner.put(UNCORRECTED * (name.partition("/")[0] in CORRECTED) + name, data, durable)

    def get(self, name: str) -> bytes | None:
        return self.inner.get(UNCORRECTED * (name.partition("/")[0] in CORRECTED) + name)


@dataclass(frozen=True)
class _Maps:
    """Arrays whose chunks are in the store and whose metadata are not yet."""

    folder: Folder
    metadata: dict[str, bytes]

    def _array(self, name: str, store: Any, path: str) -> Any:
        import zarr

        return zarr.Array.from_dict(zarr.storage.StorePath(store, path), json.loads(self.metadata[name]))

    def uncorrected(self, name: str) -> Any:
        return self._array(name, self.folder.location.zarr_store(), UNCORRECTED * (name in CORRECTED) + name)

    def write(self, name: str, tile: Tile, planes: np.ndarray) -> None:
        """Through the folder, in which a file appears whole or not at all."""
        import zarr

        chunks: dict[str, Any] = {}
        self._array(name, zarr.storage.MemoryStore(chunks), name)[tile.index] = planes
        for key, data in chunks.items():
            self.folder.put(key, data.to_bytes())


def _correct_stored(
    correction: Correction, bands: np.ndarray, scene: WindowReader | np.ndarray, tile: Tile, maps: _Maps
) -> Corrected:
    with maps.folder.explained("read"):
        before = {name: maps.uncorrected(name)[tile.index] for name in maps.metadata}
    corrected = correct(correction, bands, scene, tile, before)
    for name, planes in corrected.planes.items():
        maps.write(name, tile, planes)
    return Corrected({}, corrected.sums)


def holds_correction(location: Location | None) -> bool:
    """Whether this is a series whose correction has been learnt."""
    return bool(location and Folder(location).get_json(_MEMO))


def correct_stored(
    correcting: Correcting,
    files: dict[str, bytes],
    folder: Folder,
    scenes: Scenes,
    runner: Runner,
) -> dict[str, bytes]:
    """Write the corrected maps, and return the store's other `files` as they now have to be.

    A series keeps its correction beside its records, and the dates that it gains later are corrected alike.
    """
    import dask.array as da
    import zarr
    from zarr.core.buffer import default_buffer_prototype

    buffers = {name: default_buffer_prototype().buffer.from_bytes(data) for name, data in files.items()}
    store = zarr.storage.MemoryStore(buffers)
    result = xr.open_zarr(store, chunks=None)
    maps = _Maps(folder, {name: files[f"{name}/{ROOT}"] for name in (*CORRECTED, "flags") if name in result})
    for name in maps.metadata:
        array = maps.uncorrected(name)
        result[name] = result[name].dims, da.from_array(array, array.shards or array.chunks, name=False)

    memo = folder.get_json(_MEMO)
    done, sums = len(memo.get("sums", ())), np.zeros((len(scenes), result.sizes["class"] + 2))
    if any(scene is None for scene in scenes[done:]) or not (memo or correcting.plots or correcting.carried):
        raise InputError(
            f"Some dates of {folder} are not yet corrected: give all its dates again, with --resume"
        )
    record = Record.from_json(memo["record"]) if memo else correcting.record(result, scenes)
    sums[:done], shared = np.reshape(memo.get("sums", ()), (done, sums.shape[1])), runner.share(maps)
    scenes, side = [None] * done + list(scenes[done:]), maps.uncorrected("flags").chunks[-2:]
    for tile, _, part in correct_tiles(
        _correct_stored, lambda *_: shared, record, result, scenes, side, runner
    ):
        sums[tile.date or 0] += part
    if "time" in result.dims:
        folder.put_json(_MEMO, {"record": record.to_json(), "sums": sums.tolist()})

    cover, replaced = mean_cover(sums, result["class_cover"]), (*CORRECTED, "class_cover")
    buffers |= {
        UNCORRECTED + name: data for name, data in buffers.items() if name.partition("/")[0] in replaced
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        group = zarr.open_group(store, mode="r+", use_consolidated=False)
        zarr.open_array(store, path="class_cover")[...] = cover
        for name in result.keys() & replaced:
            group[f"{UNCORRECTED}{name}"].attrs["long_name"] = (
                f"{group[name].attrs['long_name']}, uncorrected"
            )
        group.attrs.update(correcting.attributes(record, result, sums))
        zarr.consolidate_metadata(store)
    return {name: buffer.to_bytes() for name, buffer in buffers.items()}

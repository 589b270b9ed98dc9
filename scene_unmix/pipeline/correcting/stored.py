"""Correcting a result whose maps are stored, before its metadata make the store complete."""

import json
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.scenes.window import WindowReader
from scene_unmix.pipeline.cluster.runner import Runner
from scene_unmix.pipeline.correcting.request import Correcting, Scenes
from scene_unmix.pipeline.correcting.tiles import (
    CORRECTED,
    Corrected,
    Tile,
    correct,
    correct_tiles,
    mean_cover,
)
from scene_unmix.pipeline.store.folder import ROOT, Folder
from scene_unmix.pipeline.store.output import RECORDS
from scene_unmix.reference.correction import Correction
from scene_unmix.reference.record import UNCORRECTED, Record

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

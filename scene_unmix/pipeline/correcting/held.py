"""Correcting a result that is in memory, or held by a cluster."""

from collections import UserDict
from contextlib import nullcontext
from typing import Any

import dask
import numpy as np
import xarray as xr

from scene_unmix.pipeline.cluster.runner import Runner
from scene_unmix.pipeline.correcting.request import Correcting, Scenes
from scene_unmix.pipeline.correcting.tiles import (
    CORRECTED,
    COVER,
    Corrected,
    Tile,
    correct,
    correct_tiles,
    mean_cover,
)
from scene_unmix.reference.record import UNCORRECTED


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

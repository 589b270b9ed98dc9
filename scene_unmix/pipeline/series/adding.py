"""Which of the dates that are given a stored series still lacks."""

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import REQUESTS_AT_ONCE
from scene_unmix.io.scenes.window import window_reader
from scene_unmix.io.series.alignment import corner_in, grid_of
from scene_unmix.io.series.results import some_dates
from scene_unmix.io.series.series import Series
from scene_unmix.pipeline.inputs import Inputs
from scene_unmix.pipeline.series.dates import fingerprint

log = logging.getLogger(__name__)


def new_dates(
    series: Series, inputs: Inputs, common: xr.Dataset, done: list[xr.Dataset], store: str
) -> Series:
    """On the stored grid and bands. The dates that are done must be what they were."""

    def refusal(reason: str, fix: str = "") -> InputError:
        return InputError(f"Cannot resume {store}, since {reason}: {fix}pass --overwrite to start again")

    followed = common.attrs["series"]["like"], common.attrs.get("choices")
    if inputs.earlier and inputs.earlier.choices.to_json() not in followed:
        raise refusal("it has other choices than the result in like=", "leave that out, or ")
    if done and (done[0]["time"].dtype.kind == "M") != (series.times.dtype.kind == "M"):
        raise refusal("only one of it and the scene has dates along its time axis")
    shape = common.attrs["series"]["shape"]
    grid = xr.DataArray(np.broadcast_to(False, shape), dims=("y", "x"))
    grid = grid_of(grid.assign_coords(common.drop_dims(["band", "endmember"]).coords))
    corner = np.array(corner_in(grid, series.grid, series.labels[0]))
    beyond = np.any(corner < 0) or np.any(corner + series.grid.shape > shape)
    series = replace(series, grid=grid, bands=tuple(common.attrs["series"]["bands"]))
    if beyond:
        log.warning("The dates reach beyond the grid of %s, and are cropped to it.", store)

    known = {record["time"].values[()]: record.attrs["fingerprint"] for record in done}
    old = [index for index, step in enumerate(series.times) if step in known]
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        prints = pool.map(lambda index: fingerprint(window_reader(series.scenes[index])), old)
        changed = [index for index, now in zip(old, prints, strict=True) if now != known[series.times[index]]]
    if changed:
        labels = np.array(series.labels)[changed].tolist()
        raise refusal(f"the scene has changed on {some_dates(labels)}", "give only the new dates, or ")
    new = np.setdiff1d(np.arange(len(series.times)), old).astype(int)
    if len(new) and done:
        log.info("%s has %d dates, and gains %d.", store, len(done), len(new))
    return replace(series, times=series.times[new], parts=tuple(series.parts[index] for index in new))

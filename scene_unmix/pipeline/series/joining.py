"""The result of a series, from its common part and the records of its dates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.io.series.results import PER_DATE, pooled_attrs
from scene_unmix.pipeline.series.cloud import hazy
from scene_unmix.pipeline.series.store import stored_layer
from scene_unmix.pipeline.store.dataset import no_data
from scene_unmix.pipeline.store.layers import Layer

_OF_LIBRARY = "class_confusion"  # the same on every date
_OF_UNFLAGGED = "class_cover", "mean_fraction"


def layers_of(common: xr.Dataset) -> tuple[Layer, ...]:
    sizes = common.attrs["series"]["layers"]
    return tuple(stored_layer(Layer(name, size, np.arange(size), False)) for name, size in sizes.items())


def joined(common: xr.Dataset, dates: Sequence[xr.Dataset]) -> xr.Dataset:
    """In the order of `dates`. It has maps if their records do."""
    full = [date for date in dates if date.data_vars]
    first, size = min(full, key=lambda date: date["time"].values), math.prod(common.attrs["series"]["shape"])
    empty = _empty_like(first, layers_of(common), size)
    result = common.assign_coords(first.drop_dims("band").coords).assign_coords(
        time=np.array([date["time"].values for date in dates])
    )
    for name, item in first.data_vars.items():
        if name == _OF_LIBRARY:
            result[name] = item.variable
            continue
        each = (date.get(name, empty[name]) for date in dates)
        on_bands = (one.reindex(band=common["band"].values) if "band" in item.dims else one for one in each)
        result[name] = xr.Variable.concat([one.variable for one in on_bands], "time")
    for name, (text, blank) in PER_DATE.items():
        values = np.array([date.attrs.get(name, blank) for date in dates], object if blank == "" else None)
        result[name] = "time", values, {"long_name": text}
    clear = result["pixels"] - result["flagged_pixels"]
    for name in result.keys() & _OF_UNFLAGGED:
        result[name] = result[name].where(clear > 0)
    result["clear_share"] = (
        "time",
        clear.values / size,
        {"long_name": "share of pixels with data and no flag"},
    )
    whiter = hazy([date.attrs.get("colour", ()) for date in dates])
    result["hazy"] = (
        "time",
        whiter,
        {"long_name": "whiter than the clear dates, as under cloud, haze or snow"},
    )
    notes = np.array([_own_notes(date, common) for date in dates], object)
    result["date_notes"] = "time", notes, {"long_name": "notes that hold for this date only"}
    attrs = first.attrs | common.attrs | pooled_attrs(result)
    result.attrs = {
        key: value
        for key, value in attrs.items()
        if key not in ("fingerprint", "colour", "objective", "series")
    }
    return result


def _own_notes(date: xr.Dataset, common: xr.Dataset) -> str:
    said = {*common.attrs["notes"], *common.attrs["suspicions"]}
    notes = [text for text in (*date.attrs["notes"], *date.attrs.get("suspicions", ())) if text not in said]
    if (bands := date.sizes.get("band")) and bands < common.sizes["band"]:
        notes.append(f"This date has only {bands} of the series' {common.sizes['band']} bands.")
    return "\n".join(notes)


def _empty_like(date: xr.Dataset, layers: Sequence[Layer], size: int) -> xr.Dataset:
    fills: dict[Any, Any] = dict.fromkeys(date.data_vars, np.nan) | {"flag_pixels": 0}
    fills |= {layer.name: no_data(layer) for layer in layers if layer.name in date}
    empty = xr.full_like(date, fills)
    empty["flag_pixels"].loc["no_data"] = size
    return empty

"""The result of a series: made of its dates' results, and seen as one of them or as all of them pooled."""

from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.geo.grid import position_coords

# A scene's attributes that a series has for each date, with their long names and an empty date's values.
PER_DATE: dict[str, tuple[str, Any]] = {
    "pixels": ("pixels with data", 0),
    "flagged_pixels": ("pixels with data that have a flag", 0),
    "rmse": ("root mean square of the residual", np.nan),
    "outlier_share": ("share of the unflagged pixels' values taken as outliers", np.nan),
    "converged": ("whether the rounds reached the tolerance", True),
    "rounds": ("rounds taken", 0),
    "scene_source": ("where the date was read from", ""),
}
_OF_SERIES = "dates", "empty_dates"


def is_series(data: xr.Dataset | xr.DataArray) -> bool:
    return "time" in data.dims


def at_date(series: xr.Dataset, index: int) -> xr.Dataset:
    """One date, as the result of a single scene."""
    date = series.isel(time=index)
    own = {name: date[name].values.item() for name in PER_DATE if name in date}
    attrs = {name: value for name, value in series.attrs.items() if name not in _OF_SERIES} | own
    if "date_notes" in date:
        attrs["notes"] = [*attrs.get("notes", ()), *str(date["date_notes"].item()).splitlines()]
    date = date.drop_vars([*own, "date_notes", "clear_share", "hazy"], errors="ignore")
    date.attrs = attrs
    return date


def as_one(series: xr.Dataset) -> xr.Dataset:
    """The small variables of all the dates pooled, as if their pixels were one scene's. It has no maps."""
    pixels = series["pixels"]
    unflagged = pixels - series["flagged_pixels"]
    pooled = series.drop_dims("time")
    if "y" in series.dims and not {"y", "x"} <= set(pooled.dims):  # Only the maps told the grid's size.
        pooled = pooled.assign_coords(position_coords((series.sizes["y"], series.sizes["x"])))
    weights = {"mean_abundance": pixels, "mean_fraction": unflagged, "class_cover": unflagged}
    for name in weights.keys() & series.keys():
        pooled[name] = _mean(series[name], weights[name])
    pooled["peak_abundance"] = series["peak_abundance"].fillna(0).max("time")
    pooled["flag_pixels"] = series["flag_pixels"].sum("time")
    return pooled.assign_attrs(pooled_attrs(series))


def pooled_attrs(series: xr.Dataset) -> dict[str, Any]:
    """What a scene's attributes are for the whole of a series."""
    pixels, flagged = series["pixels"], series["flagged_pixels"]
    return {
        "dates": series.sizes["time"],
        "empty_dates": int((pixels == 0).sum()),
        "pixels": int(pixels.sum()),
        "flagged_pixels": int(flagged.sum()),
        "rmse": float(_mean(series["rmse"] ** 2, pixels)) ** 0.5,
        "outlier_share": float(_mean(series["outlier_share"], pixels - flagged)),
        "converged": bool(series["converged"].all()),
        "rounds": int(series["rounds"].max()),
    }


def _mean(values: xr.DataArray, weights: xr.DataArray) -> xr.DataArray:
    return (values.fillna(0) * weights).sum("time") / max(float(weights.sum()), 1)

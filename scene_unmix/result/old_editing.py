"""Results that a user has masked, clipped or cut with xarray, made whole and true again."""

from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.result.old_cover import NO_DATA, cover_dim, flag_masks, flags_of, has_data, map_names, tally
from scene_unmix.result.old_series import PER_DATE, at_date, is_series, pooled_attrs

_OPENED = "small_variables"
_DATED = {"class_cover", "uncorrected_class_cover", "mean_abundance", "peak_abundance", "mean_fraction"}
_DATED |= {"flag_pixels", "stripe", "clear_share", "date_notes", "hazy", *PER_DATE}
_SHARED = {
    "spectra",
    "noise_sigma",
    "class_confusion",
    "history_distance",
    "history_step",
    "history_residual",
}
_SAME_COVER = 1e-4


def repaired(result: xr.Dataset) -> xr.Dataset:
    """Undo what xarray does to the small variables and the flags, without reading a map where it can."""
    if "pixels" in result and not is_series(result):
        if "time" in result.coords:
            return at_date(repaired(result.expand_dims("time")), 0)
        # A composite of the dates. The mean of two flags is neither.
        result = result.drop_vars(["flags", "flag_pixels", "clear_share", *PER_DATE], errors="ignore")
    spread = {
        name: _gathered(result, name, dims) for name in map(str, result) if (dims := _gained(result, name))
    }
    if "flags" in result and result["flags"].dtype.kind == "f":
        if extra := set(result["flags"].dims) - {"time", "y", "x"}:
            raise InputError(
                f"The result was masked along '{extra.pop()}' too: give `where` a mask of y and x, and "
                "choose classes with `sel`"
            )
        spread["flags"] = result["flags"].variable.fillna(flag_masks(result).get(NO_DATA, 1)).astype(np.uint8)
    return result.assign(spread) if spread else result


def _gained(result: xr.Dataset, name: str) -> list[str]:
    if name not in _DATED | _SHARED:
        return []
    foreign = {"y", "x", "time"} if name in _SHARED else {"y", "x"}
    if name == "stripe":
        foreign = {"x" if result.attrs.get("stripes") == "rows" else "y"}
    gained = [str(dim) for dim in result[name].dims if dim in foreign]
    return gained if name != "stripe" or {"y", "x"} <= set(result[name].dims) else []


def _gathered(result: xr.Dataset, name: str, gained: list[str]) -> xr.Variable:
    variable = result[name].variable
    opened = result["endmember"].encoding.get(_OPENED, {}) if "endmember" in result.coords else {}
    if name in opened and set(opened[name].dims) == set(variable.dims) - set(gained):
        before = opened[name]
        labelled = [dim for dim in before.dims if dim in before.indexes and dim in result.indexes]
        before = before.reindex({dim: result.indexes[dim] for dim in labelled})
        if all(size == result.sizes[dim] for dim, size in before.sizes.items()):
            return before.variable
    if variable.dtype.kind in "OTU":
        return variable.compute().astype(object).fillna("").max(gained, skipna=False)
    kept = variable.fillna(-np.inf).max(gained).compute()  # Every value that the mask left is the same.
    return kept.where(kept > -np.inf, np.nan if name in _SHARED else 0)


def restated(result: xr.Dataset) -> xr.Dataset:
    """The result with figures that are those of its maps as they are now. It reads the cover once."""
    result = repaired(result)
    sums = tally(result).compute()
    if _agree(result, sums):
        return result
    known = has_data(result)
    maps = {name: result[name].variable.where(known) for name in map_names(result) if name != "flags"}
    result = result.assign(maps | ({"flags": flags_of(result)} if "flags" in result else {}))
    result = with_figures(result, figures(result, sums).compute())
    return result.assign_attrs(pooled_attrs(result)) if is_series(result) else result


def _agree(result: xr.Dataset, sums: xr.Dataset) -> bool:
    if any(result[name].chunks for name in _DATED & result.keys()):
        return False  # They would be measured again at each use.
    measured = figures(result, sums)
    stated: dict[Any, Any] = {
        name: result[name] if name in result else result.attrs.get(name) for name in measured
    }
    counts = [name for name in ("pixels", "flagged_pixels", "flag_pixels") if name in measured]
    return all(np.array_equal(stated[name], measured[name]) for name in counts) and (
        stated.get("class_cover") is None
        or np.ptp(np.nan_to_num([stated["class_cover"], measured["class_cover"]]), axis=0).max() < _SAME_COVER
    )


def figures(result: xr.Dataset, sums: xr.Dataset) -> xr.Dataset:
    """What a run states of its maps, lazily and from their `tally`, as far as the result holds the maps."""
    plane, clear = ("y", "x"), flags_of(result) == 0
    unflagged, with_data = (count.where(count > 0) for count in (sums["clear_area"], sums["pixels"]))
    found = sums.drop_vars(["covered", "clear_area", "flagged_area"])
    found["class_cover" if cover_dim(result) == "class" else "mean_fraction"] = sums["covered"] / unflagged
    maps = {name: result[name].variable.fillna(0) for name in map_names(result)}

    def mean(values: xr.Variable, count: xr.DataArray) -> xr.DataArray:
        return xr.DataArray(values.sum(plane, dtype=float)) / count

    if is_series(result):
        found["clear_share"] = sums["clear_area"] / (result.sizes["y"] * result.sizes["x"])
    if "uncorrected_class_fraction" in maps:
        found["uncorrected_class_cover"] = mean(maps["uncorrected_class_fraction"] * clear, unflagged)
    if "residual_rmse" in maps:
        found["rmse"] = mean(maps["residual_rmse"] ** 2, with_data) ** 0.5
    if "outlier_fraction" in maps:
        found["outlier_share"] = mean(maps["outlier_fraction"] * clear, unflagged)
    if "abundance" in maps:
        found["mean_abundance"] = mean(maps["abundance"], with_data)
        found["peak_abundance"] = maps["abundance"].max(plane)
        if "mean_fraction" not in found:
            alone = result.drop_dims("class")
            found["mean_fraction"] = tally(alone)["covered"] / unflagged
    return found


def with_figures(result: xr.Dataset, found: xr.Dataset) -> xr.Dataset:
    """A single scene keeps its numbers as attributes."""
    variables = {name: found[name].variable for name in found if found[name].ndim}
    for name in variables.keys() & result.keys():
        variables[name].attrs = result[name].attrs
    attrs = {name: np.nan_to_num(found[name].values).item() for name in found if not found[name].ndim}
    coords = (
        {"flag": list(flag_masks(result))} if "flag_pixels" in found and "flag" not in result.coords else {}
    )
    return result.assign(variables).assign_coords(coords).assign_attrs(attrs)

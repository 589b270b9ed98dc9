"""Opens a result, and refuses what is unfinished, has lost data or was written by a newer version."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scene_unmix.core.paths import Location, Source, locate
from scene_unmix.errors import InputError
from scene_unmix.result.edits import repaired, with_haze
from scene_unmix.result.folder import open_folder, stores_in
from scene_unmix.result.schema import FORMAT_VERSION, READABLE_VERSIONS
from scene_unmix.result.store import attach_data, open_metadata
from scene_unmix.result.view import Result

type AnyResult = Source | xr.Dataset | Result


class _Origin(NamedTuple):
    """Where a Dataset was opened. It is the `source` in a coordinate's encoding, which `where` keeps."""

    location: Location
    keep_hazy: bool


def open_result(
    source: Source | xr.Dataset, storage_options: Mapping[str, Any] | None = None, *, keep_hazy: bool = False
) -> xr.Dataset:
    """Open a stored result, whose maps stay lazy. A batch's folder opens as one mosaic or series.

    A dataset is checked, and what masking it with `where` did to all but its maps is undone.
    No pixel of a series' hazy dates is clear, unless `keep_hazy` overrules the test, as for a study of snow.
    """
    if isinstance(source, xr.Dataset):
        _check_kind("This dataset", source)
        dataset = _upgraded(view_of_maps(source, keep_hazy).dataset.copy())
        if keep_hazy and (origin := _origin_of(dataset)):
            dataset["endmember"].encoding["source"] = origin._replace(keep_hazy=True)
        return dataset
    if not (isinstance(source, str | Location) or hasattr(source, "__fspath__")):
        raise InputError(f"A result is a Dataset or the path of one, not {type(source).__name__}")
    location, open_store = locate(source, storage_options), partial(_open_store, keep_hazy=keep_hazy)
    dataset = open_folder(location, open_store) if stores_in(location) else open_store(location)
    if "endmember" in dataset.coords:
        dataset["endmember"].encoding["source"] = _Origin(location, keep_hazy)
    return dataset


def view_of(source: AnyResult) -> Result:
    return source if isinstance(source, Result) else Result(open_result(source))


def view_of_maps(dataset: xr.Dataset, keep_hazy: bool = False) -> Result:
    """Of any part of a result, even a single map."""
    return Result(with_haze(repaired(dataset, partial(_reopen, dataset)), keep_hazy))


def _origin_of(dataset: xr.Dataset) -> _Origin | None:
    origin = dataset["endmember"].encoding.get("source") if "endmember" in dataset.coords else None
    return origin if isinstance(origin, _Origin) else None


def _reopen(dataset: xr.Dataset) -> xr.Dataset | None:
    with suppress(InputError):
        if origin := _origin_of(dataset):
            return open_result(origin.location, keep_hazy=origin.keep_hazy)
    return None


def _open_store(location: Location, keep_hazy: bool) -> xr.Dataset:
    dataset = open_metadata(location)
    _check_kind(str(location), dataset)
    attach_data(location, dataset)
    if "time" in dataset.dims and not dataset.indexes["time"].is_monotonic_increasing:
        dataset = dataset.sortby("time")  # Dates are stored in the order in which they were added.
    return with_haze(_upgraded(dataset), keep_hazy)


def _upgraded(dataset: xr.Dataset) -> xr.Dataset:
    """With what formats 1 and 2 lack and can be worked out. All that they stored stays as it is."""
    for name in [name for name, item in dataset.items() if item.dtype.kind == "T"]:
        dataset[name] = dataset[name].variable.astype(object)  # Text of that type cannot be masked.
    result = Result(dataset)
    if result.attributes.format_version < 2 and "shade" not in dataset and result.has_abundance:
        unscaled = Result(dataset.drop_vars("class_fraction", errors="ignore"))  # Fractions sum to 1.
        dataset["shade"] = (1 - unscaled.amounts[0].sum(unscaled.dim, skipna=False)).clip(0)
    if result.attributes.format_version < 3 and "noise_sigma" in dataset:  # It held the library's misfit too.
        level = float(np.sqrt(np.mean(np.nan_to_num(dataset["noise_sigma"].values) ** 2)))
        dataset.attrs.setdefault("typical_residual", min(level, dataset.attrs.get("rmse", np.inf)))
    return dataset


def _check_kind(name: str, dataset: xr.Dataset) -> None:
    result, version = Result(dataset), dataset.attrs.get("format_version")
    if version is not None and not result.attributes.complete:
        raise InputError(f"{name} is unfinished: run the same command again with --resume", code="unfinished")
    if version is not None and version not in READABLE_VERSIONS and result.attributes.scene_unmix_version:
        raise InputError(
            f"{name} has format version {version} and only 1 to {FORMAT_VERSION} can be read: "
            "upgrade scene-unmix"
        )
    if version not in READABLE_VERSIONS or not (result.has_abundance or "class_fraction" in dataset):
        raise InputError(f"{name} is not a scene-unmix result: give what `run` or `unmix` made")

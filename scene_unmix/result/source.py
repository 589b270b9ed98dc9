"""Open a result, refusing what is unfinished, has lost data or was written by a newer version."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from scene_unmix.core.paths import Location, Source, locate
from scene_unmix.errors import InputError
from scene_unmix.result.old_editing import remember, repaired
from scene_unmix.result.old_joining import open_joined, stores_in
from scene_unmix.result.store import attach_data, open_metadata

FORMAT_VERSION = 3
READABLE_VERSIONS = tuple(range(1, FORMAT_VERSION + 1))


def open_result(source: Source | xr.Dataset, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a stored result, whose maps stay lazy. A batch's folder opens as one mosaic or series.

    A dataset is checked, and what masking it with `where` did to all but its maps is undone.
    """
    if isinstance(source, xr.Dataset):
        _check_kind("This dataset", source)
        return repaired(source)
    if not (isinstance(source, str | Location) or hasattr(source, "__fspath__")):
        raise InputError(f"A result is a Dataset or the path of one, not {type(source).__name__}")
    location = locate(source, storage_options)
    return remember(open_joined(location, _open_store) if stores_in(location) else _open_store(location))


def _open_store(location: Location) -> xr.Dataset:
    result = open_metadata(location)
    _check_kind(str(location), result)
    attach_data(location, result)
    if "time" in result.dims and not result.indexes["time"].is_monotonic_increasing:
        return result.sortby("time")  # Dates are stored in the order in which they were added.
    return result


def _check_kind(name: str, result: xr.Dataset) -> None:
    version = result.attrs.get("format_version")
    if version is not None and "complete" in result.attrs and not result.attrs["complete"]:
        raise InputError(f"{name} is unfinished: run the same command again with --resume")
    if version is not None and version not in READABLE_VERSIONS and "scene_unmix_version" in result.attrs:
        raise InputError(
            f"{name} has format version {version} and only 1 to {FORMAT_VERSION} can be read: "
            "upgrade scene-unmix"
        )
    if version not in READABLE_VERSIONS or not ("abundance" in result or "class_fraction" in result):
        raise InputError(f"{name} is not a scene-unmix result: give what `run` or `unmix` made")

"""Open a result, refusing what is unfinished or was written by a newer version."""

import uuid
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.io.paths import Location, Source, locate

FORMAT_VERSION = 1


def open_result(source: Source | xr.Dataset, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a stored result, whose maps stay lazy. A dataset is checked and returned as it is."""
    if isinstance(source, xr.Dataset):
        name, result = "This dataset", source
    elif isinstance(source, str | Location) or hasattr(source, "__fspath__"):
        location = locate(source, storage_options)
        name, result = str(location), _open_store(location)
    else:
        raise InputError(f"A result is a Dataset or the path of one, not {type(source).__name__}")
    version = result.attrs.get("format_version")
    if version is not None and "complete" in result.attrs and not result.attrs["complete"]:
        raise InputError(f"{name} is unfinished: run the same command again with --resume")
    if version is not None and version != FORMAT_VERSION and "scene_unmix_version" in result.attrs:
        raise InputError(
            f"{name} has format version {version} and only {FORMAT_VERSION} can be read: upgrade scene-unmix"
        )
    if version != FORMAT_VERSION or "abundance" not in result:
        raise InputError(f"{name} is not a scene-unmix result: give what `run` or `unmix` made")
    return result


def _open_store(location: Location) -> xr.Dataset:
    if location.is_local and not location.is_dir() and not location.is_file():
        raise MissingFileError(f"{location} does not exist")
    if not location.is_local:
        location.filesystem()[0].invalidate_cache()  # Also names the extra to install, if one is missing.
    try:
        with warnings.catch_warnings():
            # An unfinished store has no consolidated metadata, and holds a checkpoint.
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated|Object at")
            result = xr.open_zarr(location.url, chunks=None, storage_options=location.storage_options or None)
            maps = [name for name, item in result.variables.items() if {"y", "x"} <= set(item.dims)]
            for name in result.variables.keys() - maps:
                result.variables[name].load()
    except Exception as error:
        cause = " ".join(str(error).replace(location.url, str(location)).split())[:200]
        raise InputError(f"{location} is not a scene-unmix result, or cannot be read ({cause})") from error
    for name in maps:
        variable = result.variables[name]
        variable.encoding.pop("shards", None)  # They would stop `to_zarr` from saving a copy.
        # A fresh name keeps a cluster from answering with the chunks of a result since overwritten.
        lazy = variable.chunk(variable.encoding["preferred_chunks"], name=f"{name}-{uuid.uuid4().hex}")
        variable.data = lazy.data
    return result

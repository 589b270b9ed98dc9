"""Reads a result's store so that a lost or damaged chunk is an error, never a map of zeros.

The record is a Zarr group of its own inside the result. The root's consolidated metadata hold it too, so
it cannot get lost by itself; and xarray leaves it out of a copy, whose files may be other ones.
"""

import base64
import contextlib
import json
import math
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from zarr.storage import WrapperStore

from scene_unmix.core.paths import REQUESTS_AT_ONCE, Location, is_web, refusals_explained
from scene_unmix.core.remote_zarr import is_refusal
from scene_unmix.core.text import cause_of
from scene_unmix.errors import InputError, MissingFileError, UnmixError, raised_as

GROUP = "chunk_inventory"
# For each map, on opening: so many files take a disk some milliseconds, and a bucket two requests to list.
CHECKED_FILES = 2000
PROBED_FILES = 16  # where each costs a request
_REMEDY = "copy the result again from where it was made, or run again with --overwrite"


@dataclass(frozen=True)
class ChunkFiles:
    """One array's files. A file holds a chunk, or a shard of several."""

    array: str
    shape: tuple[int, ...]
    file_shape: tuple[int, ...]
    bits: bytes  # one for each place in the grid of files, in C order, set where there is a file

    @property
    def grid(self) -> tuple[int, ...]:
        return _grid(self.shape, self.file_shape)

    @property
    def count(self) -> int:
        return int(np.bitwise_count(np.frombuffer(self.bits, np.uint8)).sum())

    def __contains__(self, name: str) -> bool:
        number = _number(name.removeprefix(f"{self.array}/"), self.grid)
        return number is not None and bool(self.bits[number // 8] & 128 >> number % 8)

    def spread(self, limit: int) -> list[str]:
        """All the files, or `limit` of them at even steps from the first to the last."""
        packed = np.frombuffer(self.bits, np.uint8)
        used = np.flatnonzero(packed)
        reached = np.cumsum(np.bitwise_count(packed[used]), dtype=np.int64)
        ranks = np.linspace(0, self.count - 1, min(limit, self.count)).round().astype(np.int64)
        at = np.searchsorted(reached, ranks, side="right")
        bits = np.unpackbits(packed[used[at], None], axis=1)
        within = ranks - reached[at] + bits.sum(axis=1, dtype=np.int64)
        numbers = 8 * used[at] + (bits.cumsum(axis=1) > within[:, None]).argmax(axis=1)
        places = np.column_stack(np.unravel_index(numbers, self.grid)).tolist()
        return ["/".join([self.array, "c", *map(str, place)]) for place in places]


def record_inventory(root: bytes, files_of: Callable[[str], Iterable[str]]) -> dict[str, bytes]:
    """The inventory's metadata file, and the root's with the inventory in it."""
    metadata = json.loads(root)
    nodes, arrays = metadata["consolidated_metadata"]["metadata"], {}
    for name, node in nodes.items():
        shape, file_shape = _shapes(node)
        grid = _grid(shape, file_shape)
        bits = bytearray(-(-math.prod(grid) // 8))
        for file in files_of(name):
            if (number := _number(file.removeprefix(f"{name}/"), grid)) is not None:
                bits[number // 8] |= 128 >> number % 8
        packed = base64.b64encode(zlib.compress(bits)).decode()
        arrays[name] = {"shape": shape, "file_shape": file_shape, "files": packed}
    group = {"zarr_format": 3, "node_type": "group", "attributes": {"arrays": arrays}}
    nodes[GROUP] = group
    files = {f"{GROUP}/zarr.json": group, "zarr.json": metadata}
    return {name: json.dumps(value, indent=2).encode() for name, value in files.items()}


def read_inventory(root: bytes) -> dict[str, ChunkFiles]:
    """By array. Empty for a result of format 1 or a copy; an array that was since replaced is left out."""
    nodes = (json.loads(root).get("consolidated_metadata") or {}).get("metadata", {})
    found = {}
    for name, entry in nodes.get(GROUP, {}).get("attributes", {}).get("arrays", {}).items():
        shapes = tuple(entry["shape"]), tuple(entry["file_shape"])
        if name in nodes and _shapes(nodes[name]) == shapes:
            size = -(-math.prod(_grid(*shapes)) // 8)
            bits = zlib.decompressobj().decompress(base64.b64decode(entry["files"]), size + 1)
            if len(bits) != size:
                raise ValueError(f"the inventory of {name} is damaged")
            found[name] = ChunkFiles(name, *shapes, bits)
    return found


def _shapes(node: dict[str, Any]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return tuple(node["shape"]), tuple(node["chunk_grid"]["configuration"]["chunk_shape"])


def _grid(shape: Sequence[int], file_shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(-(-size // max(side, 1)) for size, side in zip(shape, file_shape, strict=True))


def _number(file: str, grid: Sequence[int]) -> int | None:
    """Of a file such as c/0/2 in the grid. None for any other file."""
    (first, *place), number = file.split("/"), 0
    if first != "c" or len(place) != len(grid) or not all(map(str.isdecimal, place)):
        return None
    for at, size in zip(place, grid, strict=True):
        number = number * size + int(at)
    return number


def open_metadata(location: Location) -> xr.Dataset:
    if location.is_local and not location.is_dir() and not location.is_file():
        raise MissingFileError(f"{location} does not exist")
    location.filesystem()[0].invalidate_cache()  # Also names the extra to install, if one is missing.
    if location.is_local and location.is_file() and Path(f"{location}.zarr").is_dir():
        raise InputError(f"{location} is an export: give the result that lies beside it, {location}.zarr")
    try:
        with warnings.catch_warnings(), refusals_explained(location):
            # An unfinished store has no consolidated metadata, and holds a checkpoint.
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated|Object at")
            root = _start_of(location, "zarr.json", None)
            recorded = read_inventory(root) if root else {}  # A copy in Zarr 2 has none.
            result = xr.open_zarr(CheckedStore(location, recorded), chunks=None)
    except UnmixError:
        raise
    except PermissionError as error:
        cause = cause_of(error)
        raise InputError(f"Cannot read {location} ({cause}): check the address and credentials") from error
    except Exception as error:
        cause = cause_of(error)
        raise InputError(f"{location} is not a scene-unmix result, or cannot be read ({cause})") from error
    result.encoding |= {"source": str(location), "inventory": recorded}
    return result


def attach_data(location: Location, result: xr.Dataset) -> None:
    """Read the small variables now, and the maps when they are used, each with its check."""
    recorded = result.encoding.pop("inventory")
    maps = [name for name, item in result.variables.items() if {"y", "x"} <= set(item.dims)]
    for name, variable in result.variables.items():
        checked = partial(_read_checked, location, str(name), variable.copy(deep=False))
        if name in maps:
            variable.encoding.pop("shards", None)  # They would stop `to_zarr` from saving a copy.
            chunks = tuple(variable.encoding["preferred_chunks"][dim] for dim in variable.dims)
            variable.data = LazyMap(variable.shape, variable.dtype, checked).in_chunks(str(name), chunks)
        else:
            values = checked((slice(None),) * variable.ndim)
            if name not in result.xindexes:
                variable.data = values
    with _explained(location, "the maps"):
        if recorded:
            result.encoding["chunk_files"] = _check(location, [recorded[n] for n in maps if n in recorded])
        else:
            _check_not_emptied(location, result)


def _start_of(location: Location, name: str, size: int | None) -> bytes:
    """Nothing for a file that is absent, which a bucket that forbids listing calls forbidden."""
    filesystem, path = location.child(name).filesystem()
    try:
        return filesystem.cat_file(path, end=size)
    except Exception as error:
        absent = isinstance(error, FileNotFoundError | NotADirectoryError)
        if absent or (is_refusal(error) and not location.is_local):
            return b""
        raise


class CheckedStore(WrapperStore[Any]):
    """A lost file is an error here. Zarr alone would read it as a blank chunk."""

    def __init__(self, location: Location, recorded: dict[str, ChunkFiles]) -> None:
        super().__init__(location.zarr_store())
        self.location, self.recorded = location, recorded

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        files = self.recorded.get(key.partition("/")[0])
        try:
            value = await self._store.get(key, prototype, byte_range)
        except Exception as error:
            if self.location.is_local or not is_refusal(error):
                raise
            if (files is None or key in files) and not await self._store.admits_us():
                raise
            value = None
        if files and not value and key in files:  # Zarr takes an empty shard for a blank one too.
            raise _lost(self.location, [key])
        return value


def _lost(location: Location, names: Sequence[str]) -> InputError:
    others = f" and at least {len(names) - 1} more" * (len(names) > 1)
    return InputError(f"{location} has lost data (the file {names[0]}{others}): {_REMEDY}")


@dataclass(frozen=True)
class LazyMap:
    """A map as Dask reads it: `read` gives the values at a tuple of slices and positions."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[Any, ...]], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        return self.read(key)

    def in_chunks(self, name: str, chunks: tuple[int, ...]) -> Any:
        """A fresh name keeps a cluster from answering with the chunks of a result since overwritten."""
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, chunks, name=f"{name}-{uuid.uuid4().hex}", meta=meta, fancy=False)


def _read_checked(location: Location, name: str, variable: xr.Variable, key: tuple[Any, ...]) -> np.ndarray:
    with _explained(location, name):
        return variable[key].to_numpy()


def _check(location: Location, maps: Sequence[ChunkFiles]) -> tuple[int, int]:
    """Look for a bounded number of the maps' files. Returns how many were seen, and how many there are."""
    seen, doubtful = 0, []
    for files in maps:
        if location.is_local:
            doubtful += files.spread(CHECKED_FILES)
        elif files.count <= CHECKED_FILES and (listed := _listed(location, files.array)):
            unlisted = [name for name in files.spread(CHECKED_FILES) if name not in listed]
            seen, doubtful = seen + files.count - len(unlisted), doubtful + unlisted[:PROBED_FILES]
        else:
            doubtful += files.spread(PROBED_FILES)
    _require(location, doubtful)
    return seen + len(doubtful), sum(files.count for files in maps)


def _listed(location: Location, array: str) -> set[str]:
    """Nothing where listing is not offered, or not allowed."""
    with contextlib.suppress(OSError):
        if not is_web(location.url):
            return {f"{array}/{name}" for name in location.child(array).files()}
    return set()


def _require(location: Location, names: Sequence[str]) -> None:
    def is_there(name: str) -> bool:
        if location.is_local:
            return (file := Path(location.url, name)).is_file() and file.stat().st_size > 0
        return bool(_start_of(location, name, 1))

    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        each = pool.map if location.filesystem()[0].async_impl and len(names) > 1 else map
        missing = [name for name, there in zip(names, each(is_there, names), strict=True) if not there]
    if missing:
        raise _lost(location, missing)


def _check_not_emptied(location: Location, result: xr.Dataset) -> None:
    """Without an inventory, only the loss of every chunk can be told from blank ones."""
    found = "abundance" in result and "peak_abundance" in result and result["peak_abundance"].any()
    if found and location.child("abundance").names() == ["zarr.json"]:
        raise InputError(f"{location} has lost data (every file of abundance): {_REMEDY}")


def _explained(location: Location, what: str) -> contextlib.AbstractContextManager[None]:
    reachable = "" if location.is_local else "check the connection and the credentials; "
    fix = f"{reachable}if a file is damaged or cut short, {_REMEDY}"
    return raised_as(lambda error: InputError(f"Cannot read {what} in {location} ({cause_of(error)}): {fix}"))

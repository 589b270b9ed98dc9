"""Which chunks of a result have files. Zarr reads a missing file as a blank chunk, lost or not.

The record is a Zarr group of its own inside the result. The root's consolidated metadata hold it too, so
it cannot get lost by itself; and xarray leaves it out of a copy, whose files may be other ones.
"""

import base64
import json
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

GROUP = "chunk_inventory"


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
        return [self._name(number) for number in numbers.tolist()]

    def _name(self, number: int) -> str:
        return "/".join([self.array, "c", *map(str, np.unravel_index(number, self.grid))])


def record(root: bytes, files_of: Callable[[str], Iterable[str]]) -> dict[str, bytes]:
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


def read(root: bytes) -> dict[str, ChunkFiles]:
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

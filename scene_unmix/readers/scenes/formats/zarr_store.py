"""Zarr 2 and 3, as an array or a group, and which of its chunks hold data."""

import base64
import re
import struct
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import google_crc32c
import numcodecs
import numpy as np
import zarr

from scene_unmix.core.paths import Location, is_web
from scene_unmix.core.windows import Window, size_of, spans, window_at, windows
from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.labels import describe
from scene_unmix.readers.scenes.product import Cube, Layout, Product, Request
from scene_unmix.readers.scenes.reader import WindowReader
from scene_unmix.readers.scenes.variables import Entry, as_json

_LISTED_FILES = 20_000  # A store with more has data enough for a blind sample to find.
_SEARCH_SECONDS = 10.0
_PIECE = 512  # pixels of a line that are read at once


@dataclass(frozen=True)
class ZarrCube(Cube):
    root: Location
    path: str
    metadata: dict[str, Any]  # Kept, so that a window costs no request but those for its chunks.
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        with _store(self.root) as store:
            if isinstance(store, zarr.storage.ZipStore):
                return np.asarray(zarr.open_array(store, path=self.path, mode="r")[index])
            array = zarr.Array.from_dict(zarr.storage.StorePath(store, self.path), dict(self.metadata))
            block = self._from_one_chunk(array, index) if self.root.is_local else None
            return np.asarray(array[index]) if block is None else block

    def _from_one_chunk(self, array: zarr.Array, index: tuple[slice, ...]) -> np.ndarray | None:
        """A window inside one plainly compressed chunk, without the copy that Zarr makes of it."""
        coding = _plain_coding(array)
        ends = [part.indices(size)[:2] for part, size in zip(index, array.shape, strict=True)]
        place = tuple(start // size for (start, _), size in zip(ends, array.chunks, strict=True))
        corner = np.multiply(place, array.chunks)
        inside = tuple(slice(start - at, stop - at) for (start, stop), at in zip(ends, corner, strict=True))
        file = Path(self.root.url, self.path, array.metadata.encode_chunk_key(place))
        fits = all(part.stop <= size for part, size in zip(inside, array.chunks, strict=True))
        if coding is None or not fits:
            return None
        codec, dtype, checked = coding
        try:
            raw = np.fromfile(file, np.uint8)
        except FileNotFoundError:  # Zarr leaves out a chunk that is all fill.
            shape = [part.stop - part.start for part in inside]
            return None if array.fill_value is None else np.broadcast_to(dtype.type(array.fill_value), shape)
        if checked:
            raw, stated = raw[:-4], int.from_bytes(raw[-4:], "little")
            if google_crc32c.value(raw) != stated:
                return None  # Zarr then names the fault.
        chunk = np.frombuffer(raw if codec is None else codec.decode(raw), dtype).reshape(array.chunks)
        return chunk if chunk[inside].shape == chunk.shape else chunk[inside].copy()


def open_zarr(root: Location, request: Request) -> Product:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr warns of stray files and of codecs outside its standard.
        node = zarr.open(_store(root), mode="r")
        if isinstance(node, zarr.Array) and root.suffix != ".zarr" and _is_group(root.parent):
            # The array's wavelengths and coordinates lie beside it.
            return open_zarr(root.parent, replace(request, variable=root.name))
        members = {"array": node} if isinstance(node, zarr.Array) else _members(node, root, request.variable)
        entries = {name: _entry(root, item) for name, item in members.items() if isinstance(item, zarr.Array)}
        attrs = {} if isinstance(node, zarr.Array) else as_json(node.attrs.asdict())
        product = describe(entries, attrs, request, "zarr", root)
    cube = product.cube
    product.files = [root.child(cube.path) if isinstance(cube, ZarrCube) and not root.is_file() else root]
    return product


def stored_regions(reader: WindowReader) -> list[Window] | None:
    """The parts of a sparse Zarr store that have files; the rest is fill. None for any other scene."""
    cube = reader.cube
    if not isinstance(cube, ZarrCube) or is_web(cube.root.url) or cube.root.is_file():
        return None
    metadata = cube.metadata
    sides = metadata.get("chunks") or metadata["chunk_grid"]["configuration"]["chunk_shape"]
    filesystem, path = cube.root.child(cube.path).filesystem()
    corners, count = set(), 0
    for folder, _, files in filesystem.walk(path):
        if (count := count + len(files)) > _LISTED_FILES:
            return None
        for file in files:
            key = f"{folder.removeprefix(filesystem._strip_protocol(path))}/{file}"
            place = re.split("[./]", key.removeprefix("/").removeprefix("c"))[-len(sides) :]
            if len(place) == len(sides) and all(map(str.isdecimal, place)):
                corners.add(tuple(int(place[axis]) * sides[axis] for axis in cube.layout.axes[:2]))
    if not count:  # Not even the metadata: listing is not allowed.
        return None
    (height, width), (rows, cols) = (sides[axis] for axis in cube.layout.axes[:2]), reader.shape[:2]
    return [
        (slice(top, min(top + height, rows)), slice(left, min(left + width, cols)))
        for top, left in sorted(corners)
        if top < rows and left < cols
    ]


def search_for_data(reader: WindowReader) -> np.ndarray:
    """Some spectra (pixel, band) that have data, or none if a short search finds none."""
    deadline = time.monotonic() + _SEARCH_SECONDS
    for window in _likely_places(reader):
        if len(spectra := reader.spectra(window)) or time.monotonic() > deadline:
            return spectra
    return np.empty((0, reader.shape[2]), np.float32)


def _store(root: Location) -> Any:
    zipped = root.is_local and root.is_file()
    return zarr.storage.ZipStore(root.url, mode="r") if zipped else root.zarr_store()


def _is_group(folder: Location) -> bool:
    return folder.child(".zgroup").is_file() or folder.child("zarr.json").is_file()


def _members(group: zarr.Group, root: Location, variable: str | None) -> dict[str, Any]:
    if group.metadata.consolidated_metadata or root.is_local or root.names():
        return dict(group.members(max_depth=None))
    if variable is None:
        raise InputError(f"The server does not list the arrays of {root}; name the scene's with --variable")
    names = (variable, "wavelength", "fwhm", "good_band", "band", "y", "x", "spatial_ref")
    return {name: group[name] for name in names if name in group}


def _entry(root: Location, array: zarr.Array) -> Entry:
    attrs = as_json(array.attrs.asdict())
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None) or ()
    if isinstance(attrs.get("_FillValue"), str) and len(attrs["_FillValue"]) == 12:  # xarray's packed double
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))[0]
    fill = array.fill_value
    # Zarr's own fill value is 0 unless someone chose it, and a lone 0 is data.
    if array.dtype.kind in "iuf" and fill is not None:
        packed = array.metadata.zarr_format == 2 and dims and "scale_factor" in attrs
        if packed or not 0 <= fill <= 1:
            attrs.setdefault("_FillValue", as_json(fill))

    def cube(axes: tuple[int, ...]) -> Cube:
        metadata: dict[str, Any] = array.metadata.to_dict() | {"attributes": {}}
        return ZarrCube(root, array.path, metadata, Layout(array.shape, axes, array.chunks))

    dims = tuple(dims) if all(dims) else ()
    return Entry(array.shape, array.dtype, lambda: np.asarray(array[...]), cube, dims, attrs)


def _likely_places(reader: WindowReader) -> Iterator[Window]:
    """However narrow and slanted, a flight line crosses the middle row or column of the raster around it."""
    rows, cols = reader.shape[:2]
    if (regions := stored_regions(reader)) is None:
        regions = [(slice(0, rows), slice(0, cols))]
        yield from ((slice(rows // 2, rows // 2 + 1), part) for part in spans(cols, _PIECE))
        yield from ((part, slice(cols // 2, cols // 2 + 1)) for part in spans(rows, _PIECE))
    for region in regions:
        for window in windows(size_of(region), (_PIECE // 4, _PIECE // 4)):
            corner = region[0].start + window[0].start, region[1].start + window[1].start
            yield window_at(corner, size_of(window))


def _plain_coding(array: zarr.Array) -> tuple[Any, np.dtype, bool] | None:
    """The compressor, if any, the stored type and whether a checksum follows; None if there is more."""
    metadata: Any = array.metadata
    if metadata.zarr_format == 2:
        return (
            None if metadata.filters or metadata.order != "C" else (metadata.compressor, array.dtype, False)
        )
    first, *rest = (codec.to_dict() for codec in metadata.codecs)
    names = [codec["name"] for codec in rest]
    checked = names[-1:] == ["crc32c"]
    names = names[: len(names) - checked]
    if first["name"] != "bytes" or names not in ([], ["zstd"], ["blosc"], ["gzip"]):
        return None
    order: Literal["<", ">"] = ">" if first.get("configuration", {}).get("endian") == "big" else "<"
    codec = numcodecs.get_codec({"id": names[0]}) if names else None
    return codec, array.dtype.newbyteorder(order), checked

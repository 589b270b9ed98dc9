"""Zarr 2 and 3: an array or a group, written by xarray or not, local or by URL."""

import base64
import struct
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from scene_unmix.errors import InputError
from scene_unmix.io.paths import Location
from scene_unmix.io.scenes.entries import Entry, plain
from scene_unmix.io.scenes.labelled import describe
from scene_unmix.io.scenes.product import Cube, Layout, Product, Request


def _store(root: Location) -> Any:
    if root.is_local:
        if root.is_file():
            return zarr.storage.ZipStore(root.url, mode="r")
        return zarr.storage.LocalStore(root.url, read_only=True)
    return zarr.storage.FsspecStore.from_url(root.url, root.storage_options, read_only=True)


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
            place = zarr.storage.StorePath(store, self.path)
            return np.asarray(zarr.Array.from_dict(place, dict(self.metadata))[index])


def open_zarr(root: Location, request: Request) -> Product:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr warns of stray files and of codecs outside its standard.
        node = zarr.open(_store(root), mode="r")
        if isinstance(node, zarr.Array) and root.suffix != ".zarr" and _is_group(root.parent):
            # The array's wavelengths and coordinates lie beside it.
            return open_zarr(root.parent, replace(request, variable=root.name))
        members = {"array": node} if isinstance(node, zarr.Array) else _members(node, root, request.variable)
        entries = {name: _entry(root, item) for name, item in members.items() if isinstance(item, zarr.Array)}
        attrs = {} if isinstance(node, zarr.Array) else plain(node.attrs.asdict())
        product = describe(entries, attrs, request, "zarr", root)
    cube = product.cube
    product.files = [root.child(cube.path) if isinstance(cube, ZarrCube) and not root.is_file() else root]
    return product


def _members(group: zarr.Group, root: Location, variable: str | None) -> dict[str, Any]:
    if group.metadata.consolidated_metadata or root.is_local or root.names():
        return dict(group.members(max_depth=None))
    if variable is None:
        raise InputError(f"The server does not list the arrays of {root}; name the scene's with --variable")
    names = (variable, "wavelength", "fwhm", "good_band", "band", "y", "x", "spatial_ref")
    return {name: group[name] for name in names if name in group}


def _is_group(folder: Location) -> bool:
    return folder.child(".zgroup").is_file() or folder.child("zarr.json").is_file()


def _entry(root: Location, array: zarr.Array) -> Entry:
    attrs = plain(array.attrs.asdict())
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None) or ()
    if isinstance(attrs.get("_FillValue"), str) and len(attrs["_FillValue"]) == 12:  # xarray's packed double
        attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))[0]
    fill = array.fill_value
    # Zarr's own fill value is 0 unless someone chose it, and a lone 0 is data.
    if array.dtype.kind in "iuf" and fill is not None:
        packed = array.metadata.zarr_format == 2 and dims and "scale_factor" in attrs
        if packed or not 0 <= fill <= 1:
            attrs.setdefault("_FillValue", plain(fill))
    return Entry(
        array.shape,
        array.dtype,
        lambda: np.asarray(array[...]),
        partial(_cube, root, array),
        tuple(dims) if all(dims) else (),
        attrs,
    )


def _cube(root: Location, array: zarr.Array, axes: tuple[int, ...]) -> ZarrCube:
    metadata = array.metadata.to_dict() | {"attributes": {}}
    return ZarrCube(root, array.path, metadata, Layout(array.shape, axes, array.chunks))

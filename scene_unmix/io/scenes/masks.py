"""The user's mask: an array, or a one-band file on the scene's grid."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.georef import georeferencing
from scene_unmix.io.paths import Location
from scene_unmix.io.scenes.detect import open_file
from scene_unmix.io.scenes.memory import open_array
from scene_unmix.io.scenes.product import Cube, Layout, Mask, Product, Request


@dataclass(frozen=True)
class PackedPlane(Cube):
    """A boolean image, compressed so that it costs little to send to every worker."""

    packed: bytes
    layout: Layout

    def read_stored(self, index: tuple[slice, ...]) -> np.ndarray:
        height, width = self.layout.stored_shape
        bits = np.frombuffer(zlib.decompress(self.packed), np.uint8).reshape(height, -1)
        return np.unpackbits(bits[index[0]], axis=1, count=width)[:, index[1]]


def add_mask(scene: Product, source: Any, invert: bool, request: Request) -> None:
    wanted = Request(plane=True, quality=request.quality)
    mask = open_file(source, wanted) if isinstance(source, Location) else open_array(source, wanted)
    *size, bands = mask.cube.layout.shape
    *scene_size, _ = scene.cube.layout.shape
    if size != scene_size:
        raise InputError(
            f"The mask has {size[0]} rows and {size[1]} columns, but the scene {scene_size[0]} and "
            f"{scene_size[1]}; give a mask on the scene's grid"
        )
    _check_grid(scene, mask)
    scene.files += mask.files
    if mask.masks and bands > 1:  # A product's own file of flags
        scene.masks += mask.masks
        scene.notes += mask.notes
    elif bands > 1:
        raise InputError(f"The mask has {bands} bands; give one with a single band")
    elif isinstance(source, Location):
        scene.masks.append(Mask(mask.cube, invert=invert))
    else:
        flags = Mask(mask.cube, invert=invert).read(slice(None), slice(None))
        packed = zlib.compress(np.packbits(flags, axis=1).tobytes())
        scene.masks.append(Mask(PackedPlane(packed, Layout(flags.shape, (0, 1)))))


def _check_grid(scene: Product, mask: Product) -> None:
    blank = np.broadcast_to(False, scene.cube.layout.shape[:2])
    ours, theirs = (
        georeferencing(xr.DataArray(blank, product.coords, ("y", "x")))[1] for product in (scene, mask)
    )
    if ours and theirs:
        height, width = blank.shape
        corners = np.array([[1, 0, 0], [1, width, 0], [1, 0, height]]).T
        shift = np.abs(np.subtract(ours, theirs).reshape(2, 3) @ corners).max()
        if shift > 0.5 * np.hypot(ours[1], ours[4]):
            raise InputError(
                "The mask lies elsewhere on the map than the scene; resample it to the scene's grid"
            )

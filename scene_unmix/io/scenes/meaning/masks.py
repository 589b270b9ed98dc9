"""The user's mask: an array or a one-band file on the scene's grid, or polygons."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.geo.georef import georeferencing
from scene_unmix.io.geo.vectors import burn, is_vector, read_features
from scene_unmix.io.scenes.formats.detect import open_file
from scene_unmix.io.scenes.formats.memory import open_array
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

    def token(self) -> str:
        return self.packed.hex()


def add_mask(scene: Product, source: Any, invert: bool, request: Request) -> None:
    if is_vector(source):
        scene.masks.append(_packed(burn(read_features(source), scene.frame()) != invert))
        scene.files += [source] if isinstance(source, Location) else []
        return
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
    if mask.flags_chosen:  # A product's own file of flags
        scene.masks += mask.masks
        scene.notes += mask.notes
    elif bands > 1:
        raise InputError(f"The mask has {bands} bands; give one with a single band")
    elif isinstance(source, Location):
        scene.masks.append(Mask(mask.cube, invert=invert))
    else:
        scene.masks.append(_packed(Mask(mask.cube, invert=invert).read(slice(None), slice(None))))


def _packed(flags: np.ndarray) -> Mask:
    return Mask(PackedPlane(zlib.compress(np.packbits(flags, axis=1).tobytes()), Layout(flags.shape, (0, 1))))


def _check_grid(scene: Product, mask: Product) -> None:
    ours, theirs = (georeferencing(product.frame())[1] for product in (scene, mask))
    if ours and theirs:
        height, width = scene.cube.layout.shape[:2]
        corners = np.array([[1, 0, 0], [1, width, 0], [1, 0, height]]).T
        shift = np.abs(np.subtract(ours, theirs).reshape(2, 3) @ corners).max()
        if shift > 0.5 * np.hypot(ours[1], ours[4]):
            raise InputError(
                "The mask lies elsewhere on the map than the scene; resample it to the scene's grid"
            )

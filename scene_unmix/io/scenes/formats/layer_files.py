"""Files that each hold a part of one scene, brought to one grid."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.geo import georef
from scene_unmix.io.products.table import PRODUCTS
from scene_unmix.io.scenes.arrays.cubes import RegriddedCube
from scene_unmix.io.scenes.meaning.quality import layer_in
from scene_unmix.io.scenes.product import Cube, Product, Request

Opener = Callable[[Location, Request], Product]


@dataclass(frozen=True)
class LayerFile:
    file: Location
    label: str  # The band's or quality layer's name, or else the file's
    product: Product

    @property
    def grid(self) -> tuple[str | None, georef.Transform | None]:
        return georef.georeferencing(self.product.frame())

    @property
    def size(self) -> tuple[int, int]:
        return self.product.cube.layout.shape[:2]


def on_grid(layer: LayerFile, finest: LayerFile, cube: Cube | None = None) -> Cube:
    """The layer's cube on the grid of `finest`, whose ground it must cover to within one of its pixels."""
    cube = cube or layer.product.cube
    (wkt, ours), (target_wkt, target) = layer.grid, finest.grid
    if georef.same_crs(wkt, target_wkt):
        if layer.size == finest.size and (
            ours == target or (ours and target and np.allclose(ours, target, 1e-9, 0))
        ):
            return cube
        if ours and target and not (georef.is_rotated(ours) or georef.is_rotated(target)):
            corner = (target[3] - ours[3]) / ours[5], (target[0] - ours[0]) / ours[1]
            step = target[5] / ours[5], target[1] / ours[1]
            overhang = np.add(corner, np.multiply(step, finest.size)) - layer.size
            if min(step) > 0 and np.abs([*corner, *overhang]).max() < 0.999:
                return RegriddedCube(cube, finest.size, corner, step)
    raise InputError(
        f"{layer.file.name} and {finest.file.name} do not cover the same ground in the same projection; "
        "name the files of one scene, or warp them to one grid"
    )


def add_quality_file(product: Product, opener: Opener) -> None:
    """Find the quality layer that the provider keeps in a file of its own."""
    image = product.files[0]
    for pattern, path in (rule for kind in PRODUCTS for rule in kind.beside.items()):
        if found := re.fullmatch(pattern, image.stem):
            file = image.parent
            for step in (found.expand(path) + image.name[len(image.stem) :]).split("/"):
                file = file.parent if step == ".." else file.child(step)
            if file.is_file() and (name := layer_in(file.stem)):
                try:
                    layer = LayerFile(file, name, opener(file, Request()))
                    product.layers.append((name, on_grid(layer, LayerFile(image, "", product)), {}))
                    product.files += layer.product.files
                except InputError as error:
                    product.warn(f"{error}. The quality layer {file.name} is not used.")

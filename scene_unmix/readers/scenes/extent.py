"""The part of a scene that the user wants: a window, a box on the map, or what a mask leaves."""

import itertools
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scene_unmix.core.notes import Level
from scene_unmix.core.paths import Location
from scene_unmix.core.windows import Window
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import DEGREES, reproject
from scene_unmix.geo.grid import Grid, position_coords
from scene_unmix.geo.vectors import burn, is_vector, read_features
from scene_unmix.readers.scenes.formats.detect import open_product
from scene_unmix.readers.scenes.product import Cube, Layout, Mask, Product, Request

Bounds = tuple[float, ...]  # west, south, east, north
_EDGE_POINTS = 23  # as many as GDAL takes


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


def crop(product: Product, window: str | None, bounds: Bounds | None) -> None:
    shape = product.size
    if window is not None:
        rows, cols = (slice(*(int(n) if n else None for n in part.split(":"))) for part in window.split(","))
    elif bounds is not None:
        rows, cols = _inside(product, bounds)
    else:
        return
    down, across = range(shape[0])[rows], range(shape[1])[cols]
    if not down or not across:
        raise InputError(
            f"--window {window} holds none of the scene's {shape[0]} rows and {shape[1]} columns"
        )
    rows, cols = slice(down.start, down.stop), slice(across.start, across.stop)
    product.cube = product.cube.crop((rows, cols))
    product.masks = [replace(mask, cube=mask.cube.crop((rows, cols))) for mask in product.masks]
    coords = product.coords
    if not coords.keys() >= {"y", "x"}:
        coords = position_coords(shape) | coords
    product.coords = {name: c.isel({"y": rows, "x": cols}, "ignore") for name, c in coords.items()}
    product.notes.info(
        "cropped",
        f"The scene is cropped to rows {rows.start}:{rows.stop} and columns {cols.start}:{cols.stop} "
        f"of {shape[0]} x {shape[1]}.",
    )


def add_mask(scene: Product, source: Any, invert: bool, request: Request) -> None:
    if is_vector(source):
        scene.masks.append(_packed(burn(read_features(source), scene.grid) != invert))
        scene.files += [source] if isinstance(source, Location) else []
        return
    mask = open_product(source, Request(plane=True, quality=request.quality))
    _check_grid(mask.grid, scene.grid)
    scene.files += mask.files
    if mask.flags_chosen:  # A product's own file of flags
        scene.masks += mask.masks
        scene.notes += mask.notes
        return
    mask.notes.announce(Level.GUESS)
    if mask.band_count > 1:
        raise InputError(f"The mask has {mask.band_count} bands; give one with a single band")
    if isinstance(source, Location):
        scene.masks.append(Mask(mask.cube, invert=invert))
    else:
        scene.masks.append(_packed(Mask(mask.cube, invert=invert).read(slice(None), slice(None))))


def parse_window(window: Any) -> str:
    """As "top:bottom,left:right", from that text, two slices, two pairs or a rasterio Window."""
    text = window
    if not isinstance(window, str):
        try:
            parts = window.toslices() if hasattr(window, "toslices") else window
            ends = [(p.start, p.stop, *filter(None, [p.step])) if isinstance(p, slice) else p for p in parts]
            text = ",".join(":".join("" if n is None else f"{n:.12g}" for n in pair) for pair in ends)
        except TypeError, ValueError:
            text = ""
    if not re.fullmatch(r"\d*:\d*,\d*:\d*", text := text.replace(" ", "")):
        raise InputError(
            f"--window must be the rows and then the columns, counted from 0 and without the last, such as "
            f"100:200,50:150; not {window!r}"
        )
    return text


def parse_bounds(bounds: Any) -> Bounds:
    try:
        box = tuple(map(float, re.split(r"[,\s]+", bounds.strip()) if isinstance(bounds, str) else bounds))
    except TypeError, ValueError:
        box = ()
    if len(box) != 4 or not (box[0] < box[2] and box[1] < box[3] and np.isfinite(box).all()):
        raise InputError(f"--bounds must be west,south,east,north, each pair rising; not {bounds!r}")
    return box


def _inside(product: Product, bounds: Bounds) -> Window:
    """The rows and columns that hold the pixel centres within the bounds."""
    grid = product.grid
    if not grid.on_map:
        raise InputError("--bounds needs a scene that has a place on the map; crop this one with --window")
    if window := _inside_swath(*grid.swath, bounds) if grid.swath else grid.window_over(_outline(bounds)):
        return window
    if grid.crs and not grid.swath and np.all(np.abs(bounds) <= (360, 90, 360, 90)):
        with suppress(InputError):  # A local system has no degrees.
            if window := grid.window_over(_outline(_around(reproject(_outline(bounds), DEGREES, grid.crs)))):
                product.notes.info("bounds_in_degrees", "--bounds is taken as longitude and latitude.")
                return window
    covered = _around(np.reshape(grid.swath, (2, -1)).T if grid.swath else grid.corners())
    raise InputError(
        f"--bounds holds no pixel of the scene, which covers {','.join(f'{end:.10g}' for end in covered)}; "
        "give west,south,east,north in those units or in degrees"
    )


def _inside_swath(lon: np.ndarray, lat: np.ndarray, bounds: Bounds) -> Window | None:
    west, south, east, north = bounds
    inside = ((lon - west) % 360 <= east - west) & (lat >= south) & (lat <= north)
    down, across = (np.flatnonzero(inside.any(axis=axis)).tolist() for axis in (1, 0))
    return (slice(down[0], down[-1] + 1), slice(across[0], across[-1] + 1)) if down else None


def _outline(bounds: Bounds) -> np.ndarray:
    """Points along the edges, which bend in another projection."""
    xs, ys = (np.linspace(bounds[axis], bounds[axis + 2], _EDGE_POINTS) for axis in (0, 1))
    return np.array([*itertools.product(xs, bounds[1::2]), *itertools.product(bounds[::2], ys)])


def _around(points: np.ndarray) -> Bounds:
    return *np.fmin.reduce(points), *np.fmax.reduce(points)


def _packed(flags: np.ndarray) -> Mask:
    return Mask(PackedPlane(zlib.compress(np.packbits(flags, axis=1).tobytes()), Layout(flags.shape, (0, 1))))


def _check_grid(mask: Grid, scene: Grid) -> None:
    if mask.shape != scene.shape:
        raise InputError(
            f"The mask has {mask.shape[0]} rows and {mask.shape[1]} columns, but the scene {scene.shape[0]} "
            f"and {scene.shape[1]}; give a mask on the scene's grid"
        )
    if scene.transform is None or mask.transform is None:
        return
    if np.abs(scene.corners() - mask.corners()).max() > 0.5 * np.hypot(scene.transform.a, scene.transform.d):
        raise InputError("The mask lies elsewhere on the map than the scene; resample it to the scene's grid")

"""The part of a scene that the user wants: a window, a box on the map, or what a mask leaves."""

import re
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.extras import require
from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError
from scene_unmix.geo import grid
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.old_grid import georeferencing, swath_degrees
from scene_unmix.geo.vectors import burn, is_vector, read_features
from scene_unmix.readers.scenes.cubes import RegriddedCube
from scene_unmix.readers.scenes.formats.arrays import open_array
from scene_unmix.readers.scenes.formats.detect import open_file
from scene_unmix.readers.scenes.product import Cube, Layout, Mask, Product, Request
from scene_unmix.readers.scenes.reader import ArrayCube, array_cube

Box = tuple[float, ...]  # west, south, east, north


def parse_window(window: Any) -> str:
    """ "top:bottom,left:right" from that text, two slices, two pairs or a rasterio Window."""
    text = window
    if not isinstance(window, str):
        try:
            parts = window.toslices() if hasattr(window, "toslices") else window
            ends = [(p.start, p.stop, *filter(None, [p.step])) if isinstance(p, slice) else p for p in parts]
            text = ",".join(":".join("" if n is None else f"{n:.12g}" for n in pair) for pair in ends)
        except (TypeError, ValueError):
            text = ""
    if not re.fullmatch(r"\d*:\d*,\d*:\d*", text := text.replace(" ", "")):
        raise InputError(
            f"--window must be the rows and then the columns, counted from 0 and without the last, such as "
            f"100:200,50:150; not {window!r}"
        )
    return text


def parse_bounds(bounds: Any) -> Box:
    try:
        box = tuple(map(float, re.split(r"[,\s]+", bounds.strip()) if isinstance(bounds, str) else bounds))
    except (TypeError, ValueError):
        box = ()
    if len(box) != 4 or not (box[0] < box[2] and box[1] < box[3] and np.isfinite(box).all()):
        raise InputError(f"--bounds must be west,south,east,north, each pair rising; not {bounds!r}")
    return box


def crop(product: Product, window: str | None, bounds: Box | None) -> None:
    shape = product.cube.layout.shape[:2]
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

    def cut(cube: Cube) -> Cube:
        if isinstance(cube, ArrayCube):
            return array_cube(cube.array[cube.layout.index(rows, cols)], cube.layout.axes)
        return RegriddedCube(cube, (len(down), len(across)), (down.start, across.start))

    product.cube = cut(product.cube)
    product.masks = [replace(mask, cube=cut(mask.cube)) for mask in product.masks]
    coords = product.coords
    if not coords.keys() >= {"y", "x"}:
        coords = grid.position_coords(shape) | coords
    product.coords = {name: c.isel({"y": rows, "x": cols}, "ignore") for name, c in coords.items()}
    product.notes.append(
        f"The scene is cropped to rows {rows.start}:{rows.stop} and columns {cols.start}:{cols.stop} "
        f"of {shape[0]} x {shape[1]}."
    )


def _inside(product: Product, box: Box) -> tuple[slice, slice]:
    """The rows and columns that hold the pixel centres in the box."""
    frame = product.frame()
    wkt, transform = georeferencing(frame)
    if transform is None:
        return _inside_swath(frame, box)
    if window := _inside_grid(transform, frame.shape, box):
        return window
    if wkt and np.all(np.abs(box) <= (360, 90, 360, 90)):
        warp = require("rasterio.warp", "geo", "--bounds in degrees")
        if window := _inside_grid(transform, frame.shape, warp.transform_bounds("EPSG:4326", wkt, *box)):
            product.notes.append("--bounds is taken as longitude and latitude.")
            return window
    height, width = frame.shape
    x, y = np.reshape(transform, (2, 3)) @ [[1, 1, 1, 1], [0, width, 0, width], [0, 0, height, height]]
    raise InputError(
        f"--bounds holds no pixel of the scene, which covers {x.min():.10g},{y.min():.10g},{x.max():.10g},"
        f"{y.max():.10g}; give west,south,east,north in those units or in degrees"
    )


def _inside_grid(transform: grid.Transform, shape: tuple[int, ...], box: Box) -> tuple[slice, slice] | None:
    if not np.isfinite(box).all():
        return None
    matrix = np.reshape(transform, (2, 3))
    corners = np.array([(x, y) for x in box[::2] for y in box[1::2]]) - matrix[:, 0]
    places = np.linalg.solve(matrix[:, 1:], corners.T)[::-1]
    first, last = (np.ceil(ends - 0.5).clip(0, shape).astype(int) for ends in (places.min(1), places.max(1)))
    rows, cols = map(slice, first.tolist(), last.tolist())
    return (rows, cols) if np.all(first < last) else None


def _inside_swath(frame: xr.DataArray, box: Box) -> tuple[slice, slice]:
    degrees = swath_degrees(frame)
    if degrees is None:
        raise InputError("--bounds needs a scene that has a place on the map; crop this one with --window")
    lon, lat = degrees
    inside = ((lon - box[0]) % 360 <= box[2] - box[0]) & (lat >= box[1]) & (lat <= box[3])
    if not inside.any():
        raise InputError(
            f"--bounds holds no pixel of the scene, which covers {np.nanmin(lon):.6g},{np.nanmin(lat):.6g},"
            f"{np.nanmax(lon):.6g},{np.nanmax(lat):.6g}; give west,south,east,north in degrees"
        )
    down, across = (np.flatnonzero(inside.any(axis=axis)).tolist() for axis in (1, 0))
    return slice(down[0], down[-1] + 1), slice(across[0], across[-1] + 1)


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
        scene.masks.append(_packed(burn(read_features(source), Grid.of(scene.frame())) != invert))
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

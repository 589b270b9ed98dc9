"""The result's per-pixel variables: what they are, and how a tile's share is made and stored."""

import struct
from dataclasses import dataclass

import numpy as np

from scene_unmix.pipeline.storage import Folder
from scene_unmix.pipeline.tasks import Job, Parcel, State, Tile, pieces_of
from scene_unmix.prepare.matching import Match
from scene_unmix.prepare.options import Options
from scene_unmix.solver.finish import Maps, Totals, add_totals, finish_tile
from scene_unmix.solver.tile import Controls

# Each layer's leading dimension, and its long name.
LAYERS = {
    "abundance": ("endmember", "abundance"),
    "class_abundance": ("class", "abundance summed over each class"),
    "fraction": ("endmember", "share of the pixel's total abundance"),
    "class_fraction": ("class", "each class's share of the pixel's total abundance"),
    "abundance_error": ("endmember", "standard error of the abundance"),
    "residual_rmse": (None, "root mean square of what the library and the stripes leave unexplained"),
    "outlier_fraction": (None, "share of the pixel's bands taken as outliers"),
}
ZSTD_LEVEL = 1
_FEW_BLANKS = 16


@dataclass(frozen=True)
class Layer:
    """Only the planes at `rows` are computed. The others are blank: 0, or NaN where there is no data."""

    name: str
    size: int
    rows: np.ndarray
    sharded: bool  # whether a tile's planes share one file, in which the blank ones are stored once

    @property
    def dims(self) -> tuple[str, ...]:
        lead = LAYERS[self.name][0]
        return (lead, "y", "x") if lead else ("y", "x")

    @property
    def lookup(self) -> np.ndarray:
        """For each plane, its position among the computed ones, after which comes the blank one."""
        positions = np.full(self.size, len(self.rows))
        positions[self.rows] = np.arange(len(self.rows))
        return positions


@dataclass(frozen=True)
class Layout:
    layers: tuple[Layer, ...]
    member_classes: np.ndarray  # each working member's position among the classes that are computed
    folder: Folder | None = None

    @classmethod
    def of(cls, match: Match, members: np.ndarray, options: Options, gaps: bool = False) -> "Layout":
        classes = class_names(match)
        codes = [classes.index(match.classes[member]) for member in members] if match.classes else []
        class_rows, member_classes = np.unique(np.array(codes, int), return_inverse=True)
        extents = {
            "endmember": (len(match.names), np.asarray(members)),
            "class": (len(classes), class_rows),
            None: (1, np.zeros(1, int)),
        }
        left_out = {"fraction", "class_fraction"} if not options.normalize else set()
        left_out |= set() if options.standard_errors else {"abundance_error"}
        layers = []
        for name, (dim, _) in LAYERS.items():
            size, rows = extents[dim]
            if size and name not in left_out:
                layers.append(Layer(name, size, rows, gaps and size - len(rows) > _FEW_BLANKS))
        return cls(tuple(layers), member_classes)

    @property
    def pixel_bytes(self) -> int:
        return 4 * sum(len(layer.rows) for layer in self.layers)


def class_names(match: Match) -> list[str]:
    return list(dict.fromkeys(match.classes or ()))


@dataclass(frozen=True)
class Finished:
    totals: Totals
    planes: dict[str, np.ndarray]  # by layer, (plane, y, x) as the scene lies; empty if they were stored

    def __sizeof__(self) -> int:
        return sum(planes.nbytes for planes in self.planes.values())


def finish(
    job: Job, tile: Tile, controls: Controls, layout: Layout, state: State, *inbox: Parcel
) -> Finished:
    grid, cols = job.grid, job.grid.window(tile.index)[1]
    frame, pieces = grid.frame(tile.index), pieces_of(job, tile, state, inbox)
    beside = cols.start, grid.shape[1] - cols.stop
    maps = finish_tile(job.engine, job.recipe.problem, tile.cube(job), frame, pieces, controls, beside)
    planes = {layer.name: _compute(layer.name, job, layout, maps) for layer in layout.layers}
    position, chunk = grid.position(tile.index), grid.tile
    if job.transposed:
        planes = {name: values.transpose(0, 2, 1) for name, values in planes.items()}
        position, chunk = position[::-1], chunk[::-1]
    if layout.folder is None:
        return Finished(maps.totals, planes)
    layout.folder.check_shared()
    blank = blank_plane(planes)
    for layer in layout.layers:
        _store(layout.folder, layer, planes[layer.name], blank, position, chunk)
    return Finished(maps.totals, {})


def add_finished(job: Job, *parts: Finished) -> Finished:
    return Finished(add_totals([part.totals for part in parts]), {})


def blank_plane(planes: dict[str, np.ndarray]) -> np.ndarray:
    return np.where(np.isnan(planes["abundance"][0]), np.float32(np.nan), np.float32(0))


def _compute(name: str, job: Job, layout: Layout, maps: Maps) -> np.ndarray:
    if name == "abundance_error":
        assert job.recipe.errors is not None
        return job.recipe.errors.of(maps).astype(np.float32, copy=False)
    if LAYERS[name][0] is None:
        return getattr(maps, name)[None].astype(np.float32, copy=False)
    values = maps.abundance
    if name.endswith("fraction"):
        total = values.sum(axis=0)
        values = values / np.where(total > 0, total, np.float32(1))
    if LAYERS[name][0] == "class":
        groups = layout.member_classes
        values = np.stack([values[groups == group].sum(axis=0) for group in range(groups.max() + 1)])
    return values


def _store(
    folder: Folder,
    layer: Layer,
    planes: np.ndarray,
    blank: np.ndarray,
    position: tuple[int, int],
    chunk: tuple[int, int],
) -> None:
    """Write Zarr chunks. No two tiles share a file, and the metadata that reveals them comes last."""
    gaps = bool(np.isnan(blank).any())
    chunks = [_encode(plane, chunk) for plane in ([*planes, blank] if gaps or layer.sharded else planes)]
    where = "/".join(map(str, position))
    if layer.sharded:
        sizes = np.array([len(data) for data in chunks])
        index = np.stack([np.cumsum(sizes) - sizes, sizes], axis=1)[layer.lookup].astype("<u8").tobytes()
        folder.put(f"{layer.name}/c/0/{where}", b"".join([*chunks, index, _checksum(index)]))
        return
    # A missing chunk reads as 0. Computed ones are always written, to replace what a broken run left.
    lookup = layer.lookup
    for row in range(layer.size) if gaps else layer.rows.tolist():
        lead = f"{row}/" if len(layer.dims) == 3 else ""
        folder.put(f"{layer.name}/c/{lead}{where}", chunks[lookup[row]])


def _encode(plane: np.ndarray, chunk: tuple[int, int]) -> bytes:
    from numcodecs import Zstd

    whole = np.zeros(chunk, "<f4")
    whole[: plane.shape[0], : plane.shape[1]] = plane
    return Zstd(level=ZSTD_LEVEL).encode(whole)


def _checksum(data: bytes) -> bytes:
    import google_crc32c

    return struct.pack("<I", google_crc32c.value(data))

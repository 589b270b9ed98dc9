"""Where maps go: memory, the cluster or Zarr."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scene_unmix.core.folder import Folder
from scene_unmix.matching.match import Match
from scene_unmix.model.library import class_codes, class_names
from scene_unmix.model.options import Options
from scene_unmix.model.recipe import Recipe
from scene_unmix.solver.flags import FLAGS
from scene_unmix.solver.tile import Box

# Each layer's leading dimension, and its long name.
LAYERS = {
    "abundance": ("endmember", "abundance"),
    "class_abundance": ("class", "abundance summed over each class"),
    "fraction": ("endmember", "share of the pixel's cover"),
    "class_fraction": ("class", "each class's share of the pixel's cover"),
    "abundance_error": ("endmember", "standard error of the abundance"),
    "class_fraction_error": ("class", "standard error of the class's share"),
    "shade": (None, "1 less the total abundance, and at least 0"),
    "flags": (None, "reasons to doubt the pixel"),
    "residual_rmse": (None, "root mean square of what the library and the stripes leave unexplained"),
    "outlier_fraction": (None, "share of the pixel's bands taken as outliers"),
}
# What workers may write to a store: a corrected run keeps two of the layers twice.
STORED = {*LAYERS, "uncorrected_class_fraction", "uncorrected_class_fraction_error"}
# Beyond so many files for each tile, a layer's planes share one:
_FEW_BLANKS, _FEW_PLANES = 16, 256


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
    def dtype(self) -> type:
        return np.uint8 if self.name == "flags" else np.float32

    @property
    def no_data(self) -> float:
        return FLAGS["no_data"] if self.name == "flags" else np.nan

    @property
    def lookup(self) -> np.ndarray:
        """For each plane, its position among the computed ones, after which comes the blank one."""
        positions = np.full(self.size, len(self.rows))
        positions[self.rows] = np.arange(len(self.rows))
        return positions


@dataclass(frozen=True)
class Layout:
    layers: tuple[Layer, ...]
    classes: np.ndarray  # those that have maps, ascending; without classes, each spectrum counts as one
    codes: np.ndarray  # for each spectrum that is solved for, the place of its class among them
    shade_code: int | None  # and that of the library's shade spectrum
    folder: Folder | None = None

    @classmethod
    def of(cls, match: Match, recipe: Recipe, options: Options, gaps: bool = False) -> "Layout":
        codes, classes, shade = class_codes(match), len(class_names(match)), list(recipe.shade_rows[:1])
        left_out = set() if options.normalize else {"fraction"}
        left_out |= set() if options.standard_errors else {"abundance_error", "class_fraction_error"}
        if options.maps == "classes":
            left_out |= {"abundance", "abundance_error", "class_abundance"}
        layers = []
        for name, (dim, _) in LAYERS.items():
            rows = np.r_[recipe.rows, shade].astype(int) if name.endswith("abundance") else recipe.rows
            size, rows = {
                "endmember": (len(match.names), rows),
                "class": (classes, np.unique(codes[rows])),
                None: (1, np.zeros(1, int)),
            }[dim]
            if size and name not in left_out:
                sharded = len(rows) > _FEW_PLANES or (gaps and size - len(rows) > _FEW_BLANKS)
                layers.append(Layer(name, size, rows, sharded))
        mapped, places = np.unique(codes[[*recipe.rows, *shade]], return_inverse=True)
        return cls(tuple(layers), mapped, places[: len(recipe.rows)], int(places[-1]) if shade else None)

    @property
    def pixel_bytes(self) -> int:
        return 4 * sum(len(layer.rows) for layer in self.layers)


def blank_plane(planes: dict[str, np.ndarray]) -> np.ndarray:
    return np.where(np.isnan(planes["shade"][0]), np.float32(np.nan), np.float32(0))


def uncropped(planes: np.ndarray, box: Box) -> np.ndarray:
    """Planes (..., y, x) of a box as those of its tile, with no data around them."""
    if box.is_whole:
        return planes
    fill = FLAGS["no_data"] if planes.dtype == np.uint8 else np.nan
    whole = np.full((*planes.shape[:-2], *box.shape), fill, planes.dtype)
    whole[..., box.rows, box.cols] = planes
    return whole


ZSTD_LEVEL = 1
# As Zarr's metadata name them. Zstandard alone lets most altered bytes through.
COMPRESSORS = {"name": "zstd", "configuration": {"level": ZSTD_LEVEL, "checksum": False}}, {"name": "crc32c"}


def layer_files(
    layer: Layer,
    planes: np.ndarray,
    blank: np.ndarray,
    box: Box,
    position: tuple[int, int],
    chunk: tuple[int, int],
) -> Iterator[tuple[str, bytes]]:
    """`planes` and `blank`, which is 0 with NaN where there is no data, cover the tile's `box`."""
    blank = uncropped(blank, box)
    gaps, where, encoded_blank = np.isnan(blank), "/".join(map(str, position)), _encode(blank, chunk)
    # Most spectra of a large library are absent from most tiles.
    used = (np.fmax.reduce(planes, axis=(1, 2)) > 0) | (layer.dtype != np.float32)
    chunks = [
        _encode(uncropped(plane, box), chunk) if kept else encoded_blank
        for plane, kept in zip(planes, used, strict=True)
    ]
    if layer.sharded:
        stored = [*(chunks[at] for at in np.flatnonzero(used)), encoded_blank]
        places = np.r_[np.where(used, np.cumsum(used) - 1, -1), -1][layer.lookup]
        sizes = np.array([len(data) for data in stored])
        index = np.stack([np.cumsum(sizes) - sizes, sizes], axis=1)[places].astype("<u8").tobytes()
        yield f"{layer.name}/c/0/{where}", b"".join([*stored, index, _checksum(index)])
        return
    # A missing chunk reads as 0. Computed ones are always written, to replace what a broken run left.
    chunks, lookup = [*chunks, encoded_blank], layer.lookup
    for row in range(layer.size) if gaps.any() else layer.rows.tolist():
        lead = f"{row}/" if len(layer.dims) == 3 else ""
        yield f"{layer.name}/c/{lead}{where}", chunks[lookup[row]]


def _encode(plane: np.ndarray, chunk: tuple[int, int]) -> bytes:
    from numcodecs import Zstd

    whole = np.zeros(chunk, plane.dtype.newbyteorder("<"))
    whole[: plane.shape[0], : plane.shape[1]] = plane
    packed = Zstd(level=ZSTD_LEVEL).encode(whole)
    return packed + _checksum(packed)


def _checksum(data: bytes) -> bytes:
    import google_crc32c

    return struct.pack("<I", google_crc32c.value(data))

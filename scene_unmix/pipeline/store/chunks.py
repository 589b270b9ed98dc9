"""A tile's layers as Zarr chunks. No two tiles share a file; the metadata comes last."""

import struct
from collections.abc import Iterator

import numpy as np

from scene_unmix.pipeline.store.layers import Layer, uncropped
from scene_unmix.solver.cropping import Box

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

"""Any scene to a Zarr store that is quick to unmix."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from scene_unmix.core.files import local_output, refuse_inputs, staged
from scene_unmix.core.folder import ROOT, Folder
from scene_unmix.core.paths import Source, locate
from scene_unmix.core.windows import windows
from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.readers.scenes.reader import BLOCK_BYTES, WindowReader, source_files, window_reader
from scene_unmix.version import __version__

_MARK = "converted_from"
_CHUNK_BYTES = 32 * 2**20


def convert_scene(
    scene: xr.DataArray,
    output: Source,
    *,
    chunk: int | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Path:
    """Write what `open_scene` returned, window by window, in chunks of `chunk` x `chunk` whole spectra."""
    target, reader = local_output(output), window_reader(scene)
    height, width, bands = reader.shape
    if chunk is None:
        chunk = next(side for side in (128, 64, 32, 16, 8) if 4 * side**2 * bands <= _CHUNK_BYTES)
    if chunk < 1 or 4 * min(chunk, height) * min(chunk, width) * bands >= 2**31:
        raise InputError(f"--chunk {chunk} must be 1 or more, and give chunks of under 2 GB")
    chunks = (min(chunk, height), min(chunk, width), bands)
    refuse_inputs([target], [scene.attrs["source"], *(file.url for file in source_files(scene))])
    occupied = target.is_file() or (target.is_dir() and any(target.iterdir()))
    if occupied and _MARK not in Folder(locate(target)).get_json(ROOT).get("attributes", ()):
        raise OutputExistsError(f"{target} exists and is not a converted scene, so it is never replaced")

    with staged([target], overwrite) as scratch:
        array = _create(scratch / target.name, scene, chunks)
        parts = list(windows((height, width), _window(reader, chunks)))
        has_data = False
        for done, window in enumerate(parts, 1):
            block = reader.read(*window)
            has_data = has_data or not np.isnan(block).all()
            array[window] = block
            del block
            progress(done, len(parts))
        if not has_data:
            raise InputError(f"{scene.attrs['source']} has no data: every pixel is a fill value or masked")
    return target


def _create(path: Path, scene: xr.DataArray, chunks: tuple[int, int, int]) -> zarr.Array:
    kept = ("scale_known", "offset_known", "sensor", "acquired", "geometry", "units")
    attrs = {key: scene.attrs[key] for key in kept if key in scene.attrs}
    attrs["nodata"] = "nan"
    if "spatial_ref" in scene.coords:
        attrs["grid_mapping"] = "spatial_ref"
    dataset = xr.Dataset(
        {"reflectance": (scene.dims, da.empty(scene.shape, chunks=chunks, dtype="float32"), attrs)},
        scene.coords,
        {_MARK: scene.attrs["source"], "scene_unmix_version": __version__},
    )
    codec = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
    encoding = {"reflectance": {"compressors": [codec, Crc32cCodec()], "fill_value": np.nan}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(path, compute=False, zarr_format=3, consolidated=True, encoding=encoding)
    return zarr.open_array(path / "reflectance", mode="r+")


def _window(reader: WindowReader, chunks: tuple[int, int, int]) -> tuple[int, int]:
    """Whole output chunks, covering a stored block where memory allows, so that few are decoded twice."""
    budget = max(1, BLOCK_BYTES // (4 * math.prod(chunks)))
    across = min(budget, math.ceil(reader.chunks[1] / chunks[1]))
    down = min(budget // across, math.ceil(reader.chunks[0] / chunks[0]))
    return down * chunks[0], across * chunks[1]

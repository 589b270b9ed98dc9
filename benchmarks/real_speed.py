"""Speed with real libraries, as ratios to SPAMS on the same cores in the same run.

python -m benchmarks.real_speed [sentinel] [tile] [berlin] [gaps] [emit] [synthetic] [library] [--folder DIR]
"""

import shutil
import subprocess
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
import zarr
from numcodecs import Zstd

import scene_unmix as su
from benchmarks.command import run_in_folder
from benchmarks.peers import spams_seconds
from benchmarks.real_scenes import berlin_library, berlin_part, earthlib, extract, labelled, spain
from benchmarks.scenes import data_folder
from benchmarks.stored import run_command, stored_scene
from benchmarks.timing import seconds_of

WORKERS = 2
NOISE = 0.002
EMIT_SHAPE = 1280, 1242
SENTINEL_BANDS = ["B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12"]
SENTINEL_NM = [492.4, 559.8, 664.6, 704.1, 740.5, 782.8, 832.8, 864.7, 1613.7, 2202.4]
LANDSAT_NM = [480, 560, 655, 865, 1610, 2200]


def repeated(path: Path, shape: tuple[int, int], wavelength: np.ndarray, data_share: float = 1.0) -> Path:
    """The Berlin part, repeated and with noise. With less than all data, what is left is a slanting strip."""
    if not path.exists():
        part, rng = berlin_part(), np.random.default_rng(0)
        resampled = part.swap_dims(band="wavelength").interp(
            wavelength=wavelength, kwargs={"fill_value": np.nan}
        )
        values = resampled.values.astype(np.float32)
        values = np.where(np.isnan(values), part.values[..., np.where(wavelength < 1000, 0, -1)], values)
        cube = values[np.arange(shape[0]) % 80][:, np.arange(shape[1]) % 60]
        cube += NOISE * rng.standard_normal(cube.shape, dtype=np.float32)
        y, x = np.indices(shape) / np.array(shape)[:, None, None]
        cube[np.abs(x - 0.3 - 0.4 * y) > (data_share / 2 if data_share < 1 else np.inf)] = np.nan
        scene = xr.DataArray(cube, dims=("y", "x", "band"), coords={"wavelength": ("band", wavelength)})
        scene.chunk(y=256, x=256).to_dataset(name="reflectance").to_zarr(path, consolidated=False)
    return path


def timed(scene: Path, library: Path, *options: str, output: str = "result.zarr") -> tuple[float, int]:
    """The whole command's seconds, and the most memory that any of its processes held."""
    shutil.rmtree(scene.with_name("result.zarr"), ignore_errors=True)
    started, peak = time.perf_counter(), 0
    with psutil.Popen(run_command(scene, library, scene.with_name(output), WORKERS, *options)) as run:
        while run.poll() is None:
            try:
                peak = max(peak, *(each.memory_info().rss for each in (run, *run.children(recursive=True))))
                run.wait(0.1)
            except psutil.TimeoutExpired, psutil.NoSuchProcess:
                pass
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, run.args)
    return time.perf_counter() - started, peak


def floor_seconds(scene: Path, result: xr.Dataset) -> float:
    """Only to read the scene and to write the result's maps as they are stored, on as many threads."""
    source, (rows, cols) = zarr.open_group(scene)["reflectance"], result.attrs["tile"]
    stored = zarr.open_group(scene.with_name("result.zarr"))
    maps = [stored[str(name)] for name, item in result.items() if item.dims[-2:] == ("y", "x")]
    corners = list(product(range(0, source.shape[0], rows), range(0, source.shape[1], cols)))
    copy = scene.with_name("floor")
    copy.mkdir(exist_ok=True)

    def move(corner: tuple[int, int]) -> float:
        window = slice(corner[0], corner[0] + rows), slice(corner[1], corner[1] + cols)
        planes = [np.ascontiguousarray(array[..., *window]) for array in maps]
        started = time.perf_counter()
        source[window]
        for number, values in enumerate(planes):
            copy.joinpath(f"{corner}-{number}").write_bytes(Zstd(level=1).encode(values))
        return time.perf_counter() - started

    some = corners[:: -(-len(corners) // 8)]
    seconds = sum(map(move, some)) * len(corners) / len(some) / WORKERS
    shutil.rmtree(copy)
    return seconds


def compare(
    label: str,
    scene: Path,
    library: Path,
    repeats: int = 1,
    peer_pixels: int | None = None,
    maps: str = "all",
) -> None:
    plan = su.plan(scene, library, workers=WORKERS, maps=maps)
    ours, peak = min(timed(scene, library, "--maps", maps) for _ in range(repeats))
    result = su.open_result(scene.with_name("result.zarr"))
    cube = su.open_scene(scene).values[..., result["band"].values]
    theirs = spams_seconds(cube.reshape(-1, cube.shape[-1]), result["spectra"].values, WORKERS, peer_pixels)
    print(
        f"{label}: {ours:.1f} s in {result.attrs['rounds']} rounds, SPAMS {theirs:.1f} s, "
        f"ratio {ours / theirs:.2f}; floor {floor_seconds(scene, result):.1f} s; "
        f"planned {plan.seconds:.0f} s; "
        f"a process held {peak / 1e6:.0f} MB of {plan.worker_memory / 1e6:.0f} planned",
        flush=True,
    )


def written(library: xr.DataArray, path: Path) -> Path:
    if not path.exists():
        su.write_library(library, path)
    return path


def berlin_files(folder: Path, data_share: float = 1.0, side: int = 1024) -> tuple[Path, Path]:
    library = berlin_library()
    scene = repeated(
        folder / f"berlin-{side}-{data_share:g}.zarr", (side, side), library["wavelength"].values, data_share
    )
    return scene, written(library, folder / "berlin.csv")


def _repeated_spain(side: int, band: int) -> np.ndarray:
    plane = np.tile(spain()[..., band], (-(-side // 512),) * 2)[:side, :side]
    return plane + NOISE * np.random.default_rng(band).standard_normal(plane.shape, dtype=np.float32)


def _sentinel_library(folder: Path) -> Path:
    """90 of earthlib's spectra: green, dry and bare."""
    spectra = extract("territory", 0).library
    names = [f"{name} {row}" for row, name in enumerate(spectra["class"].values)]
    return written(
        spectra.assign_coords(endmember=names, wavelength=("band", SENTINEL_NM)), folder / "s2.csv"
    )


def sentinel(folder: Path) -> None:
    if not (path := folder / "spain.zarr").exists():
        cube = np.stack([_repeated_spain(4096, band) for band in range(10)], axis=-1)
        scene = xr.DataArray(cube, dims=("y", "x", "band"), coords={"wavelength": ("band", SENTINEL_NM)})
        scene.chunk(y=512, x=512).to_dataset(name="reflectance").to_zarr(path, consolidated=False)
    compare("Spain, 4096 x 4096 x 10, 90 spectra", path, _sentinel_library(folder), 2, maps="classes")


def tile(folder: Path) -> None:
    """From a GeoTIFF for each band to a GeoTIFF of the cover."""
    import rasterio

    side, scene = 10_980, folder / "tile"
    layout = {"width": side, "height": side, "count": 1, "dtype": "uint16", "nodata": 0, "crs": "EPSG:32630"}
    layout |= {"transform": rasterio.Affine(10, 0, 6e5, 0, -10, 43e5), "compress": "deflate", "predictor": 2}
    scene.mkdir(parents=True, exist_ok=True)
    for band, name in enumerate(SENTINEL_BANDS):
        if not (file := scene / f"T30SXH_{name}.tif").exists():
            with rasterio.open(
                file, "w", tiled=True, blockxsize=512, blockysize=512, zlevel=1, **layout
            ) as image:
                image.write(np.clip(1e4 * _repeated_spain(side, band), 1, 65535).astype(np.uint16), 1)
    library = _sentinel_library(folder)
    plan = su.plan(scene, library, workers=WORKERS, maps="classes", memory_limit="1.5GB")
    seconds, peak = timed(scene, library, "--maps", "classes", "--memory-limit", "1.5GB", output="cover.tif")
    unmixing = su.open_result(folder / "cover.tif.zarr").attrs["seconds"]
    sizes = (
        sum(file.stat().st_size for file in (path, *path.rglob("*"))) / 1e9
        for path in (scene, folder / "cover.tif.zarr", folder / "cover.tif")
    )
    print(
        f"A full tile: {seconds:.0f} s, {unmixing:.0f} of them before the export; "
        f"planned {plan.seconds:.0f} s; "
        f"a process held {peak / 1e6:.0f} MB of {plan.worker_memory / 1e6:.0f} planned; "
        "scene, result and GeoTIFF: {:.2f}, {:.2f} and {:.2f} GB".format(*sizes)
    )


def library(folder: Path) -> None:
    """On six bands, in memory."""
    pixels = spain()[:80, :60, [0, 1, 2, 6, 8, 9]]
    for count in 250, 250, 1000, 2500:  # The first loads the kernels.
        spectra = earthlib(count)
        near = spectra.swap_dims(band="wavelength").sel(wavelength=LANDSAT_NM, method="nearest")
        given = pixels, labelled(near.values, spectra["class"].values)
        seconds = seconds_of(lambda given=given: su.unmix(*given))
        print(f"{count} spectra: {seconds:.2f} s, planned {su.plan(*given).seconds:.2f} s", flush=True)


def berlin(folder: Path) -> None:
    compare("Berlin, 75 spectra", *berlin_files(folder), repeats=3)


def gaps(folder: Path) -> None:
    for side, repeats in (1024, 3), (2048, 1):
        pairs = berlin_files(folder, 1.0, side), berlin_files(folder, 0.1, side)
        full, thin = np.min([[timed(*files)[0] for files in pairs] for _ in range(repeats)], axis=0)
        print(
            f"{side} x {side}, 90% no data: {thin:.1f} s, full {full:.1f} s, ratio {thin / full:.2f}",
            flush=True,
        )


def emit(folder: Path) -> None:
    own = su.open_library(data_folder() / "libraries/emit_sds/convex_hull__n_dims_4_unmix_library.csv")
    scene = repeated(folder / "emit.zarr", EMIT_SHAPE, own["wavelength"].values)
    for name, library in {
        "EMIT": own,
        "earthlib-500": earthlib(500),
        "earthlib-3000": earthlib(3000),
    }.items():
        file = written(library, folder / f"{name}.csv")
        compare(
            f"EMIT's size, {name}, {len(library)} spectra",
            scene,
            file,
            peer_pixels=20_000_000 // len(library),
        )


def synthetic(folder: Path) -> None:
    for materials in 4, 10:
        files = stored_scene(folder, (1024, 1024), 198, materials)
        compare(f"Synthetic, {materials} of 10 spectra present", *files, repeats=3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", su.ResultWarning)
    run_in_folder(__doc__, sentinel, tile, berlin, gaps, emit, synthetic, library)

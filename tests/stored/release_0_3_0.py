"""The inputs in release-0.3.0.tar.gz, and the calls that its maker and its tests share. Public names only."""

import json
from contextlib import contextmanager
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import main

ARCHIVE = Path(__file__).with_name("release-0.3.0.tar.gz")
# A file is known by its address, size and time. In fsspec's memory it has no time, and one address anywhere.
FILES = "memory://release-0.3.0"
TILES = "a", "b", "c"
EMPTY, HAZY = 1, 3
# Of the stack's seven dates: those that a series starts with, and those that it has after gaining some.
DATES = {
    "series": ([0, 1, 2, 3, 4], [0, 1, 2, 3, 4, 5, 6]),
    "corrected-series": ([0, 1, 2, 4], [0, 1, 2, 4, 5]),
}
LARGE = 513, 512  # the smallest dates that have checkpoints


def array(folder, name):
    return xr.DataArray.from_dict(json.loads((folder / "inputs" / f"{name}.json").read_text("utf-8")))


def stack(folder, name="stack"):
    values = array(folder, name).astype(np.float32)
    return values.assign_coords(time=pd.to_datetime(values["time"].values))


def large_stack(folder):
    """Two noisy dates in the corner of a grid that has no other data."""
    corner = stack(folder, "noisy-stack")[:2].drop_vars(["y", "x", "spatial_ref"])
    return corner.pad(y=(0, LARGE[0] - corner.sizes["y"]), x=(0, LARGE[1] - corner.sizes["x"]))


@contextmanager
def served(folder):
    """The input files at FILES."""
    memory = fsspec.filesystem("memory")
    for file in (folder / "inputs").iterdir():
        memory.pipe(f"{FILES}/{file.name}", file.read_bytes())
    try:
        yield memory
    finally:
        memory.rm(FILES, recursive=True)


def unmix(folder, kind, output, dates=None, **options):
    """The run that makes a store of this kind."""
    scene, library = stack(folder), array(folder, "library")
    options = {"workers": 0, "tile": 8} | options
    if kind == "corrected-scene":
        scene, options["reference"] = scene.isel(time=2, drop=True), plots(kind)
    elif kind == "noisy-series":
        scene = stack(folder, "noisy-stack")
    elif kind == "large-series":
        scene, options["tile"] = large_stack(folder), 257
    else:
        scene = scene.isel(time=dates or DATES[kind][0])
        options["reference"] = plots(kind) if kind == "corrected-series" else None
    return su.unmix(scene, library, output=output, standard_errors="corrected" in kind, **options)


def batch(output):
    scenes = [f"{FILES}/{name}.tif" for name in TILES]
    options = ["--library", f"{FILES}/library.csv", "--like-first", "--workers", "0", "--tile", "8"]
    return CliRunner().invoke(main, ["batch", *scenes, *options, "-o", str(output)])


def plots(kind):
    return f"{FILES}/{'dated-plots' if 'series' in kind else 'plots'}.csv"


def follow(folder, kind, store):
    """The last date, unmixed like a store."""
    library = array(folder, "library")
    if kind == "batch":  # A mosaic records no choices, but each of its results does.
        library, store = f"{FILES}/library.csv", store / "b.zarr"
    return su.unmix(stack(folder).isel(time=-1, drop=True), library, like=store, workers=0)


def tables(kind, store, scratch):
    exported = su.export(store, scratch / f"{kind}.csv").path
    found = {
        "areas": su.areas(store),
        "intervals": su.areas(store, reference=plots(kind)),
        "assess": su.assess(store, plots(kind)).reset_index(),
        "export": pd.read_csv(exported),
    }
    if "corrected" in kind:
        found["cross-validation"] = su.assess(store).reset_index()
    return {name: table.astype({"time": str} if "time" in table else {}) for name, table in found.items()}


def rasters(kind, store, scratch):
    """The place, the bands' names and the values of each GeoTIFF of the cover."""
    import rasterio

    found = {}
    for path in su.export(store, scratch / f"{kind}.tif", variables="class_fraction").paths:
        with rasterio.open(path) as file:
            found[path.name] = [file.crs.to_epsg(), *file.transform[:6], *file.descriptions], file.read()
    return found

"""What reference plots gain, how honest the areas' intervals are, and how zones scale, as Markdown tables.

python -m benchmarks.reference [correction] [intervals] [gross] [zones] [--seed 0]
"""

import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import shapely
import xarray as xr
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource
from scipy.stats import t

import scene_unmix as su
from benchmarks import real_scenes as real
from benchmarks.accuracy import table
from benchmarks.command import run_with_seed
from benchmarks.real_scenes import Ground
from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import map_coords
from scene_unmix.reference.areas import estimate
from scene_unmix.reference.design import Design

DRAWS, SAMPLES = 5, 500
LANDSAT = [(452, 512), (533, 590), (636, 673), (851, 879), (1566, 1651), (2107, 2294)]
GROUNDS: dict[str, Callable[[], Ground]] = {
    "4 classes": real.berlin,
    "6 classes": lambda: real.berlin(3),
    "Landsat bands": lambda: real.berlin().seen_as(LANDSAT),
    "foreign library": real.berlin_with_earthlib,
}


def known_pixels(ground: Ground) -> pd.DataFrame:
    rows, cols = np.nonzero(np.isfinite(ground.cover).all(-1) & np.isfinite(ground.cube).all(-1))
    names = pd.unique(ground.library["class"].values)
    return pd.DataFrame(ground.cover[rows, cols], columns=names).assign(row=rows, col=cols)


def correction(seed: int) -> None:
    rng, rows = np.random.default_rng(seed), []
    for name, make in GROUNDS.items():
        ground = make()
        known, row = known_pixels(ground), []
        plain = su.unmix(ground.cube, ground.library, workers=0)
        for count in 10, 30, 100:
            errors = []
            for _ in range(DRAWS):
                plots = known.sample(count, random_state=rng)
                result = su.unmix(ground.cube, ground.library, workers=0, reference=plots, like=plain)
                apart = np.abs(known[["row", "col"]].values[:, None] - plots[["row", "col"]].values).max(2)
                others = known[apart.min(1) > 1]
                errors.append([100 * su.assess(result, given)["mae"].mean() for given in (others, None)])
            row.append("{:.1f} ({:.1f})".format(*np.mean(errors, axis=0)))
        rows.append([name, 100 * su.assess(plain, known)["mae"].mean(), *row])
    title = f"Berlin: mean error in points away from the plots (and as stated), over {DRAWS} draws"
    table(title, ["", "no plots", "10 plots", "30 plots", "100 plots"], rows)


def intervals(seed: int) -> None:
    rng, rows = np.random.default_rng(seed), []
    for ground in real.berlin(), real.berlin(3):
        result, known = su.unmix(ground.cube, ground.library, workers=0), known_pixels(ground)
        known = known[result["flags"].values[known["row"], known["col"]] == 0]
        names, draws = list(result["class"].values), []
        mapped = xr.DataArray(np.isfinite(ground.cover).all(-1), dims=("y", "x"))
        result["class_fraction"] = result["class_fraction"].where(mapped)
        result, true = su.open_result(result), known[names].mean().values
        for _ in range(SAMPLES):
            plots = known.sample(60, random_state=rng)
            found = su.areas(result, reference=plots)
            alone = 2 * t.ppf(0.975, 59) * plots[names].sem().values
            held = (found["cover_low"] <= true) & (true <= found["cover_high"])
            draws.append([held, found["cover_high"] - found["cover_low"], alone, found["note"] != ""])
        held, width, alone, noted = np.mean(draws, axis=0)
        for at, name in enumerate(names):
            ratio = f"{width[at] / alone[at]:.2f}"
            rows.append([f"{name}, of {len(names)}", *100 * np.array([true, held, noted])[:, at], ratio])
    head = ["class", "cover, %", "held, %", "noted as too few, %", "width over that of plots alone"]
    table(f"Berlin: 95% intervals from 60 plots, over {SAMPLES} draws", head, rows)


def gross(seed: int) -> None:
    """A map that is right but for some pixels, which all are one class and are mapped as another."""
    rng, found, counts = (
        np.random.default_rng(seed),
        (np.arange(10_000) < 3000).astype(float),
        (30, 60, 100, 300),
    )

    def held(wrong: float, count: int, strata: int) -> str:
        true = np.where(np.arange(len(found)) >= len(found) * (1 - wrong), 1, found)
        pools, stratum = (
            np.split(np.arange(len(found)), [3000][: strata - 1]),
            np.arange(count) * strata // count,
        )
        design = Design(np.array(list(map(len, pools)))[stratum], stratum, np.arange(count))
        samples = np.hstack([rng.choice(pool, (4 * SAMPLES, count // strata)) for pool in pools])
        estimates = (estimate(0.3, true[at], found[at], design, np.ones(count, bool)) for at in samples)
        return f"{100 * np.mean([one.low <= true.mean() <= one.high for one in estimates]):.0f}"

    rows = (
        [f"{wrong:.1%}", *(", ".join(held(wrong, count, strata) for strata in (1, 2)) for count in counts)]
        for wrong in (0.005, 0.01, 0.02, 0.05, 0.1)
    )
    table("% of intervals that hold, of simple and of stratified samples", ["wrong", *counts], rows)


def zones(seed: int) -> None:
    rng, rows = np.random.default_rng(seed), []
    for side, count in (1000, 100), (1000, 10_000), (1000, 40_000), (2000, 10_000), (2000, 40_000):
        cover = rng.dirichlet(np.ones(4), (side, side)).transpose(2, 0, 1).astype(np.float32)
        frame = shapely.box(400_000, 5_800_000, 400_000 + 30 * side, 5_800_000 + 30 * side)
        seeds = shapely.multipoints(rng.uniform(frame.bounds[:2], frame.bounds[2:], (count, 2)))
        cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds)), frame)
        with tempfile.TemporaryDirectory() as folder:
            store, file = Path(folder, "result.zarr"), Path(folder, "zones.gpkg")
            _store(cover, frame.bounds, store)
            pyogrio.raw.write(file, shapely.to_wkb(cells), [], [], crs="EPSG:32633", geometry_type="Polygon")
            ours = _cpu_seconds(su.areas, store, file)
            tracemalloc.start()
            su.areas(store, file)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        planes = [NumPyRasterSource(plane, *frame.bounds, name=str(at)) for at, plane in enumerate(cover)]
        features = [{"type": "Feature", "geometry": cell.__geo_interface__} for cell in cells]
        theirs = _cpu_seconds(exact_extract, planes, features, "sum")
        rows.append([side**2 // 10**6, f"{count:,}", ours, ours / theirs, round(peak / 1e6)])
    head = ["megapixels", "zones", "CPU seconds", "over exactextract's, in memory", "peak of arrays, MB"]
    table("Areas of 4 classes by zone, from a store and a GeoPackage", head, rows)


def _store(cover: np.ndarray, bounds: tuple[float, ...], store: Path) -> None:
    flags = np.zeros(cover.shape[1:], np.uint8), {"flag_masks": [1], "flag_meanings": "no_data"}
    coords = map_coords(to_wkt(32633), (bounds[0], 30, 0, bounds[3], 0, -30), cover.shape[1:])
    maps = {"class_fraction": (("class", "y", "x"), cover), "flags": (("y", "x"), *flags)}
    names = np.array(list("abcd"), object)
    result = xr.Dataset(maps, coords | {"class": names, "endmember": names}, {"format_version": 2})
    result.chunk({"class": 1, "y": 256, "x": 256}).to_zarr(store, consolidated=False)


def _cpu_seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.process_time()
    work(*arguments)
    return time.process_time() - started


if __name__ == "__main__":
    warnings.simplefilter("ignore", su.ResultWarning)
    run_with_seed(__doc__, correction, intervals, gross, zones)

"""Time and peak memory of exporting a large result's cover as a cloud-optimised GeoTIFF, beside rioxarray.

    python -m benchmarks.export [--rows 10980] [--columns 10980] [--classes 3]

The fractions are random, so they compress badly. The full size needs 6 GB of disk. Needs Linux or macOS.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.report_size import python

MAKE = """
import sys, warnings
import dask.array as da, numpy as np, xarray as xr
from scene_unmix.geo.grid import map_coords
from scene_unmix.geo.crs import to_wkt

warnings.simplefilter("ignore")
shape = tuple(map(int, sys.argv[2:]))
cover = da.random.default_rng(0).random(shape, dtype="float32", chunks=(1, 1000, 1000))
coords = map_coords(to_wkt(32630), (6e5, 10, 0, 42e5, 0, -10), shape[1:])
coords["class"] = np.array([f"class {code}" for code in range(shape[0])], object)
maps = {"class_fraction": (("class", "y", "x"), cover)}
xr.Dataset(maps, coords, {"format_version": 2}).to_zarr(sys.argv[1])
"""
MEASURE = """
import os, resource, sys, time
import rioxarray, scene_unmix as su

result, path = su.open_result(sys.argv[1]), sys.argv[2]
wall, cpu = time.perf_counter(), time.process_time()
{work}
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - wall, time.process_time() - cpu, memory / 1e6, os.path.getsize(path) / 1e6)
os.remove(path)
"""
WAYS = {
    "rioxarray": 'result.class_fraction.rio.to_raster(path, driver="COG", compress="deflate", predictor=3)',
    "scene-unmix": "su.export(result, path)",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, usual in ("rows", 10980), ("columns", 10980), ("classes", 3):
        parser.add_argument(f"--{name}", type=int, default=usual)
    args, seconds = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as name:
        result, raster = Path(name, "result.zarr"), Path(name, "cover.tif")
        python(MAKE, result, args.classes, args.rows, args.columns)
        for way, work in WAYS.items():
            seconds[way], cpu, memory, size = map(
                float, python(MEASURE.format(work=work), result, raster).split()
            )
            print(
                f"{way:12} {seconds[way]:6.1f} s, {cpu:6.1f} s CPU, peak {memory:.0f} MB, file {size:.0f} MB"
            )
    print(f"ratio of times {seconds['scene-unmix'] / seconds['rioxarray']:.2f}")


if __name__ == "__main__":
    main()

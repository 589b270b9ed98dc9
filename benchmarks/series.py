"""A series of 40 dates against one of 4, for small dates and for large ones.

    python -m benchmarks.series [--sides 128 1024] [--dates 4 40]

Each series is an int16 Zarr store of Sentinel-2's ten bands, a fifth of it under masked cloud. It is run
through the whole command on two workers, with builtin:rangeland. It needs Linux, and about 2 GB of disk.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import zoom

import scene_unmix as su
from benchmarks.scaling import WORKERS, verdict, watch
from benchmarks.stored import run_command
from scene_unmix.matching.match import match_library

BANDS = ["B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B11", "B12"]
LIBRARY = "builtin:rangeland"
TIME_RATIO, MEMORY_RATIO, START_RATIO = 1.1, 1.2, 0.1


def write_series(store: Path, dates: int, side: int) -> None:
    rng = np.random.default_rng(0)
    blank = su.open_scene(xr.DataArray(np.ones((1, 1, len(BANDS))), {"band": BANDS}, ("y", "x", "band")))
    spectra = match_library(blank, su.open_library(LIBRARY), blank.values[0], rescale=False).spectra
    for index, day in enumerate(pd.date_range("2023-01-01", periods=dates, freq="5D")):
        *fields, cloud = (zoom(field, side / 16, order=1) for field in rng.random((4, 16, 16)))
        shares = np.stack(fields, axis=-1) ** 2
        values = shares / shares.sum(-1, keepdims=True) @ spectra[rng.choice(len(spectra), 3)]
        values = 1e4 * (values + rng.normal(0, 0.002, values.shape))
        values[cloud > np.quantile(cloud, 0.8)] = -9999
        coords, attrs = {"time": [day], "band": np.array(BANDS, object)}, {"reflectance_scale_factor": 1e4}
        date = xr.DataArray(values[None].astype("int16"), coords, ("time", "y", "x", "band"), "refl", attrs)
        first = {"encoding": {"refl": {"chunks": (1, 512, 512, len(BANDS))}}}
        date.to_zarr(store, consolidated=False, **({"append_dim": "time"} if index else first))


def measure(folder: Path, dates: int, side: int) -> tuple[float, int]:
    store = folder / f"{dates}-of-{side}.zarr"
    write_series(store, dates, side)
    seconds, cpu, peaks = watch(run_command(store, LIBRARY, folder / "out.zarr", WORKERS))
    print(
        f"{dates:3} dates of {side} x {side}: {seconds:.1f} s ({cpu:.1f} s of CPU); peak memory of a worker "
        f"{peaks['worker'] / 1e6:.0f} MB, of the client {peaks['client'] / 1e6:.0f} MB",
        flush=True,
    )
    return seconds, peaks["worker"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sides", type=int, nargs="+", default=(128, 1024))
    parser.add_argument("--dates", type=int, nargs=2, default=(4, 40))
    arguments = parser.parse_args()
    (few, many), checks = arguments.dates, []
    with tempfile.TemporaryDirectory() as scratch:
        alone = measure(Path(scratch), 1, min(arguments.sides))[0]
        for side in sorted(arguments.sides):
            (short, less), (long, more) = (measure(Path(scratch), dates, side) for dates in (few, many))
            checks.append(
                (f"{side}: time a date, {many} over {few}", long / many / (short / few), TIME_RATIO)
            )
            checks.append((f"{side}: worker memory, {many} over {few}", more / less, MEMORY_RATIO))
            if side == min(arguments.sides):
                checks.append(
                    (
                        f"{side}: one more date, over one run",
                        (long - short) / (many - few) / alone,
                        START_RATIO,
                    )
                )
    return verdict(checks)


if __name__ == "__main__":
    sys.exit(main())

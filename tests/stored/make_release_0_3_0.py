"""Makes release-0.3.0.tar.gz: python -m tests.stored.make_release_0_3_0

It runs at release 0.3.0 only, whose internals it patches to stop runs part-way. The archive is never made
again: this script stays to show what is in it.
"""

import json
import shutil
import tarfile
import tempfile
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

import scene_unmix as su
from tests.stored import release_0_3_0 as release
from tests.stored.release_0_3_0 import ARCHIVE, DATES, EMPTY, FILES, HAZY, TILES

SHAPE = 12, 14
SALT = [0.40, 0.42, 0.44, 0.48, 0.46, 0.40]  # so like a cloud that the cloud's pixels fit and get no flag


def make_inputs(folder):
    import rioxarray  # noqa: F401

    from tests.series import BANDS, CENTRES, CLASSES, SPECTRA, make_series

    rng = np.random.default_rng(0)
    stack, _, cover = make_series(7, SHAPE)
    stack *= rng.uniform(0.8, 1.05, (*SHAPE, 1)) * rng.normal(1, 0.02, (*SHAPE, 6))
    stack[HAZY] = SALT * rng.normal(1, 0.01, (*SHAPE, 6))
    stack[:, 2, 3] = np.nan
    stack[:, 9, 10] = [0.6, 0.02, 0.6, 0.02, 0.6, 0.02]  # for a flag on every date
    stack[EMPTY] = np.nan
    # Spectra that only resemble the ground leave the plots something to correct.
    spectra = np.vstack([SPECTRA.repeat(2, axis=0) * rng.normal(1, 0.08, (6, 6)), SALT])
    labels = {
        "endmember": ["grass", "clover", "straw", "litter", "loam", "clay", "salt"],
        "class": ("endmember", [*np.repeat(CLASSES, 2), "bare"]),
        "wavelength": ("band", CENTRES),
    }
    library = xr.DataArray(spectra, labels, ("endmember", "band"))
    su.write_library(library, folder / "library.csv")
    arrays = {"stack": stack, "noisy-stack": make_series(3, SHAPE, sigma=0.04)[0], "library": library}
    for name, item in arrays.items():
        text = json.dumps(item.astype(float).round(4).to_dict(), default=str)
        (folder / f"{name}.json").write_text(text, "utf-8")

    scene = stack.isel(time=2, drop=True).transpose("band", ...).assign_attrs(long_name=tuple(BANDS))
    for name, columns in zip(TILES, (slice(0, 6), slice(4, 10), slice(10, 14)), strict=True):
        scene.isel(x=columns).rio.to_raster(folder / f"{name}.tif")
    rows, cols = np.unravel_index(rng.choice(np.prod(SHAPE), 40, replace=False), SHAPE)
    places = pd.DataFrame({"x": stack["x"].values[cols], "y": stack["y"].values[rows]})
    for name, dates in {"plots": np.full(40, 2), "dated-plots": np.tile([0, 2], 20)}.items():
        table = places.assign(**dict(zip(CLASSES, cover[dates, :, rows, cols].T.round(3), strict=True)))
        table = table.assign(date=stack["time"].values[dates]) if name == "dated-plots" else table
        table.to_csv(folder / f"{name}.csv", index=False)


class StopError(Exception):
    pass


@contextmanager
def failing(target, after, error=StopError):
    """Let `after` calls of a function of the pipeline through, and fail the rest."""
    target = f"scene_unmix.pipeline.{target}"
    real, calls = resolve_name(target), count()

    def stand_in(*arguments, **options):
        if next(calls) >= after:
            raise error
        return real(*arguments, **options)

    with patch(target, stand_in):
        yield


def not_small():
    return patch("scene_unmix.pipeline.series.dates.is_small", return_value=False)


def keep(folder, name, result):
    """Values, and apart from them what JSON can hold."""
    values = {key: np.asarray(item.values) for key, item in result.variables.items()}
    values = {
        key: np.array(item.tolist()) if item.dtype.kind in "OT" else item for key, item in values.items()
    }
    np.savez(folder / "expected" / f"{name}.npz", **values)
    dims = {key: item.dims for key, item in result.variables.items()}
    attrs = result.attrs
    if name.endswith(("-followed", "-gained")):  # Only their figures are compared.
        attrs = {key: value for key, value in attrs.items() if not isinstance(value, str | list)}
    text = json.dumps({"dims": dims, "attrs": attrs}, default=lambda value: value.tolist())
    text = text.replace(str(folder), "")
    (folder / "expected" / f"{name}.json").write_text(text, "utf-8")


def make_finished(folder, scratch, memory):
    for kind in "series", "corrected-scene", "corrected-series", "batch":
        store = folder / kind
        if kind == "batch":  # Made in memory, so that its summary names no real folder.
            assert release.batch(f"{FILES}/results").exit_code == 0
            memory.get(f"{FILES}/results", str(store), recursive=True)
            memory.rm(f"{FILES}/results", recursive=True)
            for name in TILES:
                keep(folder, f"batch-{name}", su.open_result(store / f"{name}.zarr"))
        else:
            release.unmix(folder, kind, store)
        keep(folder, kind, su.open_result(store))
        keep(folder, f"{kind}-followed", release.follow(folder, kind, store))
        tables = {name: table.to_dict("list") for name, table in release.tables(kind, store, scratch).items()}
        rasters = release.rasters(kind, store, scratch)
        text = json.dumps(
            {"tables": tables, "rasters": {name: place for name, (place, _) in rasters.items()}}
        )
        (folder / "expected" / f"{kind}-exports.json").write_text(text, "utf-8")
        if kind in DATES:
            copy = shutil.copytree(store, scratch / kind)
            keep(folder, f"{kind}-gained", release.unmix(folder, kind, copy, DATES[kind][1], resume=True))
    series = su.open_result(folder / "series")
    assert np.flatnonzero(series["hazy"]).tolist() == [HAZY] and series["clear_share"][HAZY] > 0.9
    with not_small():
        keep(folder, "noisy-series", release.unmix(folder, "noisy-series", scratch / "noisy"))
    large = release.unmix(folder, "large-series", scratch / "large")
    keep(folder, "large-series", large.isel(y=slice(SHAPE[0]), x=slice(SHAPE[1])))


def make_interrupted(folder, memory):
    def stop(kind, when, how, **options):
        try:
            with how:
                release.unmix(folder, kind, folder / f"{kind}-{when}", **options)
        except StopError:
            return
        raise AssertionError(f"{kind} was not stopped {when}")

    add, write = "series.store.SeriesOutput.add", "correcting.stored._Maps.write"
    stop("series", "between-dates", failing(add, 3))
    shutil.copytree(folder / "series", folder / "series-gaining")
    stop("series", "gaining", failing(add, 1), dates=DATES["series"][1], resume=True)
    save = "round_loop.write_checkpoint"  # five times in the first date's six rounds, and twice in the next's
    with not_small():
        stop("noisy-series", "in-rounds", failing(save, 7), checkpoint_every=0)
    stop("large-series", "in-rounds", failing(save, 7), checkpoint_every=0)
    stop("corrected-scene", "before-correcting", failing("run.correct_stored", 0))
    stop("corrected-scene", "correcting", failing(write, 3))
    stop("corrected-series", "before-correcting", failing("series.run.correct_stored", 0))
    stop("corrected-series", "correcting", failing(write, 11))
    with failing("store.output.Output.complete", 1, KeyboardInterrupt):
        assert release.batch(f"{FILES}/results").exit_code == 130
    memory.get(f"{FILES}/results", str(folder / "batch-stopped"), recursive=True)


def anonymous(entry):
    entry.uid, entry.gid, entry.uname, entry.gname, entry.mtime = 0, 0, "", "", 0
    return entry


if __name__ == "__main__":
    if su.__version__ != "0.3.0" or ARCHIVE.exists():
        raise SystemExit(f"{ARCHIVE.name} is made once, by release 0.3.0")
    with tempfile.TemporaryDirectory() as made, tempfile.TemporaryDirectory() as spare:
        root = Path(made)
        for part in "inputs", "expected":
            (root / part).mkdir()
        make_inputs(root / "inputs")
        with release.served(root) as files:
            make_finished(root, Path(spare), files)
            make_interrupted(root, files)
        with tarfile.open(ARCHIVE, "w:gz") as archive:
            # Files of one name are alike, and compress best side by side.
            paths = filter(Path.is_file, root.rglob("*"))
            for path in sorted(paths, key=lambda path: (path.relative_to(root).parts[1:], path)):
                archive.add(path, path.relative_to(root).as_posix(), filter=anonymous)

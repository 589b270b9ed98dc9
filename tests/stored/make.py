"""Stores a result and a checkpoint of the present format: python -m tests.stored.make

Run it once for each new format. The archive of a released format is never made again.
"""

import shutil
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import xarray as xr

import scene_unmix as su
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.result.schema import FORMAT_VERSION
from tests.run.runs import CrashError, after_rounds, crash
from tests.scenes import rough

RUNS = {
    "default": {"standard_errors": True, "normalize": True, "tol": 1e-4},
    # The scene is no powder, so the library is rough too. Format 1 has no such run.
    "rough": {"mixing": "intimate", "standard_errors": True, "tol": 1e-5},
    "constrained": {"model": su.Constrained(epsilon=3.5, eta=110), "regularizer": "hsstv", "tol": 1e-3},
}


def inputs_in(folder):
    arrays = np.load(folder / "inputs.npz")
    labels = {"endmember": list("abcde"), "class": ("endmember", list("xxyyz"))}
    return arrays["scene"], xr.DataArray(arrays["library"], dims=("endmember", "band"), coords=labels)


def unpack(version, folder):
    with tarfile.open(Path(__file__).with_name(f"format-{version}.tar.gz")) as archive:
        archive.extractall(folder)


def make(folder):
    made = make_scene((14, 12), bands=24, materials=3, library_size=5)
    scene = made.scene.values
    scene[2, 3] = np.nan
    np.savez(folder / "inputs.npz", scene=scene, library=made.library.values)
    for name, options in RUNS.items():
        result = su.unmix(*inputs_in(folder), output=folder / f"{name}-result", tile=8, **options)
        np.savez(folder / f"{name}-values.npz", **{name: item.values for name, item in result.items()})
        with after_rounds({3: crash}), suppress(CrashError):
            unfinished = folder / f"{name}-checkpoint"
            su.unmix(*inputs_in(folder), output=unfinished, tile=8, checkpoint_every=0, **options)
    make_clean(folder)


def make_clean(folder):
    """A clean scene, whose checkpoint holds receipts for tiles. Formats 1 and 2 have no such run."""
    cube, library, _ = rough((14, 12), bands=8, sizes=(4, 4, 4))
    np.savez(folder / "clean-inputs.npz", scene=cube, library=library.values)
    result = su.unmix(*clean_inputs_in(folder), output=folder / "clean-result", tile=8)
    np.savez(folder / "clean-values.npz", **{name: item.values for name, item in result.items()})
    with (
        patch("scene_unmix.run.output.Output.complete", side_effect=CrashError),
        suppress(CrashError),
    ):
        su.unmix(*clean_inputs_in(folder), output=folder / "clean-checkpoint", tile=8)


def clean_inputs_in(folder):
    arrays, labels = np.load(folder / "clean-inputs.npz"), {"class": ("endmember", np.repeat(list("abc"), 4))}
    return arrays["scene"], xr.DataArray(arrays["library"], dims=("endmember", "band"), coords=labels)


if __name__ == "__main__":
    archive = Path(__file__).with_name(f"format-{FORMAT_VERSION}.tar.gz")
    if archive.exists():
        raise SystemExit(f"{archive.name} exists already")
    with tempfile.TemporaryDirectory() as scratch:
        make(Path(scratch))
        shutil.make_archive(str(archive).removesuffix(".tar.gz"), "gztar", scratch)

"""Small scenes, and ways to step into a run on them."""

import logging
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache

import numpy as np
import psutil

import scene_unmix as su
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.writers.tables import write_library

SHAPE = 40, 36
LONG = {"tol": 1e-9, "max_rounds": 9}  # never converges, so it always takes nine rounds
UNCONVERGED = "ignore::scene_unmix.ConvergenceWarning"


@cache
def made(shape=SHAPE, library_size=6):
    return make_scene(shape, bands=30, materials=3, library_size=library_size, chunks=16)


def inputs(shape=SHAPE, library_size=6):
    scene = made(shape, library_size)
    return scene.scene.compute(scheduler="synchronous"), scene.library


def stored(folder):
    """The same inputs as files."""
    made().to_zarr(folder / "scene.zarr")
    write_library(made().library, folder / "library.csv")
    return str(folder / "scene.zarr"), str(folder / "library.csv")


@cache
def unbroken(files, tile=None):
    return su.unmix(*files, workers=0, tile=tile, **LONG)


def assert_same(result, expected, tolerance=None):
    """Other tiles round differently, so they get more leeway."""
    if tolerance is None:
        tolerance = 1e-5 if result.attrs["tile"] == expected.attrs["tile"] else 1e-4
    for name in "abundance", "stripe", "residual_rmse":
        np.testing.assert_allclose(result[name].values, expected[name].values, atol=tolerance, rtol=0)
    assert result.attrs["rounds"] == expected.attrs["rounds"]


class Heard(list):
    def of(self, code):
        return [note for note in self if note.code == code]

    def rounds(self, code):
        """The rounds that were run ("progress"), or carried on from ("resumed")."""
        return [note.fields["round"] for note in self.of(code) if "round" in note.fields]


@contextmanager
def after_rounds(actions):
    """Call `actions[n]()` when round n first ends. Yields the notes in the run's log."""
    heard, waiting = Heard(), dict(actions)

    class Trigger(logging.Handler):
        def emit(self, record):
            if note := getattr(record, "note", None):
                heard.append(note)
                if note.code == "progress":
                    waiting.pop(note.fields.get("round"), lambda: None)()

    logger, trigger = logging.getLogger("scene_unmix"), Trigger()
    logger.addHandler(trigger)
    logger.setLevel(logging.INFO)
    try:
        yield heard
    finally:
        logger.removeHandler(trigger)
        logger.setLevel(logging.NOTSET)
    assert not waiting


class CrashError(Exception):
    pass


def crash():
    raise CrashError


def snapshot(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def start(*arguments, **environment):
    """Python in a process of its own, with its messages on one pipe."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | environment,
    )


def read_until(process, text):
    seen = ""
    while text not in seen:
        line = process.stdout.readline()
        assert line, f"the process ended without saying {text!r}:\n{seen}"
        seen += line
    return line


def assert_all_end(processes):
    def running(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(running, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(running, processes))

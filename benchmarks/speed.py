"""The product's speed, as ratios to peers timed in the same run.

python -m benchmarks.speed [nnls] [workers] [library] [baseline] [start] [--folder DIR]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import scene_unmix as su
from benchmarks.algorithm1 import algorithm1
from benchmarks.command import run_in_folder
from benchmarks.scenes import paper_scene
from benchmarks.stored import run_command, stored_scene
from benchmarks.timing import best_seconds, seconds_of
from scene_unmix.evaluate.demo import per_pixel_nnls
from scene_unmix.evaluate.metrics import sre


def stored(folder: Path, side: int, materials: int = 4) -> tuple[Path, Path]:
    return stored_scene(folder, (side, side), 198, materials)


def command(files: tuple[Path, Path], workers: int, **environment: str) -> None:
    line = run_command(*files, files[0].with_name("result.zarr"), workers)
    subprocess.run(line, check=True, env=os.environ | environment)


def nnls(folder: Path) -> None:
    for materials in 4, 10:
        files = stored(folder, 1024, materials)
        ours = best_seconds(partial(command, files, 2), 3)
        cube, library = su.open_scene(files[0]).values, su.open_library(files[1]).values
        theirs = seconds_of(partial(per_pixel_nnls, cube, library))
        print(
            f"{materials} of 10 spectra present: {ours:.1f} s, NNLS {theirs:.1f} s, ratio {ours / theirs:.2f}"
        )


def seconds_after_start(files: tuple[Path, Path], workers: int, cores: int) -> float:
    """From when the tiles begin to load until the result is stored, with no checkpoint."""
    output = files[0].with_name("result.zarr")
    line = run_command(*files, output, workers, "--checkpoint-every", "1e9")
    line.remove("--quiet")
    confine = partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cores])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(line, preexec_fn=confine, **pipes) as run:
        (started,) = (time.time() for text in run.stdout if " Loading " in text)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, line)
    return (output / "zarr.json").stat().st_mtime - started


def workers(folder: Path) -> None:
    """A lone worker that may use a second core leaves the scheduler and some decoding to it."""
    files = stored(folder, 1024, 10)
    runs = [[seconds_after_start(files, *how) for how in ((1, 1), (1, 2), (2, 2))] for _ in range(5)]
    confined, free, two = np.median(runs, axis=0)
    print(
        f"Two workers {two:.1f} s; one on one core {confined:.1f} s, ratio {confined / two:.2f}; "
        f"one on two {free:.1f} s, ratio {free / two:.2f}"
    )


def library(folder: Path) -> None:
    seconds = []
    for size in 10, 240:
        made = paper_scene("urban", 5, library_size=size)
        cube = made.scene.compute()
        seconds.append(best_seconds(partial(su.unmix, cube, made.library)))
    few, many = seconds
    print(f"Urban: {few:.2f} s with 10 spectra, {many:.2f} s with 240, ratio {many / few:.2f}")


def baseline(folder: Path) -> None:
    made = paper_scene("jasper", 5)
    cube, spectra = made.scene.values, made.library.values
    truth = made.abundance.transpose("y", "x", "endmember").values
    model = su.Constrained.from_noise(cube, 0.05, 0.05, alpha=0.95)
    weights = {name: getattr(model, name) for name in ("lambda1", "lambda2", "epsilon", "eta")}
    with threadpool_limits(1):
        run = algorithm1(cube, spectra, **weights)
    target = sre(truth, run.abundance)
    print(f"Algorithm 1: {target:.1f} dB after {run.iterations} iterations and {run.seconds:.0f} s")

    def report(label: str, rounds: int | None) -> float:
        reached = sre(
            truth, su.unmix(cube, spectra, max_rounds=rounds)["abundance"].values.transpose(1, 2, 0)
        )
        seconds = best_seconds(lambda: su.unmix(cube, spectra, max_rounds=rounds))
        print(f"{label}: {reached:.1f} dB in {seconds:.3f} s, {run.seconds / seconds:.0f} times sooner")
        return reached

    with warnings.catch_warnings(action="ignore", category=su.ConvergenceWarning):
        for rounds in range(1, 10):
            if report(f"{rounds} round(s)", rounds) >= target:
                break
    report("converged", None)


def start(folder: Path) -> None:
    files = stored(folder, 141)
    with tempfile.TemporaryDirectory() as cache:
        first, second = (seconds_of(lambda: command(files, 0, NUMBA_CACHE_DIR=cache)) for _ in range(2))
    line = [sys.executable, "-m", "scene_unmix", "--help"]
    usage = best_seconds(lambda: subprocess.run(line, check=True, capture_output=True))
    print(f"A small scene: {first:.1f} s when compiling, {second:.1f} s after. --help: {usage:.2f} s")


if __name__ == "__main__":
    run_in_folder(__doc__, nnls, workers, library, baseline, start)

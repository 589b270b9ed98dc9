"""Kill every worker at a seeded moment of each of many runs. Each must end, with the answer or a clear error.

python benchmarks/soak.py --runs 200
"""

import faulthandler
import logging
import tempfile
import threading
import time
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import click
import distributed
import numpy as np
import psutil

import scene_unmix as su
from scene_unmix.errors import ResourceError
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.local import LocalCluster

ROUNDS = 6
OPTIONS = {"tol": 1e-9, "max_rounds": ROUNDS, "checkpoint_every": 0, "wait": 60, "progress": False}
RUNS_A_CLUSTER = 8  # A local cluster replaces each worker ten times.
HUNG_SECONDS = 600


@contextmanager
def own_cluster():
    """The cluster, and a function that lists its workers' processes."""
    with LocalCluster(Execution(workers=2)) as cluster:
        yield cluster, psutil.Process(cluster._launcher.pid).children


@contextmanager
def dask_cluster():
    """As on SLURM or Kubernetes: Dask's own settings, and workers that take seconds to come back."""
    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster:
        nannies = cluster.workers.values()
        yield cluster.scheduler_address, lambda: [psutil.Process(nanny.pid) for nanny in nannies if nanny.pid]


def run_killed(unmix, processes, moment):
    """The result or the error, and whether the run was still going at `moment`."""
    struck = threading.Event()

    def kill():
        struck.set()
        with suppress(psutil.NoSuchProcess):
            for process in processes():
                process.kill()

    (timer := threading.Timer(moment, kill)).start()
    try:
        return unmix(), struck.is_set()
    except ResourceError as error:
        return error, struck.is_set()
    finally:
        timer.cancel()
        timer.join()


def soak(folder, runs, seed=0, start=own_cluster):
    """Yields how each run ended. By turns they write checkpoints, stay in memory, or need no rounds."""
    made, rng = make_scene((40, 36), bands=60, materials=3, library_size=6), np.random.default_rng(seed)
    made.to_zarr(folder / "noisy.zarr")
    made.clean.compute().to_dataset(name="reflectance").to_zarr(folder / "clean.zarr", consolidated=False)
    stored = {"output": folder / "out.zarr", "overwrite": True}
    kinds = [
        {"scene": folder / "noisy.zarr", "tile": 20, **stored},
        {"scene": su.open_scene(folder / "noisy.zarr").load(), "tile": 20},
        # Without noise, and with a library that is not exact, there are no rounds.
        {"scene": folder / "clean.zarr", "library": made.library[1:], "tile": 8, **stored},
    ]
    kinds = [{"library": made.library} | kind for kind in kinds]
    expected = [su.unmix(workers=0, **kind, **OPTIONS).load() for kind in kinds]
    assert [result.attrs["rounds"] for result in expected] == [ROUNDS, ROUNDS, 0]
    seconds = {}
    done = tries = 0
    with ExitStack() as stack:
        while done < runs:
            if tries % RUNS_A_CLUSTER == 0:
                stack.close()
                cluster, processes = stack.enter_context(start())

            turn = done % len(kinds)
            unmix = partial(su.unmix, client=cluster, **kinds[turn], **OPTIONS)
            if turn not in seconds:
                unmix()  # The workers load what they need.
                started = time.monotonic()
                unmix()
                seconds[turn] = time.monotonic() - started
            ending, struck = run_killed(unmix, processes, rng.uniform(0, seconds[turn]))
            tries, done = tries + 1, done + struck
            if isinstance(ending, ResourceError):
                tries = 0  # Dask does not replace a worker that was killed as it started.
                yield f"error: {ending}"
            elif struck:
                np.testing.assert_allclose(
                    ending["abundance"], expected[turn]["abundance"], atol=1e-5, rtol=0
                )
                yield "the unbroken answer"


@click.command(help=__doc__)
@click.option("--runs", default=200, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--dask", is_flag=True, help="Use Dask's own cluster in place of scene-unmix's.")
def main(runs, seed, dask):
    warnings.simplefilter("ignore", UserWarning)  # The runs are cut short on purpose.
    endings = Counter()
    with tempfile.TemporaryDirectory() as folder:
        faulthandler.dump_traceback_later(HUNG_SECONDS, exit=True)
        for ending in soak(Path(folder), runs, seed, dask_cluster if dask else own_cluster):
            faulthandler.dump_traceback_later(HUNG_SECONDS, exit=True)
            endings[ending] += 1
            print(f"Run {endings.total()}: {ending}", flush=True)
    for ending, count in endings.most_common():
        print(f"{count:4} ended with {ending}")


if __name__ == "__main__":
    main()

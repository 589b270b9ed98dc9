"""What a tile costs the scheduler and the network in each round.

    python -m benchmarks.overhead [--side 768] [--tiles 12 24 256] [--workers 2]

The smallest tiles show the scheduler's cost, and the largest the traffic of a real run. The client and
the scheduler share this process, so its CPU time is theirs together.
"""

import argparse
import logging
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import psutil

import scene_unmix as su
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.local import LocalCluster

BANDS, MEMBERS, ROUNDS = 200, 10, 6


def worker_counters(dask_worker) -> tuple[int, int]:
    return dask_worker.transfer_outgoing_bytes_total, dask_worker.state.executed_count


class Meter(logging.Handler):
    """Reads the counters each time that a round is logged."""

    def __init__(self, client) -> None:
        super().__init__()
        self.client, self.readings = client, []

    def emit(self, record: logging.LogRecord) -> None:
        note = getattr(record, "note", None)
        if note and note.code == "progress" and "round" in note.fields:
            sent, tasks = np.sum(list(self.client.run(worker_counters).values()), axis=0)
            memory = psutil.Process().memory_info().rss
            self.readings.append((time.perf_counter(), time.process_time(), tasks, sent, memory))


def measure(cluster: LocalCluster, scene: Path, library, tile: int) -> list[float]:
    """The median round's seconds, CPU seconds, tasks, bytes between workers and growth of the scheduler."""
    logger, meter = logging.getLogger("scene_unmix"), Meter(cluster.client)
    logger.setLevel(logging.INFO)
    logger.addHandler(meter)
    with warnings.catch_warnings(action="ignore", category=su.ConvergenceWarning):
        su.unmix(scene, library, client=cluster, tile=tile, screen=False, tol=1e-9, max_rounds=ROUNDS)
    logger.removeHandler(meter)
    return [statistics.median(column) for column in np.diff(meter.readings, axis=0).T]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--side", type=int, default=768)
    parser.add_argument("--tiles", type=int, nargs="+", default=[256, 24, 12])
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    side = arguments.side
    print(f"{side} x {side} x {BANDS}, {MEMBERS} spectra, {arguments.workers} workers. For each round:")
    print(
        "tile  tiles  seconds  | for each tile: tasks  scheduler ms  scheduler kB  sent kB | kB a border row"
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(Execution(workers=arguments.workers)) as cluster,
    ):
        made = make_scene((side, side), BANDS, library_size=MEMBERS, chunks=24)
        made.to_zarr(scene := Path(folder, "scene.zarr"), packed=True)
        for tile in arguments.tiles:
            seconds, cpu, tasks, sent, growth = measure(cluster, scene, made.library, tile)
            count, border = (-(-side // tile)) ** 2, side * max(arguments.workers - 1, 1)
            print(
                f"{tile:4}{count:7}{seconds:9.2f}{tasks / count:24.2f}{1e3 * cpu / count:14.2f}"
                f"{growth / count / 1e3:14.1f}{sent / count / 1e3:9.1f}{sent / border / 1e3:18.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

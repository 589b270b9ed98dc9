"""A clean scene: each tile is read, fitted and written by one task, and nothing is held between tiles."""

import logging

import numpy as np

from scene_unmix.pipeline.cluster.runner import Future
from scene_unmix.pipeline.preparation import Prepared
from scene_unmix.pipeline.progress import Progress
from scene_unmix.pipeline.setbacks import Setbacks
from scene_unmix.pipeline.store.checkpoint import Checkpoint, begin_pass
from scene_unmix.pipeline.store.layers import Layout
from scene_unmix.pipeline.store.output import Output
from scene_unmix.pipeline.tiles.finishing import Finished, add_finished, fit_clean
from scene_unmix.pipeline.tiles.tasks import Job

log = logging.getLogger(__name__)

_TILES_A_THREAD = 4  # handed out at a time, with as many again waiting, so that no thread idles


class OnePass:
    """A stored tile leaves a receipt in the checkpoint, by which a later attempt knows to pass over it."""

    def __init__(self, prepared: Prepared, setbacks: Setbacks, checkpoint: Checkpoint | None) -> None:
        self._prepared, self._setbacks = prepared, setbacks
        self._checkpoint = (
            checkpoint if checkpoint and checkpoint.holds_tiles_of(prepared.plan.grid) else None
        )

    def run(self, layout: Layout, output: Output | None, progress: Progress) -> tuple[list[Future], Finished]:
        """Each tile's `Finished`, and their sum."""
        prepared, runner = self._prepared, self._prepared.runner
        job, receipts = prepared.job, self._checkpoint
        if receipts:
            log.info("Resuming: the tiles that are stored already are kept.")
        elif output and len(job.grid) > 1:
            self._checkpoint = begin_pass(output.folder, job)
        if self._checkpoint:
            self._setbacks.fallback = "the tiles that are not stored yet"
        shared = runner.share(job), runner.share(layout), self._checkpoint, receipts is not None
        tiles: list[Future] = []
        tallies: list[Finished] = []
        waiting: list[Future] = []
        while len(tallies) < len(job.grid):
            workers = runner.workers()
            at_once = _TILES_A_THREAD * sum(worker.threads for worker in workers)
            calls = []
            for index in range(len(tiles), min(len(tiles) + at_once, len(job.grid))):
                home = None if job.reading else workers[index % len(workers)].address
                block = home and runner.send(prepared.inputs.reader.read(*job.scene_window(index)), home)
                calls.append((home, *shared, index, block))
            batch = runner.map(_fit_tile, calls)
            tiles += batch
            due, waiting = waiting, runner.map(add_finished, [(None, None, tile) for tile in batch])
            if runner.in_process:
                due, waiting = waiting, []
            tallies += runner.gather(due)
            self._setbacks.reached(len(tallies))
            progress.tiles(len(tallies), len(job.grid))
            if output:
                output.lease.confirm()
        return tiles, add_finished(job, *tallies)


def _fit_tile(
    job: Job, layout: Layout, receipts: Checkpoint | None, resumed: bool, index: int, block: np.ndarray | None
) -> Finished:
    if receipts and resumed and layout.folder and (kept := receipts.stored_tile(index, layout.folder)):
        return kept
    done = fit_clean(job, layout, index, block)
    if receipts:
        receipts.note_tile(index, done)
    return done

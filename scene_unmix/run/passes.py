"""One date from its recipe to its maps: in one pass if it is clean, and otherwise in rounds."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from scene_unmix.core.folder import Folder
from scene_unmix.errors import ResourceError
from scene_unmix.model.readmission import CHECK_ROUND
from scene_unmix.run import description, tasks, tile_maps
from scene_unmix.run.checkpoint import Checkpoint, begin_pass, write_checkpoint
from scene_unmix.run.cluster.runner import Future
from scene_unmix.run.correct import Diverted
from scene_unmix.run.description import describe
from scene_unmix.run.output import Output
from scene_unmix.run.preparation import Prepared, Retries
from scene_unmix.run.progress import Progress
from scene_unmix.run.rounds import Rounds
from scene_unmix.run.sink import Layout
from scene_unmix.run.tasks import Job, Summary
from scene_unmix.run.tile_maps import Finished, add_finished, fit_clean
from scene_unmix.solver.shared import may_stop_at

log = logging.getLogger(__name__)

_TILES_A_THREAD = 4  # handed out at a time, with as many again waiting, so that no thread idles


class OnePass:
    """A stored tile leaves a receipt in the checkpoint, by which a later attempt knows to pass over it."""

    def __init__(self, prepared: Prepared, setbacks: Retries, checkpoint: Checkpoint | None) -> None:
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


CHECKPOINT_SECONDS = 10.0
_CHECKPOINT_SHARE = 0.05  # of the run's time, at most, unless the interval is given
_WORTH_MOVING = 1.2  # growth of the cluster that pays for loading cubes elsewhere


class RoundLoop:
    def __init__(self, prepared: Prepared, setbacks: Retries, checkpoint: Checkpoint | None) -> None:
        self._prepared, self._runner = prepared, prepared.runner
        self._setbacks, self._stop = setbacks, setbacks.stop
        self._remember(checkpoint)
        self._saving_seconds, self._saved_at = prepared.plan.checkpoint_seconds, time.monotonic()

    def _remember(self, checkpoint: Checkpoint | None) -> None:
        self._checkpoint = checkpoint
        self._setbacks.fallback = f"the checkpoint of round {checkpoint.round}" if checkpoint else "the start"

    @property
    def _interval(self) -> float:
        given = self._prepared.execution.checkpoint_every
        return max(CHECKPOINT_SECONDS, self._saving_seconds / _CHECKPOINT_SHARE) if given is None else given

    def run(self, output: Output | None, progress: Progress) -> tuple[Rounds, Summary]:
        """Run the rounds from the last checkpoint, or from the start."""
        prepared, options = self._prepared, self._prepared.inputs.options
        if self._setbacks.count:
            prepared.replan()
        rounds = Rounds(self._runner, prepared.inputs.reader, prepared.job, prepared.plan)
        if self._checkpoint:
            log.info("Resuming from the checkpoint of round %d.", self._checkpoint.round)
            self._checkpoint.restore(rounds)
        else:
            rounds.open()
        while True:
            summary = rounds.advance()
            self._stop.patient = output is not None
            progress.round(summary.round, summary.distance)
            self._setbacks.reached(summary.round)
            converged = summary.distance <= options.tolerance and may_stop_at(summary.round)
            over = converged or summary.round >= options.round_limit
            due = summary.round == CHECK_ROUND or (over and summary.round < CHECK_ROUND)
            if due and prepared.recipe.screen is not None and self._widen(rounds):
                continue
            if over:
                self._stop.patient = False  # No checkpoint is to come.
                self._stop.check()
                return rounds, summary
            self._follow_cluster(rounds)
            if output and (self._stop.requested or time.monotonic() - self._saved_at >= self._interval):
                self._save(output, rounds, summary.round)

    def _widen(self, rounds: Rounds) -> bool:
        """Start again if the whole scene shows that screening left out spectra it needs."""
        shared = rounds.once(tasks.shared_of, rounds.common)
        if not self._prepared.widen(rounds.evidence(), rounds.fetch(shared)):
            return False
        self._remember(None)
        self._setbacks.furthest = 0
        rounds.use(self._prepared.job)
        rounds.place(self._prepared.plan)
        rounds.open()
        return True

    def _follow_cluster(self, rounds: Rounds) -> None:
        now = {worker.address: worker.threads for worker in self._runner.workers()}
        planned = {load.worker.address: load.worker.threads for load in self._prepared.plan.loads}
        if planned.keys() - now.keys() or sum(now.values()) >= _WORTH_MOVING * sum(planned.values()):
            log.info("The cluster has %d workers now, so the tiles are shared out again.", len(now))
            rounds.place(self._prepared.replan())
        rounds.recall_strays()

    def _save(self, output: Output, rounds: Rounds, number: int) -> None:
        started = time.monotonic()
        try:
            checkpoint = write_checkpoint(output.folder, rounds, number, output.lease.confirm)
        except ResourceError as error:  # The result is much smaller, and may still fit.
            log.warning("%s. The run goes on without this checkpoint.", error)
        else:
            self._remember(checkpoint)
            log.info("Wrote a checkpoint after round %d.", number)
            if not (self._runner.in_process or self._stop.requested):
                checkpoint.restore(rounds)
        self._stop.check()
        self._saved_at = time.monotonic()
        self._saving_seconds = 2 * (self._saved_at - started)  # Reading it back takes as long again.


@dataclass(frozen=True)
class Solved:
    prepared: Prepared
    small: xr.Dataset  # all but the maps
    layout: Layout
    tiles: list[Future]

    def with_maps(self, lazy: bool = False) -> xr.Dataset:
        """The whole result, if its maps were not stored. `lazy` ones stay on the cluster."""
        tiles = self.tiles if lazy else self.prepared.runner.gather(self.tiles)
        return description.with_layers(self.small, self.prepared.job, self.layout, tiles, lazy)


Passes = RoundLoop | OnePass


def passes_for(prepared: Prepared, setbacks: Retries, checkpoint: Checkpoint | None) -> Passes:
    """It lasts through all the attempts, and remembers how far they came."""
    return (RoundLoop if prepared.recipe.problem else OnePass)(prepared, setbacks, checkpoint)


def solve(
    prepared: Prepared,
    passes: Passes,
    progress: Progress,
    output: Output | None,
    place: Callable[[Layout], Layout],
) -> Solved:
    """One attempt. Checkpoints go to `output`, and `place` gives the layout the folder for its maps."""
    plan, inputs, runner = prepared.plan, prepared.inputs, prepared.runner
    if output:
        runner.gather(runner.map(Folder.check_shared, [(w.address, output.folder) for w in runner.workers()]))

    def laid_out(gaps: bool) -> Layout:
        layout = place(Layout.of(prepared.match, prepared.recipe, inputs.options, gaps))
        if inputs.correcting and layout.folder:
            layout = replace(layout, folder=Diverted(layout.folder.location, layout.folder))
        if output:
            output.lease.confirm()
        return layout

    which = f"{len(plan.grid)} tile{'s' * (len(plan.grid) > 1)} of {plan.tile[0]} x {plan.tile[1]}"
    if isinstance(passes, OnePass):
        progress.stage(f"Fitting the library to {which}")
        layout = laid_out(gaps=True)
        tiles, whole = passes.run(layout, output, progress)
        return Solved(prepared, describe(prepared, None, whole), layout, tiles)

    progress.stage(f"Loading {which}")
    rounds, summary = passes.run(output, progress)
    progress.stage("Fitting the whole library to each pixel" if prepared.recipe.fit else "Making the maps")
    layout = laid_out(summary.pixels < math.prod(plan.grid.shape))
    tiles = rounds.with_halos(tile_maps.finish, [runner.share(layout)] * len(plan.grid))
    shared = rounds.fetch(rounds.once(tasks.shared_of, rounds.common))
    small = describe(prepared, shared, rounds.combine(tile_maps.add_finished, tiles))
    return Solved(prepared, small, layout, tiles)

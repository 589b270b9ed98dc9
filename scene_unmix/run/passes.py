"""One date from its recipe to its maps: in one pass if it is clean, and otherwise in rounds."""

import logging
import math
import time
from dataclasses import dataclass

import numpy as np
import xarray as xr

from scene_unmix.core.folder import Folder
from scene_unmix.core.notes import Level, Note
from scene_unmix.core.text import count_of
from scene_unmix.errors import ResourceError
from scene_unmix.model.readmission import CHECK_ROUND
from scene_unmix.run import tasks
from scene_unmix.run.checkpoint import Checkpoint, Checkpoints
from scene_unmix.run.cluster.runner import Future
from scene_unmix.run.description import describe
from scene_unmix.run.preparation import Prepared
from scene_unmix.run.progress import Progress
from scene_unmix.run.rounds import Rounds
from scene_unmix.run.sink import Sink, layers_of
from scene_unmix.run.tasks import Job, RoundReport
from scene_unmix.run.tile_maps import Finished, add_finished, finish, fit_clean
from scene_unmix.solver.shared import may_stop_at

log = logging.getLogger(__name__)

_TILES_A_THREAD = 4  # handed out at a time, with as many again waiting, so that no thread idles
CHECKPOINT_SECONDS = 10.0
_CHECKPOINT_SHARE = 0.05  # of the run's time, at most, unless the interval is given
_WORTH_MOVING = 1.2  # growth of the cluster that pays for loading cubes elsewhere


@dataclass(frozen=True)
class Destination:
    """Where a date's maps and checkpoints go. By default the maps go to memory."""

    folder: Folder | None = None
    slot: int | None = None  # in a stored series
    checkpoints: Checkpoints | None = None
    on_cluster: bool = False


class DateSolver:
    """An attempt after a lost worker carries on from the latest checkpoint, which this keeps track of."""

    def __init__(
        self, prepared: Prepared, to: Destination, checkpoint: Checkpoint | None, progress: Progress
    ) -> None:
        self._prepared, self._to, self._progress = prepared, to, progress
        self._runner, self._retries, self._stop = prepared.runner, prepared.retries, prepared.retries.stop
        self._remember(checkpoint if prepared.recipe.problem or prepared.keeps_tiles(checkpoint) else None)
        self._saving_seconds, self._saved_at = prepared.plan.checkpoint_seconds, time.monotonic()
        self.checksum: int | None = None  # of the date's pixels, where the last attempt could tell it

    def attempt(self) -> tuple[xr.Dataset, Sink]:
        """The date's result, with its maps unless they were stored; and the sink that took them."""
        prepared, runner, plan = self._prepared, self._runner, self._prepared.plan
        if self._to.checkpoints:
            runner.gather(
                runner.map(Folder.check_shared, [(w.address, self._to.folder) for w in runner.workers()])
            )
        which = f"{count_of(len(plan.grid), 'tile')} of {plan.tile[0]} x {plan.tile[1]}"
        if prepared.recipe.problem:
            self._progress.stage(f"Loading {which}")
            rounds, summary = self._run_rounds()
            self._progress.stage(
                "Fitting the whole library to each pixel" if prepared.recipe.fit else "Making the maps"
            )
            sink = self._sink(gaps=summary.pixels < math.prod(plan.grid.shape))
            tiles = rounds.with_halos(finish, [runner.share(sink)] * len(plan.grid))
            shared = rounds.fetch(rounds.once(tasks.shared_of, rounds.common))
            whole = rounds.combine(add_finished, tiles)
        else:
            self._progress.stage(f"Fitting the library to {which}")
            sink, shared = self._sink(gaps=True), None
            tiles, whole = self._run_pass(sink)
        result, self.checksum = describe(prepared, shared, whole), whole.checksum
        if sink.folder:
            return result, sink
        tiles, job = tiles if sink.on_cluster else runner.gather(tiles), prepared.job
        return sink.collect(result, [(0, job.scene_window(at), tile) for at, tile in enumerate(tiles)]), sink

    def _sink(self, gaps: bool) -> Sink:
        prepared, inputs, to = self._prepared, self._prepared.inputs, self._to
        if to.checkpoints:
            to.checkpoints.confirm()
        layers = layers_of(prepared.match, prepared.recipe, inputs.options, gaps)
        sink = Sink(layers, inputs.reader.shape[:2], prepared.plan.tile, to.folder, to.slot, to.on_cluster)
        return sink.before_correction() if inputs.correction else sink

    def _remember(self, checkpoint: Checkpoint | None) -> None:
        self._checkpoint, self._retries.fallback = checkpoint, "the start"
        if checkpoint:
            at_round = f"the checkpoint of round {checkpoint.round}"
            self._retries.fallback = at_round if checkpoint.round else "the tiles that are not stored yet"

    def _run_pass(self, sink: Sink) -> tuple[list[Future], Finished]:
        """Each tile is read, fitted and delivered by one task. Returns their futures, and their sum.

        A stored tile leaves a receipt in the checkpoint, by which a later attempt knows to pass over it.
        """
        runner, job, resumed = self._runner, self._prepared.job, self._checkpoint is not None
        if resumed:
            Note(
                "resumed", "Resuming: the tiles that are stored already are kept.", fields={"round": 0}
            ).announce()
        elif self._to.checkpoints and len(job.grid) > 1:
            self._remember(self._to.checkpoints.begin_pass(job))
        shared = runner.share(job), runner.share(sink), self._checkpoint, resumed
        tiles: list[Future] = []
        tallies: list[Finished] = []
        waiting: list[Future] = []
        while len(tallies) < len(job.grid):
            workers = runner.workers()
            at_once = _TILES_A_THREAD * sum(worker.threads for worker in workers)
            calls = []
            for index in range(len(tiles), min(len(tiles) + at_once, len(job.grid))):
                home = None if job.reading else workers[index % len(workers)].address
                block = home and runner.send(
                    self._prepared.inputs.reader.read(*job.scene_window(index)), home
                )
                calls.append((home, *shared, index, block))
            batch = runner.map(_fit_tile, calls)
            tiles += batch
            due, waiting = waiting, runner.map(add_finished, [(None, None, tile) for tile in batch])
            if runner.in_process:
                due, waiting = waiting, []
            tallies += runner.gather(due)
            self._retries.reached(len(tallies))
            self._progress.tiles(len(tallies), len(job.grid))
            if self._to.checkpoints:
                self._to.checkpoints.confirm()
        return tiles, add_finished(job, *tallies)

    def _run_rounds(self) -> tuple[Rounds, RoundReport]:
        """Run the rounds from the last checkpoint, or from the start."""
        prepared, options = self._prepared, self._prepared.inputs.options
        if self._retries.count:
            prepared.replan()
        rounds = Rounds(self._runner, prepared.inputs.reader, prepared.job, prepared.plan)
        if self._checkpoint:
            number = self._checkpoint.round
            Note(
                "resumed", f"Resuming from the checkpoint of round {number}.", fields={"round": number}
            ).announce()
            self._checkpoint.restore(rounds)
        else:
            rounds.open()
        while True:
            summary = rounds.advance()
            self._stop.patient = self._to.checkpoints is not None
            self._progress.round(summary.round, summary.distance)
            self._retries.reached(summary.round)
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
            if self._to.checkpoints and (
                self._stop.requested or time.monotonic() - self._saved_at >= self._interval
            ):
                self._save(self._to.checkpoints, rounds, summary.round)

    @property
    def _interval(self) -> float:
        given = self._prepared.execution.checkpoint_every
        return max(CHECKPOINT_SECONDS, self._saving_seconds / _CHECKPOINT_SHARE) if given is None else given

    def _widen(self, rounds: Rounds) -> bool:
        """Start again if the whole scene shows that screening left out spectra it needs."""
        shared = rounds.once(tasks.shared_of, rounds.common)
        if not self._prepared.widen(rounds.evidence(), rounds.fetch(shared)):
            return False
        self._remember(None)
        self._retries.furthest = 0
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

    def _save(self, checkpoints: Checkpoints, rounds: Rounds, number: int) -> None:
        started = time.monotonic()
        try:
            checkpoint = checkpoints.write(rounds, number)
        except ResourceError as error:  # The result is much smaller, and may still fit.
            Note(
                "checkpoint_failed", f"{error}. The run goes on without this checkpoint.", Level.GUESS
            ).announce()
        else:
            self._remember(checkpoint)
            log.info("Wrote a checkpoint after round %d.", number)
            if not (self._runner.in_process or self._stop.requested):
                checkpoint.restore(rounds)
        self._stop.check()
        self._saved_at = time.monotonic()
        self._saving_seconds = 2 * (self._saved_at - started)  # Reading it back takes as long again.


def _fit_tile(
    job: Job, sink: Sink, receipts: Checkpoint | None, resumed: bool, index: int, block: np.ndarray | None
) -> Finished:
    if receipts and resumed and (kept := receipts.stored_tile(index, sink)):
        return kept
    done = fit_clean(job, sink, index, block)
    if receipts:
        receipts.note_tile(index, done)
    return done

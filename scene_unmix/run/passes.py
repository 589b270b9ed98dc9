"""One date from its recipe to its maps: in one pass if it is clean, and otherwise in rounds."""

import logging
import math
import time
from dataclasses import replace

import numpy as np
import xarray as xr

from scene_unmix.core.folder import Folder
from scene_unmix.core.notes import Note, warn
from scene_unmix.core.text import count_of
from scene_unmix.errors import ResourceError
from scene_unmix.model.readmission import CHECK_ROUND
from scene_unmix.run import tasks
from scene_unmix.run.checkpoint import Checkpoint, Checkpoints
from scene_unmix.run.cluster.runner import Future
from scene_unmix.run.description import describe
from scene_unmix.run.preparation import Prepared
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


class DateSolver:
    """An attempt after a lost worker carries on from the latest checkpoint, which this keeps track of."""

    def __init__(self, prepared: Prepared, sink: Sink, checkpoints: Checkpoints | None) -> None:
        """`sink` says where the maps go. Its layers are set once the recipe is final."""
        self._prepared, self._sink, self._checkpoints = prepared, sink, checkpoints
        self._supervisor, self._runner = prepared.supervisor, prepared.runner
        self._stop, self._progress = prepared.supervisor.stop, prepared.supervisor.progress
        self._remember(prepared.checkpoint if prepared.recipe.problem or prepared.keeps_tiles else None)
        self._saving_seconds, self._saved_at = prepared.plan.checkpoint_seconds, time.monotonic()
        self.checksum: int | None = None  # of the date's pixels, where the last attempt could tell it

    def attempt(self) -> tuple[xr.Dataset, Sink]:
        """The date's result, with its maps unless they were stored; and the sink that took them."""
        prepared, runner, plan = self._prepared, self._runner, self._prepared.plan
        if self._checkpoints:
            calls = [(worker.address, self._sink.folder) for worker in runner.workers()]
            runner.gather(runner.map(Folder.check_shared, calls))
        which = f"{count_of(len(plan.grid), 'tile')} of {plan.tile[0]} x {plan.tile[1]}"
        if prepared.recipe.problem:
            self._progress.stage(f"Loading {which}")
            rounds, summary = self._run_rounds()
            last = "Fitting the whole library to each pixel" if prepared.recipe.fit else "Making the maps"
            self._progress.stage(last)
            sink = self._open_sink(gaps=summary.pixels < math.prod(plan.grid.shape))
            tiles = rounds.with_halos(finish, [runner.share(sink)] * len(plan.grid))
            shared = rounds.fetch(rounds.once(tasks.shared_of, rounds.common))
            whole = rounds.combine(add_finished, tiles)
        else:
            self._progress.stage(f"Fitting the library to {which}")
            sink, shared = self._open_sink(gaps=True), None
            tiles, whole = self._run_pass(sink)
        result, self.checksum = describe(prepared, shared, whole), whole.checksum
        if sink.folder:
            return result, sink
        tiles, job = tiles if sink.on_cluster else runner.gather(tiles), prepared.job
        return sink.collect(result, [(0, job.scene_window(at), tile) for at, tile in enumerate(tiles)]), sink

    def _open_sink(self, gaps: bool) -> Sink:
        prepared, inputs = self._prepared, self._prepared.inputs
        if self._checkpoints:
            self._checkpoints.confirm()
        sink = replace(self._sink, layers=layers_of(prepared.match, prepared.recipe, inputs.options, gaps))
        return sink.before_correction() if inputs.correction else sink

    def _remember(self, checkpoint: Checkpoint | None) -> None:
        self._checkpoint, self._supervisor.fallback = checkpoint, "the start"
        if checkpoint:
            at_round = f"the checkpoint of round {checkpoint.round}"
            self._supervisor.fallback = at_round if checkpoint.round else "the tiles that are not stored yet"

    def _run_pass(self, sink: Sink) -> tuple[list[Future], Finished]:
        """Each tile is read, fitted and delivered by one task. Returns their futures, and their sum.

        A stored tile leaves a receipt in the checkpoint, by which a later attempt knows to pass over it.
        """
        runner, job, reader = self._runner, self._prepared.job, self._prepared.inputs.reader
        if resumed := self._checkpoint is not None:
            text = "Resuming: the tiles that are stored already are kept."
            Note("resumed", text, fields={"round": 0}).announce()
        elif self._checkpoints and len(job.grid) > 1:
            self._remember(self._checkpoints.begin_pass(job))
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
                block = home and runner.send(reader.read(*job.scene_window(index)), home)
                calls.append((home, *shared, index, block))
            batch = runner.map(_fit_tile, calls)
            tiles += batch
            due, waiting = waiting, runner.map(add_finished, [(None, None, tile) for tile in batch])
            if runner.in_process:
                due, waiting = waiting, []
            tallies += runner.gather(due)
            self._supervisor.reached(len(tallies))
            self._progress.tiles(len(tallies), len(job.grid))
            if self._checkpoints:
                self._checkpoints.confirm()
        return tiles, add_finished(job, *tallies)

    def _run_rounds(self) -> tuple[Rounds, RoundReport]:
        """Run the rounds from the last checkpoint, or from the start."""
        prepared, options = self._prepared, self._prepared.inputs.options
        if self._supervisor.retries:
            prepared.replan()
        rounds = Rounds(self._runner, prepared.inputs.reader, prepared.job, prepared.plan)
        if self._checkpoint:
            text = f"Resuming from the checkpoint of round {self._checkpoint.round}."
            Note("resumed", text, fields={"round": self._checkpoint.round}).announce()
            self._checkpoint.restore(rounds)
        else:
            rounds.open()
        while True:
            summary = rounds.advance()
            self._stop.patient = self._checkpoints is not None
            self._progress.round(summary.round, summary.distance, options.tolerance)
            self._supervisor.reached(summary.round)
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
            if self._checkpoints and (self._stop.requested or self._is_time_to_save()):
                self._save(self._checkpoints, rounds, summary.round)

    def _is_time_to_save(self) -> bool:
        given = self._prepared.execution.checkpoint_every
        usual = max(CHECKPOINT_SECONDS, self._saving_seconds / _CHECKPOINT_SHARE)
        return time.monotonic() - self._saved_at >= (usual if given is None else given)

    def _widen(self, rounds: Rounds) -> bool:
        """Start again if the whole scene shows that screening left out spectra it needs."""
        shared = rounds.once(tasks.shared_of, rounds.common)
        if not self._prepared.widen(rounds.evidence(), rounds.fetch(shared)):
            return False
        self._remember(None)
        self._supervisor.furthest = 0
        rounds.restart(self._prepared.job, self._prepared.plan)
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
            warn("checkpoint_failed", f"{error}. The run goes on without this checkpoint.")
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

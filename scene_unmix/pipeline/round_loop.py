"""The round loop, with what it does about checkpoints, signals and changes in the cluster."""

import logging
import time

from scene_unmix.errors import ResourceError
from scene_unmix.model.working_set.readmission import CHECK_ROUND
from scene_unmix.pipeline.preparation import Prepared
from scene_unmix.pipeline.progress import Progress
from scene_unmix.pipeline.round_tasks import Rounds
from scene_unmix.pipeline.setbacks import Setbacks
from scene_unmix.pipeline.store.checkpoint import Checkpoint, write_checkpoint
from scene_unmix.pipeline.store.output import Output
from scene_unmix.pipeline.tiles import tasks
from scene_unmix.pipeline.tiles.tasks import Summary
from scene_unmix.solver.stopping import may_stop_at

log = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 10.0
_CHECKPOINT_SHARE = 0.05  # of the run's time, at most, unless the interval is given
_WORTH_MOVING = 1.2  # growth of the cluster that pays for loading cubes elsewhere


class RoundLoop:
    def __init__(self, prepared: Prepared, setbacks: Setbacks, checkpoint: Checkpoint | None) -> None:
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

"""The round loop, with what it does about checkpoints, signals and changes in the cluster."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from scene_unmix.errors import ResourceError
from scene_unmix.pipeline import tasks
from scene_unmix.pipeline.checkpoint import Checkpoint, write_checkpoint
from scene_unmix.pipeline.execution import Execution
from scene_unmix.pipeline.inputs import Inputs
from scene_unmix.pipeline.output import Output
from scene_unmix.pipeline.planning import Plan
from scene_unmix.pipeline.progress import Progress
from scene_unmix.pipeline.reading import Reading
from scene_unmix.pipeline.rounds import Rounds
from scene_unmix.pipeline.runner import Runner, WorkLostError
from scene_unmix.pipeline.signals import StopSignals
from scene_unmix.pipeline.tasks import Job, Summary
from scene_unmix.prepare.evidence import CHECK_ROUND
from scene_unmix.prepare.recipe import Recipe, make_recipe, readmit
from scene_unmix.solver.stopping import may_stop_at

log = logging.getLogger(__name__)
Value = TypeVar("Value")

CHECKPOINT_SECONDS = 10.0
_CHECKPOINT_SHARE = 0.05  # of the run's time, at most, unless the interval is given
_WORTH_MOVING = 1.2  # growth of the cluster that pays for loading cubes elsewhere
_SETBACKS = 5  # in a row, with no new round gained


class Solve:
    """Creating one chooses the model and the plan; nothing is written until `run`."""

    def __init__(
        self,
        inputs: Inputs,
        execution: Execution,
        runner: Runner,
        stop: StopSignals,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.inputs, self._execution, self._runner = inputs, execution, runner
        self._stop, self._checkpoint = stop, checkpoint
        self._furthest = self._setbacks = 0
        self._sample, self.match = self.persist(lambda: inputs.study(runner))
        self.recipe = checkpoint.recipe() if checkpoint else self.persist(self._make_recipe)
        self.plan = self.persist(lambda: self._make_plan(execution.tile))
        if checkpoint and execution.tile is None:  # Other tiles may round differently.
            rows, cols = checkpoint.grid.tile
            same = self._make_plan((cols, rows) if self.plan.transposed else (rows, cols))
            self.plan = same if same.fits else self.plan
        self.plan.check()
        self._saving_seconds = self.plan.checkpoint_seconds
        self._saved_at = time.monotonic()

    @property
    def notes(self) -> list[str]:
        return [*self.inputs.scene.attrs.get("notes", ()), *self.match.notes, *self.recipe.notes]

    @property
    def _interval(self) -> float:
        given = self._execution.checkpoint_every
        return max(CHECKPOINT_SECONDS, self._saving_seconds / _CHECKPOINT_SHARE) if given is None else given

    @property
    def job(self) -> Job:
        reader, execution = self.inputs.reader, self._execution
        sent = reader.in_memory and not self._runner.in_process
        reading = Reading(reader, min(load.chunk_cache for load in self.plan.loads if load.tiles))
        return Job(self.recipe, self.plan.grid, None if sent else reading, execution.device, execution.engine)

    def _make_recipe(self) -> Recipe:
        """On a worker, which has loaded the kernels already."""
        runner = self._runner
        home = runner.workers()[0].address
        known = (runner.send(item, home) for item in (self._sample, self.match))
        return runner.gather(runner.map(make_recipe, [(home, *known, self.inputs.options)]))[0]

    def _make_plan(self, tile: tuple[int, int] | None) -> Plan:
        return self.inputs.plan(self.match, self.recipe, self._runner.workers(), tile)

    def run(self, output: Output | None, progress: Progress) -> tuple[Rounds, Summary]:
        """Run the rounds from the last checkpoint, or from the start."""
        options = self.inputs.options
        if self._setbacks:
            self.plan = self._make_plan(self.plan.tile)
        rounds = Rounds(self._runner, self.inputs.reader, self.job, self.plan)
        if self._checkpoint:
            log.info("Resuming from the checkpoint of round %d.", self._checkpoint.round)
            self._checkpoint.restore(rounds)
        else:
            rounds.open()
        while True:
            summary = rounds.advance()
            self._stop.patient = output is not None
            progress.round(summary.round, summary.distance)
            if summary.round > self._furthest:
                self._furthest, self._setbacks = summary.round, 0
            converged = summary.distance <= options.tolerance and may_stop_at(summary.round)
            over = converged or summary.round >= options.round_limit
            due = summary.round == CHECK_ROUND or (over and summary.round < CHECK_ROUND)
            if due and self.recipe.screen is not None and self._widen(rounds):
                continue
            if over:
                return rounds, summary
            self._follow_cluster(rounds)
            if output and (self._stop.requested or time.monotonic() - self._saved_at >= self._interval):
                self._save(output, rounds, summary.round)

    def _widen(self, rounds: Rounds) -> bool:
        """Start again if the whole scene shows that screening left out spectra it needs."""
        shared = rounds.once(tasks.shared_of, rounds.common)
        known = self.recipe, self._sample, self.match, self.inputs.options
        wider = readmit(*known, rounds.evidence(), rounds.fetch(shared))
        if wider is None:
            return False
        log.info("%s", wider.notes[-1])
        self.recipe, self._checkpoint, self._furthest = wider, None, 0
        self.plan = self._make_plan(self.plan.tile)
        self.plan.check()
        rounds.use(self.job)
        rounds.place(self.plan)
        rounds.open()
        return True

    def _follow_cluster(self, rounds: Rounds) -> None:
        now = {worker.address: worker.threads for worker in self._runner.workers()}
        planned = {load.worker.address: load.worker.threads for load in self.plan.loads}
        if planned.keys() - now.keys() or sum(now.values()) >= _WORTH_MOVING * sum(planned.values()):
            log.info("The cluster has %d workers now, so the tiles are shared out again.", len(now))
            self.plan = self._make_plan(self.plan.tile)
            rounds.place(self.plan)
        rounds.recall_strays()

    def _save(self, output: Output, rounds: Rounds, number: int) -> None:
        started = time.monotonic()
        try:
            self._checkpoint = write_checkpoint(output.folder, rounds, number, output.lease.confirm)
        except ResourceError as error:  # The result is much smaller, and may still fit.
            log.warning("%s. The run goes on without this checkpoint.", error)
        else:
            log.info("Wrote a checkpoint after round %d.", number)
            if not (self._runner.in_process or self._stop.requested):
                self._checkpoint.restore(rounds)
        self._stop.check()
        self._saved_at = time.monotonic()
        self._saving_seconds = 2 * (self._saved_at - started)  # Reading it back takes as long again.

    def persist(self, attempt: Callable[[], Value]) -> Value:
        """Make the attempt again whenever a worker dies with part of it."""
        while True:
            try:
                return attempt()
            except BaseException as error:
                self._runner.release()
                if not isinstance(error, WorkLostError):
                    raise
            self._stop.check()
            self._setbacks += 1
            if self._setbacks > _SETBACKS:
                raise ResourceError(
                    "Workers keep dying before the run gains a round; they may be out of memory: "
                    "give them more, or use smaller tiles"
                )
            since = f"the checkpoint of round {self._checkpoint.round}" if self._checkpoint else "the start"
            log.warning("A worker was lost, so the run goes back to %s.", since)

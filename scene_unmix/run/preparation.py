"""What is settled before the rounds: the library's match, the recipe and the plan. Nothing is written."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scene_unmix.core.notes import warn
from scene_unmix.core.text import count_of
from scene_unmix.errors import ResourceError
from scene_unmix.matching.match import match_library
from scene_unmix.matching.usable_bands import band_coord, band_ranges
from scene_unmix.model.diagnosis import FLOOR_PIXELS, suspicions
from scene_unmix.model.library import class_codes
from scene_unmix.model.readmission import Evidence
from scene_unmix.model.recipe import Recipe, make_recipe, readmit, resume_recipe
from scene_unmix.model.sample import Sample, thinned
from scene_unmix.run.checkpoint import Checkpoint
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.runner import Runner, WorkLostError
from scene_unmix.run.costs import Costs, Shape
from scene_unmix.run.inputs import Inputs
from scene_unmix.run.plan import Plan, choose_tile, lay_out
from scene_unmix.run.progress import Progress
from scene_unmix.run.signals import StopSignals
from scene_unmix.run.sink import layers_of
from scene_unmix.run.tasks import Job, Reading, Tiling
from scene_unmix.solver.shared import Shared

log = logging.getLogger(__name__)

MOST_RETRIES = 5  # in a row, with no new round gained


@dataclass
class Supervisor:
    """Watches over the work: shows its progress, heeds a signal to stop, and retries when a worker dies."""

    runner: Runner
    stop: StopSignals
    progress: Progress
    retries: int = 0
    furthest: int = 0  # round, or tile of a clean scene
    fallback: str = "the start"  # where the next attempt will begin

    def reached(self, number: int) -> None:
        if number > self.furthest:
            self.furthest, self.retries = number, 0

    def persist[Value](self, attempt: Callable[[], Value]) -> Value:
        """Make the attempt again whenever part of it is lost, for as long as the run still gains."""
        while True:
            try:
                return attempt()
            except BaseException as error:
                self.runner.release()
                if not isinstance(error, WorkLostError):
                    raise
            self.stop.check()
            self.retries += 1
            if self.retries > MOST_RETRIES:
                raise ResourceError(
                    "Workers keep dying before the run gets any further; they may be out of memory: "
                    "give them more, or use smaller tiles"
                )
            text = f"A worker was lost, so the run goes back to {self.fallback}."
            warn("worker_lost", text, back_to=self.fallback)


class Prepared:
    """The recipe and the plan may yet change, if the working set or the cluster does."""

    def __init__(
        self, inputs: Inputs, execution: Execution, supervisor: Supervisor, checkpoint: Checkpoint | None
    ) -> None:
        self.inputs, self.execution, self.checkpoint = inputs, execution, checkpoint
        self.supervisor, self.runner = supervisor, supervisor.runner
        supervisor.progress.stage("Sampling the scene")
        self.sample = supervisor.persist(lambda: inputs.sample(self.runner))
        pixels, ignore, rescale = self.sample.pixels, inputs.options.ignore, inputs.options.model is None
        match = match_library(inputs.scene, inputs.library, pixels, ignore=ignore, rescale=rescale)
        self.match = inputs.template.scaled(match) if inputs.template else match
        supervisor.progress.stage("Choosing the model")
        self.recipe, self.suspicions = supervisor.persist(self._study)
        self.plan = supervisor.persist(lambda: self._make_plan(execution.tile))
        if checkpoint and execution.tile is None:  # Other tiles may round differently.
            rows, cols = checkpoint.grid.tile
            same = self._make_plan((cols, rows) if self.plan.transposed else (rows, cols))
            self.plan = same if same.fits else self.plan
        self.plan.check()

    @property
    def notes(self) -> list[str]:
        notes, unfit = self.match.notes.texts, self.recipe.choices.unfit_bands if self.recipe.choices else ()
        if unfit:
            where = band_ranges(np.array(unfit), band_coord(self.inputs.scene, "wavelength"))
            notes.append(f"Left out {count_of(len(unfit), 'band')} that no mixture fits: {where}.")
        return [*notes, *self.recipe.notes]

    @property
    def job(self) -> Job:
        reader, execution = self.inputs.reader, self.execution
        sent = reader.in_memory and not self.runner.in_process
        reading = Reading(reader, min(load.chunk_cache for load in self.plan.loads if load.tiles))
        where = execution.device, execution.engine
        return Job(self.recipe, self.plan.grid, None if sent else reading, *where, class_codes(self.match))

    @property
    def keeps_tiles(self) -> bool:
        """Whether the checkpoint holds receipts for this plan's tiles."""
        return bool(self.checkpoint and self.checkpoint.round == 0 and self.checkpoint.grid == self.plan.grid)

    def replan(self) -> Plan:
        """The same tiles, for the workers that there are now."""
        self.plan = self._make_plan(self.plan.tile)
        return self.plan

    def widen(self, evidence: Evidence, shared: Shared) -> bool:
        """Let in the spectra that the whole scene turns out to need. Returns whether there were any."""
        wider = readmit(self.recipe, self.sample, self.match, self.inputs.options, evidence, shared)
        if wider:
            log.info("%s", wider.notes[-1])
            self.recipe = wider
            self.replan().check()
        return wider is not None

    def _study(self) -> tuple[Recipe, list[str]]:
        """On a worker, which has loaded the kernels already."""
        runner, inputs, checkpoint = self.runner, self.inputs, self.checkpoint
        home, other = runner.workers()[0].address, runner.workers()[-1].address
        # The search for mistakes needs few pixels, so another worker can make it meanwhile.
        few = Sample(thinned(self.sample.pixels, FLOOR_PIXELS)[None, None]), self.match
        given = other, *(runner.send(item, other) for item in few), band_coord(inputs.scene, "wavelength")
        tasks: list[Any] = runner.map(suspicions, [given])
        known = home, *(runner.send(item, home) for item in (self.sample, self.match))
        if checkpoint:
            tasks += runner.map(resume_recipe, [(*known, inputs.options, checkpoint.settled())])
        else:
            like = inputs.template and inputs.template.choices
            tasks += runner.map(make_recipe, [(*known, inputs.options, like)])
        doubts, recipe = runner.gather(tasks)
        return recipe, doubts

    def _make_plan(self, tile: Shape | None) -> Plan:
        """`tile` is in the scene's orientation; None chooses it."""
        recipe, workers = self.recipe, self.runner.workers()
        pixel_bytes = 4 * sum(len(layer.rows) for layer in layers_of(self.match, recipe, self.inputs.options))
        costs, transposed = Costs.of(self.inputs.reader, recipe, pixel_bytes), recipe.stripes == "rows"
        rows, cols = choose_tile(costs, workers) if tile is None else tile[::-1] if transposed else tile
        grid = Tiling(costs.shape, (min(rows, costs.shape[0]), min(cols, costs.shape[1])))
        size = pixel_bytes * costs.shape[0] * costs.shape[1]
        return Plan(costs, grid, transposed, lay_out(costs, grid, workers), size)

"""What is settled before the rounds: the library's match, the recipe and the plan. Nothing is written."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from scene_unmix.matching.bands import spans
from scene_unmix.matching.names import band_coord
from scene_unmix.model.recipe import Recipe, make_recipe, readmit, resume_recipe
from scene_unmix.model.sample.cleaning import thinned
from scene_unmix.model.sample.diagnosis import FLOOR_PIXELS, suspicions
from scene_unmix.model.sample.sampling import Sample
from scene_unmix.model.working_set.readmission import Evidence
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.cluster.runner import Runner
from scene_unmix.pipeline.inputs import Inputs
from scene_unmix.pipeline.planning.plan import Plan
from scene_unmix.pipeline.setbacks import Setbacks
from scene_unmix.pipeline.store.checkpoint import Checkpoint
from scene_unmix.pipeline.tiles.tasks import Job
from scene_unmix.pipeline.tiles.window_cache import Reading
from scene_unmix.solver.shared import Shared

log = logging.getLogger(__name__)


class Prepared:
    """The recipe and the plan may yet change, if the working set or the cluster does."""

    def __init__(
        self,
        inputs: Inputs,
        execution: Execution,
        runner: Runner,
        setbacks: Setbacks,
        checkpoint: Checkpoint | None = None,
        announce: Callable[[str], None] = log.debug,
    ) -> None:
        self.inputs, self.execution, self.runner = inputs, execution, runner
        announce("Sampling the scene")
        self.sample = setbacks.persist(lambda: inputs.sample(runner))
        self.match = inputs.match(self.sample)
        announce("Choosing the model")
        self.recipe, self.suspicions = setbacks.persist(lambda: self._study(checkpoint))
        self.plan = setbacks.persist(lambda: self._make_plan(execution.tile))
        if checkpoint and execution.tile is None:  # Other tiles may round differently.
            rows, cols = checkpoint.grid.tile
            same = self._make_plan((cols, rows) if self.plan.transposed else (rows, cols))
            self.plan = same if same.fits else self.plan
        self.plan.check()

    @property
    def notes(self) -> list[str]:
        notes, unfit = list(self.match.notes), self.recipe.choices.unfit_bands if self.recipe.choices else ()
        if unfit:
            where = spans(np.array(unfit), band_coord(self.inputs.scene, "wavelength"))
            notes.append(f"Left out {len(unfit)} band{'s' * (len(unfit) > 1)} that no mixture fits: {where}.")
        return [*notes, *self.recipe.notes]

    @property
    def job(self) -> Job:
        reader, execution = self.inputs.reader, self.execution
        sent = reader.in_memory and not self.runner.in_process
        reading = Reading(reader, min(load.chunk_cache for load in self.plan.loads if load.tiles))
        return Job(self.recipe, self.plan.grid, None if sent else reading, execution.device, execution.engine)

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

    def _study(self, checkpoint: Checkpoint | None) -> tuple[Recipe, list[str]]:
        """On a worker, which has loaded the kernels already."""
        runner, inputs = self.runner, self.inputs
        home, other = runner.workers()[0].address, runner.workers()[-1].address
        # The search for mistakes needs few pixels, so another worker can make it meanwhile.
        few = Sample(thinned(self.sample.pixels, FLOOR_PIXELS)[None, None]), self.match
        given = other, *(runner.send(item, other) for item in few), band_coord(inputs.scene, "wavelength")
        tasks: list[Any] = runner.map(suspicions, [given])
        known = home, *(runner.send(item, home) for item in (self.sample, self.match))
        if checkpoint:
            tasks += runner.map(resume_recipe, [(*known, inputs.options, checkpoint.settled())])
        else:
            like = inputs.earlier and inputs.earlier.choices
            tasks += runner.map(make_recipe, [(*known, inputs.options, like)])
        doubts, recipe = runner.gather(tasks)
        return recipe, doubts

    def _make_plan(self, tile: tuple[int, int] | None) -> Plan:
        return self.inputs.plan(self.match, self.recipe, self.runner.workers(), tile)

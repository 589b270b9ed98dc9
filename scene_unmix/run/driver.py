"""A run from opened inputs to the result. A scene is a series of one date that makes its own choices."""

import atexit
import logging
import shutil
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import xarray as xr

from scene_unmix.core.notes import Level, Notes
from scene_unmix.core.paths import Location, locate
from scene_unmix.errors import ResourceError
from scene_unmix.result.edits import with_haze
from scene_unmix.result.schema import MAPS
from scene_unmix.result.source import open_result
from scene_unmix.result.view import Result
from scene_unmix.run.checkpoint import Checkpoint
from scene_unmix.run.cluster.connect import imagined_workers, open_runner
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.runner import available_memory
from scene_unmix.run.correct import Scenes, corrected
from scene_unmix.run.dates import dates_to_solve, doubts_about_dates, is_small, on_stored_grid, solve_dates
from scene_unmix.run.description import common_part, series_of, sink_of
from scene_unmix.run.inputs import Inputs
from scene_unmix.run.output import Output, Records
from scene_unmix.run.passes import DateSolver
from scene_unmix.run.plan import Plan
from scene_unmix.run.preparation import Prepared, Supervisor
from scene_unmix.run.progress import Progress
from scene_unmix.run.signals import StopSignals
from scene_unmix.run.sink import Sink
from scene_unmix.view.checks import warn_about

log = logging.getLogger(__name__)

MEMORY_SHARE = 0.2  # of the client's free memory, up to which a result without an output is held in it


def run(
    inputs: Inputs, execution: Execution, location: Location | None, overwrite: bool, resume: bool
) -> xr.Dataset:
    with ExitStack() as stack:
        stop, work = stack.enter_context(StopSignals()), _Run(inputs, execution, stack)
        if location and work.claim(Output(location, inputs.stamp, overwrite, resume)):
            log.info("%s is complete already.", location)
            return open_result(location)
        progress = stack.enter_context(Progress(execution.progress))
        progress.stage("Starting the workers")
        supervisor = Supervisor(stack.enter_context(open_runner(execution, inputs.reader)), stop, progress)
        result = work.solve_series(supervisor) if inputs.series else work.solve_scene(supervisor)
    warn_about(Result(result))
    return result


def make_plan(inputs: Inputs, execution: Execution) -> Plan:
    """The plan that `run` would follow. A local cluster is imagined, not started."""
    with imagined_workers(execution, inputs.reader) as runner, Progress(False) as progress:
        return _prepare(inputs, execution, Supervisor(runner, StopSignals(), progress))[1]


@dataclass
class _Run:
    inputs: Inputs
    execution: Execution
    stack: ExitStack  # of all that is held until the run ends
    output: Output | None = None
    on_cluster: bool = False  # whether the maps stay where they were computed
    common: xr.Dataset | None = None  # what the dates of a series share, once that is settled
    records: Records = field(default_factory=dict)
    started: float = field(default_factory=time.monotonic)

    def claim(self, output: Output) -> bool:
        """Take the store, and learn which dates it has. Returns whether it holds the whole result."""
        self.output, series = output, self.inputs.series
        output.check(self.inputs.files)
        complete = self.stack.enter_context(output).check()  # Again, now that no other run can change it.
        self.common, self.records = output.stored_dates() if series else (None, {})
        if series and self.common is not None:
            series = on_stored_grid(series, self.inputs, self.common, self.records, output.folder)
            self.inputs, new = replace(self.inputs, series=series), set(series.times) - self.records.keys()
            complete = not new and output.listed_dates == len(self.records)
            output.unfinished = not complete
            if new and self.records:
                log.info("%s has %d dates, and gains %d.", output.folder, len(self.records), len(new))
        if complete:
            output.tidy()
        return complete

    def solve_scene(self, supervisor: Supervisor) -> xr.Dataset:
        """Its maps can be lost with a worker until the end, so an attempt includes the finish."""
        checkpoint = self.output.checkpoints().find() if self.output and self.output.resume else None
        prepared, plan = self._choose(supervisor, checkpoint)
        sink = Sink((), self.inputs.reader.shape[:2], plan.tile, on_cluster=self.on_cluster)
        if output := self.output:
            output.begin(plan.result_bytes, keep=MAPS if prepared.keeps_tiles else ())
            sink = replace(sink, folder=output.folder)
        solver = DateSolver(prepared, sink, output.checkpoints() if output else None)
        return supervisor.persist(lambda: self._finish(*solver.attempt(), [self.inputs.scene], supervisor))

    def solve_series(self, supervisor: Supervisor) -> xr.Dataset:
        """The choices are made, unless the store has them, and then each date is kept as it is done."""
        inputs, series, records, plan = self.inputs, self.inputs.series, self.records, None
        assert series
        if self.common is None:
            prepared, plan = self._choose(supervisor, None)
            self.common = common_part(series, prepared)
        output, common = self.output, self.common
        sink = sink_of(common, output.folder if output else None)
        dates = dates_to_solve(series, inputs, common, records, sink)
        if output and plan:  # Not before now, so that a date that is refused leaves an earlier result whole.
            output.begin_series(plan.result_bytes, common)
        for record in solve_dates(dates, replace(self.execution, tile=sink.tile), supervisor, output):
            if output:
                output.add_date(len(records), record)
            records[record["time"].values[()]] = record
        at_hand = dict(zip(series.times, series.scenes, strict=True))
        joined = series_of(common, list(records.values()), inputs.options.keep_hazy)
        sink = sink.before_correction() if inputs.correction else sink
        scenes = [at_hand.get(step) for step in records]
        result = supervisor.persist(lambda: self._finish(joined, sink, scenes, supervisor))
        doubts_about_dates(Result(result), records).announce()
        return result

    def _choose(self, supervisor: Supervisor, checkpoint: Checkpoint | None) -> tuple[Prepared, Plan]:
        """Make the choices and the plan, and find a place for a result that is too large for memory."""
        prepared, plan = _prepare(self.inputs, self.execution, supervisor, checkpoint)
        Notes.of("choice", prepared.notes).announce()
        Notes.of("input", prepared.suspicions, Level.DOUBT).announce()
        log.debug("The plan:\n%s", plan)
        if self.output is None and plan.result_bytes > MEMORY_SHARE * available_memory():
            self.on_cluster = supervisor.runner.lasting and not self.inputs.series
            if not self.on_cluster:
                output = Output(_temporary_store(plan), self.inputs.stamp, overwrite=False, resume=False)
                self.output = self.stack.enter_context(output)
        return prepared, plan

    def _finish(self, result: xr.Dataset, sink: Sink, scenes: Scenes, supervisor: Supervisor) -> xr.Dataset:
        """Correct the cover, and complete the store."""
        result = result.assign_attrs(self.inputs.stamp, seconds=time.monotonic() - self.started)
        if self.inputs.correction:
            supervisor.progress.stage("Correcting the cover")
            result = corrected(self.inputs.correction, result, sink, scenes, supervisor.runner)
        result = with_haze(result)
        if self.output is None:
            return result
        files = sink.metadata(result)
        if self.inputs.series:
            self.output.end_series(len(scenes))
        self.output.complete(files)
        return open_result(self.output.folder.location)


def _prepare(
    inputs: Inputs, execution: Execution, supervisor: Supervisor, checkpoint: Checkpoint | None = None
) -> tuple[Prepared, Plan]:
    """The recipe for all the dates, with the plan for each; and the plan of the whole run."""
    small = bool(inputs.series) and is_small(inputs.reader, supervisor.runner)
    if small and execution.tile is None:
        execution = replace(execution, tile=inputs.reader.shape[:2])
    prepared = Prepared(inputs, execution, supervisor, checkpoint)
    return prepared, prepared.plan.for_dates(inputs.series.labels, small) if inputs.series else prepared.plan


def _temporary_store(plan: Plan) -> Location:
    if not all(load.worker.is_here for load in plan.loads):
        raise ResourceError(
            "The result is too large for this machine's memory: give an output to write it to"
        )
    folder = tempfile.mkdtemp(prefix="scene-unmix-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    log.warning("The result is too large for memory, so it lies in %s until Python exits.", folder)
    return locate(Path(folder, "result.zarr"))

"""A run from opened inputs to the result. A scene is a series of one date that makes its own choices."""

import atexit
import logging
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

from scene_unmix.core.folder import Folder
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
from scene_unmix.run.output import Output
from scene_unmix.run.passes import DateSolver, Destination
from scene_unmix.run.plan import Plan
from scene_unmix.run.preparation import Prepared, Retries
from scene_unmix.run.progress import Progress
from scene_unmix.run.signals import StopSignals
from scene_unmix.run.sink import Sink
from scene_unmix.view.checks import warn_about

log = logging.getLogger(__name__)

MEMORY_SHARE = 0.2  # of the client's free memory, up to which a result without an output is held in it
_CALLER = 4  # frames from `run` up to the code that called `unmix`, at which warnings point

Solve = Callable[[], tuple[xr.Dataset, Sink]]


def make_plan(inputs: Inputs, execution: Execution) -> Plan:
    """The plan that `run` would follow. A local cluster is imagined, not started."""
    with imagined_workers(execution, inputs.reader) as runner:
        return _prepare(inputs, execution, Retries(runner, StopSignals()), None, log.debug)[1]


def run(
    inputs: Inputs, execution: Execution, location: Location | None, overwrite: bool, resume: bool
) -> xr.Dataset:
    started, series = time.monotonic(), inputs.series
    common, records = None, list[xr.Dataset]()  # of a series
    with ExitStack() as stack:
        stop = stack.enter_context(StopSignals())
        output = Output(location, inputs.stamp, overwrite, resume) if location else None
        if output:
            output.check(inputs.files)
            complete = stack.enter_context(output).check()  # Again, now that no other run can change it.
            common, records = output.stored_dates() if series else (None, [])
            if series and common is not None:
                series = on_stored_grid(series, inputs, common, records, output.folder)
                new = set(series.times) - {record["time"].values[()] for record in records}
                complete = not new and output.listed_dates == len(records)
                if new and records:
                    log.info("%s has %d dates, and gains %d.", output.folder, len(records), len(new))
            if complete:
                log.info("%s is complete already.", location)
                output.tidy()
                return open_result(output.folder.location)
            output.unfinished = common is not None
        progress = stack.enter_context(Progress(execution.progress, inputs.options.tolerance))
        progress.stage("Starting the workers")
        retries = Retries(stack.enter_context(open_runner(execution, inputs.reader)), stop)

        # The choices, unless a stored series has made them.
        if common is None:
            checkpoint = output.checkpoints().find() if output and resume and not series else None
            prepared, plan = _prepare(inputs, execution, retries, checkpoint, progress.stage)
            Notes.of("choice", prepared.notes).announce()
            Notes.of("input", prepared.suspicions, Level.DOUBT).announce(stacklevel=_CALLER)
            log.debug("The plan:\n%s", plan)
            too_large = output is None and plan.result_bytes > MEMORY_SHARE * available_memory()
            if too_large and (series or not retries.runner.lasting):
                output = stack.enter_context(Output(_temporary_store(plan), inputs.stamp, False, False))
            if output:
                output.begin(plan.result_bytes, keep=MAPS if prepared.keeps_tiles(checkpoint) else ())
            common = common_part(series, prepared) if series else None
            if output and common is not None:
                output.begin_series(common)

        # The dates. A series keeps each as it is done; a scene's maps can be lost until the end.
        folder = output.folder if output else None
        if series and common is not None:
            dates = dates_to_solve(series, inputs, common, records, folder)
            tiled = replace(execution, tile=tuple(common.attrs["tile"]))
            for record in solve_dates(dates, tiled, retries, progress, output):
                if output:
                    output.add_date(len(records), record)
                records.append(record)
            at_hand = dict(zip(series.times, series.scenes, strict=True))
            scenes = [at_hand.get(record["time"].values[()]) for record in records]
            solve: Solve = partial(_joined, inputs, common, records, folder)
        else:
            to = Destination(folder, None, output.checkpoints() if output else None, too_large and not output)
            scenes, solve = [inputs.scene], DateSolver(prepared, to, checkpoint, progress).attempt
        result = retries.persist(partial(_finish, solve, inputs, scenes, retries, progress, output, started))

    view = Result(result)
    if series:
        doubts_about_dates(view, records).announce(stacklevel=_CALLER)
    warn_about(view, stacklevel=_CALLER)
    return result


def _prepare(
    inputs: Inputs,
    execution: Execution,
    retries: Retries,
    checkpoint: Checkpoint | None,
    announce: Callable[[str], None],
) -> tuple[Prepared, Plan]:
    """The recipe for all the dates, with the plan for each; and the plan of the whole run."""
    small = bool(inputs.series) and is_small(inputs.reader, retries.runner)
    if small and execution.tile is None:
        execution = replace(execution, tile=inputs.reader.shape[:2])
    prepared = Prepared(inputs, execution, retries, checkpoint, announce)
    return prepared, prepared.plan.for_dates(inputs.series.labels, small) if inputs.series else prepared.plan


def _joined(
    inputs: Inputs, common: xr.Dataset, records: Sequence[xr.Dataset], folder: Folder | None
) -> tuple[xr.Dataset, Sink]:
    sink = replace(sink_of(common), folder=folder)
    return series_of(
        common, records, inputs.options.keep_hazy
    ), sink.before_correction() if inputs.correction else sink


def _finish(
    solve: Solve,
    inputs: Inputs,
    scenes: Scenes,
    retries: Retries,
    progress: Progress,
    output: Output | None,
    started: float,
) -> xr.Dataset:
    """Solve what is left, correct it, and complete the store."""
    result, sink = solve()
    result = result.assign_attrs(inputs.stamp, seconds=time.monotonic() - started)
    if inputs.correction:
        progress.stage("Correcting the cover")
        result = corrected(inputs.correction, result, sink, scenes, retries.runner)
    result = with_haze(result)
    if output is None:
        return result
    files = sink.metadata(result)
    if inputs.series:
        output.end_series(len(scenes))
    output.complete(files)
    return open_result(output.folder.location)


def _temporary_store(plan: Plan) -> Location:
    if not all(load.worker.is_here for load in plan.loads):
        raise ResourceError(
            "The result is too large for this machine's memory: give an output to write it to"
        )
    folder = tempfile.mkdtemp(prefix="scene-unmix-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    log.warning("The result is too large for memory, so it lies in %s until Python exits.", folder)
    return locate(Path(folder, "result.zarr"))

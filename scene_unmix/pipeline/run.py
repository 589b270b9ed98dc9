"""A run from opened inputs to the result dataset."""

import atexit
import logging
import shutil
import tempfile
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import xarray as xr

from scene_unmix.errors import ResourceError, ResultWarning
from scene_unmix.io.files.paths import Location, locate
from scene_unmix.io.results.opening import open_result
from scene_unmix.pipeline.cluster.connect import imagined_workers, open_runner
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.cluster.runner import available_memory
from scene_unmix.pipeline.correcting.held import correct_held
from scene_unmix.pipeline.correcting.stored import correct_stored
from scene_unmix.pipeline.inputs import Inputs
from scene_unmix.pipeline.planning.plan import Plan
from scene_unmix.pipeline.preparation import Prepared
from scene_unmix.pipeline.progress import Progress
from scene_unmix.pipeline.setbacks import Setbacks
from scene_unmix.pipeline.signals import StopSignals
from scene_unmix.pipeline.solving import Passes, passes_for, solve
from scene_unmix.pipeline.store import dataset
from scene_unmix.pipeline.store.checkpoint import find_checkpoint
from scene_unmix.pipeline.store.output import Output
from scene_unmix.view.checks import warn_about

log = logging.getLogger(__name__)

MEMORY_SHARE = 0.2  # of the client's free memory, up to which a result without an output is held in it


def make_plan(inputs: Inputs, execution: Execution) -> Plan:
    """The plan that `run` would follow. A local cluster is imagined, not started."""
    with imagined_workers(execution, inputs.reader) as runner:
        return Prepared(inputs, execution, runner, Setbacks(runner, StopSignals())).plan


def run(
    inputs: Inputs, execution: Execution, location: Location | None, overwrite: bool, resume: bool
) -> xr.Dataset:
    started = time.monotonic()
    with ExitStack() as stack:
        stop = stack.enter_context(StopSignals())
        output = Output(location, inputs.stamp, overwrite, resume) if location else None
        if output:
            output.check(inputs.files)
            if stack.enter_context(output).check():  # Again, now that no other run can change it.
                log.info("%s is complete already.", location)
                output.tidy()
                return open_result(output.folder.location)
        progress = stack.enter_context(Progress(execution.progress, inputs.options.tolerance))
        progress.stage("Starting the workers")
        runner = stack.enter_context(open_runner(execution, inputs.reader))

        checkpoint = find_checkpoint(output.folder) if output and resume else None
        setbacks = Setbacks(runner, stop)
        prepared = Prepared(inputs, execution, runner, setbacks, checkpoint, progress.stage)
        for note in prepared.notes:
            log.info("%s", note)
        for suspicion in prepared.suspicions:
            warnings.warn(suspicion, ResultWarning, stacklevel=3)
        plan, loop = prepared.plan, passes_for(prepared, setbacks, checkpoint)
        log.debug("The plan:\n%s", plan)

        lazy = output is None and plan.result_bytes > MEMORY_SHARE * available_memory()
        if lazy and not runner.lasting:
            output = stack.enter_context(Output(temporary_store(plan), inputs.stamp, False, False))
        if output:
            output.begin(
                plan.result_bytes, keep_maps=bool(checkpoint and checkpoint.holds_tiles_of(plan.grid))
            )
        result = setbacks.persist(lambda: _attempt(prepared, loop, output, lazy, progress, started))
    warn_about(result, stacklevel=3)
    return result


def temporary_store(plan: Plan) -> Location:
    if not all(load.worker.is_here for load in plan.loads):
        raise ResourceError(
            "The result is too large for this machine's memory: give an output to write it to"
        )
    folder = tempfile.mkdtemp(prefix="scene-unmix-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    log.warning("The result is too large for memory, so it lies in %s until Python exits.", folder)
    return locate(Path(folder, "result.zarr"))


def _attempt(
    prepared: Prepared, loop: Passes, output: Output | None, lazy: bool, progress: Progress, started: float
) -> xr.Dataset:
    folder = output.folder if output else None
    solved = solve(prepared, loop, progress, output, lambda layout: replace(layout, folder=folder))
    solved.small.attrs["seconds"] = time.monotonic() - started
    correcting, scenes = prepared.inputs.correcting, [prepared.inputs.scene]
    if correcting:
        progress.stage("Correcting the cover")
    if output is None:
        result = solved.with_maps(lazy)
        return correct_held(correcting, result, scenes, prepared.runner, lazy) if correcting else result
    shape = prepared.inputs.reader.shape[:2]
    files = dataset.zarr_files(solved.small, solved.layout.layers, shape, prepared.plan.tile)
    if correcting:
        files = correct_stored(correcting, files, output.folder, scenes, prepared.runner)
    output.complete(files)
    return open_result(output.folder.location)

"""A run from opened inputs to the result dataset."""

import atexit
import json
import logging
import shutil
import tempfile
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_labels, some_dates
from scene_unmix.core.paths import Location, locate
from scene_unmix.errors import InputError, ResourceError, ResultWarning
from scene_unmix.readers.scenes.reader import window_reader
from scene_unmix.readers.series import Series
from scene_unmix.result.source import open_result
from scene_unmix.result.view import Result
from scene_unmix.run import description
from scene_unmix.run import series as choosing
from scene_unmix.run.checkpoint import find_checkpoint
from scene_unmix.run.cluster.connect import imagined_workers, open_runner
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.runner import available_memory
from scene_unmix.run.correct import correct_held, correct_stored
from scene_unmix.run.description import zarr_files
from scene_unmix.run.inputs import Inputs, Template
from scene_unmix.run.output import SERIES, DateFolder, Output, SeriesOutput
from scene_unmix.run.passes import Passes, passes_for, solve
from scene_unmix.run.plan import Plan, run_seconds
from scene_unmix.run.preparation import Prepared, Retries
from scene_unmix.run.progress import Progress
from scene_unmix.run.request import Correcting
from scene_unmix.run.series import Date, at_fault, is_small, joined, layers_of, new_dates, solve_dates
from scene_unmix.run.signals import StopSignals
from scene_unmix.view.checks import warn_about

log = logging.getLogger(__name__)

MEMORY_SHARE = 0.2  # of the client's free memory, up to which a result without an output is held in it


def make_plan(inputs: Inputs, execution: Execution) -> Plan:
    """The plan that `run` would follow. A local cluster is imagined, not started."""
    with imagined_workers(execution, inputs.reader) as runner:
        return Prepared(inputs, execution, runner, Retries(runner, StopSignals())).plan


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
        setbacks = Retries(runner, stop)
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
    warn_about(Result(result), stacklevel=3)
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
    files = description.zarr_files(solved.small, solved.layout.layers, shape, prepared.plan.tile)
    if correcting:
        files = correct_stored(correcting, files, output.folder, scenes, prepared.runner)
    output.complete(files)
    return open_result(output.folder.location)


@dataclass(frozen=True, repr=False)
class SeriesPlan(Plan):
    """Its result's size and its time are those of all the dates; the rest is for each."""

    dates: tuple[str, ...] = ()
    at_once: int = 1

    @classmethod
    def of(cls, plan: Plan, series: Series, side_by_side: bool) -> "SeriesPlan":
        parts = {field.name: getattr(plan, field.name) for field in fields(plan)}
        parts["result_bytes"] *= len(series.times)
        threads = sum(load.worker.threads for load in plan.loads)
        return cls(**parts, dates=tuple(series.labels), at_once=threads if side_by_side else 1)

    @property
    def seconds(self) -> float:
        turns = -(-len(self.dates) // self.at_once)
        return super().seconds + (turns - 1) * run_seconds(self.costs, len(self.grid), self.loads)

    def figures(self) -> dict[str, Any]:
        return {"dates": list(self.dates), **super().figures()}

    def __repr__(self) -> str:
        how = f"{self.at_once} at once" if self.at_once > 1 else "one after another"
        dates = f"{len(self.dates)}, from {self.dates[0]} to {self.dates[-1]}, {how}"
        return f"{'Dates:':<12}{dates}\n{super().__repr__()}"


def plan_series(series: Series, inputs: Inputs, execution: Execution) -> Plan:
    with imagined_workers(execution, inputs.reader) as runner:
        prepared = choosing.prepare(series, inputs, execution, Retries(runner, StopSignals()))
        return SeriesPlan.of(prepared.plan, series, is_small(inputs, runner))


def run_series(
    series: Series,
    inputs: Inputs,
    execution: Execution,
    location: Location | None,
    overwrite: bool,
    resume: bool,
) -> xr.Dataset:
    """`inputs` are those of the first date."""
    started = time.monotonic()
    # The choices are in the store, so a later run need not name the result that they came from.
    options = json.dumps(json.loads(inputs.stamp["options"]) | {"like": None})
    stamp = inputs.stamp | {"scene_identity": SERIES, "options": options}
    with ExitStack() as stack:
        stop = stack.enter_context(StopSignals())
        output = SeriesOutput(location, stamp, overwrite, resume) if location else None
        done: list[xr.Dataset] = []
        common, given = None, series
        if output:
            read = (file for scene in series.scenes for file in window_reader(scene).files)
            output.check([*inputs.files, *series.files, *read])
            stack.enter_context(output).check()  # Again, now that no other run can change it.
            common, done = output.stored()
        if output and common is not None:
            series = new_dates(series, inputs, common, done, str(output.folder))
            if not series.scenes and output.listed_dates == len(done):
                log.info("%s is complete already.", location)
                output.tidy()
                return open_result(output.folder.location)
            output.carry_on()
        progress = stack.enter_context(Progress(execution.progress, inputs.options.tolerance))
        progress.stage("Starting the workers")
        setbacks = Retries(stack.enter_context(open_runner(execution, inputs.reader)), stop)

        size = None
        if common is None:
            prepared = choosing.prepare(series, inputs, execution, setbacks, progress.stage)
            common = choosing.common_part(series, prepared)
            for note in prepared.notes:
                log.info("%s", note)
            for suspicion in prepared.suspicions:
                warnings.warn(suspicion, ResultWarning, stacklevel=3)
            size = prepared.plan.result_bytes * len(series.scenes)
            if output is None and size > MEMORY_SHARE * available_memory():
                output = stack.enter_context(
                    SeriesOutput(temporary_store(prepared.plan), stamp, False, False)
                )
        dates = _dates(series, inputs, common, output, len(done))
        if output and size is not None:
            output.start(common, size)
        execution = replace(execution, tile=tuple(common.attrs["tile"]))
        for record in solve_dates(dates, execution, setbacks, progress, output):
            if output:
                output.add(len(done), record)
            done.append(record)

        result = joined(common, done).assign_attrs(stamp, seconds=time.monotonic() - started)
        correcting, runner = inputs.correcting, setbacks.runner
        if correcting:
            progress.stage("Correcting the cover")
            at_hand = replace(given, grid=series.grid, bands=series.bands)
            by_time = dict(zip(at_hand.times, at_hand.scenes, strict=True))
            scenes = [by_time.get(step) for step in result["time"].values]
        if correcting and not output:
            result = setbacks.persist(partial(correct_held, correcting, result, scenes, runner))
        if output:
            files = zarr_files(
                result, layers_of(common), common.attrs["series"]["shape"], common.attrs["tile"]
            )
            if correcting:
                files = setbacks.persist(
                    partial(correct_stored, correcting, files, output.folder, scenes, runner)
                )
            output.renew(files, len(done))
            result = open_result(output.folder.location)
    _warn_of_dates(result, done)
    warn_about(Result(result), stacklevel=3)
    return result


def _dates(
    series: Series, inputs: Inputs, common: xr.Dataset, output: SeriesOutput | None, slot: int
) -> list[Date]:
    """Each with the common choices, and checked against them before any is solved."""
    shared = Template.of(common) if "choices" in common.attrs else None
    # A date's task needs to know that there is a correction, but not its plots.
    inputs = replace(inputs, correcting=inputs.correcting and Correcting(inputs.correcting.identity))
    dates: list[Date] = []
    for step, label, scene in zip(series.times, series.labels, series.scenes, strict=True):
        try:
            earlier = shared and shared.on(scene)
            if earlier:
                earlier.check(scene, inputs.library)
        except InputError as error:
            raise at_fault(label, error) from error
        folder = DateFolder(output.folder.location, slot + len(dates)) if output else None
        dates.append(Date(replace(inputs, scene=scene, earlier=earlier), step, label, folder))
    return dates


def _warn_of_dates(result: xr.Dataset, records: Sequence[xr.Dataset]) -> None:
    """One warning of each kind, however many dates it holds for."""
    labels, whiter = np.array(date_labels(result["time"].values)), result["hazy"].values
    doubts = {date["time"].values[()]: date.attrs.get("suspicions", ()) for date in records}
    odd = {
        at: doubts[step][0]
        for at, step in zip(labels[~whiter], result["time"].values[~whiter], strict=True)
        if doubts[step]
    }
    if odd and not result.attrs["suspicions"]:
        warnings.warn(f"On {some_dates(list(odd))}: {odd[min(odd)]}", ResultWarning, stacklevel=4)

"""A series from opened inputs to the result dataset."""

import json
import logging
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError, ResultWarning
from scene_unmix.io.files.paths import Location
from scene_unmix.io.results.opening import open_result
from scene_unmix.io.scenes.window import window_reader
from scene_unmix.io.series.results import date_labels, some_dates
from scene_unmix.io.series.series import Series
from scene_unmix.pipeline.cluster.connect import imagined_workers, open_runner
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.cluster.runner import available_memory
from scene_unmix.pipeline.correcting.held import correct_held
from scene_unmix.pipeline.correcting.request import Correcting
from scene_unmix.pipeline.correcting.stored import correct_stored
from scene_unmix.pipeline.earlier import Earlier
from scene_unmix.pipeline.inputs import Inputs
from scene_unmix.pipeline.planning.plan import Plan
from scene_unmix.pipeline.progress import Progress
from scene_unmix.pipeline.run import MEMORY_SHARE, temporary_store
from scene_unmix.pipeline.series import choosing
from scene_unmix.pipeline.series.adding import new_dates
from scene_unmix.pipeline.series.dates import Date, at_fault, is_small, solve_dates
from scene_unmix.pipeline.series.joining import joined, layers_of
from scene_unmix.pipeline.series.plan import SeriesPlan
from scene_unmix.pipeline.series.store import SERIES, DateFolder, SeriesOutput
from scene_unmix.pipeline.setbacks import Setbacks
from scene_unmix.pipeline.signals import StopSignals
from scene_unmix.pipeline.store.dataset import zarr_files
from scene_unmix.view.checks import warn_about

log = logging.getLogger(__name__)


def plan_series(series: Series, inputs: Inputs, execution: Execution) -> Plan:
    with imagined_workers(execution, inputs.reader) as runner:
        prepared = choosing.prepare(series, inputs, execution, Setbacks(runner, StopSignals()))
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
        setbacks = Setbacks(stack.enter_context(open_runner(execution, inputs.reader)), stop)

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
    warn_about(result, stacklevel=3)
    return result


def _dates(
    series: Series, inputs: Inputs, common: xr.Dataset, output: SeriesOutput | None, slot: int
) -> list[Date]:
    """Each with the common choices, and checked against them before any is solved."""
    shared = Earlier.of(common) if "choices" in common.attrs else None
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

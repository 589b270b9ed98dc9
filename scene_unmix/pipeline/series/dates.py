"""One date, solved as a scene is with `like=`: over the whole cluster, or as a single task if it is small."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError, NoDataError
from scene_unmix.io.scenes.window import BLOCK_BYTES, WindowReader, digest
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.cluster.runner import Runner, ThreadRunner
from scene_unmix.pipeline.inputs import Inputs
from scene_unmix.pipeline.planning.plan import SIDES
from scene_unmix.pipeline.preparation import Prepared
from scene_unmix.pipeline.progress import Progress
from scene_unmix.pipeline.series.cloud import colour
from scene_unmix.pipeline.series.store import DateFolder, SeriesOutput, stored_layer
from scene_unmix.pipeline.setbacks import Setbacks
from scene_unmix.pipeline.signals import StopSignals
from scene_unmix.pipeline.solving import passes_for, solve
from scene_unmix.pipeline.store.checkpoint import find_checkpoint
from scene_unmix.pipeline.store.layers import Layout
from scene_unmix.pipeline.tiles.window_cache import read_copies

_DATES_A_THREAD = 4  # in hand at once: few are lost to a kill, and threads seldom wait for the slowest
_COPIES = 8  # of a date's cube: about what solving it takes, with its state and its maps
_PROBE = 128  # pixels a side, in the middle of a date, by which it is known again


@dataclass(frozen=True)
class Date:
    inputs: Inputs
    time: Any
    label: str
    folder: DateFolder | None  # for its maps; without one they come back with its record


def at_fault(label: str, error: InputError) -> InputError:
    """A date follows the series as a scene follows like=, which the user has not given."""
    if reason := re.match(r"The result in like=.*?, as (.*): use a result", str(error)):
        return InputError(
            f"The series does not go with the scene of {label}, as {reason[1]}: leave that date out, or "
            "open it apart and add it with --resume"
        )
    return type(error)(f"In the series, at {label}: {error}")


def is_small(inputs: Inputs, runner: Runner) -> bool:
    """Whether a date is no more than a tile, so that each thread can have a date of its own."""
    rows, cols, bands = inputs.reader.shape
    room = min(worker.memory // (2 * _COPIES * worker.threads) for worker in runner.workers())
    return rows * cols <= SIDES[-1] ** 2 and 4 * rows * cols * bands <= min(room, BLOCK_BYTES)


def fingerprint(reader: WindowReader) -> str:
    """By pixels, since a stack's file or graph changes whenever it gains a date."""
    rows, cols = (
        slice(max(size - _PROBE, 0) // 2, min((size + _PROBE) // 2, size)) for size in reader.shape[:2]
    )
    values = read_copies(reader, 0, [(rows, cols)])[0]
    return digest(np.nan_to_num(values, nan=-1.0) + 0.0)


def solve_dates(
    dates: Sequence[Date],
    execution: Execution,
    setbacks: Setbacks,
    progress: Progress,
    output: SeriesOutput | None,
) -> Iterator[xr.Dataset]:
    """The dates' records, in order."""
    runner, stop, count = setbacks.runner, setbacks.stop, 0
    small = bool(dates) and is_small(dates[0].inputs, runner)
    while count < len(dates):
        progress.date(dates[count].label, count + 1, len(dates))
        afresh = Setbacks(runner, stop)
        if small:
            threads = sum(worker.threads for worker in runner.workers())
            batch = dates[count : count + _DATES_A_THREAD * threads]
            records = afresh.persist(partial(_side_by_side, batch, execution, runner))
        else:
            records = [_solve_date(dates[count], execution, afresh, progress, output)]
        yield from records
        count += len(records)
        runner.release()
        stop.patient = False
        stop.check()


def _side_by_side(dates: Sequence[Date], execution: Execution, runner: Runner) -> list[xr.Dataset]:
    memory = min(worker.memory for worker in runner.workers())
    alone = replace(execution, client=None, workers=0, memory_limit=memory)
    return runner.gather(runner.map(solve_alone, [(None, runner.share(date), alone) for date in dates]))


def solve_alone(date: Date, execution: Execution) -> xr.Dataset:
    """As a task. The date is read once, and solved on the task's own thread."""
    inputs = date.inputs
    if not inputs.reader.in_memory:
        whole = slice(0, inputs.reader.shape[0]), slice(0, inputs.reader.shape[1])
        inputs = replace(inputs, scene=inputs.scene.copy(data=read_copies(inputs.reader, 0, [whole])[0]))
    with (
        closing(ThreadRunner(1, execution.memory_limit, execution.device, execution.engine)) as runner,
        Progress(False, inputs.options.tolerance) as progress,
    ):
        return _solve_date(replace(date, inputs=inputs), execution, Setbacks(runner, StopSignals()), progress)


def _solve_date(
    date: Date,
    execution: Execution,
    setbacks: Setbacks,
    progress: Progress,
    output: SeriesOutput | None = None,
) -> xr.Dataset:
    """The date's record. Its checkpoints go to `output`."""
    inputs, runner = date.inputs, setbacks.runner
    known_by = fingerprint(inputs.reader)
    own = output.for_checkpoints(digest(known_by, str(date.time))) if output else None
    checkpoint = find_checkpoint(own.folder) if own else None
    attrs: dict[str, Any] = {
        "fingerprint": known_by,
        "scene_source": str(inputs.scene.attrs.get("source", "")),
    }
    attrs["notes"] = list(inputs.scene.attrs.get("notes", ()))
    try:
        prepared = Prepared(inputs, execution, runner, setbacks, checkpoint, progress.stage)
    except NoDataError:
        return xr.Dataset(coords={"time": date.time}, attrs=attrs)
    except InputError as error:
        raise at_fault(date.label, error) from error

    def place(layout: Layout) -> Layout:
        return replace(layout, layers=tuple(map(stored_layer, layout.layers)), folder=date.folder)

    def attempt() -> xr.Dataset:
        solved = solve(prepared, loop, progress, own, place)
        return solved.small if date.folder else solved.with_maps()

    loop = passes_for(prepared, setbacks, checkpoint)
    record = _own_part(setbacks.persist(attempt))
    attrs["colour"] = colour(prepared.sample.pixels, inputs.scene)
    return record.assign_coords(time=date.time).assign_attrs(attrs)


def _own_part(result: xr.Dataset) -> xr.Dataset:
    """Without what the series has once for all its dates, and without the history of the rounds."""
    shared = [name for name, coord in result.coords.items() if set(coord.dims) <= {"y", "x"}]
    result = result.drop_dims("round", errors="ignore")
    result = result.drop_vars([*shared, "spectra", "noise_sigma", "wavelength", "fwhm"], errors="ignore")
    result.attrs.pop("choices", None)
    return result

"""The dates of a series: which of them a store lacks, and solving each with the choices that they share.

A large date is solved over the whole cluster, as a scene is. Small ones go side by side, a task each.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_in, some_dates
from scene_unmix.core.folder import Folder
from scene_unmix.core.notes import Level, Notes, warn
from scene_unmix.core.paths import REQUESTS_AT_ONCE
from scene_unmix.core.windows import Window, spans
from scene_unmix.errors import InputError, NoDataError
from scene_unmix.geo.grid import Grid
from scene_unmix.readers.scenes.reader import BLOCK_BYTES, WindowReader, digest, scene_identity, window_reader
from scene_unmix.readers.series import Series, corner_in
from scene_unmix.result.view import Result
from scene_unmix.run.checkpoint import Checkpoint, Checkpoints
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.runner import Runner, ThreadRunner
from scene_unmix.run.correct import CorrectionSource
from scene_unmix.run.description import as_record
from scene_unmix.run.haze import colour
from scene_unmix.run.inputs import Inputs
from scene_unmix.run.output import Output, Records, cannot_resume
from scene_unmix.run.passes import DateSolver
from scene_unmix.run.plan import SIDES
from scene_unmix.run.preparation import Prepared, Supervisor
from scene_unmix.run.progress import Progress
from scene_unmix.run.signals import StopSignals
from scene_unmix.run.sink import Sink
from scene_unmix.run.tasks import Reading, read_copies
from scene_unmix.run.template import Template
from scene_unmix.run.tile_maps import tile_checksum

_DATES_A_THREAD = 4  # in hand at once: few are lost to a kill, and threads seldom wait for the slowest
_COPIES = 8  # of a date's cube: about what solving it takes, with its state and its maps
_MIDDLE = 128  # pixels a side, in the middle of a date, by which release 0.3.0 knew it again


@dataclass(frozen=True)
class Date:
    inputs: Inputs
    time: Any
    label: str
    sink: Sink


def is_small(reader: WindowReader, runner: Runner | None = None) -> bool:
    """Whether a date is no more than a tile, so that each thread can have a date of its own."""
    rows, cols, bands = reader.shape
    rooms = [worker.memory // (2 * _COPIES * worker.threads) for worker in runner.workers()] if runner else []
    return rows * cols <= SIDES[-1] ** 2 and 4 * rows * cols * bands <= min([*rooms, BLOCK_BYTES])


def on_stored_grid(
    series: Series, inputs: Inputs, common: xr.Dataset, records: Records, store: Folder
) -> Series:
    """The series on the grid and the bands of the store. The dates that are done must be what they were."""
    followed = common.attrs["series"]["like"], common.attrs.get("choices")
    if inputs.template and inputs.template.choices.to_json() not in followed:
        raise cannot_resume(store, "it has other choices than the result in like=", "leave that out, or ")
    if any((step.dtype.kind == "M") != (series.times.dtype.kind == "M") for step in records):
        raise cannot_resume(store, "only one of it and the scene has dates along its time axis")
    frame = xr.DataArray(np.broadcast_to(False, common.attrs["series"]["shape"]), dims=("y", "x"))
    grid = Grid.of(frame.assign_coords({n: c for n, c in common.coords.items() if set(c.dims) <= {"y", "x"}}))
    corner = np.array(corner_in(grid, series.grid, series.labels[0]))
    if np.any(corner < 0) or np.any(corner + series.grid.shape > grid.shape):
        warn("cropped_dates", f"The dates reach beyond the grid of {store}, and are cropped to it.")
    series = replace(series, grid=grid, bands=tuple(common.attrs["series"]["bands"]))

    only_new = "give only the new dates, or "
    for step, scene in zip(series.times, series.scenes, strict=True):
        # Release 0.3.0 took a year or a month in a file's name before a day in its metadata.
        source = str(scene.attrs.get("source", ""))
        named = records.get(date_in(Path(source).name)[0]) if window_reader(scene).files else None
        if step not in records and named is not None and named.attrs["scene_source"] == source:
            raise cannot_resume(store, f"it holds {source} under another date", only_new)

    def has_changed(step: Any, scene: xr.DataArray) -> bool:
        return step in records and not _is_same(scene, records[step].attrs, common.attrs["tile"])

    with ThreadPoolExecutor(REQUESTS_AT_ONCE if is_small(window_reader(series.scenes[0])) else 1) as pool:
        if changed := list(compress(series.labels, pool.map(has_changed, series.times, series.scenes))):
            raise cannot_resume(store, f"the scene has changed on {some_dates(changed)}", only_new)
    return series


def _is_same(scene: xr.DataArray, record: dict[str, Any], tile: Sequence[int]) -> bool:
    """By its files if they are untouched, and else by every pixel: a stack's file changes as it grows."""
    reader = window_reader(scene)
    if "checksum" in record:
        untouched = record["files_identity"] and record["files_identity"] == _files_identity(scene)
        return bool(untouched) or record["checksum"] == _checksum(reader, tile)
    # Of a small date, release 0.3.0 kept the identity of all its pixels; of a large one, the middle.
    if is_small(reader) and "scene_identity" in record:
        return record["scene_identity"] in map(scene_identity, (_in_memory(scene), scene))
    return record["fingerprint"] == _middle_digest(reader)


def _files_identity(scene: xr.DataArray) -> str:
    """Nothing for a date that has no files of its own."""
    return scene_identity(scene) if window_reader(scene).files else ""


def _checksum(reader: WindowReader, tile: Sequence[int], runner: Runner | None = None) -> int:
    """Of all a date's pixels. It is what the tasks of a single pass find on their way."""
    across = spans(reader.shape[1], tile[1])
    rows = [[(down, cols) for cols in across] for down in spans(reader.shape[0], tile[0])]
    if runner is None or reader.in_memory:
        return sum(_checksum_of_tiles(reader, tiles) for tiles in rows)
    shared = runner.share(reader)
    return sum(runner.gather(runner.map(_checksum_of_tiles, [(None, shared, tiles) for tiles in rows])))


def _checksum_of_tiles(reader: WindowReader, tiles: Sequence[Window]) -> int:
    reading = Reading(reader, BLOCK_BYTES)
    return sum(tile_checksum(reading.read(window), window) for window in tiles)


def _middle_digest(reader: WindowReader) -> str:
    rows, cols = (slice(max(n - _MIDDLE, 0) // 2, min((n + _MIDDLE) // 2, n)) for n in reader.shape[:2])
    return digest(np.nan_to_num(read_copies(reader, 0, [(rows, cols)])[0], nan=-1.0) + 0.0)


def _in_memory(scene: xr.DataArray) -> xr.DataArray:
    reader, whole = window_reader(scene), (slice(0, scene.shape[0]), slice(0, scene.shape[1]))
    return scene if reader.in_memory else scene.copy(data=read_copies(reader, 0, [whole])[0])


def dates_to_solve(
    series: Series, inputs: Inputs, common: xr.Dataset, records: Records, sink: Sink
) -> list[Date]:
    """Those that are not done, each checked against the common choices before any is solved."""
    shared = Template.of(Result(common)) if "choices" in common.attrs else None
    # A date's task needs to know that there is a correction, but not its plots.
    correction = inputs.correction and CorrectionSource(inputs.correction.identity)
    inputs, dates = replace(inputs, series=None, correction=correction), list[Date]()
    for step, label, scene in zip(series.times, series.labels, series.scenes, strict=True):
        if step in records:
            continue
        template = shared and replace(shared, date=label).on(scene)
        if template:
            template.check(scene, inputs.library)
        own = replace(sink, slot=len(records) + len(dates)) if sink.folder else sink
        dates.append(Date(replace(inputs, scene=scene, template=template), step, label, own))
    return dates


def solve_dates(
    dates: Sequence[Date], execution: Execution, supervisor: Supervisor, output: Output | None
) -> Iterator[xr.Dataset]:
    """The dates' records, in order."""
    runner, stop, progress, count = supervisor.runner, supervisor.stop, supervisor.progress, 0
    small = bool(dates) and is_small(dates[0].inputs.reader, runner)
    while count < len(dates):
        progress.date(dates[count].label, count + 1, len(dates))
        afresh = Supervisor(runner, stop, progress)
        if small:
            threads = sum(worker.threads for worker in runner.workers())
            batch = dates[count : count + _DATES_A_THREAD * threads]
            records = afresh.persist(partial(_side_by_side, batch, execution, runner))
        else:
            records = [_solve_date(dates[count], execution, afresh, output)]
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
    """As a task, on the task's own thread."""
    runner = ThreadRunner(1, execution.memory_limit, execution.device, execution.engine)
    with closing(runner), Progress(False) as progress:
        return _solve_date(date, execution, Supervisor(runner, StopSignals(), progress), None, read_once=True)


def _solve_date(
    date: Date, execution: Execution, supervisor: Supervisor, output: Output | None, read_once: bool = False
) -> xr.Dataset:
    """The date's record. Its checkpoints go to `output`."""
    scene, checkpoints, checkpoint, checksum = date.inputs.scene, None, None, None
    attrs: dict[str, Any] = {
        "scene_source": str(scene.attrs.get("source", "")),
        "notes": list(scene.attrs.get("notes", ())),
        "files_identity": _files_identity(scene) if date.sink.folder else "",
    }
    inputs = replace(date.inputs, scene=_in_memory(scene)) if read_once else date.inputs
    measure = partial(supervisor.persist, lambda: _checksum(inputs.reader, execution.tile, supervisor.runner))
    if output:
        checksum = None if attrs["files_identity"] else measure()
        checkpoints, checkpoint = _checkpoints(output, date, attrs["files_identity"] or checksum)
    try:
        prepared = Prepared(inputs, execution, supervisor, checkpoint)
    except NoDataError:
        record = xr.Dataset()
    except InputError as error:
        raise error if error.code == "unlike" else error.within(f"In the series, at {date.label}: ") from None
    else:
        solver = DateSolver(prepared, date.sink, checkpoints)
        record = as_record(supervisor.persist(solver.attempt)[0])
        attrs["colour"], checksum = colour(prepared.sample.pixels, scene), checksum or solver.checksum
    attrs["checksum"] = (checksum or measure()) if date.sink.folder else 0
    return record.assign_coords(time=date.time).assign_attrs(attrs)


def _checkpoints(output: Output, date: Date, identity: object) -> tuple[Checkpoints, Checkpoint | None]:
    """A date that has changed since it was interrupted finds none. One of release 0.3.0 is looked for too."""
    own = output.checkpoints(digest(identity, str(date.time)))
    if (found := own.find()) or not (output.resume and output.checkpoints().folder.names()):
        return own, found
    earlier = output.checkpoints(digest(_middle_digest(date.inputs.reader), str(date.time)))
    return own, earlier.find()


def doubts_about_dates(result: Result, records: Records) -> Notes:
    """One warning, however many dates look wrong. Hazy ones have their own."""
    suspected = {step: date.attrs.get("suspicions", ()) for step, date in records.items()}
    dates = zip(result.labels, result.dataset["time"].values, result.figure("hazy"), strict=True)
    odd = {label: suspected[step][0] for label, step, whiter in dates if suspected[step] and not whiter}
    if not odd or result.attributes.suspicions:
        return Notes()
    return Notes.of("input", [f"On {some_dates(list(odd))}: {odd[min(odd)]}"], Level.DOUBT)

"""The dates of a series."""

import json
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import compress, pairwise
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.dates import some_dates
from scene_unmix.core.paths import REQUESTS_AT_ONCE
from scene_unmix.errors import InputError, NoDataError, ResultWarning
from scene_unmix.geo.grid import Grid
from scene_unmix.model.sample import GOLDEN, Sample
from scene_unmix.readers.scenes.reader import BLOCK_BYTES, WindowReader, digest, window_reader
from scene_unmix.readers.sensors import sensor_named
from scene_unmix.readers.series import Series, corner_in
from scene_unmix.result.old_series import PER_DATE, pooled_attrs
from scene_unmix.run.checkpoint import find_checkpoint
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.runner import Runner, ThreadRunner
from scene_unmix.run.description import no_data
from scene_unmix.run.inputs import Inputs
from scene_unmix.run.output import DateFolder, SeriesOutput, stored_layer
from scene_unmix.run.passes import passes_for, solve
from scene_unmix.run.plan import SIDES
from scene_unmix.run.preparation import Prepared, Retries
from scene_unmix.run.progress import Progress
from scene_unmix.run.signals import StopSignals
from scene_unmix.run.sink import Layer, Layout
from scene_unmix.run.tasks import read_copies

log = logging.getLogger(__name__)

_BLUE, _RED = (440, 520), (620, 690)  # nm
_HAZE = 0.2  # of a clear date's brightest band: about 0.05 in reflectance, which light and view do not add
_GROUND = 1.5  # Ground that dries or is bared gains at least this much more in red than in blue.
_FEW_CLEAR = 0.1  # of the grid; swaths and flight lines fill more


def colour(pixels: np.ndarray, scene: xr.DataArray) -> list[float]:
    """The median pixel's blue, red and brightest band; nothing for a scene that lacks one of them."""
    centres = scene["wavelength"].values if "wavelength" in scene.coords else np.zeros(pixels.shape[1])
    held = np.isfinite(pixels).any(axis=0)
    medians = np.nanmedian(pixels[:, held], axis=0)
    blue, red = (medians[(low <= centres[held]) & (centres[held] <= high)] for low, high in (_BLUE, _RED))
    return [float(blue.mean()), float(red.mean()), float(medians.max())] if len(blue) and len(red) else []


def hazy(colours: Sequence[Sequence[float]]) -> np.ndarray:
    """Which dates are whiter than a clear one, as under cloud, haze or snow.

    The clear one is a quarter of the way up in blue, since the very darkest may be shadow.
    """
    known = sorted(tuple(date) for date in colours if len(date))
    if not known:
        return np.zeros(len(colours), bool)
    clear = known[(len(known) - 1) // 4]
    blue, red, _ = np.subtract([date if len(date) else clear for date in colours], clear).T
    return (blue > _HAZE * clear[2]) & (red < _GROUND * blue)


def warn_if_mostly_cloud(result: xr.Dataset) -> None:
    """For the result in `like=`. A series' choices came from its clear dates, so its best one counts."""
    facts = result if "pixels" in result else result.attrs
    if "flagged_pixels" not in facts:
        return
    pixels, flagged = (np.atleast_1d(facts[name]) for name in ("pixels", "flagged_pixels"))
    best, size = np.argmax(pixels - flagged), result.sizes["y"] * result.sizes["x"]
    if 2 * flagged[best] > pixels[best]:
        state = f"{flagged[best] / pixels[best]:.0%} of its pixels are flagged"
    elif pixels[best] < _FEW_CLEAR * size:
        state = f"only {pixels[best] / size:.1%} of its pixels have data"
    else:
        return
    warnings.warn(
        f"The result in like= (--like) may have been mostly cloud: {state}. Choices made on it may not suit "
        "clear ground, so follow a clear scene, or unmix the dates together as a series.",
        ResultWarning,
        stacklevel=4,
    )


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
    setbacks: Retries,
    progress: Progress,
    output: SeriesOutput | None,
) -> Iterator[xr.Dataset]:
    """The dates' records, in order."""
    runner, stop, count = setbacks.runner, setbacks.stop, 0
    small = bool(dates) and is_small(dates[0].inputs, runner)
    while count < len(dates):
        progress.date(dates[count].label, count + 1, len(dates))
        afresh = Retries(runner, stop)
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
        return _solve_date(replace(date, inputs=inputs), execution, Retries(runner, StopSignals()), progress)


def _solve_date(
    date: Date,
    execution: Execution,
    setbacks: Retries,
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


SAMPLED_DATES = 12  # enough for a clear one in every season, and the same work for a series of any length
_OTHER_UNITS = 60.0  # Percent is 100 times fractions, and snow about 40 times as bright as water.


@dataclass(frozen=True)
class _Pooled(Inputs):
    """The first date's inputs, with a sample of many dates in place of its own."""

    dates: Sequence[tuple[str, xr.DataArray]] = ()

    def sample(self, runner: Runner) -> Sample:
        samples: dict[str, Sample] = {}
        # Steps of the golden ratio spread over the series, and never keep time with the seasons.
        for index in np.argsort(np.arange(len(self.dates)) * GOLDEN % 1):
            label, scene = self.dates[index]
            with suppress(NoDataError):
                samples[label] = Inputs(scene, self.library, self.options).sample(runner)
            if len(samples) == SAMPLED_DATES:
                break
        if not samples:
            raise NoDataError(
                f"None of the {len(self.dates)} dates has data in any pixel: check the no-data value and the "
                "mask, or keep the flagged pixels with --quality none"
            )
        _check_units(samples)
        unclear = hazy([colour(sample.pixels, self.scene) for sample in samples.values()])
        return Sample.pooled(list(compress(samples.values(), ~unclear)))


def _check_units(samples: dict[str, Sample]) -> None:
    levels = sorted((float(np.nanmean(np.abs(one.pixels))), label) for label, one in samples.items())
    for (low, dark), (high, bright) in pairwise(levels):
        if high > _OTHER_UNITS * low:
            raise InputError(
                f"The dates are not in one unit: values are about {low:.3g} on {dark} and {high:.3g} on "
                f"{bright}. Open each kind with its own scale, and add one to the other with --resume"
            )


def prepare(
    series: Series,
    inputs: Inputs,
    execution: Execution,
    setbacks: Retries,
    announce: Callable[[str], None] = lambda text: None,
) -> Prepared:
    """The recipe for all the dates, and the plan for each."""
    runner: Runner = setbacks.runner
    _check_band_names(series, inputs.library)
    if execution.tile is None and is_small(inputs, runner):
        execution = replace(execution, tile=inputs.reader.shape[:2])
    pooled = _Pooled(
        **{field.name: getattr(inputs, field.name) for field in fields(inputs)},
        dates=list(zip(series.labels, series.scenes, strict=True)),
    )
    return Prepared(pooled, execution, runner, setbacks, None, announce)


def _check_band_names(series: Series, library: xr.DataArray) -> None:
    """B4 is red to Landsat 8 and near infrared to Landsat 5, and a library does not say which it means."""
    if "wavelength" in library.coords or "band_name" not in library.coords:
        return
    sensors = {sensor_named(scene.attrs.get("sensor")) for scene in series.scenes} - {None}
    for name in library["band_name"].values.tolist():
        if len({band.aliases[:1] for sensor in sensors if sensor and (band := sensor.band(name))}) > 1:
            raise InputError(
                f"The library's band {name} is another band on each of the series' sensors: give the library "
                "wavelengths, or name its bands blue, green, red, nir, swir16 and swir22"
            )


def common_part(series: Series, prepared: Prepared) -> xr.Dataset:
    """The part of the result that has no time axis. Later runs add their dates by it."""
    inputs, recipe = prepared.inputs, prepared.recipe
    scene, match = inputs.scene, prepared.match.on(recipe.bands)
    coords = {
        **series.grid.coords,
        "band": np.asarray(match.bands),
        "endmember": np.array(match.names, object),
    }
    for name in {"wavelength", "fwhm"} & scene.coords.keys():
        coords[name] = "band", scene[name].values[match.bands], {"units": "nm"}
    variables = {
        "noise_sigma": ("band", recipe.noise_sigma, {"long_name": "noise level"}),
        "spectra": (("endmember", "band"), match.spectra, {"long_name": "the library as used"}),
    }
    layout = Layout.of(prepared.match, recipe, inputs.options)
    everywhere = [
        note
        for note in scene.attrs.get("notes", ())
        if all(note in date.attrs.get("notes", ()) for date in series.scenes)
    ]
    opened = json.loads(scene.attrs.get("open_options", "{}"))
    attrs = {
        "options": inputs.stamp["options"],
        "tile": list(prepared.plan.tile),
        "sensor_noise": float(recipe.sensor_noise),
        "scene_source": series.source,
        "scene_open_options": json.dumps({key: value for key, value in opened.items() if key != "files"}),
        "notes": [*everywhere, *series.notes.texts, *prepared.notes],
        "suspicions": prepared.suspicions,
        "series": {
            "shape": list(scene.shape[:2]),
            "bands": series.bands,
            "like": inputs.earlier.choices.to_json() if inputs.earlier else None,
            "layers": {layer.name: layer.size for layer in layout.layers},
        },
    }
    if recipe.choices:
        attrs["choices"] = recipe.choices.to_json()
    return xr.Dataset(variables, coords, attrs)


def new_dates(
    series: Series, inputs: Inputs, common: xr.Dataset, done: list[xr.Dataset], store: str
) -> Series:
    """On the stored grid and bands. The dates that are done must be what they were."""

    def refusal(reason: str, fix: str = "") -> InputError:
        return InputError(f"Cannot resume {store}, since {reason}: {fix}pass --overwrite to start again")

    followed = common.attrs["series"]["like"], common.attrs.get("choices")
    if inputs.earlier and inputs.earlier.choices.to_json() not in followed:
        raise refusal("it has other choices than the result in like=", "leave that out, or ")
    if done and (done[0]["time"].dtype.kind == "M") != (series.times.dtype.kind == "M"):
        raise refusal("only one of it and the scene has dates along its time axis")
    shape = common.attrs["series"]["shape"]
    frame = xr.DataArray(np.broadcast_to(False, shape), dims=("y", "x"))
    grid = Grid.of(frame.assign_coords(common.drop_dims(["band", "endmember"]).coords))
    corner = np.array(corner_in(grid, series.grid, series.labels[0]))
    beyond = np.any(corner < 0) or np.any(corner + series.grid.shape > shape)
    series = replace(series, grid=grid, bands=tuple(common.attrs["series"]["bands"]))
    if beyond:
        log.warning("The dates reach beyond the grid of %s, and are cropped to it.", store)

    known = {record["time"].values[()]: record.attrs["fingerprint"] for record in done}
    old = [index for index, step in enumerate(series.times) if step in known]
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        prints = pool.map(lambda index: fingerprint(window_reader(series.scenes[index])), old)
        changed = [index for index, now in zip(old, prints, strict=True) if now != known[series.times[index]]]
    if changed:
        labels = np.array(series.labels)[changed].tolist()
        raise refusal(f"the scene has changed on {some_dates(labels)}", "give only the new dates, or ")
    new = np.setdiff1d(np.arange(len(series.times)), old).astype(int)
    if len(new) and done:
        log.info("%s has %d dates, and gains %d.", store, len(done), len(new))
    return replace(series, times=series.times[new], parts=tuple(series.parts[index] for index in new))


_OF_LIBRARY = "class_confusion"  # the same on every date
_OF_UNFLAGGED = "class_cover", "mean_fraction"


def layers_of(common: xr.Dataset) -> tuple[Layer, ...]:
    sizes = common.attrs["series"]["layers"]
    return tuple(stored_layer(Layer(name, size, np.arange(size), False)) for name, size in sizes.items())


def joined(common: xr.Dataset, dates: Sequence[xr.Dataset]) -> xr.Dataset:
    """In the order of `dates`. It has maps if their records do."""
    full = [date for date in dates if date.data_vars]
    first, size = min(full, key=lambda date: date["time"].values), math.prod(common.attrs["series"]["shape"])
    empty = _empty_like(first, layers_of(common), size)
    result = common.assign_coords(first.drop_dims("band").coords).assign_coords(
        time=np.array([date["time"].values for date in dates])
    )
    for name, item in first.data_vars.items():
        if name == _OF_LIBRARY:
            result[name] = item.variable
            continue
        each = (date.get(name, empty[name]) for date in dates)
        on_bands = (one.reindex(band=common["band"].values) if "band" in item.dims else one for one in each)
        result[name] = xr.Variable.concat([one.variable for one in on_bands], "time")
    for name, (text, blank) in PER_DATE.items():
        values = np.array([date.attrs.get(name, blank) for date in dates], object if blank == "" else None)
        result[name] = "time", values, {"long_name": text}
    clear = result["pixels"] - result["flagged_pixels"]
    for name in result.keys() & _OF_UNFLAGGED:
        result[name] = result[name].where(clear > 0)
    result["clear_share"] = (
        "time",
        clear.values / size,
        {"long_name": "share of pixels with data and no flag"},
    )
    whiter = hazy([date.attrs.get("colour", ()) for date in dates])
    result["hazy"] = (
        "time",
        whiter,
        {"long_name": "whiter than the clear dates, as under cloud, haze or snow"},
    )
    notes = np.array([_own_notes(date, common) for date in dates], object)
    result["date_notes"] = "time", notes, {"long_name": "notes that hold for this date only"}
    attrs = first.attrs | common.attrs | pooled_attrs(result)
    result.attrs = {
        key: value
        for key, value in attrs.items()
        if key not in ("fingerprint", "colour", "objective", "series")
    }
    return result


def _own_notes(date: xr.Dataset, common: xr.Dataset) -> str:
    said = {*common.attrs["notes"], *common.attrs["suspicions"]}
    notes = [text for text in (*date.attrs["notes"], *date.attrs.get("suspicions", ())) if text not in said]
    if (bands := date.sizes.get("band")) and bands < common.sizes["band"]:
        notes.append(f"This date has only {bands} of the series' {common.sizes['band']} bands.")
    return "\n".join(notes)


def _empty_like(date: xr.Dataset, layers: Sequence[Layer], size: int) -> xr.Dataset:
    fills: dict[Any, Any] = dict.fromkeys(date.data_vars, np.nan) | {"flag_pixels": 0}
    fills |= {layer.name: no_data(layer) for layer in layers if layer.name in date}
    empty = xr.full_like(date, fills)
    empty["flag_pixels"].loc["no_data"] = size
    return empty

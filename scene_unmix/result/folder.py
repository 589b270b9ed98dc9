"""A batch's folder as one result: a mosaic of its tiles, or a series of its dates."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_in, some_dates
from scene_unmix.core.notes import Level, Note
from scene_unmix.core.paths import ZARR_ROOTS, Location
from scene_unmix.core.windows import Window, shared_pixels, size_of
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.geo.mosaic import Piece, lay_out, paint
from scene_unmix.result.schema import FIGURES, MAPS, PIXEL_COUNTS, SHARED, STORED_FLAGS, flag_attrs
from scene_unmix.result.store import LazyMap
from scene_unmix.result.tally import added, has_data, is_clear
from scene_unmix.result.view import Result, with_figures

_SAME_PLACE = 0.5  # of the smaller result; neighbouring tiles and paths overlap by less
CHUNK = 1024
_ONE_BY_ONE = "open them one at a time"
_APART = f"{_ONE_BY_ONE}, or warp the scenes to one grid before unmixing"
_MISFITS = {
    "crs": "{} have different coordinate systems: " + _APART,
    "pixels": "The pixels of {} do not line up: " + _APART,
}
_Opener = Callable[[Location], xr.Dataset]


@dataclass(frozen=True)
class _Member:
    """One result of the folder, or one date of a series in it."""

    name: str
    result: Result
    place: Window


def stores_in(folder: Location) -> list[Location]:
    """The results that a folder holds, by name, unless it is a store itself."""
    names = folder.names()
    if set(ZARR_ROOTS) & set(names):
        return []
    return [folder.child(name) for name in names if name.endswith(".zarr") and not name.startswith(".")]


def open_folder(folder: Location, open_store: _Opener) -> xr.Dataset:
    """A series if results of different days show the same place, and otherwise a mosaic. It reads no map."""
    grid, members = _laid_out(_finished_results(folder, open_store))
    times = [_time_of(member.result) for member in members]
    days: list[Any] = [time if time is None else time.astype("M8[D]") for time in times]
    repeats = [(i, j) for i, j in combinations(range(len(members)), 2) if _same_place(members[i], members[j])]
    dated = None not in days and any(days[i] != days[j] for i, j in repeats)
    if not dated and repeats:
        pair = " and ".join(members[i].name for i in repeats[0])
        if grid.transform is None:
            raise InputError(f"{pair} have neither a map grid nor dates to be joined by: {_ONE_BY_ONE}")
        if None in days:
            text = "show the same place, and not all results have a date, so the first hides the second."
            Note("hidden_result", f"{pair} {text}", Level.DOUBT).announce()

    first = members[0].result.dataset
    of_library = first.drop_dims(["y", "x", "round"], errors="ignore").coords
    coords = {name: item for name, item in of_library.variables.items() if item.ndim}
    joined = xr.Dataset(
        {name: first[name].variable for name in SHARED if name in first},
        coords | (grid.coords if grid.transform else {}),
        _shared_attrs(members) | {"scene_source": str(folder), "results": [item.name for item in members]},
    )
    groups = [members]
    if dated:
        starts = {day: times[days.index(day)] for day in sorted(set(days))}
        groups = [[m for m, day in zip(members, days, strict=True) if day == each] for each in starts]
        joined["time"] = np.array(list(starts.values()), "M8[ns]")
    names = [name for name in members[0].result.map_names if all(name in m.result.dataset for m in members)]
    dates = [{name: _joined_map(group, name, grid.shape) for name in names} for group in groups]
    figures = [_figures(own, Result(joined.assign(maps))) for own, maps in zip(groups, dates, strict=True)]
    if dated:
        dates[0] = {name: xr.Variable.concat([maps[name] for maps in dates], "time") for name in names}
        for group, date in zip(groups, figures, strict=True):
            date["scene_source"] = group[0].result.attributes.scene_source
    joined = with_figures(joined.assign(dates[0]), figures)
    joined.encoding["source"] = str(folder)
    return joined


def _finished_results(folder: Location, open_store: _Opener) -> list[tuple[str, Result]]:
    results, unfinished = [], []
    for store in stores_in(folder):
        try:
            result = Result(open_store(store))
        except InputError as error:
            if error.code != "unfinished" and store.child("zarr.json").is_file():
                raise
            unfinished.append(store.name)
            continue
        results += [(store.name, result.at(date)) for date in range(result.dates)]
    if not results:
        raise InputError(f"{folder} holds no finished result: run the batch again")
    if unfinished:
        text = f"Left out as unfinished: {some_dates(unfinished)}. Run the batch again to finish them."
        Note("unfinished_results", text, Level.DOUBT).announce()
    return results


def _laid_out(results: Sequence[tuple[str, Result]]) -> tuple[Grid, list[_Member]]:
    (first_name, first), corners = results[0], []
    for name, result in results:
        pair = f"{first_name} and {name}"
        try:
            corners.append(result.grid.corner_in(first.grid))
        except InputError as error:
            text = _MISFITS.get(error.code, "{} do not both lie on a map grid: " + _ONE_BY_ONE)
            raise InputError(text.format(pair), code=error.code) from None
        if _library(result) != _library(first):
            raise InputError(f"{pair} have different libraries: {_ONE_BY_ONE}")
    grid, places = lay_out([result.grid for _, result in results], corners)
    return grid, [_Member(*named, place) for named, place in zip(results, places, strict=True)]


def _library(result: Result) -> list[list[str]]:
    data = result.dataset
    return [data[name].values.tolist() for name in ("endmember", "endmember_class") if name in data.coords]


def _same_place(first: _Member, second: _Member) -> bool:
    smaller = min(math.prod(size_of(member.place)) for member in (first, second))
    return shared_pixels(first.place, second.place) > _SAME_PLACE * smaller


def _time_of(result: Result) -> Any:
    if (times := result.times) is not None and times.dtype.kind == "M":
        return times[0]
    # The date may be in the name of a product's folder, and not in that of its file.
    names = re.split(r"[/\\]", result.attributes.scene_source)[:-3:-1]
    return next((time for name in names if (time := date_in(name)[0]) is not None), None)


def _shared_attrs(members: Sequence[_Member]) -> dict[str, Any]:
    """What all the results agree on, and every one's suspicions."""
    first, each = members[0].result, [member.result.attributes for member in members]
    attrs = {
        key: value
        for key, value in first.dataset.attrs.items()
        if key not in FIGURES and all(member.result.dataset.attrs.get(key) == value for member in members)
    }
    attrs |= {
        "format_version": min(own.format_version for own in each),
        "sensor_noise": each[0].sensor_noise or 0.0,  # It goes with the first one's `noise_sigma`.
        "suspicions": list(dict.fromkeys(text for own in each for text in own.suspicions)),
        "notes": [text for text in each[0].notes if all(text in own.notes for own in each)],
    }
    if in_doubt := [name for own in each for name in own.in_doubt]:
        attrs["in_doubt"] = list(dict.fromkeys(in_doubt))
    if "correction" not in attrs and (corrections := [own.correction for own in each if own.correction]):
        attrs["corrections"] = list(dict.fromkeys(corrections))
    if residuals := [own.typical_residual for own in each if own.typical_residual is not None]:
        attrs["typical_residual"] = float(np.median(residuals))
    if "choices" not in attrs:
        attrs["notes"].append(
            "The results were made with settings of their own, so seams may show: `batch --like-first` gives "
            f"them the same. The spectra and the noise are those of {members[0].name}."
        )
    return attrs


def _figures(members: Sequence[_Member], mosaic: Result) -> dict[str, Any]:
    """Of one date, from those of its results."""
    results = [member.result for member in members]
    figures = replace(added(result.stated for result in results), size=mosaic.size).figures()
    figures |= {"converged": all(r.converged for r in results), "rounds": max(r.rounds for r in results)}
    overlap = any(shared_pixels(a.place, b.place) for a, b in combinations(members, 2))
    if overlap or not all(result.states_cover for result in results):
        # The sums of the parts would count some pixels twice, so these are measured if they are asked for.
        corrected = ["uncorrected_class_cover"] * ("uncorrected_class_cover" in figures)
        measured = dask.delayed(_measured, pure=False)(mosaic.at(0), bool(corrected))
        sizes = {**mosaic.dataset.sizes, "flag": len(STORED_FLAGS)}
        for name in *PIXEL_COUNTS, "clear_share", mosaic.cover_figure, *corrected:
            shape = [sizes[dim] for dim in FIGURES[name].dims]
            figures[name] = da.from_delayed(measured[name], shape, float)
    return figures


def _measured(mosaic: Result, whole: bool) -> dict[str, np.ndarray]:
    figures = mosaic.measure(whole=whole)[0].figures()
    return {name: np.asarray(value, float) for name, value in figures.items()}


def _joined_map(members: Sequence[_Member], name: str, shape: tuple[int, int]) -> xr.Variable:
    """Where results overlap, a pixel is the first one's that has it clear, or else that has it at all."""
    maps = [member.result.dataset[name].variable.transpose(..., "y", "x") for member in members]
    parts = [(member.place, own.data, member.result) for member, own in zip(members, maps, strict=True)]
    lead, dtype, fill = maps[0].shape[:-2], maps[0].dtype, MAPS.get(name, MAPS["shade"]).empty
    array = LazyMap((*lead, *shape), dtype, partial(_painted, (*lead, *shape), dtype, fill, parts))
    data = array.in_chunks(name, (*(1 for _ in lead), CHUNK, CHUNK))
    masks = {flag: bit for member in members for flag, bit in member.result.flag_masks.items()}
    return xr.Variable(maps[0].dims, data, maps[0].attrs | (flag_attrs(masks) if name == "flags" else {}))


def _painted(shape: tuple[int, ...], dtype: np.dtype, fill: float, parts: list[Any], key: Any) -> np.ndarray:
    """The values at `key` of a mosaic's map. A part is a result's place, its own map, and that result."""
    *lead, down, across = list(key) + [slice(None)] * (len(shape) - len(key))
    wanted = [np.arange(size)[at] for at, size in zip((down, across), shape[-2:], strict=True)]
    rows, cols = (slice(at.min(), at.max() + 1) if at.size else slice(0, 0) for at in wanted)
    planes = np.empty(shape[:-2])[tuple(lead)].shape
    values = np.full((*planes, *size_of((rows, cols))), fill, dtype)
    pieces = [Piece(at, partial(_window_of, own, lead), partial(_rank, of)) for at, own, of in parts]
    paint(values, (rows, cols), pieces)
    return values[..., wanted[1] - cols.start].take(wanted[0] - rows.start, len(planes))


def _window_of(array: Any, lead: Sequence[Any], window: Window) -> np.ndarray:
    return array[*lead, *window].compute(scheduler="synchronous")


def _rank(result: Result, window: Window) -> np.ndarray:
    flags = _window_of(result.flags.data, [0], window)
    return np.add(is_clear(flags), has_data(flags), dtype=np.uint8)

"""A batch's folder as one result: a mosaic of its tiles, or a series of its dates."""

import re
import warnings
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_in, some_dates
from scene_unmix.core.paths import Location
from scene_unmix.errors import InputError, ResultWarning
from scene_unmix.result.old_cover import NO_DATA, map_names, tally
from scene_unmix.result.old_editing import figures, with_figures
from scene_unmix.result.old_mosaic import Piece, joined_map, laid_out
from scene_unmix.result.old_series import PER_DATE, as_one, at_date, is_series, pooled_attrs
from scene_unmix.result.store import open_metadata

_SAME_PLACE = 0.5  # of the smaller result; neighbouring tiles and paths overlap by less
_SHARED = "spectra", "noise_sigma", "class_confusion"
_SUMMED = "mean_abundance", "peak_abundance", "mean_fraction", "class_cover", "flag_pixels"
_COUNTED = "pixels", "flagged_pixels", "flag_pixels", "class_cover", "uncorrected_class_cover", "clear_share"


def stores_in(folder: Location) -> list[Location]:
    """The results that a folder holds, by name, unless it is a store itself."""
    names = folder.names()
    if {"zarr.json", ".zgroup", ".zarray"} & set(names):
        return []
    return [folder.child(name) for name in names if name.endswith(".zarr") and not name.startswith(".")]


def open_joined(folder: Location, open_one: Callable[[Location], xr.Dataset]) -> xr.Dataset:
    """A series if results of different days show the same place, and otherwise a mosaic. It reads no map."""
    pieces, shape, coords = laid_out(_results(folder, open_one))
    _check_library(pieces)
    times = [_time_of(piece.result) for piece in pieces]
    days = [time if time is None else time.astype("M8[D]") for time in times]
    repeats = [
        (i, j) for i, j in combinations(range(len(pieces)), 2) if pieces[i].overlap(pieces[j]) > _SAME_PLACE
    ]
    dated = all(day is not None for day in days) and any(days[i] != days[j] for i, j in repeats)
    if not dated and repeats:
        pair = " and ".join(pieces[i].name for i in repeats[0])
        if not coords:
            raise InputError(
                f"{pair} have neither a map grid nor dates to be joined by: open them one at a time"
            )
        if any(day is None for day in days):
            _warn(
                f"{pair} show the same place, and not all results have a date, so the first hides the second."
            )
    names = [name for name in map_names(pieces[0].result) if all(name in p.result for p in pieces)]
    attrs = _shared_attrs(pieces) | {"scene_source": str(folder), "results": [p.name for p in pieces]}
    first = pieces[0].result
    base = xr.Dataset(
        {name: first[name].variable for name in _SHARED if name in first},
        {name: item for name, item in first.coords.variables.items() if _of_library(item)} | coords,
        attrs,
    )
    if not dated:
        joined = _mosaic(base, pieces, names, shape)
    else:
        groups = [[i for i, day in enumerate(days) if day == each] for each in np.unique(np.array(days))]
        dates = [_mosaic(base, [pieces[i] for i in group], names, shape, dated=True) for group in groups]
        joined = base.assign_coords(time=np.array([times[group[0]] for group in groups], "M8[ns]")).assign(
            {
                name: xr.Variable.concat([date[name].variable for date in dates], "time")
                for name in dates[0]
                if name not in base and all(name in date for date in dates)
            }
        )
        joined.attrs |= {"dates": len(dates)} if joined["pixels"].chunks else pooled_attrs(joined)
    joined.encoding["source"] = str(folder)
    return joined


def _results(folder: Location, open_one: Callable[[Location], xr.Dataset]) -> list[tuple[str, xr.Dataset]]:
    results, unfinished = [], []
    for store in stores_in(folder):
        try:
            result = open_one(store)
        except InputError:
            if store.child("zarr.json").is_file() and open_metadata(store).attrs.get("complete", True):
                raise
            unfinished.append(store.name)
            continue
        dates = [at_date(result, i) for i in range(result.sizes["time"])] if is_series(result) else [result]
        results += [(store.name, date) for date in dates]
    if not results:
        raise InputError(f"{folder} holds no finished result: run the batch again")
    if unfinished:
        _warn(f"Left out as unfinished: {some_dates(unfinished)}. Run the batch again to finish them.")
    return results


def _check_library(pieces: Sequence[Piece]) -> None:
    def library(result: xr.Dataset) -> list[list[str]]:
        return [
            result[name].values.tolist() for name in ("endmember", "endmember_class") if name in result.coords
        ]

    for piece in pieces[1:]:
        if library(piece.result) != library(pieces[0].result):
            raise InputError(
                f"{pieces[0].name} and {piece.name} have different libraries: open them one at a time"
            )


def _time_of(result: xr.Dataset) -> Any:
    if "time" in result.coords and result["time"].dtype.kind == "M" and result["time"].ndim == 0:
        return result["time"].values[()]
    # The date may be in the name of a product's folder, and not in that of its file.
    names = re.split(r"[/\\]", str(result.attrs.get("scene_source", "")))[:-3:-1]
    names.insert(0, str(result.attrs.get("scene_acquired", "")))
    return next((time for name in names if (time := date_in(name)[0]) is not None), None)


def _of_library(coord: xr.Variable) -> bool:
    return coord.ndim > 0 and not {"y", "x", "round"} & set(coord.dims)


def _shared_attrs(pieces: Sequence[Piece]) -> dict[str, Any]:
    """What all the results agree on, and every one's suspicions."""
    all_attrs = [piece.result.attrs for piece in pieces]
    attrs = {
        key: value
        for key, value in all_attrs[0].items()
        if key not in PER_DATE and all(other.get(key) == value for other in all_attrs)
    }
    attrs["format_version"] = min(other["format_version"] for other in all_attrs)
    attrs["sensor_noise"] = all_attrs[0].get(
        "sensor_noise", 0.0
    )  # It goes with the first one's `noise_sigma`.
    attrs["suspicions"] = list(
        dict.fromkeys(text for other in all_attrs for text in other.get("suspicions", ()))
    )
    attrs["notes"] = [
        text
        for text in all_attrs[0].get("notes", ())
        if all(text in other.get("notes", ()) for other in all_attrs)
    ]
    if "correction" not in attrs and (
        own := [other["correction"] for other in all_attrs if "correction" in other]
    ):
        attrs["corrections"] = list(dict.fromkeys(own))
    if residuals := [other["typical_residual"] for other in all_attrs if "typical_residual" in other]:
        attrs["typical_residual"] = float(np.median(residuals))
    if "choices" not in attrs:
        attrs["notes"].append(
            "The results were made with settings of their own, so seams may show: `batch --like-first` gives "
            f"them the same. The spectra and the noise are those of {pieces[0].name}."
        )
    return attrs


def _mosaic(
    base: xr.Dataset, pieces: Sequence[Piece], names: list[str], shape: tuple[int, int], dated: bool = False
) -> xr.Dataset:
    """With `dated`, the numbers that a scene has as attributes are variables, as in a series."""
    mosaic = base.assign({name: joined_map(pieces, name, shape) for name in names})
    pooled, size = _pooled([piece.result for piece in pieces]), shape[0] * shape[1]
    stated = {name: pooled[name].variable for name in pooled if all(name in p.result for p in pieces)}
    found = xr.Dataset(stated | {name: pooled.attrs[name] for name in PER_DATE if name in pooled.attrs})
    if "flag_pixels" not in found or any(a.overlap(b) for a, b in combinations(pieces, 2)):
        # The sums of the parts would count some pixels twice, so these are measured if they are asked for.
        measured = figures(mosaic, tally(mosaic))
        counted = (*_COUNTED, *["mean_fraction"] * ("class" not in mosaic.dims))
        found = found.assign({name: measured[name].variable for name in counted if name in measured})
    else:
        found["flag_pixels"][list(pooled["flag"].values).index(NO_DATA)] = size - int(found["pixels"])
    if not dated:
        return with_figures(
            mosaic, found.drop_vars([n for n in PER_DATE if n in found and found[n].chunks == ()])
        )
    found["clear_share"] = (found["pixels"] - found["flagged_pixels"]) / size
    found["scene_source"] = (), np.array(pieces[0].result.attrs.get("scene_source", ""), object)
    return mosaic.assign(found.data_vars.variables)


def _pooled(results: Sequence[xr.Dataset]) -> xr.Dataset:
    """Tiles are pooled as the dates of a series are. Format 1 did not count its pixels."""
    stacked = xr.Dataset({"flag_pixels": (("time", "flag"), np.zeros((len(results), 0)))})
    for name in _SUMMED:
        if all(name in result for result in results):
            stacked = stacked.drop_vars(name, errors="ignore")
            stacked[name] = xr.Variable.concat([result[name].variable for result in results], "time")
    for name, (_, blank) in PER_DATE.items():
        usual = [result.sizes["y"] * result.sizes["x"] if name == "pixels" else blank for result in results]
        stacked[name] = "time", [r.attrs.get(name, value) for r, value in zip(results, usual, strict=True)]
    flags = {"flag": results[0]["flag"].values} if stacked.sizes["flag"] else {}
    return as_one(stacked.assign_coords(flags))


def _warn(text: str) -> None:
    warnings.warn(text, ResultWarning, stacklevel=4)

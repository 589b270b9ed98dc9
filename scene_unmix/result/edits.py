"""Makes a Dataset a true result again: after a user's work with xarray, or if an older release wrote it."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.result.schema import FIGURES, FLAGS, HISTORY, NO_DATA, PIXEL_COUNTS, SHARED, flag_attrs
from scene_unmix.result.tally import MEANS, Tally, has_data
from scene_unmix.result.view import Result, with_figures

_SAME_COVER = 1e-4


def repaired(dataset: xr.Dataset, reopen: Callable[[], xr.Dataset | None]) -> xr.Dataset:
    """Undo what xarray does to the small variables and the flags, without reading a map where it can.

    `where` spreads each small variable over every pixel. If the mask is lazy, a single tile of that may not
    fit in memory, so they are taken from the store again, which `reopen` gives if it is known.
    """
    if empty := [dim for dim in ("time", "y", "x", "class") if dataset.sizes.get(dim) == 0]:
        raise InputError(
            f"Nothing is left of the result along '{empty[0]}': check the selection. A slice must run the "
            "way that its axis does, which for y is mostly downwards"
        )
    if "pixels" in dataset and "time" in dataset.coords and "time" not in dataset.dims:
        return Result(repaired(dataset.expand_dims("time"), reopen)).at(0).dataset
    dataset, reopen = _as_composite(dataset), cache(reopen)
    spread = {name: dims for name in map(str, dataset) if (dims := _gained(dataset, name))}
    changes = {name: _gathered(dataset, name, dims, reopen) for name, dims in spread.items()}
    if "flags" in dataset and (flags := dataset["flags"].variable).dtype.kind == "f":
        if extra := set(flags.dims) & {"class", "endmember", "band"}:
            raise InputError(
                f"The result was masked along '{extra.pop()}' too: give `where` a mask of y and x, and "
                "choose classes with `sel`"
            )
        changes["flags"] = flags.copy(data=np.ceil(flags.fillna(NO_DATA).data).astype(np.uint8))
    return dataset.assign(changes) if changes else dataset


def _as_composite(dataset: xr.Dataset) -> xr.Dataset:
    """A series whose dates were combined loses its counts, and the mean of two flags is neither."""
    undated = "time" not in dataset.coords and ("dates" in dataset.attrs or "pixels" in dataset)
    # A mean or a median drops the variables that hold text.
    averaged = "scene_source" not in dataset and (undated or "pixels" in dataset)
    if not (undated or averaged):
        return dataset
    counts = [name for name, figure in FIGURES.items() if not figure.dims or name in PIXEL_COUNTS]
    if "hazy" in dataset and not _gained(dataset, "hazy"):
        counts.remove("hazy")  # If xarray opened the store, the flags do not show it yet.
    composite = dataset.drop_vars(counts, errors="ignore").assign_attrs(composite=1)
    if averaged and "flags" in dataset and dataset["flags"].dtype.kind == "f":
        # The flags of gaps cannot be told from others now, so they pass only if there were no others.
        unclear = (dataset["flags"].variable > 0) & bool(dataset.attrs.get("flagged_pixels", 1))
        composite["flags"] = unclear * np.uint8(FLAGS["unclear_dates"])
        composite["flags"].attrs = flag_attrs({name: FLAGS[name] for name in ("no_data", "unclear_dates")})
    return composite


def _gained(dataset: xr.Dataset, name: str) -> list[str]:
    """The dimensions of a mask that a small variable has taken on."""
    dims = list(map(str, dataset[name].dims))
    if name == "stripe":
        return ["x" if dataset.attrs.get("stripes") == "rows" else "y"] if {"y", "x"} <= set(dims) else []
    foreign = ("y", "x") if name in FIGURES else ("time", "y", "x") if name in {*SHARED, *HISTORY} else ()
    return [dim for dim in dims if dim in foreign]


def _gathered(
    dataset: xr.Dataset, name: str, gained: list[str], reopen: Callable[[], xr.Dataset | None]
) -> xr.Variable:
    variable = dataset[name].variable
    stored = reopen() if variable.chunks else None
    if stored and name in stored and set(stored[name].dims) == set(variable.dims) - set(gained):
        before = stored[name]
        labelled = [dim for dim in before.dims if dim in before.indexes and dim in dataset.indexes]
        before = before.reindex({dim: dataset.indexes[dim] for dim in labelled})
        if all(size == dataset.sizes[dim] for dim, size in before.sizes.items()):
            return before.variable
    if variable.dtype.kind in "OTU" and (name not in FIGURES or FIGURES[name].dtype is object):
        return variable.compute().astype(object).fillna("").max(gained, skipna=False)
    # All that the mask left are the same.
    kept = variable.astype(float).fillna(-np.inf).max(gained).compute()
    return kept.where(kept > -np.inf, 0 if name in FIGURES else np.nan)


def with_haze(dataset: xr.Dataset, keep_hazy: bool = False) -> xr.Dataset:
    """Flag the hazy dates' pixels, in the map and in the figures. `keep_hazy` takes no date for hazy."""
    if "hazy" not in dataset:
        return dataset
    hazy = dataset["hazy"].variable.compute().astype(float).fillna(0) > 0
    if not hazy.any():
        return dataset
    if keep_hazy:
        kept = _with_hazy_flag(dataset, hazy & False).assign(hazy=hazy.copy(data=np.zeros(hazy.shape, bool)))
        return restated(Result(kept)).dataset
    result = Result(_with_hazy_flag(dataset, hazy).assign(hazy=hazy))
    figures = [dict(date) for date in result.figures]
    for date in (date for date in figures if date.get("hazy")):
        date |= {name: date[name] * np.nan for name in date if name in MEANS and MEANS[name].over == "clear"}
        date |= {"flagged_pixels": date["pixels"], "clear_share": 0} if "pixels" in date else {}
    return with_figures(result.dataset, figures)


def _with_hazy_flag(dataset: xr.Dataset, hazy: xr.Variable) -> xr.Dataset:
    if "flags" not in dataset:
        return dataset
    flags, bit = dataset["flags"].variable, np.uint8(FLAGS["hazy"])
    raised = flags.copy(data=(flags & ~bit | (has_data(flags) & hazy) * bit).data)
    raised.attrs |= flag_attrs(Result(dataset).flag_masks | {"hazy": int(bit)})
    return dataset.assign(flags=raised)


def restated(result: Result) -> Result:
    """The result with the figures of its maps as they are now. If it had them, the cover is read once."""
    measured = result.measure()
    if result.states_cover and all(
        map(partial(_agree, result.cover_figure), result.tallies, measured, strict=True)
    ):
        return result
    known, data = has_data(result.flags), result.dataset
    known, flags = (known, result.flags) if result.is_series else (known[0], result.flags[0])
    maps = {name: data[name].variable.where(known) for name in result.map_names}
    maps |= {"flags": data["flags"].variable.copy(data=flags.data)} if result.has_flags else {}
    data = data.assign(maps)
    figures = [tally.figures() for tally in Result(data).measure(whole=True)]
    if result.has_classes and result.has_abundance:
        for date, tally in zip(figures, Result(data.drop_dims("class")).measure(), strict=True):
            date["mean_fraction"] = tally.mean("mean_fraction")
    if not result.has_flags:
        figures = [{name: value for name, value in date.items() if name != "flag_pixels"} for date in figures]
    return Result(with_figures(data, figures))


def without_figures(result: Result) -> Result:
    """For maps that cannot be summed up, whose figures would otherwise be taken for theirs."""
    sums = {*MEANS, *Tally.stated({}, 1).figures(), "peak_abundance"}
    data = result.dataset.drop_vars(sums, errors="ignore")
    data.attrs = {name: value for name, value in data.attrs.items() if name not in sums}
    return Result(data)


def _agree(cover: str, stated: Tally, measured: Tally) -> bool:
    counts = [[tally.pixels, tally.flagged, *tally.figures()["flag_pixels"]] for tally in (stated, measured)]
    means = stated.mean(cover), measured.mean(cover)
    return counts[0] == counts[1] and np.allclose(*means, rtol=0, atol=_SAME_COVER, equal_nan=True)

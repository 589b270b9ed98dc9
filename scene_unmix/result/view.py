"""`Result`: a result's Dataset as the package reads it. A single scene is a series of one date."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import dask
import numpy as np
import xarray as xr

from scene_unmix.core.dates import date_labels
from scene_unmix.core.notes import Level, Note
from scene_unmix.core.windows import Window, spans, windows
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.result.schema import (
    COVER_MAPS,
    FIGURES,
    HISTORY,
    NO_DATA,
    PIXEL_COUNTS,
    SHARED,
    STORED_FLAGS,
    Attributes,
    figure_dims,
)
from scene_unmix.result.tally import MEANS, Tally, added, has_data, is_clear

# Read at once: as a rule, and at most in order to keep chunks whole.
WINDOW_VALUES, _MOST_VALUES = 2**22, 2**25
_ROUNDING = 1e-3  # by which a pixel's fractions may miss a sum of one
_NO_MAP = "no longer a map: keep the dimensions y and x, with a slice or a list"
_OF_SERIES = "dates", "empty_dates"


class Result:
    """It may be only part of a result, such as a few maps. Maps come lazily, as (time, ..., y, x)."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset, self.attributes = dataset, Attributes.of(dataset.attrs)
        self.is_series, self.dates = "time" in dataset.dims, dataset.sizes.get("time", 1)
        self.has_classes = any(name in dataset for name in COVER_MAPS[:2])
        self.has_abundance = "abundance" in dataset
        self.has_flags = "flags" in dataset  # Format 1 has none.
        self.dim = "class" if self.has_classes else "endmember"  # of the cover
        self.has_cover = self.dim in dataset.dims and any(name in dataset for name in COVER_MAPS)

    @cached_property
    def grid(self) -> Grid:
        if not {"y", "x"} <= set(self.dataset.dims):
            raise InputError(f"The result is {_NO_MAP}", code="no_map")
        return Grid.of(self.dataset)

    @property
    def size(self) -> int:
        """The pixels of one date."""
        return self.dataset.sizes.get("y", 1) * self.dataset.sizes.get("x", 1)

    @property
    def times(self) -> np.ndarray | None:
        return times_of(self.dataset, self.attributes.scene_acquired)

    @property
    def labels(self) -> list[str]:
        """Of a series' dates."""
        return date_labels(self.dataset["time"].values)

    @property
    def is_table(self) -> bool:
        """Whether the scene was a table of spectra: one column of pixels that have ids."""
        data = self.dataset
        return "id" in data.coords and data["id"].dims == ("y",) and data.sizes["x"] == 1

    def at(self, date: int) -> Result:
        """One date, as the result of a single scene."""
        if not self.is_series:
            return self
        data = self.dataset.isel(time=date)
        numbers = [name for name, figure in FIGURES.items() if not figure.dims and name in data]
        own = {name: data[name].values.item() for name in numbers if data[name].variable.chunks is None}
        attrs = {name: value for name, value in data.attrs.items() if name not in (*_OF_SERIES, *FIGURES)}
        attrs |= {name: value for name, value in own.items() if not FIGURES[name].series_only}
        attrs["notes"] = [*self.attributes.notes, *str(own.get("date_notes", "")).splitlines()]
        data = data.drop_vars([name for name in numbers if name != "hazy"])
        data.attrs = attrs
        return Result(data)

    def isel(self, **positions: Any) -> Result:
        """Some of its pixels, bands or dates."""
        return Result(self.dataset.isel(positions))

    # The library

    @cached_property
    def names(self) -> list[str]:
        """Of the classes, or of the spectra where there are none."""
        if self.dim not in self.dataset.dims:
            raise InputError(f"The result has lost its dimension '{self.dim}': choose along it with a list")
        return [str(name) for name in self.dataset[self.dim].values]

    def shared(self, name: str) -> np.ndarray:
        """A variable that all the dates share, with its axes in the schema's order."""
        variable, dims = self.dataset[name].variable, SHARED[name][0]
        _refuse_other_dims(variable, *dims)
        return variable.transpose(*dims).values

    @property
    def spectra(self) -> np.ndarray:
        """(endmember, band), with 0 for a gap."""
        return np.nan_to_num(self.shared("spectra"))

    @property
    def noise(self) -> np.ndarray:
        """The noise level of each band, with 0 for a gap."""
        return np.nan_to_num(self.shared("noise_sigma"))

    @property
    def spectrum_classes(self) -> np.ndarray | None:
        return self.dataset["endmember_class"].values if "endmember_class" in self.dataset else None

    @property
    def is_shade(self) -> np.ndarray:
        """Which spectra are the library's own shade: they have a map, and are no part of the cover."""
        unmarked = np.zeros(self.dataset.sizes["endmember"], bool)
        return np.asarray(self.dataset.get("is_shade", unmarked), bool)

    @property
    def confusion(self) -> xr.DataArray | None:
        """(class, found_class), where the library was tried on its own spectra."""
        table = self.dataset.get("class_confusion")
        return None if table is None else table.transpose("class", "found_class")

    @property
    def peaks(self) -> np.ndarray:
        """Each spectrum's highest abundance on any date. Where the result does not say, all may occur."""
        return np.ones(self.dataset.sizes["endmember"]) if self.stated.peaks is None else self.stated.peaks

    @cached_property
    def found(self) -> np.ndarray:
        """Which spectra occur anywhere."""
        return self.peaks > 0

    @cached_property
    def counted(self) -> np.ndarray:
        """The positions among `names` of those whose maps make up the cover. There is at least one."""
        present = np.ones(len(self.names), bool) if self.has_classes else self.found & ~self.is_shade
        return np.flatnonzero(present) if present.any() else np.zeros(1, int)

    @property
    def counted_names(self) -> list[str]:
        return [self.names[position] for position in self.counted]

    @property
    def spectrum_shares(self) -> np.ndarray:
        """Each spectrum's share of the scene, without flagged pixels where that is known. It reads no map."""
        for name in "mean_fraction", "mean_abundance":
            if np.any(sums := self.stated.sums.get(name, 0)):
                return sums / np.sum(sums)
        return np.zeros(self.dataset.sizes["endmember"])

    # The maps

    @property
    def map_names(self) -> list[str]:
        return [str(name) for name, item in self.dataset.data_vars.items() if {"y", "x"} <= set(item.dims)]

    def map(self, name: str) -> xr.Variable:
        return _with_time(self._as_it_is(name), self.dates)

    def _as_it_is(self, name: str) -> xr.Variable:
        variable = self.dataset[name].variable
        if not {"y", "x"} <= set(variable.dims):
            raise InputError(f"{name} is {_NO_MAP}", code="no_map")
        _refuse_other_dims(variable, "class", "endmember")
        return variable

    @property
    def _cover_map(self) -> str:
        return next(name for name in COVER_MAPS if name in self.dataset)

    @cached_property
    def amounts(self) -> xr.Variable:
        """Maps of the `counted` ones, in proportion to each pixel's cover."""
        return self._of_counted(self.map(self._cover_map))

    def _of_counted(self, maps: xr.Variable) -> xr.Variable:
        return maps if len(self.counted) == len(self.names) else maps.isel({self.dim: self.counted})

    def fractions(self, positions: Sequence[int]) -> xr.Variable:
        """The share of each pixel that the classes, or spectra, at these positions among `names` cover."""
        if "class_fraction" in self.dataset:
            return self.amounts.isel({self.dim: list(positions)})
        chosen, amounts = self.map(self._cover_map).isel({self.dim: list(positions)}), self.amounts
        return self._shares(chosen, amounts if amounts.chunks else amounts.chunk({self.dim: 1}))

    def _shares(self, chosen: xr.Variable, amounts: xr.Variable) -> xr.Variable:
        total = amounts.sum(self.dim, skipna=False)
        return chosen / total.where(total != 0, 1)

    @cached_property
    def flags(self) -> xr.Variable:
        """Ask `is_clear` and `has_data` of them."""
        return self._with_gaps(self.map("flags") if self.has_flags else None, self.amounts)

    def _with_gaps(self, flags: xr.Variable | None, cover: xr.Variable) -> xr.Variable:
        """A user's mask, or a clip, shows in the cover and not in the stored flags."""
        gaps = cover.isnull().any(self.dim) if self.has_classes else cover.isel(endmember=0).isnull()
        return gaps * np.uint8(NO_DATA) if flags is None else flags.where(~gaps, np.uint8(NO_DATA))

    @property
    def flag_masks(self) -> dict[str, int]:
        """The name and the bit of each flag that the result may have."""
        attrs = self.dataset["flags"].attrs if self.has_flags else {}
        if "flag_meanings" not in attrs:  # xarray may drop them.
            return dict(STORED_FLAGS) if self.has_flags else {}
        return dict(zip(attrs["flag_meanings"].split(), np.ravel(attrs["flag_masks"]).tolist(), strict=True))

    def block(self, planes: int = 0) -> tuple[int, int]:
        """The shape of a window in which to read so many planes: by default, those of the cover."""
        planes = planes or len(self.counted)
        side = math.isqrt(WINDOW_VALUES // planes)
        chunks = self.dataset[self._cover_map].variable.chunksizes
        rows, cols = (max(chunks.get(dim, (1,))) for dim in ("y", "x"))
        rows, cols = rows * max(1, side // rows), cols * max(1, side // cols)
        return min(rows, max(1, _MOST_VALUES // (planes * cols))), cols

    def windows(self) -> Iterator[Window]:
        return windows(self.grid.shape, self.block())

    def read(self, date: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The fractions of the `counted` ones (class, y, x), and the flags (y, x)."""
        maps = self._read(slice(date, date + 1), window, ())
        return maps["cover"][0], maps["flags"][0]

    def _read(self, dates: slice, window: Window, others: Sequence[str]) -> dict[str, np.ndarray]:
        maps = {"cover": self._of_counted(self._as_it_is(self._cover_map))}
        maps |= {name: self._as_it_is(name) for name in [*others, *["flags"] * self.has_flags]}
        at = {"time": dates, "y": window[0], "x": window[1]}
        parts = [item.isel(at, missing_dims="ignore") for item in maps.values()]
        if any(part.chunks for part in parts):
            parts = dask.compute(*parts)
        held = dict(zip(maps, (_with_time(part, dates.stop - dates.start) for part in parts), strict=True))
        if "class_fraction" not in self.dataset:
            held["cover"] = self._shares(held["cover"], held["cover"])
        held["flags"] = self._with_gaps(held.get("flags"), held["cover"])
        return {name: part.to_numpy() for name, part in held.items()}

    # The figures

    @cached_property
    def figures(self) -> list[dict[str, Any]]:
        """Those that the result states of each date.

        Left out are any that would have to be computed, and any that have lost or gained a dimension.
        """
        data, stated = self.dataset, dict[str, Any]()
        for name, figure in FIGURES.items():
            if (variable := data.variables.get(name)) is None:
                if name in data.attrs and not self.is_series:
                    stated[name] = [data.attrs[name]]
            elif variable.chunks is None and {*variable.dims} - {"time"} == {*figure_dims(name, data.attrs)}:
                if not np.issubdtype(figure.dtype, np.floating):  # A mask or a new date makes counts NaN.
                    variable = variable.fillna(figure.empty)
                stated[name] = _with_time(variable, self.dates).to_numpy()
        return [{name: values[date] for name, values in stated.items()} for date in range(self.dates)]

    def figure(self, name: str) -> np.ndarray:
        """Its value on each date, as stated."""
        return np.array([date.get(name, FIGURES[name].empty) for date in self.figures], FIGURES[name].dtype)

    @property
    def converged(self) -> bool:
        return bool(self.figure("converged").all())

    @property
    def rounds(self) -> int:
        return int(self.figure("rounds").max())

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The course of the rounds; empty if none was recorded."""
        data = self.dataset
        return {name: data[name].values for name in HISTORY if name in data and data[name].size}

    @property
    def stripe(self) -> xr.Variable | None:
        """Of a single date, as (band, x) or (band, y). A mosaic keeps none."""
        return self.dataset["stripe"].variable.transpose("band", ...) if "stripe" in self.dataset else None

    @cached_property
    def stated(self) -> Tally:
        """Of all the dates together, from the figures alone."""
        return added(Tally.stated(date, self.size) for date in self.figures)

    @property
    def cover_figure(self) -> str:
        return "class_cover" if self.has_classes else "mean_fraction"

    @property
    def states_cover(self) -> bool:
        """Whether `tallies` need read no map: the figures are there, and the result has not been cut."""
        needed = {*PIXEL_COUNTS, self.cover_figure}
        complete = all(needed <= date.keys() for date in self.figures)
        return complete and all(date["pixels"] + date["flag_pixels"][0] == self.size for date in self.figures)

    @cached_property
    def tallies(self) -> list[Tally]:
        """Of each date, with its cover. What a user may have masked must be `restated` first."""
        if not self.states_cover:
            return self.measure()
        return [Tally.stated(date, self.size) for date in self.figures]

    def measure(self, weights: Callable[[Window], Any] | None = None, whole: bool = False) -> list[Tally]:
        """Each date's tally from the maps, a window at a time: of the cover, or with `whole` of all the maps.

        `weights` gives those of `Tally.of` for a window, or None if it may be passed over.
        """
        summed = {mean.mean_of for mean in MEANS.values()} - {"class_fraction", "fraction"}
        others = [name for name in self.map_names if whole and name in summed]
        planes = len(self.counted) + sum(math.prod(self.map(name).shape[1:-2]) for name in others)
        block = np.minimum(self.block(planes), self.grid.shape).tolist()
        totals: dict[int, Tally] = {}
        for window in windows(self.grid.shape, block):
            matrix = weights(window) if weights else None
            if weights and matrix is None:
                continue
            for dates in spans(self.dates, max(1, WINDOW_VALUES // (planes * math.prod(block)))):
                maps = self._read(dates, window, others)
                for at, date in enumerate(range(dates.start, dates.stop)):
                    flat = {name: part[at].reshape(*part.shape[1:-2], -1) for name, part in maps.items()}
                    tally = self._tally(flat, matrix)
                    totals[date] = totals[date] + tally if date in totals else tally
        attrs = self.dataset.attrs  # Format 1 flagged nothing, and a single map cannot say.
        if not self.has_flags and attrs.get("flagged_pixels", "format_version" not in attrs):
            text = "These maps lack the result's flags, so flagged pixels count unless they were masked."
            Note("no_flags", text, Level.DOUBT).announce()
        return list(totals.values())

    def _tally(self, maps: dict[str, np.ndarray], weights: Any) -> Tally:
        """Of one date in one window."""
        cover, flags = maps.pop("cover"), maps["flags"]
        self._refuse_unfit(cover, flags)
        tally = Tally.of(maps, weights)
        of_cover = Tally.of({"flags": flags, MEANS[self.cover_figure].mean_of: cover}, weights)
        tally.sums.update(of_cover.placed({self.dim: self.counted}, {self.dim: len(self.names)}).sums)
        return tally

    def _refuse_unfit(self, cover: np.ndarray, flags: np.ndarray) -> None:
        """What a user derives with xarray may be no cover, or may have cloud averaged into it."""
        if "unclear_dates" in self.flag_masks and not is_clear(flags)[has_data(flags)].all():
            raise InputError(
                "These dates were combined together with their flagged pixels, such as cloud: mask those "
                "first, as in result.where(result['flags'] == 0).mean('time')",
                code="unmasked_composite",
            )
        totals = cover.sum(axis=0)[is_clear(flags)]
        classes = self.spectrum_classes  # Of a few classes, or after a threshold, the sum may be less.
        exact = self.attributes.composite and (classes is None or set(map(str, classes)) <= set(self.names))
        wrong = (totals > 1 + _ROUNDING) | (totals < -_ROUNDING) | exact & (totals < 1 - _ROUNDING)
        if wrong.any() or np.fmin.reduce(cover, axis=None) < -_ROUNDING:
            raise InputError(
                "The maps are no cover, as a pixel's fractions are negative or do not add up to 1. A median, "
                "a maximum or a difference does that: take the mean, or divide by the sum over the classes",
                code="no_cover",
            )


def _refuse_other_dims(variable: xr.Variable, *own: str) -> None:
    if extra := sorted(map(str, set(variable.dims) - {"time", "y", "x", *own})):
        raise InputError(
            f"The result has the dimension '{extra[0]}', which is neither time nor class: choose a step "
            f"of it with .sel({extra[0]}=...), or rename it to time",
            code="extra_dimension",
        )


def _with_time(variable: xr.Variable, dates: int) -> xr.Variable:
    if "time" not in variable.dims:
        variable = variable.set_dims({"time": dates, **variable.sizes})
    return variable.transpose("time", ..., "y", "x", missing_dims="ignore")


def times_of(data: xr.Dataset | xr.DataArray, acquired: str | None) -> np.ndarray | None:
    """The dates of a series, or the one date of a scene that states it."""
    if "time" in data.dims:
        return data["time"].values
    if "time" in data.coords and data["time"].ndim == 0 and data["time"].dtype.kind == "M":
        return data["time"].values[None]
    return np.array([acquired], "datetime64[ns]") if acquired else None


def with_figures(dataset: xr.Dataset, figures: Sequence[Mapping[str, Any]]) -> xr.Dataset:
    """The dataset with these figures of each date. A series also has the pooled ones as attributes."""
    is_series, variables, attrs = "time" in dataset.dims, {}, {}
    for name, figure in FIGURES.items():
        if not all(name in date for date in figures) or (figure.series_only and not is_series):
            continue
        dims = figure_dims(name, dataset.attrs)
        each: list[Any] = [date[name] for date in figures]
        is_lazy = any(hasattr(value, "dask") for value in each)
        values: Any = np.stack(each).astype(figure.dtype) if is_lazy else np.array(each, figure.dtype)
        if is_series:
            variables[name] = ("time", *dims), values, {"long_name": figure.long_name}
        elif dims:
            variables[name] = dims, np.nan_to_num(values[0]), {"long_name": figure.long_name}
        elif not is_lazy:
            attrs[name] = np.nan_to_num(values).item()
    if "flag_pixels" in variables:
        dataset = dataset.drop_vars(["flag", "flag_pixels"], errors="ignore")
        dataset = dataset.assign_coords(flag=np.array(list(STORED_FLAGS), object))
    dataset = dataset.assign(variables).assign_attrs(attrs)
    return dataset.assign_attrs(_pooled(Result(dataset))) if is_series else dataset


def _pooled(series: Result) -> dict[str, Any]:
    attrs = {"dates": series.dates, "converged": series.converged, "rounds": series.rounds}
    if "pixels" not in series.figures[0]:
        return attrs
    tally = series.stated
    attrs |= {"pixels": int(tally.pixels), "flagged_pixels": int(tally.flagged)}
    attrs["empty_dates"] = int((series.figure("pixels") == 0).sum())
    means = [name for name in tally.sums if not MEANS[name].dims]
    return attrs | {name: np.nan_to_num(tally.mean(name)).item() for name in means}

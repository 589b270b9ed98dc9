"""A series: scenes in order of time, on one grid and with the same bands."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.io.files.paths import Location
from scene_unmix.io.series import alignment
from scene_unmix.io.series.results import date_labels, some_dates

log = logging.getLogger(__name__)

OWN_ATTRS = "source", "sensor"  # each date's are coordinates of the whole array: date_source, date_sensor


@dataclass(frozen=True, eq=False)
class Series:
    times: np.ndarray  # ascending: datetime64[ns], or numbers where the steps have no dates
    parts: tuple[tuple[xr.DataArray, ...], ...]  # for each date, its scenes as they were opened
    grid: xr.DataArray
    bands: tuple[str, ...]
    source: str
    files: tuple[Location, ...] = ()  # those that the scenes' own readers do not name
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, times: Any, scenes: Sequence[xr.DataArray], source: str, files: Sequence[Location] = ()
    ) -> "Series":
        """Line up opened scenes. Of those that share a time, the first with data gives each pixel."""
        steps, which = np.unique(np.array(times), return_inverse=True)
        labels = date_labels(steps)
        names = [labels[step] for step in which]
        bands, grid = alignment.shared_bands(scenes, names), alignment.whole_grid(scenes, names)
        parts = defaultdict(list)
        for name, scene in zip(names, scenes, strict=True):
            parts[name].append(scene)
        notes = []
        if any(scene.sizes["band"] > len(bands) for scene in scenes):
            notes.append(f"The dates are unmixed on the bands that they all have: {', '.join(bands)}.")
        if any(scene.shape[:2] != grid.shape for scene in scenes):
            notes.append("The dates cover different ground, and lie on one grid that holds them all.")
        if twice := [label for label in labels if len(parts[label]) > 1]:
            notes.append(
                f"Scenes of one time are joined ({some_dates(twice)}): the first with data gives each pixel."
            )
        for note in notes:
            log.warning("%s", note)
        dates = tuple(tuple(parts[label]) for label in labels)
        return cls(steps, dates, grid, tuple(bands), source, tuple(files), tuple(notes))

    @property
    def labels(self) -> list[str]:
        return date_labels(self.times)

    @cached_property
    def scenes(self) -> list[xr.DataArray]:
        """One for each date, on the grid and the bands."""
        dates = zip(self.parts, self.labels, strict=True)
        return [alignment.fitted(parts, self.grid, self.bands, label) for parts, label in dates]

    def summary(self) -> dict[str, str]:
        """Lines for `inspect`."""
        labels, sensors = (
            self.labels,
            Counter(part.attrs.get("sensor") for date in self.parts for part in date),
        )
        lines = {"series": self.source, "dates": f"{len(labels)}: {some_dates(labels, 12)}"}
        lines["dates"] += f", to {labels[-1]}" * (len(labels) > 12)
        if len(sensors) > 1:
            lines["sensors"] = ", ".join(f"{name or 'unknown'} ({count})" for name, count in sensors.items())
        return lines

    def as_array(self) -> xr.DataArray:
        """Lazy (time, y, x, band). A coordinate of the bands that differs between dates gains `time`."""
        import dask.array as da

        first = self.scenes[0]
        coords: dict[Any, Any] = {"time": self.times, **self.grid.coords.variables}
        for name, coord in first.coords.variables.items():
            if coord.dims == ("band",) and all(name in scene.coords for scene in self.scenes):
                each = [scene[name].variable for scene in self.scenes]
                coords[name] = coord if all(map(coord.equals, each)) else xr.Variable.concat(each, "time")
        for name in OWN_ATTRS:
            coords[f"date_{name}"] = "time", np.array([s.attrs.get(name, "") for s in self.scenes], object)
        attrs: dict[Any, Any] = {
            key: value
            for key, value in first.attrs.items()
            if all(scene.attrs.get(key) == value for scene in self.scenes)
        }
        attrs = {"format": "series", "scale_known": 0, "geometry": "unknown", "open_options": "{}"} | attrs
        notes: Any = attrs.get("notes", ())
        attrs |= {"source": self.source, "notes": [*notes, *self.notes]}
        values = da.stack([s.data if s.chunks else da.from_array(s.data, name=False) for s in self.scenes])
        return xr.DataArray(values, coords, ("time", *first.dims), first.name, attrs)

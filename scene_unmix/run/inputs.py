"""A run's inputs, and what is worked out from them before any tile is solved."""

import json
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import chain, compress, pairwise
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.paths import Location, locate
from scene_unmix.core.windows import Window, spans, windows
from scene_unmix.errors import InputError, NoDataError
from scene_unmix.model.options import Options
from scene_unmix.model.sample import WINDOW_SIDE, Sample, golden_order, sample_scene
from scene_unmix.readers.scenes.formats.zarr_store import stored_regions
from scene_unmix.readers.scenes.reader import WindowReader, block_shape, digest, scene_identity, window_reader
from scene_unmix.readers.sensors import sensor_named
from scene_unmix.readers.series import Series
from scene_unmix.run.cluster.runner import Runner
from scene_unmix.run.correct import CorrectionSource
from scene_unmix.run.haze import colour, hazy
from scene_unmix.run.output import SERIES
from scene_unmix.run.tasks import read_copies, whole_chunks
from scene_unmix.run.template import Template
from scene_unmix.version import __version__

SAMPLED_DATES = 12  # enough for a clear one in every season, and the same work for a series of any length
_OTHER_UNITS = 60.0  # Percent is 100 times fractions, and snow about 40 times as bright as water.
_MOST_PIXELS = 2**28  # to search for data: two Sentinel-2 tiles. Beyond, sampling on is quicker.
SEARCH_BYTES = 2**24  # of each read in that search, which must fit the smallest worker


@dataclass(frozen=True)
class Inputs:
    scene: xr.DataArray  # of a series, its first date
    library: xr.DataArray
    options: Options
    template: Template | None = None
    correction: CorrectionSource | None = None
    series: Series | None = None

    def __post_init__(self) -> None:
        if self.options.maps == "classes" and "class" not in self.library.coords:
            raise InputError(
                "maps='classes' needs a library with classes: name them with class_column= or "
                "class_from= of open_library (--class-column, --class-from), or use maps='all'"
            )
        if self.series:
            _check_band_names(self.series, self.library)

    @cached_property
    def reader(self) -> WindowReader:
        return window_reader(self.scene)

    @property
    def files(self) -> list[Location]:
        """What the output must leave alone."""
        sources = (str(item.attrs.get("source", "")) for item in (self.scene, self.library))
        named = [locate(source) for source in sources if "://" in source or source == str(locate(source))]
        scenes = self.series.scenes if self.series else [self.scene]
        # A library may be a folder of files, and an output may lie in that.
        return [
            *(self.series.files if self.series else ()),
            *(file for scene in scenes for file in window_reader(scene).files),
            *(file for file in named if not file.is_local or file.is_file() or file.suffix),
        ]

    @cached_property
    def stamp(self) -> dict[str, Any]:
        """The attributes that are equal when two runs have the same answer."""
        coords, attrs = self.library.coords.variables, self.library.attrs
        labels = {str(name): coord.to_numpy().tolist() for name, coord in coords.items()}
        # A series stores its choices, so a later run need not name the result that they came from.
        like = digest(self.template.choices.to_json()) if self.template and not self.series else None
        reference = self.correction.identity if self.correction else None
        return {
            "scene_identity": SERIES if self.series else scene_identity(self.scene),
            "library_identity": digest(self.library.to_numpy(), labels, attrs.get("scale_known")),
            "options": json.dumps(asdict(self.options) | {"like": like, "reference": reference}),
            "scene_unmix_version": __version__,
        }

    def sample(self, runner: Runner) -> Sample:
        if self.series:
            return self._sample_dates(self.series, runner)
        reader = self.reader

        def read_windows(wanted: Sequence[Window]) -> list[np.ndarray]:
            if reader.in_memory:
                return read_copies(reader, 0, wanted)
            by_chunks = defaultdict(list)
            for index, window in enumerate(wanted):
                by_chunks[whole_chunks(reader, window)].append(index)
            shared, budget = runner.share(reader), min(worker.memory for worker in runner.workers()) // 8
            calls = [(None, shared, budget, [wanted[i] for i in group]) for group in by_chunks.values()]
            blocks = chain(*runner.gather(runner.map(read_copies, calls)))
            by_index = dict(zip(chain(*by_chunks.values()), blocks, strict=True))
            return [by_index[index] for index in range(len(wanted))]

        return sample_scene(reader.shape, read_windows, lambda: regions_with_data(reader, runner))

    def _sample_dates(self, series: Series, runner: Runner) -> Sample:
        samples: dict[str, Sample] = {}
        # Steps of the golden ratio spread over the series, and never keep time with the seasons.
        for index in golden_order(len(series.times)):
            with suppress(NoDataError):
                date = replace(self, scene=series.scenes[index], series=None)
                samples[series.labels[index]] = date.sample(runner)
            if len(samples) == SAMPLED_DATES:
                break
        if not samples:
            raise NoDataError(
                f"None of the {len(series.times)} dates has data in any pixel: check the no-data value and "
                "the mask, or keep the flagged pixels with --quality none"
            )
        _check_units(samples)
        unclear = hazy([colour(sample.pixels, self.scene) for sample in samples.values()])
        return Sample.pooled(list(compress(samples.values(), ~unclear | self.options.keep_hazy)))


def _check_units(samples: dict[str, Sample]) -> None:
    levels = sorted((float(np.nanmean(np.abs(one.pixels))), label) for label, one in samples.items())
    for (low, dark), (high, bright) in pairwise(levels):
        if high > _OTHER_UNITS * low:
            raise InputError(
                f"The dates are not in one unit: values are about {low:.3g} on {dark} and {high:.3g} on "
                f"{bright}. Open each kind with its own scale, and add one to the other with --resume",
                advised=True,
            )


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


def regions_with_data(reader: WindowReader, runner: Runner) -> list[Window] | None:
    """Where a scene has data, if a blind sample found too little; None if that is unknown.

    Reading the scene once by its blocks is far quicker than trying every window.
    """
    rows, cols, _ = reader.shape
    if rows * cols > _MOST_PIXELS:
        return stored_regions(reader)
    blocks = list(windows((rows, cols), block_shape(reader, SEARCH_BYTES)))
    if reader.in_memory:
        return [cell for block in blocks for cell in _cells_with_data(reader, block)]
    shared = runner.share(reader)
    return list(chain(*runner.gather(runner.map(_cells_with_data, [(None, shared, at) for at in blocks]))))


def _cells_with_data(reader: WindowReader, block: Window) -> list[Window]:
    """Squares of a grid fixed to the scene, so that how it is stored does not matter."""
    held = np.isfinite(read_copies(reader, 0, [block])[0]).any(axis=-1)
    for axis, span in enumerate(block):
        edges = np.arange(span.start - span.start % WINDOW_SIDE, span.stop, WINDOW_SIDE)
        held = np.logical_or.reduceat(held, np.maximum(edges - span.start, 0), axis)
    down, across = (spans(size, WINDOW_SIDE) for size in reader.shape[:2])
    first = block[0].start // WINDOW_SIDE, block[1].start // WINDOW_SIDE
    return [(down[row], across[col]) for row, col in np.argwhere(held) + first]

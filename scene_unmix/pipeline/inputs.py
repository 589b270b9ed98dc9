"""A run's inputs, and what is worked out from them before the rounds."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import Location, locate
from scene_unmix.io.scenes.window import WindowReader, digest, scene_identity, window_reader
from scene_unmix.matching.match import Match, match_library
from scene_unmix.model.options import Options
from scene_unmix.model.recipe import Recipe
from scene_unmix.model.sample.sampling import Sample, Window, sample_scene
from scene_unmix.pipeline.cluster.runner import Runner, Worker
from scene_unmix.pipeline.correcting.request import Correcting
from scene_unmix.pipeline.earlier import Earlier
from scene_unmix.pipeline.planning.costs import Costs
from scene_unmix.pipeline.planning.plan import Plan
from scene_unmix.pipeline.planning.sharing import choose_tile, lay_out
from scene_unmix.pipeline.searching import regions_with_data
from scene_unmix.pipeline.store.layers import Layout
from scene_unmix.pipeline.tiles.grid import Grid
from scene_unmix.pipeline.tiles.window_cache import read_copies, whole_chunks
from scene_unmix.version import __version__


@dataclass(frozen=True)
class Inputs:
    scene: xr.DataArray
    library: xr.DataArray
    options: Options
    earlier: Earlier | None = None
    correcting: Correcting | None = None

    def __post_init__(self) -> None:
        if self.options.maps == "classes" and "class" not in self.library.coords:
            raise InputError(
                "maps='classes' needs a library with classes: name them with class_column= or "
                "class_from= of open_library (--class-column, --class-from), or use maps='all'"
            )

    @cached_property
    def reader(self) -> WindowReader:
        return window_reader(self.scene)

    @property
    def files(self) -> list[Location]:
        """What the output must leave alone."""
        sources = (str(item.attrs.get("source", "")) for item in (self.scene, self.library))
        named = [locate(source) for source in sources if "://" in source or source == str(locate(source))]
        # A library may be a folder of files, and an output may lie in that.
        return [
            *self.reader.files,
            *(file for file in named if not file.is_local or file.is_file() or file.suffix),
        ]

    @cached_property
    def stamp(self) -> dict[str, Any]:
        """The attributes that are equal when two runs have the same answer."""
        coords, attrs = self.library.coords.variables, self.library.attrs
        labels = {str(name): coord.to_numpy().tolist() for name, coord in coords.items()}
        like = {"like": digest(self.earlier.choices.to_json()) if self.earlier else None}
        like["reference"] = self.correcting.identity if self.correcting else None
        return {
            "scene_identity": scene_identity(self.scene),
            "library_identity": digest(self.library.to_numpy(), labels, attrs.get("scale_known")),
            "options": json.dumps(asdict(self.options) | like),
            "scene_unmix_version": __version__,
        }

    def sample(self, runner: Runner) -> Sample:
        reader = self.reader

        def read_windows(windows: Sequence[Window]) -> list[np.ndarray]:
            if reader.in_memory:
                return read_copies(reader, 0, windows)
            by_chunks = defaultdict(list)
            for index, window in enumerate(windows):
                by_chunks[whole_chunks(reader, window)].append(index)
            shared, budget = runner.share(reader), min(worker.memory for worker in runner.workers()) // 8
            calls = [(None, shared, budget, [windows[i] for i in group]) for group in by_chunks.values()]
            blocks = chain(*runner.gather(runner.map(read_copies, calls)))
            by_index = dict(zip(chain(*by_chunks.values()), blocks, strict=True))
            return [by_index[index] for index in range(len(windows))]

        return sample_scene(reader.shape, read_windows, lambda: regions_with_data(reader, runner))

    def match(self, sample: Sample) -> Match:
        rescale, ignore = self.options.model is None, self.options.ignore
        match = match_library(self.scene, self.library, sample.pixels, ignore=ignore, rescale=rescale)
        return self.earlier.scaled(match) if self.earlier else match

    def plan(
        self, match: Match, recipe: Recipe, workers: Sequence[Worker], tile: tuple[int, int] | None
    ) -> Plan:
        """`tile` is in the scene's orientation; None chooses it."""
        pixel_bytes = Layout.of(match, recipe, self.options).pixel_bytes
        costs, transposed = Costs.of(self.reader, recipe, pixel_bytes), recipe.stripes == "rows"
        rows, cols = choose_tile(costs, workers) if tile is None else tile[::-1] if transposed else tile
        grid = Grid(costs.shape, (min(rows, costs.shape[0]), min(cols, costs.shape[1])))
        size = pixel_bytes * costs.shape[0] * costs.shape[1]
        return Plan(costs, grid, transposed, lay_out(costs, grid, workers), size)

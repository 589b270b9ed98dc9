"""A run's inputs, and what is worked out from them before the rounds."""

import json
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import chain, product
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.paths import Location, locate
from scene_unmix.core.windows import Window, spans
from scene_unmix.errors import InputError, ResultWarning
from scene_unmix.matching.match import Match, match_library
from scene_unmix.matching.resample import like_bands
from scene_unmix.matching.usable_bands import band_coord
from scene_unmix.model.choices import Choices
from scene_unmix.model.explanations import MODEL_CHANGED
from scene_unmix.model.options import Options
from scene_unmix.model.recipe import Recipe
from scene_unmix.model.sample import WINDOW_SIDE, Sample, sample_scene
from scene_unmix.readers.scenes.formats.zarr_store import stored_regions
from scene_unmix.readers.scenes.reader import WindowReader, block_shape, digest, scene_identity, window_reader
from scene_unmix.run.cluster.runner import Runner, Worker
from scene_unmix.run.costs import Costs
from scene_unmix.run.plan import Plan, choose_tile, lay_out
from scene_unmix.run.request import Correcting
from scene_unmix.run.sink import Layout
from scene_unmix.run.tasks import Tiling, read_copies, whole_chunks
from scene_unmix.version import __version__

_MOST_PIXELS = 2**28  # two Sentinel-2 tiles; in a larger scene, sampling on is likely to be quicker
_BLOCK_BYTES = 2**24  # of each read, which must fit the smallest worker


def regions_with_data(reader: WindowReader, runner: Runner) -> list[Window] | None:
    """Reading the scene once by its blocks is far quicker than trying every window. None if unknown."""
    rows, cols, _ = reader.shape
    if rows * cols > _MOST_PIXELS:
        return stored_regions(reader)
    height, width = block_shape(reader, _BLOCK_BYTES)
    blocks = list(product(spans(rows, height), spans(cols, width)))
    if reader.in_memory:
        return [cell for block in blocks for cell in _cells_with_data(reader, block)]
    shared = runner.share(reader)
    return list(chain(*runner.gather(runner.map(_cells_with_data, [(None, shared, at) for at in blocks]))))


def _cells_with_data(reader: WindowReader, block: Window) -> list[Window]:
    """Squares of a grid fixed to the scene, so that how it is stored does not matter."""
    held = np.isfinite(read_copies(reader, 0, [block])[0]).any(axis=-1)
    corners = []
    for axis, span in enumerate(block):
        corners.append(np.arange(span.start - span.start % WINDOW_SIDE, span.stop, WINDOW_SIDE))
        held = np.logical_or.reduceat(held, np.maximum(corners[-1] - span.start, 0), axis)
    tops, lefts = (corner[at].tolist() for corner, at in zip(corners, np.nonzero(held), strict=True))
    return [
        (
            slice(top, min(top + WINDOW_SIDE, reader.shape[0])),
            slice(left, min(left + WINDOW_SIDE, reader.shape[1])),
        )
        for top, left in zip(tops, lefts, strict=True)
    ]


_INHERITED = "regularizer", "mixing", "incidence", "emergence", "screen"
_DRIFT = 0.5  # of the usual step between bands; a sensor's wavelengths move less between dates
_SAME_SPECTRUM = 0.05  # radians, which leaves room for that drift
_LIKE_SPECTRUM = 0.2  # the same, on another sensor's like bands, which may lie 70 nm off
_OTHER_UNITS = 30.0  # a scene that is only darker is never that far off


@dataclass(frozen=True)
class Template:
    choices: Choices
    options: dict[str, object]
    names: list[str]
    spectra: np.ndarray
    wavelength: np.ndarray | None
    fwhm: np.ndarray | None = None
    same_spectrum: float = _SAME_SPECTRUM

    @classmethod
    def of(cls, result: xr.Dataset) -> "Template":
        try:
            choices, options = Choices.from_json(result.attrs["choices"]), json.loads(result.attrs["options"])
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError(
                "like= (--like) needs a result that records its choices, which one of format 1 or of the "
                "constrained model does not: unmix that scene again with the default model"
            ) from None
        if result["band"].values.tolist() != list(choices.bands):
            raise InputError("like= (--like) needs a result with all its bands, as unmix gave it")
        if choices.outdated:
            warnings.warn(MODEL_CHANGED, ResultWarning, stacklevel=4)
        bands = band_coord(result, "wavelength"), band_coord(result, "fwhm")
        spectra = result["spectra"].transpose("endmember", "band").values
        return cls(choices, options, list(map(str, result["endmember"].values)), spectra, *bands)

    def on(self, scene: xr.DataArray) -> "Template":
        """Moved to the like bands of a named sensor, so that Landsat 4 to 9 are one series."""
        centres, widths = band_coord(scene, "wavelength"), band_coord(scene, "fwhm")
        if self.wavelength is None or self.fwhm is None or centres is None or widths is None:
            return self
        place = like_bands(self.wavelength, self.fwhm, centres, widths)
        alike = place >= 0
        place = place[alike]
        if "sensor" not in scene.attrs or alike.mean() <= 0.5 or np.any(np.diff(place) < 0):
            return self
        if alike.all() and tuple(place) == self.choices.bands and np.all(centres[place] == self.wavelength):
            return self
        choices = self.choices.within(np.array(self.choices.bands)[alike])
        choices = replace(choices, bands=tuple(place.tolist()), unfit_bands=())
        bands = centres[place], widths[place]
        return Template(choices, self.options, self.names, self.spectra[:, alike], *bands, _LIKE_SPECTRUM)

    def inherit(self, given: Options) -> Options:
        """The options that the choices were made for. Another value would not go with them."""
        if given.model:
            raise InputError("like= reuses the default model's choices: leave out model=")
        if given.noise_sigma is not None:
            raise InputError("like= reuses the earlier noise levels: leave out noise_sigma")
        before = {name: self.options.get(name, getattr(Options, name)) for name in _INHERITED}
        for name, value in (before | {"stripes": self.choices.stripes}).items():
            if getattr(given, name) not in (value, getattr(Options, name)):
                raise InputError(
                    f"the result in like= was made with {name}={value!r}: leave out one of the two"
                )
        return replace(given, **before)  # type: ignore[arg-type]

    def check(self, scene: xr.DataArray, library: xr.DataArray) -> None:
        """Refuse another library or sensor, before any pixel is read."""
        if list(map(str, library["endmember"].values)) != self.names:
            raise _refusal("its library has other spectra, or has them in another order")
        bands = list(self.choices.bands)
        if max(bands) >= scene.sizes["band"]:
            raise _refusal(f"it has more bands than this scene's {scene.sizes['band']}")
        if self.wavelength is not None and "wavelength" in scene.coords and len(bands) > 1:
            drift = float(np.abs(scene["wavelength"].values[bands] - self.wavelength).max())
            if drift > _DRIFT * np.median(np.abs(np.diff(self.wavelength))):
                raise _refusal(f"its bands lie up to {drift:.3g} nm from this scene's")

    def scaled(self, match: Match) -> Match:
        """The match with the earlier factor on the library, which darkness or cloud cannot then change."""
        factor = self.choices.library_scale / match.library_scale
        if not 1 / _OTHER_UNITS < factor < _OTHER_UNITS:
            raise _refusal(
                f"its values are about {factor:g} times as large (see --scene-scale and --library-scale)"
            )
        shared = np.isin(self.choices.bands, match.bands)
        if shared.mean() < 0.5:
            raise _refusal(f"only {shared.sum()} of its {len(shared)} bands can be used here")
        now, then = factor * match.on(self.choices.bands).spectra, self.spectra[:, shared]
        if np.any(np.linalg.norm(now - then, axis=1) > self.same_spectrum * np.linalg.norm(then, axis=1)):
            raise _refusal("its spectra differ from this library's on these bands")
        return replace(match, spectra=factor * match.spectra, library_scale=self.choices.library_scale)


def _refusal(reason: str) -> InputError:
    return InputError(
        f"The result in like= (--like) does not go with this run, as {reason}: "
        "use a result from the same sensor, units and library, or leave it out"
    )


@dataclass(frozen=True)
class Inputs:
    scene: xr.DataArray
    library: xr.DataArray
    options: Options
    earlier: Template | None = None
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
        grid = Tiling(costs.shape, (min(rows, costs.shape[0]), min(cols, costs.shape[1])))
        size = pixel_bytes * costs.shape[0] * costs.shape[1]
        return Plan(costs, grid, transposed, lay_out(costs, grid, workers), size)

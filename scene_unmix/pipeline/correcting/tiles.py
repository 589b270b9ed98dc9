"""Correcting a result a tile at a time. A task may run again: it never changes what it reads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.io.scenes.window import WindowReader, spans, window_reader
from scene_unmix.matching.names import band_coord
from scene_unmix.matching.resampling import like_bands
from scene_unmix.pipeline.cluster.runner import Future, Runner
from scene_unmix.pipeline.correcting.request import Scenes
from scene_unmix.pipeline.tiles.window_cache import Reading
from scene_unmix.reference.correction import Correction
from scene_unmix.reference.overlay import Window, windows
from scene_unmix.reference.record import Record

COVER, ERROR = CORRECTED = "class_fraction", "class_fraction_error"
_VALUES_AT_ONCE = 2**21
_TILES_A_THREAD = 4  # in hand at once, which bounds what is sent ahead


@dataclass(frozen=True)
class Tile:
    date: int | None
    window: Window

    @property
    def index(self) -> tuple[Any, ...]:
        """Its place in any map."""
        return (*(() if self.date is None else (self.date,)), ..., *self.window)


@dataclass(frozen=True)
class Corrected:
    planes: dict[str, np.ndarray]
    sums: np.ndarray  # over the unflagged pixels: of each class, of how unlike the plots they are, and of 1


def correct(
    correction: Correction,
    bands: np.ndarray,
    scene: WindowReader | np.ndarray,
    tile: Tile,
    maps: Mapping[str, Any],
) -> Corrected:
    """`maps` are the tile's, with its flags. `bands` are the correction's in the scene, or -1."""
    cover, usable = maps[COVER], maps["flags"] == 0
    planes = {name: np.array(maps[name]) for name in CORRECTED if name in maps}
    unlike = 0.0
    if np.isfinite(cover).any():
        block = scene if isinstance(scene, np.ndarray) else Reading(scene, 0).read(tile.window)
        for rows in spans(len(block), max(1, _VALUES_AT_ONCE // block[0].size)):
            spectra = block[rows][..., bands].reshape(-1, len(bands))
            spectra[:, bands < 0] = np.nan
            flat = {name: values[:, rows].reshape(len(cover), -1).T for name, values in planes.items()}
            flat[COVER], trust = correction.apply(flat[COVER], spectra)
            unlike += (1 - trust[usable[rows].ravel()]).sum()
            if ERROR in flat:
                flat[ERROR] = correction.errors(flat[COVER], trust, flat[ERROR])
            for name, values in flat.items():
                planes[name][:, rows] = values.T.reshape(len(cover), -1, cover.shape[2])
    return Corrected(
        planes, np.append(planes[COVER][:, usable].sum(axis=1, dtype=float), [unlike, usable.sum()])
    )


def _sums_of(corrected: Corrected) -> np.ndarray:
    return corrected.sums


def _bands_in(record: Record, scene: xr.DataArray, used: np.ndarray) -> np.ndarray:
    """Another multispectral sensor has like bands in other places."""
    bands, centres, widths = (
        np.array(record.bands),
        band_coord(scene, "wavelength"),
        band_coord(scene, "fwhm"),
    )
    if "sensor" in scene.attrs and len(record.fwhm) and centres is not None and widths is not None:
        same = np.array_equal(centres.take(bands, mode="clip"), record.wavelength)
        bands = bands if same else like_bands(record.wavelength, record.fwhm, centres, widths)
    return np.where(np.isin(bands, used), bands, -1)


def correct_tiles(
    task: Callable[..., Corrected],
    argument: Callable[[Tile, str], Any],
    record: Record,
    result: xr.Dataset,
    scenes: Scenes,
    side: Sequence[int],
    runner: Runner,
) -> Iterator[tuple[Tile, Future, np.ndarray]]:
    """Run `task` as `correct` on each tile of the dates at hand. `argument` makes its last for a worker.

    Gives each tile with its future and its sums.
    """
    correction, homes = (
        runner.share(record.correction),
        [w.address for w in runner.workers() for _ in range(w.threads)],
    )

    def calls() -> Iterator[tuple[Any, ...]]:
        count = 0
        for date, scene in enumerate(scenes):
            if scene is None:
                continue
            reader, bands = window_reader(scene), _bands_in(record, scene, result["band"].values)
            shared = None if reader.in_memory and not runner.in_process else runner.share(reader)
            for window in windows(reader.shape[:2], (side[0], side[1])):
                tile, home = Tile(date if "time" in result.dims else None, window), homes[count % len(homes)]
                pixels = runner.send(reader.read(*window), home) if shared is None else shared
                count += 1
                yield home, correction, bands, pixels, tile, argument(tile, home)

    waiting = calls()
    while batch := list(islice(waiting, _TILES_A_THREAD * len(homes))):
        futures = runner.map(task, batch)
        sums = runner.gather(
            runner.map(_sums_of, [(call[0], f) for call, f in zip(batch, futures, strict=True)])
        )
        yield from zip((call[4] for call in batch), futures, sums, strict=True)


def mean_cover(sums: np.ndarray, like: xr.DataArray) -> np.ndarray:
    """From each date's sums. Where no pixel counts, it is as the uncorrected cover `like` has it."""
    means = sums[:, :-2] / np.maximum(sums[:, -1:], 1)
    return np.where(sums[:, -1:] > 0, means, like.values.reshape(means.shape)).reshape(like.shape)

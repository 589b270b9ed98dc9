"""A tile's last task: from the solver's abundances to its share of every map."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from scene_unmix.core.windows import size_of
from scene_unmix.model.library import Shares, sharpened
from scene_unmix.model.recipe import Recipe
from scene_unmix.model.uncertainty import Errors
from scene_unmix.run.sink import Layout, blank_plane, layer_files, uncropped
from scene_unmix.run.tasks import Job, Parcel, State, Tile, pieces_of
from scene_unmix.solver.finish import Totals, add_totals, finish_tile
from scene_unmix.solver.flags import FLAGS, excess_brightness, flag_pixels
from scene_unmix.solver.library_fit import PatchMaps, fit_tile
from scene_unmix.solver.tile import Box, Controls


@dataclass(frozen=True)
class Tally:
    """Over a region's pixels with data. The first three have an entry for each computed map of abundance."""

    peaks: np.ndarray
    sums: np.ndarray
    fractions: np.ndarray  # summed over the unflagged pixels
    reasons: np.ndarray  # (flag): pixels; that of no data is left at 0
    pixels: int = 0
    flagged: int = 0
    outliers: float = 0.0  # `outlier_fraction`, summed over the unflagged pixels
    bands: float = 0.0  # `band_share`, summed
    squares: float = 0.0  # and the squared `residual_rmse` times it


def add_tallies(parts: Sequence[Tally]) -> Tally:
    sums: dict[str, Any] = {f.name: sum(getattr(part, f.name) for part in parts) for f in fields(Tally)[1:]}
    return Tally(np.max([part.peaks for part in parts], axis=0), **sums)


def describe_tile(
    recipe: Recipe, layout: Layout, shape: tuple[int, int], patches: Iterable[PatchMaps]
) -> tuple[Tally, dict[str, np.ndarray]]:
    """The tally, and each layer's planes (plane, y, x). Only what a layer keeps outlives its patch."""
    describer, maps = _Describer(recipe, layout), len(recipe.rows) + (layout.shade_code is not None)
    tally = Tally(np.zeros(maps), np.zeros(maps), np.zeros(maps), np.zeros(len(FLAGS), int))
    planes: dict[str, np.ndarray] = {
        layer.name: np.full((len(layer.rows), *shape), layer.no_data, layer.dtype) for layer in layout.layers
    }
    for patch in patches:
        if not patch.band_share.size:
            continue
        more, values = describer.describe(patch)
        tally = add_tallies([tally, more])
        for name, whole in planes.items():
            part = whole[:, *patch.patch]
            if patch.present is None:
                part[:] = values[name].reshape(part.shape)
            else:
                part[:, patch.present.reshape(part.shape[1:])] = values[name]
    return tally, planes


class _Describer:
    def __init__(self, recipe: Recipe, layout: Layout) -> None:
        self._recipe, self._layout, self._names = recipe, layout, {layer.name for layer in layout.layers}
        levels, codes = np.sqrt(np.mean(recipe.spectra**2, axis=1)), recipe.shares.codes
        bright = excess_brightness(levels, codes) ** recipe.mismatch
        self._totals = np.array([np.ones(len(levels)), bright, levels], np.float32)
        self._classes = Shares(layout.codes, len(layout.classes), np.ones(len(levels)))
        members = None if recipe.members is None else np.searchsorted(recipe.rows, recipe.members)
        self._errors = Errors(recipe.errors, recipe.cover_errors, recipe.mismatch, members, codes)

    def describe(self, maps: PatchMaps) -> tuple[Tally, dict[str, np.ndarray]]:
        shares, abundance, names = self._recipe.shares, maps.abundance, self._names
        total, bright, lit = self._totals @ abundance
        lit /= np.maximum(total, 1e-30)
        flags = flag_pixels(self._recipe.usual, maps.band_share, maps.misfit, total, bright, lit)
        sums, shade = shares.sums(abundance), np.maximum(1 - total, 0)
        cover, trusted = sharpened(sums, shares.sharpness), flags == 0
        each = cover / np.maximum(sums, 1e-30)  # A class's spectra divide its cover among them.
        values = {"class_fraction": cover, "shade": shade, "flags": flags, "abundance": abundance}
        values |= {"residual_rmse": maps.residual_rmse, "outlier_fraction": maps.outlier_fraction}
        if "fraction" in names:
            values["fraction"] = abundance * each[shares.codes] * shares.worth[:, None]
        if "class_abundance" in names:
            values["class_abundance"] = self._classes.sums(abundance)
        if "abundance_error" in names:
            values["abundance_error"] = self._errors.of_abundance(maps, cover, total)
        if "class_fraction_error" in names:
            values["class_fraction_error"] = self._errors.of_cover(maps, cover, total)

        fractions = np.einsum("kn,kn->k", abundance, (each * trusted)[shares.codes]) * shares.worth
        by_map = np.array([abundance.max(axis=1), abundance.sum(axis=1), fractions], np.float64)
        if self._layout.shade_code is not None:
            by_map = np.c_[by_map, [shade.max(), shade.sum(), 0]]
            if "abundance" in names:
                values["abundance"] = np.concatenate([abundance, shade[None]])
            if "class_abundance" in names:
                values["class_abundance"][self._layout.shade_code] += shade
        tally = Tally(
            peaks=by_map[0],
            sums=by_map[1],
            fractions=by_map[2],
            reasons=np.array([np.count_nonzero(flags & mask) for mask in FLAGS.values()]),
            pixels=len(flags),
            flagged=int(np.count_nonzero(flags)),
            outliers=float(np.sum(maps.outlier_fraction * trusted, dtype=np.float64)),
            bands=float(maps.band_share.sum(dtype=np.float64)),
            squares=float(np.square(maps.residual_rmse, dtype=np.float64) @ maps.band_share),
        )
        return tally, values


@dataclass(frozen=True)
class Finished:
    tally: Tally
    totals: Totals | None = None  # of the rounds, if there were any
    planes: dict[str, np.ndarray] = field(default_factory=dict)  # by layer, as the scene lies, unless stored
    files: dict[str, int] = field(default_factory=dict)  # those stored, each with its checksum

    def __sizeof__(self) -> int:
        return sum(planes.nbytes for planes in self.planes.values())


def finish(
    job: Job, tile: Tile, controls: Controls, layout: Layout, state: State, *inbox: Parcel
) -> Finished:
    grid, (cube, box) = job.grid, tile.cube(job)
    left = grid.window(tile.index)[1].start
    beside = left + box.cols.start, grid.shape[1] - left - box.cols.stop
    framed = box.narrowed(grid.frame(tile.index), pieces_of(job, tile, state, inbox), controls)
    maps, totals = finish_tile(job.engine, job.problem, cube, *framed, beside, job.recipe.ending)
    tally, planes = describe_tile(job.recipe, layout, cube.counts.shape, [maps])
    return _delivered(job, layout, tile.index, box, Finished(tally, totals, planes))


def fit_clean(job: Job, layout: Layout, index: int, block: np.ndarray | None) -> Finished:
    """`block` holds the tile's pixels, if the job cannot read them."""
    recipe, block = job.recipe, job.read(index, block)
    assert recipe.fit is not None
    box = Box.of(block)
    block, misfit = block[box.rows, box.cols], recipe.usual.residual
    patches = fit_tile(job.engine, recipe.fit, block, recipe.bands, misfit, recipe.hapke)
    tally, planes = describe_tile(recipe, layout, size_of((box.rows, box.cols)), patches)
    return _delivered(job, layout, index, box, Finished(tally, None, planes))


def _delivered(job: Job, layout: Layout, index: int, box: Box, done: Finished) -> Finished:
    position, chunk, planes = job.grid.position(index), job.grid.tile, done.planes
    if job.transposed:
        planes = {name: values.transpose(0, 2, 1) for name, values in planes.items()}
        position, chunk, box = position[::-1], chunk[::-1], Box(box.shape[::-1], box.cols, box.rows)
    if layout.folder is None:
        return Finished(
            done.tally, done.totals, {name: uncropped(item, box) for name, item in planes.items()}
        )
    layout.folder.check_shared()
    blank, files = blank_plane(planes), {}
    for layer in layout.layers:
        for name, data in layer_files(layer, planes[layer.name], blank, box, position, chunk):
            layout.folder.put(name, data)
            files[name] = zlib.crc32(data)
    return Finished(done.tally, done.totals, files=files)


def add_finished(job: Job, *parts: Finished) -> Finished:
    totals = [part.totals for part in parts if part.totals]
    return Finished(add_tallies([part.tally for part in parts]), add_totals(totals) if totals else None)

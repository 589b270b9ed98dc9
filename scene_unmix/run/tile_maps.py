"""A tile's last task: from the solver's abundances to its share of every map, and its tally."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from scene_unmix.core.windows import Window, size_of
from scene_unmix.model.library import Shares
from scene_unmix.model.uncertainty import Errors
from scene_unmix.result.schema import FLAGS
from scene_unmix.result.tally import Tally, added, is_clear
from scene_unmix.run.sink import Planes, Sink
from scene_unmix.run.tasks import Job, Parcel, State, Tile, pieces_of
from scene_unmix.solver.finish import Totals, add_totals, finish_tile
from scene_unmix.solver.library_fit import PatchMaps, fit_tile
from scene_unmix.solver.tile import Box, Controls


@dataclass(frozen=True)
class Finished:
    """Of one tile, or added up over several."""

    tally: Tally  # Along `endmember` it has an entry for each computed map of abundance.
    totals: Totals | None = None  # of the rounds, if there were any
    checksum: int | None = None  # of the scene's pixels, if they were at hand and it is wanted
    planes: Planes = field(default_factory=dict)  # as the scene lies, unless they were stored
    files: dict[str, int] = field(default_factory=dict)  # those stored, each with its checksum

    def __sizeof__(self) -> int:
        return sum(planes.nbytes for planes in self.planes.values())


def finish(job: Job, tile: Tile, controls: Controls, sink: Sink, state: State, *inbox: Parcel) -> Finished:
    """After the rounds."""
    grid, (cube, box) = job.grid, tile.cube(job)
    left = grid.window(tile.index)[1].start
    beside = left + box.cols.start, grid.shape[1] - left - box.cols.stop
    framed = box.narrowed(grid.frame(tile.index), pieces_of(job, tile, state, inbox), controls)
    maps, totals = finish_tile(job.engine, job.problem, cube, *framed, beside, job.recipe.ending)
    return replace(_deliver(job, sink, tile.index, box, [maps]), totals=totals)


def fit_clean(job: Job, sink: Sink, index: int, block: np.ndarray | None) -> Finished:
    """A clean tile's only task. `block` holds its pixels, if the job cannot read them."""
    recipe, block = job.recipe, job.read(index, block)
    assert recipe.fit is not None
    box, misfit = Box.of(block), recipe.usual.residual
    patches = fit_tile(job.engine, recipe.fit, block[box.rows, box.cols], recipe.bands, misfit, recipe.hapke)
    done = _deliver(job, sink, index, box, patches)
    if sink.slot is None or job.transposed:
        return done
    return replace(done, checksum=tile_checksum(block, job.scene_window(index)))


def tile_checksum(block: np.ndarray, window: Window) -> int:
    """Those of a date's tiles add up to the number by which a series knows it again."""
    checksum = zlib.crc32(f"{window[0].start} {window[1].start}".encode())
    for row in block:  # There are many NaNs and two zeros, and how a file is read may change which it gives.
        checksum = zlib.crc32(np.ascontiguousarray(np.fmax(row, -np.inf) + 0).data, checksum)
    return checksum


def add_finished(job: Job | None, *parts: Finished) -> Finished:
    totals, checksums = [part.totals for part in parts if part.totals], [part.checksum for part in parts]
    checksum = None if None in checksums else sum(filter(None, checksums))
    return Finished(added(part.tally for part in parts), add_totals(totals) if totals else None, checksum)


def _deliver(job: Job, sink: Sink, index: int, box: Box, patches: Iterable[PatchMaps]) -> Finished:
    """Only what a layer keeps outlives its patch."""
    mapper, shape = _Mapper(job, sink), size_of((box.rows, box.cols))
    tally, planes = mapper.empty_tally(), Planes()
    for layer in sink.layers:
        planes[layer.source] = np.full((len(layer.rows), *shape), layer.map.empty, layer.map.dtype)
    for patch in patches:
        if not patch.band_share.size:
            continue
        more, values = mapper.maps_of(patch)
        tally += more
        for name, whole in planes.items():
            part = whole[:, *patch.patch]
            if patch.present is None:
                part[:] = values[name].reshape(part.shape)
            else:
                part[:, patch.present.reshape(part.shape[1:])] = values[name]
    if job.transposed:
        planes = {name: values.transpose(0, 2, 1) for name, values in planes.items()}
        box = Box(box.shape[::-1], box.cols, box.rows)
    returned, files = sink.put(job.scene_window(index), planes, box)
    return Finished(tally, planes=returned, files=files)


class _Mapper:
    """Turns a patch's abundances into cover, shade, flags and errors."""

    def __init__(self, job: Job, sink: Sink) -> None:
        self._recipe = recipe = job.recipe
        self._names = {layer.source for layer in sink.layers}
        codes = recipe.shares.codes
        self._totals = recipe.usual.weights(recipe.spectra, codes, recipe.mismatch)
        # The library's own shade spectrum has a map too, after the others.
        rows = [*recipe.rows, *recipe.shade_rows[:1]]
        mapped, self._places = np.unique(job.classes[rows], return_inverse=True)
        self._classes = Shares(self._places[: len(recipe.rows)], len(mapped), np.ones(len(codes)))
        members = None if recipe.members is None else np.searchsorted(recipe.rows, recipe.members)
        self._errors = Errors(recipe.errors, recipe.cover_errors, recipe.mismatch, members, codes)

    def empty_tally(self) -> Tally:
        planes: Planes = dict.fromkeys(["abundance", "fraction"], np.zeros((len(self._places), 0)))
        planes |= dict.fromkeys(["flags", "residual_rmse", "outlier_fraction"], np.zeros(0, np.uint8))
        return Tally.of(planes)

    def maps_of(self, maps: PatchMaps) -> tuple[Tally, dict[str, np.ndarray]]:
        shares, abundance, names = self._recipe.shares, maps.abundance, self._names
        totals = self._totals @ abundance
        total, reasons = totals[0], self._recipe.usual.doubts(maps.band_share, maps.misfit, totals)
        flags = np.bitwise_or.reduce([found * np.uint8(FLAGS[name]) for name, found in reasons.items()])
        sums, shade = shares.sums(abundance), np.maximum(1 - total, 0)
        cover = shares.cover(abundance, sums)
        each = cover / np.maximum(sums, 1e-30)  # A class's spectra divide its cover among them.
        mapped = np.concatenate([abundance, shade[None]]) if self._recipe.shade_rows else abundance
        values = {"abundance": mapped, "flags": flags}
        values |= {"residual_rmse": maps.residual_rmse, "outlier_fraction": maps.outlier_fraction}

        tally = Tally.of(values, band_share=maps.band_share)
        # Summed without their maps, which few runs keep and which would take a large library long to make.
        fractions = np.einsum("kn,kn->k", abundance, (each * is_clear(flags))[shares.codes]) * shares.worth
        tally.sums["mean_fraction"] = np.r_[fractions, np.zeros(len(self._places) - len(fractions))]

        values |= {"class_fraction": cover, "shade": shade}
        if "fraction" in names:
            values["fraction"] = abundance * each[shares.codes] * shares.worth[:, None]
        if "class_abundance" in names:
            values["class_abundance"] = self._classes.sums(abundance)
            if self._recipe.shade_rows:
                values["class_abundance"][self._places[-1]] += shade
        if "abundance_error" in names:
            values["abundance_error"] = self._errors.of_abundance(maps, cover, total)
        if "class_fraction_error" in names:
            values["class_fraction_error"] = self._errors.of_cover(maps, cover, total)
        return tally, values

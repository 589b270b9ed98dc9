"""A tile's last task, and for a clean scene its only one: its share of every layer, stored or returned."""

import zlib
from dataclasses import dataclass, field

import numpy as np

from scene_unmix.pipeline.store.chunks import layer_files
from scene_unmix.pipeline.store.layers import Layout, blank_plane, uncropped
from scene_unmix.pipeline.tiles.describing import Tally, add_tallies, describe_tile
from scene_unmix.pipeline.tiles.grid import size_of
from scene_unmix.pipeline.tiles.tasks import Job, Parcel, State, Tile, pieces_of
from scene_unmix.solver.cropping import Box
from scene_unmix.solver.finish import finish_tile
from scene_unmix.solver.objective import Totals, add_totals
from scene_unmix.solver.one_pass import fit_tile
from scene_unmix.solver.tile import Controls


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

"""A tile's last task: its share of every layer, and of the sums that the result states."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from scene_unmix.model.errors.uncertainty import Errors
from scene_unmix.model.recipe import Recipe
from scene_unmix.pipeline.store.chunks import store_layer
from scene_unmix.pipeline.store.layers import Layout, blank_plane, uncropped
from scene_unmix.pipeline.tiles.tasks import Job, Parcel, State, Tile, pieces_of
from scene_unmix.solver.cropping import Box
from scene_unmix.solver.finish import Ending, Maps, finish_tile
from scene_unmix.solver.flags import FLAGS, Usual, excess_brightness, flag_pixels
from scene_unmix.solver.objective import Totals, add_totals
from scene_unmix.solver.tile import Controls


@dataclass(frozen=True)
class Tally:
    """Over a region's pixels with data. The first three have an entry for each computed map of abundance."""

    peaks: np.ndarray
    sums: np.ndarray
    fractions: np.ndarray  # summed over the unflagged pixels
    reasons: np.ndarray  # (flag): pixels; the first flag is that of no data
    flagged: int
    outliers: float  # `outlier_fraction`, summed over the unflagged pixels


@dataclass(frozen=True)
class Finished:
    totals: Totals
    tally: Tally
    planes: dict[str, np.ndarray]  # by layer, (plane, y, x) as the scene lies; empty if they were stored

    def __sizeof__(self) -> int:
        return sum(planes.nbytes for planes in self.planes.values())


def finish(
    job: Job, tile: Tile, controls: Controls, layout: Layout, state: State, *inbox: Parcel
) -> Finished:
    grid, recipe, (cube, box) = job.grid, job.recipe, tile.cube(job)
    left = grid.window(tile.index)[1].start
    beside = left + box.cols.start, grid.shape[1] - left - box.cols.stop
    framed = box.narrowed(grid.frame(tile.index), pieces_of(job, tile, state, inbox), controls)
    ending = Ending(recipe.refit, recipe.members, recipe.hapke)
    maps = finish_tile(job.engine, recipe.problem, cube, *framed, beside, ending)
    tally, planes = _described(recipe, layout, maps)
    tally.reasons[0] += math.prod(box.shape) - cube.counts.size
    position, chunk = grid.position(tile.index), grid.tile
    if job.transposed:
        planes = {name: values.transpose(0, 2, 1) for name, values in planes.items()}
        position, chunk, box = position[::-1], chunk[::-1], Box(box.shape[::-1], box.cols, box.rows)
    if layout.folder is None:
        return Finished(maps.totals, tally, {name: uncropped(values, box) for name, values in planes.items()})
    layout.folder.check_shared()
    blank = blank_plane(planes)
    for layer in layout.layers:
        store_layer(layout.folder, layer, planes[layer.name], blank, box, position, chunk)
    return Finished(maps.totals, tally, {})


def add_finished(job: Job, *parts: Finished) -> Finished:
    sums: dict[str, Any] = {
        field.name: sum(getattr(part.tally, field.name) for part in parts) for field in fields(Tally)[1:]
    }
    peaks = np.max([part.tally.peaks for part in parts], axis=0)
    return Finished(add_totals([part.totals for part in parts]), Tally(peaks, **sums), {})


def _described(recipe: Recipe, layout: Layout, maps: Maps) -> tuple[Tally, dict[str, np.ndarray]]:
    total, lit, bright = np.zeros((3, *maps.band_share.shape), np.float32)
    counts = excess_brightness(layout.levels, layout.codes) ** (recipe.refit.share if recipe.refit else 0)
    for plane, level, count in zip(maps.abundance, layout.levels.tolist(), counts.tolist(), strict=True):
        total += plane
        lit += level * plane
        bright += count * plane
    each, missing = 1 / np.where(total > 1e-30, total, np.inf), maps.band_share == 0
    flags = flag_pixels(_usual(recipe, layout), maps, total, bright, lit * each)
    shade = np.where(missing, np.float32(0), np.maximum(1 - total, 0))
    abundance = maps.abundance if layout.shade_code is None else np.concatenate([maps.abundance, shade[None]])
    fractions = np.zeros(len(abundance))
    fractions[: len(maps.abundance)] = np.einsum(
        "kyx,yx->k", maps.abundance, each * (flags == 0), dtype=np.float64
    )
    sums, flagged = abundance.sum(axis=(1, 2), dtype=np.float64), np.count_nonzero(flags[~missing])
    reasons = np.array([np.count_nonzero(flags & mask) for mask in FLAGS.values()])
    outliers = float(maps.outlier_fraction[flags == 0].sum(dtype=np.float64))
    tally = Tally(abundance.max(axis=(1, 2)), sums, fractions, reasons, int(flagged), outliers)

    planes = {"abundance": abundance, "shade": shade[None]} | _shares(
        recipe, layout, maps, total, each, shade
    )
    planes |= {"residual_rmse": maps.residual_rmse[None], "outlier_fraction": maps.outlier_fraction[None]}
    if missing.any():
        blank = np.where(missing, np.float32(np.nan), np.float32(0))
        for values in planes.values():
            values += blank
    return tally, planes | {"flags": flags[None]}


def _usual(recipe: Recipe, layout: Layout) -> Usual:
    if choices := recipe.choices:
        level = choices.brightness * np.sqrt(np.mean(np.square(choices.band_slope)) / len(choices.bands))
        misfit = choices.spread * np.sqrt(np.mean(recipe.noise_sigma**2) * (1 - choices.white_share))
        return Usual(float(level), choices.impulses, float(misfit))
    # Nothing was estimated, so only a fit that misses half the bands is called poor.
    return Usual(float(np.median(layout.levels)), 0.125)


def _shares(
    recipe: Recipe, layout: Layout, maps: Maps, total: np.ndarray, each: np.ndarray, shade: np.ndarray
) -> dict[str, np.ndarray]:
    """The layers of fractions, classes and errors that the layout has. `each` is 1 over the total."""
    rows = {layer.name: layer.rows for layer in layout.layers}
    planes = {"fraction": maps.abundance * each} if "fraction" in rows else {}
    if not rows.keys() & {"class_fraction", "abundance_error"}:
        return planes
    sums = np.zeros((len(layout.classes), *total.shape), np.float32)
    for plane, code in zip(maps.abundance, layout.codes.tolist(), strict=True):
        sums[code] += plane
    cover, covering = sums * each, np.unique(layout.codes)
    if "class_fraction" in rows:
        if layout.shade_code is not None:
            sums[layout.shade_code] += shade
        planes |= {"class_abundance": sums, "class_fraction": cover[covering]}
    share, members = recipe.refit.share if recipe.refit else 0.0, np.searchsorted(recipe.rows, recipe.members)
    of_whole = recipe.cover_errors and recipe.cover_errors.among(layout.classes)
    errors = Errors(recipe.errors, of_whole, share, members, layout.codes)
    if "abundance_error" in rows:
        planes["abundance_error"] = errors.of_abundance(maps, cover, total)
    if "class_fraction_error" in rows:
        planes["class_fraction_error"] = errors.of_cover(maps, cover, total)[covering]
    return planes

"""Turns the solver's abundances into a tile's layers, and into the sums that the result states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from scene_unmix.model.errors.uncertainty import Errors
from scene_unmix.model.recipe import Recipe
from scene_unmix.model.whole_library.fitting import Shares, sharpened
from scene_unmix.pipeline.store.layers import Layout
from scene_unmix.solver.flags import FLAGS, excess_brightness, flag_pixels
from scene_unmix.solver.maps import Maps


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
    recipe: Recipe, layout: Layout, shape: tuple[int, int], patches: Iterable[Maps]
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

    def describe(self, maps: Maps) -> tuple[Tally, dict[str, np.ndarray]]:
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

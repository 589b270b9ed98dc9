"""The last step of the default model: each pixel fitted with the whole library.

For a pixel v, spectra E and the residual e = v - E a, it minimises over a >= 0

    (e' C⁻¹ e  +  2 near sum_k a_k |v - E_k|²) / |v|²  +  sum_k ridge_k a_k²  +  sum_weight (sum_k a_k - 1)²

where C is how a pixel of norm 1 is expected to differ from the library's mixtures. The ridge makes each
abundance a function of the residual, so the engines search among residuals, which have few dimensions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from scene_unmix.core.hapke import Hapke
from scene_unmix.core.windows import Window, windows
from scene_unmix.solver.engines.base import FIT_BLOCK, LARGEST, Engine

MANY_BANDS = 20  # with fewer, each band is needed, and nothing can tell which of them is at fault
_MOST_SHAPES = 32
_AT_ONCE = 256  # pixels, each of which has a matrix of its own
_SPIKE = 0.7  # of the level of the bands around it, or of a usual pixel; no absorption that deep is so narrow
_STANDS_OUT = 6.0  # times the mean size of a pixel's residual, which is 4.8 standard deviations
_DARKEST = 0.05  # of the usual brightness; a darker pixel's misfit is taken to be no smaller

# Values in each array of a patch. On the CPU they stay in the cache; a GPU needs more to be busy.
PATCH_VALUES = {"cpu": 2**19, "cuda": 2**24}
_ROWS = 8  # so that each lane of the CPU's kernel walks along a row


@dataclass(frozen=True)
class LibraryFit:
    spectra: np.ndarray  # (spectrum, band), in the scene's units
    components: np.ndarray  # (band, component): takes a spectrum to coordinates in which C is the identity
    ridge: np.ndarray  # (spectrum)
    near: float
    sum_weight: float
    brightness: float  # the norm of a usual pixel

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def width(self) -> int:
        """The columns of the engines' table: the total, the components and the cost."""
        return _whole_blocks(self.components.shape[1] + 2)

    @cached_property
    def _operands(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The table and the units of `Engine.fit_library`, and the matrix that makes the pixels' targets."""
        (count, bands), scores = self.spectra.shape, self.spectra @ self.components
        units, table = np.zeros(_whole_blocks(count)), np.zeros((_whole_blocks(count), self.width))
        table[:count, 0], table[:count, 1 : 1 + scores.shape[1]] = np.sqrt(self.sum_weight), scores
        table[:count, -1], units[:count] = self.near * np.sum(self.spectra**2, axis=1), self.ridge**-0.5
        # The part of the distances that is linear in the pixel only moves its target.
        spanned = np.linalg.lstsq(scores, self.spectra)[0].T
        projector = np.zeros((bands, self.width))
        projector[:, 1 : 1 + scores.shape[1]] = self.components + 2 * self.near * spanned
        return table * units[:, None], units, projector

    def solve(self, engine: Engine, pixels: np.ndarray) -> np.ndarray:
        """Float32 abundances (spectrum, pixel) of finite `pixels` (pixel, band), all on the host."""
        (table, units, projector), pixels = self._operands, pixels.astype(np.float64, copy=False)
        targets, squares = pixels @ projector, np.einsum("nb,nb->n", pixels, pixels)
        targets[:, -1] = scales = squares + (_DARKEST * self.brightness) ** 2
        targets[:, 0] = (self.sum_weight - self.near * squares / scales) / np.sqrt(self.sum_weight)
        found = engine.fit_library(table, units, targets)[: len(self.spectra)]
        found[:, squares == 0] = 0  # or the weight on the total would find something in nothing
        return found


@dataclass(frozen=True)
class PatchMaps:
    """The answer for the pixels with data in one patch of a tile, in reading order and on the host."""

    patch: Window
    present: np.ndarray | None  # (pixel of the patch); None if all have data
    abundance: np.ndarray  # (spectrum, pixel)
    band_share: np.ndarray  # of the bands in use, that have data
    residual_rmse: np.ndarray  # of V - EA - L
    outlier_fraction: np.ndarray
    misfit: np.ndarray  # the residual's root mean square without spikes
    # After rounds only:
    energy: np.ndarray | None = None  # the clipped residual's mean square in noise levels, usually 0.85
    linkage: np.ndarray | None = None  # mean squared weight of the four links: 1 in flat areas, 0 when alone


def fit_tile(
    engine: Engine, fit: LibraryFit, block: np.ndarray, bands: np.ndarray, misfit: float, hapke: Hapke | None
) -> Iterator[PatchMaps]:
    """Solve a clean tile in one pass. `block` is (y, x, band) as read, `misfit` a band's usual residual."""
    spectra, shapes = fit.spectra.astype(np.float32), library_shapes(fit.spectra / misfit)
    level, every_band = fit.brightness / len(bands) ** 0.5, len(bands) == block.shape[2]
    spike = _SPIKE * level if len(bands) >= MANY_BANDS else np.inf  # the least that counts as one

    def solved(pixels: np.ndarray, gappy: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pixels = filled(pixels, shapes) if gappy else pixels
        abundance = fit.solve(engine, pixels)
        used = abundance.any(axis=1)
        fitted = abundance.T @ spectra if used.mean() > 0.5 else abundance[used].T @ spectra[used]
        return pixels, abundance, fitted

    for patch in patches(block.shape, fit, engine.fit_device):
        pixels = (block[patch] if every_band else block[patch].take(bands, axis=2)).reshape(-1, len(bands))
        present, counts = None, np.full(len(pixels), len(bands), np.float32)
        if not -LARGEST < pixels.min() <= pixels.max() < LARGEST:
            known = np.abs(pixels) < LARGEST
            present = known.any(axis=1)
            pixels = np.where(known, pixels, np.float32(np.nan))[present]
            counts = known.sum(axis=1, dtype=np.float32)[present]
        if not len(pixels):
            continue
        pixels, gappy = hapke.albedo(pixels) if hapke else pixels, bool(counts.min() < len(bands))
        whole, abundance, fitted = solved(pixels, gappy)
        squares = _squares(residual := pixels - fitted, gappy)
        tame, outliers = squares.copy(), np.zeros_like(counts)

        suspects = np.flatnonzero(squares > spike**2)  # Two cheap tests come before the dear one.
        suspects = suspects[np.fmax.reduce(np.abs(residual[suspects]), axis=1) > spike]
        if len(suspects) and (wild := _spikes(whole[suspects], spike) & ~np.isnan(pixels[suspects])).any():
            rows, wild = suspects[wild.any(axis=1)], wild[wild.any(axis=1)]
            tamed = np.where(wild, np.float32(np.nan), pixels[rows])
            _, abundance[:, rows], fitted[rows] = solved(tamed, True)
            squares[rows] = _squares(pixels[rows] - fitted[rows], True)
            tame[rows] = _squares(tamed - fitted[rows], True)
            outliers[rows] = wild.sum(axis=1)
        if hapke:
            squares = _squares(hapke.reflectance(pixels) - hapke.reflectance(fitted), True)
        rmse, tame_rmse = np.sqrt(squares / counts), np.sqrt(tame / counts)
        yield PatchMaps(patch, present, abundance, counts / len(bands), rmse, outliers / counts, tame_rmse)


def patches(shape: tuple[int, ...], fit: LibraryFit, device: str) -> Iterator[Window]:
    pixels = max(PATCH_VALUES[device] // max(fit.spectra.shape), _ROWS)
    width = -(-shape[1] // -(-shape[1] * _ROWS // pixels))
    return windows(shape, (pixels // width // _ROWS * _ROWS, width))


def library_shapes(spectra: np.ndarray) -> np.ndarray:
    """Rows whose sum with unit random weights varies as the spectra do. All are in noise levels."""
    variances, directions = np.linalg.eigh(spectra.T @ spectra / len(spectra))
    count = int(np.clip(np.count_nonzero(variances > 1), 1, _MOST_SHAPES))
    return np.ascontiguousarray((directions * np.sqrt(np.abs(variances))).T[-count:])


def filled(values: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """`values` (pixel, band) with each NaN as the other bands predict it, for a pixel like the library."""
    gaps = np.isnan(values)
    values, gappy = np.where(gaps, 0.0, values), np.flatnonzero(gaps.any(axis=1))
    for start in range(0, len(gappy), _AT_ONCE):
        rows = gappy[start : start + _AT_ONCE]
        seen = shapes * ~gaps[rows][:, None]
        weights = np.linalg.solve(seen @ shapes.T + np.eye(len(shapes)), seen @ values[rows][..., None])
        values[rows] = np.where(gaps[rows], weights[..., 0] @ shapes, values[rows])
    return values


def faded(residual: np.ndarray, threshold: float) -> np.ndarray:
    """The rounds' `residual` (pixel, band), with what stands out within a pixel faded away.

    A pixel that the working set fits badly in many bands keeps its residual, for the library to explain.
    """
    size = np.abs(np.nan_to_num(residual))
    limit = np.full((len(size), 1), threshold, size.dtype)
    for _ in range(3):  # from below, so that no value is wild enough to carry the limit away
        limit = np.maximum(_STANDS_OUT * np.minimum(size, limit).mean(axis=1, keepdims=True), threshold)
    return residual * (limit / np.maximum(size, limit)) ** 2


def _spikes(pixels: np.ndarray, least: float) -> np.ndarray:
    """The values (pixel, band) that lie far from the median of five bands. The library plays no part."""
    padded = np.pad(pixels, ((0, 0), (2, 2)), mode="reflect")
    around = np.sort(np.lib.stride_tricks.sliding_window_view(padded, 5, axis=1))[..., 2]
    return np.abs(pixels - around) > np.maximum(_SPIKE * np.abs(around), least)


def _whole_blocks(count: int) -> int:
    return -(-count // FIT_BLOCK) * FIT_BLOCK


def _squares(residual: np.ndarray, gappy: bool) -> np.ndarray:
    residual = np.nan_to_num(residual) if gappy else residual
    return np.minimum(np.einsum("nb,nb->n", residual, residual), np.float32(LARGEST))

"""A tile of a clean scene: the library is fitted to the pixels as they are, a patch at a time."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from scene_unmix.hapke import Hapke
from scene_unmix.solver.engines.base import LARGEST, Engine
from scene_unmix.solver.gaps import filled, least_spike, library_shapes, spikes
from scene_unmix.solver.library_fit import LibraryFit
from scene_unmix.solver.maps import Maps, Patch

# Values in each array of a patch. On the CPU they stay in the cache; a GPU needs more to be busy.
PATCH_VALUES = {"cpu": 2**19, "cuda": 2**24}
_ROWS = 8  # so that each lane of the CPU's kernel walks along a row


def patches(shape: tuple[int, ...], fit: LibraryFit, device: str) -> Iterator[Patch]:
    pixels = max(PATCH_VALUES[device] // max(fit.spectra.shape), _ROWS)
    width = -(-shape[1] // -(-shape[1] * _ROWS // pixels))
    height = pixels // width // _ROWS * _ROWS
    for top, left in product(range(0, shape[0], height), range(0, shape[1], width)):
        yield slice(top, min(top + height, shape[0])), slice(left, min(left + width, shape[1]))


def fit_tile(
    engine: Engine, fit: LibraryFit, block: np.ndarray, bands: np.ndarray, misfit: float, hapke: Hapke | None
) -> Iterator[Maps]:
    """`block` is (y, x, band) as it was read, and `misfit` a usual residual in one band."""
    spectra, shapes = fit.spectra.astype(np.float32), library_shapes(fit.spectra / misfit)
    level, every_band = fit.brightness / len(bands) ** 0.5, len(bands) == block.shape[2]
    spike = least_spike(level, len(bands))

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
        if len(suspects) and (wild := spikes(whole[suspects], level) & ~np.isnan(pixels[suspects])).any():
            rows, wild = suspects[wild.any(axis=1)], wild[wild.any(axis=1)]
            tamed = np.where(wild, np.float32(np.nan), pixels[rows])
            _, abundance[:, rows], fitted[rows] = solved(tamed, True)
            squares[rows], tame[rows] = (
                _squares(seen - fitted[rows], True) for seen in (pixels[rows], tamed)
            )
            outliers[rows] = wild.sum(axis=1)
        if hapke:
            squares = _squares(hapke.reflectance(pixels) - hapke.reflectance(fitted), True)
        rmse, tame_rmse = np.sqrt(squares / counts), np.sqrt(tame / counts)
        yield Maps(patch, present, abundance, counts / len(bands), rmse, outliers / counts, tame_rmse)


def _squares(residual: np.ndarray, gappy: bool) -> np.ndarray:
    residual = np.nan_to_num(residual) if gappy else residual
    return np.minimum(np.einsum("nb,nb->n", residual, residual), np.float32(LARGEST))

"""The fused CPU kernels that read the cube.

The cube is held as (x, y, band), so that a column's stripe and sums stay in the nearest cache
while the values stream past. Bands are padded to whole vectors and rows to whole groups, with NaN.
"""

import numpy as np
from numba import types

from scene_unmix.solver.engines.base import BLOCK, LARGEST, SURVEY_CLIP
from scene_unmix.solver.engines.jit import kernel, kernel_for
from scene_unmix.solver.engines.simd import (
    LANES,
    Pointer,
    absolute,
    fma,
    least,
    load,
    most,
    pointer,
    prefetch,
    shift,
    splat,
    store,
    total,
    where_less,
)

GROUP = 4  # pixels that share each load of a spectrum
_HUGE = np.float32(LARGEST)
_ROW, _TABLE, _STACK = (types.Array(types.float32, rank, "C") for rank in (1, 2, 3))
_GIVEN_TABLE, _GIVEN_STACK = _TABLE.copy(readonly=True), _STACK.copy(readonly=True)
_VIEW = _STACK.copy(layout="A")
_GIVEN_VIEW = _VIEW.copy(readonly=True)
_NUMBER = types.float64
_SUMS = _NUMBER[:, ::1]


@kernel_for(_GIVEN_VIEW, types.int64[::1], _ROW, _STACK, _TABLE)
def pack(
    block: np.ndarray, bands: np.ndarray, weight: np.ndarray, cube: np.ndarray, counts: np.ndarray
) -> None:
    """`weight` is padded with NaN to the cube's bands."""
    rows, cols = counts.shape
    used, depth = len(bands), len(weight)
    consecutive = block.strides[2] == 4 and bands[-1] - bands[0] == used - 1
    whole = used // LANES * LANES if consecutive else 0
    huge, one = splat(_HUGE), splat(1)
    cube[:, rows:] = np.nan
    for y in range(rows):
        for x in range(cols):
            source = shift(pointer(block), (y * block.strides[0] + x * block.strides[1]) // 4)
            target = shift(pointer(cube), (x * cube.shape[1] + y) * depth)
            for b in range(0, whole, LANES):
                store(target, b, load(source, bands[0] + b))
            for b in range(whole, used):
                target[b] = source[bands[b] * (block.strides[2] // 4)]
            present = splat(0)
            for b in range(0, depth, LANES):
                value = load(target, b) * load(pointer(weight), b)
                finite = where_less(absolute(value), huge, one)
                store(target, b, value * (finite / finite))  # 0/0 turns infinities into NaN
                present = present + finite
            counts[y, x] = total(present)


@kernel_for(_TABLE, _GIVEN_VIEW, _STACK)
def mix(matrix: np.ndarray, planes: np.ndarray, mixed: np.ndarray) -> None:
    """Unlike BLAS, this rounds a pixel alike wherever it lies in a tile."""
    for y in range(len(planes)):
        for row in range(len(matrix)):
            target = mixed[y, row]
            target[:] = 0
            for k in range(matrix.shape[1]):
                source = shift(pointer(planes), (y * planes.strides[0] + k * planes.strides[1]) // 4)
                weight = matrix[row, k]
                for x in range(len(target)):
                    target[x] += weight * source[x]


@kernel
def _group_residual(
    values: Pointer,
    stripe: Pointer,
    spectra: Pointer,
    negated: Pointer,
    members: int,
    out: Pointer,
    depth: int,
) -> None:
    """V - L - E a for a group of pixels, given their negated abundances (member, pixel)."""
    for b in range(0, depth, LANES):
        offset = load(stripe, b)
        first, second = load(values, b) - offset, load(values, depth + b) - offset
        third, fourth = load(values, 2 * depth + b) - offset, load(values, 3 * depth + b) - offset
        for k in range(members):
            spectrum = load(spectra, k * depth + b)
            first = fma(splat(negated[GROUP * k]), spectrum, first)
            second = fma(splat(negated[GROUP * k + 1]), spectrum, second)
            third = fma(splat(negated[GROUP * k + 2]), spectrum, third)
            fourth = fma(splat(negated[GROUP * k + 3]), spectrum, fourth)
        store(out, b, first)
        store(out, depth + b, second)
        store(out, 2 * depth + b, third)
        store(out, 3 * depth + b, fourth)


@kernel
def _gather_column(abundance: np.ndarray, x: int, negated: np.ndarray) -> None:
    for y in range(abundance.shape[0]):
        for k in range(abundance.shape[1]):
            negated[y // GROUP, k, y % GROUP] = -abundance[y, k, x]


@kernel_for(_GIVEN_STACK, _GIVEN_VIEW, _VIEW, _TABLE, _TABLE, _NUMBER, _SUMS, _TABLE, _SUMS, _STACK, _TABLE)
def cube_pass(
    cube: np.ndarray,
    abundance: np.ndarray,
    pull: np.ndarray,
    spectra: np.ndarray,
    stripe: np.ndarray,
    threshold: float,
    column_sums: np.ndarray,
    column_inliers: np.ndarray,
    column_totals: np.ndarray,
    negated: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add to `column_sums` and `column_inliers` (x, band), and to `column_totals` (squares or excess, x)."""
    rows, members, cols = abundance.shape
    depth = cube.shape[2]
    library, residual = pointer(spectra), pointer(scratch)
    high, low, huge, one = splat(threshold), splat(-threshold), splat(np.inf), splat(1)
    for x in range(cols):
        _gather_column(abundance, x, negated)
        offsets = shift(pointer(stripe), x * depth)
        sums, inliers = column_sums[x], shift(pointer(column_inliers), x * depth)
        for y in range(0, rows, GROUP):
            values = shift(pointer(cube), (x * cube.shape[1] + y) * depth)
            weights = shift(pointer(negated), y * members)
            _group_residual(values, offsets, library, weights, members, residual, depth)
            squares = excess = splat(0)
            for b in range(0, depth, LANES):
                counted = load(inliers, b)
                for pixel in range(GROUP):
                    prefetch(values, (GROUP + pixel) * depth + b)
                    value = load(residual, pixel * depth + b)
                    size = absolute(value)
                    counted = counted + where_less(size, high, one)
                    value = where_less(size, huge, value)
                    clipped = most(least(value, high), low)
                    store(residual, pixel * depth + b, clipped)
                    squares = fma(clipped, clipped, squares)
                    excess = excess + absolute(value - clipped)
                store(inliers, b, counted)
            for b in range(depth):  # in float64, where the sum is the same however tiles cut the column
                upper = np.float64(scratch[0, b]) + np.float64(scratch[1, b])
                sums[b] += upper + (np.float64(scratch[2, b]) + np.float64(scratch[3, b]))
            column_totals[0, x] += total(squares)
            column_totals[1, x] += total(excess)
            for k in range(members):
                first = second = third = fourth = splat(0)
                for b in range(0, depth, LANES):
                    spectrum = load(library, k * depth + b)
                    first = fma(spectrum, load(residual, b), first)
                    second = fma(spectrum, load(residual, depth + b), second)
                    third = fma(spectrum, load(residual, 2 * depth + b), third)
                    fourth = fma(spectrum, load(residual, 3 * depth + b), fourth)
                pull[y, k, x] = total(first)
                if y + 1 < rows:
                    pull[y + 1, k, x] = total(second)
                if y + 2 < rows:
                    pull[y + 2, k, x] = total(third)
                if y + 3 < rows:
                    pull[y + 3, k, x] = total(fourth)


@kernel_for(
    _GIVEN_STACK,
    _GIVEN_TABLE,
    _GIVEN_VIEW,
    _TABLE,
    _TABLE,
    _ROW,
    _NUMBER,
    _NUMBER,
    types.UniTuple(types.int64, 2),
    _STACK,
    _STACK,
    _STACK,
    _TABLE,
)
def survey(
    cube: np.ndarray,
    counts: np.ndarray,
    abundance: np.ndarray,
    spectra: np.ndarray,
    stripe: np.ndarray,
    band_scale: np.ndarray,
    threshold: float,
    outlier_level: float,
    corner: tuple[int, int],
    maps: np.ndarray,
    blocks: np.ndarray,
    negated: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill `maps` (squares, outliers or energy, y, x) and add to `blocks`."""
    rows, members, cols = abundance.shape
    depth = cube.shape[2]
    high, level, huge, one = splat(threshold), splat(outlier_level), splat(np.inf), splat(1)
    for x in range(cols):
        _gather_column(abundance, x, negated)
        offsets = shift(pointer(stripe), x * depth)
        for y in range(rows):
            if y % GROUP == 0:
                values = shift(pointer(cube), (x * cube.shape[1] + y) * depth)
                weights = shift(pointer(negated), y * members)
                _group_residual(values, offsets, pointer(spectra), weights, members, pointer(scratch), depth)
            residual = shift(pointer(scratch), y % GROUP * depth)
            squares = outliers = energy = magnitude = splat(0)
            for b in range(0, depth, LANES):
                prefetch(values, (GROUP + y % GROUP) * depth + b)
                value = load(residual, b)
                value = where_less(absolute(value), huge, value)
                store(residual, b, value)
                size, scaled = absolute(value), value * load(pointer(band_scale), b)
                squares = fma(scaled, scaled, squares)
                outliers = outliers + where_less(level, size, one)
                energy = fma(least(size, high), least(size, high), energy)
                magnitude = magnitude + size
            maps[0, y, x], maps[1, y, x], maps[2, y, x] = total(squares), total(outliers), total(energy)
            limit = max(SURVEY_CLIP * total(magnitude) / max(counts[y, x], 1), threshold)
            index = (y + corner[0]) // BLOCK * blocks.shape[1] + (x + corner[1]) // BLOCK
            block = shift(pointer(blocks), index * depth)
            for b in range(0, depth, LANES):
                store(block, b, load(block, b) + most(least(load(residual, b), splat(limit)), splat(-limit)))

"""The fused CPU kernels that work along the bands: those that read the cube, and the sample's despiking.

The cube is held as (x, y, band), so that a column's stripe and sums stay in the nearest cache
while the values stream past. Bands are padded to whole vectors and rows to whole groups, with NaN.
"""

from typing import Annotated, Any

import numpy as np
from numba import types

from scene_unmix.solver.engines.base import BLOCK, LARGEST, SURVEY_CLIP, Corner
from scene_unmix.solver.engines.jit import Pointer, inlined, kernel, typed_kernel
from scene_unmix.solver.engines.simd import (
    LANES,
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
_SWEEPS = 8  # of despiking
_CLIPPED_SWEEPS = 2  # least squares, then clipping, and only from that safe start outright rejection
_SIZE_TO_SIGMA = 1.27  # for the mean magnitude of a Gaussian cut at about three

_Row = Annotated[np.ndarray, types.float32[::1]]
_Table = Annotated[np.ndarray, types.float32[:, ::1]]
_Stack = Annotated[np.ndarray, types.float32[:, :, ::1]]
_View = Annotated[np.ndarray, types.float32[:, :, :]]
_GivenTable = Annotated[np.ndarray, types.Array(types.float32, 2, "C", readonly=True)]
_GivenStack = Annotated[np.ndarray, types.Array(types.float32, 3, "C", readonly=True)]
_GivenView = Annotated[np.ndarray, types.Array(types.float32, 3, "A", readonly=True)]
_Positions = Annotated[np.ndarray, types.int64[::1]]
_Sums = Annotated[np.ndarray, types.float64[:, ::1]]


@typed_kernel
def pack(block: _GivenView, bands: _Positions, weight: _Row, cube: _Stack, counts: _Table) -> None:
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


@typed_kernel
def mix(matrix: _Table, planes: _GivenView, mixed: _Stack) -> None:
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
    values: Pointer, stripe: Pointer, spectra: Pointer, negated: Pointer, count: int, out: Pointer, depth: int
) -> None:
    """V - L - E a for a group of pixels, given their negated abundances (`count` members, pixel)."""
    for b in range(0, depth, LANES):
        offset = load(stripe, b)
        first, second = load(values, b) - offset, load(values, depth + b) - offset
        third, fourth = load(values, 2 * depth + b) - offset, load(values, 3 * depth + b) - offset
        for k in range(count):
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


@typed_kernel
def cube_pass(
    cube: _GivenStack,
    abundance: _GivenView,
    pull: _View,
    spectra: _Table,
    stripe: _Table,
    threshold: float,
    column_sums: _Sums,
    column_inliers: _Table,
    column_totals: _Sums,
    negated: _Stack,
    scratch: _Table,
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


@typed_kernel
def survey(
    cube: _GivenStack,
    counts: _GivenTable,
    abundance: _GivenView,
    spectra: _Table,
    stripe: _Table,
    band_scale: _Row,
    threshold: float,
    outlier_level: float,
    corner: Corner,
    maps: _Stack,
    blocks: _Stack,
    negated: _Stack,
    scratch: _Table,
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


@kernel
def _limit(residual: Pointer, limit: float, reject: float, depth: int) -> float:
    """The next rejection limit, from the mean size of the residuals within the present one."""
    sizes = counts = splat(0)
    for b in range(0, depth, LANES):
        size = absolute(load(residual, b))
        sizes = sizes + where_less(size, splat(limit), size)
        counts = counts + where_less(size, splat(limit), splat(1))
    count = total(counts)
    return _SIZE_TO_SIGMA * reject * total(sizes) / count + 1e-6 if count else np.inf


@kernel
def _project(basis: Pointer, rank: int, values: Pointer, steps: Pointer, depth: int) -> None:
    for k in range(0, rank, 2):  # two at a time, or each sum would wait for its last addition
        first = second = splat(0)
        for b in range(0, depth, LANES):
            first = fma(load(basis, k * depth + b), load(values, b), first)
            second = fma(load(basis, (k + 1) * depth + b), load(values, b), second)
        steps[k], steps[k + 1] = total(first), total(second)


@inlined
def _mixture(basis: Pointer, rank: int, weights: Pointer, b: int, depth: int) -> Any:
    mixed = splat(0)
    for k in range(rank):
        mixed = fma(splat(weights[k]), load(basis, k * depth + b), mixed)
    return mixed


@typed_kernel
def despike(
    pixels: _Table,
    centre: _Row,
    scale: _Row,
    wild: float,
    basis: _Table,
    reject: float,
    scores: _Table,
    scratch: _Table,
) -> None:
    """Put a robust fit with `basis` in place of the gaps and outliers of `pixels`, and add to `scores`."""
    bands, (rank, depth), rows = pixels.shape[1], basis.shape, pointer(basis)
    raw = pointer(scratch)
    residual, kept, steps = shift(raw, depth), shift(raw, 2 * depth), shift(raw, 3 * depth)
    for pixel in range(len(pixels)):
        values, score = shift(pointer(pixels), pixel * bands), shift(pointer(scores), pixel * rank)
        for b in range(bands):
            raw[b] = values[b]
        for b in range(bands, depth):
            raw[b] = np.nan
        for b in range(0, depth, LANES):
            tame = where_less(absolute(load(raw, b)), splat(wild), load(pointer(scale), b))
            store(residual, b, (load(raw, b) - load(pointer(centre), b)) / tame)  # not finite for no data
        limit = np.inf
        for sweep in range(_SWEEPS):
            clipping = sweep < _CLIPPED_SWEEPS
            cut, high = splat(np.inf if clipping else limit), limit / 2 if clipping else np.inf
            for b in range(0, depth, LANES):
                value = load(residual, b)
                value = where_less(absolute(value), cut, value)
                store(kept, b, most(least(value, splat(high)), splat(-high)))
            _project(rows, rank, kept, steps, depth)
            for b in range(0, depth, LANES):
                store(residual, b, load(residual, b) - _mixture(rows, rank, steps, b, depth))
            moved = 0.0
            for k in range(rank):
                score[k] += steps[k]
                moved += steps[k] ** 2
            limit = _limit(residual, _limit(residual, limit, reject, depth), reject, depth)
            if not clipping and moved < 0.02 * limit * limit:
                break
        for b in range(0, depth, LANES):
            mixed = _mixture(rows, rank, score, b, depth)
            fitted = fma(mixed, load(pointer(scale), b), load(pointer(centre), b))
            size, close = absolute(load(residual, b)), splat(limit)
            store(raw, b, where_less(size, close, load(raw, b)) + (fitted - where_less(size, close, fitted)))
        for b in range(bands):
            values[b] = raw[b]

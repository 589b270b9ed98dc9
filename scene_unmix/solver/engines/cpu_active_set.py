"""Many non-negative least-squares problems that share one Gram matrix: the sample's, and those of wide fits.

It is Lawson and Hanson's method. Each problem starts from the answer to the one before, as neighbouring
pixels have much the same spectra, and the inverse of the active block is updated as spectra come and go.

That inverse is held as a square root W, with W'W the inverse: updating it directly loses twice the digits.
The rows of W are `stride` apart and are worked on in whole vectors, so all beyond `count` is kept at zero.
"""

import math
from typing import Annotated

import numpy as np
from numba import types

from scene_unmix.solver.engines.jit import Pointer, inlined, kernel, typed_kernel
from scene_unmix.solver.engines.simd import (
    DOUBLE_LANES,
    fma,
    largest,
    load,
    most,
    pointer,
    shift,
    splat_double,
    store,
    total,
)

_Table = Annotated[np.ndarray, types.Array(types.float64, 2, "C")]
_Given = Annotated[np.ndarray, types.Array(types.float64, 2, "C", readonly=True)]
_Row = Annotated[np.ndarray, types.Array(types.float64, 1, "C", readonly=True)]

_ROUNDING = 1e-15  # of a row's own diagonal
_SLOPE_TOLERANCE = 1e-13  # of the largest slope at zero: a little above the rounding of float64
_SHELF = 64  # each pass over the slopes offers the best spectrum of every so many
_POLISHED = 1e-9  # a correction so small needs no second look
_WILD = 1e40  # times the least slope; no step that the rounding allows comes near it
_FIRST_STRIDE = 40  # few pixels have more spectra; the inverse grows for those that do


@typed_kernel
def solve(gram: _Given, cross: _Given, ridges: _Row, summed: _Row, solutions: _Table) -> None:
    """Fill the zeroed `solutions` with each x >= 0 that minimises, with its own row of `cross` and its ridge,

    x gram x' / 2  +  ridge (x x' + (summed x')²) / 2  -  cross x'.
    """
    size, stride, count = len(gram), _FIRST_STRIDE, 0
    places, scratch = np.zeros(size + 1, np.int64), np.zeros((6, size + _SHELF))
    room = np.zeros((stride, stride))
    active, inverse, table, parts = pointer(places), pointer(room), pointer(gram), pointer(summed)
    x, target, along = pointer(scratch[0]), pointer(scratch[1]), pointer(scratch[2])
    work, slopes, half = pointer(scratch[3]), pointer(scratch[4]), pointer(scratch[5])
    for row in range(len(cross)):
        given, floor, ridge = shift(pointer(cross), row * size), 0.0, ridges[row]
        for k in range(size):
            floor = max(floor, _SLOPE_TOLERANCE * given[k])
        if not floor > 0:
            continue
        _clear(inverse, stride, count)
        for i in range(count):
            _column(shift(table, active[i] * size), active, i, ridge, parts, work)
            _append(inverse, stride, i, work, along, half)
        for i in range(count):
            work[i] = given[active[i]]
        _multiply(inverse, stride, count, work, target, half)
        count = _descend(inverse, stride, active, count, x, target, half, work)
        polished = False
        for _ in range(3 * size + 10):
            pull = 0.0
            for i in range(count):
                pull += ridge * parts[active[i]] * x[i]
            for k in range(size):
                slopes[k] = given[k] - pull * parts[k]
            _subtract_rows(table, size, active, count, x, slopes)
            # A Newton step corrects the inverse's rounding.
            for i in range(count):
                work[i], slopes[active[i]] = slopes[active[i]] - ridge * x[i], 0.0
            _multiply(inverse, stride, count, work, along, half)
            correction = amount = 0.0
            for i in range(count):
                target[i] = x[i] + along[i]
                correction, amount = correction + abs(along[i]), amount + x[i]
            polished = polished or correction <= _POLISHED * amount
            before, entered = count, False
            count = _descend(inverse, stride, active, count, x, target, half, work)
            for start in range(0, size, _SHELF):
                best = _steepest(slopes, start, floor)
                if best < 0:
                    continue
                active[count], slope = best, given[best]
                _column(shift(table, best * size), active, count, ridge, parts, work)
                for i in range(count):
                    slope -= work[i] * x[i]
                if slope <= floor:
                    continue
                if count == stride:
                    smaller, room = room, np.zeros((2 * stride, 2 * stride))
                    for i in range(count):
                        for j in range(count):
                            room[i, j] = smaller[i, j]
                    inverse, stride = pointer(room), 2 * stride
                amount = slope * _append(inverse, stride, count, work, along, half)
                if not amount < _WILD * floor:
                    raise FloatingPointError("the active set has lost its precision")
                for i in range(count):
                    target[i] -= amount * along[i]
                x[count], target[count] = 0.0, amount
                count, entered = _descend(inverse, stride, active, count + 1, x, target, half, work), True
            if polished and not entered and count == before:
                break
            polished = not entered
        for i in range(count):  # By way of the arrays, which pointers alone would not keep alive.
            solutions[row, places[i]] = scratch[0, i]


@inlined
def _combine(root: Pointer, stride: int, count: int, weights: Pointer, product: Pointer) -> None:
    """W' times `weights`."""
    for at in range(0, count, DOUBLE_LANES):
        even = odd = splat_double(0)  # or each sum would wait for its last addition
        for i in range(0, count - 1, 2):
            even = fma(splat_double(weights[i]), load(root, i * stride + at), even)
            odd = fma(splat_double(weights[i + 1]), load(root, (i + 1) * stride + at), odd)
        if count % 2:
            even = fma(splat_double(weights[count - 1]), load(root, (count - 1) * stride + at), even)
        store(product, at, even + odd)


@kernel
def _multiply(
    root: Pointer, stride: int, count: int, vector: Pointer, product: Pointer, half: Pointer
) -> float:
    """The inverse times `vector`, by way of `half`. Returns the product of the two."""
    squares = 0.0
    for i in range(count):
        sums = splat_double(0)
        for at in range(0, count, DOUBLE_LANES):
            sums = fma(load(root, i * stride + at), load(vector, at), sums)
        half[i] = total(sums)
        squares += half[i] * half[i]
    _combine(root, stride, count, half, product)
    return squares


@kernel
def _append(root: Pointer, stride: int, count: int, column: Pointer, along: Pointer, half: Pointer) -> float:
    """Border the matrix with `column`, whose last entry is the diagonal, and return the inverse's there.

    `along` is left as how the other rows stand in for the new one.
    """
    explained = _multiply(root, stride, count, column, along, half)
    gain = 1 / max(column[count] - explained, _ROUNDING * column[count])
    size = math.sqrt(gain)
    for at in range(0, count, DOUBLE_LANES):
        store(root, count * stride + at, splat_double(-size) * load(along, at))
    root[count * stride + count] = size
    return gain


@kernel
def _remove(
    root: Pointer, stride: int, last: int, row: int, solution: Pointer, mirror: Pointer, work: Pointer
) -> None:
    """Take `row` out of the matrix, and out of a `solution` of it. The last row moves into its place."""
    squares = 0.0
    for i in range(last + 1):
        mirror[i] = root[i * stride + row]
        squares += mirror[i] * mirror[i]
    # A reflection leaves `row` in the last row of W alone, which then is the inverse's row but for a factor.
    length = math.copysign(math.sqrt(squares), mirror[last])
    mirror[last] += length
    _combine(root, stride, last + 1, mirror, work)
    weight, lost = splat_double(-1 / (length * mirror[last])), splat_double(solution[row] / length)
    for at in range(0, last + 1, DOUBLE_LANES):
        part = weight * load(work, at)
        for i in range(last + 1):
            store(root, i * stride + at, fma(splat_double(mirror[i]), part, load(root, i * stride + at)))
        store(solution, at, fma(lost, load(root, last * stride + at), load(solution, at)))
        store(root, last * stride + at, splat_double(0))
    for i in range(last):
        root[i * stride + row] = root[i * stride + last]
        root[i * stride + last] = 0.0
    solution[row] = solution[last]


@inlined
def _clear(root: Pointer, stride: int, count: int) -> None:
    for i in range(count):
        for at in range(0, count, DOUBLE_LANES):
            store(root, i * stride + at, splat_double(0))


@kernel
def _descend(
    inverse: Pointer,
    stride: int,
    active: Pointer,
    count: int,
    x: Pointer,
    target: Pointer,
    half: Pointer,
    work: Pointer,
) -> int:
    """Move to the least-squares point `target`, dropping the spectra that reach zero on the way."""
    while True:
        reach, blocking = 1.0, -1
        for i in range(count):
            if target[i] <= 0 and x[i] <= reach * (x[i] - target[i]):
                reach, blocking = x[i] / max(x[i] - target[i], 1e-300), i
        for at in range(0, count, DOUBLE_LANES):
            now = load(x, at)
            store(x, at, most(fma(splat_double(reach), load(target, at) - now, now), splat_double(0)))
        if blocking < 0:
            return count
        count -= 1
        _remove(inverse, stride, count, blocking, target, half, work)
        active[blocking], x[blocking] = active[count], x[count]


@inlined
def _column(
    gram: Pointer, active: Pointer, count: int, ridge: float, parts: Pointer, column: Pointer
) -> None:
    """The matrix's entries for `active[count]`, given its row of the Gram matrix."""
    for i in range(count + 1):
        column[i] = gram[active[i]] + ridge * parts[active[count]] * parts[active[i]]
    column[count] += ridge


@kernel
def _subtract_rows(
    gram: Pointer, size: int, active: Pointer, count: int, x: Pointer, slopes: Pointer
) -> None:
    whole = size - size % DOUBLE_LANES
    for i in range(0, count, 4):
        last = count - 1
        first, second = shift(gram, active[i] * size), shift(gram, active[min(i + 1, last)] * size)
        third = shift(gram, active[min(i + 2, last)] * size)
        fourth = shift(gram, active[min(i + 3, last)] * size)
        a, b = -x[i], -x[i + 1] if i + 1 < count else 0.0
        c, d = -x[i + 2] if i + 2 < count else 0.0, -x[i + 3] if i + 3 < count else 0.0
        for k in range(0, whole, DOUBLE_LANES):
            value = fma(splat_double(a), load(first, k), load(slopes, k))
            other = fma(splat_double(c), load(third, k), splat_double(d) * load(fourth, k))
            store(slopes, k, fma(splat_double(b), load(second, k), value) + other)
        for k in range(whole, size):
            slopes[k] += a * first[k] + b * second[k] + c * third[k] + d * fourth[k]


@inlined
def _steepest(slopes: Pointer, start: int, floor: float) -> int:
    """The spectrum of a shelf with the largest slope above `floor`, or -1."""
    peaks = load(slopes, start)
    for k in range(start + DOUBLE_LANES, start + _SHELF, DOUBLE_LANES):
        peaks = most(peaks, load(slopes, k))
    peak, best = largest(peaks), -1
    if peak > floor:
        best = start
        while slopes[best] != peak:
            best += 1
    return best

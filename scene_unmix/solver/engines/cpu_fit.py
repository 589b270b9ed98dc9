"""The CPU kernel of the library's fit: the steps of `array.py`, with a pixel in each lane of a vector.

Each lane walks along its own eighth of the pixels, and starts each from the answer to the one before.
All scratch arrays hold one vector for each of their entries.
"""

from typing import Any

from scene_unmix.solver.engines.base import FIT_BLOCK, FIT_STEPS, FIT_TOLERANCE, SHORTEST_STEP
from scene_unmix.solver.engines.jit import Pointer, inlined, kernel
from scene_unmix.solver.engines.simd import DOUBLE_LANES as N
from scene_unmix.solver.engines.simd import any_less, fma, load, most, pointer, shift, store, where_less
from scene_unmix.solver.engines.simd import splat_double as splat
from scene_unmix.solver.planes import Array

assert FIT_BLOCK == 4  # The loops below are unrolled by it.


@kernel
def _price(table: Pointer, size: int, width: int, dual: Pointer, levels: Pointer) -> None:
    """Each spectrum's row times the dual."""
    for k in range(0, size, 4):
        row = shift(table, k * width)
        a = b = c = d = splat(0)
        for j in range(width):
            value = load(dual, j * N)
            a, b = fma(splat(row[j]), value, a), fma(splat(row[width + j]), value, b)
            c, d = fma(splat(row[2 * width + j]), value, c), fma(splat(row[3 * width + j]), value, d)
        store(levels, k * N, a)
        store(levels, (k + 1) * N, b)
        store(levels, (k + 2) * N, c)
        store(levels, (k + 3) * N, d)


@kernel
def _list(size: int, levels: Pointer, others: Pointer, listed: Pointer) -> int:
    """The spectra that are in for any lane, by either of two sets of levels."""
    count = 0
    for k in range(size):
        listed[count] = k
        count += any_less(splat(0), most(load(levels, k * N), load(others, k * N)))
    return count


@inlined
def _add(sums: Any, weight: Any, row: Pointer) -> Any:
    return (
        fma(weight, splat(row[0]), sums[0]),
        fma(weight, splat(row[1]), sums[1]),
        fma(weight, splat(row[2]), sums[2]),
        fma(weight, splat(row[3]), sums[3]),
    )


@inlined
def _put(matrix: Pointer, at: int, sums: Any) -> None:
    store(matrix, at * N, sums[0])
    store(matrix, (at + 1) * N, sums[1])
    store(matrix, (at + 2) * N, sums[2])
    store(matrix, (at + 3) * N, sums[3])


@kernel
def _gather(table: Pointer, width: int, listed: Pointer, count: int, levels: Pointer, sums: Pointer) -> None:
    """The lower triangle of the sum of each row's outer product, over the spectra that are in."""
    zero = splat(0)
    for i in range(0, width, 4):
        for j in range(0, i + 1, 4):
            a = b = c = d = zero, zero, zero, zero
            for at in range(count):
                level, row = load(levels, listed[at] * N), shift(table, listed[at] * width)
                across = shift(row, j)
                a = _add(a, where_less(zero, level, splat(row[i])), across)
                b = _add(b, where_less(zero, level, splat(row[i + 1])), across)
                c = _add(c, where_less(zero, level, splat(row[i + 2])), across)
                d = _add(d, where_less(zero, level, splat(row[i + 3])), across)
            _put(sums, i * width + j, a)
            _put(sums, (i + 1) * width + j, b)
            _put(sums, (i + 2) * width + j, c)
            _put(sums, (i + 3) * width + j, d)


@kernel
def _aim(width: int, matrix: Pointer, variances: Pointer, wanted: Pointer, aim: Pointer) -> None:
    """Solve by elimination. The last row of `matrix` is the right-hand side, and goes along with the rest."""
    last = width - 1
    for j in range(last):
        at = (last * width + j) * N
        store(matrix, at, load(wanted, j * N) - load(matrix, at) * load(aim, last * N))
    for j in range(last):
        variance = load(variances, j * N)
        inverse = splat(1) / (most(load(matrix, (j * width + j) * N), splat(0)) + variance)
        for i in range(j + 1, width):
            row, value = shift(matrix, i * width * N), load(matrix, (i * width + j) * N)
            store(aim, (i - 1) * N, value * inverse)  # the column, to hand
            store(matrix, (j * width + i) * N, value * inverse)
            value = splat(0) - value
            for k in range(j + 1, i + 1):
                store(row, k * N, fma(value, load(aim, (k - 1) * N), load(row, k * N)))
    for j in range(last - 1, -1, -1):
        value = load(matrix, (j * width + last) * N)
        for i in range(last - 1, j, -1):
            value = value - load(matrix, (j * width + i) * N) * load(aim, i * N)
        store(aim, j * N, value)


@inlined
def _slopes(listed: Pointer, count: int, levels: Pointer, aimed: Pointer, length: Any) -> Any:
    """The spectra's part of the first and second derivative, so far along the step."""
    rise = curvature = zero = splat(0)
    for at in range(count):
        level = load(levels, listed[at] * N)
        change = load(aimed, listed[at] * N) - level
        level = fma(length, change, level)
        change = where_less(zero, level, change)
        rise, curvature = fma(level, change, rise), fma(change, change, curvature)
    return rise, curvature


@kernel
def solve(table: Array, units: Array, targets: Array, found: Array, scratch: Array, listed: Array) -> int:
    """Fill the zeroed `found`. Returns the multiply-adds of a lane, but for a few of each step."""
    (size, width), pixels, work = table.shape, len(targets), 0
    rows, which, zero, last = pointer(table), pointer(listed), splat(0), width - 1
    levels, aimed = pointer(scratch), shift(pointer(scratch), size * N)
    dual, aim = shift(aimed, size * N), shift(aimed, (size + width) * N)
    wanted, variances, matrix = shift(aim, width * N), shift(aim, 2 * width * N), shift(aim, 3 * width * N)
    stretch = -(-pixels // N)
    for turn in range(stretch):
        for lane in range(N):
            target = shift(pointer(targets), min(lane * stretch + turn, pixels - 1) * width)
            for j in range(last):
                wanted[j * N + lane], variances[j * N + lane] = target[j], target[last]
            variances[lane] = 1.0
            # The dual is a residual over its pixel's scale, so a dark pixel's is too large for the next.
            ratio = 0.0 if turn == 0 else min(-1 / (target[last] * dual[last * N + lane]), 1.0)
            for j in range(1, last):
                dual[j * N + lane] *= ratio
            dual[last * N + lane] = aim[last * N + lane] = -1 / target[last]
        _price(rows, size, width, dual, levels)
        count, work = _list(size, levels, levels, which), work + size * width
        for _ in range(FIT_STEPS):
            _gather(rows, width, which, count, levels, matrix)
            _aim(width, matrix, variances, wanted, aim)
            _price(rows, size, width, aim, aimed)
            work += size * width + count * width * (width + 4) // 2 + width**3 // 6
            count, wrong, fall = _list(size, levels, aimed, which), zero, zero
            for at in range(count):
                level, other = load(levels, which[at] * N), load(aimed, which[at] * N)
                wrong = most(wrong, fma(splat(-2), where_less(zero, level, other), other))
                fall = fma(most(level, zero), level - other, fall)
            if not any_less(splat(FIT_TOLERANCE), wrong):
                break
            slope = bend = zero
            for j in range(last):
                variance, step = load(variances, j * N), load(aim, j * N) - load(dual, j * N)
                slope = fma(variance * load(dual, j * N) - load(wanted, j * N), step, slope)
                bend = fma(variance * step, step, bend)
            going, length = where_less(splat(FIT_TOLERANCE), wrong, splat(1)), splat(1)
            for _ in range(FIT_STEPS):
                rise, curvature = _slopes(which, count, levels, aimed, length)
                rise = rise + fma(length, bend, slope)
                going = where_less(fall - slope, rise, going)
                if not any_less(zero, going):
                    break
                shorter = most(length - rise / (bend + curvature), splat(SHORTEST_STEP) * length)
                length = length + where_less(zero, going, shorter - length)
            for j in range(last):
                store(dual, j * N, fma(length, load(aim, j * N) - load(dual, j * N), load(dual, j * N)))
            count = 0
            for k in range(size):
                level = fma(length, load(aimed, k * N) - load(levels, k * N), load(levels, k * N))
                store(levels, k * N, level)
                which[count] = k
                count += any_less(zero, level)
        for j in range(last):
            store(dual, j * N, load(aim, j * N))
        for at in range(count):
            k = which[at]
            for lane in range(min(N, -(-(pixels - turn) // stretch))):
                found[k, lane * stretch + turn] = max(aimed[k * N + lane], 0.0) * units[k]
    return work

"""The fused CPU kernel for a round's P-PDS iterations; `ArrayEngine.iterate` states the equations.

All iterations share one sweep down the tile, each a row behind the one before, so a row is
fetched from memory once a round.
"""

import numpy as np

from scene_unmix.solver.engines.jit import Pointer, kernel
from scene_unmix.solver.engines.simd import LANES, fma, least, load, most, pointer, root, shift, splat, store
from scene_unmix.solver.planes import Planes

PANEL = 4  # matrix rows multiplied at once; matrices and scratch rows are padded to a multiple
_VALID, _DOWN, _ACROSS, _FIRST = Planes.VALID, Planes.LINK_DOWN, Planes.LINK_ACROSS, Planes.FIRST


@kernel
def _multiply(matrix: Pointer, rows: int, inner: int, source: Pointer, target: Pointer, width: int) -> None:
    for x in range(0, width, LANES):
        for row in range(0, rows, PANEL):
            first = second = third = fourth = splat(0)
            for j in range(inner):
                values = load(source, j * width + x)
                at = row * inner + j
                first = fma(splat(matrix[at]), values, first)
                second = fma(splat(matrix[at + inner]), values, second)
                third = fma(splat(matrix[at + 2 * inner]), values, third)
                fourth = fma(splat(matrix[at + 3 * inner]), values, fourth)
            store(target, row * width + x, first)
            store(target, (row + 1) * width + x, second)
            store(target, (row + 2) * width + x, third)
            store(target, (row + 3) * width + x, fourth)


@kernel
def _adjoint(row: Pointer, above: Pointer, first: int, count: int, target: Pointer, width: int) -> None:
    """D' of the `count` down planes from `first` on and the across planes after them.

    Reading left of column 0 lands on the zero padding that ends the plane before.
    """
    for x in range(0, width, LANES):
        up, down = load(above, _DOWN * width + x), load(row, _DOWN * width + x)
        left, right = load(row, _ACROSS * width + x - 1), load(row, _ACROSS * width + x)
        for k in range(count):
            vertical = (first + k) * width + x
            horizontal = vertical + count * width
            inflow = fma(up, load(above, vertical), left * load(row, horizontal - 1))
            outflow = fma(down, load(row, vertical), right * load(row, horizontal))
            store(target, k * width + x, inflow - outflow)


@kernel
def _start_row(
    row: Pointer, members: int, ridge: Pointer, weight: float, offset: Pointer, scratch: Pointer, width: int
) -> None:
    abundance = shift(row, _FIRST * width)
    force, sign_dual = shift(abundance, members * width), shift(abundance, 2 * members * width)
    _multiply(ridge, members, members, abundance, scratch, width)
    tiny = splat(1e-20)
    for k in range(members):
        for x in range(0, width, LANES):
            at = k * width + x
            value = fma(splat(weight), load(force, at), load(offset, at)) - load(scratch, at)
            store(force, at, value * load(row, _VALID * width + x))
            # Values that decay to zero would otherwise end as slow subnormal numbers.
            store(sign_dual, at, load(sign_dual, at) + tiny - tiny)
            store(abundance, at, load(abundance, at) + tiny - tiny)


@kernel
def _move_row(
    row: Pointer,
    members: int,
    move: Pointer,
    bent: Pointer,
    ahead: Pointer,
    steps: Pointer,
    relax: float,
    width: int,
) -> None:
    abundance = shift(row, _FIRST * width)
    force, sign_dual = shift(abundance, members * width), shift(abundance, 2 * members * width)
    forward, backward, zero = splat(relax), splat(-relax), splat(0)
    for k in range(members):
        step = splat(steps[k])
        for at in range(k * width, (k + 1) * width, LANES):
            current, change, dual = load(abundance, at), load(move, at), load(sign_dual, at)
            extrapolated = fma(splat(2), change, current)
            store(ahead, at, extrapolated)
            store(abundance, at, fma(forward, change, current))
            store(force, at, fma(backward, load(bent, at), load(force, at)))
            store(sign_dual, at, fma(forward, least(fma(step, extrapolated, dual), zero) - dual, dual))


@kernel
def _clip_duals(
    row: Pointer,
    first: int,
    count: int,
    here: Pointer,
    below: Pointer,
    steps: Pointer,
    keep: float,
    bound: float,
    relax: float,
    width: int,
) -> None:
    high, low, forward, kept = splat(bound), splat(-bound), splat(relax), splat(keep)
    for k in range(count):
        step = splat(steps[k])
        down, across = shift(row, (first + k) * width), shift(row, (first + count + k) * width)
        for x in range(0, width, LANES):
            value = load(here, k * width + x)
            dual = load(down, x)
            change = (load(below, k * width + x) - value) * load(row, _DOWN * width + x)
            store(down, x, fma(forward, most(least(fma(step, change, dual) * kept, high), low) - dual, dual))
            dual = load(across, x)
            change = (load(here, k * width + x + 1) - value) * load(row, _ACROSS * width + x)
            store(
                across, x, fma(forward, most(least(fma(step, change, dual) * kept, high), low) - dual, dual)
            )


@kernel
def _project_duals(
    row: Pointer,
    first: int,
    count: int,
    here: Pointer,
    below: Pointer,
    step: float,
    keep: float,
    bound: float,
    relax: float,
    scratch: Pointer,
    width: int,
) -> None:
    down, across = shift(row, first * width), shift(row, (first + count) * width)
    radius, stay = splat(bound / keep), splat(1 - relax)
    for x in range(0, width, LANES):
        step_down = splat(step) * load(row, _DOWN * width + x)
        step_across = splat(step) * load(row, _ACROSS * width + x)
        squares = splat(0)
        for k in range(count):
            at = k * width + x
            value = load(here, at)
            vertical = fma(step_down, load(below, at) - value, load(down, at))
            horizontal = fma(step_across, load(here, at + 1) - value, load(across, at))
            store(scratch, 2 * k * LANES, vertical)
            store(scratch, (2 * k + 1) * LANES, horizontal)
            squares = squares + fma(vertical, vertical, horizontal * horizontal)
        scale = splat(relax * bound) / most(root(squares), radius)
        for k in range(count):
            at = k * width + x
            store(down, at, fma(scale, load(scratch, 2 * k * LANES), stay * load(down, at)))
            store(across, at, fma(scale, load(scratch, (2 * k + 1) * LANES), stay * load(across, at)))


@kernel
def sweep(
    state: np.ndarray,
    offset: np.ndarray,
    matrices: tuple[np.ndarray, ...],
    member_steps: np.ndarray,
    channel_steps: np.ndarray,
    scalars: tuple[float, ...],
    grouped: bool,
    scratch: np.ndarray,
    lookahead: np.ndarray,
    blank: np.ndarray,
) -> None:
    """`lookahead` is (iteration, row parity, B or K B, channel, x) and `blank` a row of zeros."""
    height, planes, width = state.shape
    members, channels, iterations = member_steps.shape[1], len(channel_steps), len(lookahead)
    ridge, curvature, inverse = pointer(matrices[0]), pointer(matrices[1]), pointer(matrices[2])
    operator, transposed = pointer(matrices[3]), pointer(matrices[4])
    weight, relax, keep, map_bound, image_bound = scalars
    sign_step = pointer(member_steps)
    map_step = shift(sign_step, members)
    image_step = pointer(channel_steps)
    size = scratch.shape[1] * width
    one = pointer(scratch)
    two, three = shift(one, size), shift(one, 2 * size)
    maps, images = _FIRST + 3 * members, _FIRST + 5 * members

    for front in range(height + iterations):
        for level in range(max(0, front - height), min(iterations, front + 1)):
            y = front - level
            row = shift(pointer(state), y * planes * width)
            above = shift(row, -planes * width) if y else pointer(blank)
            ahead = shift(pointer(lookahead), (2 * level + y % 2) * 2 * size)
            behind = shift(pointer(lookahead), (2 * level + 1 - y % 2) * 2 * size)
            if y < height:
                if level == 0:
                    _start_row(row, members, ridge, weight, pointer(offset), one, width)
                _adjoint(row, above, images, channels, one, width)
                _multiply(transposed, members, channels, one, two, width)
                _adjoint(row, above, maps, members, one, width)
                force = shift(row, (_FIRST + members) * width)
                for at in range(0, members * width, LANES):
                    push = load(force, at) - load(force, members * width + at)
                    store(one, at, push - load(one, at) - load(two, at))
                _multiply(inverse, members, members, one, two, width)
                _multiply(curvature, members, members, two, three, width)
                _move_row(row, members, two, three, ahead, sign_step, relax, width)
                _multiply(operator, channels, members, ahead, shift(ahead, size), width)
            if y == 0:
                continue
            _clip_duals(above, maps, members, behind, ahead, map_step, keep, map_bound, relax, width)
            here, below = shift(behind, size), shift(ahead, size)
            if grouped:
                step = image_step[0]
                _project_duals(
                    above, images, channels, here, below, step, keep, image_bound, relax, one, width
                )
            else:
                _clip_duals(above, images, channels, here, below, image_step, keep, image_bound, relax, width)

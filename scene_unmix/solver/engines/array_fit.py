"""The library's fit by Newton's method on its dual, in whole-array operations. See `Engine.fit_library`."""

from types import ModuleType

import numpy as np

from scene_unmix.solver.engines.base import FIT_STEPS, FIT_TOLERANCE, SHORTEST_STEP
from scene_unmix.solver.planes import Array

_AT_ONCE = 2**18  # values in the products behind the pixels' matrices, or as many as the answer has


def solve(xp: ModuleType, table: Array, units: Array, targets: Array) -> Array:
    found = xp.zeros((len(table), len(targets)), dtype=np.float32)
    count = max(max(_AT_ONCE, found.size) // table.size, 1)
    for start in range(0, len(targets), count):
        amounts = _amounts(xp, table, targets[start : start + count])
        found[:, start : start + count] = (amounts * units).T.astype(np.float32)
    return found


def _amounts(xp: ModuleType, table: Array, targets: Array) -> Array:
    rows, costs, wanted, scales = table[:, :-1], table[:, -1], targets[:, :-1], targets[:, -1:]
    variances = xp.where(xp.arange(rows.shape[1]) > 0, scales, 1.0)
    dual, prices = xp.zeros(wanted.shape), costs / scales
    levels = -prices
    for _ in range(FIT_STEPS):
        # The optimum if just the spectra that are in now stayed in.
        active = levels > 0
        matrices = xp.matmul(rows.T * active[:, None], rows) + xp.eye(rows.shape[1]) * variances[:, None]
        right = wanted + xp.matmul(active * prices, rows)
        # Each equation in its own scale, or a very bright pixel's would mislead the choice of pivots.
        aim = xp.linalg.solve(matrices / variances[..., None], (right / variances)[..., None])[..., 0]
        aimed = xp.matmul(aim, rows.T) - prices
        going = xp.where(active, -aimed, aimed).max(axis=1, keepdims=True) > FIT_TOLERANCE
        if not going.any():
            break
        # Other spectra come in on the way there, so the step is cut until it overshoots by little.
        step, change = aim - dual, aimed - levels
        slope = ((variances * dual - wanted) * step).sum(axis=1, keepdims=True)
        bend = (variances * step * step).sum(axis=1, keepdims=True)
        limit = -slope - (active * levels * change).sum(axis=1, keepdims=True)
        length = xp.ones(scales.shape)
        for _ in range(FIT_STEPS):
            amounts = xp.maximum(levels + length * change, 0)
            rise = slope + length * bend + (amounts * change).sum(axis=1, keepdims=True)
            going = going & (rise > limit)
            if not going.any():
                break
            curvature = bend + ((amounts > 0) * change * change).sum(axis=1, keepdims=True) + 1e-300
            length = xp.where(going, xp.maximum(length - rise / curvature, SHORTEST_STEP * length), length)
        dual, levels = dual + length * step, levels + length * change
    return xp.maximum(aimed, 0)

"""What the kernels compute, in plain float64 NumPy that shares no code with any engine."""

import numpy as np

from scene_unmix.solver.engines.base import BLOCK, LARGEST, SURVEY_CLIP
from scene_unmix.solver.planes import Planes


def weighted(block, bands, band_weight):
    values = block[..., bands].astype(np.float64) * band_weight
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def residual(values, abundance, fit):
    return values - fit.stripe - np.einsum("ykx,kb->yxb", abundance.astype(np.float64), fit.spectra)


def cube_pass(values, abundance, fit):
    """The pull, then the fields of PassSums."""
    r = residual(values, abundance, fit)
    clipped = np.nan_to_num(np.clip(r, -fit.threshold, fit.threshold))
    return (
        np.einsum("yxb,kb->ykx", clipped, fit.spectra),
        clipped.sum(axis=0),
        (np.abs(r) < fit.threshold).sum(axis=0),
        (clipped**2).sum(axis=(0, 2)),
        np.nansum(np.abs(r - clipped), axis=(0, 2)),
    )


def survey(values, abundance, fit, band_scale, outlier_level, corner):
    r = residual(values, abundance, fit)
    rows, cols, bands = r.shape
    blocks = np.zeros(((rows - 1 + corner[0]) // BLOCK + 1, (cols - 1 + corner[1]) // BLOCK + 1, bands))
    for y, x in np.argwhere(~np.isnan(r).all(axis=2)):
        limit = max(SURVEY_CLIP * np.nanmean(np.abs(r[y, x])), fit.threshold)
        blocks[(y + corner[0]) // BLOCK, (x + corner[1]) // BLOCK] += np.nan_to_num(
            r[y, x].clip(-limit, limit)
        )
    return (
        np.nansum((r * band_scale) ** 2, axis=2),
        (np.abs(r) > outlier_level).sum(axis=2),
        np.nansum(r.clip(-fit.threshold, fit.threshold) ** 2, axis=2),
        blocks,
    )


def iterate(state, step, offset):
    """The state after a round. Variables are (plane, pixel), and D is a matrix on the pixels."""
    rows, count, cols = state.shape
    at, pixels = step.planes, rows * cols
    flat = state.transpose(1, 0, 2).reshape(count, pixels).astype(np.float64)
    eye = np.eye(pixels)
    down = flat[Planes.LINK_DOWN, :, None] * (np.eye(pixels, k=cols) - eye)
    across = flat[Planes.LINK_ACROSS, :, None] * (np.eye(pixels, k=1) - eye)
    a, force, z1 = flat[at.abundance], flat[at.pull], flat[at.sign_dual]
    z2 = np.stack([flat[part] for part in at.map_duals])
    z3 = np.stack([flat[part] for part in at.image_duals])

    def d(field):
        return np.stack([field @ down.T, field @ across.T])

    def d_transposed(dual):
        return dual[0] @ down + dual[1] @ across

    first = a
    opening = (step.data_weight * force + np.tile(offset, rows) - step.ridge @ a) * flat[Planes.VALID]
    for _ in range(step.iterations):
        force = opening - step.curvature @ (a - first)
        new_a = a + step.inverse @ (force - z1 - d_transposed(z2) - step.operator.T @ d_transposed(z3))
        b = 2 * new_a - a
        new_z1 = np.minimum(z1 + step.sign_step[:, None] * b, 0)
        new_z2 = np.clip(step.keep * (z2 + step.map_step[:, None] * d(b)), -step.map_bound, step.map_bound)
        new_z3 = step.keep * (z3 + step.image_step * d(step.operator @ b))
        if step.grouped and at.channels:
            new_z3 /= np.maximum(np.sqrt((new_z3**2).sum(axis=(0, 1))) / step.image_bound, 1)
        else:
            new_z3 = new_z3.clip(-step.image_bound, step.image_bound)
        pairs = (a, new_a), (z1, new_z1), (z2, new_z2), (z3, new_z3)
        a, z1, z2, z3 = (old + step.relaxation * (new - old) for old, new in pairs)
    force = opening - step.curvature @ (a - first)
    planes = np.vstack([flat[: Planes.FIRST], a, force, z1, *z2, *z3])
    return planes.reshape(count, rows, cols).transpose(1, 0, 2)

"""The paper's eight noise cases, drawn so that a value depends on its place and not on its chunk."""

from dataclasses import dataclass
from itertools import product

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from scene_unmix.core.windows import window_at, within
from scene_unmix.errors import InputError

CELL = 32  # each CELL x CELL square of the scene has a random stream of its own
STRIPE_PEAK = 0.3


@dataclass(frozen=True)
class NoiseCase:
    sigma: tuple[float, float]  # the range from which each band draws its Gaussian level
    impulse_rate: float = 0.0
    striped: bool = False


CASES = {
    0: NoiseCase((0, 0)),
    1: NoiseCase((0.05, 0.05)),
    2: NoiseCase((0.1, 0.1)),
    3: NoiseCase((0.05, 0.05), 0.05),
    4: NoiseCase((0.05, 0.05), 0.1),
    5: NoiseCase((0.05, 0.05), 0.05, striped=True),
    6: NoiseCase((0.1, 0.1), 0.05, striped=True),
    7: NoiseCase((0.1, 0.2)),
    8: NoiseCase((0.1, 0.2), 0.05, striped=True),
}


@dataclass(frozen=True)
class NoisyScene:
    """A degraded cube and what was done to it."""

    scene: xr.DataArray  # lazy, (y, x, band)
    stripe: xr.DataArray  # (band, x)
    noise_sigma: xr.DataArray  # (band)


def add_noise(clean: ArrayLike, case: int = 5, seed: int = 0) -> NoisyScene:
    """Add Gaussian noise, column stripes, then salt and pepper, to a (y, x, band) cube scaled 0 to 1."""
    if case not in CASES:
        raise InputError(f"there is no noise case {case!r}: choose 1 to 8, or 0 for no noise")
    cube = with_dims(clean, ("y", "x", "band"), "the cube to which noise is added")
    _, columns, bands = cube.shape
    recipe, rng = CASES[case], np.random.default_rng([seed, 2])
    sigma = rng.uniform(*recipe.sigma, bands).astype(np.float32)
    stripe = _stripes(rng, (columns, bands)) if recipe.striped else np.zeros((columns, bands), np.float32)
    values = da.asarray(cube.data).astype(np.float32).rechunk({2: -1})
    if case:
        values = da.map_blocks(
            _degrade,
            values,
            da.from_array(stripe, chunks=values.chunks[1:]),
            sigma=sigma,
            rate=recipe.impulse_rate,
            seed=seed,
            meta=np.empty((0, 0, 0), np.float32),
        )
    return NoisyScene(
        cube.copy(data=values),
        xr.DataArray(stripe.T, dims=("band", "x")),
        xr.DataArray(sigma, dims="band"),
    )


def with_dims(values: ArrayLike, dims: tuple[str, ...], noun: str) -> xr.DataArray:
    try:
        return (
            values.transpose(*dims) if isinstance(values, xr.DataArray) else xr.DataArray(values, dims=dims)
        )
    except ValueError:
        raise InputError(f"{noun} must be an array with the dimensions ({', '.join(dims)})") from None


def _stripes(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    offsets = rng.normal(0, 0.05, shape) + (rng.random(shape) < 0.05) * rng.uniform(-0.2, 0.2, shape)
    return (STRIPE_PEAK * offsets / np.abs(offsets).max()).astype(np.float32)


def _degrade(
    clean: np.ndarray, stripe: np.ndarray, sigma: np.ndarray, rate: float, seed: int, block_info: dict
) -> np.ndarray:
    rows, columns, _ = block_info[0]["array-location"]
    block, noisy = (slice(*rows), slice(*columns)), clean + stripe
    for i, j in product(*(range(start // CELL, -(-stop // CELL)) for start, stop in (rows, columns))):
        cell, shape = window_at((i * CELL, j * CELL), (CELL, CELL)), (CELL, CELL, len(sigma))
        rng = np.random.Generator(np.random.SFC64([seed, 3, i, j]))
        part, drawn = noisy[within(cell, block)], within(block, cell)
        part += sigma * rng.standard_normal(shape, np.float32)[drawn]
        if rate:
            draw = rng.random(shape, np.float32)[drawn]
            hit = (draw < rate) & ~np.isnan(part)
            part[hit] = draw[hit] < rate / 2
    return noisy

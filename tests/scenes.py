"""Scenes with a known truth, as plain arrays."""

import numpy as np

import scene_unmix as su
from scene_unmix.evaluate.synthetic import add_noise, make_scene


def truth(shape=(48, 40), bands=100, materials=4, library_size=10, seed=0, smoothness=6.0):
    """Abundances (y, x, endmember) and their library (endmember, band)."""
    made = make_scene(shape, bands, materials, library_size, seed=seed, smoothness=smoothness)
    maps = made.abundance.compute(scheduler="synchronous").transpose("y", "x", "endmember")
    return maps.values.copy(), made.library.values.astype(np.float32)


def degraded(maps, library, case, seed=0):
    return add_noise(maps @ library, case, seed).scene.compute(scheduler="synchronous").values


def with_noise(maps, library, sigma, seed=0):
    clean = maps @ library
    return (clean + sigma * np.random.default_rng(seed).standard_normal(clean.shape)).astype(np.float32)


def solved(cube, library, **options):
    """The abundances (y, x, endmember) and the whole result."""
    result = su.unmix(cube, library, workers=0, **options)
    return result["abundance"].transpose("y", "x", "endmember").values, result


def found(result):
    return np.flatnonzero(result["peak_abundance"].values > 0).tolist()

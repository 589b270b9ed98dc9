"""Landsat 4 to 9 are one series."""

import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.matching.match import match_library
from tests.matching.test_scale import LAND, NM

LIBRARY = su.open_library(LAND[[0, 1, 3]], wavelengths=NM)
TRUTH = np.random.default_rng(0).dirichlet(np.ones(3), (12, 12))


def seen_by(sensor, count):
    blank = su.open_scene(np.ones((1, 1, count)), sensor=sensor)
    spectra = match_library(blank, LIBRARY, np.ones((1, count)), rescale=False).spectra
    return su.open_scene(TRUTH @ spectra, sensor=sensor)


@pytest.mark.parametrize("order", [1, -1])
def test_one_landsat_follows_another_on_the_six_like_bands(order):
    first, second = (seen_by("landsat-5", 6), seen_by("landsat-8", 7))[::order]
    result = su.unmix(second, LIBRARY, like=su.unmix(first, LIBRARY))
    assert result.wavelength.values.tolist() == second.wavelength.values[-6:].tolist()
    assert np.abs(result.abundance.transpose("y", "x", "endmember") - TRUTH).mean() < 0.01

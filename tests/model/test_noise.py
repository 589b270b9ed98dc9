import numpy as np
import pytest

from scene_unmix.evaluate.metrics import sre
from tests.scenes import degraded, solved, truth, with_noise

MAPS, LIBRARY = truth((64, 48))


def test_each_bands_noise_level_is_found_among_impulses():
    sigma = np.geomspace(0.01, 0.08, 100)
    cube = with_noise(MAPS, LIBRARY, sigma)
    cube[np.random.default_rng(1).random(cube.shape) < 0.03] = 1
    np.testing.assert_allclose(solved(cube, LIBRARY)[1]["noise_sigma"], sigma, rtol=0.2)


def test_more_outliers_bring_a_lower_threshold_and_are_counted():
    clean, salted = (solved(degraded(MAPS, LIBRARY, case), LIBRARY)[1] for case in (1, 4))
    assert salted.attrs["outlier_threshold"] < 1.5 < 2.3 < clean.attrs["outlier_threshold"]
    assert clean["outlier_fraction"].mean() < 0.002
    assert salted["outlier_fraction"].mean() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("case", range(9))
def test_stripes_are_found_only_where_they_are(case):
    cube = degraded(MAPS, LIBRARY, case)
    striped = case in (5, 6, 8)
    assert solved(cube, LIBRARY)[1].attrs["stripes"] == ("columns" if striped else "none")
    assert solved(cube.swapaxes(0, 1), LIBRARY)[1].attrs["stripes"] == ("rows" if striped else "none")


@pytest.mark.parametrize("level", [0.005, 0.05, 0.2])
def test_the_stripe_field_is_recovered_from_faint_to_overwhelming(level):
    stripe = np.random.default_rng(2).normal(0, level, (48, 100)).astype(np.float32)
    result = solved(with_noise(MAPS, LIBRARY, 0.01) + stripe, LIBRARY)[1]
    assert result.attrs["converged"]
    assert sre((stripe - stripe.mean(axis=0)).T, result["stripe"].values) > 10


def test_one_bad_detector_element_is_a_stripe():
    cube = with_noise(MAPS, LIBRARY, 0.01)
    cube[:, 7, 50] += 0.2
    assert solved(cube, LIBRARY)[1]["stripe"].values[50, 7] == pytest.approx(0.2, abs=0.02)


def test_wild_values_move_nothing():
    cube = with_noise(MAPS, LIBRARY, 0.02)
    spiked = np.where(np.random.default_rng(3).random(cube.shape) < 0.002, np.float32(1e6), cube)
    assert sre(MAPS, solved(spiked, LIBRARY)[0]) > sre(MAPS, solved(cube, LIBRARY)[0]) - 1

import numpy as np

from scene_unmix.matching.resample import resample

FINE = np.arange(350.0, 2501.0)


def dip(wavelength, width):
    """An absorption line of fixed area, as a sensor sees it that widens it to `width`."""
    return 0.5 - 4 / width * np.exp(-4 * np.log(2) * ((wavelength - 2200) / width) ** 2)


def test_a_line_is_widened_by_the_sensor():
    target = np.arange(2103.3, 2300, 7.4)
    seen = resample(dip(FINE, 20)[None], FINE, None, target, np.full(len(target), 15.0))
    np.testing.assert_allclose(seen[0], dip(target, 25), atol=1e-4)


def test_the_librarys_own_width_is_not_added_again():
    target = np.arange(2103.3, 2300, 7.4)
    measured = dip(FINE, np.hypot(20, 12))[None]
    seen = resample(measured, FINE, np.full(len(FINE), 12.0), target, np.full(len(target), 15.0))
    np.testing.assert_allclose(seen[0], dip(target, 25), atol=3e-4)


def test_order_and_repeats_do_not_matter():
    source = np.r_[FINE, FINE[300:320]]
    order = np.random.default_rng(0).permutation(len(source))
    target = np.array([900.0, 655.5, 660, 2200])
    expected = resample(dip(FINE, 900)[None], FINE, None, target, None)
    np.testing.assert_allclose(
        resample(dip(source[order], 900)[None], source[order], None, target, None), expected
    )


def test_nothing_is_invented_beyond_the_ends_in_gaps_or_in_holes():
    source = np.r_[400:1301:10, 1500:2001:10].astype(float)
    values = np.tile(source / 4000, (2, 1))
    values[1, (source > 700) & (source < 800)] = np.nan
    target = np.array([399, 400, 555, 705, 750, 1305, 1400, 2000, 2001.0])
    seen = resample(values, source, None, target, np.full(len(target), 10.0))
    assert np.isfinite(seen).tolist() == [[0, 1, 1, 1, 1, 0, 0, 1, 0], [0, 1, 1, 0, 0, 0, 0, 1, 0]]
    np.testing.assert_allclose(seen[0, np.isfinite(seen[0])], target[np.isfinite(seen[0])] / 4000)

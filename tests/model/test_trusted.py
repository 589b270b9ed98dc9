"""Pixels and bands that the library cannot speak for."""

import numpy as np
import pytest
import xarray as xr

import scene_unmix as su
from tests.scenes import cover_error, rough, truth, with_noise

pytestmark = pytest.mark.filterwarnings("ignore::scene_unmix.ResultWarning")
CUBE, LIBRARY, _ = rough()
ALONG = np.linspace(0, 1, CUBE.shape[-1])


@pytest.fixture(scope="module")
def clear():
    return su.unmix(CUBE, LIBRARY)


def having(result, name):
    attrs = result["flags"].attrs
    return result["flags"].values & attrs["flag_masks"][attrs["flag_meanings"].split().index(name)] > 0


@pytest.mark.parametrize("rows", [3, 16])
@pytest.mark.parametrize(
    "cover", [1.0 + 0 * ALONG, 0.9 * np.exp(-((ALONG / 0.4) ** 4))], ids=["cloud", "snow"]
)
def test_cloud_is_flagged_counted_apart_and_has_no_say(clear, rows, cover):
    cube = CUBE.copy()
    cube[:rows] = cover * np.random.default_rng(0).uniform(0.95, 1.05, (rows, 40, 1))
    found = su.unmix(cube, LIBRARY)
    flagged = found["flags"].values > 0
    assert flagged[:rows].mean() > 0.95 and flagged[rows:].mean() < 0.05
    assert cover_error(found["class_fraction"][:, rows:], clear["class_fraction"].values[:, rows:]) < 0.8
    assert found.attrs["flagged_pixels"] == flagged.sum()
    np.testing.assert_allclose(
        found["class_cover"], found["class_fraction"].values[:, ~flagged].mean(1), 1e-5
    )


def test_each_reason_has_its_bit_and_its_count():
    cube = CUBE.copy()
    cube[0, :2], cube[1, :3, :50], cube[2, :4] = np.nan, np.nan, 2.5 * cube[2, :4]
    cube[3, :5] *= 0.1
    cube[4, :6] *= 1 + 0.6 * np.sin(40 * ALONG)
    found = su.unmix(cube, LIBRARY, tile=20)
    for row, name in enumerate(["no_data", "few_bands", "too_bright", "too_dark", "poor_fit"]):
        assert having(found, name)[row, : row + 2].all() and having(found, name).mean() < 0.03
        assert found["flag_pixels"].sel(flag=name) == having(found, name).sum()


def test_bands_that_nothing_fits_are_left_out_and_named(clear):
    cube, wavelength = CUBE.copy(), {"wavelength": ("band", 400 + 25 * np.arange(80.0))}
    cube[..., 40:43] = np.random.default_rng(0).normal(0.01, 0.01, (48, 40, 3))
    scene = xr.DataArray(cube, dims=("y", "x", "band"), coords=wavelength)
    found = su.unmix(scene, LIBRARY.assign_coords(wavelength))
    assert found.attrs["unfit_wavelengths"] == [1400, 1425, 1450] and found.sizes["band"] == 77
    assert "Left out 3 bands that no mixture fits: 1400-1450 nm." in found.attrs["notes"]
    assert cover_error(found["class_fraction"], clear["class_fraction"].values) < 0.7
    assert clear.attrs["unfit_bands"] == []


def test_a_library_that_misses_the_whole_scene_flags_it():
    shapes = np.cos(np.pi * np.outer([3, 5, 7], ALONG))
    assert (
        having(
            su.unmix(CUBE, 0.3 + 0.25 * shapes * [[1], [-1], [1]] + 0.2 * np.sign(0.3 - ALONG)), "poor_fit"
        ).mean()
        > 0.5
    )


def test_cloud_has_no_say_in_the_stripes_whatever_the_tiling():
    striped = CUBE + np.random.default_rng(0).normal(0, 0.005, CUBE.shape[1:]).astype(np.float32)
    clouded, masked = striped.copy(), striped.copy()
    clouded[:30, 8:28], masked[:30, 8:28] = 1.4 - 0.5 * ALONG, np.nan
    found = su.unmix(clouded, LIBRARY, tol=1e-4)
    expected = su.unmix(masked, LIBRARY, like=found, tol=1e-4)
    assert np.abs(found["stripe"] - expected["stripe"]).mean() < 0.02 * np.abs(expected["stripe"]).mean()
    tiled = su.unmix(clouded, LIBRARY, tol=1e-4, tile=(17, 13))
    np.testing.assert_allclose(tiled["abundance"], found["abundance"], atol=1e-4)


def test_wild_pixels_do_not_keep_the_rounds_from_ending():
    maps, library = truth()
    cube = with_noise(maps, library, 0.004)
    cube[3:9, 4:9] *= 20
    found = su.unmix(cube, library)
    assert found.attrs["converged"] and found.attrs["rounds"] < 40 and found.attrs["flagged_pixels"] == 30

"""like= reuses an earlier result's choices."""

import numpy as np
import pytest
import xarray as xr

import scene_unmix as su
from scene_unmix.errors import InputError
from tests.run.runs import inputs
from tests.scenes import degraded, rough, truth

CUBE, LIBRARY, _ = rough()


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    su.unmix(CUBE, LIBRARY, output=(path := tmp_path_factory.mktemp("like") / "first.zarr"))
    return path


def test_a_crop_matches_the_whole(first):
    whole, crop = su.open_result(first), su.unmix(CUBE[30:, :15], LIBRARY, like=first)
    assert crop.attrs["choices"] == whole.attrs["choices"]
    np.testing.assert_allclose(crop["abundance"], whole["abundance"][:, 30:, :15], atol=1e-3)


def test_a_noisy_crop_matches_away_from_its_edge():
    maps, library = truth((60, 50))
    cube = degraded(maps, library, 3)
    whole = su.unmix(cube, library, regularizer="none", tol=1e-4)
    crop = su.unmix(cube[:40], library, like=whole, tol=1e-4)
    assert crop.attrs["regularizer"] == "none"
    np.testing.assert_allclose(crop["abundance"][:, :25], whole["abundance"][:, :25], atol=2e-3)


def test_a_band_that_the_new_scene_lacks_is_done_without(first):
    cube = CUBE.copy()
    cube[..., 7] = np.nan
    found = su.unmix(cube, LIBRARY, like=first)
    assert found.sizes["band"] == 79
    assert np.abs(found["class_fraction"] - su.open_result(first)["class_fraction"]).mean() < 0.003


@pytest.mark.parametrize(
    ("scene", "library", "options", "cause"),
    [
        (CUBE, LIBRARY[1:], {}, "other spectra"),
        (CUBE, LIBRARY.copy(data=LIBRARY.values[::-1]), {}, "spectra differ"),
        (CUBE[..., :60], LIBRARY[:, :60], {}, "more bands"),
        (CUBE * 1e4, LIBRARY, {}, "times as large"),
        (CUBE, LIBRARY, {"mixing": "intimate"}, "mixing='linear'"),
        (CUBE, LIBRARY, {"stripes": "rows"}, "stripes='none'"),
        (CUBE, LIBRARY, {"noise_sigma": 0.1}, "noise_sigma"),
        (CUBE, LIBRARY, {"model": su.Constrained(epsilon=1)}, "model="),
    ],
)
def test_what_does_not_go_together_is_refused(first, scene, library, options, cause):
    with pytest.raises(InputError, match=cause):
        su.unmix(scene, library, like=first, **options)


def test_another_sensor_is_refused():
    def inputs(start):
        bands = {"wavelength": ("band", start + 25 * np.arange(80.0))}
        return xr.DataArray(CUBE[:9], dims=("y", "x", "band"), coords=bands), LIBRARY.assign_coords(bands)

    earlier = su.unmix(*inputs(400))
    assert su.unmix(*inputs(402), like=earlier).attrs["choices"] == earlier.attrs["choices"]
    with pytest.raises(InputError, match="up to 50 nm"):
        su.unmix(*inputs(450), like=earlier)


def test_a_result_without_choices_is_refused(first):
    with pytest.raises(InputError, match="records its choices"):
        su.unmix(
            CUBE, LIBRARY, like=su.open_result(first).drop_attrs(deep=False).assign_attrs(format_version=1)
        )


def test_resuming_notices_other_choices(first):
    with pytest.raises(InputError, match="setting like has changed"):
        su.unmix(CUBE, LIBRARY, like=su.open_result(first), output=first, resume=True)


@pytest.mark.parametrize(
    ("made_with", "default"),
    [({"regularizer": "sstv"}, {"regularizer": "htv"}), ({"screen": False}, {"screen": True})],
)
@pytest.mark.parametrize("function", [su.unmix, su.plan])
def test_a_default_that_is_given_conflicts_like_any_other_value(function, made_with, default):
    like = su.unmix(*inputs((12, 14)), **made_with)
    with pytest.raises(InputError, match=f"was made with {next(iter(default))}="):
        function(*inputs((12, 14)), like=like, **default)
    assert made_with.items() <= su.unmix(*inputs((12, 14)), like=like).attrs.items()

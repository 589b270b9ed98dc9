import numpy as np
import pytest
import xarray as xr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from scene_unmix.errors import InputError
from scene_unmix.evaluate.metrics import mpsnr, mssim, probability_of_success, rmse, sre

pytestmark = pytest.mark.filterwarnings("error")

TRUE = np.array([[[1.0, 0.0]], [[0.0, 2.0]]])
ESTIMATE = np.array([[[0.5, 0.0]], [[0.0, 0.5]]])


def maps(values, names):
    return xr.DataArray(values, dims=("endmember", "y", "x"), coords={"endmember": list(names)})


@pytest.fixture
def cubes():
    rng = np.random.default_rng(0)
    true = rng.random((24, 30, 3))
    return true, true + rng.normal(size=true.shape) * [0.01, 0.1, 0.3]


def test_abundance_scores_match_hand_computed_values():
    assert sre(TRUE, ESTIMATE) == pytest.approx(10 * np.log10(5 / 2.5))
    assert rmse(TRUE, ESTIMATE) == pytest.approx(np.sqrt(2.5 / 4))
    assert probability_of_success(TRUE, ESTIMATE) == 0.5  # relative errors of 0.25 and 0.5625
    assert probability_of_success(TRUE, ESTIMATE, threshold=0.6) == 1
    assert sre(TRUE, TRUE) == np.inf


def test_cube_scores_match_scikit_image(cubes):
    true, noisy = cubes
    psnr = [peak_signal_noise_ratio(true[..., b], noisy[..., b], data_range=2) for b in range(3)]
    ssim = structural_similarity(
        true, noisy, data_range=2, channel_axis=-1, gaussian_weights=True, use_sample_covariance=False
    )
    assert mpsnr(true, noisy, data_range=2) == pytest.approx(np.mean(psnr))
    assert mssim(true, noisy, data_range=2) == pytest.approx(ssim)


@pytest.mark.parametrize("metric", [sre, rmse, probability_of_success])
def test_maps_are_matched_by_dimension_and_name(metric):
    shuffled = maps(ESTIMATE, "ab").isel(endmember=[1, 0]).transpose("x", "endmember", "y").chunk()
    assert metric(maps(TRUE, "ab"), shuffled) == pytest.approx(metric(TRUE, ESTIMATE))


@pytest.mark.parametrize("metric", [mpsnr, mssim])
def test_cubes_are_matched_by_dimension_and_empty_bands_left_out(metric, cubes):
    true, noisy = (xr.DataArray(cube, dims=("y", "x", "band")) for cube in cubes)
    holed = noisy.where(noisy.band != 1).transpose("band", "x", "y").chunk()
    assert metric(true, holed) == pytest.approx(metric(cubes[0][..., ::2], cubes[1][..., ::2]))


def test_tables_and_datasets_are_matched_by_name_in_any_case():
    true, found = maps(TRUE, "ab"), maps(ESTIMATE[::-1], "BA").rename(endmember="class")
    tables = [side.isel(y=0).to_pandas().T for side in (true, found)]
    for pair in (true, found), (true, found.to_dataset("class")), (tables[0], tables[1][::-1]):
        assert sre(*pair) == pytest.approx(sre(TRUE, ESTIMATE))
    assert rmse(tables[0].mean(), found.mean(("y", "x"))) == pytest.approx(
        rmse(TRUE.mean((1, 2)), ESTIMATE.mean((1, 2)))
    )


def test_an_unlisted_material_counts_as_zero_only_where_there_is_data():
    assert sre(maps(TRUE, "ab"), maps(TRUE[:1], "a")) == pytest.approx(10 * np.log10(5 / 4))
    assert sre(maps(TRUE, "ab"), maps([[[0.5, np.nan]]], "a")) == pytest.approx(10 * np.log10(4))


def test_pixels_without_data_are_left_out(cubes):
    holed = ESTIMATE * [1, np.nan]
    assert sre(TRUE, holed) == pytest.approx(10 * np.log10(4))
    assert probability_of_success(TRUE, holed) == 1
    true = cubes[0]
    assert mssim(true, np.where(true > 0.9, np.nan, true)) == pytest.approx(1)


def test_thin_images_and_unsigned_integers_are_scored(cubes):
    assert 0 < mssim(cubes[0][:1], cubes[1][:1]) < 1
    assert rmse(np.uint8([3]), np.uint8([1])) == 2


@pytest.mark.parametrize(
    ("truth", "estimate", "message"),
    [
        (TRUE, ESTIMATE[:1], "shape"),
        (maps(TRUE, "ab"), maps(ESTIMATE, "cd"), "labels"),
        (maps(TRUE, "ab"), maps(ESTIMATE, "ab").rename(x="column"), "dimensions"),
        (TRUE, ESTIMATE * np.nan, "nothing to score"),
    ],
)
def test_what_cannot_be_compared_is_refused(truth, estimate, message):
    with pytest.raises(InputError, match=message):
        sre(truth, estimate)

import numpy as np
import pytest
import xarray as xr

from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.evaluate.synthetic import add_noise, make_library, make_scene

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("chunks", [32, (13, 70), (45, 23)])
def test_values_do_not_depend_on_the_chunks(chunks):
    whole, split = (make_scene((45, 70), bands=12, case=8, chunks=c) for c in (256, chunks))
    assert split.scene.data.npartitions > 1
    xr.testing.assert_identical(whole.scene.rename(None), split.scene.rename(None))
    xr.testing.assert_equal(whole.abundance, split.abundance)


def test_the_seed_changes_everything():
    first, second = (make_scene((8, 8), bands=12, seed=seed) for seed in (0, 1))
    for part in ("scene", "library", "abundance", "stripe"):
        assert not np.allclose(getattr(first, part), getattr(second, part))


def test_case_0_is_the_library_times_the_abundances():
    made = make_scene((20, 9), bands=16, materials=3, library_size=7, case=0)
    truth = made.abundance.values
    np.testing.assert_allclose(made.scene, np.einsum("kyx,kb->yxb", truth, made.library), atol=1e-6)
    np.testing.assert_allclose(truth[:3].sum(0), 1, atol=1e-6)
    assert not truth[3:].any()


@pytest.mark.parametrize(
    ("case", "low", "high", "rate", "peak"),
    [
        (1, 0.05, 0.05, 0, 0),
        (2, 0.1, 0.1, 0, 0),
        (3, 0.05, 0.05, 0.05, 0),
        (4, 0.05, 0.05, 0.1, 0),
        (5, 0.05, 0.05, 0.05, 0.3),
        (6, 0.1, 0.1, 0.05, 0.3),
        (7, 0.1, 0.2, 0, 0),
        (8, 0.1, 0.2, 0.05, 0.3),
    ],
)
def test_each_case_has_the_published_noise(case, low, high, rate, peak):
    made = add_noise(np.full((80, 80, 20), 0.5), case)
    cube = made.scene.values
    assert [(cube == 0).mean(), (cube == 1).mean()] == pytest.approx([rate / 2] * 2, abs=0.002)
    gaussian = np.where((cube == 0) | (cube == 1), np.nan, cube - 0.5 - made.stripe.values.T)
    sigma = np.nanstd(gaussian, axis=(0, 1))
    np.testing.assert_allclose(sigma, made.noise_sigma, rtol=0.04)
    assert [sigma.min(), sigma.max()] == pytest.approx([low, high], rel=0.15)
    assert float(abs(made.stripe).max()) == pytest.approx(peak)


def test_no_data_stays_no_data():
    assert add_noise(np.full((9, 9, 9), np.nan), 4).scene.isnull().all()


def test_a_scene_far_larger_than_memory_can_be_made_and_sampled():
    made = make_scene((20_000, 20_000), bands=200, chunks=(2000, 100))
    assert made.scene.nbytes > 3e11
    assert made.abundance[:4, 0, -1].sum().compute() == pytest.approx(1)


def test_a_large_library_has_distinct_named_reflectances():
    library = make_library(600, bands=60)
    unit = library.values / np.linalg.norm(library, axis=1, keepdims=True)
    assert library.indexes["endmember"].is_unique
    assert 0 < library.min() < library.max() < 1
    assert np.triu(unit @ unit.T, 1).max() < np.cos(np.radians(1))
    xr.testing.assert_equal(library[:10], make_library(10, bands=60))


def test_given_maps_go_with_the_first_spectra_or_by_name():
    library, ones = make_library(3, bands=5), np.ones((1, 2, 4))
    named = xr.DataArray(ones, dims=("endmember", "y", "x"), coords={"endmember": ["soil 1"]})
    for spectra, maps, row in [(library.values, ones, 0), (library, named, 1)]:
        scene = make_scene(library=spectra, abundance=maps, case=0).scene
        np.testing.assert_array_equal(scene, np.broadcast_to(library[row], (2, 4, 5)))


@pytest.mark.parametrize(("packed", "dtype", "error"), [(False, "float32", 0), (True, "int16", 5.1e-5)])
def test_a_written_scene_reads_back(tmp_path, packed, dtype, error):
    made, path = make_scene((20, 30), bands=8, chunks=16), tmp_path / "scene.zarr"
    made.to_zarr(path, packed=packed)
    stored = xr.open_zarr(path)["reflectance"]
    assert stored.encoding["dtype"] == dtype
    np.testing.assert_allclose(stored, made.scene, atol=error, rtol=0)
    with pytest.raises(OutputExistsError):
        made.to_zarr(path)


@pytest.mark.parametrize("options", [{"case": 9}, {"materials": 11}, {"shape": (0, 4)}, {"seed": -1}])
def test_impossible_scenes_are_refused(options):
    with pytest.raises(InputError):
        make_scene(**options)

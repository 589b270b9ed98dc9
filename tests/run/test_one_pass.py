"""A clean scene, which is read, fitted and written tile by tile."""

import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.run import passes
from tests.run.runs import CrashError, assert_same
from tests.scenes import rough

pytestmark = pytest.mark.filterwarnings("ignore::scene_unmix.ResultWarning")
CUBE, LIBRARY, _ = rough()
CUBE[:14, :12], CUBE[30, :9, 5:9] = np.nan, np.nan


@pytest.fixture(scope="module")
def whole():
    return su.unmix(CUBE, LIBRARY)


@pytest.fixture
def fitted(monkeypatch):
    """The tiles that were fitted. Those from `fitted.broken` on crash."""

    class Fitted(list):
        broken = np.inf

    def fit_clean(job, layout, index, block):
        if index >= tiles.broken:
            raise CrashError
        tiles.append(index)
        return real(job, layout, index, block)

    tiles, real = Fitted(), passes.fit_clean
    monkeypatch.setattr(passes, "fit_clean", fit_clean)
    return tiles


def crashed(fitted, output):
    fitted.broken = 11
    with pytest.raises(CrashError):
        su.unmix(CUBE, LIBRARY, tile=12, output=output)
    done, fitted.broken = set(fitted), np.inf
    fitted.clear()
    return done


@pytest.mark.parametrize("where", [{"tile": (7, 40)}, {"tile": 12, "workers": 2}], ids=str)
def test_any_tiling_gives_the_same_answer(whole, where, tmp_path):
    found = su.unmix(CUBE, LIBRARY, output=tmp_path / "r.zarr", **where)
    assert found.attrs["rounds"] == 0 and found.attrs["converged"]
    assert_same(found, whole, 1e-6)
    np.testing.assert_array_equal(found["flags"], whole["flags"])
    np.testing.assert_array_equal(found["flag_pixels"], whole["flag_pixels"])
    assert not (tmp_path / "r.zarr/checkpoint").exists()


def test_the_stated_figures_are_those_of_the_maps(whole):
    residual = CUBE - su.reconstruct(whole).values
    assert whole.attrs["rmse"] == pytest.approx(np.sqrt(np.nanmean(residual**2)), rel=1e-4)
    np.testing.assert_allclose(whole["residual_rmse"][14:], np.sqrt(np.nanmean(residual[14:] ** 2, 2)), 1e-3)
    assert (whole.attrs["pixels"], whole["flag_pixels"].sel(flag="no_data")) == (48 * 40 - 168, 168)


def test_a_resumed_run_fits_only_the_tiles_that_are_left(whole, fitted, tmp_path):
    done = crashed(fitted, tmp_path / "r.zarr")
    found = su.unmix(CUBE, LIBRARY, output=tmp_path / "r.zarr", resume=True)
    assert len(done) >= 8 and sorted([*done, *fitted]) == list(range(16))
    assert_same(found, whole, 1e-6)
    np.testing.assert_allclose(found["class_cover"], whole["class_cover"], atol=1e-6)


def test_a_tile_that_lost_a_file_is_fitted_again(whole, fitted, tmp_path):
    crashed(fitted, tmp_path / "r.zarr")
    (tmp_path / "r.zarr/class_fraction/c/1/2/0").unlink()
    (tmp_path / "r.zarr/shade/c/3/0").write_bytes(b"")
    found = su.unmix(CUBE, LIBRARY, output=tmp_path / "r.zarr", resume=True)
    assert {2, 3} < set(fitted) and 1 not in fitted
    np.testing.assert_allclose(found["class_fraction"], whole["class_fraction"], atol=1e-6)


def test_with_other_tiles_it_starts_again(whole, fitted, tmp_path):
    crashed(fitted, tmp_path / "r.zarr")
    assert_same(su.unmix(CUBE, LIBRARY, output=tmp_path / "r.zarr", resume=True, tile=24), whole, 1e-6)
    assert len(list((tmp_path / "r.zarr/shade/c").glob("*/*"))) == 4

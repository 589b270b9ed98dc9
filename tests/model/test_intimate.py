import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.core.hapke import Hapke
from tests.scenes import solved, truth


@pytest.mark.parametrize("angles", [(30, 0), (60, 20), (0, 0)])
def test_albedo_and_reflectance_undo_each_other_even_beyond_their_range(angles):
    hapke, values = Hapke(*angles, 100.0), np.linspace(-10, 120, 200)
    np.testing.assert_allclose(hapke.reflectance(hapke.albedo(values)), values, atol=1e-6)
    assert (np.diff(hapke.albedo(values)) > 0).all()


def test_a_value_worked_by_hand():
    # H is 2 / 1.5 for the light and 3 / 2 for the view.
    assert Hapke(60, 0).reflectance(np.array(0.75)) == pytest.approx(0.75 * (2 / 1.5) * 1.5 / (4 * 1.5))
    assert Hapke(30, 0).reflectance(np.array(1.0)) == pytest.approx(1.098, abs=5e-4)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_powders_are_unmixed_in_albedo_and_reported_in_reflectance(unit):
    (maps, library), hapke = truth(materials=3, library_size=5), Hapke(50, 10)
    clean = hapke.reflectance(maps @ hapke.albedo(library))
    cube = unit * (clean + np.random.default_rng(0).normal(0, 0.002, clean.shape))
    found, result = solved(cube, unit * library, mixing="intimate", incidence=50, emergence=10, tile=25)
    assert np.abs(found - maps).mean() < 0.005 < 0.02 < np.abs(solved(cube, unit * library)[0] - maps).mean()
    left = cube - su.reconstruct(result).values
    np.testing.assert_allclose(result["residual_rmse"], np.sqrt(np.mean(left**2, axis=2)), rtol=0.01)
    np.testing.assert_allclose(result["spectra"], unit * library, rtol=1e-6)
    assert result.attrs["rmse"] == pytest.approx(0.002 * unit, rel=0.1)
    assert result["noise_sigma"].median() == pytest.approx(0.002 * unit, rel=0.3)


def test_real_weighed_powders(real_data):
    data = np.load(real_data / "benchmarks/relab/mixtures.npz")
    result = su.unmix(data["mixtures"][None], data["library"], mixing="intimate", normalize=True)
    assert np.abs(result["fraction"].values[:, 0].T - data["fractions"]).mean() < 0.02

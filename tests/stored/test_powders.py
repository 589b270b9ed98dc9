"""Format 2 took reflectance relative to a powder of albedo 1, and its stores keep that meaning."""

import numpy as np

import scene_unmix as su
from tests.stored.make import unpack


def test_an_earlier_result_reconstructs_as_it_did(tmp_path):
    unpack(2, tmp_path)
    result = su.open_result(tmp_path / "rough-result")
    albedo = np.linspace(0, 1, 100_001)
    curve = albedo / (1 + np.sqrt(3 * (1 - albedo))) / (1 + 2 * np.sqrt(1 - albedo))
    maps = result["abundance"].transpose("y", "x", "endmember").values
    expected = np.interp(maps @ np.interp(result["spectra"], curve, albedo), albedo, curve)
    inside = expected < 1
    np.testing.assert_allclose(su.reconstruct(result).values[inside], expected[inside], atol=1e-4)

"""A stored result and checkpoint of a scene that needed no rounds."""

import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.result.schema import FORMAT_VERSION
from tests.stored.make import clean_inputs_in, unpack


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
@pytest.mark.parametrize("store", ["clean-result", "clean-checkpoint"])
@pytest.mark.filterwarnings("ignore::scene_unmix.ResultWarning")
def test_it_opens_or_resumes_without_fitting_a_tile_again(version, store, tmp_path, monkeypatch):
    unpack(version, tmp_path)
    monkeypatch.delattr("scene_unmix.run.passes.fit_clean")
    result = su.unmix(*clean_inputs_in(tmp_path), output=tmp_path / store, resume=True)
    for variable, values in np.load(tmp_path / "clean-values.npz").items():
        np.testing.assert_allclose(result[variable].values, values, atol=1e-6)

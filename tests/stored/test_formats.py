"""What any release stored still opens, whole."""

import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.result.schema import FORMAT_VERSION
from tests.run.runs import after_rounds
from tests.stored.make import RUNS, inputs_in, unpack

STORED = [
    (version, name)
    for version in range(1, FORMAT_VERSION + 1)
    for name in RUNS
    if (version, name) != (1, "rough")
]
pytestmark = pytest.mark.parametrize(("folder", "name"), STORED, indirect=["folder"])


@pytest.fixture
def folder(request, tmp_path):
    unpack(request.param, tmp_path)
    return tmp_path


def test_a_result_opens_with_every_value(folder, name):
    result = su.open_result(folder / f"{name}-result")
    for variable, values in np.load(folder / f"{name}-values.npz").items():
        np.testing.assert_array_equal(result[variable].values, values)
    assert result["endmember"].values.tolist() == list("abcde")
    assert su.reconstruct(result).shape == (14, 12, 24)


def test_a_checkpoint_resumes_under_another_version(folder, name, monkeypatch):
    monkeypatch.setattr("scene_unmix.run.inputs.__version__", "99.0")
    with after_rounds({}) as heard:
        result = su.unmix(*inputs_in(folder), output=folder / f"{name}-checkpoint", resume=True, **RUNS[name])
    if name == "constrained" or su.open_result(folder / f"{name}-result").attrs["format_version"] >= 3:
        assert heard.rounds("resumed") == [2]
        expected = np.load(folder / f"{name}-values.npz")["abundance"]
    else:
        assert heard.of("model_changed")
        expected = su.unmix(*inputs_in(folder), **RUNS[name])["abundance"].values
    np.testing.assert_allclose(result["abundance"].values, expected, atol=5e-3)

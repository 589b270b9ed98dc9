"""Carrying on from the model that format 2 had, by `like=` or by resuming."""

import warnings

import numpy as np
import pytest

import scene_unmix as su
from tests.stored.make import RUNS, inputs_in, unpack


def test_an_exact_librarys_choices_still_hold(tmp_path):
    unpack(2, tmp_path)
    earlier = su.open_result(tmp_path / "default-result")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = su.unmix(*inputs_in(tmp_path), like=earlier, tol=1e-4)
    codes = [each.message.note.code for each in said if each.category is su.ResultWarning]
    assert earlier.attrs["roughness"] == 0 and "model_changed" not in codes
    np.testing.assert_allclose(found["abundance"], earlier["abundance"], atol=1e-3)


def test_other_choices_are_made_anew_with_a_warning(tmp_path):
    unpack(2, tmp_path)
    with pytest.warns(su.ResultWarning, match="the model has changed"):
        found = su.unmix(*inputs_in(tmp_path), like=tmp_path / "rough-result")
    alone = su.unmix(*inputs_in(tmp_path), mixing="intimate")
    np.testing.assert_allclose(found["abundance"], alone["abundance"], atol=1e-6)


def test_an_unfinished_run_resumes_even_if_its_scene_is_now_read_otherwise(tmp_path):
    unpack(2, tmp_path)
    scene, library = inputs_in(tmp_path)
    found = su.unmix(
        scene[::-1], library, output=tmp_path / "default-checkpoint", resume=True, **RUNS["default"]
    )
    np.testing.assert_allclose(
        found["abundance"], su.unmix(scene[::-1], library, **RUNS["default"])["abundance"]
    )

import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.evaluate.metrics import sre
from scene_unmix.matching.match import Match
from scene_unmix.model.library import MOST_SPECTRA, candidates, whole_library
from tests.scenes import degraded, found, solved, truth, with_noise


@pytest.mark.parametrize("case", [0, 1, 4, 5])
def test_the_materials_are_found_among_hundreds(case):
    maps, library = truth((56, 56), library_size=300)
    assert found(solved(degraded(maps, library, case), library)[1]) == [0, 1, 2, 3]


def test_a_dozen_materials_are_all_found():
    maps, library = truth((90, 90), materials=12, library_size=100, smoothness=4)
    assert found(solved(with_noise(maps, library, 0.005), library)[1]) == list(range(12))


def test_copies_leave_the_answer_to_the_first():
    maps, library = truth()
    cube = degraded(maps, library, 5)
    doubled = solved(cube, np.vstack([library, library[:3], library[:2] / 2]))[0]
    np.testing.assert_allclose(doubled[..., :10], solved(cube, library)[0], atol=1e-4)
    assert not doubled[..., 10:].any()


def matched(spectra, classes=None):
    names = tuple(map(str, range(len(spectra))))
    return Match(np.arange(spectra.shape[1]), spectra, names, classes, np.ones(len(spectra), bool), 1.0, ())


def test_a_vast_library_is_thinned_in_its_largest_classes():
    classes = ("a",) * 6000 + ("b",) * 3000 + ("c",) * 7
    rows = whole_library(matched(np.random.default_rng(0).random((len(classes), 5)), classes))
    assert np.unique(np.array(classes)[rows], return_counts=True)[1].tolist() == [
        (MOST_SPECTRA - 7) // 2
    ] * 2 + [7]


def test_candidates_keep_near_copies_and_drop_zeros():
    spectra = np.array([[0, 0, 0], [1, 2, 3], [2, 4, 6], [1, 2, 3.001], [1, 2, 3]])
    assert candidates(matched(spectra)).tolist() == [1, 3]


def test_screening_can_be_turned_off():
    maps, library = truth()
    estimate, result = solved(with_noise(maps, library, 0.01), library, screen=False)
    assert len(found(result)) == 10
    assert sre(maps, estimate) > 20


@pytest.mark.parametrize("rare", [np.s_[60:72, 3:15], np.s_[:, 100:101]], ids=["patch", "road"])
def test_a_rare_material_outside_the_sample_is_let_back_in_whatever_the_tiling(rare):
    maps, library = truth((300, 450), bands=48, library_size=60, smoothness=20)
    maps[rare] = np.eye(60)[4]
    cube = degraded(maps, library, 5)
    quick = {"tol": 0.02}
    estimate, result = solved(cube, library, **quick)
    assert any("Added to the working set" in note for note in result.attrs["notes"])
    assert found(result) == [0, 1, 2, 3, 4]
    assert estimate[rare][..., 4].mean() > 0.8
    np.testing.assert_allclose(solved(cube, library, tile=(66, 157), **quick)[0], estimate, atol=1e-4)


def with_a_dark_material(darkness, light=1.0):
    maps, library = truth((100, 100), library_size=40, smoothness=15)
    library[0] *= darkness
    return maps * np.float32(light), library


@pytest.mark.filterwarnings("error::scene_unmix.ResultWarning")
@pytest.mark.parametrize("seed", [0, 1])
def test_a_dark_material_is_found_under_stripes(seed):
    maps, library = with_a_dark_material(0.05)
    result = solved(degraded(maps, library, 5, seed), library)[1]
    np.testing.assert_allclose(result["mean_abundance"], maps.mean(axis=(0, 1)), atol=0.02)


def test_shade_is_not_taken_for_a_dark_material():
    maps, library = with_a_dark_material(0.3, light=0.8)
    maps[..., 0] = 0
    assert found(solved(degraded(maps, library, 5), library)[1]) == [1, 2, 3]


def test_a_material_too_dark_to_tell_from_shade_is_warned_of():
    maps, library = with_a_dark_material(0.004)
    with pytest.warns(su.ResultWarning, match="cannot be told from each other or from shade"):
        result = solved(degraded(maps, library, 5), library)[1]
    assert list(result.attrs["in_doubt"]) == [str(result["endmember"].values[0])]

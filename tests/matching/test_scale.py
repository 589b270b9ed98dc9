import numpy as np
import pytest

from scene_unmix.core.notes import Notes
from scene_unmix.errors import InputError
from scene_unmix.matching.scale import library_factor

NM = np.arange(400.0, 2501, 10)
WATER = 0.004 + 0.04 * np.exp(-(((NM - 520) / 160) ** 2))
LAND = np.array(
    [
        0.08 + 0.3 * (1 - np.exp((400 - NM) / 600)),
        0.05 + 0.45 / (1 + np.exp((715 - NM) / 15)) * np.exp(-(((NM - 900) / 1100) ** 2)),
        1.03 - 0.4 * np.exp(-(((NM - 2200) / 300) ** 2)),
        0.25 + 0.1 * np.sin(NM / 200),
    ]
)
LIBRARY = np.vstack([LAND, WATER, np.full(len(NM), 0.005)])
RANDOM = np.random.default_rng(0)
MIXED = RANDOM.dirichlet(np.ones(4), 256) @ LAND
NOISY = MIXED + RANDOM.normal(0, 0.2, MIXED.shape) + RANDOM.normal(0, 0.1, (16, len(NM))).repeat(16, 0)
NOISY = np.where(RANDOM.random(MIXED.shape) < 0.1, RANDOM.integers(0, 2, MIXED.shape), NOISY)
LAKE = WATER * RANDOM.uniform(0.7, 1.2, (256, 1))
SCENES = {"mixed": MIXED, "noisy": NOISY, "lake": LAKE, "shadow": 0.25 * MIXED}


def factor(pixels, spectra=LIBRARY, stated=(False, False)):
    notes = Notes()
    return library_factor(pixels, spectra, NM, stated, False, notes), notes


@pytest.mark.parametrize("scene", SCENES)
def test_every_pair_of_usual_units(scene):
    for scene_unit in (1, 100, 1e4):
        for library_unit in (1, 100, 1e4):
            found, notes = factor(SCENES[scene] * scene_unit, LIBRARY * library_unit)
            assert found == pytest.approx(scene_unit / library_unit)
            assert any(note.code == "rescaled" for note in notes) == (found != 1)


@pytest.mark.parametrize("scene", SCENES)
def test_a_common_factor_changes_nothing(scene):
    for common in np.geomspace(1e-4, 1e8, 61):
        assert factor(SCENES[scene] * common, LIBRARY * common)[0] == 1


@pytest.mark.parametrize("pixels", [LAKE, 0.01 * MIXED, LAKE + RANDOM.normal(0, 0.2, LAKE.shape)])
def test_a_dark_scene_is_not_brightened(pixels):
    assert factor(pixels, LAND)[0] == 1


def test_a_dark_scene_is_reported():
    found, notes = factor(LAKE * 1e4, LAND)
    assert found == 1e4
    assert notes[-1].code == "brightness" and "--scene-scale" in notes[-1].text


@pytest.mark.parametrize(("scene_unit", "library_unit"), [(1000, 1), (1, 1000), (65535, 1), (10, 1)])
def test_other_units_are_refused(scene_unit, library_unit):
    with pytest.raises(InputError, match=r"--scene-scale.*--library-scale"):
        factor(MIXED * scene_unit, LAND * library_unit)


def test_the_counts_of_a_dark_frame_are_not_percent():
    with pytest.raises(InputError, match="--scene-scale"):
        factor(np.round(LAND[3:] * 45))


def test_a_stated_scale_that_cannot_be_true_is_not_trusted():
    assert factor(MIXED * 1e4, stated=(True, True))[0] == 1e4


def test_radiance():
    sun = (500 / NM) ** 5 / np.expm1(14.39e6 / 5800 / NM)
    lines = sum(0.7 * np.exp(-(((NM - centre) / 25) ** 2)) for centre in (940, 1130))
    with pytest.raises(InputError, match=r"radiance.*water-vapour.*--scene-scale"):
        factor(MIXED * (1 - lines))
    with pytest.raises(InputError, match=r"radiance.*sunlight"):
        factor(MIXED * 150 * sun / sun.max())
    assert factor(MIXED * (1 - lines), stated=(True, False))[0] == 1
    assert factor(MIXED * sun * (1 - lines) * 1e4, LAND * sun * (1 - lines) * 1e4)[0] == 1


def test_a_library_of_shade_alone_is_refused_as_that():
    with pytest.raises(InputError, match="flat, as shade is"):
        factor(MIXED, np.full((1, len(NM)), 0.01))

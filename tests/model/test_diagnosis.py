import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.matching.match import match_library
from scene_unmix.model.diagnosis import suspicions
from scene_unmix.model.sample import Sample

pytestmark = pytest.mark.filterwarnings("error")


def suspected(scene, library, change=lambda values, nm: values, rescale=False):
    """The library is matched to the sound scene, so that matching neither refuses nor mends the mistake."""
    scene, library = su.open_scene(scene), su.open_library(library)
    values, nm = scene.values[None], scene["wavelength"].values
    match = match_library(scene, library, Sample(values).pixels, rescale=rescale)
    return suspicions(Sample(change(values, nm).astype(np.float32)), match, nm)


def synthetic(bands=100, case=0, seed=0, shape=(24, 24), library_size=10):
    made = make_scene(shape, bands, 3, library_size, case, seed)
    return made.scene.compute(scheduler="synchronous"), made.library


def sunlit(values, nm):
    return values * np.interp(nm, (400, 500, 800, 1200, 1600, 2500), (1.5, 1.9, 1.1, 0.5, 0.24, 0.05))


def under_air(values, nm):
    return values * (1 - 0.6 * sum(np.exp(-(((nm - line) / 25) ** 2)) for line in (940, 1130)))


def clouded(values, nm):
    values = values.copy()
    values[:, : values.shape[1] // 3] = np.interp(nm, (400, 1300, 2500), (0.8, 0.75, 0.35))
    return values


MISTAKES = [
    (lambda v, nm: v + 0.1, ("too high by about 0.", "--scene-offset")),
    (lambda v, nm: v - 0.1, ("too low by about 0.", "--scene-offset")),
    (lambda v, nm: v * 100, ("times as bright", "--library-scale")),
    (lambda v, nm: v / 100, ("times darker", "--scene-scale")),
    (sunlit, ("radiance, not reflectance",)),
    (under_air, ("top-of-atmosphere",)),
    (lambda v, nm: sunlit(v, nm) * np.exp(-(((nm - 750) / 500) ** 2)) + 0.02, ("radiance",)),
    (lambda v, nm: v[..., np.maximum(np.arange(len(nm)) - 2, 0)], ("2 bands", "after", "--wavelengths")),
    (lambda v, nm: v[..., ::-1], ("reverse order",)),
]


@pytest.mark.parametrize(("change", "words"), MISTAKES)
def test_a_mistake_is_named_with_its_cure(change, words):
    (text,) = suspected(*synthetic(200), change)
    assert all(word in text for word in words)


def test_an_offset_is_measured_in_reflectance_on_few_bands_and_in_any_units():
    scene, library = synthetic(10, library_size=3)
    (text,) = suspected(scene * 1e4, library, lambda v, nm: v + 1000, rescale=True)
    assert "too high by about 0.10" in text


def test_a_library_too_dark_to_be_reflectance_is_suspected_though_it_was_rescaled():
    scene, library = synthetic()
    (text,) = suspected(scene, library / 100, rescale=True)
    assert "--library-scale" in text
    assert suspected(scene, library * 100, rescale=True) == []


@pytest.mark.parametrize("case", range(9))
@pytest.mark.parametrize(("bands", "shape", "size"), [(100, (24, 24), 300), (6, (5, 5), 3)])
def test_noise_raises_no_suspicion(case, bands, shape, size):
    assert suspected(*synthetic(bands, case, case, shape, size)) == []


@pytest.mark.parametrize(
    "change",
    [
        clouded,
        lambda v, nm: v * 0.5,
        lambda v, nm: v * 0,
        lambda v, nm: np.where(np.random.default_rng(0).random(v.shape) < 0.2, np.nan, v),
    ],
)
def test_cloud_shade_and_gaps_raise_none(change):
    assert suspected(*synthetic(), change) == []


TILE = "sensors/enmap/enmap_potsdam_tile_128_{}.tif"
BERLIN, NASA = "libraries/envi_sli/library_berlin.sli", "libraries/emit_sds/basic_endmember_library.csv"
HYSU = "benchmarks/dlr_hysu/HySpex/full/DLR_HySU_HS_full.tif"


@pytest.mark.parametrize(
    ("scene", "library"),
    [
        *((TILE.format(column), library) for column in (0, 128) for library in (BERLIN, NASA)),
        ("sensors/emit/emit20250324t221005_jpl_unmix_ex", NASA),
        (HYSU, "benchmarks/dlr_hysu/spectral_libraries/SVC/DLR_HySU_SVC.lib"),
    ],
)
def test_real_pairs_are_suspected_only_when_spoilt(real_data, scene, library):
    pair = su.open_scene(real_data / scene).compute(), su.open_library(real_data / library)
    assert suspected(*pair, rescale=True) == suspected(*pair, clouded, rescale=True) == []
    if scene != HYSU:  # Below 1,000 nm sunlight is too even, and this library takes it for a mixture.
        assert "radiance" in suspected(*pair, sunlit, rescale=True)[0]
    assert "units" in suspected(*pair, lambda v, nm: v * 10, rescale=True)[0]

import json

import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import CUBE, WAVELENGTHS, assert_reads, labelled, named_tiff
from tests.readers.scenes.test_multispectral import S2, S2_CENTRES, dataset


def test_bands_are_chosen_by_name(tmp_path):
    scene = open_scene(named_tiff(tmp_path / "a.tif", CUBE, S2), bands="swir22,B2, b8a")
    assert_reads(scene, CUBE[..., [4, 0, 2]])
    assert scene.wavelength.values.tolist() == [S2_CENTRES[band] for band in (4, 0, 2)]
    assert open_scene(scene.source, **json.loads(scene.open_options)).equals(scene)


@pytest.mark.parametrize("wavelengths", [WAVELENGTHS, [450.5, 550, 850]])
def test_bands_are_chosen_by_number(wavelengths):
    scene = open_scene(CUBE, bands=["1-2", 4], wavelengths=wavelengths)
    assert_reads(scene, CUBE[..., [0, 1, 3]])
    assert scene.wavelength.values.tolist() == [450.5, 550, 850]


def test_ignored_bands_are_marked_as_bad():
    for scene in (
        open_scene(labelled(), ignore_bands="2-3"),
        open_scene(dataset(S2), ignore_bands="red,B8A"),
    ):
        assert scene.good_band.values.tolist() == [True, False, False, True, True]


def test_layers_are_named():
    scene = open_scene(CUBE, sensor="landsat-5", band_names="B1,B4,B5,B6,B7")
    assert_reads(scene, CUBE[..., [0, 1, 2, 4]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bands": "B3"}, "its bands are B02, B04"),
        ({"bands": "0"}, "from 1 to 5"),
        ({"ignore_bands": 2}, "band 2 is B04, not B2"),
        ({"bands": []}, "names or numbers"),
        ({"band_names": "B2,B3"}, "2 names for a scene of 5"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        open_scene(dataset(S2), **options)


@pytest.mark.parametrize("text", ["1;450,5;10,2\n2;865,7;11,5\n3;1.610,5;12,5", "450,5 865,5 1.610,5"])
def test_points_between_thousands_are_refused(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match="between thousands"):
        open_scene(CUBE[..., :3], wavelengths=tmp_path / "a.txt")


@pytest.mark.parametrize(
    "text", ["450,5 550 650", "450,5, 550,0, 650,0", "0,4505\n0,55\n0,65", "450,5;9\n550;9\n650;9"]
)
def test_decimal_commas_that_can_mean_one_thing_are_read(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert (
        open_scene(CUBE[..., :3], wavelengths=tmp_path / "a.txt").wavelength.values.tolist()
        == WAVELENGTHS[:3]
    )


def test_a_wavelength_file_may_give_the_widths_first(tmp_path):
    (tmp_path / "a.csv").write_text("FWHM (nm),Centre (nm)\n30.5,560.5\n12.5,705")
    scene = open_scene(CUBE[..., :2], wavelengths=tmp_path / "a.csv")
    assert (scene.wavelength.values.tolist(), scene.fwhm.values.tolist()) == ([560.5, 705], [30.5, 12.5])


def test_other_decimal_commas_are_named(tmp_path):
    (tmp_path / "a.txt").write_text("450,5\n550\n650,25")
    for wavelengths in (tmp_path / "a.txt", ["450,5", "550", "650,25"]):
        with pytest.raises(InputError, match="comma"):
            open_scene(CUBE[..., :3], wavelengths=wavelengths)

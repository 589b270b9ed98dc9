import numpy as np
import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    STORED,
    assert_reads,
    labelled,
    named_tiff,
    with_gaps,
    write_envi,
    write_tiff,
)

SHIFTED = (STORED + 1000).astype("uint16")
LANDSAT_NAMES = [f"SR_B{band}" for band in range(2, 7)]


def packed(raster):
    raster.scales, raster.offsets = [1e-4] * 5, [-0.1] * 5


@pytest.mark.parametrize("options", [{}, {"scale": 1e4}, {"offset": -0.1}, {"scale": 1e4, "offset": -0.1}])
def test_saying_again_what_the_file_says_changes_nothing(tmp_path, options):
    by_name = write_tiff(tmp_path / "S2A_MSIL2A_20230601T101559_N0509_R065.tif", SHIFTED)
    for path in (write_tiff(tmp_path / "a.tif", SHIFTED, packed), by_name):
        scene = open_scene(path, **options)
        assert_reads(scene, CUBE)
        assert scene.scale_known and scene.offset_known and scene.stored_offset == pytest.approx(-0.1)


def test_the_users_offset(tmp_path):
    assert_reads(open_scene(SHIFTED, scale=1e4, offset=-0.1), CUBE)
    assert_reads(open_scene(CUBE + 0.1, offset=-0.1), CUBE)
    assert_reads(open_scene(write_tiff(tmp_path / "a.tif", SHIFTED, packed), offset=0), CUBE + 0.1)
    with pytest.raises(InputError, match="needs --scene-scale"):
        open_scene(SHIFTED, offset=-0.1)
    with pytest.raises(InputError, match="in reflectance"):
        open_scene(SHIFTED, scale=1e4, offset=-1000)


def test_names_do_not_rescale_values_that_contradict_them(tmp_path):
    dark = (STORED // 8).astype("int16")
    for name, names, cube in (
        ("a.tif", LANDSAT_NAMES, dark),
        ("b.tif", LANDSAT_NAMES, CUBE),
        ("S2A_MSIL2A_20230601T101559_N0509_R065.tif", [""] * 5, dark),
    ):
        scene = open_scene(named_tiff(tmp_path / name, cube, names))
        assert_reads(scene, cube)
        assert not scene.scale_known
    assert_reads(open_scene(tmp_path / "a.tif", scale=1e4), dark / 1e4)


def test_a_scale_that_would_undo_the_products_own_is_refused(tmp_path):
    path = named_tiff(tmp_path / "a.tif", SHIFTED + 7000, LANDSAT_NAMES)
    with pytest.raises(InputError, match="leave --scene-scale out"):
        open_scene(path, scale=1e4)
    assert_reads(open_scene(path, scale=1e4, offset=-0.8), CUBE)


def test_a_lake_in_percent_is_still_percent():
    lake = CUBE * [3, 1, 1, 0.1, 0.1]
    assert_reads(open_scene(labelled(lake).assign_attrs(units="%")), lake / 100)


@pytest.mark.parametrize(
    "attrs",
    [{"scale_factor": 1e-4}, {"Scale_Factor": 1e4}, {"scale_factor": 1e-4, "add_offset": 0}, {"units": "%"}],
)
def test_nothing_is_scaled_twice(attrs):
    scene = open_scene(labelled().assign_attrs(attrs))
    assert_reads(scene, CUBE)
    assert "reflectance already" in scene.notes[-1]
    stored = CUBE * (100 if "units" in attrs else 1e4)
    assert_reads(open_scene(labelled(stored).assign_attrs(attrs)), CUBE)


def test_a_header_that_outlived_its_scale(tmp_path):
    cube = np.full((200, 200, 5), -9999, "float32")
    cube[-20:, :20] = 0.3  # Far from where the values are looked at first
    path = write_envi(tmp_path / "a.img", cube, extra="reflectance scale factor = 10000")
    assert open_scene(path).max().values == np.float32(0.3)
    assert open_scene(path, scale=10).max().values == pytest.approx(0.03)


def test_fill_that_gains_have_scaled_is_no_data():
    cube = CUBE.copy()
    cube[:, :2], cube[3, 4] = -0.9999 * np.array([0, 1.01, 0.98, 1.2, 1]), -0.01 * CUBE[3, 4]
    assert_reads(open_scene(cube), with_gaps(np.s_[:, :2], cube=cube))
    assert_reads(open_scene(cube, guess_nodata=False), cube)

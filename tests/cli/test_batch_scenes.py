import json

from scene_unmix.cli.batch_scenes import LEDGER, list_scenes, place_results
from scene_unmix.core.folder import Folder
from scene_unmix.core.paths import locate


def names(folder, *scenes):
    return [place.name for place in place_results(list(map(locate, scenes)), Folder(locate(folder)))]


def test_scenes_with_one_stem_get_names_that_tell_them_apart(tmp_path):
    scenes = "/may/s.tif", "/june/S.tif", "/d/t.tif", "/d/t.nc", "/1/x/u.nc", "/2/x/u.nc", "/d/v.1.img"
    expected = "may-s", "june-S", "t-tif", "t-nc", "u-1", "u-2", "v.1"
    assert names(tmp_path, *scenes) == [f"{name}.zarr" for name in expected]


def test_a_scene_keeps_its_name_in_later_batches(tmp_path):
    assert names(tmp_path, "/may/s.tif") == ["s.zarr"]
    assert names(tmp_path, "/june/s.tif") == ["june-s.zarr"]
    assert names(tmp_path, "/june/s.tif", "/may/s.tif") == ["june-s.zarr", "s.zarr"]


def test_urls_that_differ_in_their_query_stay_apart_and_secret(tmp_path):
    assert len(set(names(tmp_path, "http://127.0.0.1/s?key=one", "http://127.0.0.1/s?key=two"))) == 2
    assert "key" not in (tmp_path / LEDGER).read_text()


def test_a_damaged_ledger_cannot_point_out_of_the_folder(tmp_path):
    (tmp_path / LEDGER).write_text(json.dumps({"/s.tif": "../other.zarr", "/t.tif": 3}))
    assert names(tmp_path, "/s.tif", "/t.tif") == ["s.zarr", "t.zarr"]


def test_only_a_star_is_a_wildcard_and_an_envi_scene_counts_once(tmp_path):
    (folder := tmp_path / "flight [1]").mkdir()
    for name in "a.img", "a.hdr", "b", "b.hdr", "c.hdr":
        (folder / name).touch()
    assert [scene.name for scene in list_scenes([f"{folder}/*"], None)] == ["a.img", "b", "c.hdr"]
    assert [scene.name for scene in list_scenes([f"{tmp_path}/**/*.img"], None)] == ["a.img"]

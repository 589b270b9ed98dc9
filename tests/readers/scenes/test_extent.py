import json

import numpy as np
import pytest
import rasterio.warp
import shapely
import xarray as xr
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.errors import InputError
from scene_unmix.geo.rasters import read_lookup
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    UTM,
    assert_reads,
    georeferencing,
    with_gaps,
    write_emit,
    write_tiff,
)
from tests.readers.vector_files import write_vectors

PART = np.s_[1:7, 2:8]
BOX = (366075, 5809755, 366255, 5809935)
DEGREES = rasterio.warp.transform_bounds("EPSG:32633", "EPSG:4326", *BOX)


@pytest.mark.parametrize(
    "options",
    [
        {"window": "1:,2:8"},
        {"window": PART},
        {"window": ((1, 99), (2, 8))},
        {"window": rasterio.windows.Window(2, 1, 6, 6)},
        {"bounds": BOX},
        {"bounds": ",".join(map(str, DEGREES))},
    ],
)
def test_a_crop_keeps_its_mask_and_place_and_is_recorded(tmp_path, options):
    np.save(tmp_path / "mask.npy", masked := CUBE[..., 0] > 0.5)
    scene = open_scene(write_tiff(tmp_path / "a.tif"), mask=tmp_path / "mask.npy", **options)
    assert_reads(scene, with_gaps(masked)[PART])
    assert georeferencing(scene)[1] == (UTM @ UTM.translation(2, 1)).to_gdal()
    xr.testing.assert_identical(open_scene(scene.source, **json.loads(scene.open_options)), scene)


def test_arrays_rotated_grids_and_swaths(tmp_path):
    assert np.shares_memory(open_scene(CUBE, window=PART).data, CUBE)
    turned = UTM @ UTM.rotation(30)
    scene = open_scene(write_tiff(tmp_path / "a.tif", transform=turned), window=PART)
    assert georeferencing(scene)[1] == pytest.approx((turned @ UTM.translation(2, 1)).to_gdal())
    path, _ = write_emit(tmp_path)
    assert np.array_equal(
        read_lookup(open_scene(path, window=PART)).rows, read_lookup(open_scene(path)[PART]).rows
    )
    lat, lon = 36 + CUBE[3, 4, :2].astype(float) + (0, 25)
    spot = open_scene(path, bounds=(lon - 1e-6, lat - 1e-6, lon + 1e-6, lat + 1e-6))
    assert np.array_equal(spot, CUBE[3:4, 4:5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "1,2,3,4"}, "rows and then the columns"),
        ({"window": np.s_[::2, :]}, "rows and then the columns"),
        ({"window": "50:60,:"}, "holds none"),
        ({"bounds": (3, 2, 1, 4)}, "west,south"),
        ({"bounds": (1, 2, 3, 4)}, "covers 366015,5809755,366285,5809965"),
        ({"bounds": BOX, "window": PART}, "not both"),
    ],
)
def test_bad_crops(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        open_scene(write_tiff(tmp_path / "a.tif"), **options)


def test_polygons_in_another_crs_as_a_mask(tmp_path):
    plots = write_vectors(tmp_path / "plots.gpkg", [shapely.box(*DEGREES)], "EPSG:4326")
    path, inside = write_tiff(tmp_path / "a.tif"), np.zeros((7, 9), bool)
    inside[PART] = True
    assert_reads(open_scene(path, mask=plots), with_gaps(inside))
    assert_reads(open_scene(path, mask=plots, invert_mask=True), with_gaps(~inside))


def test_the_options_in_a_settings_file_and_a_batch(tmp_path):
    write_tiff(tmp_path / "a.tif", (CUBE[..., :4] * 1e4 + 1000).round().astype("uint16"))
    (tmp_path / "library.csv").write_text("name,B2,B3,B4,B8\nleaf,.05,.1,.05,.5\nsoil,.2,.25,.3,.35\n")
    (tmp_path / "s.toml").write_text(
        'scenes = ["a.tif"]\nlibrary = "library.csv"\noutput = "out"\nsensor = "sentinel-2"\n'
        f"scene-scale = 10000\nscene-offset = -0.1\nbounds = {list(BOX)}\nquiet = true\n"
    )
    done = CliRunner().invoke(main, ["batch", "--settings", str(tmp_path / "s.toml")])
    assert done.exit_code == 0, done.output
    result = su.open_result(next((tmp_path / "out").glob("*.zarr")))
    assert_reads(
        open_scene(result.scene_source, **json.loads(result.scene_open_options)), CUBE[PART][..., :4]
    )

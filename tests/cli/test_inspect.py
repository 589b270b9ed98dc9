import json

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

from scene_unmix.cli import main
from scene_unmix.view import summary
from tests.readers.scene_files import CUBE, STORED, stored_result, write_envi
from tests.readers.scenes.test_multispectral import landsat  # noqa: F401


def inspect(*arguments):
    return CliRunner().invoke(main, ["inspect", *map(str, arguments)])


def test_a_scene(tmp_path):
    stored = STORED.copy()
    stored[0] = -1
    extra = (
        "wavelength = {.45,.55,.65,.85,1.65}\nbbl = {1,0,0,1,0}\n"
        "map info = {UTM, 1, 1, 7e5, 4e6, 2.7, 2.7, 12, North, WGS-84, rotation=-66}"
    )
    path = write_envi(tmp_path / "a.img", stored, "<i2", extra=extra)
    lines = json.loads(inspect(path, "--json", "--scene-scale", 10000, "--nodata", -1).stdout)
    assert (
        lines["size"].startswith("7 rows x 9 columns x 5 bands")
        and lines["format"] == "envi, stored as int16"
    )
    assert lines["wavelengths"] == "450.0 to 1650.0 nm" and lines["bad bands"].startswith("3: 1-2, 4")
    assert lines["scale"].endswith("10000") and lines["no data"] == "14.3% of pixels; fill value -1"
    assert lines["CRS"].endswith("(EPSG:32612)") and "rotated -66 degrees" in lines["grid"]


def test_a_landsat_scene_shows_its_offset_and_bands(landsat):  # noqa: F811
    lines = json.loads(inspect(next(landsat.glob("*_MTL.txt")), "--json").stdout)
    assert lines["scale"].endswith("divided by 36363.6, less 0.2") and lines["sensor"] == "landsat-8"
    assert "B2" in lines["band names"]


def test_a_scene_of_nothing_but_fill(tmp_path):
    outcome = inspect(write_envi(tmp_path / "a.img", 0 * CUBE - 0.005))
    assert outcome.exit_code > 0 and "7 rows" in outcome.stdout and "has no data" in outcome.stderr


@pytest.mark.parametrize("across", [False, True])
def test_a_flight_line_that_the_sample_misses_is_found(tmp_path, monkeypatch, across):
    monkeypatch.setattr(summary, "WHOLE_VALUES", 1000)
    cube = np.full((300, 300, 5), -9999, np.float32)
    for row in range(300):
        cube[row, 90 + row // 20 : 95 + row // 20] = CUBE[0, :5]
    path = write_envi(tmp_path / "a.img", cube.swapaxes(0, 1) if across else cube)
    lines = json.loads(inspect(path, "--json").stdout)
    assert lines["no data"].startswith("most pixels") and "median" in lines["values"]


@pytest.mark.parametrize("version", [2, 3])
def test_a_vast_store_is_searched_where_it_has_files(tmp_path, version):
    shape = {"shape": (20_000, 20_000, 5), "chunks": (100, 100, 5), "zarr_format": version}
    array = zarr.create_array(tmp_path / "a.zarr", dtype="f4", fill_value=np.nan, **shape)
    assert json.loads(inspect(tmp_path / "a.zarr", "--json").stdout)["no data"].startswith("unknown")
    array[19_003:19_010, 750:759] = CUBE
    assert f"{CUBE.min():.4g} to {CUBE.max():.4g}" in inspect(tmp_path / "a.zarr").stdout


def test_a_library_and_a_result(tmp_path):
    (tmp_path / "a.csv").write_text("wavelength,grass,soil\n450,0.1,0.2\n550,0.2,0.3\n650,0.1,0.4\n")
    assert "2 spectra x 3 bands" in inspect(tmp_path / "a.csv").stdout
    assert "1 spectra x 3 bands" in inspect(tmp_path / "a.csv", "--select", "soil").stdout
    assert "7 rows x 9 columns x 3 spectra" in inspect(stored_result(tmp_path)).stdout


def test_mistakes_get_one_line(tmp_path):
    for name in ("none.tif", "none.mat", "none.csv"):
        outcome = inspect(tmp_path / name)
        assert outcome.exit_code > 0 and outcome.stderr.count("\n") == 1 and "exist" in outcome.stderr
    assert (
        inspect(tmp_path, "--shape", "many").exit_code
        == inspect(tmp_path, "--storage-option", "a").exit_code
        == 2
    )

import json

from click.testing import CliRunner

from scene_unmix.cli import main
from tests.io.scene_files import CUBE, STORED, stored_result, write_envi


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
    assert lines["wavelengths"] == "450.0 to 1650.0 nm" and lines["bad bands"].startswith("3: 2-3, 5")
    assert lines["scale"].endswith("10000") and lines["no data"] == "14.3% of pixels; fill value -1"
    assert lines["CRS"].endswith("(EPSG:32612)") and "rotated -66 degrees" in lines["grid"]


def test_a_scene_of_nothing_but_fill(tmp_path):
    outcome = inspect(write_envi(tmp_path / "a.img", 0 * CUBE - 0.005))
    assert outcome.exit_code > 0 and "7 rows" in outcome.stdout and "has no data" in outcome.stderr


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

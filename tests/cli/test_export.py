import subprocess
import sys

import pytest
import rasterio
from click.testing import CliRunner

from scene_unmix.cli import exits, main
from tests.core.test_staging import files_limited_to
from tests.readers.scene_files import UTM, stored_result


def test_a_stored_result(tmp_path):
    arguments = ["export", str(stored_result(tmp_path)), str(tmp_path / "out"), "--format", "geotiff"]
    assert CliRunner().invoke(main, [*arguments, "--variable", "residual_rmse"]).exit_code == 0
    with rasterio.open(tmp_path / "out") as raster:
        assert (raster.descriptions, raster.transform, raster.crs.to_epsg()) == (
            ("residual_rmse",),
            UTM,
            32633,
        )
    again = CliRunner().invoke(main, arguments)
    assert again.exit_code > 0 and "--overwrite" in again.stderr


@pytest.mark.parametrize("name", ["maps.tif", "maps.nc"])
def test_a_full_disk_gets_one_line_and_leaves_nothing(tmp_path, name):
    command = [sys.executable, "-B", "-m", "scene_unmix", "export", stored_result(tmp_path), tmp_path / name]
    before = set(tmp_path.iterdir())
    with files_limited_to(600):
        outcome = subprocess.run(command, capture_output=True, text=True)
    assert outcome.returncode == exits.NO_RESOURCES and outcome.stderr.count("\n") == 1, outcome.stderr
    assert set(tmp_path.iterdir()) == before

import rasterio
from click.testing import CliRunner

from scene_unmix.cli import main
from tests.io.scene_files import UTM, stored_result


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

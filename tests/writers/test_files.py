import sys

import numpy as np
import pytest
import rasterio
import spectral
import xarray as xr
from numpy.testing import assert_array_equal

from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.readers.scenes.convert import convert_scene
from scene_unmix.readers.scenes.scene import open_scene
from scene_unmix.writers import maps
from scene_unmix.writers.files import export_result
from tests.readers.scene_files import (
    CUBE,
    EMIT_GRID,
    NAMES,
    UTM,
    result_for,
    write_emit,
    write_envi,
    write_tiff,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore::rasterio.errors.NotGeoreferencedWarning")

ROTATED = "map info = {UTM, 1, 1, 736600.089, 4078126.75, 2.7, 2.7, 12, North, WGS-84, rotation=-66}"
suffixes = pytest.mark.parametrize("suffix", [".tif", ".img", ".nc"])


def open_export(path):
    return rasterio.open(f"netcdf:{path}:abundance" if path.suffix == ".nc" else path)


@suffixes
@pytest.mark.parametrize(
    "write",
    [
        lambda folder: write_tiff(folder / "a.tif"),
        lambda folder: write_tiff(folder / "a.tif", crs="EPSG:3035"),
        lambda folder: write_tiff(
            folder / "a.tif", crs="EPSG:4326", transform=rasterio.Affine(0.1, 0, 9, 0, -0.2, 50)
        ),
        lambda folder: write_envi(folder / "a.img", extra=ROTATED),
        lambda folder: write_envi(folder / "a.img"),
    ],
)
def test_a_gis_sees_the_inputs_grid(tmp_path, monkeypatch, write, suffix):
    monkeypatch.setattr(maps, "STRIP_PIXELS", 30)
    source = write(tmp_path)
    result = result_for(open_scene(source, mask=CUBE[..., 0] > 0.8))
    path = export_result(result, tmp_path / f"out{suffix}").path
    with rasterio.open(source) as scene, open_export(path) as raster:
        assert_array_equal(raster.read(), result.abundance)
        assert np.isnan(raster.nodata)
        if scene.crs:
            assert raster.crs.to_epsg() == scene.crs.to_epsg()
            assert raster.transform.almost_equals(scene.transform, 1e-8)
        assert list(raster.descriptions) == NAMES
        if suffix == ".tif":
            assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and raster.crs == scene.crs


@pytest.mark.parametrize("transform", [UTM, UTM @ UTM.rotation(30)])
def test_a_cropped_scene_keeps_its_place(tmp_path, transform):
    scene = open_scene(write_tiff(tmp_path / "a.tif", transform=transform))
    with rasterio.open(export_result(result_for(scene[2:3, 4:]), tmp_path / "out.tif").path) as raster:
        assert raster.transform.almost_equals(transform @ UTM.translation(4, 2), 1e-8)


@suffixes
def test_emit_is_orthorectified_after_convert_and_crop(tmp_path, suffix):
    path, (rows, cols) = write_emit(tmp_path)
    scene = open_scene(convert_scene(open_scene(path), tmp_path / "a.zarr"))
    result_for(scene[2:]).to_zarr(tmp_path / "r.zarr", consolidated=False)
    result = xr.open_zarr(tmp_path / "r.zarr", consolidated=False)
    expected = np.where(rows > 2, CUBE[rows - 1, cols - 1, :3].transpose(2, 0, 1), np.nan)
    with open_export(export_result(result, tmp_path / f"out{suffix}").path) as raster:
        assert_array_equal(raster.read(), expected)
        assert raster.crs.to_epsg() == 4326 and raster.transform.to_gdal() == pytest.approx(EMIT_GRID)
    with open_export(export_result(result, tmp_path / f"swath{suffix}", orthorectified=False).path) as raster:
        assert_array_equal(raster.read(), result.abundance)
        assert suffix != ".tif" or raster.gcps[0][0].y == 36 + float(CUBE[2, 0, 0])


def test_netcdf_holds_the_whole_result(tmp_path):
    result = result_for(open_scene(write_tiff(tmp_path / "a.tif")))
    with xr.open_dataset(export_result(result, tmp_path / "out.nc").path, decode_coords="all") as saved:
        xr.testing.assert_equal(saved, result)
        assert saved.notes == "One.\nTwo." and saved.converged == 1
    assert "grid_mapping" not in result.abundance.attrs


def test_names_stay_text_in_an_envi_header_without_rasterio(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    scene = open_scene(write_envi(tmp_path / "a.img", extra=ROTATED))
    export_result(result_for(scene, ["clay, wet", "x}\nbands = 9\n{", ";z"]), tmp_path / "out.hdr")
    header = spectral.envi.read_envi_header(tmp_path / "out.hdr")
    assert header["band names"] == ["clay; wet", "x) bands : 9 (", "_z"] and header["bands"] == "3"
    assert header["map info"][-1] == "rotation=-66"


def test_choosing_maps(tmp_path):
    result = result_for(open_scene(CUBE), [f"s{i}" for i in range(60)])
    result["abundance"] = result.abundance.where(result.endmember.isin(["s3", "s41"]), 0)
    exported = export_result(result, tmp_path / "a.tif", variables=["abundance", "residual_rmse"])
    with rasterio.open(exported.path) as raster:
        assert raster.descriptions == ("s3", "s41", "residual_rmse") and "2 spectra" in exported.notes[0]
    with rasterio.open(export_result(result, tmp_path / "b.img", spectra="all").path) as raster:
        assert raster.count == 60
    with pytest.raises(InputError, match="abundance, residual_rmse"):
        export_result(result, tmp_path / "c.tif", variables=["stripe"])
    with pytest.raises(InputError, match="--format"):
        export_result(result, tmp_path / "c.png")


def test_nothing_is_replaced_unasked(tmp_path):
    result = result_for(open_scene(write_envi(tmp_path / "a.img")))
    for name in ("a.img", "a.dat"):  # The second would take the scene's header.
        with pytest.raises(OutputExistsError, match="input"):
            export_result(result, tmp_path / name, overwrite=True)
    for name in ("out.tif", "out.tif.aux.xml"):
        (tmp_path / name).write_text("old")
    with pytest.raises(OutputExistsError, match="--overwrite"):
        export_result(result, tmp_path / "out.tif")
    assert (tmp_path / "out.tif").read_text() == "old"
    export_result(result, tmp_path / "out.tif", overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.hdr", "a.img", "out.tif"]


def test_envi_refuses_a_grid_that_it_cannot_hold(tmp_path):
    scene = open_scene(write_tiff(tmp_path / "a.tif", transform=UTM @ UTM.shear(10)))
    with pytest.raises(InputError, match="GeoTIFF"):
        export_result(result_for(scene), tmp_path / "out.img")


def test_a_swath_gets_control_points_under_either_name_of_its_degrees(tmp_path):
    degrees = {"latitude": (("y", "x"), 40 + CUBE[..., 0]), "longitude": (("y", "x"), CUBE[..., 1])}
    result = result_for(open_scene(CUBE)).assign_coords(degrees)
    with rasterio.open(export_result(result, tmp_path / "out.tif").path) as raster:
        point = raster.gcps[0][0]
        assert (point.x, point.y) == pytest.approx((CUBE[0, 0, 1], 40 + CUBE[0, 0, 0]))

import numpy as np
import pytest

from scene_unmix.readers.scenes.convert import convert_scene
from scene_unmix.readers.scenes.labels import acquired
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import labelled, write_envi, write_tiff


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("LC08_L2SP_201023_20230601_20230607_02_T1_SR_B2.TIF", "2023-06-01"),
        ("LT51930231990152XXX01_B1.TIF", "1990-06-01"),
        ("S2B_MSIL2A_20230601T101559_N0509_R065_T33UUU_20230601T164000.SAFE", "2023-06-01T10:15:59"),
        ("HLS.S30.T33UUU.2023152T100000.v2.0.B01.tif", "2023-06-01T10:00:00"),
        ("MOD09GA.A2023152.h18v03.061.2023154031522.tif", "2023-06-01"),
        ("20230601_101010_00_2400_3B_AnalyticMS_SR_8b.tif", "2023-06-01T10:10:10"),
        ("ga_ls8c_nbart_3-2-1_090084_2020-01-01_final_band01.tif", "2020-01-01"),
        ("ang20150422t163638_corr_v1e_img", "2015-04-22T16:36:38"),
        ("PRS_L2D_STD_20200524103704_20200524103708_0001.he5", "2020-05-24T10:37:04"),
        ("plot_2015123.tif", None),
        ("tile_20231399_4000-4010.tif", None),
    ],
)
def test_a_name(name, time):
    assert acquired({"file_id": name}) == time


def test_metadata_come_before_the_name_and_survive_a_conversion(tmp_path):
    path = write_envi(tmp_path / "20200101.img", extra="acquisition time = 2023-06-01T12:15:59.5+02:00")
    converted = convert_scene(open_scene(path), tmp_path / "20210101.zarr")
    assert open_scene(path).acquired == open_scene(converted).acquired == "2023-06-01T10:15:59"
    written = write_tiff(
        tmp_path / "a.tif", edit=lambda r: r.update_tags(TIFFTAG_DATETIME="2024:01:01 00:00:00")
    )
    assert "acquired" not in open_scene(written).attrs


def test_a_time_coordinate(tmp_path):
    dated = labelled().expand_dims(time=[np.datetime64("2023-06-01T10:15:59", "ns")])
    dated.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for source in (dated, dated.isel(time=0), tmp_path / "a.nc"):
        assert open_scene(source).acquired == "2023-06-01T10:15:59"

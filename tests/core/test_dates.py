import numpy as np
import pytest

from scene_unmix.core.dates import date_in, scene_date


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("LC08_L2SP_193023_20200601_20200824_02_T1_SR_B6.TIF", "2020-06-01"),
        ("S2B_MSIL2A_20230601T101559_N0509_R065_T33UUU_20230602T1.SAFE", "2023-06-01T10:15:59"),
        ("HLS.S30.T33UUU.2023152T100000.v2.0.B06.tif", "2023-06-01T10:00"),
        ("LT51930231990152XXX01_B4.TIF", "1990-06-01"),
        ("ga_ls8c_nbart_3-2-1_090084_2020-01-01_final_band05.tif", "2020-01-01"),
        ("median_2019-07.tif", "2019-07-01"),
        ("composite_2019.tif", "2019-01-01"),
        ("refl_2010nm.tif", None),
        ("20231345.tif", None),
    ],
)
def test_the_date_in_a_name(name, time):
    assert date_in(name)[0] == (time and np.datetime64(time))


@pytest.mark.parametrize(
    ("name", "acquired", "time"),
    [
        ("a_20230601.tif", "2023-06-02T00:00:04", "2023-06-01"),
        ("a_2023152.tif", "2023-06-02", "2023-06-01"),
        ("summer_2023.tif", "2023-07-15T10:15:59", "2023-07-15T10:15:59"),
        ("median_2023-07.tif", "2023-07-15", "2023-07-15"),
        ("summer.tif", "2023-07-15", "2023-07-15"),
        ("summer_2023.tif", "", "2023-01-01"),
        ("summer.tif", "", None),
    ],
)
def test_a_day_in_the_name_beats_the_metadata_which_beat_a_month_or_year(name, acquired, time):
    assert scene_date(name, acquired) == (time and np.datetime64(time))

"""A hazy date has no clear pixel for any reader, unless the user overrules the test."""

import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import scene_unmix as su
from tests.series import make_series

pytestmark = pytest.mark.filterwarnings(
    "ignore::scene_unmix.ResultWarning", "ignore:Consolidated", "ignore:Object at"
)
STACK, LIBRARY, _ = make_series(4)
STACK[1] = 0.9 * STACK[1] + [0.13, 0.13, 0.12, 0.08, 0.06, 0.05]
STACK[1, :2] = np.nan


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    su.unmix(STACK, "builtin:rangeland", output=(path := tmp_path_factory.mktemp("haze") / "out.zarr"))
    return path


@pytest.fixture(scope="module", params=["stored", "in memory", "opened by xarray"])
def result(request, store):
    if request.param == "in memory":
        return su.unmix(STACK, "builtin:rangeland")
    return su.open_result(store if request.param == "stored" else xr.open_zarr(store))


def test_no_pixel_of_it_is_clear(result, tmp_path):
    assert result["hazy"].values.tolist() == [False, True, False, False]
    assert (result["flags"] == 0).any(("y", "x")).values.tolist() == [True, False, True, True]
    assert (
        result["flags"].attrs["flag_meanings"].split()[-1] == "hazy" and (result["flags"][1, :2] == 1).all()
    )
    assert result["clear_share"][1] == 0 and result["class_cover"][1].isnull().all()
    assert result.attrs["flagged_pixels"] == int((result["flags"] > 1).sum())
    assert su.areas(result).groupby("time")["cover"].count().tolist() == [3, 0, 3, 3]
    with su.export(result, tmp_path / "areas.csv").path.open() as file:
        rows = [row for row in csv.DictReader(file) if row["time"] == "2023-04-17"]
    assert not any(row["cover"] for row in rows)
    assert {row["class"]: float(row["pixels"]) for row in rows}["Flagged"] == 18 * 24


def test_it_stays_unclear_when_it_is_cut_out_or_masked(result):
    for part in (
        result.isel(time=1),
        result.isel(time=[1]),
        result.where(result["x"] > result["x"][5]).isel(time=1),
    ):
        assert su.areas(part)["cover"].isna().all()


def test_the_test_can_be_overruled_on_opening(result, store):
    for kept in su.open_result(result, keep_hazy=True), su.open_result(store, keep_hazy=True):
        clear = (kept["flags"][1] == 0).compute()
        assert not kept["hazy"].any() and float(kept["clear_share"][1]) == pytest.approx(float(clear.mean()))
        expected = kept["class_fraction"][1].where(clear).mean(("y", "x")).values
        assert clear.mean() > 0.5
        np.testing.assert_allclose(kept["class_cover"][1], expected, atol=1e-6)
        table = su.areas(kept.where(kept["flags"] == 0))
        np.testing.assert_allclose(
            table[table["time"] == pd.Timestamp("2023-04-17")]["cover"], expected, atol=1e-6
        )


def test_it_can_be_overruled_for_a_run():
    kept = su.unmix(STACK, "builtin:rangeland", keep_hazy=True)
    assert not kept["hazy"].any() and not (kept["flags"] & 32).any()
    assert kept["clear_share"][1] == (kept["flags"][1] == 0).mean() > 0

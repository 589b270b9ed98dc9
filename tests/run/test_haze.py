"""A hazy date has no clear pixel for any reader, unless the user overrules the test."""

import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import scene_unmix as su
from scene_unmix.errors import InputError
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
        result.isel(time=1, drop=True),
        result.isel(time=[1]),
        result.where(result["x"] > result["x"][5]).isel(time=1),
    ):
        assert su.areas(part)["cover"].isna().all()


def test_it_is_not_averaged_in_from_a_store_that_xarray_opened(store):
    dates = xr.open_zarr(store).isel(time=[0, 1], y=slice(2, None))
    dates = dates.assign(flags=xr.zeros_like(dates["flags"]))  # as if the haze fitted the library
    with pytest.raises(InputError) as refusal:
        su.areas(dates.mean("time"))
    assert refusal.value.code == "unmasked_composite"


def test_a_month_that_begins_on_it_has_the_cover_of_its_other_dates(tmp_path):
    days = pd.to_datetime(["2023-04-15", "2023-05-01", "2023-05-17", "2023-06-02"])
    result = su.unmix(STACK.assign_coords(time=days), "builtin:rangeland", output=tmp_path / "a.zarr")
    months = result.where(result["flags"] == 0).resample(time="MS").mean()
    expected = result["class_cover"][[0, 2, 3]].values.ravel()
    np.testing.assert_allclose(su.areas(months)["cover"], expected, atol=1e-6)


def test_dates_without_data_may_be_put_between(store):
    result = su.open_result(store)
    spaced = result.reindex(time=result.indexes["time"].insert(1, pd.Timestamp("2023-04-10")))
    expected = np.insert(result["class_cover"].values, 1, np.nan, axis=0)
    np.testing.assert_allclose(su.areas(spaced)["cover"], expected.ravel(), atol=1e-6)


@pytest.mark.parametrize(
    "derive",
    [
        lambda result: result.sel({"class": "green"}),
        lambda result: result.isel(band=0),
        lambda result: result.isel(flag=0),
        lambda result: result.groupby("time.season").mean(),
    ],
    ids=["class", "band", "flag", "seasons"],
)
def test_its_series_is_exported_when_a_dimension_is_lost_or_gained(store, derive, tmp_path):
    derived = derive(su.open_result(store))
    assert su.export(derived, tmp_path / "a.tif").path.is_file()
    with xr.open_dataset(su.export(derived, tmp_path / "a.nc").path) as saved:
        np.testing.assert_array_equal(saved["class_fraction"], derived["class_fraction"])


def test_a_single_map_is_summed_with_a_warning(store, tmp_path):
    with pytest.warns(su.ResultWarning, match="lack the result's flags"):
        su.export(su.open_result(store)["class_fraction"].mean("time"), tmp_path / "a.csv")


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

"""A plot goes with the nearest date on which it is clear, and a hazy date has no clear pixel."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import scene_unmix as su
from scene_unmix.errors import InputError
from tests.reference.made import CLASSES, misleading_scene, plots_of, random_cover, result_of

TIMES = pd.DatetimeIndex(["2023-04-01", "2023-04-11", "2023-06-20"], name="time")
COVERS = [random_cover(seed=seed) for seed in range(3)]
NORTH = np.arange(20)[:, None].repeat(30, 1) < 10
pytestmark = pytest.mark.filterwarnings("error::scene_unmix.ResultWarning")


def series_of(*clouds):
    """Each of `clouds` marks the flagged pixels of one date."""
    dates = [result_of(cover, flags=4 * np.uint8(cloud)) for cover, cloud in zip(COVERS, clouds, strict=True)]
    return xr.concat(dates, TIMES, data_vars="all")


def visited(day, north, south, count=40):
    """Plots that have the cover of the date `north` in the northern half, and of `south` elsewhere."""
    return plots_of(np.where(NORTH, COVERS[north], COVERS[south]), count).assign(date=day)


def agrees(result, reference, plots=40):
    table = su.assess(result, reference)
    assert (table["plots"] == plots).all() and table["mae"].max() < 1e-6


def only_note(heard):
    (warning,) = heard
    return warning.message.note


def test_a_plot_under_cloud_goes_with_the_next_nearest_date():
    agrees(series_of(0, 0, 0), visited("2023-04-10", 1, 1))
    agrees(series_of(0, NORTH, 0), visited("2023-04-10", 0, 1))
    agrees(series_of(0, NORTH, 0), visited("2023-05-14", 2, 1))


def test_of_two_dates_as_near_the_earlier_is_taken_in_any_order():
    agrees(series_of(0, 0, 0).isel(time=[2, 1, 0]), visited("2023-04-06", 0, 0))


def test_the_distance_is_judged_by_the_date_that_is_used():
    series, plots = series_of(NORTH, NORTH, 0), visited("2023-04-10", 2, 1)
    with pytest.warns(su.ResultWarning, match="up to 71 days") as heard:
        agrees(series, plots)
    assert only_note(heard).code == "distant_dates"
    agrees(series, su.Reference(plots, within_days=71))
    hidden = (plots["row"] < 10).sum()
    with pytest.warns(su.ResultWarning, match=f"plots: {hidden} on flagged pixels"):
        agrees(series, su.Reference(plots, within_days=70), 40 - hidden)


def test_plots_correct_the_totals_of_the_dates_that_they_go_with():
    plots = visited("2023-04-10", 0, 1, 200)
    plots["stratum"] = np.where(plots["row"] < 15, "hills", "plain")
    series, hidden = series_of(0, NORTH, 0), (plots["row"] < 10).sum()
    with pytest.warns(su.ResultWarning) as heard:
        table = su.areas(series, reference=plots.assign(weight=1))
    codes = [warning.message.note.code for warning in heard]
    assert codes == ["moved_plots", "too_few_plots", "some_dates_adjusted"]
    assert ["compare dates by map_cover" in note for note in table["note"][::3]] == [True, True, False]
    np.testing.assert_array_equal(table["map_cover"], su.areas(series)["cover"])
    assert table["plots"][::3].tolist() == [hidden, 200 - hidden, 0]
    with pytest.warns(su.ResultWarning) as heard:
        table = su.areas(series, reference=plots, strata={"hills": 1, "plain": 1})
    assert any("for 6 of 9 rows" in str(one.message) for one in heard)  # One date has no plot on the plain.
    np.testing.assert_allclose(table["cover"][3:6], COVERS[1][:, 10:].mean((1, 2)), atol=1e-6)


def test_a_correction_is_learnt_from_the_dates_on_which_the_plots_are_clear():
    scenes, libraries, true = zip(*(misleading_scene((12, 14), seed) for seed in range(2)), strict=True)
    stack = xr.concat(scenes, TIMES[:2])
    stack[1, :6] = np.nan
    plots = plots_of(np.where(np.arange(12)[:, None] < 6, *true), 20).assign(date=TIMES[1])
    result = su.unmix(stack, libraries[0], reference=plots, workers=0)
    found = result["uncorrected_class_fraction"].values[
        1 * (plots["row"] >= 6), :, plots["row"], plots["col"]
    ]
    np.testing.assert_allclose(json.loads(result.attrs["correction"])["uncorrected"], found, atol=1e-6)
    assert su.assess(result)["mae"].max() < np.abs(found - plots[CLASSES]).mean(axis=None) / 2


@pytest.fixture(scope="module")
def hazy():
    """Its second date is hazy, and the others are half under cloud."""
    return series_of(NORTH, 0, NORTH).assign(hazy=("time", [False, True, False]))


def test_no_plot_goes_with_a_hazy_date(hazy):
    plots = visited("2023-04-11", 0, 0, 600).query("row >= 10")
    agrees(hazy, plots, 300)
    with pytest.raises(InputError, match="300 on hazy dates"):
        su.assess(hazy, su.Reference(plots, within_days=5))
    agrees(su.open_result(hazy, keep_hazy=True), visited("2023-04-11", 1, 1))


def test_a_hazy_date_has_no_cover_and_gets_no_sample(hazy, tmp_path):
    table = su.areas(hazy)
    assert table["cover"].isna().tolist() == [False] * 3 + [True] * 3 + [False] * 3
    exported = su.export(hazy, tmp_path / "areas.csv")
    assert "no cover for 2023-04-11" in table.attrs["notes"][0] and exported.notes == table.attrs["notes"][:1]
    rows = pd.read_csv(exported.path, index_col=["time", "class"]).loc["2023-04-11"]
    assert rows["cover"].isna().all() and rows["pixels"].to_dict() == dict.fromkeys(CLASSES, 0) | {
        "Flagged": 600
    }
    with rasterio.open(su.export(hazy, tmp_path / "a.tif", variables="dominant_class").paths[1]) as raster:
        assert {raster.tags(1)[f"CLASS_{code}"] for code in np.unique(raster.read())} == {"Flagged"}
    assert su.sample(hazy, 100)["row"].min() >= 10
    with pytest.raises(InputError, match="only 0 unflagged pixels"):
        su.sample(hazy.isel(time=1))

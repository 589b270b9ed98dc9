import csv

import numpy as np
import pytest
import rasterio
import xarray as xr
from matplotlib.figure import Figure

import scene_unmix as su
from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.result.source import view_of
from scene_unmix.view.checks import checks
from scene_unmix.view.summary import summarise_run
from tests.view.results import make_series, quarters
from tests.view.test_report import cells

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def series():
    return make_series()


@pytest.fixture(scope="module")
def hazy(series):
    return series.assign(hazy=("time", [True, False, False, False]))


def keys_of(figure):
    return [key.get_label() for key in figure.axes[0].get_legend().get_patches()]


def test_the_line_of_cover_passes_over_dates_that_are_not_clear(series):
    above, below = su.plot.through_time(series, figure=Figure).axes
    line, hollow = above.lines[2:4]
    assert line.get_label() == "vegetation" and line.get_ydata() == pytest.approx([0.25, 0.6])
    assert hollow.get_ydata() == pytest.approx([0.5, np.nan], nan_ok=True)
    assert [bar[1, 1] for bar in below.collections[0].get_segments()] == [0.8, 0.16, 0, 0.8]
    with pytest.raises(InputError, match="no time axis"):
        su.plot.through_time(quarters())


def test_the_report_gives_each_date_and_then_the_clearest(tmp_path, undrawn, series):
    text = su.report(series.isel(time=[1, 2, 3]), tmp_path / "a.html").read_text("utf-8")
    assert cells(text)[1:4] == [
        ["2021-06-01", "16%", "64%", "50.0%", "50.0%"],
        ["2021-07-01", "0%", "0%"],
        ["2021-09-01", "80%", "0%", "60.0%", "40.0%"],
    ]
    assert "Cover on 2021-09-01" in text and cells(text)[5][:2] == ["vegetation", "60.0%"]


def test_cloudy_and_empty_dates_are_named_and_a_hazy_one_is_not_the_clearest(hazy):
    said = {note.code: note.text for note in checks(view_of(hazy))}
    assert (
        "over 2021-03-01, 2021-06-01:" in said["cloudy_dates"]
        and "1 of 4 (2021-07-01)" in said["empty_dates"]
    )
    assert "flagged" not in said
    assert su.plot.shade(hazy, figure=Figure).axes[0].texts[0].get_text() == "2021-09-01"


def test_a_hazy_date_has_no_clear_pixel_and_no_cover_in_any_view(tmp_path, undrawn, hazy):
    notes = checks(view_of(hazy))
    said = dict(summarise_run(view_of(hazy), notes))
    assert said["Cover"].splitlines()[1].split() == ["2021-03-01", "hazy,", "0%"]
    assert said["Flagged"] == "144 of 240 pixels: 80 hazy, 64 too bright"
    assert "(2021-03-01) are left out of the cover: keep_hazy=True (--keep-hazy)" in notes[0].text
    page = su.report(hazy, tmp_path / "a.html").read_text("utf-8")
    assert cells(page)[1] == ["2021-03-01", "hazy, 0%", "80%"]
    assert su.plot.dates(hazy, figure=Figure).axes[0].get_title() == "2021-03-01\nhazy, 0% clear"
    above, below = su.plot.through_time(hazy, figure=Figure).axes
    assert not any(np.isclose(line.get_ydata(), 0.25).any() for line in above.lines)
    bars = {bars.get_label(): [bar[1, 1] for bar in bars.get_segments()] for bars in below.collections}
    assert (bars["Clear"], bars["Hazy"]) == ([0, 0.16, 0, 0.8], [0.8])
    assert keys_of(su.plot.flags(hazy.isel(time=0), figure=Figure)) == ["Hazy"]


def test_a_composite_is_drawn_and_says_that_it_holds_flagged_dates(series):
    with xr.set_options(keep_attrs=True):
        mean, median = series.isel(time=[0, 1]).mean("time"), series.isel(time=[0, 1, 3]).median("time")
    for composite, green in (mean, 0.375), (median, 0.5):
        panels = su.plot.fractions(composite, figure=Figure).axes
        (vegetation,) = (axes for axes in panels if axes.get_title() == "vegetation")
        assert vegetation.images[0].get_array()[0, 0] == pytest.approx(green)
    assert "Unclear dates" in keys_of(su.plot.flags(mean, figure=Figure))
    dominant = su.plot.dominant(mean, figure=Figure)
    assert keys_of(dominant) == ["soil"] and "flagged dates" in dominant.axes[0].get_title()


@pytest.mark.parametrize("name", ["dominant", "fractions", "true_colour", "flags", "noise", "spectra"])
def test_a_dimension_that_is_not_time_is_refused_by_name(series, name):
    with pytest.raises(InputError, match="dimension 'season'"):
        getattr(su.plot, name)(series.groupby("time.season").mean(keep_attrs=True), figure=Figure)


def test_the_terminal_lists_the_dates(series):
    lines = dict(summarise_run(view_of(series), checks(view_of(series))))["Cover"].splitlines()
    assert lines[0].split() == ["date", "(4,", "1", "empty)", "clear", "soil", "vegetation"]
    assert lines[1].split() == ["2021-03-01", "80%", "75.0%", "25.0%"]


@pytest.mark.parametrize("name", ["cover.tif", "cover.img"])
def test_each_date_gets_a_raster_and_none_is_replaced_unasked(tmp_path, series, name):
    (taken := (tmp_path / name).with_stem("cover_2021-09-01")).write_text("mine")
    with pytest.raises(OutputExistsError):
        su.export(series, tmp_path / name)
    assert list(tmp_path.iterdir()) == [taken]
    exported = su.export(series, tmp_path / name, overwrite=True)
    assert exported.paths[-1] == taken
    for path, cover in zip(exported.paths, series["class_fraction"], strict=True):
        with rasterio.open(path) as raster:
            np.testing.assert_array_equal(raster.read(), cover.astype("float32"))


def test_one_netcdf_file_and_one_table_hold_every_date(tmp_path, series):
    names = ["class_fraction", "dominant_class"]
    with xr.open_dataset(su.export(series, tmp_path / "a.nc", variables=names).path) as saved:
        xr.testing.assert_allclose(saved["class_fraction"].variable, series["class_fraction"].variable)
        np.testing.assert_array_equal(saved["time"], series["time"])
        meanings = np.array(saved["dominant_class"].flag_meanings.split())
        assert meanings[saved["dominant_class"][:, 0, 0]].tolist() == [
            "soil",
            "Flagged",
            "No_data",
            "vegetation",
        ]
    with su.export(series, tmp_path / "a.csv").path.open() as file:
        rows = [row for row in csv.DictReader(file) if row["class"] == "vegetation"]
    assert [round(float(row["cover"] or -1), 5) for row in rows] == [0.25, 0.5, -1, 0.6] and rows[3][
        "time"
    ] == "2021-09-01"

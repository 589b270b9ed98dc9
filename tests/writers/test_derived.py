"""What users derive with xarray is summed rightly or refused with the reason, and its maps are exported."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import scene_unmix as su
from scene_unmix.errors import InputError
from tests.series import CLASSES, make_series

pytestmark = pytest.mark.filterwarnings("error::scene_unmix.ResultWarning")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Two dates of May and two of June. The second has a gap, and the third a cloud."""
    stack, library, _ = make_series(4, (8, 10))
    stack["time"] = pd.to_datetime(["2023-05-01", "2023-05-17", "2023-06-02", "2023-06-18"])
    stack[1, :2], stack[2, 4:6] = np.nan, 0.9
    path = tmp_path_factory.mktemp("derived") / "series.zarr"
    with pytest.warns(su.ResultWarning, match="Pixels flagged"):
        result = su.unmix(stack, library, output=path, workers=0)
    assert result["flagged_pixels"].values.tolist() == [0, 0, 20, 0]
    return result


@pytest.fixture(scope="module", params=["lazy", "in memory"])
def series(request, stored):
    return few_of(stored) if request.param == "lazy" else few_of(stored).compute()


@pytest.fixture(scope="module")
def cover(stored):
    """NaN wherever a pixel is not clear."""
    return masked(stored[["class_fraction", "flags"]].compute())["class_fraction"]


def few_of(result):
    """A variable of each kind, since each takes long to write to NetCDF."""
    return result[
        ["class_fraction", "flags", "class_cover", "pixels", "flagged_pixels", "flag_pixels", "scene_source"]
    ]


def masked(result):
    return result.where(result["flags"] == 0)


def maps_at(result, date):
    return result[["class_fraction", "flags"]].isel(time=date, drop=True)


# For each: what the user does to the result, and the same for the cover of its clear pixels.
RIGHT = {
    "masked mean": (lambda r: masked(r).mean("time"), lambda c: c.mean("time")),
    "masked months": (lambda r: masked(r).resample(time="MS").mean(), lambda c: c.resample(time="MS").mean()),
    "one season": (
        lambda r: masked(r).groupby("time.season").mean().sel(season="JJA"),
        lambda c: c[2:].mean("time"),
    ),
    "classes": (lambda r: r.sel({"class": ["green", "bare"]}), lambda c: c[:, [0, 2]]),
    "dates": (lambda r: r.sel(time=slice("2023-06", None)), lambda c: c[2:]),
    "date": (lambda r: r.sel(time="2023-06-02"), lambda c: c[2]),
    "coarser": (lambda r: r.coarsen(y=2, x=2).mean(), lambda c: c),
}
REFUSED = {
    "mean": (lambda r: r.mean("time"), "unmasked_composite"),
    "months": (lambda r: r.resample(time="MS").mean(), "unmasked_composite"),
    "median": (lambda r: masked(r).median("time"), "no_cover"),
    "maximum": (lambda r: masked(r).max("time"), "no_cover"),
    "seasons": (lambda r: masked(r).groupby("time.season").mean(), "extra_dimension"),
    "difference": (lambda r: maps_at(r, 2) - maps_at(r, 0), "no_cover"),
    "percent": (lambda r: r * 100, "no_cover"),
}


def rasters_of(result, folder):
    """The planes of the cover in all the files, and the names of the first one's."""
    planes = []
    for path in reversed(su.export(result, folder / "a.tif", variables="class_fraction").paths):
        with rasterio.open(path) as raster:
            planes, names = [*raster.read(), *planes], raster.descriptions
    return np.array(planes), names


def check_right(derived, cover, folder):
    expected, fractions = cover.mean(("y", "x")).values.ravel(), derived["class_fraction"].values
    table = su.areas(derived)
    assert_allclose(table["cover"], expected, atol=1e-6)
    assert_allclose(table["area_m2"], 400.3 * cover.sum(("y", "x")).values.ravel(), rtol=1e-3)
    assert_allclose(
        pd.read_csv(su.export(derived, folder / "a.csv").path)["cover"].dropna(), expected, atol=1e-6
    )
    assert_array_equal(rasters_of(derived, folder)[0].ravel(), fractions.ravel())
    with xr.open_dataset(su.export(derived, folder / "a.nc").path) as saved:
        assert_allclose(saved["class_cover"].values.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("name", RIGHT)
def test_what_is_still_cover_is_summed(series, cover, name, tmp_path):
    derive, alike = RIGHT[name]
    check_right(derive(series), alike(cover), tmp_path)


def test_gaps_alone_need_no_mask(tmp_path):
    stack, library, _ = make_series(2, (8, 10))
    stack[1, :2] = np.nan
    result = su.unmix(stack, library, output=tmp_path / "series.zarr", workers=0)
    for name, series in ("lazy", few_of(result)), ("held", result.compute()):
        check_right(series.mean("time"), result["class_fraction"].mean("time"), tmp_path / name)


def test_a_whole_result_may_be_masked_lazily(stored, cover, tmp_path):
    check_right(masked(stored).mean("time"), cover.mean("time"), tmp_path)


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_cover_is_not_summed_but_exported_as_maps(series, name, tmp_path):
    derived, code = REFUSED[name][0](series), REFUSED[name][1]
    for attempt in su.areas, lambda result: su.export(result, tmp_path / "a.csv"):
        with pytest.raises(InputError) as refusal:
            attempt(derived)
        assert refusal.value.code == code
    assert not list(tmp_path.iterdir())
    fractions, (planes, names) = derived["class_fraction"].values, rasters_of(derived, tmp_path)
    assert_array_equal(planes.ravel(), fractions.ravel())
    seasons = ["JJA ", "MAM "] if name == "seasons" else [""]
    assert list(names) == [season + label for season in seasons for label in CLASSES]
    with xr.open_dataset(su.export(derived, tmp_path / "a.nc").path) as saved:
        assert_array_equal(saved["class_fraction"], fractions)
        assert not {"class_cover", "pixels"} & {*saved, *saved.attrs}


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"y": 0}, "dimensions y and x"),
        ({"class": 0}, "with a list"),
        ({"y": []}, "along 'y'"),
        ({"time": []}, "along 'time'"),
    ],
)
def test_a_lost_dimension_is_named(series, choice, words):
    for attempt in su.areas, su.sample:
        with pytest.raises(InputError, match=words):
            attempt(series.isel(choice))


@pytest.mark.parametrize("name", ["a.csv", "a.tif", "a.nc"])
def test_a_row_is_no_map_to_export(series, name, tmp_path):
    with pytest.raises(InputError, match="dimensions y and x"):
        su.export(series.isel(y=0), tmp_path / name)

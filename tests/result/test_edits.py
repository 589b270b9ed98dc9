import csv

import dask
import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from matplotlib.figure import Figure

import scene_unmix as su
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import map_coords
from tests.result.views import cover_of, restated
from tests.view.results import UTM, make_result, make_series, quarters, with_cover

pytestmark = pytest.mark.filterwarnings(
    "error",
    "ignore:Consolidated metadata",
    "ignore:The data type",
    "ignore:invalid value",
    "ignore:Nodata value",
)
KEPT = np.s_[2:10, 3:9]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    result = with_cover(
        make_result((12, 14), 4, transform=UTM, smoothness=2, library_size=4)[0], poor_fit=np.s_[:4]
    )
    result.to_zarr(path := tmp_path_factory.mktemp("edited") / "result.zarr")
    return path


def inside(result):
    mask = xr.zeros_like(result["flags"], bool).compute()
    mask[KEPT] = True
    return mask


def clipped(result, drop):
    box = shapely.box(UTM[0] + 90, UTM[3] - 300, UTM[0] + 270, UTM[3] - 60)
    with rioxarray.set_options(skip_missing_spatial_dims=True):
        return result.rio.clip([box], drop=drop)


EDITS = {
    "where": lambda result: result.where(inside(result).chunk()),
    "where, in memory": lambda result: result.compute().drop_encoding().where(inside(result)),
    "where, dropping": lambda result: result.where(inside(result), drop=True),
    "one map": lambda result: result.assign(class_fraction=result["class_fraction"].where(inside(result))),
    "clip": lambda result: clipped(result, True),
    "clip, keeping the grid": lambda result: clipped(result, False),
}


def areas(result, folder):
    with su.export(result, folder / "areas.csv", overwrite=True).path.open() as file:
        return {row["class"]: float(row["area_m2"]) for row in csv.DictReader(file)}


@pytest.mark.parametrize("edit", EDITS)
def test_figures_follow_a_mask(tmp_path, stored, edit):
    result = su.open_result(stored)
    edited, part = EDITS[edit](result), result.isel(y=slice(4, 10), x=KEPT[1])
    true, found = part["class_fraction"].sum(("y", "x")).to_series() * 900.72, areas(edited, tmp_path)
    assert [found[name] for name in true.index] == pytest.approx(true.tolist(), rel=1e-4)
    assert found["Flagged"] == pytest.approx(12 * 900.72, rel=1e-4)
    with xr.open_dataset(su.export(edited, tmp_path / "a.nc").path) as saved:
        assert (saved.pixels, saved.flagged_pixels, int((saved["flags"] != 1).sum())) == (48, 12, 48)
        np.testing.assert_allclose(saved["class_cover"], true / true.sum(), atol=1e-6)
        np.testing.assert_allclose(saved["peak_abundance"], result["abundance"][:, *KEPT].max(("y", "x")))
        np.testing.assert_array_equal(saved["spectra"], result["spectra"])
    with rasterio.open(su.export(edited, tmp_path / "a.tif", variables="flags").path) as raster:
        assert np.bincount(raster.read().ravel())[[0, 4]].tolist() == [36, 12]


def test_a_masked_result_is_reported(tmp_path, undrawn, stored):
    text = su.report(EDITS["where"](su.open_result(stored)), tmp_path / "a.html").read_text("utf-8")
    assert "28.6% have data" in text and "12, or 25.0% of those with data" in text


def test_the_library_is_not_computed_for_every_pixel_of_a_lazy_mask(stored):
    result = su.open_result(stored)
    with dask.config.set(scheduler=lambda *args, **options: 1 / 0):
        masked = su.open_result(result.where(result["flags"] == 0).isel(endmember=[3, 1]))
    np.testing.assert_array_equal(masked["spectra"], result["spectra"][[3, 1]])


def test_part_of_a_result_is_exported_and_what_it_lacks_is_named(tmp_path, stored):
    result = su.open_result(stored)
    cover = result["class_fraction"].where(inside(result) & (result["flags"] == 0))
    with pytest.warns(su.ResultWarning, match="unless they were masked"):
        found = areas(cover, tmp_path)
    assert sum(found.values()) - found["No data"] == pytest.approx(36 * 900.72)
    with rasterio.open(su.export(cover, tmp_path / "a.tif").path) as raster:
        np.testing.assert_array_equal(raster.read(), cover)
    for attempt, words in (
        (lambda: su.report(result[["class_fraction"]], tmp_path / "a.html"), "lacks spectra"),
        (lambda: su.export(result["shade"], tmp_path / "b.csv"), "no cover"),
        (
            lambda: su.export(result.where(result["class_fraction"] > 0.5), tmp_path / "b.tif"),
            "along 'class'",
        ),
    ):
        with pytest.raises(InputError, match=words):
            attempt()


def test_cover_is_weighted_by_the_ground_under_each_pixel():
    result = with_cover(quarters(None), poor_fit=np.s_[:5, :8])
    cover = cover_of(result.assign_coords(map_coords(to_wkt(4326), (0, 1, 0, 80, 0, -2), (10, 10))))
    north, south = -np.diff(np.sin(np.radians([80, 70, 60]))) * np.radians(8) * 6.395e6**2
    areas = {area.name: area.extent for area in cover.areas()}
    assert (areas["Flagged"], areas["soil"]) == pytest.approx((north, 0.75 * south), rel=3e-3)
    assert areas["No data"] == pytest.approx((north + south) / 4, rel=3e-3)


def test_a_series_may_be_masked_cut_to_a_date_or_made_a_composite(tmp_path):
    made = make_series()
    made.assign(scene_source=made["scene_source"].astype(object)).to_zarr(tmp_path / "series.zarr")
    series = su.open_result(tmp_path / "series.zarr")
    clear = restated(series.where(series["clear_share"] > 0.5, drop=True))
    assert clear["spectra"].dims == ("endmember", "band") and clear.sizes["time"] == 2
    west = restated(series.where(series["x"] < UTM[0] + 60))
    assert west["pixels"].values.tolist() == [20, 20, 0, 20] and west.attrs["pixels"] == 60
    assert west["scene_source"].values.tolist() == series["scene_source"].values.tolist()
    assert cover_of(su.open_result(series.sel(time="2021-06-01"))).flagged == 64
    composite = series.where(series["flags"] == 0).mean("time", keep_attrs=True)
    drawn = su.plot.fractions(composite, figure=Figure).axes[0].images[0].get_array()
    assert drawn[0, 0] == pytest.approx((0.75 + 0.4) / 2)

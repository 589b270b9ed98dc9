"""Scores, areas, their intervals, and the samples that they rest on."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import scene_unmix as su
from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.reference.areas import TOO_FEW
from scene_unmix.result import view
from tests.readers.vector_files import write_vectors
from tests.reference.made import CLASSES, box, plots_of, random_cover, result_of

TRUE = random_cover((40, 50))
FOUND = 0.6 * TRUE + 0.2 * random_cover((40, 50), seed=1) + np.array([0.2, 0, 0])[:, None, None]
RESULT = result_of(FOUND)
PIXEL = 900 / 0.99977**2  # UTM's scale there
pytestmark = pytest.mark.filterwarnings("error::scene_unmix.ResultWarning")


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(view, "WINDOW_VALUES", 3 * 16**2)


def test_the_scores_are_as_defined():
    plots = plots_of(TRUE, 30)
    true, found = plots["tree"], FOUND[0, plots["row"], plots["col"]]
    error = found - true
    expected = [
        30,
        abs(error).mean(),
        np.sqrt((error**2).mean()),
        error.mean(),
        1 - (error**2).mean() / np.var(true),
    ]
    table = su.assess(RESULT, plots)
    assert list(table)[:5] == ["plots", "mae", "rmse", "bias", "r2"]
    assert table.loc["tree"].tolist()[:5] == pytest.approx(expected, rel=1e-5)
    axes = su.plot.agreement(RESULT, plots, figure=pytest.importorskip("matplotlib.figure").Figure).axes[0]
    np.testing.assert_allclose(axes.collections[0].get_offsets(), 100 * np.c_[true, found], rtol=1e-5)


def test_the_scene_is_summed_without_its_flagged_pixels(small_windows):
    flags = np.zeros((40, 50), np.uint8)
    flags[:10] = 4
    table = su.areas(result_of(FOUND, flags=flags).chunk({"y": 8, "x": 8}))
    assert list(table) == ["class", "cover", "area_m2"] and table["class"].tolist() == CLASSES
    np.testing.assert_allclose(table["cover"], FOUND[:, 10:].mean((1, 2)), rtol=1e-5)
    np.testing.assert_allclose(table["area_m2"], PIXEL * FOUND[:, 10:].sum((1, 2)), rtol=1e-4)
    assert "25.0% of the scene" in table.attrs["notes"][0]


def test_zones_take_parts_of_pixels_across_windows(small_windows, tmp_path):
    shapes = [box(0, 0, 20.5, 40), box(30, 10, 40, 20), box(35, 10, 45, 20), box(500, 0, 501, 1)]
    file = write_vectors(
        tmp_path / "z.gpkg", shapes, "EPSG:4326", "EPSG:32633", district=list("abbc"), n=[1, 2, 3, 4]
    )
    with pytest.warns(su.ResultWarning, match="In 1 of 3 zones"):
        table = su.areas(RESULT.chunk({"y": 8, "x": 8}), zones=file, zone_column="District")
    assert list(table) == ["zone", "class", "cover", "area_m2"]
    sums = (
        FOUND[..., :20].sum((1, 2)) + FOUND[..., 20].sum(1) / 2,
        FOUND[:, 10:20, 30:45].sum((1, 2)),
        [0, 0, 0],
    )
    np.testing.assert_allclose(table["area_m2"], PIXEL * np.ravel(sums), rtol=1e-3)
    assert table["zone"].tolist() == list("aaabbbccc") and table["cover"][6:].isna().all()
    with pytest.raises(InputError, match="can be district, n"):
        su.areas(RESULT, zones=file, zone_column="name")


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (32633, (200_000, 3000, 0, 5_800_000, 0, -3000)),
        (3857, (1_400_000, 5000, 0, 6_900_000, 0, -5000)),
        (3413, (-100_000, 5000, 0, 100_000, 0, -5000)),
        (4326, (10, 0.5, 0, 70, 0, -0.5)),
    ],
)
def test_a_zone_has_its_geodesic_area(crs, transform, tmp_path):
    corners = np.reshape(transform, (2, 3)) @ np.array([[1, 1, 1], [3.3, 46.1, 20.7], [2.2, 9.5, 38.4]])
    zone = shapely.Polygon(corners.T)
    points = shapely.get_coordinates(zone.segmentize(zone.length / 2000))
    degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*points.T)
    table = su.areas(
        result_of(FOUND, crs, transform), write_vectors(tmp_path / "z.gpkg", [zone], f"EPSG:{crs}")
    )
    assert table["area_m2"].sum() == pytest.approx(
        abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*degrees)[0]), 1e-3
    )


def test_a_series_has_a_row_for_each_date_and_no_map_has_no_areas():
    times = pd.DatetimeIndex(["2023-04-01", "2023-07-20"], name="time")
    table = su.areas(xr.concat([result_of(FOUND, None), result_of(TRUE, None)], times, data_vars="all"))
    assert list(table) == ["time", "class", "cover", "area_m2"] and table["area_m2"].isna().all()
    np.testing.assert_allclose(table["cover"], np.mean([FOUND, TRUE], (2, 3)).ravel(), rtol=1e-5)


def test_plots_correct_the_totals_by_their_mean_error():
    plots = plots_of(TRUE, 60)
    table = su.areas(RESULT, reference=plots).set_index("class")
    error = plots["tree"] - FOUND[0, plots["row"], plots["col"]]
    cover, reach = FOUND[0].mean() + error.mean(), 2.001 * error.sem()
    expected = [cover, cover - reach, cover + reach, 2000 * PIXEL * (cover + reach), 60]
    found = table.loc["tree", ["cover", "cover_low", "cover_high", "area_high_m2", "plots"]]
    assert found.tolist() == pytest.approx(expected, rel=0.015)  # Gross errors might have been missed.
    assert found["cover"] == pytest.approx(cover, rel=1e-4)
    assert "random sample" in table.attrs["notes"][0]


def test_strata_are_weighted_by_their_areas():
    plots = plots_of(TRUE, 60).assign(stratum=["Rare"] * 20 + ["common"] * 40)
    with pytest.raises(InputError, match="strata but no weights"):
        su.areas(RESULT, reference=plots)
    table = su.areas(RESULT, reference=plots, strata={"rare": 1, "common": 9})
    error = (plots["tree"] - FOUND[0, plots["row"], plots["col"]]).groupby(plots["stratum"])
    assert table["cover"][0] == pytest.approx(FOUND[0].mean() + error.mean() @ [0.1, 0.9], rel=1e-5)
    assert table["cover_high"][0] - table["cover"][0] > 2.02 * np.hypot(*error.sem() * [0.1, 0.9])
    weighted = su.areas(RESULT, reference=plots.assign(weight=[2] * 20 + [9] * 40))
    pd.testing.assert_frame_equal(weighted, table)


def test_plots_in_clusters_count_as_their_clusters():
    plots = plots_of(TRUE, 15)
    copies = pd.concat([plots] * 4)
    with pytest.warns(su.ResultWarning, match="lie in clusters"):
        su.areas(RESULT, reference=copies)
    named = su.areas(RESULT, reference=copies.assign(cluster=copies.index))
    limits = ["cover_low", "cover_high"]
    np.testing.assert_allclose(named[limits], su.areas(RESULT, reference=plots)[limits])


def test_a_zone_with_few_plots_keeps_the_maps_figure(tmp_path):
    file = write_vectors(
        tmp_path / "z.gpkg", [box(0, 0, 48, 40), box(48, 0, 50, 40)], "EPSG:32633", name=["a", "b"]
    )
    with pytest.warns(su.ResultWarning, match="Too few plots .* for 3 of 6 rows"):
        table = su.areas(RESULT, file, reference=plots_of(TRUE, 60))
    assert table["cover"][0] == pytest.approx(TRUE[0, :, :48].mean(), abs=0.03)
    assert table["cover"][3] == pytest.approx(FOUND[0, :, 48:].mean(), rel=1e-4)
    assert table["note"].tolist() == [""] * 3 + [TOO_FEW] * 3 and table["cover_low"][3:].isna().all()


@pytest.mark.parametrize("name", ["visit.csv", "visit.gpkg"])
def test_a_sample_comes_back_as_a_reference(name, tmp_path):
    places = su.sample(RESULT, 45, stratified=True, output=tmp_path / name)
    dominant = FOUND.argmax(0)
    assert places["stratum"].tolist() == [CLASSES[k] for k in dominant[places["row"], places["col"]]]
    weights = places.groupby("stratum")["weight"].sum()[CLASSES]
    np.testing.assert_allclose(weights, PIXEL * np.bincount(dominant.ravel()), rtol=1e-4)
    with pytest.raises(InputError, match="has any cover"):
        su.assess(RESULT, tmp_path / name)
    with pytest.raises(OutputExistsError):
        su.sample(RESULT, output=tmp_path / name)
    places[CLASSES] = TRUE[:, places["row"], places["col"]].T
    table = su.areas(RESULT, reference=places)
    assert (table["cover_low"] < TRUE.mean((1, 2))).all() and (TRUE.mean((1, 2)) < table["cover_high"]).all()


def test_a_sample_is_even_unflagged_and_the_same_in_any_chunks(small_windows):
    flags = np.zeros((40, 50), np.uint8)
    flags[:20] = 4
    result = result_of(FOUND, flags=flags)
    places = su.sample(result, 400)
    pd.testing.assert_frame_equal(places, su.sample(result.chunk({"y": 7, "x": 9}), 400))
    assert places["row"].min() == 20 and not places.duplicated(["row", "col"]).any()
    assert np.histogram2d(places["row"], places["col"], 2)[0].ravel() == pytest.approx(100, abs=20)
    assert not places.equals(su.sample(result, 400, seed=1))


def test_a_zone_that_only_touches_the_scene_has_no_cover(small_windows, tmp_path):
    file = write_vectors(tmp_path / "z.gpkg", [box(50, 0, 60, 10)], "EPSG:32633")
    with pytest.warns(su.ResultWarning, match="In 1 of 1 zone"):
        table = su.areas(RESULT, file)
    assert table["cover"].isna().all() and not table["area_m2"].any()

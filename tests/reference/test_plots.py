"""Every way to give a reference leads to the same plots, or to an error that names the fix."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from rasterio.warp import Resampling, calculate_default_transform, reproject

import scene_unmix as su
from scene_unmix.errors import InputError, MissingFileError
from tests.readers.vector_files import write_vectors
from tests.reference.made import CLASSES, NORTH, WEST, box, on_map, plots_of, random_cover, result_of

COVER = random_cover()
RESULT, PLOTS = result_of(COVER), plots_of(COVER)
pytestmark = pytest.mark.filterwarnings("error::scene_unmix.ResultWarning")


def in_degrees(plots):
    plots = on_map(plots)
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(plots["x"], plots["y"])
    return plots.drop(columns=["x", "y"]).assign(Longitude=lon, Latitude=lat)


def in_percent(plots):
    return plots.assign(**{name: 100 * plots[name] for name in CLASSES})


def agrees(reference, plots=12, classes=CLASSES, result=RESULT, within=1e-6):
    table = su.assess(result, reference)
    assert list(table.index) == classes and (table["plots"] == plots).all()
    assert table["mae"].max() < within
    return table


@pytest.mark.parametrize(
    "table",
    [
        PLOTS,
        PLOTS.to_dict("list"),
        PLOTS.set_index(["row", "col"]),
        on_map(PLOTS).rename(columns={"x": "Easting (m)", "y": "Northing (m)"}),
        in_degrees(PLOTS),
        in_degrees(PLOTS).rename(columns={"Longitude": "x", "Latitude": "y"}),
        in_percent(PLOTS).rename(columns={"tree": "TREE", "soil": "Soil cover (%)"}),
        PLOTS.assign(plot=range(12), elevation=0.5, observer="A", Total=1.0),
        PLOTS.melt(["row", "col"], var_name="class", value_name="cover"),
    ],
)
def test_tables_in_memory(table):
    agrees(table)


@pytest.mark.parametrize("how", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "encoding": "utf-16"}])
def test_tables_as_saved(how, tmp_path):
    in_percent(in_degrees(PLOTS)).to_csv(tmp_path / "plots.csv", **how)
    agrees(tmp_path / "plots.csv")


def test_a_row_of_totals_is_no_plot():
    with pytest.warns(su.ResultWarning, match="rows without a place: 13"):
        agrees(pd.concat([PLOTS, PLOTS[CLASSES].sum().to_frame().T]))


def test_a_workbook_with_a_title(tmp_path):
    on_map(PLOTS).to_excel(tmp_path / "plots.xlsx", startrow=2, index=False)
    agrees(tmp_path / "plots.xlsx")


def test_another_coordinate_system_is_named():
    plots = on_map(PLOTS)
    plots["x"], plots["y"] = pyproj.Transformer.from_crs(32633, 3857).transform(plots["x"], plots["y"])
    with pytest.raises(InputError, match=r"none of its plots lies on the scene.*--reference-crs"):
        su.assess(RESULT, plots)
    agrees(su.Reference(plots, crs="EPSG:3857"))


def test_only_the_classes_measured_are_scored():
    agrees(PLOTS.drop(columns=["tree", "soil"]), classes=["grass"])
    partly = PLOTS.assign(soil=PLOTS["soil"].where(PLOTS.index > 3))
    assert su.assess(RESULT, partly)["plots"].tolist() == [12, 12, 8]


def test_blanks_are_zero_where_every_plot_is_full():
    plots = pd.DataFrame({"row": [0, 1], "col": 0, "tree": [100, 40], "grass": [None, 60]})
    assert su.assess(RESULT, plots)["plots"].tolist() == [2, 2]


def test_columns_are_renamed_added_up_and_ignored():
    plots = PLOTS.assign(oak=PLOTS["tree"] / 4, pine=PLOTS["tree"] / 4 * 3).drop(columns="tree")
    agrees(su.Reference(plots, classes={"Tree": ["oak", "pine"]}))
    agrees(su.Reference(plots, ignore=["oak", "pine"]), classes=["grass", "soil"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PLOTS.rename(columns={"tree": "forest"}), "matches its column forest.*--reference-class"),
        (PLOTS.rename(columns={"grass": "gras"}), "'grass=gras'"),
        (PLOTS.set_axis(["row", "col", "a", "b", "c"], axis=1), "matches its columns a, b, c"),
        (PLOTS[["row", "col"]].assign(label=["tree"] * 11 + ["moss"]), "matches its label moss"),
        (PLOTS.rename(columns={"row": "col", "col": "row"}), "swapped"),
        (on_map(PLOTS).rename(columns={"x": "y", "y": "x"}), "swapped"),
        (in_degrees(PLOTS).rename(columns={"Longitude": "lat", "Latitude": "lon"}), "swapped"),
        (PLOTS.drop(columns="row"), "row and col, x and y"),
        (PLOTS.assign(soil=[-9999] + [0] * 11), "soil is .* in row 1"),
        (PLOTS.assign(soil=["<5"] + [0] * 11), "row 1 has '<5' for soil"),
        (pd.concat([PLOTS, in_percent(PLOTS)]), "some plots are in percent"),
        (PLOTS.assign(tree=None, grass=None, soil=None), "has any cover"),
    ],
)
def test_what_would_be_misread_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        su.assess(RESULT, table)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(MissingFileError, match=r"plots\.csv does not exist"):
        su.assess(RESULT, tmp_path / "plots.csv")


def test_plots_that_cannot_be_compared_are_counted():
    cover, flags, plots = COVER.copy(), np.zeros(COVER.shape[1:], np.uint8), PLOTS.copy()
    cover[:, plots["row"][0], plots["col"][0]] = np.nan
    flags[plots["row"][1:3], plots["col"][1:3]] = 4
    plots.loc[3, "row"] = 500
    with pytest.warns(
        su.ResultWarning, match="4 of .* 12 plots: 1 outside the scene, 1 on no data, 2 on flagged"
    ):
        agrees(plots, 8, result=result_of(cover, flags=flags))


@pytest.mark.parametrize("name", ["plots.gpkg", "plots.shp", "plots.geojson"])
def test_points_in_a_gis_file(name, tmp_path):
    points = shapely.points(on_map(PLOTS)[["x", "y"]])
    agrees(write_vectors(tmp_path / name, points, "EPSG:4326", "EPSG:32633", **PLOTS[CLASSES]))


def test_points_keep_a_projection_whose_wkt_names_degrees():
    plots = on_map(PLOTS)
    points = np.transpose(pyproj.Transformer.from_crs(32633, 32632).transform(plots["x"], plots["y"]))
    features = [
        {"geometry": shapely.Point(point).__geo_interface__, "properties": cover}
        for point, cover in zip(points, PLOTS[CLASSES].to_dict("records"), strict=True)
    ]
    crs = {"properties": {"name": pyproj.CRS(32632).to_wkt()}}
    agrees({"type": "FeatureCollection", "features": features, "crs": crs})


def test_an_outline_and_a_transect_are_compared_by_area_and_length(tmp_path):
    line = shapely.LineString([(WEST + 15, NORTH - 15), (WEST + 60, NORTH - 15)])
    true = [COVER[:, 2, 3:6] @ [0.25, 0.5, 0.25], COVER[:, 0, :2] @ [1 / 3, 2 / 3]]
    fields = dict(zip(CLASSES, np.transpose(true), strict=True))
    file = write_vectors(
        tmp_path / "plots.gpkg", [box(3.5, 2, 5.5, 3), line], "EPSG:3857", "EPSG:32633", **fields
    )
    agrees(file, 2, within=1e-3)


def test_polygons_with_one_class_each(tmp_path):
    file = write_vectors(tmp_path / "a.gpkg", [box(0, 0, 2, 2)], "EPSG:32633", name=["east"], kind=["Soil"])
    assert su.assess(RESULT, file)["bias"].tolist() == pytest.approx(
        COVER[:, :2, :2].mean((1, 2)) - [0, 0, 1]
    )


@pytest.mark.parametrize(("crs", "step"), [("EPSG:32633", 30), ("EPSG:3857", 60)])
def test_a_radius_is_in_metres_on_the_ground(crs, step):
    cover = np.zeros((3, 9, 9))
    cover[1], cover[:, 4, 4] = 1, (1, 0, 0)
    corner = (WEST, NORTH) if step == 30 else (0, 8_399_738)  # 60 degrees north, where its scale is 2
    result = result_of(cover, crs, (corner[0], step, 0, corner[1], 0, -step))
    plot = pd.DataFrame({"row": [4], "col": [4], "tree": [0.0]})
    for reference in plot.assign(radius=60), su.Reference(plot, radius=60):
        assert su.assess(result, reference)["bias"].item() == pytest.approx(900 / (np.pi * 3600), rel=0.01)


def write_raster(path, values, transform, crs="EPSG:32633", names=(), **options):
    values = values.reshape(-1, *values.shape[-2:])
    grid = {"crs": crs, "transform": transform, "dtype": values.dtype}
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], **grid, **options) as file:
        file.write(values)
        for band, name in enumerate(names, 1):
            file.set_band_description(band, name)
    return path


@pytest.fixture(scope="module")
def fine():
    """Class codes at 3 m in patches of 15 m, their transform, and the result that they make."""
    codes = np.random.default_rng(0).integers(1, 4, (16, 20), np.uint8).repeat(5, 0).repeat(5, 1)
    cover = [(codes == code).reshape(8, 10, 10, 10).mean((1, 3)) for code in (1, 2, 3)]
    return codes, rasterio.Affine(3, 0, WEST, 0, -3, NORTH), result_of(cover)


def test_a_finer_raster_of_classes(fine, tmp_path):
    codes, transform, result = fine
    file = write_raster(tmp_path / "map.tif", np.where(np.arange(100) < 15, 0, codes), transform)
    with pytest.raises(InputError, match="matches its codes 1, 2, 3"):
        su.assess(result, file)
    agrees(su.Reference(file, classes={"tree": 1, "grass": [2], "soil": "3"}), 64, result=result)
    named = xr.DataArray(
        codes, dims=("y", "x"), attrs={"flag_values": [1, 2, 3], "flag_meanings": "Tree Grass Soil"}
    )
    agrees(named, 80, result=result)


def test_a_finer_raster_turned_by_another_projection(fine, tmp_path):
    codes, transform, result = fine
    bounds = WEST, NORTH - 240, WEST + 300, NORTH
    turned, width, height = calculate_default_transform(32633, 3413, 100, 80, *bounds, resolution=0.5)
    grids = {
        "src_transform": transform,
        "src_crs": "EPSG:32633",
        "dst_transform": turned,
        "dst_crs": "EPSG:3413",
    }
    warped = reproject(codes, np.zeros((height, width), np.uint8), resampling=Resampling.nearest, **grids)[0]
    file = write_raster(tmp_path / "map.tif", warped, turned, "EPSG:3413")
    agrees(su.Reference(file, classes={"tree": 1, "grass": 2, "soil": 3}), 80, result=result, within=0.01)


def test_a_finer_raster_of_fractions(fine, tmp_path):
    codes, transform, result = fine
    percent = np.array([100 * (codes == 3), 100 * (codes == 1)], np.uint8)
    percent[:, :10] = 255
    file = write_raster(tmp_path / "map.tif", percent, transform, names=["Soil", "Tree"], nodata=255)
    agrees(file, 70, ["tree", "soil"], result)
    unnamed = write_raster(tmp_path / "tree.tif", percent[1], transform, nodata=255)
    agrees(su.Reference(unnamed, classes={"tree": "band 1"}), 70, ["tree"], result)


def test_maps_of_fractions_in_memory_and_as_exported(tmp_path):
    agrees(RESULT["class_fraction"].isel({"class": [2, 0, 1]}), 600)
    agrees(RESULT["class_fraction"].to_dataset("class"), 600)
    agrees(RESULT["class_fraction"].sel({"class": "soil"}), 600, ["soil"])


def test_a_coarser_raster_is_refused():
    with pytest.raises(InputError, match="3 times as wide"):
        su.assess(RESULT, RESULT["class_fraction"][:, ::3, ::3])


@pytest.fixture(scope="module")
def series():
    times = pd.DatetimeIndex(["2023-04-01", "2023-07-20"], name="time")
    return xr.concat([RESULT, result_of(COVER[::-1])], times, data_vars="all")


@pytest.mark.parametrize(
    "dates", [("2023-04-03", "2023-07-18"), ("3.4.2023", "18.07.2023"), ("4/3/2023", "7/18/2023")]
)
def test_plots_go_with_the_nearest_date(series, dates):
    agrees(
        pd.concat([PLOTS.assign(Date=dates[0]), plots_of(COVER[::-1]).assign(Date=dates[1])]),
        24,
        result=series,
    )


def test_dates_that_are_missing_unclear_or_far_off(series):
    with pytest.raises(InputError, match="no column date"):
        su.assess(series, PLOTS)
    with pytest.raises(InputError, match="'03/04/2023' in row 1 is unclear"):
        su.assess(series, PLOTS.assign(date="03/04/2023"))
    late = PLOTS.assign(date=["2023-04-01"] * 10 + ["2022-04-01"] * 2)
    with pytest.warns(su.ResultWarning, match="up to 365 days"):
        agrees(late, result=series)
    with pytest.warns(su.ResultWarning, match="2 without a date near"):
        agrees(su.Reference(late, within_days=30), 10, result=series)


def test_the_users_words_are_reported_as_given(tmp_path):
    with pytest.raises(InputError, match="matches its label burnt regions:"):
        su.assess(RESULT, PLOTS[["row", "col"]].assign(label=["tree"] * 11 + ["burnt regions"]))
    shapes, name = [box(0, 0, 2, 2)], ["burnt regions"]
    file = write_vectors(tmp_path / "regions.gpkg", shapes, "EPSG:32633", name=name)
    assert set(su.areas(RESULT, file)["zone"]) == set(name)
    with pytest.raises(InputError, match=r"regions\.gpkg has the layers"):
        su.assess(RESULT, su.Reference(file, layer="other"))
    far = write_vectors(tmp_path / "far.gpkg", [box(500, 0, 502, 2)], "EPSG:32633", name=name)
    for attempt, noun in (su.assess, "plots"), (su.areas, "zones"):
        with pytest.raises(InputError, match=f"None of the {noun} lies over the scene"):
            attempt(RESULT, far)

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import rasterio.warp
import shapely
import xarray as xr
from shapely import Point, box

from scene_unmix.core.paths import locate
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import Grid, map_coords
from scene_unmix.geo.vectors import Features, burn, cover, read_features
from tests.readers.scene_files import announced
from tests.readers.vector_files import write_vectors

UTM = "EPSG:32633"
PLOT = box(400060, 5799850, 400180, 5799970)  # rows 1 to 4, columns 2 to 5


def image(transform=(400000, 30, 0, 5800000, 0, -30)):
    return xr.DataArray(np.zeros((10, 12)), map_coords(to_wkt(32633), transform, (10, 12)), ("y", "x"))


def grid(*transform):
    return Grid.of(image(*transform))


def block(rows=slice(1, 5), cols=slice(2, 6)):
    covered = np.zeros((10, 12), bool)
    covered[rows, cols] = True
    return covered


@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.gpkg", UTM), ("a.gpkg", "EPSG:3035"), ("a.geojson", "EPSG:4326"), ("a.shp", "EPSG:3857")],
)
def test_a_polygon_in_any_crs_covers_the_same_pixels(tmp_path, name, crs):
    features = read_features(locate(write_vectors(tmp_path / name, [PLOT], crs, UTM)))
    assert np.array_equal(burn(features, grid()), block())
    assert np.array_equal(burn(features, Grid.of(image()[2:, 3:])), block()[2:, 3:])


def test_points_and_tiny_plots_take_their_pixel_and_far_ones_none(tmp_path):
    shapes = [Point(400100, 5799950), box(400031, 5799991, 400033, 5799993), Point(0, 0), None]
    features = read_features(locate(write_vectors(tmp_path / "a.gpkg", shapes, UTM)))
    found = [
        (np.argwhere(inside) + np.array([y.start, x.start])).tolist()
        for (y, x), inside in cover(features, grid())
    ]
    assert found == [[[1, 3]], [[0, 1]], [], []]


def test_a_rotated_grid_and_a_swath_are_covered():
    turned = grid((400000, 0, 30, 5800000, -30, 0))
    assert np.array_equal(burn(read_features(PLOT), turned), block(slice(2, 6), slice(1, 5)))
    lat, lon = np.meshgrid(10 - 0.01 * np.arange(10), 179.97 + 0.01 * np.arange(12), indexing="ij")
    places = {"lat": (("y", "x"), lat), "lon": (("y", "x"), (lon + 180) % 360 - 180)}
    swath = Grid.of(xr.DataArray(np.zeros((10, 12)), places, ("y", "x")))
    assert np.array_equal(burn(read_features(box(179.985, 9.955, 180.025, 9.995)), swath), block())


def test_what_cannot_be_placed_is_refused(tmp_path):
    path = write_vectors(tmp_path / "a.gpkg", [PLOT], "EPSG:32610", layer="plots")
    with pytest.raises(InputError, match="None of the regions lies over the scene"):
        burn(read_features(locate(path)), grid())
    with pytest.raises(InputError, match="the scene has none"):
        burn(read_features(locate(path)), Grid((10, 12), None, None, {}))
    write_vectors(path, [PLOT], UTM, layer="roads")
    with pytest.raises(InputError, match="layers plots, roads"):
        read_features(locate(path))
    assert np.array_equal(burn(read_features(locate(path), "roads"), grid()), block())


def lon_lat(scene):
    x, y = np.meshgrid(scene.x, scene.y)
    wkt = scene.spatial_ref.attrs["crs_wkt"]
    return np.reshape(rasterio.warp.transform(wkt, "EPSG:4326", x.ravel(), y.ravel()), (2, *x.shape))


def on_map(epsg, west, north, step):
    wkt = rasterio.CRS.from_epsg(epsg).to_wkt()
    return xr.DataArray(
        np.zeros((60, 70)), map_coords(wkt, (west, step, 0, north, 0, -step), (60, 70)), ("y", "x")
    )


@pytest.mark.parametrize(
    "scene",
    [
        on_map(32633, 3e5, 58e5, 5000),
        on_map(32760, 6e5, 83e5, 5000),  # across the date line
        on_map(3857, 18e6, 2e6, 6e4),  # x runs on past the date line
        on_map(3857, -25e6, 2e6, 6e4),  # wholly past it
        on_map(6933, 16e6, 2e6, 6e4),
        on_map(3031, -2e6, 2e6, 6e4),  # around the pole
        on_map(4326, 150, 30, 1),
        on_map(4326, 0.1, 89, 2.9),
    ],
)
def test_shapes_all_over_the_world_cover_the_pixels_whose_centres_they_hold(tmp_path, scene):
    west, south = (axis.ravel() for axis in np.meshgrid(np.arange(-180, 180, 20), np.arange(-90, 90, 3)))
    tiles = box(west, south, west + 20, south + 3)[(west // 20 + south // 3) % 2 == 0]
    # Coastlines overshoot the date line by a rounding error.
    shapes = [shapely.MultiPolygon(list(tiles)), box(-180.0000001, -90, 180.0000001, 90)]
    features = read_features(locate(write_vectors(tmp_path / "a.gpkg", shapes, "EPSG:4326")))
    (window, chequered), (_, world) = cover(features, Grid.of(scene))
    found = np.zeros(scene.shape, bool)
    found[window] = chequered
    lon, lat = lon_lat(scene)
    expected = shapely.intersects_xy(shapes[0], (lon + 180) % 360 - 180, lat)
    assert 0.2 < expected.mean() < 0.8
    assert np.mean(found != expected) < 0.002
    assert world.shape == scene.shape and world.all()


def test_small_and_large_polygons_share_an_edge_through_centres_without_gap_or_overlap():
    scene = Grid((100, 100), None, None, {})
    shapes = np.array([box(0, 0, 100, 90.5), box(0, 90.5, 40.5, 100), box(40.5, 90.5, 100, 100)])
    counts = np.zeros((100, 100), int)
    for window, inside in cover(Features(shapes, {}, None), scene):
        counts[window] += inside
    assert (counts == 1).all()


def test_lines_several_points_and_overlapping_parts():
    scene = Grid((10, 12), None, None, {})
    cases = {
        "LINESTRING (2.2 1.2, 5.8 1.2)": block(1),
        "MULTIPOINT (2 1, 3.2 1.1, 4.9 1.9, 5.5 1.5)": block(1),
        "MULTIPOLYGON (((2 1, 5 1, 5 5, 2 5, 2 1)), ((3 1, 6 1, 6 5, 3 5, 3 1)))": block(),
    }
    for text, expected in cases.items():
        assert np.array_equal(burn(read_features(shapely.from_wkt(text)), scene), expected)


@pytest.mark.parametrize("saved", [True, False])
def test_an_open_ring_is_closed_and_a_malformed_feature_is_named(tmp_path, caplog, saved):
    rings = [PLOT.exterior.coords[:-1], [["a", "b"]] * 4, [[400000, 5800000]]]
    items = [{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}} for ring in rings]
    source = {"type": "FeatureCollection", "features": items}
    (tmp_path / "a.geojson").write_text(json.dumps(source))
    features = read_features(locate(tmp_path / "a.geojson") if saved else source)
    assert np.array_equal(burn(features, grid()), block())
    assert all(part in announced(caplog)["malformed_features"] for part in ("2 of the 3", "number 2, 3"))


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("srs_id", [-1, 0, None])
def test_a_geopackage_with_an_undefined_crs_is_in_the_scenes(tmp_path, caplog, srs_id):
    path = write_vectors(tmp_path / "a.gpkg", [PLOT], None)
    with closing(sqlite3.connect(path)) as database, database:
        for table in ("gpkg_contents", "gpkg_geometry_columns") if srs_id is not None else ():
            database.execute(f"UPDATE {table} SET srs_id = ?", (srs_id,))
    assert np.array_equal(burn(read_features(locate(path)), grid()), block())
    assert "assumed_crs" in announced(caplog)


def test_a_scene_between_the_shapes_of_a_mask_is_left_whole():
    assert not burn(Features(np.array([box(0, 0, 5, 5), box(60, 60, 70, 70)]), {}, "EPSG:4326"), grid()).any()


def test_an_entry_that_is_no_feature_is_counted(tmp_path, caplog):
    items = [{"type": kind, "geometry": PLOT.__geo_interface__} for kind in ("Feature", "Featur")]
    (tmp_path / "a.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    read_features(locate(tmp_path / "a.json"))
    assert "2 geometries but 1 features" in announced(caplog)["skipped_features"]

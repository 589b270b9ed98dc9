import numpy as np
import pyproj
import pytest
import xarray as xr

from scene_unmix.geo.grid import Grid, map_coords

pytestmark = pytest.mark.filterwarnings("error")

GRIDS = {
    "utm": (32633, (170_000, 30, 0, 5_800_000, 0, -30), (7000, 7000)),
    "rotated utm": (32611, (300_000, 12, 9, 4_000_000, 9, -12), (900, 400)),
    "web mercator": (3857, (1_480_000, 30, 0, 6_900_000, 0, -30), (60, 80)),
    "web mercator, the world": (3857, (-2e7, 1e4, 0, 2e7, 0, -1e4), (4000, 4000)),
    "over the north pole": (3413, (-2e6, 1000, 0, 2e6, 0, -1000), (4001, 4001)),
    "antarctic": (3031, (1e6, 500, 0, -1e6, 0, -500), (1, 300)),
    "degrees, the world": (4326, (-180, 0.05, 0, 90, 0, -0.05), (3600, 7200)),
    "rotated degrees, over the antimeridian": (4326, (179, 0.008, 0.006, 70, 0.006, -0.008), (500, 500)),
    "feet": (2229, (6.4e6, 10, 0, 1.8e6, 0, -10), (20, 20)),
}


def grid(crs, transform, shape):
    return xr.Dataset(coords=map_coords(crs and pyproj.CRS(crs).to_wkt(), transform, shape))


@pytest.mark.parametrize("name", GRIDS)
def test_a_pixels_area_is_the_geodesic_one(name):
    code, (x0, xc, xr_, y0, yc, yr), shape = GRIDS[name]
    areas = Grid.of(grid(*GRIDS[name])).areas
    to_degrees = pyproj.Transformer.from_crs(code, 4326, always_xy=True)
    drawn = np.random.default_rng(0).integers(0, shape, (40, 2))
    for row, col in [(0, 0), np.subtract(shape, 1), np.floor_divide(shape, 2), *drawn]:
        rows, cols = row + np.array([0, 0, 1, 1]), col + np.array([0, 1, 1, 0])
        outline = to_degrees.transform(x0 + xc * cols + xr_ * rows, y0 + yc * cols + yr * rows)
        true = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*outline)[0])
        assert areas.window([row], [col]).item() == pytest.approx(true, rel=2e-3)


def test_a_map_of_the_world_adds_up_to_the_earth():
    assert Grid.of(grid(*GRIDS["degrees, the world"])).areas.mean * 3600 * 7200 == pytest.approx(
        5.10066e14, 1e-4
    )
    equal_area = grid("ESRI:54009", (-1.81e7, 1e5, 0, 9.1e6, 0, -1e5), (182, 362))
    window = Grid.of(equal_area).areas.window(*np.s_[:, :])
    assert np.isfinite(window).all() and np.median(window) == pytest.approx(1e10, rel=0.01)


def test_areas_are_the_same_in_any_window_and_follow_a_crop():
    data = grid(4326, (10, 0.1, 0, 70, 0, -0.1), (300, 200))
    areas = Grid.of(data).areas
    whole, part = areas.window(*np.s_[:, :]), np.s_[100:250, 7:30]
    np.testing.assert_array_equal(areas.window(*part), whole[part])
    np.testing.assert_allclose(
        Grid.of(data.isel(y=part[0], x=part[1])).areas.window(*np.s_[:, :]), whole[part], 1e-5
    )
    assert areas.mean == pytest.approx(whole.mean())


@pytest.mark.parametrize("crs", [None, 'LOCAL_CS["bench",UNIT["metre",1]]'])
def test_a_grid_that_is_not_on_the_earth_has_no_areas(crs):
    assert Grid.of(grid(crs, (0, 1, 0, 0, 0, -1), (2, 2))).areas is None

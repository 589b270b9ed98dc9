"""A scene's coordinate system, from its source to what is made of the result."""

import sys

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import scene_unmix as su
from scene_unmix.geo.crs import same_crs, to_wkt
from scene_unmix.geo.grid import Grid, map_coords
from tests.series import make_series

STACK, LIBRARY, _ = make_series(1, (6, 8))
METRES, DEGREES = (4e6, 20, 0, 3e6, 0, -20), (13, 0.001, 0, 52, 0, -0.001)


def scene_in(crs):
    """With the system as a code in its attributes."""
    transform = DEGREES if pyproj.CRS(crs).is_geographic else METRES
    axes = {name: axis for name, axis in map_coords(None, transform, (6, 8)).items() if name in "yx"}
    return xr.DataArray(
        STACK.values[0],
        axes | {"band": STACK["band"].astype(object)},
        ("y", "x", "band"),
        "rfl",
        {"crs": crs},
    )


def assert_lies_in(data, crs):
    assert pyproj.CRS(Grid.of(data).crs).equals(crs, ignore_axis_order=True)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("crs", ["ESRI:102003", "OGC:CRS84"])
def test_a_code_that_is_not_epsgs_is_kept(tmp_path, crs):
    scene = scene_in(crs)
    scene.to_zarr(tmp_path / "a.zarr")
    scene.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for source in scene, tmp_path / "a.zarr", tmp_path / "a.nc":
        assert_lies_in(su.open_scene(source), crs)
    result = su.unmix(tmp_path / "a.nc", LIBRARY)
    assert_lies_in(result, crs)
    pixel = 400 if crs == "ESRI:102003" else 68.68 * 111.27  # square metres
    assert su.areas(result)["area_m2"].sum() == pytest.approx(48 * pixel, rel=2e-3)


def test_a_projection_and_bounds_in_degrees_need_no_rasterio(monkeypatch):
    for module in [name for name in sys.modules if name.partition(".")[0] == "rasterio"]:
        monkeypatch.setitem(sys.modules, module, None)
    scene = scene_in("EPSG:3035")
    assert_lies_in(su.open_scene(scene), "EPSG:3035")
    lon, lat = pyproj.Transformer.from_crs(3035, 4326, always_xy=True).transform(scene.x[3], scene.y[2])
    cropped = su.open_scene(scene, bounds=(lon - 1e-4, lat - 1e-4, lon + 1e-4, lat + 1e-4))
    np.testing.assert_array_equal(cropped, scene[2:3, 3:4])


@pytest.mark.parametrize("code", [3035, 2193, 32633, 4326])
def test_a_code_is_the_system_that_a_geotiff_states_whichever_axis_comes_first(code):
    assert same_crs(to_wkt(code), rasterio.CRS.from_epsg(code).to_wkt())

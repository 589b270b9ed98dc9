import h5netcdf
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

import scene_unmix as su
from scene_unmix.geo.grid import map_coords
from tests.view.results import UTM, make_series, quarters, with_cover


def exported(folder, crs, transform=UTM):
    result = with_cover(quarters(None)).assign_coords(
        map_coords(pyproj.CRS(crs).to_wkt(), transform, (10, 10))
    )
    return su.export(result, folder / "a.nc", variables="shade").path


@pytest.mark.parametrize("crs", [32611, 3857, 3413, 3577, 2229])
def test_the_grid_mapping_places_the_pixels_without_its_wkt(tmp_path, crs):
    with xr.open_dataset(exported(tmp_path, crs)) as saved:
        stated = {
            key: value for key, value in saved["spatial_ref"].attrs.items() if "PROJCRS" not in str(value)
        }
        assert saved.Conventions == "CF-1.8" and saved["shade"].grid_mapping == "spatial_ref"
        metres = float(saved["x"].units.removesuffix("m") or 1)
    stated |= {key: stated[key] * metres for key in ("false_easting", "false_northing")}
    told = pyproj.Proj(pyproj.CRS.from_cf(stated))(UTM[0] * metres, UTM[3] * metres, inverse=True)
    assert told == pytest.approx(pyproj.Proj(crs)(UTM[0], UTM[3], inverse=True), abs=1e-6)


def test_a_projection_that_cf_lacks_is_not_said_to_conform(tmp_path):
    with xr.open_dataset(exported(tmp_path, "ESRI:54009")) as saved:
        assert "Conventions" not in saved.attrs and "Mollweide" in saved["spatial_ref"].crs_wkt


def test_each_pixel_of_a_rotated_grid_states_its_place(tmp_path):
    with xr.open_dataset(exported(tmp_path, 32611, (100, 3, 4, 900, 4, -3))) as saved:
        assert (saved["map_x"][1, 2], saved["map_y"][1, 2]) == (113.5, 905.5)


def test_only_the_types_of_cf_are_used_and_gdal_names_the_bands(tmp_path):
    series = make_series()
    with h5netcdf.File(su.export(series, tmp_path / "a.nc").path) as file:
        types = {np.dtype(variable.dtype).str[1:] for variable in file.variables.values()}
        assert types <= {"S1", "i1", "i2", "i4", "f4", "f8"} and file.attrs["pixels"].dtype == np.int32
    with rasterio.open(su.export(series, tmp_path / "b.nc", variables="class_fraction").path) as raster:
        band = raster.descriptions.index("2021-09-01 vegetation") + 1
        assert raster.read(band)[0, 0] == pytest.approx(0.6)

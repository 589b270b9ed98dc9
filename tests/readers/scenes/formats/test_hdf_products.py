"""NEON, Tanager and PACE, built to their published layouts."""

import h5netcdf
import h5py
import numpy as np
import pytest
import rasterio

from scene_unmix.geo.grid import Grid
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import CUBE, STORED, WAVELENGTHS, assert_reads, georeferencing, with_gaps

CLOUD = STORED[..., 0] > 8000
LON, LAT = np.meshgrid(10 + np.arange(9) / 100, 50 - np.arange(7) / 100)


def place(scene):
    wkt, transform = georeferencing(scene)
    return rasterio.CRS.from_wkt(wkt).to_epsg(), transform


def test_neon(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("SERC/Reflectance")
        group.attrs["Band_Window_1_Nanometers"] = [840, 900]
        group.create_dataset("Reflectance_Data", data=STORED.astype("int16")).attrs["Scale_Factor"] = 1e4
        group["Metadata/Spectral_Data/Wavelength"] = WAVELENGTHS
        group["Metadata/Coordinate_System/EPSG Code"] = b"32618"
        group["Metadata/Coordinate_System/Map_Info"] = (
            b"UTM, 1.000, 1.000, 368000.00, 4307000.0, 1.0, 1.0, 18, North, WGS-84, units=Meters, 0"
        )
    scene = open_scene(tmp_path / "a.h5")
    assert_reads(scene, CUBE)
    assert place(scene) == (32618, (368000, 1, 0, 4307000, 0, -1))
    assert scene.good_band.values.tolist() == [True, True, True, False, True]


@pytest.mark.parametrize("kind", ["GRIDS", "SWATHS"])
def test_tanager(tmp_path, kind):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        fields = file.create_group(f"HDFEOS/{kind}/HYP/Data Fields")
        fields.create_dataset("surface_reflectance", data=CUBE.transpose(2, 0, 1)).attrs["wavelengths"] = (
            WAVELENGTHS
        )
        fields["beta_cloud_mask"], fields["nodata_pixels"] = CLOUD.astype("u1"), np.eye(7, 9, dtype="u1")
        if kind == "SWATHS":
            fields.parent["Geolocation Fields/Latitude"], fields.parent["Geolocation Fields/Longitude"] = (
                LAT,
                LON,
            )
        else:
            file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
                "GROUP=GRID_1\n\tXDim=9\n\tYDim=7\n\tUpperLeftPointMtrs=(548580.00,4207350.00)\n"
                "\tLowerRightMtrs=(548850.00,4207140.00)\n\tProjection=HE5_GCTP_UTM\n\tZoneCode=-34\n"
            )
    scene = open_scene(tmp_path / "a.h5")
    assert_reads(scene, with_gaps(CLOUD, np.eye(7, 9, dtype=bool)))
    assert_reads(open_scene(tmp_path / "a.h5", quality="none"), with_gaps(np.eye(7, 9, dtype=bool)))
    if kind == "SWATHS":
        assert np.array_equal(Grid.of(scene).swath, [LON, LAT])
    else:
        assert place(scene) == (32734, (548580, 30, 0, 4207350, 0, -30))


def test_pace(tmp_path):
    swath = ("number_of_lines", "pixels_per_line")
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = dict(zip((*swath, "wavelength_3d"), CUBE.shape, strict=True))
        file.create_variable("geophysical_data/rhos", (*swath, "wavelength_3d"), data=CUBE)
        flags = file.create_variable("geophysical_data/l2_flags", swath, data=np.where(CLOUD, 512, 2))
        flags.attrs.update(flag_masks=[2, 512], flag_meanings="LAND CLDICE")
        file.create_variable("navigation_data/latitude", swath, data=LAT)
        file.create_variable("navigation_data/longitude", swath, data=LON)
    scene = open_scene(tmp_path / "a.nc")
    assert_reads(scene, with_gaps(CLOUD))
    assert_reads(open_scene(tmp_path / "a.nc", quality="land"), with_gaps(~CLOUD))
    assert np.array_equal(Grid.of(scene).swath, [LON, LAT])

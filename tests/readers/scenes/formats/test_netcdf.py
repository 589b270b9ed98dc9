import h5py
import numpy as np
import pytest
import rasterio.shutil
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    STORED,
    WAVELENGTHS,
    assert_reads,
    georeferencing,
    labelled,
    with_gaps,
    write_tiff,
)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_cf_files(tmp_path, engine):
    path, expected = tmp_path / "a.nc", with_gaps((3, 4, 0))
    array = (
        labelled(expected).rename(y="lat", x="lon").swap_dims(band="wavelength").transpose("wavelength", ...)
    )
    array = array.assign_coords(lat=50 - np.arange(7) / 4, lon=np.arange(9) / 4).expand_dims("time")
    encoding = {"reflectance": {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -2}}
    array.to_netcdf(path, engine=engine, encoding=encoding)
    with xr.open_dataset(path, engine=engine) as dataset:
        for scene in (open_scene(path), open_scene(dataset)):
            assert_reads(scene, expected)
            assert scene.wavelength.values.tolist() == WAVELENGTHS and scene.scale_known and scene.chunks
            assert georeferencing(scene)[1] == (-0.125, 0.25, 0, 50.125, 0, -0.25)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="cut short"):
        open_scene(path)


def test_one_variable_a_band_as_gdal_writes(tmp_path):
    rasterio.shutil.copy(write_tiff(tmp_path / "a.tif"), tmp_path / "a.nc", "netCDF")
    scene = open_scene(tmp_path / "a.nc")
    assert_reads(scene, CUBE[::-1])
    assert georeferencing(scene)[1] == (366015, 30, 0, 5809965 - 7 * 30, 0, 30)


def test_plain_hdf5_with_a_divisor(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["SITE/Reflectance/Reflectance_Data"] = STORED.astype("int16")
        file["SITE/Reflectance/Reflectance_Data"].attrs["Scale_Factor"] = 10000.0
        file["SITE/Reflectance/Metadata/Wavelength"] = WAVELENGTHS
    scene = open_scene(tmp_path / "a.h5")
    assert_reads(scene, CUBE)
    assert scene.wavelength.values.tolist() == WAVELENGTHS

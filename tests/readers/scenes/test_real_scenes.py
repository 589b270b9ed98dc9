"""Public sample files, against readers that share no code with ours."""

import zipfile

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import spectral
from numpy.testing import assert_allclose

from scene_unmix.errors import InputError
from scene_unmix.geo.rasters import read_lookup
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import georeferencing, write_tiff

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

RASTERS = {
    "sensors/aviris_ng/ang20140912t192359_corr_v1c_img_400-410_10-20.img": 1,
    "sensors/aviris_ng/ang20150422t163638_corr_v1e_img_4000-4010_550-560.img": 1,
    "sensors/aviris_ng/caltech_4_100_150_nm": 1,
    "sensors/emit/emit20250324t221005_jpl_unmix_ex": 1,
    "sensors/headwall/darkReference": 1,
    "sensors/enmap/enmap_potsdam_tile_128_0.tif": 1e4,
    "sensors/enmap/enmap_potsdam_tile_128_128.tif": 1e4,
    "benchmarks/dlr_hysu/HySpex/full/DLR_HySU_HS_full.tif": 1e4,
    "benchmarks/dlr_hysu/HySpex/large_targets/DLR_HySU_HS_large_targets.tif": 1e4,
}


@pytest.mark.parametrize(("name", "scale"), RASTERS.items())
def test_rasters(real_data, name, scale):
    path = real_data / name
    scene = open_scene(path)
    wkt, transform = georeferencing(scene)
    with rasterio.open(path) as raster:
        expected = raster.read(masked=True).astype(float).filled(np.nan).transpose(1, 2, 0) / scale
        expected[(expected == np.float32(-0.005)).all(axis=2)] = np.nan  # Outside an AVIRIS-NG flight line
        assert_allclose(scene.values, expected, rtol=1e-6)
        assert (wkt and rasterio.CRS.from_wkt(wkt)) == raster.crs
        assert (transform or (0, 1, 0, 0, 0, 1)) == pytest.approx(raster.transform.to_gdal(), abs=1e-9)
        tags = [raster.tags(band) for band in raster.indexes]
    if (header := path.with_suffix(".hdr")).exists():
        centres = np.array(spectral.envi.read_envi_header(header)["wavelength"], float)
    else:
        centres = np.array([band["wavelength"] for band in tags], float)
    assert_allclose(scene.wavelength, centres * (1000 if "HySU" in name else 1))


def test_matlab_files(real_data):
    jasper, hydice = (
        real_data / "benchmarks/jasper/jasperRidge2_R198.mat",
        real_data / "benchmarks/hydice/HYDICE-urban.mat",
    )
    stored = scipy.io.loadmat(jasper)
    scene = open_scene(jasper)
    assert_allclose(scene.values, stored["Y"].T.reshape(100, 100, -1, order="F") / 5000, rtol=1e-6)
    centres = spectral.envi.read_envi_header(jasper.with_name("jasperRidge2_F224.hdr"))["wavelength"]
    assert_allclose(scene.wavelength, np.array(centres, float)[stored["SlectBands"].ravel() - 1])
    assert_allclose(open_scene(hydice).values, scipy.io.loadmat(hydice)["data"], rtol=1e-6)


def test_emit_files(real_data):
    path = next(real_data.glob("sensors/emit/*RFL*.nc"))
    with h5py.File(path) as file:
        assert np.array_equal(open_scene(path).values, file["reflectance"][:])
    path = next(real_data.glob("sensors/emit/*MASK*.nc"))
    lookup = read_lookup(open_scene(next(real_data.glob("sensors/emit/*OBS*.nc")), variable="obs"))
    masked = open_scene(np.full((200, 200, 2), 0.5), mask=path, quality="aggregate")
    with h5py.File(path) as file:
        assert np.array_equal(lookup.cols + 1, file["location/glt_x"][:])
        assert np.array_equal(masked.isnull().all("band"), file["mask"][..., 7])


def test_the_enmap_product(real_data, tmp_path):
    archive = real_data / "sensors/enmap/enmap_L2A_gtif_qualification.zip"
    with pytest.raises(InputError, match="empty"):
        open_scene(archive)
    with zipfile.ZipFile(archive) as zipped:
        zipped.extractall(tmp_path)
    write_tiff(next(tmp_path.glob("*/*SPECTRAL_IMAGE.TIF")), np.full((2, 2, 218), 2500, "int16"))
    scene = open_scene(tmp_path)
    assert (scene.wavelength.values[0], scene.fwhm.values[0], scene.values[0, 0, 0]) == (423.03, 6.93, 0.25)

import shutil

import numpy as np
import pytest
import rasterio
import rioxarray
import zarr

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.reader import window_reader
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    STORED,
    UTM,
    WAVELENGTHS,
    assert_reads,
    georeferencing,
    labelled,
    with_gaps,
    write_tiff,
)

versions = pytest.mark.parametrize("version", [2, 3])


@versions
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -5.0},
        {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -1},
        {"dtype": "uint16", "scale_factor": 1e-4, "add_offset": -0.1, "_FillValue": 0},
    ],
)
def test_packed_by_xarray(tmp_path, version, encoding):
    expected = with_gaps((2, 3, 1))
    array = labelled(expected).transpose("band", "y", "x").chunk(band=2, x=4)
    array.to_zarr(
        tmp_path / "a.zarr", zarr_format=version, consolidated=False, encoding={"reflectance": encoding}
    )
    for path in (tmp_path / "a.zarr", tmp_path / "a.zarr/reflectance"):
        scene = open_scene(path)
        assert_reads(scene, expected)
        assert scene.wavelength.values.tolist() == WAVELENGTHS
        assert scene.scale_known == ("scale_factor" in encoding)


@versions
def test_plain_arrays_and_groups(tmp_path, version):
    stored = STORED.copy()
    stored[1, 1, 1] = 0
    zarr.create_array(
        tmp_path / "a.zarr", data=stored, zarr_format=version, attributes={"wavelengths": WAVELENGTHS}
    )
    group = zarr.create_group(tmp_path / "g.zarr", zarr_format=version)
    group.create_array("cube", data=stored.transpose(2, 0, 1), chunks=(1, 3, 4))
    group.create_array("meta/wavelength", data=np.divide(WAVELENGTHS, 1000))
    for path in (
        tmp_path / "a.zarr",
        tmp_path / "g.zarr",
        shutil.make_archive(tmp_path / "z", "zip", tmp_path / "g.zarr"),
    ):
        scene = open_scene(path)
        assert_reads(scene, stored)
        assert scene.wavelength.values.tolist() == WAVELENGTHS and not scene.scale_known


@pytest.mark.parametrize(
    "options",
    [
        {"compressors": None},
        {"compressors": zarr.codecs.BloscCodec(), "serializer": zarr.codecs.BytesCodec(endian="big")},
        {"compressors": zarr.codecs.GzipCodec(), "chunk_key_encoding": {"name": "v2"}},
        {"filters": [zarr.codecs.TransposeCodec(order=(2, 0, 1))]},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    ],
)
def test_windows_inside_one_chunk(tmp_path, options):
    zarr.create_array(tmp_path / "a", data=CUBE, chunks=(4, 6, 5), **options)
    reader = window_reader(open_scene(tmp_path / "a"))
    for window in (np.s_[:4, :6], np.s_[4:, 6:], np.s_[5:6, 1:4], np.s_[3:5, 1:4]):
        assert np.array_equal(reader.read(*window), CUBE[window])


def test_shards_and_unwritten_chunks(tmp_path):
    array = zarr.create_array(
        tmp_path / "a", shape=CUBE.shape, dtype=">f4", chunks=(2, 2, 5), shards=(4, 4, 5), fill_value=-1
    )
    array[:5] = CUBE[:5]
    assert_reads(open_scene(tmp_path / "a"), with_gaps(np.s_[5:]))


@pytest.mark.parametrize("transform", [UTM, UTM @ UTM.rotation(30)])
def test_rioxarrays_georeferencing_is_kept(tmp_path, transform):
    array = rioxarray.open_rasterio(write_tiff(tmp_path / "a.tif", transform=transform))
    array.to_dataset(name="data").to_zarr(tmp_path / "a.zarr", consolidated=False)
    for source in (array, tmp_path / "a.zarr"):
        scene = open_scene(source)
        assert_reads(scene, CUBE)
        wkt, found = georeferencing(scene[2:, 1::2])
        assert rasterio.CRS.from_wkt(wkt).to_epsg() == 32633 and "wavelength" not in scene.coords
        shift = UTM.translation(0.5, 2) @ UTM.scale(2, 1)
        assert found == pytest.approx((transform @ shift).to_gdal(), abs=1e-6)


def test_an_absurd_shape_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10**9, 10**9, 200), chunks=(10, 10, 200), dtype="f4")
    with pytest.raises(InputError, match="claims"):
        open_scene(tmp_path / "a.zarr")

import gzip

import numpy as np
import pytest
import rasterio

from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.readers.scenes import product
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    STORED,
    WAVELENGTHS,
    assert_reads,
    envi_header,
    georeferencing,
    with_gaps,
    write_envi,
)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", ">u2", "<i4", ">f4", "<f8", ">u8"])
def test_layouts(tmp_path, monkeypatch, interleave, dtype):
    monkeypatch.setattr(product, "SLAB_BYTES", 400)
    path = write_envi(tmp_path / "a.img", STORED, dtype, interleave, 13, "reflectance scale factor = 10000")
    assert_reads(open_scene(path), CUBE)


@pytest.mark.parametrize(
    ("data", "header"),
    [("a", "a.hdr"), ("a.img", "a.img.hdr"), ("a.v1.DAT", "a.v1.HDR"), ("a [1].raw", "a [1].hdr")],
)
def test_either_file_may_be_named(tmp_path, data, header):
    write_envi(tmp_path / data, header=tmp_path / header)
    for name in (data, header):
        assert_reads(open_scene(tmp_path / name), CUBE)


def test_bands_and_no_data(tmp_path):
    stored = STORED.copy()
    stored[2, 4, 1] = 15000
    extra = "wavelength = {.4505,.55,.65,.85,1.65}\nfwhm={.01,.01,.01,.01,.02}\nbbl = {1.0,0.0,1,1,1}\n"
    scene = open_scene(write_envi(tmp_path / "a", stored, "<i2", extra=extra + "data ignore value = 1.5e4"))
    assert_reads(scene, with_gaps((2, 4, 1), cube=STORED))
    assert scene.wavelength.values.tolist() == WAVELENGTHS and scene.fwhm.values.tolist() == [
        10,
        10,
        10,
        10,
        20,
    ]
    assert scene.good_band.values.tolist() == [True, False, True, True, True]
    assert (scene.scale_known, scene.geometry) == (0, "unknown")


@pytest.mark.parametrize(
    ("extra", "expected", "known"),
    [
        ("data gain values = {1e-4,1e-4,1e-4,1e-4,1e-4}", CUBE, 1),
        ("data gain values = {1e-4,1e-4,1e-4,1e-4,1e-4}\nreflectance scale factor = 1e4", CUBE, 1),
        ("data gain values = {1,2,3,4,5}\ndata offset values = {9,9,9,9,9}", STORED * np.arange(1, 6) + 9, 0),
        ("data gain values = {1,2,3,4,5}\nreflectance scale factor = 1e4", CUBE * np.arange(1, 6), 1),
        (
            "data gain values = {7,7,7,7,7}\ndata reflectance gain values = {1e-4,1e-4,1e-4,1e-4,1e-4}",
            CUBE,
            1,
        ),
        ("reflectance scale factor = 0.0001", CUBE, 1),
        ("reflectance scale factor = 1", STORED, 0),
    ],
)
def test_scales(tmp_path, extra, expected, known):
    scene = open_scene(write_envi(tmp_path / "a", STORED, "<i2", extra=extra))
    assert_reads(scene, expected)
    assert scene.scale_known == known


def test_the_users_scale_replaces_the_headers(tmp_path):
    path = write_envi(tmp_path / "a", STORED, "<i2", extra="reflectance scale factor = 100")
    assert_reads(open_scene(path, scale=10000), CUBE)


@pytest.mark.parametrize(
    "info",
    [
        "UTM, 1, 1, 736600.089, 4078126.75, 2.7, 2.7, 12, North, WGS-84, units=Meters, rotation=-66.0",
        "UTM, 1.5, 3.5, 736600, 4078126, 2, 3, 55, South, WGS-84, rotation=10",
        "UTM, 1, 1, 736600, 4078126, 2, 3, 11, North, North America 1983, units=Meters, rotation=180",
        "UTM, 1.000, 1.000, 368000.00, 4307000.0, 1.0, 1.0, 18, North, WGS-84, units=Meters, 0",
        "Geographic Lat/Lon, 1, 1, -116.5, 32.8, 5e-4, 5e-4, WGS-84, units=Degrees",
    ],
)
def test_the_map_is_where_gdal_puts_it(tmp_path, info):
    path = write_envi(tmp_path / "a.img", extra=f"map info = {{{info}}}")
    wkt, transform = georeferencing(open_scene(path))
    with rasterio.open(path) as raster:
        assert transform == pytest.approx(raster.transform.to_gdal(), abs=1e-9)
        assert rasterio.CRS.from_wkt(wkt).to_epsg() == raster.crs.to_epsg() is not None


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (envi_header((8, 9, 5)), "truncated"),
        (envi_header((10**12, 10**12, 5)), "truncated"),
        (envi_header((7, 8, 5)), "bytes more"),
        (envi_header(dtype="<i2"), "bytes more"),
        (envi_header((7, -9, 5)), "whole number"),
        (envi_header((0, 9, 5)), "empty"),
        (envi_header(interleave=""), "interleave"),
        (envi_header().replace("type = 4", "type = 6"), "data type 6"),
        (envi_header(extra="wavelength = {450,5, 550,0, 650,0, 850,0, 1650,0}"), "10 values"),
        (
            envi_header(extra="map info = {UTM, 1,0, 1,0, 7366,5, 4078,5, 2,7, 2,7, 12, North, WGS-84}"),
            "map info",
        ),
        (envi_header(extra="file type = ENVI Spectral Library"), "library"),
        (envi_header(extra="file compression = 1"), "gunzip"),
    ],
    ids=lambda value: value[:12],
)
def test_a_wrong_header_is_refused_at_once(tmp_path, header, message):
    path = write_envi(tmp_path / "a.img")
    path.with_suffix(".hdr").write_text(header)
    with pytest.raises(InputError, match=message):
        open_scene(path)


def test_a_header_alone(tmp_path):
    write_envi(tmp_path / "a.img").unlink()
    with pytest.raises(MissingFileError, match="only a header"):
        open_scene(tmp_path / "a.hdr")


@pytest.mark.parametrize("name", ["a.bsq", "a.bsq.gz"])
def test_gzipped(tmp_path, name):
    path = write_envi(tmp_path / name, CUBE, ">f4", "bil", 16, "file compression = 1", tmp_path / "a.hdr")
    cubes = path.read_bytes()
    path.write_bytes(gzip.compress(cubes[:99]) + gzip.compress(cubes[99:]))
    for source in (path, tmp_path / "a.hdr"):
        assert_reads(open_scene(source), CUBE)
    for damaged in (gzip.compress(cubes[:-4]), gzip.compress(cubes)[:-50]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"truncated|cut short"):
            open_scene(path)


@pytest.mark.parametrize("key", ["wavelengths", "Wavelength (nm)", "band_centers"])
def test_other_spellings_of_wavelength(tmp_path, key):
    path = write_envi(tmp_path / "a.img", extra=f"{key} = {{450, 550, 650, 850, 1650}}")
    assert open_scene(path).wavelength.values.tolist() == [450, 550, 650, 850, 1650]


def test_an_aviris_spc_file(tmp_path):
    lines = [f"  {400 + 10 * band:.6f}  9.780000  0.920000  0.500000  {band + 2:.6f}" for band in range(5)]
    spc = tmp_path / "f01rdn.spc"
    spc.write_text("\n".join(["FILE f01rdn.spc", "-----", *lines]))
    for scene in (open_scene(write_envi(tmp_path / "f01rdn_ort_img")), open_scene(CUBE, wavelengths=spc)):
        assert scene.wavelength.values.tolist() == [400, 410, 420, 430, 440] and scene.fwhm[0] == 9.78
    with spc.open("ab") as file:
        file.truncate(2**24)
    with pytest.raises(InputError, match="too large"):
        open_scene(CUBE, wavelengths=spc)

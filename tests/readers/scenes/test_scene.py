import json
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from scene_unmix.errors import InputError, MissingExtraError, MissingFileError
from scene_unmix.readers.scenes.convert import convert_scene
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import (
    CUBE,
    STORED,
    UTM,
    WAVELENGTHS,
    assert_reads,
    labelled,
    with_gaps,
    write_envi,
    write_tiff,
)

MASK = CUBE[..., 0] > 0.5


def test_an_array_is_neither_copied_nor_changed():
    scene = open_scene(CUBE)
    assert isinstance(scene.data, np.ndarray) and np.shares_memory(scene.data, CUBE)
    assert open_scene(scene) is scene
    filled = CUBE.copy()
    filled[1, 2] = -9999
    assert_reads(open_scene(filled, scale=2), with_gaps((1, 2)) / 2)
    assert filled[1, 2, 0] == -9999 and filled[0, 0, 0] == CUBE[0, 0, 0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: labelled().transpose("band", "x", "y"),
        lambda: (
            labelled().rename(y="Line", x="sample", band="channel").transpose("sample", "channel", "Line")
        ),
        lambda: labelled().swap_dims(band="wavelength").transpose("wavelength", ...).chunk(3),
        lambda: labelled().rename(y="a", x="b", band="c").transpose("c", "a", "b"),
        lambda: labelled().expand_dims(time=[np.datetime64("2024-01-01")]),
        lambda: labelled().assign_coords(wavelength=lambda a: a.wavelength / 1000).astype(float),
        lambda: xr.Dataset({"reflectance": labelled(), "uncertainty": labelled(CUBE / 9)}),
    ],
)
def test_labelled_arrays(make):
    scene = open_scene(make())
    assert_reads(scene, CUBE)
    assert scene.wavelength.values.tolist() == WAVELENGTHS


def test_masked_and_dask_arrays():
    assert_reads(open_scene(np.ma.masked_greater(STORED, 8000), scale=1e4), with_gaps(STORED > 8000))
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("opening must compute nothing")):
        scene = open_scene(da.from_array(CUBE.transpose(2, 0, 1), chunks=2), dims="band,y,x")
    assert_reads(scene, CUBE)


@pytest.mark.parametrize("fill", [-9999, -32768, 0, -0.005, -50, -3.4e38, 9.96921e36, np.inf])
def test_undeclared_fill_is_no_data_and_a_lone_zero_is_data(tmp_path, fill):
    cube = CUBE.copy()
    cube[0, :3], cube[3, 4, 1:3], cube[4, 4, 1] = fill, 0, -0.02
    expected = with_gaps(np.s_[0, :3], cube=cube)
    assert_reads(open_scene(write_envi(tmp_path / "a.img", cube)), expected)
    assert_reads(open_scene(cube), expected)


def test_beside_a_declared_fill_only_patches_of_zeros_are_no_data(tmp_path):
    cube = CUBE.copy()
    cube[1:3, 3], cube[5, 7], cube[6, 0] = 0, 0, -1  # The patch crosses the rim of the window that is read.
    scene = open_scene(write_envi(tmp_path / "a.img", cube, extra="data ignore value = -1"))
    for same in (scene, open_scene(convert_scene(scene, tmp_path / "a.zarr"))):
        assert_reads(same, with_gaps(np.s_[1:3, 3], (6, 0), cube=cube))


def test_a_large_array_is_checked_for_fill():
    cube = np.full((150, 150, 100), 0.5, "float32")
    assert np.shares_memory(open_scene(cube).data, cube)
    cube[71, 73] = -9999
    assert np.isnan(open_scene(cube).values).sum() == 100


def test_guessing_can_be_turned_off():
    cube = CUBE.copy()
    cube[0, 0], cube[1, 1, 2] = 0, 7
    assert_reads(open_scene(cube, guess_nodata=False, nodata=7), with_gaps((1, 1, 2), cube=cube))


def test_masks_from_arrays_and_files(tmp_path):
    path = write_tiff(tmp_path / "scene.tif")
    np.save(tmp_path / "mask.npy", MASK)
    plane = MASK[..., None].astype("uint8")
    files = (
        tmp_path / "mask.npy",
        write_tiff(tmp_path / "m.tif", plane),
        write_envi(tmp_path / "e.img", plane, "<u1"),
    )
    for mask in (MASK, xr.DataArray(MASK.T, dims=("x", "y")), *files):
        assert_reads(open_scene(path, mask=mask), with_gaps(MASK))
    assert_reads(open_scene(CUBE, mask=MASK, invert_mask=True), with_gaps(~MASK))
    with pytest.raises(InputError, match="elsewhere"):
        open_scene(path, mask=write_tiff(tmp_path / "far.tif", plane, transform=UTM @ UTM.translation(2, 0)))


@pytest.mark.parametrize(
    "text",
    [
        "450.5\n550\n650\n850\n1650\n",
        "0.4505, 0.55, 0.65, 0.85, 1.65",
        "band,centre,fwhm\n1,450.5,9\n2,550,9\n3,650,9\n4,850,9\n5,1650,9\n",
        "centre;fwhm\n450,5;9\n550;9\n650;9\n850;9\n1650;9\n",
    ],
)
def test_wavelengths_from_a_file_also_find_the_band_axis(tmp_path, text):
    (tmp_path / "bands.txt").write_text(text)
    scene = open_scene(CUBE.transpose(2, 0, 1), wavelengths=tmp_path / "bands.txt")
    assert_reads(scene, CUBE)
    assert scene.wavelength.values.tolist() == WAVELENGTHS


def test_the_recorded_options_reopen_the_scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", STORED.reshape(-1, 5))
    np.save("mask.npy", MASK)
    scene = open_scene(
        "a.npy", shape=(7, 9), scale=1e4, mask="mask.npy", wavelengths=np.array(WAVELENGTHS), fwhm=9
    )
    monkeypatch.chdir(tmp_path.parent)
    json.dumps(scene.attrs, allow_nan=False)
    assert_reads(scene, with_gaps(MASK))
    xr.testing.assert_identical(open_scene(scene.source, **json.loads(scene.open_options)), scene)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (CUBE[0], {}, "axes y, x, band"),
        (CUBE[:0], {}, "empty"),
        (CUBE.astype(complex), {}, "real numbers"),
        (object(), {}, "path or an array"),
        (xr.Dataset({"a": labelled(), "b": labelled()}), {}, "--variable"),
        (labelled().to_dataset(), {"variable": "nope"}, "no single variable"),
        (CUBE, {"scale": 0}, "scale"),
        (CUBE, {"mask": MASK.T}, "scene's grid"),
        (CUBE, {"wavelengths": [400, 500]}, "2 wavelengths"),
        (CUBE, {"dims": "a,b,c"}, "--dims"),
        (CUBE, {"quality": "cloud"}, "EMIT and EnMAP"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises(InputError, match=message):
        open_scene(source, **options)


def test_bad_paths(tmp_path):
    with pytest.raises(MissingFileError):
        open_scene(tmp_path / "none.zarr")
    with pytest.raises(InputError, match="is a folder"):
        open_scene(tmp_path)
    for content, message in ((b"", "empty"), (b"hello", "no ENVI header"), (b"\x1f\x8b..", "unpack")):
        (tmp_path / "a.dat").write_bytes(content)
        with pytest.raises(InputError, match=message):
            open_scene(tmp_path / "a.dat")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    labelled().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    for path, module, extra in (
        (write_tiff(tmp_path / "a.tif"), "rasterio", "geo"),
        (tmp_path / "a.nc", "h5py", "hdf"),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(MissingExtraError, match=f"'{extra}' extra"):
            open_scene(path)


def test_envi_needs_no_optional_package(tmp_path):
    path = write_envi(tmp_path / "a.img", extra="map info = {UTM, 1, 1, 5e5, 4e6, 3, 3, 12, North, WGS-84}")
    code = (
        "import sys; from scene_unmix import open_scene; scene = open_scene(sys.argv[1]).load();"
        "print('32612' in scene.spatial_ref.crs_wkt, {'rasterio', 'h5py', 'scipy.io'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True).strip() == "True set()"

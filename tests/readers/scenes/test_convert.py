import numpy as np
import pytest
import xarray as xr

from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.readers.scenes import convert
from scene_unmix.readers.scenes.convert import convert_scene
from scene_unmix.readers.scenes.reader import WindowReader
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import CUBE, STORED, UTM, labelled, write_emit, write_envi, write_tiff


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "write",
    [
        lambda folder: write_emit(folder)[0],
        lambda folder: write_tiff(folder / "a.tif", transform=UTM @ UTM.rotation(20)),
        lambda folder: write_tiff(folder / "a.tif"),
        lambda folder: write_envi(folder / "a", STORED, "<i2", extra="reflectance scale factor = 10000"),
    ],
)
def test_nothing_is_lost(tmp_path, write):
    scene = open_scene(write(tmp_path), mask=CUBE[..., 0] > 0.8)
    path = convert_scene(scene, tmp_path / "out.zarr", chunk=4)
    again = open_scene(path)
    xr.testing.assert_identical(again.drop_attrs(deep=False), scene.drop_attrs(deep=False))
    assert (again.scale_known, again.geometry) == (scene.scale_known, scene.geometry)
    assert xr.open_zarr(path).reflectance.encoding["chunks"] == (4, 4, 5)


def test_windows_stay_within_the_budget(tmp_path, monkeypatch):
    sizes, read = [], WindowReader.read
    monkeypatch.setattr(convert, "BLOCK_BYTES", 200)
    monkeypatch.setattr(WindowReader, "read", lambda *args: sizes.append(read(*args).nbytes) or read(*args))
    convert_scene(open_scene(write_envi(tmp_path / "a")), tmp_path / "out.zarr", chunk=2)
    assert max(sizes) <= 200 and sum(sizes) == CUBE.nbytes


def test_nothing_else_is_ever_replaced(tmp_path):
    scene, out = open_scene(CUBE), tmp_path / "out.zarr"
    convert_scene(scene, out)
    with pytest.raises(OutputExistsError, match="--overwrite"):
        convert_scene(scene, out)
    with pytest.raises(OutputExistsError, match="input"):
        convert_scene(open_scene(out), out, overwrite=True)
    with pytest.raises(InputError, match="no data"):
        convert_scene(open_scene(0 * CUBE), out, overwrite=True)
    assert np.array_equal(open_scene(out), CUBE) and list(tmp_path.iterdir()) == [out]
    assert np.array_equal(open_scene(convert_scene(open_scene(2 * CUBE), out, overwrite=True)), 2 * CUBE)
    labelled().to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    with pytest.raises(OutputExistsError, match="never replaced"):
        convert_scene(scene, tmp_path / "theirs.zarr", overwrite=True)


def test_an_altered_chunk_of_a_converted_scene_is_an_error(tmp_path):
    store = convert_scene(open_scene(labelled()), tmp_path / "scene.zarr")
    data = bytearray((file := store / "reflectance/c/0/0/0").read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    with pytest.raises(InputError, match="checksum"):
        open_scene(store).compute()

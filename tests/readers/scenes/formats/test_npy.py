import numpy as np
import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import CUBE, WAVELENGTHS, assert_reads


@pytest.mark.parametrize(
    ("array", "options"),
    [
        (CUBE.astype(">f8"), {}),
        (np.asfortranarray(CUBE), {}),
        (CUBE.transpose(2, 0, 1).copy(), {"dims": "band,y,x"}),
        (CUBE.reshape(-1, 5).T, {"shape": (7, 9)}),
    ],
)
def test_layouts(tmp_path, array, options):
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", cube=array, wavelengths=WAVELENGTHS)
    assert_reads(open_scene(tmp_path / "a.npy", **options), CUBE)
    assert_reads(scene := open_scene(tmp_path / "a.npz", **options), CUBE)
    assert scene.wavelength.values.tolist() == WAVELENGTHS


def test_refusals(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, CUBE.astype(object))
    with pytest.raises(InputError, match="real numbers"):
        open_scene(path)
    np.save(path, CUBE)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated"):
        open_scene(path)

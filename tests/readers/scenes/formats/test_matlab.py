import h5py
import numpy as np
import pytest
import scipy.io

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import CUBE, STORED, WAVELENGTHS, assert_reads

FLAT = STORED.reshape(-1, 5, order="F").T


def save_v5(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [save_v5, save_v73])
@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"paviaU": CUBE, "map": CUBE[..., 0]}, {}),
        ({"Y": FLAT, "A": FLAT[:3], "nRow": 7, "nCol": 9, "maxValue": 1e4}, {}),
        ({"pixels": FLAT.T}, {"shape": (7, 9), "scale": 1e4}),
        ({"first": 2 * CUBE, "second": CUBE}, {"variable": "second"}),
    ],
)
def test_cubes_flattened_or_not(tmp_path, save, variables, options):
    save(tmp_path / "a.mat", variables | {"wavelength": WAVELENGTHS})
    scene = open_scene(tmp_path / "a.mat", **options)
    assert_reads(scene, CUBE)
    assert scene.wavelength.values.tolist() == WAVELENGTHS


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_pixel_order_is_seen_in_the_image(tmp_path, order):
    rows, cols = np.mgrid[:30, :41]
    cube = (2 + np.sin(rows / 5) * np.cos(cols / 4))[..., None] * CUBE[0, 0]
    save_v5(tmp_path / "a.mat", {"Y": cube.reshape(-1, 5, order=order).T, "H": 30, "W": 41})
    assert_reads(open_scene(tmp_path / "a.mat"), cube)


def test_refusals(tmp_path):
    path = tmp_path / "a.mat"
    save_v5(path, {"Y": FLAT})
    with pytest.raises(InputError, match="--shape"):
        open_scene(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated"):
        open_scene(path)

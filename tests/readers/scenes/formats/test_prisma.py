import h5py
import numpy as np
import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.scenes.scene import open_scene
from tests.readers.scene_files import CUBE, STORED, WAVELENGTHS, assert_reads, georeferencing, with_gaps


def write_prisma(path, level):
    stored = np.dstack([STORED, np.zeros((7, 9))]).astype("uint16")
    stored[0, 0] = 0
    centres = np.array([*WAVELENGTHS, 0], "float32")
    with h5py.File(path, "w") as file:
        swath = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO")
        for name, bands, low, high in (("Vnir", [5, 2, 1, 0], 0, 1), ("Swir", [4, 3, 5], 0.125, 0.75)):
            swath[f"Data Fields/{name.upper()}_Cube"] = stored[..., bands].transpose(0, 2, 1)
            file.attrs.update({f"List_Cw_{name}": centres[bands], f"List_Fwhm_{name}": centres[bands] / 50})
            file.attrs.update({f"L2Scale{name}Min": np.float32(low), f"L2Scale{name}Max": np.float32(high)})
        swath["Geolocation Fields/Latitude"], swath["Geolocation Fields/Longitude"] = (
            CUBE[..., 0],
            CUBE[..., 1],
        )
        file.attrs.update(
            Epsg_Code=32632, Product_ULcorner_easting=500015.0, Product_ULcorner_northing=4999985.0
        )
        file.attrs.update(Product_LRcorner_easting=500015.0 + 8 * 30)
    return path


@pytest.mark.parametrize("level", ["L2C", "L2D"])
def test_both_detectors_as_one_cube(tmp_path, level):
    scene = open_scene(write_prisma(tmp_path / "a.he5", level))
    expected = STORED / 65535 * [1, 1, 1, 0.625, 0.625] + [0, 0, 0, 0.125, 0.125]
    assert_reads(scene, with_gaps((0, 0), cube=expected))
    assert (
        scene.wavelength.values.tolist() == WAVELENGTHS and scene.fwhm.values[1] == 11 and scene.scale_known
    )
    if level == "L2D":
        assert scene.geometry == "map" and georeferencing(scene)[1] == (5e5, 30, 0, 5e6, 0, -30)
    else:
        assert scene.geometry == "sensor" and np.array_equal(scene.lat, CUBE[..., 0])


def test_level_1_is_refused(tmp_path):
    with pytest.raises(InputError, match="L2C or L2D"):
        open_scene(write_prisma(tmp_path / "a.he5", "L1"))

import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

from scene_unmix.core.notes import Notes
from scene_unmix.errors import InputError
from scene_unmix.matching.usable_bands import pair_bands
from scene_unmix.readers.libraries.library import open_library

SENTINEL, LANDSAT = "B2 B3 B4 B5 B8 B8A B11 B12", "SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7"
LANDSAT_NM = [482, 561, 655, 865, 1609, 2201]


def bands(labels):
    """A scene or library with band names, or wavelengths, or a number of bare bands."""
    coords = {}
    for label in labels if isinstance(labels, tuple) else [labels]:
        if not isinstance(label, int):
            name, values = ("band_name", label.split()) if isinstance(label, str) else ("wavelength", label)
            coords[name], label = ("band", values), len(values)
    return xr.DataArray(np.ones((1, label)), coords, ("other", "band"))


@pytest.mark.parametrize(
    ("scene", "library", "places"),
    [
        ("B02 B03 B8A B11", "B11 B2 B3 B8A", [1, 2, 3, 0]),
        ("B2 B3 B4", "B4 B9 B2", [2, -1, 0]),
        (LANDSAT, "swir2 nir red blue", [3, -1, 2, 1, -1, 0]),
        (LANDSAT, SENTINEL, [0, 1, 2, 5, 6, 7]),
        ((LANDSAT, LANDSAT_NM), SENTINEL, [0, 1, 2, 5, 6, 7]),
        (LANDSAT_NM, "SR_B7 SR_B6 SR_B2 SR_B3 SR_B4 SR_B5", [2, 3, 4, 5, 1, 0]),
        ([492, 560, 665, 833], "B8 B2 B3 B4", [1, 2, 3, 0]),
        ("B2_p50 B8_p50 B11_p50", "B11_median B2_median B8_median", [1, 2, 0]),
        ("nbart_red nbart_swir_2 nbart_swir_3", "swir2 swir1 red", [2, 1, 0]),
        ("B4 B8 B8A", "NIR BROADNIR RED", [2, 1, 0]),
        (6, LANDSAT, range(6)),
        (LANDSAT, 6, range(6)),
        (3, "B1 B2 B3N", range(3)),
        ([400, 410, 420], "B1 B2 B3", range(3)),
    ],
)
def test_pairs(scene, library, places):
    assert list(pair_bands(bands(scene), bands(library), Notes())) == list(places)


@pytest.mark.parametrize(
    ("scene", "library", "message"),
    [
        (4, "B11 B12 B2 B3", "usual order.*--wavelengths.*--sensor"),
        ("B11 B12 B2 B3", 4, "usual order"),
        (LANDSAT, "B1 B2 B3 B4 B5 B6", "only be counting"),
        ("B2 B3", "B7 B8", "too few"),
        (6, [400, 500], "--wavelengths"),
    ],
)
def test_refusals(scene, library, message):
    with pytest.raises(InputError, match=message):
        pair_bands(bands(scene), bands(library), Notes())


@pytest.mark.parametrize("listed", [{"slctBnds": [2, 3, 5]}, {"good_bands": [0, 1, 1, 0, 1]}])
def test_a_library_that_lists_the_scenes_bands(tmp_path, listed):
    savemat(tmp_path / "a.mat", {"M": np.ones((5, 2)), "waveLength": [0.4, 0.5, 0.6, 0.7, 0.8]} | listed)
    library = open_library(open_library(tmp_path / "a.mat"))
    assert list(pair_bands(bands(3), library, Notes())) == [1, 2, 4]
    assert list(pair_bands(bands(5), library, Notes())) == [0, 1, 2, 3, 4]

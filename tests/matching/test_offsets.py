import numpy as np
import pytest
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.matching.match import match_library
from scene_unmix.model.diagnosis import suspicions
from scene_unmix.model.sample import Sample
from scene_unmix.readers.libraries.library import open_library
from tests.matching.test_scale import LAND, NM

SIX = np.searchsorted(NM, [480, 560, 650, 860, 1610, 2200])
SPECTRA, RANDOM = LAND[[0, 1, 3]][:, SIX], np.random.default_rng(0)
FIELDS = RANDOM.dirichlet(np.ones(3), 256) @ SPECTRA + RANDOM.normal(0, 0.002, (256, 6))


def said(pixels, spectra=SPECTRA, **attrs):
    """All that a run says of an offset."""
    scene = xr.DataArray(pixels.reshape(16, 16, -1), dims=("y", "x", "band"), attrs=attrs)
    library = open_library(xr.DataArray(spectra, dims=("endmember", "band")))
    match = match_library(scene, library, pixels)
    texts = [*match.notes.texts, *suspicions(Sample(scene.values[None].astype("f4")), match)]
    return [text for text in texts if "reflectance looks too" in text]


@pytest.mark.parametrize(
    ("pixels", "advice"),
    [
        (1e4 * FIELDS + 1000, "10000 --scene-offset -0.1"),
        (FIELDS + 0.1, "10000 --scene-offset -0.1"),
        (FIELDS + 0.2, "36363.636 --scene-offset -0.2"),
        ((FIELDS + 0.2) / 0.275, "36363.636 --scene-offset -0.2"),
    ],
)
def test_a_products_offset_is_one_finding(pixels, advice):
    (text,) = said(pixels)
    assert f"wrong without --scene-scale {advice}" in text
    assert "wrong without" not in " ".join(said(pixels, offset_known=1))


def test_plain_scenes_pass():
    assert not said(FIELDS) + said(1.5 * FIELDS) + said(1e4 * FIELDS)


@pytest.mark.parametrize("bands", [[2], [1, 3], [2, 3, 4], list(range(6))])
def test_landsats_counts_are_refused_however_few_the_bands(bands):
    spectra = LAND[:, SIX][:, bands]
    assert not said(FIELDS[:, bands], spectra)
    with pytest.raises(InputError, match=r"Landsat Collection 2 is.*36363\.636 --scene-offset -0\.2"):
        said((0.2 * FIELDS[:, bands] + 0.2) / 2.75e-5, spectra)


def test_an_offset_shows_in_sentinels_visible_bands_when_the_library_fits_it():
    ten = np.searchsorted(NM, [490, 560, 665, 730, 740, 783, 833, 865, 1610, 2200])
    fields = np.random.default_rng(0).dirichlet(np.full(2, 0.3), 256) @ LAND[:2, ten] * 0.7
    with_grey = np.vstack([LAND[:2, ten], np.full(10, 0.3)])
    assert not said(fields, with_grey)
    assert "Sentinel-2" in said(fields + 0.1, with_grey)[0]

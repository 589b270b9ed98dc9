import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import nnls

import scene_unmix as su
from scene_unmix.errors import InputError
from scene_unmix.matching.match import line_up, match_library
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.readers.scenes.scene import open_scene

NM = np.arange(400.0, 1400, 10)
SPECTRA = np.random.default_rng(0).uniform(0.1, 0.8, (5, len(NM)))


def scene_with(bands=100, **coords):
    def never():
        raise AssertionError("the scene was computed")

    cube = da.map_blocks(never, chunks=(2, 2, bands), meta=np.empty((0, 0, 0), "f4"))
    return xr.DataArray(cube, {key: ("band", value) for key, value in coords.items()}, ("y", "x", "band"))


def mixtures(count=600):
    return (np.random.default_rng(1).dirichlet(np.ones(5), count) @ SPECTRA).astype("f4")


def match(spectra=SPECTRA, sample=None, **options):
    sample = mixtures() if sample is None else sample
    return match_library(scene_with(wavelength=NM), open_library(spectra, wavelengths=NM), sample, **options)


def test_identical_bands_are_left_alone_in_any_order():
    order = np.random.default_rng(2).permutation(len(NM))
    library = open_library(SPECTRA[:, order], wavelengths=(NM[order] / 1000).astype("f4"))
    found = match_library(scene_with(wavelength=NM, fwhm=np.full(100, 30)), library, mixtures())
    np.testing.assert_array_equal(found.spectra, SPECTRA)
    assert (found.notes, found.library_scale, found.classes) == ([], 1, None)


def test_by_position():
    for scene in (scene_with(), scene_with(wavelength=NM)):
        np.testing.assert_array_equal(
            match_library(scene, open_library(SPECTRA), mixtures()).spectra, SPECTRA
        )
    found = match_library(scene_with(good_band=NM > 490), open_library(SPECTRA[:, 10:]), mixtures())
    np.testing.assert_array_equal(found.spectra, SPECTRA[:, found.bands])


@pytest.mark.parametrize(
    ("scene", "library", "ignore", "message"),
    [
        (scene_with(99), open_library(SPECTRA), (), "99 bands and the library 100"),
        (scene_with(), open_library(SPECTRA.T), (), "other way round"),
        (
            scene_with(wavelength=NM),
            open_library(SPECTRA, wavelengths=NM + 2000),
            (),
            "2400-3390 nm.*400-1390 nm",
        ),
        (scene_with(wavelength=NM), open_library(SPECTRA), [(0, 3000)], "No band"),
        (scene_with(), open_library(SPECTRA), [(400, 500)], "neither scene nor library"),
    ],
)
def test_refused_without_pixels(scene, library, ignore, message):
    with pytest.raises(InputError, match=message):
        line_up(scene, library, ignore=ignore)


def test_every_band_left_out_is_reported():
    sample = mixtures()
    sample[:, 20], sample[:, 30:32], sample[:50], sample[50:90] = np.nan, -0.01, np.nan, 0
    library = open_library(SPECTRA[:, :90], wavelengths=NM[:90])
    scene = scene_with(wavelength=NM, good_band=NM != 400)
    found = match_library(scene, library, sample, ignore=[(500, 520), (1.0, 1.01)])
    assert sorted(set(range(100)) - set(found.bands)) == [0, 10, 11, 12, 20, 30, 31, 60, 61, *range(90, 100)]
    np.testing.assert_array_equal(found.spectra, SPECTRA[:, found.bands])
    spans = ["400 nm", "500-520, 1000-1010 nm", "1300-1390 nm", "600 nm", "700-710 nm"]
    assert [note.fields["bands"][0] for note in found.notes] == [0, 10, 90, 20, 30]
    assert all(span in note.text for span, note in zip(spans, found.notes, strict=True))


def test_bands_with_little_data_and_uniform_scenes_are_kept():
    sparse = mixtures(5000)
    sparse[3:, 7] = np.nan
    sparse[:2, 8], sparse[3:, 8] = np.nan, np.nan
    for sample in (sparse, np.tile(mixtures(1), (50, 1)), mixtures(1), np.zeros((30, 100), "f4")):
        assert len(match(sample=sample).bands) == 100
    with pytest.raises(InputError, match="no data"):
        match(sample=np.full((9, 100), np.nan, "f4"))


def test_in_a_small_library_a_gap_costs_its_bands():
    spectra = SPECTRA.copy()
    spectra[0, 40:60] = np.nan
    found = match(spectra)
    assert found.usable.all()
    assert list(found.bands) == [*range(40), *range(60, 100)]


def test_unusable_spectra_cost_no_bands():
    spectra = np.vstack([SPECTRA, np.full(100, -0.1), np.where(NM < 950, 0.3, np.nan), np.full(100, np.nan)])
    found = match(spectra)
    assert list(found.usable) == [True] * 5 + [False] * 3
    np.testing.assert_array_equal(found.spectra, np.vstack([SPECTRA, np.zeros((3, 100))]))
    assert all(f"spectrum {number}" in " ".join(found.notes.texts) for number in (6, 7, 8))
    with pytest.raises(InputError, match="No spectrum"):
        match(np.zeros((2, 100)))


def test_in_a_large_library_rare_gaps_cost_their_spectra():
    spectra = np.tile(SPECTRA, (200, 1))
    spectra[::2, 99] = np.nan
    for row in range(9):
        spectra[row, 10 * row : 10 * row + 10] = np.nan
    found = match(spectra)
    assert list(found.bands) == list(range(99))
    assert list(np.flatnonzero(~found.usable)) == list(range(9))


def test_the_library_takes_the_scenes_units_unless_told_not_to():
    np.testing.assert_allclose(match(sample=mixtures() * 1e4).spectra, SPECTRA * 1e4)
    np.testing.assert_array_equal(match(sample=mixtures() * 1e4, rescale=False).spectra, SPECTRA)


HYSU = "benchmarks/dlr_hysu/"


@pytest.mark.parametrize(
    ("scene", "library", "bands", "spectra", "misfit"),
    [
        ("sensors/emit/emit*_ex", "libraries/emit_sds/*.csv", 240, 5, 0.12),
        ("sensors/enmap/*128_0.tif", "libraries/envi_sli/library_berlin.sli", 180, 75, 0.06),
        ("sensors/aviris_ng/ang2015*.img", "libraries/envi_sli/s07*.sli", 300, 1700, 0.02),
        (f"{HYSU}*/large_targets/*.tif", f"{HYSU}spectral_libraries/*/*.lib", 135, 6, 0.04),
        (f"{HYSU}*/large_targets/*.tif", f"{HYSU}spectral_libraries/*/*.txt", 135, 7, 0.04),
    ],
)
def test_real_pairs_give_plausible_abundances(real_data, scene, library, bands, spectra, misfit):
    scene = open_scene(next(real_data.glob(scene)))
    sample = scene.to_numpy().reshape(-1, scene.sizes["band"])
    found = match_library(scene, open_library(next(real_data.glob(library))), sample)
    assert len(found.bands) >= bands
    assert found.usable.sum() >= spectra
    pixels = sample[:, found.bands]
    pixels = pixels[np.isfinite(pixels).all(1)]
    pixels = pixels[:: len(pixels) // 12]
    abundances, residuals = zip(*(nnls(found.spectra.T, pixel) for pixel in pixels), strict=True)
    assert 0.5 < np.median(np.sum(abundances, axis=1)) < 1.6
    assert np.median(residuals / np.linalg.norm(pixels, axis=1)) < misfit


@pytest.mark.parametrize("fill", [0, -0.01, 1])
def test_a_value_that_every_spectrum_holds_is_a_gap(fill):
    fine = np.arange(400.0, 1400)
    spectra = np.linspace(0.1, 0.5, 5)[:, None] + fine / 1e4
    filled = np.vstack([np.where((fine >= 803) & (fine <= 850), fill, spectra), np.full(1000, 0.01)])
    scene = scene_with(wavelength=NM, fwhm=np.full(100, 10))
    found = match_library(scene, open_library(filled, wavelengths=fine), mixtures())
    assert "zero or fill: 800-850 nm" in " ".join(found.notes.texts)
    np.testing.assert_allclose(found.spectra[:5], spectra[:, ::10][:, found.bands], atol=1e-3)


def test_spectra_that_cross_or_are_zero_alone_have_no_gap():
    spectra = SPECTRA.copy()
    spectra[:, 40], spectra[0, 60:] = 0.25, 0
    assert len(match(spectra).bands) == 100


@pytest.mark.parametrize("level", [0, 1e-6, 0.01])
def test_shade_stays_in_the_library_and_says_nothing_of_units(level):
    spectra = np.vstack([SPECTRA[:1], np.full((9, 100), level)])
    found = match(spectra, sample=np.outer(np.linspace(5e3, 1e4, 50), SPECTRA[0]))
    assert found.usable.all()
    np.testing.assert_allclose(found.spectra, spectra * 1e4)


def test_the_zeros_of_nasas_classes_are_gaps(real_data):
    scene = open_scene(next(real_data.glob("sensors/emit/emit*_ex"))).drop_vars("good_band", errors="ignore")
    library = open_library(real_data / "libraries/emit_sds/basic_endmember_library.csv")
    found = match_library(scene, library, scene.to_numpy().reshape(100, -1))
    used = scene["wavelength"].to_numpy()[found.bands]
    assert not np.any(((used > 1315) & (used < 1430)) | ((used > 1803) & (used < 1944)))
    assert len(used) > 235


def test_a_multispectral_band_is_the_plain_mean_over_its_width():
    fine, centres = np.arange(400.0, 1400), np.array([600.0, 1000])
    scene = scene_with(2, wavelength=centres, fwhm=[100, 200]).assign_attrs(sensor="landsat-8")
    spectrum = 0.3 + 0.2 * np.sin(fine / 40)
    found = match_library(scene, open_library(spectrum, wavelengths=fine), mixtures()[:, :2], rescale=False)
    np.testing.assert_allclose(
        found.spectra[0], [spectrum[150:251].mean(), spectrum[500:701].mean()], atol=2e-3
    )


def test_a_multispectral_library_with_nominal_centres_is_not_resampled():
    scene = scene_with(5, wavelength=[492.4, 832.8, 864.7, 945.1, 2202.4], fwhm=[66, 106, 21, 20, 175])
    library = open_library(SPECTRA[:, :4], wavelengths=[490, 842, 865, 2190])
    found = match_library(scene, library, mixtures()[:, :5])
    assert list(found.bands) == [0, 1, 2, 4]
    np.testing.assert_array_equal(found.spectra, SPECTRA[:, :4])


@pytest.mark.parametrize("ranges", [[(1, 2, 3)], [(400, np.nan)], ["B1"]])
def test_ranges_to_ignore_must_be_pairs_of_numbers(ranges):
    with pytest.raises(InputError, match=r"\(from, to\) ranges in nm"):
        su.plan(scene_with(wavelength=NM), open_library(SPECTRA), ignore=ranges)

import pytest
from numpy.testing import assert_allclose

from scene_unmix.errors import InputError
from scene_unmix.readers.wavelengths import from_band_names, to_nanometres


@pytest.mark.parametrize(
    ("values", "unit", "fwhm"),
    [
        ([2000, 500], "Nanometers", [10, 10]),
        ([2000, 500], None, 10),
        ([2, 0.5], "Unknown", [0.01, 0.01]),
        ([2, 0.5], "\xb5m", [0.01, 0.01]),
        ([2, 0.5], "nm", [0.01, 0.01]),
        ([2000, 500], "Micrometers", [10, 10]),
        ([2, 0.5], "microns", [10, 10]),
        ([2000, 500], "nm", [0.01, 0.01]),
        ([2e-6, 5e-7], "m", [1e-8, 1e-8]),
        ([5000, 20000], "Wavenumber", [25, 400]),
    ],
)
def test_any_unit_labelled_or_not(values, unit, fwhm):
    assert_allclose(to_nanometres(values, unit, fwhm), [[2000, 500], [10, 10]])


@pytest.mark.parametrize(
    ("values", "unit"), [([1, 2, 3], None), ([0, 1, 2], "nm"), ([4, 9], "Index"), ([0, 0], "")]
)
def test_band_numbers_are_no_wavelengths(values, unit):
    assert to_nanometres(values, unit) == (None, None)


def test_a_missing_wavelength_is_refused():
    with pytest.raises(InputError, match="band 2"):
        to_nanometres([400, float("nan"), 600], "nm")


def test_band_names():
    assert from_band_names(["band 1 (418.2 Nanometers)", "band 2 (500 Nanometers)"]).tolist() == [418.2, 500]
    assert from_band_names(["0.45", "0.55"]).tolist() == [450, 550]
    assert from_band_names(["Band 1", "Band 2"]) is None
    assert from_band_names(["3", "4", "7"]) is None


@pytest.mark.parametrize(
    "form",
    ["{}nm", "wl_{}", "X{}.0", "Band {n} ({}.00)", "Band {n} - {} nm", "{},0 nm", "b{n}_{}_nm_sr", "0.{} um"],
)
def test_wavelengths_in_any_usual_description(form):
    names = [form.format(nm, n=n) for n, nm in enumerate((450, 560, 865), 1)]
    assert from_band_names(names).tolist() == [450, 560, 865]


def test_ranges_counts_and_years():
    assert from_band_names(["450-520 nm", "520-600 nm"]).tolist() == [485, 560]
    for form, first, step in (("Band {}", 301, 1), ("cover_{}", 2000, 5), ("layer_1.{}", 1, 1)):
        assert from_band_names([form.format(first + step * n) for n in range(4)]) is None

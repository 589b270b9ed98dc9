"""Tables as spectrometers, databases and GIS programs export them."""

import tracemalloc

import numpy as np
import pytest

import scene_unmix as su
from scene_unmix.errors import InputError

VALUES = np.random.default_rng(0).integers(300, 5000, (9, 6))


@pytest.fixture
def opened(tmp_path):
    def open_rows(*rows, **options):
        (tmp_path / "a.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return su.open_library(tmp_path / "a.csv", **options)

    return open_rows


@pytest.mark.parametrize(
    ("title", "codes", "options"),
    [
        ("code", [1, 2, 3], {}),
        ("veg", [1, 2, 3], {"class_column": "VEG"}),
        ("c", [311, 512, 999], {"class_column": "c"}),
    ],
)
def test_numbered_classes_beside_numbered_bands(opened, title, codes, options):
    head = [title, *(f"SAMPLE_{band}" for band in range(1, 7))]
    library = opened(head, *np.c_[codes * 3, VALUES], **options)
    np.testing.assert_array_equal(library, VALUES)
    assert list(library["class"]) == list(map(str, codes * 3))


def test_numbered_classes_beside_remarks(opened):
    rows = [[1 + row % 3, *values, "seen", ""] for row, values in enumerate(VALUES)]
    library = opened(["code", *(f"SAMPLE_{band}" for band in range(1, 7)), "remark", ""], *rows)
    np.testing.assert_array_equal(library, VALUES)


def test_shade_or_bad_bands_beside_numbered_spectra_are_no_classes(opened):
    assert opened(["shade", "soil_1", "soil_2"], *np.c_[[0] * 9, VALUES[:, :2]]).shape == (3, 9)
    assert opened(["bbl", "soil_1", "soil_2"], *np.c_[[0, 1, 1] * 3, VALUES[:, :2]]).shape == (2, 9)


def test_a_gratings_wavelengths_need_no_title(opened):
    pixel = np.arange(400)
    nm, percent = (178.5 + 2.15 * pixel - 9e-4 * pixel**2).round(2), np.r_[500, -400, [48] * 398]
    library = opened([">>>>>Begin Spectral Data<<<<<"], *np.c_[nm, percent])
    np.testing.assert_array_equal(library["wavelength"], nm)
    np.testing.assert_array_equal(library, [percent])


@pytest.mark.parametrize("units", [[], [["[nm]", "[counts]", "[counts]", "[counts]", "[%]"]]])
def test_readings_beside_their_ratio_are_left_out(opened, units):
    head = ["Wave", "Sample", "Dark", "Reference", "Reflectance"]
    library = opened(head, *units, *np.c_[400:490:10, VALUES[:, :3], 40:49])
    np.testing.assert_allclose(library, [np.arange(40, 49) / (100 if units else 1)])
    assert "Sample, Dark, Reference" in library.notes[0]


def test_numbered_plots_are_no_wavelengths(opened):
    rows = [[10526 + row, "ab"[row % 2], *values] for row, values in enumerate(VALUES / 1e4)]
    library = opened(["plot", "taxon", *range(400, 1000, 100)], *rows)
    np.testing.assert_array_equal(library, VALUES / 1e4)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_column_of_minerals_gives_the_classes_and_any_other_is_named(opened, order):
    minerals, samples = ["alunite", "calcite", "talc"] * 3, [f"GDS{row}" for row in range(9)]
    rows = [[*pair[order], *values] for *pair, values in zip(samples, minerals, VALUES, strict=True)]
    library = opened([*["sample", "mineral"][order], *range(400, 1000, 100)], *rows)
    assert (list(library["endmember"]), list(library["class"])) == (samples, minerals)
    library = opened([*["sample", "phase"][order], *range(400, 1000, 100)], *rows)
    assert "class" not in library.coords and "Not used: phase" in library.notes[0]


def test_a_long_table_takes_little_memory_and_its_faults_keep_their_place(opened, tmp_path):
    values = np.random.default_rng(0).random((16, 500)).round(6)
    rows = [["name", "wavelength", "reflectance"]]
    rows += [[f"plot_{row}", 400 + band, value] for (row, band), value in np.ndenumerate(values)]
    np.testing.assert_array_equal(opened(*rows[:6000], ["# a remark"], [], *rows[6000:], ["The end"]), values)
    tracemalloc.start()
    su.open_library(tmp_path / "a.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * (tmp_path / "a.csv").stat().st_size
    for fault, words in (
        (["plot_9", 400, "oops"], "row 4502, column 3"),
        (["plot_9", 400], "row 4502 has 2"),
    ):
        with pytest.raises(InputError, match=words):
            opened(*rows[:4501], fault, *rows[4502:])

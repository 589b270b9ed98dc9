import numpy as np
import openpyxl
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.writers.tables import write_library

VALUES = [[0.1, 0.25, 0.3], [0.5, 0.4, 0.45]]
COLUMNS = "wavelength,soil,grün\n400,0.1,0.5\n700,0.25,0.4\n1000,0.3,0.45\n"
ROWS = "name,400,700,1000\nsoil,0.1,0.25,0.3\ngrün,0.5,0.4,0.45\n"


@pytest.fixture
def read(tmp_path):
    def read(text, codec="utf-8", **options):
        (tmp_path / "library.csv").write_bytes(text.encode(codec))
        return open_library(tmp_path / "library.csv", **options)

    return read


def assert_is_the_library(library):
    assert list(library.endmember) == ["soil", "grün"]
    assert list(library.wavelength) == [400, 700, 1000]
    np.testing.assert_allclose(library, VALUES, rtol=1e-12)


SAVED_AS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "thousands points": lambda text: text.replace(",", ";").replace(".", ",").replace("1000", "1.000"),
    "thousands blanks": lambda text: text.replace(",", ";").replace("1000", "1\u202f000"),
    "thousands commas": lambda text: text.replace("1000", '"1,000"'),
    "tabs": lambda text: text.replace(",", "\t").replace(".", ","),
    "blanks": lambda text: text.replace(",", "   "),
    "old line ends": lambda text: text.replace("\n", "\r"),
    "sep line": lambda text: "sep=|\n" + text.replace(",", "|"),
    "title": lambda text: "Field spectra 2024,,\n\n" + text + "\nMeasured at noon\n",
    "comments": lambda text: "# made by a script, twice\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n,,\n\n"),
    "empty columns": lambda text: "".join(f",{line},\n" for line in text.splitlines()),
    "micrometres": lambda text: text.replace("400", "0.4").replace("700", "0.7").replace("1000", "1.0"),
    "units in cells": lambda text: text.replace("00", "00 nm", 2).replace("1000", "1000nm"),
    "no corner": lambda text: text[text.index(",") :],
    "R's row names": lambda text: text[text.index(",") + 1 :],
    "odd corner": lambda text: "lambda_c" + text[text.index(",") :],
    "row counter": lambda text: "".join(
        f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(text.split())
    ),
}


@pytest.mark.parametrize("text", [COLUMNS, ROWS], ids=["columns", "rows"])
@pytest.mark.parametrize("form", SAVED_AS)
def test_as_spreadsheets_save_it(read, text, form):
    assert_is_the_library(read(SAVED_AS[form](text)))


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, codec):
    assert_is_the_library(read(COLUMNS, codec))


def test_named_encoding(read):
    assert read(COLUMNS.replace("grün", "трава"), "cp1251", encoding="cp1251").endmember[1] == "трава"


@pytest.mark.parametrize(
    "text",
    [
        ROWS.replace("name", "wavelength"),
        "name,X400,X700,X1000\n" + ROWS.partition("\n")[2],
        "name,lat,400,700,1000,site\nsoil,52.1,0.1,0.25,0.3,a\ngrün,52.4,0.5,0.4,0.45,b\n",
        ROWS + "Total,0.6,0.65,0.75\n",
        "band,wavelength,soil,grün\n1,400,0.1,0.5\n2,700,0.25,0.4\n3,1000,0.3,0.45\n",
        "soil,grün,Wavelength (nm)\n0.1,0.5,400\n0.25,0.4,700\n0.3,0.45,1000\n",
        "wl,soil,wl,grün\n400,0.1,400,0.5\n700,0.25,700,0.4\n1000,0.3,1000,0.45\n",
        "# " + COLUMNS,
        "# " + COLUMNS.replace(",", " "),
        "wavelength,soil,grün\nnm,%,%\n400,10,50\n700,25,40\n1000,30,45\n",
        "wavelength,soil,grün\n400,10%,50%\n700,25%,40%\n1000,30%,45%\n",
        "wavelength,soil,grün,notes\n400,0.1,0.5,\n700,0.25,0.4,noisy\n1000,0.3,0.45,\n",
    ],
)
def test_layouts(read, text):
    assert_is_the_library(read(text))


def test_classes_and_widths(read):
    emit = read("Class,400,700\nSOIL,1,2\nSOIL,3,4\nPV,5,6\n")
    assert list(emit.endmember) == ["SOIL", "SOIL (2)", "PV"]
    assert list(emit["class"]) == ["SOIL", "SOIL", "PV"]
    text = "id,level_2,level_1,400,700\n7,clay,soil,1,2\n8,oak,,3,4\n"
    assert list(read(text)["class"]) == ["soil", "unclassified"]
    assert list(read(text, class_column="LEVEL_2")["class"]) == ["clay", "oak"]
    assert list(read(text).endmember) == ["7", "8"]
    widths = read("um,fwhm,a\n0.4,0.01,0.3\n0.5,0.012,0.2\n")
    assert (widths.shape, list(widths.fwhm)) == ((1, 2), [10, 12])


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n0.1,0.5\n0.25,0.4\n0.3,0.45\n",
        "a,0.1,0.25,0.3\nb,0.5,0.4,0.45\n",
        "band,a,b\n1,0.1,0.5\n2,0.25,0.4\n3,0.3,0.45\n",
        "band,a,b\n4,0.1,0.5\n5,0.25,0.4\n9,0.3,0.45\n",
        ",0,1\n0,0.1,0.5\n1,0.25,0.4\n2,0.3,0.45\n",
        "name,B1,B2,B3\na,0.1,0.25,0.3\nb,0.5,0.4,0.45\n",
        "0.1,0.5\n0.25,0.4\n0.3,0.45\n",
        "0.1 0.25 0.3\n0.5 0.4 0.45\n",
    ],
)
def test_without_wavelengths(read, text):
    library = read(text)
    assert "wavelength" not in library.coords
    np.testing.assert_array_equal(library, VALUES)


def test_a_rising_spectrum_is_not_taken_for_wavelengths(read):
    assert read("soil,b\n" + "".join(f"{0.2 + 0.05 * band},0.5\n" for band in range(12))).shape == (2, 12)
    with pytest.raises(InputError, match="400 to 1489 could be wavelengths or a spectrum"):
        read("soil,b\n" + "".join(f"{400 + 9 * band**2},900\n" for band in range(12)))


def test_uneven_wavelengths_without_a_title(read):
    for corner in (",a\n", ""):
        library = read(corner + "".join(f"{400 + 9 * band**2},0.5\n" for band in range(12)))
        assert (library.shape, library.wavelength[-1]) == ((1, 12), 1489)


@pytest.mark.parametrize(
    "text",
    [
        "400,0.1,0.5\n700,0.25,0.4\n1000,0.3,0.45\n",
        "400,700,1000\n0.1,0.25,0.3\n0.5,0.4,0.45\n",
        COLUMNS.replace("soil,grün", "501,502"),
    ],
)
def test_without_names_or_with_numbers_for_names(read, text):
    library = read(text)
    assert list(library.wavelength) == [400, 700, 1000]
    np.testing.assert_array_equal(library, VALUES)


def test_unsorted_wavelengths_keep_their_order(read):
    assert list(read("wavelength,a,b\n700,1,2\n400,3,4\n550,5,6\n").wavelength) == [700, 400, 550]
    assert list(read("name,700,400,550\na,1,3,5\nb,2,4,6\n").wavelength) == [700, 400, 550]


def test_gaps(read):
    library = read("wavelength,a,b\n400,,NA\n500,-9999,0.2\n600,0.1,-1.23e34\n700,,\n")
    np.testing.assert_array_equal(library, [[np.nan, np.nan, 0.1, np.nan], [np.nan, 0.2, np.nan, np.nan]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("wavelength,a,b\n", "no table"),
        (COLUMNS.replace("0.25", "#DIV/0!"), "row 3, column 2 holds '#DIV/0!'"),
        (ROWS.replace("0.25", "0.2.5"), "row 2, column 3"),
        (COLUMNS.replace("400", "n/a"), "row 2, column 1.*wavelength"),
        (COLUMNS.replace("1000", ""), "row 4, column 1.*wavelength"),
        (ROWS.replace("700", "7OO"), "row 1, column 3.*wavelength"),
        (COLUMNS[:-7], "row 4 has 2 cells"),
        (ROWS.replace("soil", "soil, dry"), "row 2 has 5 cells"),
        (COLUMNS.replace(".", ","), "cells|title"),
        ("nm;a\n400;1,234\n500;2,345\n", "decimal="),
        ("name;400;500;600\na;987;1.012;1.100\nb;1.050;990;950\n", "decimal="),
        ("wl,a,wl,b\n400,1,410,2\n500,3,520,4\n", "second set of wavelengths"),
        ("0.1,0.2\n0.4,0.3\n", "spectra_in="),
        ("a\0b\1\2" * 40, "not text"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_options_settle_ambiguities(read):
    text = "nm;a\n400;1,234\n500;2,345\n"
    assert read(text, decimal=",").values.tolist() == [[1.234, 2.345]]
    assert read(text, decimal=".").values.tolist() == [[1234, 2345]]
    assert read("0.1,0.2\n0.4,0.3\n", spectra_in="columns").values.tolist() == [[0.1, 0.4], [0.2, 0.3]]


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "library.xlsx"
    book.active.append(["About this file"])
    sheet = book.create_sheet("field")
    for row in (["Title"], [], ["µm", "soil", "grün"], [0.4, 0.1, 0.5], [0.7, "0,25", 0.4], [1, 0.3, 0.45]):
        sheet.append(row)
    book.save(path)
    assert_is_the_library(open_library(path))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="several sheets"):
        open_library(path)
    assert_is_the_library(open_library(path, variable="Field"))
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="damaged"):
        open_library(path)


AWKWARD = [
    "=1+1",
    "-",
    "@x",
    "'=a",
    "400",
    "0.5",
    "NA",
    "wavelength",
    "fwhm",
    "class",
    "name",
    "B2",
    "a;=b",
    "%",
]
labels = st.sampled_from([*AWKWARD, "Total", "#1", 'a "b", c']) | st.text("ab1 ,;.'\"é=e", min_size=1).filter(
    str.strip
)


@settings(max_examples=40)
@example(AWKWARD, None, (), 3, 3)
@example(AWKWARD, "class", ("wavelength", "fwhm"), 3, 3)
@given(
    st.lists(labels, min_size=1, max_size=4),
    st.none() | labels,
    st.sampled_from([(), ("wavelength",), ("wavelength", "fwhm")]),
    st.integers(2, 5),
    st.sampled_from([0, 3, 17]),
)
def test_written_library_reads_back_exactly(tmp_path_factory, names, label, axes, bands, digits):
    values = np.round(np.random.default_rng(bands).uniform(1, 900, (len(names), bands)), digits)
    values[0, 0] = np.nan
    coords = {"endmember": names} | ({"class": ("endmember", [label] * len(names))} if label else {})
    grids = {"wavelength": 400.125 + 10 * np.arange(bands), "fwhm": np.full(bands, 8.125)}
    coords |= {axis: ("band", grids[axis]) for axis in axes}
    library = open_library(xr.DataArray(values, coords, ("endmember", "band")))
    path = tmp_path_factory.getbasetemp() / "written.csv"
    write_library(library, path)
    xr.testing.assert_equal(open_library(path), library)


def test_written_names_are_not_formulas(tmp_path):
    names = ["=cmd()", "+1", "-2", "@a", "plain"]
    write_library(xr.DataArray(np.eye(5), [("endmember", names), ("band", range(5))]), tmp_path / "a.csv")
    header = (tmp_path / "a.csv").read_text().splitlines()[0]
    assert header.replace('"', "").split(",") == ["band", "'=cmd()", "'+1", "'-2", "'@a", "plain"]
    with pytest.raises(InputError, match="Cannot write"):
        write_library(open_library(np.eye(2)), tmp_path / "absent" / "a.csv")

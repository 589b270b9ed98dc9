"""Tables from a GIS or a spectral database, which hold more than spectra."""

import numpy as np
import pytest

from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.writers.tables import write_library

VALUES = [[0.1, 0.25, 0.3], [0.5, 0.4, 0.45]]
A, B = "0.1,0.25,0.3", "0.5,0.4,0.45"
BODY = "400,0.1,0.5\n700,0.25,0.4\n1000,0.3,0.45\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "library.csv").write_text(text)
        return open_library(tmp_path / "library.csv", **options)

    return read


@pytest.mark.parametrize(
    ("text", "bands", "said"),
    [
        (f'system:index,B2,B8A,B11,class,.geo\n1_0,{A},a,"{{}}"\n2_0,{B},b,"{{}}"\n', "B2 B8A B11", ""),
        (f"ID,SR_B2,SR_B3,SR_B4,class\n1,{A},a\n2,{B},b\n", "SR_B2 SR_B3 SR_B4", "ID"),
        (f"x,y,blue,red,nir,cover\n4010,5810,{A},a\n4020,5820,{B},b\n", "blue red nir", "x, y"),
        (f"height,class,B2,B3,B4,NDVI\n400,a,{A},0.5\n900,b,{B},0.2\n", "B2 B3 B4", "height, NDVI"),
        (f"class,b1_mean,b2_mean,b3_mean,b1_stdev\na,{A},0.01\nb,{B},0.02\n", "b1 b2 b3", "b1_stdev"),
        ("band,a,b\nB2,0.1,0.5\nB3,0.25,0.4\nB8A,0.3,0.45\n", "B2 B3 B8A", ""),
        (f"fid,class,SAMPLE_1,SAMPLE_2,SAMPLE_3\n1,a,{A}\n2,b,{B}\n", "", "fid"),
        ("class,Band1,Band10,Band2\na,0.1,0.3,0.25\nb,0.5,0.45,0.4\n", "", ""),
        (
            f"Details,Values,,,,\nfid,B2,B3,B4,class,\n1,{A},a,\n2,{B},b,\nTotal,1,1,1,,\n",
            "B2 B3 B4",
            "Total",
        ),
        ("id,a,b\n1,0.1,0.5\n2,0.25,0.4\n3,0.3,0.45\n", "", "id"),
    ],
)
def test_bands_with_names_or_numbers(read, text, bands, said):
    library = read(text)
    np.testing.assert_array_equal(library, VALUES)
    assert list(library.endmember) == ["a", "b"]
    assert "wavelength" not in library.coords
    assert (" ".join(library.band_name.values) if "band_name" in library.coords else "") == bands
    assert said in " ".join(library.attrs.get("notes", ()))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"name,d13C,15N,R680,NDVI680800,400,700,1000,N_2019\na,1,2,3,4,{A},7\nb,1,2,3,4,{B},7\n", "R680"),
        (f"Measurement Units,name,400,700,1000\nPercent,a,{A}\nPercent,b,{B}\n", "taken as they are"),
        (f"Nitrogen Units,name,400,700,1000\npercent,a,{A}\npercent,b,{B}\n", ""),
        (f"Measurement Quantity,name,400,700,1000\nReflectance,a,{A}\nRadiance,c,9,8,7\n,b,{B}\n", ": c"),
        (f"fid,class,rrs400,rrs700,rrs1000\n1,a,{A}\n2,b,{B}\n", "fid"),
        (f"name,400,700,1000\na,{A}\na_std,0.01,0.02,0.01\nb,{B}\n", "a_std"),
        ("name,400,400_sd,700,1000\na,0.1,0.01,0.25,0.3\nb,0.5,0.01,0.4,0.45\n", "400_sd"),
        ("nm,a,sd_a,b,b_max\n400,0.1,0,0.5,1\n700,0.25,0,0.4,1\n1000,0.3,0,0.45,1\n", "sd_a, b_max"),
        (f"Time,10:00,10:01\nCitation,A, B, 2020,A, B, 2020\nFile Name,a,b\nFOV,25,25\n{BODY}", "Citation"),
        (
            "Site,,\nname,nm,r\n,-,-\na,400,0.1\na,700,0.25\na,1000,0.3\nb,400,0.5\nb,700,0.4\nb,1000,0.45\n",
            "",
        ),
        ("name,nm,value\na,400,0.1\na,700,0.25\na,1000,0.3\nb,1000,0.45\nb,700,0.4\nb,400,0.5\n", ""),
    ],
)
def test_metadata_and_statistics_are_no_part_of_the_spectra(read, text, said):
    library = read(text)
    np.testing.assert_array_equal(library, VALUES)
    assert (list(library.endmember), list(library.wavelength)) == (["a", "b"], [400, 700, 1000])
    assert said in " ".join(library.attrs.get("notes", ()))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (f"wavelength,red,green\n{BODY}", ["red", "green"]),
        (f"x,B1,B2\n{BODY}", ["B1", "B2"]),
        (f"name,400,700,1000\nB2,{A}\nB3,{B}\n", ["B2", "B3"]),
        (f"name,1,2,3\nsoil 1,{A}\nsoil 2,{B}\n", ["soil 1", "soil 2"]),
        (f"wavelength,plot_se,Spectralon std\n{BODY}", ["plot_se", "Spectralon std"]),
    ],
)
def test_names_that_only_look_like_bands_or_statistics(read, text, names):
    np.testing.assert_array_equal(read(text), VALUES)
    assert list(read(text).endmember) == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wavelength,Radiance\n400,10\n500,20\n600,30\n", "only Radiance"),
        (f"Data is not compared to a white reference\n\nWavelength,a,b\n{BODY}", "only radiance or counts"),
        (f"wavelength,soil, dry,leaf\n{BODY}", "row 1 has 4 cells"),
        (f"wavelength,a,b\n{BODY}{BODY}", "wavelengths repeat"),
        (f"name,4OO,700,1000,1300\na,{A},1\nb,{B},1\n", "4OO"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_untitled_wavelengths_in_the_last_column_are_no_spectrum(read):
    library = read("a,b,File Name\n" + "".join(f"0.1,0.2,{nm}\n" for nm in range(350, 360)))
    assert (list(library.endmember), library.wavelength[0]) == (["a", "b"], 350)


def test_the_users_scale_is_never_doubted(read):
    np.testing.assert_allclose(read(f"nm,a,b\n{BODY}", scale=100), np.divide(VALUES, 100))


def test_band_names_are_written_and_line_up_a_folder(read, tmp_path):
    library = read(f"name,B2,B8A,B11\nsoil,{A}\nleaf,{B}\n")
    (tmp_path / "folder").mkdir()
    write_library(library, tmp_path / "folder" / "a.csv")
    assert open_library(tmp_path / "folder" / "a.csv").equals(library)
    (tmp_path / "folder" / "b.csv").write_text("name,B11,B02,B8A\nroof,0.3,0.1,0.25\n")
    np.testing.assert_array_equal(open_library(tmp_path / "folder"), [*VALUES, VALUES[0]])

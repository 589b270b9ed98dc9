import numpy as np
import pandas as pd
import pytest
import xarray as xr

from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.readers.libraries.library import open_library

VALUES = np.array([[0.1, 0.25, 0.3, 0.2], [0.5, 0.4, 0.45, 0.6], [0.03, 0.02, 0.01, 0.015]])
NM = [400.0, 500.0, 600.0, 700.0]
NAMES = ["Dry soil", "Alunite [K] (a)", "water"]
FRAME = pd.DataFrame(VALUES.T, index=NM, columns=NAMES)


def labelled():
    coords = {"endmember": NAMES, "wavelength": ("band", NM), "class": ("endmember", ["land", "land", "wet"])}
    return xr.DataArray(VALUES, coords, ("endmember", "band"))


@pytest.mark.parametrize(
    "source",
    [
        labelled(),
        labelled().T,
        labelled().to_dataset(name="spectra"),
        xr.DataArray(VALUES.T, [("wavelength", np.divide(NM, 1000)), ("material", NAMES)]),
        xr.DataArray(VALUES, [("name", NAMES), ("band", NM)]),
        FRAME,
        FRAME.T,
        FRAME.rename_axis("wavelength").reset_index(),
        FRAME.T.rename_axis("name").reset_index(),
        FRAME.T.rename_axis("name").reset_index().set_axis([2, 5, 9]),
        {"wavelength": NM} | dict(zip(NAMES, VALUES, strict=True)),
    ],
)
def test_labelled_sources(source):
    library = open_library(source)
    assert library.dims == ("endmember", "band")
    assert list(library.endmember) == NAMES
    assert list(library.wavelength) == NM
    np.testing.assert_array_equal(library, VALUES)
    assert open_library(library).identical(library)


def test_plain_array_is_copied_and_named():
    values = np.ma.masked_equal(VALUES, 0.25)
    values[1, 1] = -1.23e34
    library = open_library(values, wavelengths=[0.4, 0.5, 0.6, 0.7])
    assert list(library.endmember) == ["spectrum 1", "spectrum 2", "spectrum 3"]
    assert list(library.wavelength) == NM
    assert np.argwhere(library.isnull().values).tolist() == [[0, 1], [1, 1]]
    assert values[1, 1] == -1.23e34


def test_repeated_names_stay_apart_and_are_selected_together():
    library = open_library(
        xr.DataArray(np.eye(4), [("endmember", ["a", "a", "a (2)", "b"]), ("band", range(4))])
    )
    assert list(library.endmember) == ["a", "a (3)", "a (2)", "b"]
    assert "wavelength" not in library.coords
    assert len(open_library(library, names="a")) == 3


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"names": "WATER"}, [2]),
        ({"names": ["*soil", "w?ter"]}, [0, 2]),
        ({"names": "alunite [K] (a)"}, [1]),
        ({"classes": "land"}, [0, 1]),
        ({"classes": "l*", "names": "a*"}, [1]),
    ],
)
def test_selection(options, rows):
    np.testing.assert_array_equal(open_library(labelled(), **options), VALUES[rows])


def test_scale_is_applied_once():
    library = open_library(VALUES * 100, scale=100)
    np.testing.assert_allclose(open_library(library), VALUES)
    assert open_library(library).scale_known == 1
    assert open_library(VALUES).scale_known == 0


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (labelled(), {"names": "soil"}, "matches 'soil'.*Dry soil"),
        (labelled(), {"classes": "sky"}, "land, wet"),
        (labelled(), {"names": []}, "empty"),
        (VALUES, {"classes": "land"}, "no classes"),
        (VALUES, {"scale": 0}, "above 0"),
        (VALUES, {"spectra_in": "up"}, "'rows' or 'columns'"),
        (VALUES, {"wavelengths": [400, 500]}, "4 bands but 2 wavelengths"),
        (np.ones((2, 3, 4)), {}, "swapped"),
        (np.ones((0, 4)), {}, "no spectra"),
        (np.full((2, 4), np.nan), {}, "only gaps"),
        (VALUES + 1j, {}, "real numbers"),
        (object(), {}, "neither a path"),
        (xr.DataArray(VALUES, dims=("p", "q")), {}, "spectra_in"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises(InputError, match=message):
        open_library(source, **options)


def test_missing_file(tmp_path):
    with pytest.raises(MissingFileError, match=r"nothing\.csv"):
        open_library(tmp_path / "nothing.csv")

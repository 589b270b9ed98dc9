import json
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.errors import InputError
from scene_unmix.matching.match import match_library
from scene_unmix.readers.libraries.builtin import typical_rows, water_reflectance


def at(library, nm):
    return library.values[:, list(library["wavelength"].values).index(nm)]


def test_each_class_looks_like_what_it_is_called():
    land, rangeland = su.open_library("builtin:land"), su.open_library("builtin:rangeland")
    assert Counter(land["class"].values) == {"green": 32, "dry": 32, "bare": 32, "built": 32, "water": 6}
    assert rangeland.equals(land[:96])
    assert (rangeland.attrs["source"], rangeland.attrs["scale_known"]) == ("builtin:rangeland", 1)
    assert ((land > 0) & (land < 1)).all()
    green, dry, bare, _, water = (land[land["class"] == name] for name in dict.fromkeys(land["class"].values))
    assert (at(green, 860) > 2 * at(green, 670)).all()
    cellulose = [np.median((at(kind, 2020) + at(kind, 2210)) / 2 - at(kind, 2100)) for kind in (dry, bare)]
    assert cellulose[0] > 0 > cellulose[1]
    assert (at(water, 1650) < 0.011).all()
    peaks = dict(
        zip(water["endmember"].values, water["wavelength"].values[water.argmax("band")], strict=True)
    )
    assert peaks["clear water"] < 500 < peaks["lake water"] < 600 < peaks["muddy water"]


def test_water_worked_by_hand():
    share = 0.00144 / (0.020 + 0.00144)
    below = 0.089 * share + 0.1245 * share**2
    expected = np.pi * 0.52 * below / (1 - 1.7 * below) + 0.01
    assert water_reflectance(np.array([500.0]), 0, 0, 0) == pytest.approx(expected)


def test_the_subset_takes_the_middle_of_groups_of_one_size():
    levels = np.array([0.9, 0.1, 0.11, 0.13, 0.2, 0.21, 0.23, 0.3, 0.31, 0.33, 0.5, 0.6])
    assert typical_rows(levels[:, None] * [1, 2], 2) == [2, 5, 8, 11]


@pytest.mark.parametrize(
    ("sensor", "names"), [("landsat-8", "B2 B3 B4 B5 B6 B7"), (None, "B02 B03 B04 B8A B11 B12")]
)
def test_band_names_are_enough(sensor, names):
    library = su.open_library("builtin:rangeland")
    pixels = np.column_stack([at(library, nm) for nm in (490, 560, 660, 860, 1610, 2200)])
    scene = xr.DataArray(pixels[:, None], {"band": names.split()}, ("y", "x", "band"))
    match = match_library(su.open_scene(scene, sensor=sensor), library, pixels)
    assert np.abs(match.spectra - pixels).mean() < 0.01


def test_they_are_named_where_one_is_needed():
    listed = json.loads(CliRunner().invoke(main, ["inspect", "--json"]).output)
    assert listed["builtin:rangeland"] == "green, dry, bare"
    shown = CliRunner().invoke(main, ["inspect", "builtin:land", "--class", "water"]).output
    assert "6 spectra" in shown and "earthlib" in shown
    for source in (None, "builtin:forest"):
        with pytest.raises(InputError, match=r"builtin:rangeland \(green, dry, bare\) and builtin:land"):
            su.open_library(source)


def test_a_run_without_a_library_names_them():
    for command in ("run", "plan", "batch"):
        assert "builtin:rangeland" in CliRunner().invoke(main, [command, "scene.tif", "-o", "out"]).output
    with pytest.raises(InputError, match="builtin:rangeland"):
        su.unmix(np.ones((2, 2, 3)))

import json
from collections import Counter

import numpy as np
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.errors import InputError
from scene_unmix.matching.match import match_library
from scene_unmix.readers.libraries.builtin import typical_rows, water_reflectance
from scene_unmix.readers.scenes.convert import convert_scene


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


@pytest.fixture(scope="module")
def landsat():
    """Mixtures of the library's land, and below them a row of each of its waters."""
    bands = {"band": ["B2", "B3", "B4", "B5", "B6", "B7"]}
    land = su.open_library("builtin:land")
    spectra = np.transpose([at(land, nm) for nm in (480, 560, 650, 860, 1610, 2200)])
    rng = np.random.default_rng(0)
    cube = spectra[rng.integers(96, size=(3, 30, 20))].mean(axis=0)
    cube[-6:] = spectra[-6:, None] * rng.uniform(0.9, 1.1, (6, 20, 1))
    return su.open_scene(xr.DataArray(cube.astype(np.float32), bands, ("y", "x", "band")), sensor="landsat-8")


def test_a_first_run_states_the_known_error_flags_water_and_masks_it(landsat, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    convert_scene(landsat, "scene.zarr")
    run = CliRunner().invoke(main, "run scene.zarr builtin:rangeland -o cover.tif --workers 0")
    said = " ".join(run.output.split())
    assert run.exit_code == 0 and "builtin:land" in said and "poorly separated" in said
    assert said.index("Cover:") < said.index("Accuracy: These bands miss") < said.index("Flagged:")
    result = su.open_result("cover.tif.zarr")
    flagged = result["flags"].values > 0
    assert flagged[-6:].all() and not flagged[:-6].any()
    with rasterio.open("cover.tif") as raster:
        assert raster.mask_flag_enums[0] == [rasterio.enums.MaskFlags.per_dataset]
        np.testing.assert_array_equal(raster.read(masked=True).mask, [flagged] * 3)
        np.testing.assert_array_equal(raster.read(), result["class_fraction"])
    assert sorted(file.name for file in tmp_path.iterdir()) == ["cover.tif", "cover.tif.zarr", "scene.zarr"]


def test_the_report_states_it_beside_the_cover(landsat, tmp_path, undrawn):
    with pytest.warns(su.ResultWarning, match="tells dry plants from soil"):
        result = su.unmix(landsat, "builtin:land")
    assert result.attrs["flagged_pixels"] == 0
    page = su.report(result, tmp_path / "report.html").read_text("utf-8")
    assert "nothing to warn of" not in page and "Report dry and bare as a sum" in page.split('id="cover"')[1]


@pytest.mark.filterwarnings("error::scene_unmix.ResultWarning")
def test_a_library_without_both_dry_and_bare_has_no_such_warning(landsat):
    su.unmix(landsat[:-6], su.open_library("builtin:rangeland", classes=["green", "dry"]))

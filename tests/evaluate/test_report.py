import html
import re

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from scene_unmix.cli import main
from scene_unmix.errors import OutputExistsError
from scene_unmix.evaluate.materials import found
from scene_unmix.evaluate.report import page, tables, write_report
from scene_unmix.evaluate.report.cautions import cautions
from scene_unmix.evaluate.report.fit import judge_fit
from tests.evaluate.results import UTM, make_result, without_data

pytestmark = pytest.mark.filterwarnings("error", "ignore:Consolidated metadata")


@pytest.fixture
def undrawn(monkeypatch):
    """Plots are set up but not rasterised, which is most of a report's time."""
    monkeypatch.setattr(page, "_data_url", lambda figure: "data:,")


def warned(result):
    present = found(result)
    return {note.title: note.text for note in cautions(result, present, judge_fit(result, present))}


def test_the_page_stands_alone_and_keeps_names_as_text(tmp_path):
    result, scene = make_result(transform=UTM, materials=7)
    names = ["<script>alert(1)</script>", '"><img src=x>', "{{ 7 * 7 }} $^$", "水 & 土", *"abcdef"]
    result = result.assign_coords(endmember=names).assign_attrs(
        notes=["<u>note"], scene_source="/gone/<u>.tif"
    )
    text = write_report(result, tmp_path / "report.html", scene).read_text("utf-8")
    assert not re.search("<script|<u>|<img src=x", text)
    assert all(name in html.unescape(text) for name in names[:4])
    links = re.findall(r'(?:src|href)="([^"]{1,22})', text)
    assert links.count("data:image/png;base64,") == 11
    assert all(link.startswith(("data:", "#")) for link in links)


def test_areas_are_abundance_times_ground_where_there_is_data():
    result, _ = make_result((10, 10), abundance=np.ones((2, 10, 10)) * [[[0.25]], [[0.75]]], transform=UTM)
    result = without_data(result, result.x > 500_240)
    rows = tables.area_rows(result, found(result), judge_fit(result, found(result)).pixels)
    assert [(row.name, row.mean, row.area) for row in rows] == [
        ("soil 1", "0.75", "54,000 m²"),
        ("vegetation 1", "0.25", "18,000 m²"),
    ]


@pytest.mark.parametrize("case", [0, 1, 4, 8])
def test_noise_alone_draws_no_warning(case):
    assert warned(make_result((48, 48), case=case)[0]) == {}


def test_a_run_that_did_not_converge_is_flagged():
    assert list(warned(make_result()[0].assign_attrs(converged=False))) == ["Not converged"]


def test_a_small_badly_fitted_patch_is_flagged_and_located():
    result, _ = make_result((80, 80))
    result["residual_rmse"][40:45, 60:65] = 0.3
    result["outlier_fraction"][40:45, 60:65] = 0.6
    assert "row 41, column 61" in warned(result)["The library explains part of the scene badly"]


def test_a_library_that_fits_nowhere_is_flagged():
    result, _ = make_result(case=1)
    result["residual_rmse"] *= 4
    assert list(warned(result)) == ["The library explains most of the scene badly"]


def test_a_twin_of_a_material_found_is_flagged():
    result, _ = make_result()
    result["spectra"][9] = 0.5 * result["spectra"][1].values
    assert "“soil 1” and “paint 2”" in warned(result)["Some spectra are too alike to tell apart"]


def no_data():
    result = without_data(make_result()[0], xr.DataArray(True))
    return result.assign(
        mean_abundance=result.mean_abundance * np.nan, peak_abundance=result.peak_abundance * 0
    )


def bare():
    result = make_result((5, 1), bands=1, case=0)[0]
    result.attrs = dict(list(result.attrs.items())[:4])
    return result.drop_vars(["wavelength", "class_abundance", "class", "endmember_class"]).drop_dims("round")


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (no_data, "No pixel has data"),
        (bare, "no wavelengths"),
        (lambda: make_result((1, 40), transform=UTM)[0], "scene is not available"),
        (lambda: make_result(abundance=np.zeros((1, 24, 30)))[0], "No material was found"),
        (lambda: make_result((6, 6), materials=45, library_size=1000)[0], "of 1,000 in the library"),
    ],
)
def test_unusual_results_are_reported(tmp_path, undrawn, build, expected):
    assert expected in write_report(build(), tmp_path / "report.html").read_text("utf-8")


def test_only_a_report_is_replaced_unasked(tmp_path):
    result, path = no_data(), tmp_path / "notes.html"
    path.write_text("mine")
    for target in (path, tmp_path):
        with pytest.raises(OutputExistsError):
            write_report(result, target)
    assert path.read_text() == "mine"
    write_report(result, path, overwrite=True)
    assert "Not a scene" in write_report(result.assign_attrs(scene_source="Not a scene"), path).read_text(
        "utf-8"
    )


def test_the_command_writes_beside_the_result(tmp_path, undrawn):
    result, scene = make_result()
    result.to_zarr(tmp_path / "out.zarr")
    scene.to_dataset(name="reflectance").to_zarr(tmp_path / "scene.zarr")
    run = CliRunner().invoke(
        main, ["report", str(tmp_path / "out.zarr"), "--scene", str(tmp_path / "scene.zarr")]
    )
    assert run.exit_code == 0, run.output
    assert "not available" not in (tmp_path / "out.html").read_text("utf-8")

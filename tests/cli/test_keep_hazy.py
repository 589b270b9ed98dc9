"""Every command that reads a result leaves hazy dates out, unless it is told to keep them."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner

from scene_unmix.cli import main
from tests.view.results import make_series

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """A hazy date with 25% vegetation, and a clear one with 60%."""
    path = tmp_path_factory.mktemp("hazy") / "series.zarr"
    make_series().isel(time=[0, 3]).assign(hazy=("time", [True, False])).to_zarr(path)
    return str(path)


@pytest.fixture(params=[False, True], ids=["left out", "kept"])
def keep(request):
    return request.param


@pytest.fixture
def invoke(store, keep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, *arguments):
        outcome = CliRunner().invoke(main, [command, store, *arguments, *["--keep-hazy"] * keep])
        assert outcome.exit_code == 0, outcome.output
        return outcome

    return run


def test_inspect_pools_the_dates_that_count(invoke, keep):
    assert f"vegetation {42.5 if keep else 60.0}%" in json.loads(invoke("inspect", "--json").stdout)["cover"]


@pytest.mark.parametrize("command", [("areas", "-o"), ("export",)])
def test_a_table_has_a_hazy_dates_cover_only_if_it_is_kept(invoke, keep, command):
    invoke(*command, "cover.csv")
    covers = pd.read_csv("cover.csv").set_index("class").loc["vegetation", "cover"].tolist()
    assert covers == pytest.approx([0.25 if keep else float("nan"), 0.6], nan_ok=True)


def test_areas_says_once_why_a_date_has_no_cover(invoke, keep):
    assert invoke("areas").stderr.count("2021-03-01") == (not keep)


def test_a_plot_goes_with_the_nearest_date_that_counts(invoke, keep, tmp_path):
    (tmp_path / "plots.csv").write_text("row,col,date,vegetation\n0,0,2021-03-02,0.25\n")
    invoke("assess", "plots.csv", "--within-days", "365", "-o", "scores.csv")
    assert pd.read_csv("scores.csv")["mae"].tolist() == pytest.approx([0 if keep else 0.35], abs=1e-6)


def test_the_report_calls_a_date_hazy_unless_it_is_kept(invoke, keep, tmp_path, undrawn):
    invoke("report", "-o", "page.html")
    assert ("hazy, 0%" in (tmp_path / "page.html").read_text("utf-8")) != keep


def test_sample_takes_the_flag(invoke):
    assert "Wrote 5 places" in invoke("sample", "-n", "5", "-o", "places.csv").stdout

import re
import sys

import pytest
import xarray as xr
from click.testing import CliRunner

from scene_unmix.cli import main, run_commands


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run_commands, "DEMO_SHAPE", (40, 48))
    monkeypatch.setattr(run_commands, "DEMO_TILE", 32)
    return lambda *arguments: CliRunner().invoke(main, ["demo", *arguments])


@pytest.fixture
def core_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


def visible(folder):
    return {path.name for path in folder.glob("[!.]*")}


def test_the_demo_beats_nnls_and_draws(run, tmp_path):
    done = run()
    assert done.exit_code == 0, done.output
    ours, nnls = map(float, re.findall(r"([\d.]+) dB", done.output))
    assert ours > nnls + 6
    folder = tmp_path / "scene-unmix-demo"
    assert visible(folder) == {"scene.zarr", "library.csv", "result.zarr", "maps.png", "report.html"}
    assert (folder / "maps.png").read_bytes().startswith(b"\x89PNG")
    assert 'role="alert"' not in (folder / "report.html").read_text("utf-8")


def test_a_rerun_replaces_only_the_demos_own_files(run, tmp_path, core_install, monkeypatch):
    monkeypatch.setattr(run_commands, "DEMO_SHAPE", (12, 12))
    monkeypatch.setattr(run_commands, "DEMO_BANDS", 20)
    assert "scene-unmix[plot]" in run("-o", "out.zarr").output
    (tmp_path / "out-library.csv").write_text("edited")
    assert run("-o", "out.zarr").exit_code == 0
    assert (tmp_path / "out-library.csv").read_text() == "edited"
    assert visible(tmp_path) == {"out.zarr", "out-scene.zarr", "out-library.csv", "out-library-2.csv"}
    assert xr.open_zarr(tmp_path / "out.zarr").attrs["complete"]


@pytest.mark.parametrize("name", ["mine.zarr", "mine"])
def test_an_output_that_is_not_the_demos_is_refused(run, tmp_path, name):
    (tmp_path / name).write_text("mine")
    done = run("-o", name)
    assert done.exit_code != 0
    assert re.fullmatch(f"Error: .*{name}.* -o.*\n", done.output)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]

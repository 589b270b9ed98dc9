import json
import shutil
import signal
import warnings
from pathlib import Path

import pytest
from click.testing import CliRunner
from distributed import LocalCluster as DaskCluster

import scene_unmix as su
from scene_unmix.cli import batch_scenes as work
from scene_unmix.cli import exits, main
from scene_unmix.readers.scenes.convert import convert_scene
from scene_unmix.run.cluster import connect, local
from tests.run.conftest import files  # noqa: F401
from tests.run.runs import UNCONVERGED, after_rounds, assert_same, snapshot, unbroken

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)


@pytest.fixture(autouse=True)
def folder(files, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    for name in "a.zarr", "b.zarr":
        shutil.copytree(files[0], name)
    shutil.copy(files[1], "library.csv")


@pytest.fixture(autouse=True)
def no_word_of_waiting(monkeypatch):
    monkeypatch.setattr("scene_unmix.run.progress.QUIET_SECONDS", 600)


def invoke(*arguments):
    start = ["batch", "--library", "library.csv", "-o", "out", "--tol", "1e-9", "--max-rounds", "9"]
    return CliRunner().invoke(main, [*start, *map(str, arguments)], catch_exceptions=False)


def batch(*arguments, code=0):
    """Run a batch, and return each scene's status."""
    outcome = invoke(*arguments)
    assert outcome.exit_code == code == summary()["exit_code"], outcome.output
    return [entry["status"] for entry in summary()["scenes"]]


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_a_bad_scene_costs_only_itself_and_finished_ones_are_skipped(files):  # noqa: F811
    Path("bad.tif").write_text("no image")
    scenes = "a.zarr", "bad.tif", "none*.img", "b.zarr", "./a.zarr"
    assert batch(*scenes, code=exits.BAD_INPUT) == ["done", "failed", "failed", "done"]
    first, bad, unmatched, _ = summary()["scenes"]
    assert (first["rounds"], first["converged"], first["error"]) == (9, False, None)
    assert [warning["check"] for warning in first["warnings"]] == ["convergence"]
    assert "bad.tif" in bad["error"] and "does not exist" in unmatched["error"]
    assert_same(su.open_result("out/b.zarr"), unbroken(files))
    before = snapshot(Path("out/a.zarr"))
    assert batch("*.zarr") == ["skipped", "skipped"] and snapshot(Path("out/a.zarr")) == before
    quiet = invoke("a.zarr", "-q")
    assert not quiet.stdout and quiet.stderr.endswith("a.zarr did not converge in 9 rounds\n")
    assert batch("a.zarr", "--overwrite") == ["done"]


def test_results_of_other_inputs_or_settings_are_reported_and_kept():
    batch("a.zarr", "b.zarr")
    before = snapshot(Path("out/b.zarr"))
    assert batch("b.zarr", "--stripes", "none", code=exits.BAD_INPUT) == ["changed"]
    assert "stripes has changed from auto to none: pass --redo-changed" in summary()["scenes"][0]["error"]
    Path("b.zarr/reflectance/c/0/0/0").write_bytes(Path("b.zarr/reflectance/c/1/0/0").read_bytes())
    assert batch("*.zarr", code=exits.BAD_INPUT) == ["skipped", "changed"]
    assert snapshot(Path("out/b.zarr")) == before
    assert batch("*.zarr", "--redo-changed") == ["skipped", "done"]


def test_a_signal_stops_the_batch_and_the_same_command_carries_on(files):  # noqa: F811
    with after_rounds({4: lambda: signal.raise_signal(signal.SIGTERM)}):
        assert batch("*.zarr", code=exits.TERMINATED) == ["stopped", "pending"]
    with after_rounds({}) as notes:
        assert batch("*.zarr") == ["resumed", "done"]
    assert [note.fields["round"] for note in notes if note.code == "resumed"] == [4]
    assert_same(su.open_result("out/a.zarr"), unbroken(files))


def test_the_exit_code_is_the_highest_and_a_fault_of_ours_is_contained(monkeypatch):
    def fail(scene, library, output, **options):
        raise KeyError("odd") if output.name == "a.zarr" else MemoryError

    monkeypatch.setattr(work, "unmix", fail)
    assert batch("a.zarr", "b.zarr", "c.zarr", code=exits.NO_RESOURCES) == ["failed"] * 3
    entries = summary()["scenes"]
    assert [entry["exit_code"] for entry in entries] == [1, 4, 2] and entries[0]["error"] == "KeyError: 'odd'"


@pytest.mark.parametrize("flags", [("--library", "none.csv"), ("--stripes", "up"), ("--device", "abacus")])
def test_what_would_fail_every_scene_is_refused_first(flags):
    outcome = invoke("*.zarr", *flags)
    assert outcome.exit_code == exits.BAD_INPUT and outcome.output.count("\n") == 1
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "flags", [("-o", "library.csv"), ("-o", "b.zarr"), ("-o", "a.zarr/out"), ("--summary", "library.csv")]
)
def test_the_users_files_are_left_alone(flags):
    before = snapshot(Path())
    assert invoke("a.zarr", "--overwrite", *flags).exit_code == exits.OUTPUT_EXISTS
    assert snapshot(Path()) == before


def test_the_first_scene_that_works_stays_the_one_that_the_others_follow(monkeypatch):
    followed, unmix = {}, work.unmix

    def noting(scene, library, output, like=None, **options):
        followed[output.stem] = like and like.stem
        return unmix(scene, library, output=output, like=like, **options)

    monkeypatch.setattr(work, "unmix", noting)
    batch("none.tif", "b.zarr", "--like-first", code=exits.BAD_INPUT)
    assert batch("*.zarr", "--like-first") == ["done", "skipped"]
    assert list(followed.items()) == [("b", None), ("a", "b")]
    assert summary()["scenes"][0]["like"].endswith("b.zarr")
    assert sum(summary()["scenes"][0]["cover"].values()) == pytest.approx(1)
    assert batch("*.zarr", "--like-first") == ["skipped", "skipped"]
    batch("*.zarr", "--like-first", "--overwrite")
    assert followed == {"a": None, "b": "a"}


def test_each_warning_of_a_run_is_in_the_summary_once(monkeypatch):
    unmix = work.unmix

    def warning(*inputs, **options):
        for _ in range(2):
            warnings.warn("Something else.", su.ResultWarning, stacklevel=1)
        return unmix(*inputs, **options)

    monkeypatch.setattr(work, "unmix", warning)
    batch("a.zarr", "--library-scale", 100)
    checks = [item["check"] for item in summary()["scenes"][0]["warnings"]]
    texts = [item["text"] for item in summary()["scenes"][0]["warnings"]]
    assert "input" in checks and checks.count("run") == 1 and len(set(texts)) == len(texts)


def test_large_scenes_share_one_local_cluster(monkeypatch):
    started, start = [], local.LocalCluster.__init__
    monkeypatch.setattr(local.LocalCluster, "__init__", lambda *given: started.append(start(*given)))
    monkeypatch.setattr(connect, "CLUSTER_VALUES", 1)
    monkeypatch.setattr("dask.system.CPU_COUNT", 1)
    assert batch("*.zarr") == ["done", "done"] and len(started) == 1


def test_a_cluster_without_workers_is_waited_for_only_once():
    with DaskCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        flags = "--scheduler", cluster.scheduler_address, "--wait", 0.1
        assert batch("*.zarr", *flags, code=exits.NO_RESOURCES) == ["failed", "pending"]


def masked(name, rows):
    """A copy of a.zarr in which only the last `rows` have data."""
    scene = su.open_scene("a.zarr").load()
    scene[: scene.sizes["y"] - rows] = float("nan")
    convert_scene(scene, name) if rows else scene.to_dataset(name="reflectance").drop_attrs().to_zarr(name)


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_neither_an_empty_scene_nor_a_cloudy_one_leads_where_a_clear_one_can():
    masked("empty.zarr", 0), masked("cloudy.zarr", 10)
    scenes = "empty.zarr", "cloudy.zarr", "a.zarr", "--like-first"
    assert batch(*scenes) == ["empty", "done", "done"] and not Path("out/empty.zarr").exists()
    assert [entry["like"] and Path(entry["like"]).name for entry in summary()["scenes"]] == [
        None,
        "a.zarr",
        None,
    ]
    assert batch(*scenes) == ["empty", "skipped", "skipped"]


def test_a_cloudy_leader_is_followed_with_a_warning():
    masked("thin.zarr", 8), masked("cloudy.zarr", 10)
    assert (
        "follows cloudy.zarr, of which only 25% is clear"
        in invoke("thin.zarr", "cloudy.zarr", "--like-first").stderr
    )
    batch("a.zarr", "--like-first")
    assert "like" in [warning["check"] for warning in summary()["scenes"][0]["warnings"]]
    assert [Path(entry["output"]).name for entry in summary()["earlier"]] == ["thin.zarr", "cloudy.zarr"]


def test_a_files_name_is_not_made_a_folder():
    outcome = invoke("a.zarr", "-o", "cover.tif")
    assert (
        outcome.exit_code == exits.BAD_INPUT and "export" in outcome.stderr and not Path("cover.tif").exists()
    )


def test_a_plan_adds_up_the_scenes_names_a_bad_one_and_writes_nothing():
    figures = json.loads(invoke("a.zarr", "b.zarr", "absent.zarr", "--plan", "--json").stdout)
    first, _, absent = figures["scenes"]
    assert figures["result_bytes"] == 2 * first["result_bytes"] > 0 and "absent.zarr" in absent["error"]
    assert "In all: roughly" in invoke("a.zarr", "--plan").stdout and not Path("out").exists()

import json
import os
import pty
import signal
import socket
import subprocess
import sys
import warnings

import numpy as np
import psutil
import pytest
import xarray as xr
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import COMMANDS, exits, main
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.geo.rasters import open_raster
from tests.run.conftest import files  # noqa: F401
from tests.run.runs import UNCONVERGED, assert_all_end, assert_same, read_until, start, unbroken

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)
LONG = "--tol", "1e-9", "--max-rounds", "9"


@pytest.fixture(autouse=True)
def no_word_of_waiting(monkeypatch):
    """What is printed must not depend on how busy the machine is."""
    monkeypatch.setattr("scene_unmix.run.progress.QUIET_SECONDS", 600)


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def run(files, tmp_path):  # noqa: F811
    return "run", *files, "-o", tmp_path / "out.zarr"


def test_a_run_logs_its_rounds_and_ends_with_a_summary(run):
    outcome = invoke(*run, "--tile", "16x20", "--ignore", "400-500", "--ignore", "900-1000", "--normalize")
    assert outcome.exit_code == 0 and "Round 1: " in outcome.stderr and "\x1b" not in outcome.output
    for words in "Cover:", "vegetation", "100.0%", "converged in", "Warnings:   none", "Time:", str(run[-1]):
        assert words in outcome.stdout
    result = su.open_result(run[-1])
    assert result.attrs["tile"] == [16, 20] and "fraction" in result and result["wavelength"].min() > 500


def test_a_quiet_constrained_run_says_only_that_it_did_not_converge(run):
    warnings.simplefilter("default", su.ConvergenceWarning)
    outcome = invoke(*run, "-q", "--epsilon", 12, "--eta", 900, "--lambda1", 0.3, "--max-rounds", 2)
    assert outcome.exit_code == 0 and outcome.output.count("\n") == 1
    assert outcome.stderr.startswith("Warning: The run did not converge")
    assert su.open_result(run[-1]).attrs["lambda1"] == 0.3


@pytest.mark.parametrize(
    ("spoil", "option"),
    [
        (lambda scene, library: (scene + 0.1, library), "--scene-offset"),
        (lambda scene, library: (scene, library / 100), "--library-scale"),
    ],
)
def test_an_implausible_run_warns_once_and_before_the_rounds(tmp_path, spoil, option):
    warnings.simplefilter("default", su.ResultWarning)
    made = make_scene((12, 12), 10, 3, 3, case=0)
    scene, library = spoil(made.scene, made.library)
    scene.to_dataset(name="reflectance").to_zarr(tmp_path / "scene.zarr", zarr_format=2)
    su.write_library(library, tmp_path / "library.csv")
    outcome = invoke(
        "run",
        tmp_path / "scene.zarr",
        tmp_path / "library.csv",
        "-o",
        tmp_path / "out.zarr",
        *LONG,
        "--lambda1",
        1,
    )
    (warning,) = (
        line for line in outcome.stderr.splitlines() if line.startswith("Warning") and option in line
    )
    assert outcome.stderr.index(warning) < outcome.stderr.index("Round 1")
    assert "Warnings:   The input looks wrong" in outcome.stdout


def test_a_finished_result_repeats_its_warnings(run):
    invoke(*run, "-q", *LONG)
    outcome = invoke(*run, "--resume", *LONG)
    assert outcome.stderr.count("Warning: The run did not converge") == 1
    assert "Warnings:   Not converged" in outcome.stdout


def test_a_geotiff_is_written_when_one_is_named(run, tmp_path):
    run = *run[:-1], tmp_path / "maps.tif"
    assert invoke(*run).exit_code == 0
    result = su.open_result(tmp_path / "maps.tif.zarr")
    with open_raster(run[-1]) as raster:
        np.testing.assert_array_equal(raster.read(), result["class_fraction"])
    assert_refused(invoke(*run), exits.OUTPUT_EXISTS, "maps.tif exists")
    assert_refused(invoke("report", run[-1]), exits.BAD_INPUT, "maps.tif.zarr")
    assert invoke(*run, "--resume").exit_code == 0
    assert_refused(invoke(*run[:-1], tmp_path / "maps.html"), exits.BAD_INPUT, ".zarr")
    assert_refused(invoke(*run[:-1], run[2], "--overwrite"), exits.OUTPUT_EXISTS, "input")


def test_plan_takes_the_flags_of_run_and_writes_nothing(run):
    outcome = invoke("plan", *run[1:], "--workers", 3, "--memory-limit", "2GB", "--tile", 20)
    for words in "4 of 20 x 20", "3 threads", "of 2 GB", "Disk:", "Time:":
        assert words in outcome.stdout
    figures = json.loads(invoke("plan", *run[1:], "--workers", 3, "--tile", 20, "--json").stdout)
    assert (figures["shape"], figures["tile"], figures["tiles"], figures["threads"]) == (
        [40, 36],
        [20, 20],
        4,
        3,
    )
    assert not run[-1].exists()
    outcome = invoke("plan", *run[1:], "--workers", 2, "--memory-limit", "100MB")
    assert outcome.exit_code == exits.NO_RESOURCES and "of memory and has 100 MB" in outcome.stderr


def assert_refused(outcome, code, words):
    assert outcome.exit_code == code and outcome.output.count("\n") == 1 and words in outcome.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--tile", "big"], "--tile"),
        (["--tile", "0"], "tile must be"),
        (["--regularizer", "tv"], "'htv'"),
        (["--memory-limit", "some"], "such as 2GB"),
        (["--ignore", "1400"], "1340-1460"),
        (["--eta", "3"], "--epsilon"),
        (["--resume", "--overwrite"], "only one"),
        (["--workers", "2", "--device", "tpu"], "'cuda'"),
        (["--tiles", "3"], "No such option"),
    ],
)
def test_a_bad_option_gets_one_line(run, flags, words):
    children = psutil.Process().children()
    assert_refused(invoke(*run, *flags), exits.BAD_INPUT, words)
    assert not run[-1].exists() and psutil.Process().children() == children


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    ("values", "words"),
    [
        (None, "scene.zarr"),
        (np.ones((8, 8, 7)), "7 bands"),
        (np.ones((0, 8, 30)), "empty"),
        (np.full((8, 8, 30), np.nan), "no data"),
    ],
)
def test_a_bad_scene_gets_one_line(run, tmp_path, values, words):
    if values is not None:
        xr.Dataset({"reflectance": (("y", "x", "band"), values)}).to_zarr(tmp_path / "scene.zarr")
    assert_refused(invoke("run", tmp_path / "scene.zarr", *run[2:]), exits.BAD_INPUT, words)
    assert not run[-1].exists()


def test_an_existing_output_gets_one_line(run):
    assert invoke(*run, "-q").exit_code == 0
    assert_refused(invoke(*run), exits.OUTPUT_EXISTS, "--overwrite")


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from scene_unmix.cli import main\n"
        f"for name in [], *([name] for name in {COMMANDS}): main([*name, '--help'], standalone_mode=False)\n"
        "print({'numpy', 'xarray', 'dask', 'distributed', 'numba'} & set(sys.modules))"
    )
    assert start("-c", code).communicate()[0].endswith("set()\n")


def test_a_second_run_compiles_nothing_and_a_terminal_gets_a_bar(run):
    assert invoke(*run, "-q").exit_code == 0
    code = (
        "import sys; from numba.core import event; from scene_unmix.cli import main\n"
        "with event.install_recorder('numba:compile') as compiled:\n"
        "    main(sys.argv[1:], standalone_mode=False)\n"
        "print('compiled', [item.data['dispatcher'] for _, item in compiled.buffer], 'in all')"
    )
    command = [sys.executable, "-c", code, *map(str, run), "--overwrite", "--regularizer=hsstv", "--tile=13"]
    screen, terminal = pty.openpty()
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=os.environ | {"TERM": "xterm"}):
        shown = b""
        while b"] in all" not in shown and b"Traceback" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen), os.close(terminal)
    assert b"converged in" in shown and b"compiled [] in all" in shown
    assert "━" in shown.decode() and b"Making the maps" in shown  # Quick stages fall between two redraws.


# The command, except that it signals itself just before the manifest names the checkpoint of round 4.
SIGNALLING = """
import os, sys, psutil
from scene_unmix.cli import main
from scene_unmix.core.folder import Folder

put_json, number = Folder.put_json, int(sys.argv.pop(1))

def put_after_signal(self, name, value, **options):
    if value.get("round") == 4:
        print("children", *(child.pid for child in psutil.Process().children(recursive=True)), flush=True)
        sys.stdin.readline()
        os.kill(os.getpid(), number)
    put_json(self, name, value, **options)

Folder.put_json = put_after_signal
main()
"""


@pytest.mark.parametrize(("number", "code", "saved"), [(signal.SIGKILL, -9, 3), (signal.SIGTERM, 143, 4)])
def test_a_run_signalled_during_a_checkpoint_resumes(run, files, tmp_path, number, code, saved):  # noqa: F811
    flags = "--workers", 1, "--tile", 20, "--checkpoint-every", 0
    process = start("-c", SIGNALLING, int(number), *run, *flags, *LONG, TMPDIR=str(tmp_path))
    children = [psutil.Process(int(pid)) for pid in read_until(process, "children").split()[1:]]
    said = process.communicate("\n")[0]
    assert process.returncode == code and len(children) == 2 and "Traceback" not in said
    assert number == signal.SIGKILL or "--resume" in said
    assert_all_end(children)
    assert not list(tmp_path.glob("scene-unmix*"))

    outcome = invoke(*run, "--resume", *LONG)
    assert f"Resuming from the checkpoint of round {saved}" in outcome.stderr
    assert_same(su.open_result(run[-1]), unbroken(files, 20), 1e-5)


def test_a_run_waits_for_a_scheduler_that_starts_late(run, files):  # noqa: F811
    from distributed import LocalCluster

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    process = start("-m", "scene_unmix", *run, *LONG, DASK_SCHEDULER_ADDRESS=f"tcp://127.0.0.1:{port}")
    try:
        read_until(process, "Waiting up to 600 s for the scheduler")
        where = {"host": "127.0.0.1", "scheduler_port": port, "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=1, processes=False, protocol="tcp", **where):
            said = process.communicate()[0]
    finally:
        process.kill()
    assert process.returncode == 0 and "Traceback" not in said
    assert_same(su.open_result(run[-1]), unbroken(files))


def test_inspect_repeats_a_results_cover_and_warnings(run):
    invoke(*run, "-q", *LONG)
    lines = json.loads(invoke("inspect", run[-1], "--json").stdout)
    cover = su.open_result(run[-1])["class_cover"].to_series()
    assert lines["cover"].startswith(f"{cover.idxmax()} {cover.max():.1%}")
    assert "did not converge" in lines["warnings"]

"""The SLURM scripts under SLURM's own daemons."""

import ipaddress
import json
import os
import shlex
import shutil
import sys

import pytest

import scene_unmix as su
from scene_unmix.cli import exits
from tests.deploy.slurm import Slurm
from tests.deploy.tools import DEPLOY, NINE_ROUNDS
from tests.run.runs import UNCONVERGED, assert_same, unbroken

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(UNCONVERGED),
    pytest.mark.skipif(sys.platform != "linux", reason="SLURM is for Linux"),
]

# Python loads this in every job. It holds a run after round N for as long as the file hold-N exists.
HOLD = """
import logging, os, sys, time

class Hold(logging.Handler):
    def emit(self, record):
        note = getattr(record, "note", None)
        number = note.fields.get("round") if note and note.code == "progress" else None
        if os.path.exists(f"hold-{number}"):
            print(f"Held after round {number}.", file=sys.stderr, flush=True)
            while os.path.exists(f"hold-{number}"):
                time.sleep(0.1)

logging.getLogger().addHandler(Hold())
"""


@pytest.fixture
def slurm(tmp_path):
    (tmp_path / "deploy").symlink_to(DEPLOY)
    (hooks := tmp_path / "hooks").mkdir()
    (hooks / "sitecustomize.py").write_text(HOLD)
    site = {"INTERFACE": "lo", "CORES": "1", "PROCESSES": "1", "LOCAL_DIRECTORY": str(tmp_path)}
    with Slurm(tmp_path) as slurm:
        slurm.environment |= {f"DASK_JOBQUEUE__SLURM__{key}": value for key, value in site.items()}
        path = filter(None, [str(hooks), os.environ.get("PYTHONPATH")])
        slurm.environment["PYTHONPATH"] = os.pathsep.join(path)
        slurm.start()
        ports = [port for daemon in slurm.daemons for port in daemon.net_connections() if not port.raddr]
        assert ports and all(ipaddress.ip_address(port.laddr.ip).is_loopback for port in ports)
        yield slurm


def test_a_run_outlives_a_cancelled_worker_and_its_time_limit(slurm, files, tmp_path):
    run = "run", *files, "-o", "out.zarr", "--resume", *NINE_ROUNDS
    for number in 2, 6:
        (tmp_path / f"hold-{number}").touch()
    job = slurm.submit("deploy/slurm/unmix.sbatch", "--jobs=2", *run, "--workers=2", "--checkpoint-every=0")
    slurm.read_until(job, "Held after round 2.")
    cancelled, _ = set(slurm.queue()) - {job}
    slurm.run("scancel", cancelled)
    slurm.until(lambda: cancelled not in slurm.queue())
    (tmp_path / "hold-2").unlink()

    slurm.read_until(job, "Held after round 6.")
    # The script asks for its signal two minutes before the end. SLURM looks at the clock every 30 s.
    slurm.run("scontrol", "update", f"JobId={job}", "TimeLimit=2")
    slurm.read_until(job, "Stopping after this round")
    (tmp_path / "hold-6").unlink()
    assert "A worker was lost" in slurm.finish(job, exits.TERMINATED)

    again = slurm.submit("deploy/slurm/unmix.sbatch", "--jobs=1", *run)
    assert "Resuming from the checkpoint of round 6" in slurm.finish(again)
    assert_same(su.open_result(tmp_path / "out.zarr"), unbroken(files, 20))
    assert not list(tmp_path.glob(".scene-unmix-keys-*"))


def test_a_job_on_one_node_writes_a_checkpoint_although_its_workers_are_signalled_too(slurm, files, tmp_path):
    (tmp_path / "hold-3").touch()
    run = "scene-unmix", "run", *files, "-o", "out.zarr", "--workers=2", "--memory-limit=2GB", *NINE_ROUNDS
    job = slurm.submit("--cpus-per-task=2", "--mem=6G", "--wrap", f"exec {shlex.join(run)}")
    slurm.read_until(job, "Held after round 3.")
    slurm.run("scancel", job)
    slurm.read_until(job, "Stopping after this round")
    (tmp_path / "hold-3").unlink()
    assert "Wrote a checkpoint after round 3" in slurm.finish(job, exits.TERMINATED)


def test_an_array_shares_its_scenes_and_outlives_a_killed_task(slurm, files, tmp_path):
    for number in range(5):
        shutil.copytree(files[0], tmp_path / f"{number}.zarr")
    batch = "*.zarr", "--library", files[1], "-o", "out", "--like-first", "--checkpoint-every=0", *NINE_ROUNDS
    (tmp_path / "hold-3").touch()
    job = slurm.submit("--array=1-3", "--cpus-per-task=1", "deploy/slurm/array.sbatch", *batch)
    tasks = [f"{job}_{number}" for number in (1, 2, 3)]

    def saying(text):
        return [task for task in tasks if text in slurm.output(task)]

    slurm.until(lambda: saying("Held after round 3.") and len(saying("Waiting for another batch")) == 2)
    (first,) = saying("Held after round 3.")
    slurm.run("scancel", "--signal=KILL", "--full", first)
    slurm.until(lambda: first not in slurm.queue())
    (tmp_path / "hold-3").unlink()
    said = "".join(slurm.finish(task) for task in tasks if task != first)

    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert [entry["status"] for entry in summary["scenes"]] == ["resumed"] + ["done"] * 4
    assert [entry["like"] for entry in summary["scenes"]] == [None] + [str(tmp_path / "out/0.zarr")] * 4
    assert summary["exit_code"] == 0 and said.count("\ndone ") == 4
    assert_same(su.open_result(tmp_path / "out/0.zarr"), unbroken(files, 20))

"""The SLURM scripts, with an sbatch that runs each job on this machine."""

import os
import re
import signal
import sys
from contextlib import suppress

import dask
import psutil
import pytest
from dask_jobqueue.slurm import SLURMJob

import scene_unmix as su
from scene_unmix.cli import exits
from tests.deploy.operator import documents
from tests.deploy.tools import DEPLOY, LOOPBACK, NINE_ROUNDS, PATH, finish, free_port
from tests.run.runs import LONG, UNCONVERGED, assert_all_end, assert_same, read_until, unbroken
from tests.s3 import s3, s3_endpoint  # noqa: F401

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(UNCONVERGED),
    pytest.mark.skipif(sys.platform != "linux", reason="SLURM scripts are for Linux"),
]

# A job's number is that of its process group.
SBATCH = """#!/bin/bash
cp "$1" "job-$$.sh"
setsid bash "job-$$.sh" >"job-$$.log" 2>&1 </dev/null &
echo $! >>submitted
echo "Submitted batch job $!"
"""
SCANCEL = """#!/bin/bash
echo "$1" >>cancelled
kill -TERM -- "-$1"
"""


@pytest.fixture
def submit(processes, tmp_path):
    """Starts the batch script from a copy, as SLURM does."""
    (tools := tmp_path / "bin").mkdir()
    for name, text in ("sbatch", SBATCH), ("scancel", SCANCEL):
        (tools / name).write_text(text)
        (tools / name).chmod(0o755)
    (tmp_path / "deploy").symlink_to(DEPLOY)
    (script := tmp_path / "slurm_script").write_text((DEPLOY / "slurm/unmix.sbatch").read_text())
    (shared := tmp_path / "our lab's disk").mkdir()
    site = {"INTERFACE": "lo", "CORES": "1", "PROCESSES": "1", "SHARED_TEMP_DIRECTORY": str(shared)}
    environment = {f"DASK_JOBQUEUE__SLURM__{key}": value for key, value in site.items()}
    yield lambda *words: processes.start("bash", script, *words, PATH=f"{tools}:{PATH}", **environment)
    for job in jobs(tmp_path / "submitted"):
        with suppress(ProcessLookupError):
            os.killpg(job, signal.SIGKILL)


def jobs(file):
    return sorted(map(int, file.read_text().split())) if file.exists() else []


def test_a_job_on_s3_stops_at_its_time_limit_and_resumes(submit, files, s3, tmp_path):  # noqa: F811
    run = "--jobs", 1, "run", *map(s3.upload, files), "-o", s3.url("out.zarr"), "--resume", *NINE_ROUNDS
    driver = submit(*run, "--checkpoint-every=0")
    read_until(driver, "Round 1:")
    worker = psutil.Process(*jobs(tmp_path / "submitted"))
    started = [worker, *worker.children(recursive=True)]
    listening = [
        c for p in (psutil.Process(driver.pid), *started) for c in p.net_connections() if not c.raddr
    ]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    driver.send_signal(signal.SIGTERM)
    finish(driver, exits.TERMINATED)
    assert_all_end(started)

    assert "Resuming from the checkpoint" in finish(submit(*run))
    assert_same(su.open_result(s3.url("out.zarr"), s3.storage_options), unbroken(files, 20))
    assert jobs(tmp_path / "cancelled") == jobs(tmp_path / "submitted")
    script = next(tmp_path.glob("job-*.sh")).read_text()
    assert "#SBATCH --mem=32G" in script and "tls://127.0.0.1:" in script
    assert not list(tmp_path.glob("*/.scene-unmix-keys-*"))


def test_a_refused_submission_ends_the_job_at_once(submit, files, tmp_path):
    (tmp_path / "bin/sbatch").write_text("#!/bin/sh\necho 'invalid partition specified' >&2\nexit 1\n")
    output = finish(submit("run", *files, "-o", "out.zarr"), exits.NO_RESOURCES)
    assert re.search("Cannot submit the workers.*invalid partition", output)


def job_script(name, address, **changed):
    settings = documents(DEPLOY / f"slurm/{name}.yaml")[0]["jobqueue"]["slurm"]
    assert settings.keys() <= dask.config.get("jobqueue.slurm").keys()
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in settings.items()}):
        return SLURMJob(address, name=name, **changed).job_script()


def test_the_settings_make_jobs_that_wait_for_a_late_scheduler(processes, files):
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    assert "--nthreads 1 --memory-limit 4.00GiB --nworkers 8" in job_script("cpu", address)
    script = job_script("gpu", address, nanny=False, worker_extra_args=list(LOOPBACK))
    assert "#SBATCH --gres=gpu:1" in script and "#SBATCH --cpus-per-task=4" in script
    read_until(processes.start("bash", "-c", script), "Waiting to connect")
    processes.start("dask", "scheduler", f"--port={port}", *LOOPBACK)
    assert_same(su.unmix(*files, client=address, tile=20, **LONG), unbroken(files, 20))

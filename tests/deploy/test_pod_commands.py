"""The manifests' commands as separate processes. Flags added at their end keep them on loopback."""

import json
import urllib.request

import pytest
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import exits, main
from tests.deploy.operator import command_of, expand
from tests.deploy.tools import LOOPBACK, NINE_ROUNDS, finish, free_port
from tests.run.runs import UNCONVERGED, assert_same, read_until, unbroken
from tests.s3 import s3, s3_endpoint  # noqa: F401

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)


def start(processes, pod, *flags, **changed):
    command, environment = command_of(pod, **changed)
    return processes.start(*command, *flags, **environment)


def test_a_job_on_s3_waits_for_a_late_scheduler(processes, files, s3, tmp_path):  # noqa: F811
    port, pods = free_port(), expand("job-cpu")[1]
    address = {"DASK_SCHEDULER_ADDRESS": f"tcp://127.0.0.1:{port}"}
    s3.upload(files[0])
    job = {
        "SCENES": s3.url("*.zarr"),
        "LIBRARY": s3.upload(files[1]),
        "OUTPUT": s3.url("out"),
        "WORKERS": "1",
    }
    runner = start(processes, pods["runner"], *NINE_ROUNDS, **address, **job)
    start(processes, pods["worker"], *LOOPBACK, f"--local-directory={tmp_path}", **address)
    read_until(runner, "s for the scheduler at")
    start(processes, pods["scheduler"], *LOOPBACK, f"--port={port}")
    finish(runner)
    assert_same(su.open_result(s3.url("out/scene.zarr"), s3.storage_options), unbroken(files, 20))
    assert json.loads(s3.filesystem.cat(s3.url("out/summary.json")))["counts"]["done"] == 1

    again = CliRunner().invoke(main, [*command_of(pods["runner"], **address, **job)[0][1:], *NINE_ROUNDS])
    assert again.exit_code == 0 and "1 skipped" in again.stdout

    # A GPU job whose workers have no GPU says so, and does not quietly use their CPUs.
    words = command_of(expand("job-gpu")[1]["runner"], **address, **job | {"OUTPUT": s3.url("gpu")})[0]
    on_gpu = CliRunner().invoke(main, words[1:])
    if on_gpu.exit_code:
        assert on_gpu.exit_code in (exits.BAD_INPUT, exits.NO_RESOURCES) and "cuda" in on_gpu.stderr
    else:
        assert su.open_result(s3.url("gpu/scene.zarr"), s3.storage_options).attrs["device"] == "cuda"


def test_a_standing_cluster_answers_its_probe_and_the_autoscaler(processes, tmp_path):
    port, http, pods = free_port(), f"127.0.0.1:{free_port()}", expand("cluster-cpu")[1]
    scheduler = start(
        processes, pods["scheduler"], *LOOPBACK, f"--port={port}", f"--dashboard-address={http}"
    )
    flags = *LOOPBACK, f"--local-directory={tmp_path}"
    start(processes, pods["worker"], *flags, DASK_SCHEDULER_ADDRESS=f"tcp://127.0.0.1:{port}")
    read_until(scheduler, "Starting worker compute stream")

    def ask(path, data=None):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{http}{path}", data, timeout=60) as reply:
            return reply.read()

    assert ask(pods["scheduler"]["spec"]["containers"][0]["readinessProbe"]["httpGet"]["path"]) == b"ok"
    assert json.loads(ask("/api/v1/adaptive_target")) == {"workers": 0}
    # The operator deletes the Deployments that have the retired workers' names.
    (retired,) = json.loads(ask("/api/v1/retire_workers", b'{"n": 1}')).values()
    assert retired["name"] == pods["worker"]["metadata"]["name"]

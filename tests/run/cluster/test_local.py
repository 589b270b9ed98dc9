"""Local workers as Windows and macOS start them, and when they or their client do not behave."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

import scene_unmix as su
from scene_unmix.errors import ResourceError
from scene_unmix.run.cluster import local
from scene_unmix.run.cluster.execution import Execution
from tests.run.runs import LONG, UNCONVERGED, assert_all_end, assert_same, read_until, start, unbroken

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)

# Windows hangs here if another thread is waiting on standard input.
AS_ON_WINDOWS = """
import os, stat, sys, threading

def refuse(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        if threading.active_count() > 1 and stat.S_ISFIFO(os.fstat(0).st_mode):
            os._exit(1)

sys.addaudithook(refuse)
"""


@pytest.fixture
def at_start_of_python(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    return (tmp_path / "sitecustomize.py").write_text


def test_spawned_workers_give_the_same_answer_and_leave_ctrl_c_to_the_client(
    files, at_start_of_python, monkeypatch
):
    at_start_of_python(AS_ON_WINDOWS)
    monkeypatch.setattr(local, "START_METHOD", "spawn")
    before = set(psutil.Process().children(recursive=True))
    with local.LocalCluster(Execution(workers=2)) as cluster:
        pids = cluster.client.run(os.getpid)
        assert all("--multiprocessing-fork" in psutil.Process(pid).cmdline() for pid in pids.values())
        started = set(psutil.Process().children(recursive=True)) - before
        assert set(pids.values()) < {process.pid for process in started}
        if sys.platform != "win32":
            for process in started:
                process.send_signal(signal.SIGINT)
        assert_same(su.unmix(*files, client=cluster, tile=20, **LONG), unbroken(files, 20))
        assert cluster.client.run(os.getpid) == pids
    assert_all_end(started)


def test_on_windows_the_workers_get_a_process_group_of_their_own(monkeypatch):
    asked = {}

    def popen(command, **options):
        asked.update(options)
        return SimpleNamespace(poll=lambda: 0, wait=lambda timeout=None: 0)

    windows = SimpleNamespace(**vars(subprocess) | {"Popen": popen, "CREATE_NEW_PROCESS_GROUP": 0x200})
    monkeypatch.setattr(local, "subprocess", windows)
    monkeypatch.setattr(local, "sys", SimpleNamespace(**vars(sys) | {"platform": "win32"}))
    with local.LocalCluster(Execution(workers=1, device="cpu")):
        assert asked["creationflags"] == 0x200


def test_workers_that_never_start_are_given_up_and_ended(files, at_start_of_python, monkeypatch):
    at_start_of_python("import time; time.sleep(60)")
    monkeypatch.setattr(local, "START_SECONDS", 0)
    before = psutil.Process().children()
    with pytest.raises(ResourceError, match=r"Only 0 of 2 local workers started.*--workers 0"):
        su.unmix(*files, workers=2, wait=0.2)
    assert set(psutil.Process().children()) <= set(before)


def test_the_launcher_leaves_when_its_client_is_killed_before_the_scheduler_starts(tmp_path):
    script = """
from scene_unmix.run.cluster import local
cluster = local.LocalCluster(local.Execution(workers=1, device="cpu"))
print("launched", flush=True)
input()
"""
    with start("-c", script, DASK_TEMPORARY_DIRECTORY=str(tmp_path)) as client:
        read_until(client, "launched")
        started = psutil.Process(client.pid).children(recursive=True)
        client.kill()
        assert_all_end(started)
    assert started and not list(tmp_path.iterdir())

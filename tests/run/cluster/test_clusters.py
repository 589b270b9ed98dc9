"""Runs on Dask: on a local cluster of real processes, and on one whose workers a test can add and retire."""

import os
import socket
import time
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, SchedulerPlugin, Security

import scene_unmix as su
from scene_unmix.errors import InfeasibleError, InputError, ResourceError
from scene_unmix.run import driver, tasks
from scene_unmix.run.cluster import connect, local
from scene_unmix.run.cluster.dask_runner import warm_up
from scene_unmix.run.cluster.execution import Execution
from tests.run.cluster.threaded import threaded_cluster
from tests.run.runs import LONG, UNCONVERGED, after_rounds, assert_same, inputs, unbroken

pytestmark = pytest.mark.filterwarnings(UNCONVERGED)


@pytest.fixture(scope="module")
def processes():
    with local.LocalCluster(Execution(workers=2)) as cluster:
        yield cluster


@pytest.fixture
def client():
    with threaded_cluster(2, 2) as connected:
        yield connected


class Watch(SchedulerPlugin):
    """Notes where tiles advance, and the most tasks that the scheduler knew at once."""

    def __init__(self, client):
        self.scheduler, self.places, self.most = client.cluster.scheduler, [], 0
        self.scheduler.add_plugin(self, name=f"watch-{id(self)}")

    def transition(self, key, start, finish, *args, worker=None, **kwargs):
        self.most = max(self.most, len(self.scheduler.tasks))
        if str(key).startswith("advance") and (start, finish) == ("processing", "memory"):
            self.places.append(worker)


def test_processes_give_the_answer_of_one_and_hold_nothing_afterwards(files, processes, tmp_path):
    watch = Watch(processes.client)
    result = su.unmix(*files, client=processes, tile=(14, 12), output=tmp_path, checkpoint_every=0, **LONG)
    assert_same(result, unbroken(files))
    rounds = np.reshape(watch.places, (LONG["max_rounds"], 9))
    assert all(sorted(np.unique(row, return_counts=True)[1]) == [4, 5] for row in rounds)
    assert watch.most < 150  # Each checkpoint lets the scheduler forget the rounds before it.
    deadline = time.monotonic() + 20
    while watch.scheduler.tasks and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not watch.scheduler.tasks


def test_a_scene_in_memory_goes_to_the_workers(processes):
    scene, library = inputs()
    options = {"stripes": "rows", "tile": 25}
    assert_same(su.unmix(scene, library, client=processes, **options), su.unmix(scene, library, **options), 0)


def test_a_workers_error_reaches_the_caller_as_itself(processes):
    with pytest.raises(InfeasibleError, match="feasible epsilon"):
        su.unmix(*inputs((8, 8)), client=processes, model=su.Constrained(epsilon=0.01), stripes="none")


def test_a_local_cluster_opens_only_its_own_loopback_ports(processes):
    su.plan(*inputs(), client=processes)
    assert not processes.client.cluster.scheduler.services
    assert processes.client.scheduler.address.startswith("tcp://127.0.0.1:")
    for address, pid in processes.client.run(os.getpid).items():
        listening = [link.laddr for link in psutil.Process(pid).net_connections() if link.status == "LISTEN"]
        assert [f"tcp://{ip}:{port}" for ip, port in listening] == [address]


@pytest.mark.parametrize("checkpoints", [True, False])
def test_a_killed_worker_costs_only_time(files, processes, tmp_path, checkpoints):
    def kill():
        address, pid = min(processes.client.run(os.getpid).items())
        psutil.Process(pid).kill()
        while address in processes.client.nthreads():
            time.sleep(0.01)

    expected = unbroken(files, 20)
    given, options = (
        (files, {"output": tmp_path}) if checkpoints else ((su.open_scene(files[0]).load(), files[1]), {})
    )
    with after_rounds({5: kill}) as heard:
        result = su.unmix(*given, client=processes, tile=20, checkpoint_every=0, **LONG | options)
    assert_same(result, expected)
    since = "the checkpoint of round 4" if checkpoints else "the start"
    assert {"back_to": since} in [note.fields for note in heard.of("worker_lost")]


def test_workers_that_keep_dying_end_the_run(files, processes, monkeypatch):
    def die(*arguments):
        psutil.Process().kill()

    monkeypatch.setattr(tasks, "open_state", die)
    monkeypatch.setattr("scene_unmix.run.preparation.MOST_RETRIES", 1)
    with pytest.raises(ResourceError, match="keep dying"):
        su.unmix(*files, client=processes)


def test_workers_may_join_and_retire(files, client):
    def join():
        client.cluster.scale(3)
        client.wait_for_workers(3)

    expected, watch, first = unbroken(files), Watch(client), min(client.nthreads())
    with after_rounds({2: join, 6: lambda: client.retire_workers([first])}) as heard:
        assert_same(su.unmix(*files, client=client, tile=(20, 12), **LONG), expected)
    assert len(set(watch.places)) == 3 and first not in watch.places[-12:]
    assert len(watch.places) == 6 * LONG["max_rounds"] and not heard.of("worker_lost")


def test_the_ambient_client_and_a_configured_address_are_used(files, client):
    watch = Watch(client)
    with Client(client.scheduler.address):
        su.unmix(*files, max_rounds=1)
    with dask.config.set({"scheduler-address": client.scheduler.address}):
        su.unmix(*files, max_rounds=1)
        su.unmix(*files, max_rounds=1, workers=0)
    assert len(watch.places) == 2 and client.status == "running"


def test_a_result_too_large_for_the_client_stays_lazy(files, client, monkeypatch):
    expected = unbroken(files)
    monkeypatch.setattr(driver, "MEMORY_SHARE", 0)
    for where in {"client": client}, {"workers": 0}:
        result = su.unmix(*files, tile=(15, 25), **LONG | where)
        assert result["abundance"].chunks[1:] == ((15, 15, 10), (25, 11))
        assert_same(result.compute(scheduler=where.get("client")), expected)


def test_a_cluster_that_cannot_serve_is_named(files, client):
    with pytest.raises(ResourceError, match=r"has 2 workers .* needs 3"):
        su.unmix(*files, client=client, workers=3, wait=0)
    with after_rounds({2: client.cluster.close}), pytest.raises(ResourceError, match="scheduler was lost"):
        su.unmix(*files, client=client, **LONG)
    client.close()
    with pytest.raises(InputError, match="closed"):
        su.unmix(*files, client=client)
    with socket.socket() as silent, pytest.raises(ResourceError, match="No Dask scheduler answered"):
        silent.bind(("127.0.0.1", 0))
        su.unmix(*files, client=f"tcp://127.0.0.1:{silent.getsockname()[1]}", wait=0)


def test_tls_follows_the_settings_of_dask(files, tmp_path):
    security, cert, key = Security.temporary(), tmp_path / "cert.pem", tmp_path / "key.pem"
    cert.write_text(security.tls_client_cert), key.write_text(security.tls_client_key)
    tls = {role: {"cert": str(cert), "key": str(key)} for role in ("client", "scheduler", "worker")}
    settings = {
        f"distributed.comm.tls.{name}": value for name, value in (tls | {"ca-file": str(cert)}).items()
    }
    with (
        dask.config.set(settings | {"distributed.comm.require-encryption": True}),
        local.LocalCluster(Execution(workers=1)) as cluster,
    ):
        address = cluster.client.scheduler.address
        assert address.startswith("tls://127.0.0.1:")
        assert_same(su.unmix(*files, client=address, wait=60, **LONG), unbroken(files))


def test_only_a_large_stored_scene_starts_a_cluster(files, monkeypatch):
    monkeypatch.setattr(connect, "CLUSTER_VALUES", 1000)
    assert "this process" in str(su.plan(*inputs()))
    assert "this process" not in str(su.plan(*files))


def test_warming_up_still_fits_the_solver():
    """Workers ignore its failure, so nothing else would show one."""
    assert warm_up("cpu", "auto") is None


def test_a_dead_ambient_client_is_passed_over(monkeypatch):
    monkeypatch.setattr("distributed.default_client", lambda: SimpleNamespace(status="connecting"))
    assert su.unmix(*inputs()).attrs["converged"]

"""Every wait on a cluster ends, in progress or in an error that says what it waited for."""

import os
import threading
import time

import psutil
import pytest
from distributed import Status

from scene_unmix.errors import ResourceError
from scene_unmix.run.cluster import dask_runner, local
from scene_unmix.run.cluster.dask_runner import DaskRunner
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.runner import WorkLostError
from tests.run.cluster.threaded import threaded_cluster

pytestmark = pytest.mark.timeout(120)


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr("scene_unmix.run.cluster.dask_runner.warm_up", max)  # No kernels are needed.
    with threaded_cluster(1, 1) as connected:
        yield connected


def impatient(cluster, monkeypatch):
    monkeypatch.setattr(dask_runner, "LEAST_PATIENCE", 0)
    monkeypatch.setattr(dask_runner, "LOOK_SECONDS", (0.2, 0.2))
    return DaskRunner(cluster, Execution(device="cpu", engine="array", wait=2.0))


def until(condition):
    while not condition():
        time.sleep(0.01)


def test_a_task_sent_to_the_last_worker_after_its_death_is_given_up(client):
    runner, scheduler = DaskRunner(client, Execution(engine="array")), client.cluster.scheduler
    (gone,) = runner.workers()
    client.cluster.scale(0)
    until(lambda: not scheduler.workers)
    last = runner.map(abs, [(None, *runner.map(abs, [(gone.address, -1)]))])
    until(lambda: scheduler.get_task_status([last[0].key]) == {last[0].key: "waiting"})
    client.cluster.scale(1)
    with pytest.raises(WorkLostError):
        runner.gather(last)
    with pytest.raises(WorkLostError):
        runner.send(1, gone.address)
    assert runner.gather(runner.map(abs, [(runner.workers()[0].address, -1)])) == [1]


def test_a_long_task_is_waited_for_and_a_paused_worker_is_not(client, monkeypatch):
    runner = impatient(client, monkeypatch)
    assert runner.gather(runner.map(time.sleep, [(None, 3)])) == [None]
    (worker,) = client.cluster.workers.values()
    worker.memory_manager.memory_pause_fraction = False  # or its monitor would wake it
    client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused))
    until(lambda: not client.cluster.scheduler.running)
    with pytest.raises(ResourceError, match=r"for the task abs, .* paused for want of memory"):
        runner.gather(runner.map(abs, [(None, -1)]))


def test_a_scheduler_that_stands_still_is_named(client, monkeypatch):
    runner, thaw = impatient(client, monkeypatch), threading.Event()
    client.loop.add_callback(thaw.wait)
    try:
        with pytest.raises(ResourceError, match="The Dask scheduler has not answered"):
            runner.gather(runner.map(abs, [(None, -1)]))
    finally:
        thaw.set()


def test_a_frozen_worker_is_named(monkeypatch):
    monkeypatch.setattr(dask_runner, "SILENT_SECONDS", 1)
    with local.LocalCluster(Execution(workers=1, engine="array")) as cluster:
        runner = impatient(cluster, monkeypatch)
        ((address, pid),) = cluster.client.run(os.getpid).items()
        psutil.Process(pid).suspend()
        try:
            with pytest.raises(ResourceError, match=f"the worker {address} does not answer"):
                runner.gather(runner.map(abs, [(address, -1)]))
        finally:
            psutil.Process(pid).resume()

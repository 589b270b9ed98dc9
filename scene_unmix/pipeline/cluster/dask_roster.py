"""The workers of a Dask cluster: waiting for them, learning what they have, and noticing when they go."""

import contextlib
import logging
import os
import time
import weakref
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import distributed
from threadpoolctl import threadpool_limits

from scene_unmix.errors import ResourceError
from scene_unmix.pipeline.cluster.dask_connection import POLL_SECONDS, QUIET_SECONDS, Connection
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.cluster.runner import Future, Runner, Worker, WorkLostError, describe_process
from scene_unmix.pipeline.cluster.warm_up import warm_up
from scene_unmix.version import __version__

log = logging.getLogger(__name__)

_MEETINGS = 10  # in a row in which every worker left before it had answered


class Roster:
    """`runner` carries its questions to the workers. `futures` is a live view of those the run holds."""

    def __init__(
        self, connection: Connection, execution: Execution, runner: Runner, futures: Iterable[Future]
    ) -> None:
        self._connection, self._client, self._execution = connection, connection.client, execution
        self._runner, self._futures = weakref.proxy(runner), futures
        self._known: dict[str, Worker] = {}

    def wait_for(self, count: int) -> list[str]:
        started, demand, told = time.monotonic(), None, False
        while True:
            addresses = self._connection.ask(self._client.nthreads)
            self._part_with(self._known.keys() - addresses.keys())
            if len(addresses) >= count:
                return sorted(addresses)
            waited = time.monotonic() - started
            if local := self._connection.local:
                local.check()
            if waited > (self._connection.patience if local else self._execution.wait):
                raise ResourceError(
                    f"The cluster has {len(addresses)} workers after {waited:.0f} s and needs {count}: "
                    "start some, or wait longer"
                )
            if not local:
                # An adaptive cluster starts workers only while a task is waiting.
                demand = demand or self._client.submit(os.getpid, pure=False)
                if waited > QUIET_SECONDS and not told:
                    told = True
                    log.warning("Waiting for workers: %d of %d have joined.", len(addresses), count)
            time.sleep(min(0.01 + waited / 50, POLL_SECONDS))

    def _part_with(self, departed: set[str]) -> None:
        """Dask would replay what a dead worker held, but on top of all that the others hold, unplanned."""
        lost: set[Any] = set()
        for address in departed:
            del self._known[address]
            for _, event in self._connection.ask(self._client.get_events, address):
                if isinstance(event, dict) and event.get("action") == "remove-worker":
                    lost.update(event["lost-computed-tasks"], event["lost-scattered-tasks"])
        if lost and any(future.key in lost for future in self._futures):
            raise WorkLostError

    def workers(self) -> list[Worker]:
        for _ in range(_MEETINGS):
            addresses = self.wait_for(1)
            self._meet([address for address in addresses if address not in self._known])
            if present := [self._known[address] for address in addresses if address in self._known]:
                break
        else:
            raise ResourceError("Workers keep dying as soon as they join: see their logs for the cause")
        hosts = Counter(worker.host for worker in present)
        gpus = Counter((worker.host, worker.gpu) for worker in present)
        return [
            replace(
                worker,
                memory=min(worker.memory, self._execution.memory_limit or worker.memory),
                disk=worker.disk // hosts[worker.host],
                device_memory=worker.device_memory // gpus[worker.host, worker.gpu],
            )
            for worker in present
        ]

    def _meet(self, addresses: list[str]) -> None:
        """Ask new workers what they have. The task may run elsewhere if its worker leaves meanwhile."""
        choice = self._execution.device, self._execution.engine
        for address in addresses:
            self._check_version(address)
        with contextlib.suppress(WorkLostError):
            for worker in self._runner.gather(
                self._runner.map(describe_worker, [(address, *choice) for address in addresses])
            ):
                self._known[worker.address] = worker
        if addresses and not self._connection.local:
            distributed.fire_and_forget(
                self._runner.map(warm_up, [(address, *choice) for address in addresses])
            )

    def _check_version(self, address: str) -> None:
        def installed() -> str:  # Sent by value, so that it runs where the package is missing.
            import importlib.util

            found = importlib.util.find_spec("scene_unmix")
            return importlib.import_module("scene_unmix").__version__ if found else "none"

        if not self._connection.local:
            with contextlib.suppress(OSError, KeyError, WorkLostError):
                version = self._connection.ask(self._client.run, installed, workers=[address])[address]
                if version != __version__:
                    raise ResourceError(
                        f"The worker {address} has scene-unmix {version} and the client {__version__}: "
                        "install the same version on both"
                    )


def describe_worker(device: str, engine: str) -> Worker:
    worker = distributed.get_worker()
    threadpool_limits(1)
    return describe_process(
        worker.address, worker.state.nthreads, worker.memory_manager.memory_limit, device, engine
    )

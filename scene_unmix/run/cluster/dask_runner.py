"""The futures interface on a Dask cluster: its connection, its workers, and waits that would never end."""

import asyncio
import concurrent.futures
import contextlib
import logging
import os
import time
import uuid
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import distributed
from distributed.comm import CommClosedError
from threadpoolctl import threadpool_limits

from scene_unmix import dask_tls  # noqa: F401
from scene_unmix.core.text import cause_of
from scene_unmix.errors import InputError, ResourceError
from scene_unmix.model.nnls import nnls
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.local import LocalCluster
from scene_unmix.run.cluster.runner import Call, Future, Worker, WorkLostError, describe_process, run_task
from scene_unmix.solver.devices import get_engine
from scene_unmix.solver.trial import trial_fit
from scene_unmix.version import __version__

log = logging.getLogger(__name__)

POLL_SECONDS = 0.25
QUIET_SECONDS = 3.0  # of waiting, before saying so
LEAST_PATIENCE = 60.0  # seconds, however short `wait` is, since a busy machine can be slow to answer
_MEETINGS = 10  # in a row in which every worker left before it had answered
LOOK_SECONDS = 1.0, 30.0  # between looks, at first and at most, since the scheduler logs each one
SILENT_SECONDS = 15.0  # three heartbeats of a worker in the largest clusters


def connect(target: Any, wait: float) -> distributed.Client:
    """Join a scheduler, which may not have started yet. TLS follows Dask's own settings."""
    deadline, told = time.monotonic() + wait, False
    while True:
        try:
            patience = min(max(deadline - time.monotonic(), 1), 3 * QUIET_SECONDS if told else QUIET_SECONDS)
            client = distributed.Client(target, timeout=patience, set_as_default=False)
            client._timeout = max(patience, 30)  # It also bounds every later exchange.
            return client
        except OSError as error:
            if time.monotonic() >= deadline:
                raise ResourceError(
                    f"No Dask scheduler answered at {target} in {wait:g} s: check the address and --wait"
                ) from error
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"Cannot use {target!r} as a Dask scheduler: {cause_of(error)}") from error
        if not told:
            log.warning("Waiting up to %g s for the scheduler at %s.", wait, target)
        told = True
        time.sleep(POLL_SECONDS)


class Connection:
    """To our own local cluster, through the caller's client, or through one that is opened for the run."""

    def __init__(self, cluster: Any, wait: float) -> None:
        self.local = cluster if isinstance(cluster, LocalCluster) else None
        self.lasting = isinstance(cluster, distributed.Client)
        self.patience = max(wait, LEAST_PATIENCE)
        self._owned = not self.lasting and self.local is None
        self.client: Any = connect(cluster, wait) if self._owned else getattr(self.local, "client", cluster)
        if self.client.asynchronous or self.client.status != "running":
            raise InputError("The Dask client is closed or asynchronous: pass an open, blocking one")

    def close(self) -> None:
        if self._owned:
            self.client.close()

    def ask(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a method of the client that is answered at once if all is well."""
        started = time.monotonic()

        def check_time() -> None:
            if (waited := time.monotonic() - started) > self.patience:
                asked = options.get("workers", ["The Dask scheduler"])[0]
                raise ResourceError(
                    f"{asked} has not answered for {waited:.0f} s: start it again and pass --resume",
                    advised=True,
                )

        return self.wait_on(lambda: method(*arguments, **options), check_time)

    def wait_on(self, request: Callable[[], Any], meanwhile: Callable[[], None]) -> Any:
        """The client's blocking calls wait for ever. On its event loop they can be watched, and left."""

        async def answer() -> Any:
            return await request()

        with self.watched():
            self.check()
            pending = asyncio.run_coroutine_threadsafe(answer(), self.client.loop.asyncio_loop)
            while not concurrent.futures.wait([pending], POLL_SECONDS).done:
                self.check()
                meanwhile()
            return pending.result()

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Dask raises the same errors whether it was a worker that went or the scheduler."""
        try:
            yield
        except (CancelledError, distributed.KilledWorker, CommClosedError) as error:
            self.check(error)
            raise WorkLostError from error
        except Exception as error:
            self.check(error)
            raise

    def check(self, error: Exception | None = None) -> None:
        if isinstance(error, OSError):  # A request may break a moment before the client knows why.
            time.sleep(POLL_SECONDS)
        if self.client.status != "running":
            raise ResourceError(
                "The connection to the Dask scheduler was lost: start it again and pass --resume",
                advised=True,
            )


def warm_up(device: str, engine_name: str) -> None:
    """Load the kernels that every run needs. Those of the rounds wait until a scene proves noisy."""
    fit = trial_fit()
    fit.solve(get_engine(device, engine_name), fit.spectra)
    nnls(fit.spectra @ fit.spectra.T, fit.spectra @ fit.spectra.T)


class Roster:
    """The workers, as `runner` finds them by asking."""

    def __init__(self, runner: DaskRunner, connection: Connection, execution: Execution) -> None:
        self._connection, self._client, self._execution = connection, connection.client, execution
        self._runner = weakref.proxy(runner)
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
        if lost and any(future.key in lost for future in self._runner.futures):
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
        calls = [(address, self._execution.device, self._execution.engine) for address in addresses]
        for address in addresses:
            self._check_version(address)
        with contextlib.suppress(WorkLostError):
            for worker in self._runner.gather(self._runner.map(describe_worker, calls)):
                self._known[worker.address] = worker
        if calls and not self._connection.local:
            distributed.fire_and_forget(self._runner.map(warm_up, calls))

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
    threads, memory = worker.state.nthreads, worker.memory_manager.memory_limit
    return describe_process(worker.address, threads, memory, device, engine)


class Stall:
    """Watches one wait, for the tasks of `keys` or for a transfer. A task may compute for any time."""

    def __init__(self, connection: Connection, what: str, keys: Sequence[str] = ()) -> None:
        self._connection, self._what, self._keys = connection, what, list(keys)
        self._started = self._looked = self._moved = time.monotonic()
        self._transitions = None

    def check(self) -> None:
        now, (least, most) = time.monotonic(), LOOK_SECONDS
        if now - self._looked < min(max(self._looked - self._started, least), most):
            return
        self._looked, connection = now, self._connection
        try:
            seen = connection.ask(connection.client.run_on_scheduler, look, self._keys, SILENT_SECONDS)
        except ValueError:  # The scheduler's settings forbid it.
            return
        if seen["parked"]:
            raise WorkLostError
        if seen["busy"] or seen["transitions"] != self._transitions:
            self._moved, self._transitions = now, seen["transitions"]
        elif now - self._moved > connection.patience:
            raise ResourceError(
                f"Waited {now - self._started:.0f} s for {self._what}, and the cluster stands still: "
                + _cause(seen["silent"], seen["paused"]),
                advised=bool(seen["silent"]),
            )


def _cause(silent: Sequence[str], paused: Sequence[str]) -> str:
    if silent:
        return f"the worker {silent[0]} does not answer. Start it again and pass --resume"
    if paused:
        return f"the worker {paused[0]} has paused for want of memory. Give it more, or use smaller tiles"
    return "check that the workers can connect to each other's ports"


def look(keys: Sequence[str], silent_seconds: float, dask_scheduler: Any) -> dict[str, Any]:
    """On the scheduler, so that all of it is true at one moment."""
    workers = dask_scheduler.workers.values()
    silent = [worker.address for worker in workers if time.time() - worker.last_seen > silent_seconds]
    wanted = [dask_scheduler.tasks.get(key) for key in keys]
    needed = {task for task in wanted if task}
    unvisited = list(needed)
    while unvisited:
        unvisited += (new := (unvisited.pop().waiting_on or set()) - needed)
        needed |= new
    computing = any(worker.executing for worker in workers if worker.address not in silent)
    in_transfer = all(task is None or task.state == "memory" for task in wanted)
    return {
        # A task sent to a dead worker while no other was running is never given to those that join.
        "parked": bool(dask_scheduler.running) and any(task.state == "no-worker" for task in needed),
        "busy": computing or (in_transfer and not silent),
        "transitions": dask_scheduler.transition_counter,
        "silent": silent,
        "paused": [worker.address for worker in workers if worker.status.name == "paused"],
    }


class DaskRunner:
    in_process = False

    def __init__(self, cluster: Any, execution: Execution) -> None:
        self._connection = connection = Connection(cluster, execution.wait)
        self._client, self.lasting = connection.client, connection.lasting
        self.futures = weakref.WeakSet[Future]()  # those that the run holds
        self._roster = Roster(self, connection, execution)
        try:
            self._roster.wait_for(connection.local.size if connection.local else execution.workers or 1)
            self.workers()
        except BaseException:
            self.close()
            raise

    def workers(self) -> list[Worker]:
        return self._roster.workers()

    def release(self) -> None:
        while self.futures:
            self.futures.pop().release()

    def close(self) -> None:
        self._connection.close()

    def share(self, value: Any) -> Future:
        """As a task, unlike scattered data, the value can be made again after a worker is lost."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.map(share, [(None, value)])[0]

    def send(self, value: Any, worker: str) -> Future:
        scatter = partial(self._client.scatter, value, workers=[worker], hash=False)
        try:
            future = self._wait(scatter, f"data to reach {worker}")
        except (OSError, KeyError) as error:  # The worker is going, or has gone.
            raise WorkLostError from error
        self.futures.add(future)
        return future

    def map(self, function: Callable[..., Any], calls: Sequence[Call]) -> list[Future]:
        if not calls:
            return []
        batch, tasks = uuid.uuid4().hex, [(function, *call[1:]) for call in calls]
        keys = [f"{function.__name__}-{batch}-{number}" for number in range(len(calls))]
        homes = {key: [call[0]] for key, call in zip(keys, calls, strict=True) if call[0]}
        # An annotation places the whole batch in one message, however many workers there are.
        where: Any = {"workers": homes.get, "allow_other_workers": True} if homes else {}
        with self._connection.watched(), dask.annotate(**where):
            futures = self._client.map(run_task, tasks, key=keys, pure=False)
        self.futures.update(futures)
        return futures

    def strays(self, futures: Sequence[Future], homes: Sequence[str]) -> list[int]:
        if self._connection.local:  # It does not steal.
            return []
        holders = self._connection.ask(self._client.who_has, futures)
        pairs = enumerate(zip(futures, homes, strict=True))
        return [index for index, (future, home) in pairs if set(holders.get(future.key, ())) - {home}]

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        if not futures:
            return []
        keys = [future.key for future in futures]
        what = f"the task {keys[0].partition('-')[0]}"
        return self._wait(lambda: self._client.gather(list(futures)), what, keys)

    def _wait(self, request: Callable[[], Any], what: str, keys: Sequence[str] = ()) -> Any:
        stall = Stall(self._connection, what, keys)

        def meanwhile() -> None:
            self._roster.wait_for(1)
            stall.check()

        return self._connection.wait_on(request, meanwhile)


def share(value: Any) -> Any:
    return value

"""The futures interface on a Dask cluster."""

import uuid
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import dask

from scene_unmix.pipeline.cluster.dask_connection import Connection
from scene_unmix.pipeline.cluster.dask_roster import Roster
from scene_unmix.pipeline.cluster.dask_stalls import Stall
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.cluster.runner import Call, Future, Worker, WorkLostError, run_task


class DaskRunner:
    in_process = False

    def __init__(self, cluster: Any, execution: Execution) -> None:
        self._connection = connection = Connection(cluster, execution.wait)
        self._client, self.lasting = connection.client, connection.lasting
        self._futures = weakref.WeakSet[Future]()
        self._roster = Roster(connection, execution, self, self._futures)
        try:
            self._roster.wait_for(connection.local.size if connection.local else execution.workers or 1)
            self.workers()
        except BaseException:
            self.close()
            raise

    def workers(self) -> list[Worker]:
        return self._roster.workers()

    def release(self) -> None:
        while self._futures:
            self._futures.pop().release()

    def close(self) -> None:
        self._connection.close()

    def share(self, value: Any) -> Future:
        """As a task, unlike scattered data, the value can be made again after a worker is lost."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.map(share, [(None, value)])[0]

    def send(self, value: Any, worker: str) -> Future:
        try:
            future = self._wait(
                lambda: self._client.scatter(value, workers=[worker], hash=False), f"data to reach {worker}"
            )
        except (OSError, KeyError) as error:  # The worker is going, or has gone.
            raise WorkLostError from error
        self._futures.add(future)
        return future

    def map(self, function: Callable[..., Any], calls: Sequence[Call]) -> list[Future]:
        if not calls:
            return []
        batch = uuid.uuid4().hex
        keys = [f"{function.__name__}-{batch}-{number}" for number in range(len(calls))]
        homes = {key: [call[0]] for key, call in zip(keys, calls, strict=True) if call[0]}
        # An annotation places the whole batch in one message, however many workers there are.
        where: Any = {"workers": homes.get, "allow_other_workers": True} if homes else {}
        with self._connection.watched(), dask.annotate(**where):
            futures = self._client.map(_call, [(function, *call[1:]) for call in calls], key=keys, pure=False)
        self._futures.update(futures)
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


def _call(call: tuple[Any, ...]) -> Any:
    return run_task(*call)


def share(value: Any) -> Any:
    return value

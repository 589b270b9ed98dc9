"""Tells a wait that is only long from one that will never end."""

import time
from collections.abc import Sequence
from typing import Any

from scene_unmix.errors import ResourceError
from scene_unmix.pipeline.cluster.dask_connection import Connection
from scene_unmix.pipeline.cluster.runner import WorkLostError

_LOOK_SECONDS = 1.0, 30.0  # between looks, at first and at most, since the scheduler logs each one
_SILENT_SECONDS = 15.0  # three heartbeats of a worker in the largest clusters


class Stall:
    """Watches one wait, for the tasks of `keys` or for a transfer. A task may compute for any time."""

    def __init__(self, connection: Connection, what: str, keys: Sequence[str] = ()) -> None:
        self._connection, self._what, self._keys = connection, what, list(keys)
        self._started = self._looked = self._moved = time.monotonic()
        self._transitions = None

    def check(self) -> None:
        now, (least, most) = time.monotonic(), _LOOK_SECONDS
        if now - self._looked < min(max(self._looked - self._started, least), most):
            return
        self._looked, connection = now, self._connection
        try:
            seen = connection.ask(connection.client.run_on_scheduler, look, self._keys, _SILENT_SECONDS)
        except ValueError:  # The scheduler's settings forbid it.
            return
        if seen["parked"]:
            raise WorkLostError
        if seen["busy"] or seen["transitions"] != self._transitions:
            self._moved, self._transitions = now, seen["transitions"]
        elif now - self._moved > connection.patience:
            raise ResourceError(
                f"Waited {now - self._started:.0f} s for {self._what}, and the cluster stands still: "
                + _cause(seen["silent"], seen["paused"])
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

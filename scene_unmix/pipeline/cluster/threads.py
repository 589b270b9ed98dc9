"""Threads for the tasks of a run without a cluster.

Python handles a signal only in its main thread and between calls, and one kernel may take minutes. So the
main thread only waits. The standard pool cannot serve, since it waits for its tasks even at exit.
"""

import ctypes
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any

from scene_unmix.pipeline.signals import TASK_THREAD

_POLL_SECONDS = 0.25  # On Windows a signal does not end a wait.


class TaskThreads:
    def __init__(self, count: int) -> None:
        self._queue: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._busy: set[int] = set()
        self._count = count
        for _ in range(count):
            threading.Thread(target=self._serve, name=TASK_THREAD, daemon=True).start()

    def run(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        """Their values. After an error it waits for the tasks that have begun, and after a signal not."""
        futures = [Future[Any]() for _ in tasks]
        try:
            for job in zip(futures, tasks, strict=True):
                self._queue.put(job)
            return [_ended(future).result() for future in futures]
        except BaseException as error:
            begun = [future for future in futures if not future.cancel()]
            if isinstance(error, Exception):
                list(map(_ended, begun))
            raise

    def close(self) -> None:
        """A task that still runs ends when its kernel returns, and so writes nothing more."""
        for _ in range(self._count):
            self._queue.put(None)
        for thread in list(self._busy):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(SystemExit))

    def _serve(self) -> None:
        while job := self._queue.get():
            if job[0].set_running_or_notify_cancel():
                try:
                    job[0].set_result(self._call(job[1]))
                except BaseException as error:
                    job[0].set_exception(error)
            del job  # It holds a round's arrays.

    def _call(self, task: Callable[[], Any]) -> Any:
        self._busy.add(threading.get_ident())
        try:
            return task()
        finally:
            self._busy.discard(threading.get_ident())


def _ended(future: Future[Any]) -> Future[Any]:
    while not future.done():
        wait([future], _POLL_SECONDS)
    return future

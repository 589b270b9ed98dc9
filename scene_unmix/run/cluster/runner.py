"""The small futures interface that a run is written against, and its form on threads of this process.

Python handles a signal only in its main thread and between calls, and one kernel may take minutes. So the
main thread only waits. The standard pool cannot serve, since it waits for its tasks even at exit.
"""

import contextlib
import ctypes
import shutil
import socket
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future as ThreadFuture
from concurrent.futures import wait
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Protocol

import psutil

from scene_unmix.run.scratch import scratch_allowance, scratch_folder
from scene_unmix.run.signals import TASK_THREAD
from scene_unmix.solver.devices import device_memory, get_engine, gpu_identity, memory_failure

_POLL_SECONDS = 0.25  # On Windows a signal does not end a wait.

Future = Any
Call = tuple[Any, ...]  # the worker to prefer (None for any), then the function's arguments


class TaskThreads:
    def __init__(self, count: int) -> None:
        self._queue: SimpleQueue[tuple[ThreadFuture[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._busy: set[int] = set()
        self._count = count
        for _ in range(count):
            threading.Thread(target=self._serve, name=TASK_THREAD, daemon=True).start()

    def run(self, tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        """Their values. After an error it waits for the tasks that have begun, and after a signal not."""
        futures = [ThreadFuture[Any]() for _ in tasks]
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


def _ended(future: ThreadFuture[Any]) -> ThreadFuture[Any]:
    while not future.done():
        wait([future], _POLL_SECONDS)
    return future


class WorkLostError(Exception):
    """A worker died with part of the solve, which must go back to its last checkpoint."""


@dataclass(frozen=True)
class Worker:
    """What a plan needs to know of a worker. Sizes are in bytes."""

    address: str
    threads: int
    memory: int
    disk: int  # free for scratch files
    host: str = ""
    device_memory: int = 0  # free on its GPU; 0 if it computes on the CPU
    engine: str = ""
    gpu: str = ""  # tells the GPUs of one host apart
    in_process: bool = False

    @property
    def is_here(self) -> bool:
        return self.host == socket.gethostname()


class Runner(Protocol):
    """Any method may raise `WorkLostError`."""

    in_process: bool
    lasting: bool  # whether its futures outlive the run

    def workers(self) -> list[Worker]:
        """The workers there are now, in a fixed order; at least one."""

    def share(self, value: Any) -> Future:
        """Hand over a small value that many tasks need."""

    def send(self, value: Any, worker: str) -> Future:
        """Put a large value on a worker."""

    def map(self, function: Callable[..., Any], calls: Sequence[Call]) -> list[Future]:
        """Start the calls. Futures among their arguments are replaced by their values."""

    def strays(self, futures: Sequence[Future], homes: Sequence[str]) -> list[int]:
        """The positions of the futures whose values are held away from home."""

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        """Wait for values."""

    def release(self) -> None:
        """Let go of every future. After an error, its traceback would keep them for long."""


def run_task(task: tuple[Any, ...]) -> Any:
    """How every runner calls a task, which is a function and then its arguments."""
    try:
        return task[0](*task[1:])
    except MemoryError as error:
        if not (failure := memory_failure(error)):
            raise
    raise failure  # Outside the handler, since Dask would send CuPy's error along as its context.


def available_memory() -> int:
    """What this machine has free, within the limit of a container."""
    available = psutil.virtual_memory().available
    for limit in "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes":
        with contextlib.suppress(OSError, ValueError):
            available = min(available, int(Path(limit).read_text()))
    return available


def describe_process(address: str, threads: int, memory: int | None, device: str, engine: str) -> Worker:
    """This process as a worker."""
    chosen, free = get_engine(device, engine), device_memory(device, engine) or 0
    memory = memory or available_memory()
    gpu = gpu_identity(chosen.xp) if chosen.device == "cuda" else ""
    return Worker(address, threads, memory, free_scratch(), socket.gethostname(), free, chosen.name, gpu)


def free_scratch() -> int:
    folder = scratch_folder()
    free = 0 if _is_in_memory(Path(folder).resolve()) else shutil.disk_usage(folder).free
    return int(max(0, min(free, scratch_allowance())))


@cache
def _is_in_memory(folder: Path) -> bool:
    mounts = {Path(part.mountpoint): part.fstype for part in psutil.disk_partitions(all=True)}
    nearest = next((path for path in (folder, *folder.parents) if path in mounts), folder)
    return mounts.get(nearest) in ("tmpfs", "ramfs")


class ThreadRunner:
    """Runs each batch of tasks at once on threads of this process, so a future is simply its value."""

    in_process, lasting = True, False

    def __init__(self, threads: int, memory: int | None, device: str, engine: str) -> None:
        worker = describe_process("this process", threads, memory, device, engine)
        self._worker = replace(worker, in_process=True, threads=1 if worker.device_memory else threads)
        self._threads = TaskThreads(self._worker.threads)
        self.described = [self._worker]

    def workers(self) -> list[Worker]:
        return self.described

    def share(self, value: Any) -> Future:
        return value

    def send(self, value: Any, worker: str) -> Future:
        return value

    def map(self, function: Callable[..., Any], calls: Sequence[Call]) -> list[Future]:
        tasks = [partial(run_task, (function, *call[1:])) for call in calls]
        # CuPy's current device and stream belong to the caller's thread.
        return [task() for task in tasks] if self._worker.device_memory else self._threads.run(tasks)

    def strays(self, futures: Sequence[Future], homes: Sequence[str]) -> list[int]:
        return []

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        return list(futures)

    def release(self) -> None:
        pass

    def close(self) -> None:
        self._threads.close()

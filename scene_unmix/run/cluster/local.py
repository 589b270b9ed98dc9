"""A cluster on this machine. Nothing heavy is imported here, so that its workers can start early."""

import contextlib
import importlib.util
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import psutil

from scene_unmix.errors import ResourceError
from scene_unmix.run.cluster.execution import Execution, check_room_for
from scene_unmix.run.cluster.launcher import ADDRESS_FILE, SETTINGS, STOP_FILE, without_http

log = logging.getLogger(__name__)

_SINGLE_THREADED = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Large buffers take few page faults, and go back to the system when freed, as the plan assumes.
_MALLOC = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1:glibc.malloc.mmap_threshold=4194304"}
_WORKER_MEMORY = 1_500_000_000  # below this, fewer workers do better
# Forked workers share the launcher's imports. Windows cannot fork, and on macOS it is not safe.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
START_SECONDS = 180.0  # however short `wait` is, since the first start on a machine compiles the kernels
_QUIET_SECONDS = 20.0  # of waiting, before saying so
_POLL_SECONDS = 0.01
_STOP_SECONDS = 5.0


def usable_cores() -> int:
    return os.process_cpu_count() or 1


def local_gpus(execution: Execution) -> list[str]:
    """The GPUs that a run may use. The launcher cannot ask, since CUDA does not survive a fork."""
    if execution.device == "cpu" or execution.engine == "numba" or not importlib.util.find_spec("cupy"):
        return []
    from scene_unmix.solver.devices import count_gpus

    count, listed = count_gpus(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return (listed.split(",") if listed else [str(number) for number in range(count)])[:count]


def default_workers(execution: Execution, memory: int) -> int:
    from dask.system import CPU_COUNT

    room = memory // (execution.memory_limit or _WORKER_MEMORY)
    return len(local_gpus(execution)) or max(1, min(CPU_COUNT, room))


@contextlib.contextmanager
def _in_scratch() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ResourceError(f"Cannot make a scratch folder ({error}): set TMPDIR to one with room") from error


class LocalCluster(contextlib.AbstractContextManager["LocalCluster"]):
    """Single-threaded worker processes, and a scheduler in this one. All listen on loopback only.

    The workers come from a launcher of their own, so the caller's script is never imported again.
    They end with this process, however it ends.
    """

    def __init__(self, execution: Execution) -> None:
        self.size = execution.workers or 1
        check_room_for(self.size)
        self._patience = max(execution.wait, START_SECONDS)
        self._stack = contextlib.ExitStack()
        with _in_scratch():
            parent = os.environ.get("DASK_TEMPORARY_DIRECTORY")
            self._folder = tempfile.mkdtemp(prefix="scene-unmix-", dir=parent)
        settings = {
            "count": self.size,
            "memory": execution.memory_limit,
            "folder": self._folder,
            "gpus": local_gpus(execution),
            "engine": execution.engine,
            "start_method": START_METHOD,
            "client": os.getpid(),
        }
        path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        env = _MALLOC | os.environ | dict.fromkeys(_SINGLE_THREADED, "1") | {"PYTHONPATH": path}
        # Settings made in code, such as those of TLS, hold for workers too.
        if dask := sys.modules.get("dask"):
            comm = dask.config.get("distributed.comm", {})
            env["DASK_INTERNAL_INHERIT_CONFIG"] = dask.config.serialize({"distributed": {"comm": comm}})
        self._launcher = subprocess.Popen(
            [sys.executable, "-P", "-m", "scene_unmix.run.cluster.launcher", json.dumps(settings)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env=env,
            # Ctrl-C is for the client, which decides when the workers go. The flag does that on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    @cached_property
    def client(self) -> Any:
        """Starts the scheduler, and waits for all the workers to join it."""
        import dask
        from distributed import Client, Scheduler, SpecCluster

        protocol = "tls" if dask.config.get("distributed.comm.require-encryption") else "tcp"
        options = {"host": "127.0.0.1", "port": 0, "protocol": protocol, "dashboard": False}
        with dask.config.set(SETTINGS):
            scheduler = {"cls": without_http(Scheduler), "options": options}
            cluster = SpecCluster(scheduler=scheduler, silence_logs=logging.CRITICAL)
        self._stack.callback(cluster.close)
        self._stack.callback(self._stop_workers)
        self.check()
        with _in_scratch():
            (draft := Path(self._folder, "draft")).write_text(cluster.scheduler_address, "utf-8")
            draft.replace(draft.with_name(ADDRESS_FILE))
        client = Client(cluster, set_as_default=False)
        self._stack.callback(client.close)
        self._wait_for_workers(cluster.scheduler)
        return client

    def _wait_for_workers(self, scheduler: Any) -> None:
        started, told = time.monotonic(), False
        while (joined := len(scheduler.workers)) < self.size:
            self.check()
            waited = time.monotonic() - started
            if waited > self._patience:
                self._stop_workers()
                raise ResourceError(
                    f"Only {joined} of {self.size} local workers started in {waited:.0f} s: check that a "
                    "firewall lets Python connect to 127.0.0.1, allow longer with --wait, or use --workers 0"
                )
            if waited > _QUIET_SECONDS and not told:
                told = True
                log.info("Waiting up to %g s for the local workers to start.", self._patience)
            time.sleep(_POLL_SECONDS)

    def check(self) -> None:
        if self._launcher.poll() is not None:
            raise ResourceError("The local workers stopped and could not be started again: try --workers 0")

    def _stop_workers(self) -> None:
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            Path(self._folder, STOP_FILE).touch()
            self._launcher.wait(_STOP_SECONDS if "client" in vars(self) else 0)
        if self._launcher.poll() is None:
            workers = []
            with contextlib.suppress(psutil.Error):
                workers = psutil.Process(self._launcher.pid).children(recursive=True)
            for process in self._launcher, *workers:
                with contextlib.suppress(psutil.Error):
                    process.kill()
        self._launcher.wait()

    def __exit__(self, *error: object) -> None:
        try:
            self._stack.close()
        finally:
            self._stop_workers()
            shutil.rmtree(self._folder, ignore_errors=True)

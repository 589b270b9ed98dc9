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
from functools import cached_property
from pathlib import Path
from typing import Any

from scene_unmix.errors import ResourceError
from scene_unmix.pipeline.execution import Execution

_SINGLE_THREADED = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Large buffers take few page faults, and go back to the system when freed, as the plan assumes.
_MALLOC = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1:glibc.malloc.mmap_threshold=4194304"}
_WORKER_MEMORY = 1_500_000_000  # below this, fewer workers do better
_STOP_SECONDS = 5.0


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_gpus(execution: Execution) -> list[str]:
    """The GPUs that a run may use. The launcher cannot ask, since CUDA does not survive a fork."""
    if execution.device == "cpu" or execution.engine == "numba" or not importlib.util.find_spec("cupy"):
        return []
    from scene_unmix.solver.engines.cuda_device import count_gpus

    count, listed = count_gpus(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return (listed.split(",") if listed else [str(number) for number in range(count)])[:count]


def default_workers(execution: Execution, memory: int) -> int:
    from dask.system import CPU_COUNT

    return len(local_gpus(execution)) or max(
        1, min(CPU_COUNT, memory // (execution.memory_limit or _WORKER_MEMORY))
    )


class LocalCluster:
    """Single-threaded worker processes, and a scheduler in this one. All listen on loopback only.

    The workers come from a launcher of their own, so the caller's script is never imported again.
    They end when the pipe from this process closes, however this process ends.
    """

    def __init__(self, execution: Execution) -> None:
        self.size = execution.workers or 1
        self._stack = contextlib.ExitStack()
        try:
            self._folder = tempfile.mkdtemp(
                prefix="scene-unmix-", dir=os.environ.get("DASK_TEMPORARY_DIRECTORY")
            )
        except OSError as error:
            raise ResourceError(
                f"Cannot make a scratch folder ({error}): set TMPDIR to one with room"
            ) from error
        settings = {
            "count": self.size,
            "memory": execution.memory_limit,
            "folder": self._folder,
            "gpus": local_gpus(execution),
            "engine": execution.engine,
        }
        path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        env = _MALLOC | os.environ | dict.fromkeys(_SINGLE_THREADED, "1") | {"PYTHONPATH": path}
        if dask := sys.modules.get(
            "dask"
        ):  # Settings made in code, such as those of TLS, hold for workers too.
            comm = dask.config.get("distributed.comm", {})
            env["DASK_INTERNAL_INHERIT_CONFIG"] = dask.config.serialize({"distributed": {"comm": comm}})
        self._launcher = subprocess.Popen(
            [sys.executable, "-P", "-m", "scene_unmix.pipeline.launcher", json.dumps(settings)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=env,
            start_new_session=True,  # Ctrl-C is for the client, which decides when the workers go.
        )

    @cached_property
    def client(self) -> Any:
        import dask
        from distributed import Client, Scheduler, SpecCluster

        from scene_unmix.pipeline.launcher import SETTINGS, without_http

        protocol = "tls" if dask.config.get("distributed.comm.require-encryption") else "tcp"
        options = {"host": "127.0.0.1", "port": 0, "protocol": protocol, "dashboard": False}
        with dask.config.set(SETTINGS):
            scheduler = {"cls": without_http(Scheduler), "options": options}
            cluster = SpecCluster(scheduler=scheduler, silence_logs=logging.CRITICAL)
        self._stack.callback(cluster.close)
        self._stack.callback(self._stop_workers)
        assert self._launcher.stdin is not None
        with contextlib.suppress(OSError):  # `check` reports a launcher that has died.
            os.write(self._launcher.stdin.fileno(), f"{cluster.scheduler_address}\n".encode())
        client = Client(cluster, set_as_default=False)
        self._stack.callback(client.close)
        return client

    def check(self) -> None:
        if self._launcher.poll() is not None:
            raise ResourceError("The local workers stopped and could not be started again: try --workers 0")

    def _stop_workers(self) -> None:
        assert self._launcher.stdin is not None
        self._launcher.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._launcher.wait(_STOP_SECONDS if "client" in vars(self) else 0)
        self._launcher.kill()
        self._launcher.wait()

    def __enter__(self) -> "LocalCluster":
        return self

    def __exit__(self, *error: object) -> None:
        try:
            self._stack.close()
        finally:
            self._stop_workers()
            shutil.rmtree(self._folder, ignore_errors=True)

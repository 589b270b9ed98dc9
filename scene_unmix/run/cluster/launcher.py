"""The parent of a local cluster's workers: imports once for all of them, and replaces those that die.

`CUDAWorker` starts the same workers as `LocalCUDACluster`, but for a scheduler that exists already.
It runs in the launcher, because dask-cuda's workers import the main script of their parent again.

It takes its settings as one JSON argument, and the scheduler's address and the order to stop as files in
the cluster's folder. It also stops when the client is gone. It polls for all three: on Windows, a thread
that waits on standard input hangs the import of NumPy (numpy#24290).
"""

import asyncio
import contextlib
import gc
import importlib
import json
import logging
import multiprocessing
import os
import shutil
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

_POLL_SECONDS = 0.05
_STOP_SECONDS = 2
SETTINGS = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.work-stealing": False,  # A tile costs more to move than to wait for.
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.worker-ttl": None,  # A dead worker's connection closes at once on loopback.
    # The plan manages memory. Spilling would throw away scratch files, and nothing would end a pause.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
ADDRESS_FILE, STOP_FILE = "address", "stop"
_RESTARTS = 10  # a worker


def serve_with_dask_cuda(address: str, settings: dict[str, Any], ended: Callable[[], bool]) -> bool:
    """Keep a worker on each GPU until `ended`. False if dask-cuda is not wanted, missing or cannot start."""
    count, gpus = settings["count"], settings["gpus"]
    if not 1 < count <= len(gpus):
        return False
    import dask

    from scene_unmix.run.cluster.runner import available_memory

    os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(gpus[:count])
    logging.disable(logging.CRITICAL)  # The client reports what goes wrong.
    options = {
        "host": "127.0.0.1",
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",  # A worker opens this port even without a dashboard.
        "nthreads": 1,
        "memory_limit": settings["memory"] or available_memory() // count,
        "device_memory_limit": None,  # The plan decides what leaves the GPU.
        "local_directory": settings["folder"],
        "death_timeout": 60,
        "silence_logs": logging.CRITICAL,
    }
    with dask.config.set(SETTINGS):
        return asyncio.run(_serve(address, options, ended))


async def _serve(address: str, options: dict[str, Any], ended: Callable[[], bool]) -> bool:
    workers = None
    try:
        from dask_cuda import CUDAWorker

        workers = CUDAWorker(address, **options)
        await workers
    except Exception:  # It needs NVML and one exact version of Dask, and plain workers need neither.
        return False
    else:
        finished = asyncio.ensure_future(workers.finished())
        while not (ended() or finished.done()):
            await asyncio.sleep(_POLL_SECONDS)
        return True
    finally:
        if workers is not None:
            await asyncio.gather(workers.close(timeout=_STOP_SECONDS), return_exceptions=True)


def without_http(server: type) -> type:
    """Dask's servers open an HTTP port even when they have no dashboard."""
    return type(server.__name__, (server,), {"start_http_server": lambda *args, **kwargs: None})


def serve(address: str, number: int, settings: dict[str, Any]) -> None:
    """Be one worker."""
    import dask
    from distributed import Worker
    from distributed.config import get_loop_factory

    from scene_unmix.run.cluster.runner import available_memory

    if gpus := settings["gpus"]:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpus[number % len(gpus)]
    logging.disable(logging.CRITICAL)  # The client reports what goes wrong.
    memory = settings["memory"] or available_memory() // settings["count"]
    options = {"host": "127.0.0.1", "nthreads": 1, "memory_limit": memory, "death_timeout": 60}

    async def work() -> None:
        async with without_http(Worker)(address, local_directory=settings["folder"], **options) as worker:
            await worker.finished()

    # Windows' default event loop does not suit Dask.
    with dask.config.set(SETTINGS), asyncio.Runner(loop_factory=get_loop_factory()) as runner:
        runner.run(work())
    os._exit(0)


def supervise(address: str, settings: dict[str, Any], ended: Callable[[], bool]) -> None:
    context: Any = multiprocessing.get_context(settings["start_method"])

    def start(number: int) -> Any:
        process = context.Process(target=serve, args=(address, number, settings), daemon=True)
        process.start()
        return process

    workers = [start(number) for number in range(settings["count"])]
    restarts = _RESTARTS * len(workers)
    while not ended() and any(worker.exitcode != 0 for worker in workers) and restarts:
        time.sleep(_POLL_SECONDS)
        for number, worker in enumerate(workers):
            if worker.exitcode:  # One that was retired ends with 0.
                workers[number], restarts = start(number), max(restarts - 1, 0)
    for worker in workers:
        worker.kill()
    for worker in workers:
        worker.join()


def _is_alive(pid: int) -> bool:
    try:
        return psutil.pid_exists(pid) and (psutil.WINDOWS or psutil.Process(pid).status() != "zombie")
    except psutil.NoSuchProcess:
        return False


def main(settings: dict[str, Any]) -> None:
    # A batch system signals every process of a job, and the client needs its workers for a last checkpoint.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_IGN)
    folder = Path(settings["folder"])

    def ended() -> bool:
        return (folder / STOP_FILE).exists() or not _is_alive(settings["client"])

    gc.disable()
    with contextlib.suppress(Exception):  # A task meets the same error later, and reports it.
        importlib.import_module("scene_unmix.run.passes")
        dask_runner = importlib.import_module("scene_unmix.run.cluster.dask_runner")
        if not settings["gpus"]:
            dask_runner.warm_up("cpu", settings["engine"])
    gc.freeze()
    gc.enable()
    while not ((folder / ADDRESS_FILE).exists() or ended()):
        time.sleep(_POLL_SECONDS / 10)
    if not ended():
        address = (folder / ADDRESS_FILE).read_text("utf-8")
        if not serve_with_dask_cuda(address, settings, ended):
            supervise(address, settings, ended)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))

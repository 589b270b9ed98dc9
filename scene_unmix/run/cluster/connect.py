"""Decides where a run's tasks go: to a given cluster, the ambient one, a local one, or this process."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from scene_unmix.readers.scenes.reader import WindowReader
from scene_unmix.run.cluster.execution import Execution, check_room_for
from scene_unmix.run.cluster.local import LocalCluster, default_workers, usable_cores
from scene_unmix.run.cluster.runner import Runner, ThreadRunner, available_memory

CLUSTER_VALUES = 2**27  # a stored scene smaller than this is solved before a cluster would have paid off


@contextmanager
def open_runner(execution: Execution, reader: WindowReader) -> Iterator[Runner]:
    with ExitStack() as stack:
        client, workers = _choose(execution, reader)
        if client is None and workers:
            client = stack.enter_context(LocalCluster(replace(execution, workers=workers)))
        runner: Any
        if client is None:
            runner = ThreadRunner(usable_cores(), execution.memory_limit, execution.device, execution.engine)
        else:
            from scene_unmix.run.cluster.dask_runner import DaskRunner

            runner = DaskRunner(client, execution)
        stack.enter_context(closing(runner))
        stack.enter_context(_thread_pools().limit(limits=1))
        yield runner


@contextmanager
def imagined_workers(execution: Execution, reader: WindowReader) -> Iterator[Runner]:
    """As `open_runner`, but in place of a local cluster it only describes one."""
    client, count = _choose(execution, reader)
    is_local = client is None and count > 0
    if is_local and execution.memory_limit is None:  # With a limit, the plan may be for another machine.
        check_room_for(count)
    with open_runner(replace(execution, workers=0) if is_local else execution, reader) as runner:
        if is_local:
            assert isinstance(runner, ThreadRunner)
            (here,), memory = runner.workers(), execution.memory_limit or available_memory() // count
            like = replace(here, threads=1, memory=memory, disk=here.disk // count, in_process=False)
            runner.described = [replace(like, address=str(number)) for number in range(count)]
        yield runner


def _choose(execution: Execution, reader: WindowReader) -> tuple[Any, int]:
    """The cluster to join, or else how many local workers to start."""
    if execution.client is not None or execution.workers is not None:
        return execution.client, execution.workers or 0
    if (client := ambient_cluster()) is not None:
        return client, 0
    if reader.in_memory or math.prod(reader.shape) < CLUSTER_VALUES:
        return None, 0
    return None, default_workers(execution, available_memory())


def ambient_cluster() -> Any:
    """The default Client, or the address in Dask's settings. Dask is not imported to find out."""
    if "distributed" in sys.modules:
        from distributed import default_client
        from distributed.worker import thread_state

        if hasattr(thread_state, "key"):  # A task that waited for other tasks could block the cluster.
            return None
        with suppress(ValueError):
            # One that failed to start stays the default, and an asynchronous one cannot be waited for.
            if (client := default_client()).status == "running" and not client.asynchronous:
                return client
    configured = sys.modules["dask"].config.get("scheduler-address", None) if "dask" in sys.modules else None
    return os.environ.get("DASK_SCHEDULER_ADDRESS") or configured


@cache
def _thread_pools() -> ThreadpoolController:
    """BLAS threads would only fight the tiles' threads, and make sums depend on the machine."""
    return ThreadpoolController()

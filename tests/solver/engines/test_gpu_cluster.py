"""How local workers are asked of dask-cuda."""

import ast
import asyncio
import importlib.util
import inspect
import logging
import os
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from distributed import Nanny

from scene_unmix.run.cluster.launcher import serve_with_dask_cuda
from tests.solver.engines.cases import unavailable

SETTINGS = {"count": 2, "gpus": ["3", "1", "0"], "memory": 10**9, "folder": "scratch"}
PAUSE = "distributed.worker.memory.pause"


@pytest.fixture
def serve(monkeypatch):
    """Serves with a dask-cuda that only takes notes, and returns the outcome with the notes."""
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,1,0")
    ended, notes = threading.Event(), {}

    def run(settings=SETTINGS, starts=True, installed=True):
        class Workers:
            def __init__(self, scheduler, **options):
                notes.update(scheduler=scheduler, options=options, pause=dask.config.get(PAUSE))

            def __await__(self):
                if not starts:
                    raise RuntimeError("NVML is missing")
                return asyncio.sleep(0).__await__()

            async def finished(self):
                ended.set()
                await asyncio.Event().wait()

            async def close(self, timeout):
                notes["closed"] = True

        monkeypatch.setitem(
            sys.modules, "dask_cuda", SimpleNamespace(CUDAWorker=Workers) if installed else None
        )
        return serve_with_dask_cuda("tcp://127.0.0.1:1", settings, ended.is_set), notes

    yield run
    logging.disable(logging.NOTSET)


def test_workers_take_the_first_gpus_and_listen_on_loopback(serve):
    served, notes = serve()
    assert served and notes["closed"] and notes["pause"] is False
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "3,1"
    options = notes["options"]
    assert (options["host"], options["dashboard_address"], options["dashboard"]) == (
        "127.0.0.1",
        "127.0.0.1:0",
        False,
    )
    assert options["memory_limit"] == 10**9


@pytest.mark.parametrize("count", [1, 4])
def test_it_is_left_out_unless_each_of_several_workers_has_a_gpu(serve, count):
    assert serve(SETTINGS | {"count": count}) == (False, {})


def test_plain_workers_take_over_if_it_is_missing_or_cannot_start(serve):
    assert serve(installed=False) == (False, {})
    served, notes = serve(starts=False)
    assert not served and notes["closed"]


def test_dask_cuda_takes_these_options(serve):
    """Its source is read, since it cannot be imported without NVIDIA's libraries."""
    if not (found := importlib.util.find_spec("dask_cuda")):
        unavailable("dask-cuda is not installed: pip install --no-deps dask-cuda")
    module = ast.parse(Path(found.origin).with_name("cuda_worker.py").read_text("utf-8"))
    (worker,) = (node for node in module.body if getattr(node, "name", "") == "CUDAWorker")
    methods = {
        node.name: [arg.arg for arg in node.args.args] for node in worker.body if hasattr(node, "args")
    }
    assert {"__await__", "finished"} <= methods.keys() and "timeout" in methods["close"]
    assert methods["__init__"][1] == "scheduler"
    assert serve()[1]["options"].keys() <= {*methods["__init__"], *inspect.signature(Nanny).parameters}

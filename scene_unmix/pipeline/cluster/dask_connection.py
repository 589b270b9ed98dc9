"""The connection to a Dask scheduler: making it, and telling its loss from that of a worker."""

import asyncio
import concurrent.futures
import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import distributed
from distributed.comm import CommClosedError

from scene_unmix.errors import InputError, ResourceError
from scene_unmix.pipeline.cluster.local import LocalCluster
from scene_unmix.pipeline.cluster.runner import WorkLostError

log = logging.getLogger(__name__)

POLL_SECONDS = 0.25
QUIET_SECONDS = 3.0  # of waiting, before saying so
_LEAST_PATIENCE = 60.0  # seconds, however short `wait` is, since a busy machine can be slow to answer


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
            raise InputError(
                f"Cannot use {target!r} as a Dask scheduler: {' '.join(str(error).split())}"
            ) from error
        if not told:
            log.warning("Waiting up to %g s for the scheduler at %s.", wait, target)
        told = True
        time.sleep(POLL_SECONDS)


class Connection:
    """To our own local cluster, through the caller's client, or through one that is opened for the run."""

    def __init__(self, cluster: Any, wait: float) -> None:
        self.local = cluster if isinstance(cluster, LocalCluster) else None
        self.lasting = isinstance(cluster, distributed.Client)
        self.patience = max(wait, _LEAST_PATIENCE)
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
                    f"{asked} has not answered for {waited:.0f} s: start it again and pass --resume"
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
                "The connection to the Dask scheduler was lost: start it again and pass --resume"
            )

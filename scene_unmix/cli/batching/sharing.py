"""How batches that run at once into one folder, such as a job array's tasks, share the work."""

import random
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from scene_unmix.errors import OutputExistsError, ResourceError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.scenes.window import digest
from scene_unmix.pipeline.store.folder import Folder
from scene_unmix.pipeline.store.lease import Lease

LEASES = ".scene-unmix-leases"
_RETRY_SECONDS = 0.01, 1.0  # at first and at most


class Leases:
    """Each has a name and one holder, and lapses if that holder is killed."""

    def __init__(self, results: Folder) -> None:
        self._folder = results.child(LEASES)

    def take(self, name: str, watch: bool = True) -> ExitStack | None:
        """None if another batch holds it. Without `watch`, one on another machine is taken to be alive."""
        folder = self._folder.child(name)
        if folder.location.is_local:  # It is never removed, since a lock on it would then guard nothing.
            with folder.explained("create"):
                Path(folder.location.url).mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack, suppress(OutputExistsError):
            stack.callback((lease := Lease(folder)).release)
            lease.acquire(watch)
            return stack.pop_all()
        return None

    def wait_for(self, name: str) -> ExitStack:
        delays = pauses()
        while not (held := self.take(name)):
            time.sleep(next(delays))
        return held

    @contextmanager
    def presence(self, summary: Location) -> Iterator[None]:
        """Shows the others that this batch is running, and writes to `summary`."""
        name = f"{_presence(summary)}{uuid.uuid4().hex}"
        try:
            with self.wait_for(name):
                yield
        finally:
            self._forget(name)

    def anyone_present(self, summary: Location) -> bool:
        for name in self._folder.names():
            if name.startswith(_presence(summary)):
                if not (lapsed := self.take(name)):
                    return True
                lapsed.close()
                self._forget(name)
        return False

    def _forget(self, name: str) -> None:
        with suppress(ResourceError):
            self._folder.remove(name)


def pauses() -> Iterator[float]:
    """Ever longer, and uneven so that those who wait do not all come back at once."""
    pause, longest = _RETRY_SECONDS
    while True:
        yield random.uniform(pause / 2, pause)
        pause = min(2 * pause, longest)


def _presence(summary: Location) -> str:
    return f"batch-{digest(str(summary))[:8]}-"

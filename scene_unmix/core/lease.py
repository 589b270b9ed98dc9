"""Keeps two runs from writing to one output, and never outlives a run that was killed."""

import contextlib
import json
import os
import socket
import sys
import threading
import time
import uuid
from typing import Any

import psutil

from scene_unmix.core.folder import Folder
from scene_unmix.errors import OutputExistsError, ResourceError

FILE = "lease.json"
BEAT_SECONDS = 2.0
_MISSED_BEATS = 4


class Lease:
    """A lock on the folder settles races on one machine; a file that is renewed shows other machines.

    Object stores have no locks, so a run also confirms that the file is its own before each commit.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._lock: int | None = None
        self._holder = {"run": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="scene-unmix-lease", daemon=True)

    def acquire(self, watch: bool = True) -> None:
        """Without `watch`, no time is spent on finding out whether a holder elsewhere has died."""
        self._lock_folder()
        first = self._folder.create(FILE, self._text())
        if not first:
            held = self._folder.get_json(FILE)
            if (held and self._is_alive(held, watch)) or self._folder.get(FILE) is None:
                raise self._busy(f" (process {held.get('pid')} on {held.get('host')})" * bool(held))
            self._folder.put(FILE, self._text())
        if not (first and self._folder.location.is_local):
            time.sleep(BEAT_SECONDS / 10)  # Of two runs that take over together, the last to write wins.
            self.confirm()
        self._renewer.start()

    def _lock_folder(self) -> None:
        if not self._folder.location.is_local or sys.platform == "win32":
            return
        import fcntl

        self._lock = os.open(self._folder.location.url, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise self._busy("") from None
        except OSError:
            os.close(self._lock)  # Some network file systems cannot lock a folder.
            self._lock = None

    def _is_alive(self, held: dict[str, Any], watch: bool) -> bool:
        pid = held.get("pid")
        gone = self._lock is not None or not (isinstance(pid, int) and psutil.pid_exists(pid))
        if gone and held.get("host") == self._holder["host"]:
            return False
        if not watch:
            return True
        # Watching for a change needs no agreement between clocks.
        for _ in range(4 * _MISSED_BEATS):
            time.sleep(BEAT_SECONDS / 4)
            if self._folder.get_json(FILE) != held:
                return True
        return False

    def _busy(self, who: str) -> OutputExistsError:
        return OutputExistsError(
            f"Another run{who} is writing {self._folder}: wait for it, or choose another output"
        )

    def _text(self) -> bytes:
        return json.dumps(self._holder | {"renewed": time.time()}).encode()

    def _is_mine(self) -> bool:
        return self._folder.get_json(FILE).get("run") == self._holder["run"]

    def _renew(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with contextlib.suppress(ResourceError):
                if self._is_mine():
                    self._folder.put(FILE, self._text())

    def confirm(self) -> None:
        if not self._is_mine():
            raise OutputExistsError(
                f"{self._folder} was taken over by another run, or deleted: this run stops"
            )

    def release(self) -> None:
        self._released.set()
        if self._renewer.is_alive():
            self._renewer.join()
        with contextlib.suppress(ResourceError):
            if self._is_mine():
                try:
                    self._folder.remove(FILE)
                except ResourceError:  # A bucket may refuse deletions.
                    self._folder.put(FILE, b"{}")
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

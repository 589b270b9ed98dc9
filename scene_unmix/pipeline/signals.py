"""Ctrl-C and SIGTERM: stop at a checkpoint if one can be reached soon, and always clean up."""

import _thread
import logging
import signal
import threading
from types import FrameType
from typing import Any

log = logging.getLogger(__name__)

GRACE_SECONDS = 20.0  # schedulers commonly allow 30 between SIGTERM and SIGKILL


class Terminated(SystemExit):
    """SIGTERM, as an exception that unwinds the run."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class StopSignals:
    """While `patient`, a first signal only asks for a stop. Handlers of the caller's own are left alone."""

    def __init__(self) -> None:
        self.patient = False
        self.requested: int | None = None
        self._previous: dict[int, Any] = {}
        self._deadline: threading.Timer | None = None

    def __enter__(self) -> "StopSignals":
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                handler = signal.getsignal(number)
                ours = isinstance(getattr(handler, "__self__", None), StopSignals)
                if ours or handler in (signal.SIG_DFL, signal.default_int_handler):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        if self._deadline:
            self._deadline.cancel()
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if kind is None:
            self.check()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        first, self.requested = self.requested is None, number
        if not (first and self.patient):
            self.check()
        self._deadline = threading.Timer(GRACE_SECONDS, _thread.interrupt_main, [number])
        self._deadline.daemon = True
        self._deadline.start()
        log.warning("Stopping after this round and a checkpoint; signal again to stop at once.")

    def check(self) -> None:
        if self._deadline and self.requested is not None:
            self._deadline.cancel()
        if self.requested == signal.SIGINT:
            raise KeyboardInterrupt
        if self.requested is not None:
            raise Terminated

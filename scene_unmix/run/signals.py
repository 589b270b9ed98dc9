"""Ctrl-C and SIGTERM: stop at a checkpoint if one can be reached soon, and always clean up."""

import _thread
import atexit
import logging
import os
import signal
import socket
import sys
import threading
import time
from types import FrameType
from typing import Any

log = logging.getLogger(__name__)

GRACE_SECONDS = 20.0  # schedulers commonly allow 30 between SIGTERM and SIGKILL
TASK_THREAD = "scene-unmix-task"
_STOPS = signal.SIGINT, signal.SIGTERM
_RETRY_SECONDS = 0.05
_DEAF_SECONDS = 3.0  # for which a command may be in compiled code before it is ended without cleaning up


class Terminated(SystemExit):
    """SIGTERM, as an exception that unwinds the run."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class StopSignals:
    """While `patient`, a first signal only asks for a stop. Handlers of the caller's own are left alone."""

    answered = 0  # how many signals the main thread has got round to

    def __init__(self) -> None:
        self.patient = False
        self.requested: int | None = None
        self._previous: dict[int, Any] = {}
        self._deadline: threading.Timer | None = None

    def __enter__(self) -> StopSignals:
        if threading.current_thread() is threading.main_thread():
            for number in _STOPS:
                handler = signal.getsignal(number)
                ours = isinstance(getattr(handler, "__self__", None), StopSignals)
                if ours or handler in (signal.SIG_DFL, signal.default_int_handler):
                    self._previous[number] = signal.signal(number, self._handle)
        if self._previous:
            self._unraisable, sys.unraisablehook = sys.unraisablehook, self._raise_again
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        if self._deadline:
            self._deadline.cancel()
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self._previous:
            sys.unraisablehook = self._unraisable
        if kind is None or issubclass(kind, Exception):  # A library may pass a stop off as its own error.
            self.check()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        StopSignals.answered += 1
        first, self.requested = self.requested is None, number
        if not (first and self.patient):
            self.check()
        self._signal_in(GRACE_SECONDS)
        log.warning("Stopping after this round and a checkpoint; signal again to stop at once.")

    def _signal_in(self, seconds: float) -> None:
        self._deadline = threading.Timer(seconds, _thread.interrupt_main, [self.requested])
        self._deadline.daemon = True
        self._deadline.start()

    def _raise_again(self, dropped: Any) -> None:
        """Python drops what is raised in a finalizer or in a callback from C, and with it the stop."""
        if self.requested is not None and issubclass(dropped.exc_type, KeyboardInterrupt | Terminated):
            self._signal_in(_RETRY_SECONDS)
        else:
            self._unraisable(dropped)

    def check(self) -> None:
        if self._deadline and self.requested is not None:
            self._deadline.cancel()
        if self.requested == signal.SIGINT:
            raise KeyboardInterrupt
        if self.requested is not None:
            raise Terminated


class CommandSignals(StopSignals):
    """For a command, which may end its process when compiled code keeps a stop waiting."""

    def __enter__(self) -> CommandSignals:
        super().__enter__()
        if self._previous:
            atexit.unregister(_leave_tasks)
            atexit.register(_leave_tasks, self)  # Early, so that it runs after the libraries' own.
            listener, self._bell = socket.socketpair()
            self._bell.setblocking(False)
            self._earlier_bell = signal.set_wakeup_fd(self._bell.fileno())
            threading.Thread(target=self._listen, args=[listener, StopSignals.answered], daemon=True).start()
        return self

    def __exit__(self, kind: type | None, *error: object) -> None:
        if self._previous:
            signal.set_wakeup_fd(self._earlier_bell)
            self._bell.close()
        if kind in (KeyboardInterrupt, Terminated):  # The run's own handler may have taken the signal.
            self.requested = signal.SIGTERM if kind is Terminated else signal.SIGINT
        super().__exit__(kind, *error)

    def _listen(self, listener: socket.socket, answered: int) -> None:
        """The bell rings at once, wherever the main thread is."""
        with listener:
            while rung := listener.recv(1):
                if rung[0] in self._previous:
                    time.sleep(_DEAF_SECONDS)
                    if StopSignals.answered == answered:
                        os.write(2, b"Error: Stopped by a signal\n")
                        os._exit(128 + rung[0])


def _leave_tasks(signals: StopSignals) -> None:
    """At exit BLAS frees its buffers, under the feet of any kernel that still runs."""
    if signals.requested and any(thread.name == TASK_THREAD for thread in threading.enumerate()):
        sys.stdout.flush()
        os._exit(128 + signals.requested)

"""Shows a run's stages and rounds go by: as a bar for a person, or as plain lines for a log."""

import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from scene_unmix.core.notes import Note

log = logging.getLogger(__name__)

QUIET_SECONDS = 1.0  # a wait this short needs no word, and no bar unless it is asked for
_EVERY_ROUND_UNTIL, _LINE_SECONDS = 50, 5.0


class Progress(AbstractContextManager["Progress"]):
    """`shown` None means a bar where someone is watching. Without a bar, the rounds go to the log."""

    def __init__(self, shown: bool | None) -> None:
        self._shown = shown
        is_terminal = getattr(sys.stderr, "isatty", bool)()
        self._watched = shown is not False and (is_terminal or "ipykernel" in sys.modules)
        self._started = self._last_line = time.monotonic()
        self._bar: Any = None
        self._waiting = ExitStack()
        self._date, self._span = "", (0.0, 1.0)  # in a series: the date in hand, and its part of the bar

    def __exit__(self, *error: object) -> None:
        self._waiting.close()
        if self._bar:
            self._bar.stop()

    def stage(self, text: str) -> None:
        """Say what is being done, as soon as the run has lasted long enough for anyone to wonder."""
        self._waiting.close()
        left = self._started + QUIET_SECONDS - time.monotonic()
        if left <= 0 or self._bar:
            self._show(text)
        else:
            self._waiting.enter_context(if_slow(lambda: self._show(text), left))

    def date(self, label: str, number: int, count: int) -> None:
        """What follows is the work on this date, the `number`th of `count`."""
        self._date, self._span = f"Date {number} of {count}, {label}", ((number - 1) / count, number / count)
        self._waiting.close()
        self._show("", 0.0)

    def tiles(self, done: int, count: int) -> None:
        if done and self._is_due:
            self._waiting.close()
            self._show(f"Fitted {done:,} of {count:,} tiles", done / count)

    def round(self, number: int, distance: float, target: float) -> None:
        self._waiting.close()
        if number <= _EVERY_ROUND_UNTIL or self._is_due:
            # The distance falls by a steady factor, so its logarithm moves the bar evenly.
            done = math.log(max(distance, 1e-30)) / math.log(min(target, 0.5))
            # It is worked out from how the steps shrink, and says nothing until they do.
            state = f"distance {distance:.1e}, target {target:.0e}" if distance < 1 else "settling in"
            self._show(f"Round {number}: {state}", min(max(done, 0.0), 1.0), round=number)

    @property
    def _is_due(self) -> bool:
        return self._watched or time.monotonic() - self._last_line > _LINE_SECONDS

    def _show(self, text: str, done: float | None = None, **fields: int) -> None:
        now, (start, end) = time.monotonic(), self._span
        text = ". ".join(filter(None, [self._date, text]))
        completed = None if done is None else start + done * (end - start)
        if self._watched and (self._shown or now - self._started >= QUIET_SECONDS):
            self._bar = self._bar or _start_bar(text)
            self._bar.update(self._bar.task_ids[0], description=text, completed=completed)
        elif self._shown and not log.isEnabledFor(logging.INFO):
            print(text, file=sys.stderr, flush=True)
        else:
            level = logging.DEBUG if self._shown is False else logging.INFO
            log.log(level, "%s", text, extra={"note": Note("progress", text, fields=fields)})
        self._last_line = now


@contextmanager
def if_slow(speak: Callable[[], object], seconds: float | None = None) -> Iterator[None]:
    """Call `speak` if the block is still running after `seconds`."""
    timer = threading.Timer(QUIET_SECONDS / 2 if seconds is None else seconds, speak)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def _start_bar(text: str) -> Any:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    # As a notebook's widget the bar would need ipywidgets.
    screen = console.Console(stderr=True, force_jupyter=False, force_terminal=True)
    bar = progress.Progress(*columns, console=screen, refresh_per_second=5, redirect_stdout=False)
    bar.add_task(text, total=1.0)
    bar.start()
    return bar

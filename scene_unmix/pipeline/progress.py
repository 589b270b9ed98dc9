"""Shows the rounds go by: as a bar for a person, or as plain lines for a log."""

import logging
import math
import sys
import time
from typing import Any

log = logging.getLogger(__name__)

_QUIET_SECONDS = 1.0  # unless it is asked for, no bar appears in a run this short
_EVERY_ROUND_UNTIL, _LINE_SECONDS = 50, 5.0


class Progress:
    """`shown` None means a bar where someone is watching. Without a bar, the rounds go to the log."""

    def __init__(self, shown: bool | None, tolerance: float) -> None:
        self._shown, self._tolerance = shown, tolerance
        self._watched = shown is not False and (_is_terminal() or "ipykernel" in sys.modules)
        self._started = self._last_line = time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar:
            self._bar.stop()

    def stage(self, text: str) -> None:
        self._show(text)

    def round(self, number: int, distance: float) -> None:
        if (
            self._watched
            or number <= _EVERY_ROUND_UNTIL
            or time.monotonic() - self._last_line > _LINE_SECONDS
        ):
            # The distance falls by a steady factor, so its logarithm moves the bar evenly.
            done = math.log(max(distance, 1e-30)) / math.log(min(self._tolerance, 0.5))
            text = f"Round {number}: distance {distance:.1e}, target {self._tolerance:.0e}"
            self._show(text, completed=min(max(done, 0.0), 1.0))

    def _show(self, text: str, **state: float) -> None:
        now = time.monotonic()
        if self._watched and (self._shown or now - self._started > _QUIET_SECONDS):
            self._bar = self._bar or _start_bar(text)
            self._bar.update(self._bar.task_ids[0], description=text, **state)
        elif self._shown and not log.isEnabledFor(logging.INFO):
            print(text, file=sys.stderr, flush=True)
        else:
            log.log(logging.DEBUG if self._shown is False else logging.INFO, "%s", text)
        self._last_line = now


def _is_terminal() -> bool:
    return bool(getattr(sys.stderr, "isatty", bool)())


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

"""Makes an attempt again when a worker dies with part of it, for as long as the run still gains."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from scene_unmix.errors import ResourceError
from scene_unmix.pipeline.cluster.runner import Runner, WorkLostError
from scene_unmix.pipeline.signals import StopSignals

log = logging.getLogger(__name__)
Value = TypeVar("Value")

_MOST = 5  # in a row, with no new round gained


@dataclass
class Setbacks:
    runner: Runner
    stop: StopSignals
    count: int = 0
    furthest: int = 0  # round, or tile of a clean scene
    fallback: str = "the start"  # where the next attempt will begin

    def reached(self, number: int) -> None:
        if number > self.furthest:
            self.furthest, self.count = number, 0

    def persist(self, attempt: Callable[[], Value]) -> Value:
        while True:
            try:
                return attempt()
            except BaseException as error:
                self.runner.release()
                if not isinstance(error, WorkLostError):
                    raise
            self.stop.check()
            self.count += 1
            if self.count > _MOST:
                raise ResourceError(
                    "Workers keep dying before the run gets any further; they may be out of memory: "
                    "give them more, or use smaller tiles"
                )
            log.warning("A worker was lost, so the run goes back to %s.", self.fallback)

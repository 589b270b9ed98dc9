"""The settings that decide where a run is computed, never its answer, and the memory that any worker takes.

Nothing heavy is imported here, so that a command can start its workers before anything else.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import psutil

from scene_unmix.core.arguments import check_count, is_count
from scene_unmix.core.text import format_size, parse_size
from scene_unmix.errors import InputError, ResourceError

BASELINE = 300_000_000  # a process with everything imported
# Shares of its memory: beyond the first a Dask worker may spill, and at the second it pauses.
FILL, BRIM = 0.6, 0.8


def check_room_for(workers: int) -> None:
    """Refuse to start more processes on this machine than it can hold even without data."""
    each, free = int(BASELINE / BRIM), psutil.virtual_memory().available
    if workers * each > free:
        fewer = f"use fewer than {free // each + 1}" if free >= each else "free some"
        raise ResourceError(
            f"{workers} local workers need {format_size(workers * each)} of memory before they hold any "
            f"data, and this machine has {format_size(free)} free: {fewer}, or run on a cluster"
        )


@dataclass(frozen=True, kw_only=True)
class Execution:
    client: Any = None  # a Dask Client, a cluster or a scheduler's address
    workers: int | None = None  # 0 computes in this process
    memory_limit: Any = None  # bytes a worker, once constructed
    tile: Any = None  # (rows, cols), once constructed
    device: str = "auto"
    engine: str = "auto"
    wait: float = 600.0  # seconds to wait for a scheduler or for workers
    checkpoint_every: float | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers, 0)
        is_cluster = {"submit", "scheduler_address", "client"} & set(dir(type(self.client)))
        if not (self.client is None or isinstance(self.client, str) or is_cluster):
            raise InputError(f"client must be a Dask Client, a cluster or an address, not {self.client!r}")
        if self.workers == 0 and self.client is not None:
            raise InputError("workers=0 computes in this process, so it cannot go with a client or scheduler")
        if self.memory_limit is not None:
            object.__setattr__(self, "memory_limit", parse_size("memory_limit", self.memory_limit))
        if self.tile is not None:
            sides = tuple(self.tile) if isinstance(self.tile, tuple | list) else (self.tile, self.tile)
            if len(sides) != 2 or not all(map(is_count, sides)):
                raise InputError(
                    f"tile must be a whole number of 1 or more, or two of them, not {self.tile!r}"
                )
            object.__setattr__(self, "tile", tuple(map(int, sides)))
        for name, value in ("wait", self.wait), ("checkpoint_every", self.checkpoint_every or 0):
            if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value) or value < 0:
                raise InputError(f"{name} must be a number of seconds, 0 or more, not {value!r}")
        if self.progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {self.progress!r}")

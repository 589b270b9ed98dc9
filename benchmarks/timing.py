"""How the product and its peers are timed."""

import time
from collections.abc import Callable


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The first call, which may compile, does not count."""
    work()
    return min(seconds_of(work) for _ in range(repeats))

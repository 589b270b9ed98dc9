"""The plan of a run: how large the tiles are, which worker has each, and where it keeps them."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, product
from typing import Any

from scene_unmix.core.text import format_seconds, format_size
from scene_unmix.errors import ResourceError
from scene_unmix.run.cluster.execution import FILL
from scene_unmix.run.cluster.runner import Worker
from scene_unmix.run.costs import RESOURCES, Costs, Load, Shape, load_of
from scene_unmix.run.scratch import Place
from scene_unmix.run.tasks import Tiling

SIDES = (16, 32, 64, 128, 192, 256, 384, 512)
_START_SECONDS = 2.5  # for workers to join
_UNTILED_PIXELS = 20_000
_MANY_THREADS = 64


@dataclass(frozen=True, repr=False)
class Plan:
    """How a run will be laid out. Print it for a summary."""

    costs: Costs
    grid: Tiling
    transposed: bool
    loads: tuple[Load, ...]
    result_bytes: int = 0
    dates: tuple[str, ...] = ()  # of a series. The result's size and the time are then those of them all.
    at_once: int = 1  # dates

    def for_dates(self, labels: Sequence[str], side_by_side: bool) -> Plan:
        size, at_once = self.result_bytes * len(labels), self._threads if side_by_side else 1
        return replace(self, result_bytes=size, dates=tuple(labels), at_once=at_once)

    @property
    def _threads(self) -> int:
        return sum(load.worker.threads for load in self.loads)

    @property
    def tile(self) -> Shape:
        """Rows and columns of a tile, in the scene's own orientation."""
        return self.grid.tile[::-1] if self.transposed else self.grid.tile

    @property
    def worker_memory(self) -> int:
        """The most that any worker should use, in bytes."""
        return max(load.memory for load in self.loads)

    @property
    def scratch_disk(self) -> int:
        return sum(load.disk for load in self.loads)

    @property
    def start_seconds(self) -> float:
        return 0.0 if self.loads[0].worker.in_process else _START_SECONDS

    @property
    def seconds(self) -> float:
        turns = max(1, -(-len(self.dates) // self.at_once))
        solving = run_seconds(self.costs, len(self.grid), self.loads) * turns
        return self.start_seconds + self.costs.study_seconds + solving

    @property
    def checkpoint_seconds(self) -> float:
        waves = max(-(-load.tiles // load.worker.threads) for load in self.loads)
        return waves * self.costs.checkpoint_seconds(self.grid.tile)

    @cached_property
    def homes(self) -> list[str]:
        """Each tile's worker. Runs of tiles form strips down the scene, so most neighbours share one."""
        return [load.worker.address for load in self.loads for _ in range(load.tiles)]

    @cached_property
    def state_places(self) -> list[Place]:
        return [place for load in self.loads for place in load.states.elements()]

    @cached_property
    def cube_places(self) -> list[Place]:
        return [place for load in self.loads for place in load.cubes.elements()]

    @cached_property
    def on_host(self) -> list[bool]:
        """Whether each tile's cube takes up its worker's own memory."""
        places = ((place, load.worker) for load in self.loads for place in load.cubes.elements())
        return [place is Place.MEMORY and not worker.device_memory for place, worker in places]

    @property
    def fits(self) -> bool:
        return not any(any(load.shortfalls) for load in self.loads)

    def check(self) -> None:
        for load in self.loads:
            for resource, needed, present in load.shortfalls:
                who = "this process" if load.worker.in_process else "a worker"
                raise ResourceError(
                    f"With tiles of {self.tile[0]} x {self.tile[1]} {who} needs {format_size(needed)} of "
                    f"{resource} and has {format_size(present)}: "
                    + ", or ".join(self._remedies(load, resource))
                )

    def _remedies(self, load: Load, resource: str) -> Iterator[str]:
        """Only those that can help. Workers on one machine share what it has, so more of them cannot."""
        worker = load.worker

        def has_room_for_one(tile: Shape) -> bool:
            return all(name != resource for name, *_ in load_of(self.costs, tile, worker, 1).shortfalls)

        yield {
            "memory": "give it more memory or a higher --memory-limit",
            "GPU memory": "use a GPU with more memory",
            "scratch disk": "give it more memory or disk",
        }[resource]
        if has_room_for_one(self.grid.tile):
            yield "add workers on other machines"
            return
        if worker.host and sum(other.worker.host == worker.host for other in self.loads) > 1:
            yield "start fewer workers on each machine"
        if min(self.tile) > SIDES[1] and has_room_for_one((SIDES[1], SIDES[1])):
            yield "use smaller tiles"

    def figures(self) -> dict[str, Any]:
        """As plain data. Sizes are in bytes."""
        costs = self.costs
        return {
            **({"dates": list(self.dates)} if self.dates else {}),
            "shape": list(costs.shape[::-1] if self.transposed else costs.shape),
            "bands": costs.bands,
            "tile": list(self.tile),
            "tiles": len(self.grid),
            "rounds": costs.rounds,
            "workers": len(self.loads),
            "threads": self._threads,
            "worker_memory": self.worker_memory,
            "gpu_memory": max(load.device_memory for load in self.loads),
            "scratch_disk": self.scratch_disk,
            "result_bytes": self.result_bytes,
            "seconds": round(self.seconds, 1),
        }

    def __repr__(self) -> str:
        costs, threads = self.costs, self._threads
        rows, cols = costs.shape[::-1] if self.transposed else costs.shape
        who = "this process" if self.loads[0].worker.in_process else f"{len(self.loads)}"
        gpus = [(load.device_memory, load.worker.device_memory) for load in self.loads]
        on_gpus = [f"{format_size(used)} of {format_size(free)}" for used, free in gpus if free]
        fullest = max(self.loads, key=lambda load: load.memory)
        how = f"{self.at_once} at once" if self.at_once > 1 else "one after another"
        lines = {
            "Dates": self.dates and f"{len(self.dates)}, from {self.dates[0]} to {self.dates[-1]}, {how}",
            "Scene": f"{rows} x {cols} pixels, {costs.bands} of {costs.scene_bands} bands, "
            + (f"{costs.planes.members} spectra in the rounds" if costs.rounds else "no noise to remove"),
            "Tiles": f"{len(self.grid)} of {self.tile[0]} x {self.tile[1]}",
            "Workers": f"{who}, {threads} thread{'s' * (threads > 1)} in all",
            "Memory": f"{format_size(fullest.memory)} a worker, of {format_size(fullest.worker.memory)}",
            "GPU memory": " or ".join(dict.fromkeys(on_gpus)),
            "Cubes": _count(load.cubes for load in self.loads),
            "States": _count(load.states for load in self.loads),
            "Disk": f"{format_size(self.scratch_disk)} of scratch files, "
            f"up to {format_size(self.result_bytes)} of result, "
            f"{format_size(4 * costs.planes.count * rows * cols)} a checkpoint",
            "Time": f"roughly {format_seconds(self.seconds)} on CPUs if it takes {costs.rounds} rounds",
        }
        if not costs.rounds:
            lines |= {"Cubes": "", "States": "", "Disk": f"up to {format_size(self.result_bytes)} of result"}
            lines["Time"] = f"roughly {format_seconds(self.seconds)} on CPUs, in one pass"
        return "\n".join(f"{name + ':':<12}{text}" for name, text in lines.items() if text)


def _count(places: Iterable[Counter[Place]]) -> str:
    return ", ".join(f"{count} {place}" for place, count in sum(places, Counter()).items())


def run_seconds(costs: Costs, tiles: int, loads: Sequence[Load]) -> float:
    return max(costs.scheduler_seconds(tiles), *(load.seconds for load in loads))


def choose_tile(costs: Costs, workers: Sequence[Worker]) -> Shape:
    """The tile that should finish soonest among those that fit; if none does, the one nearest to fitting."""
    smallest = min(workers, key=lambda worker: worker.memory)
    small = math.prod(costs.shape) <= _UNTILED_PIXELS
    if small and not any(load_of(costs, costs.shape, smallest, 1).shortfalls):
        return costs.shape
    threads = sum(worker.threads for worker in workers)
    kinds = {(worker.threads, worker.memory, worker.device_memory): worker for worker in workers}.values()

    def rank(tile: Shape) -> tuple[float, ...]:
        count = len(Tiling(costs.shape, tile))
        loads = [load_of(costs, tile, worker, -(-count * worker.threads // threads)) for worker in kinds]
        lacks = {name: need / max(have, 1) for load in loads for name, need, have in load.shortfalls}
        crowding = max(FILL, *(load.memory / load.worker.memory for load in loads))
        return *(lacks.get(name, 0.0) for name in RESOURCES), crowding, run_seconds(costs, count, loads)

    # GPUs, or many threads, finish smaller tiles faster than the scheduler hands them out.
    swift = threads >= _MANY_THREADS or all(worker.device_memory for worker in workers)
    sides = (*SIDES, 1024) if swift else SIDES
    down, across = (_sides(size, chunk, sides) for size, chunk in zip(costs.shape, costs.chunks, strict=True))
    return min((tile for tile in product(down, across) if math.prod(tile) <= 1.3 * sides[-1] ** 2), key=rank)


def _sides(size: int, chunk: int, wanted: Sequence[int]) -> list[int]:
    """Lengths near the wanted ones that divide `size` evenly, in whole chunks or not."""
    even = {-(-size // -(-size // side)) for side in wanted}
    return sorted(even | {min(size, -(-side // chunk) * chunk) for side in even})


def lay_out(costs: Costs, grid: Tiling, workers: Sequence[Worker]) -> tuple[Load, ...]:
    """Give each worker a run of tiles, with pixels in proportion to its threads."""
    bounds = list(accumulate(worker.threads for worker in workers))

    def middle(index: int) -> int:
        """Twice the pixels up to the middle of a tile, times all the threads."""
        return (grid.pixels_before(index) + grid.pixels_before(index + 1)) * bounds[-1]

    ends = [bisect_right(range(len(grid)), 2 * bound * math.prod(grid.shape), key=middle) for bound in bounds]
    runs = zip(workers, pairwise([0, *ends]), strict=True)
    return tuple(load_of(costs, grid.tile, worker, end - start) for worker, (start, end) in runs)

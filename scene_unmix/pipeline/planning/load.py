"""What a number of tiles takes of one worker."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from scene_unmix.pipeline.cluster.runner import Worker
from scene_unmix.pipeline.planning.costs import Costs, Shape
from scene_unmix.pipeline.planning.memory import BASELINE, BRIM, FILL
from scene_unmix.pipeline.tiles.memory_and_scratch import Place

RESOURCES = ("memory", "GPU memory", "scratch disk")
_UNEVEN = 0.3  # tiles by which a worker falls behind: the whole library's fit is slower in some


@dataclass(frozen=True)
class Load:
    """One worker's share. The first tiles are kept in memory, the next on disk. Sizes are in bytes."""

    worker: Worker
    tiles: int
    states_in_memory: int
    cubes_in_memory: int
    cubes_on_disk: int
    chunk_cache: int
    memory: int
    device_memory: int
    disk: int
    seconds: float

    @property
    def states(self) -> Counter[Place]:
        return self._places(Place.DISK, {Place.MEMORY: self.states_in_memory})

    @property
    def cubes(self) -> Counter[Place]:
        return self._places(
            Place.SOURCE, {Place.MEMORY: self.cubes_in_memory, Place.DISK: self.cubes_on_disk}
        )

    def _places(self, last: Place, counts: dict[Place, int]) -> Counter[Place]:
        return +Counter(counts | {last: self.tiles - sum(counts.values())})

    @property
    def shortfalls(self) -> Iterator[tuple[str, int, int]]:
        """Each resource that is lacking, with what it takes and what there is."""
        needs = int(self.memory / BRIM), int(self.device_memory / BRIM), self.disk
        haves = self.worker.memory, self.worker.device_memory, self.worker.disk
        for resource, needed, present in zip(RESOURCES, needs, haves, strict=True):
            if self.tiles and needed > present:
                yield resource, needed, present


def load_of(costs: Costs, tile: Shape, worker: Worker, tiles: int) -> Load:
    """States come first for memory: they are written anew each round, while cubes are only read."""
    if not costs.rounds:
        return _load_of_one_pass(costs, tile, worker, tiles)
    threads, cube, state = min(worker.threads, tiles), costs.cube(tile), costs.state(tile)
    host = BASELINE + costs.common() + tiles * costs.messages(tile)
    host += threads * max(costs.reading(tile), costs.solving(tile) + costs.fitting(tile, "cpu"))
    on_gpu = bool(worker.device_memory)
    busy = threads * (costs.solving(tile) + costs.fitting(tile, "cuda") + 2 * cube) if on_gpu else host
    room = max(0, int(FILL * (worker.device_memory or worker.memory)) - busy)

    # Threads of one process replace all the states together, so two rounds' exist at once.
    held_state = 2 * state if worker.in_process else state
    states = min(tiles, room // held_state)
    cubes = min(tiles, (room - states * held_state) // cube)
    resident = states * held_state + cubes * cube
    disk = (tiles - states) * held_state + (threads * state if states < tiles else 0)
    spare = max(0, int(0.8 * worker.disk) - disk)
    shelved = 0 if costs.in_memory else min(tiles - cubes, spare // cube)

    moved = (tiles - states) * state
    a_round = costs.disk_seconds(moved, moved + shelved * cube)
    a_round += (tiles - cubes - shelved) * costs.read_seconds(tile)
    waves = -(-tiles // worker.threads)
    seconds = waves * (costs.read_seconds(tile) + (costs.rounds + 2) * costs.round_seconds(tile))
    seconds += waves * costs.finish_seconds(tile)
    seconds *= 1 + _UNEVEN * bool(costs.whole_library) / max(waves, 1)
    seconds += (costs.rounds * a_round + costs.disk_seconds(shelved * cube, 0)) / max(threads, 1)
    memory, device_memory = (host, busy + resident) if on_gpu else (host + resident, 0)
    cache = max(0, min(costs.chunk_cache(tile), int(FILL * worker.memory) - memory))
    disk += shelved * cube
    return Load(worker, tiles, states, cubes, shelved, cache, memory + cache, device_memory, disk, seconds)


def _load_of_one_pass(costs: Costs, tile: Shape, worker: Worker, tiles: int) -> Load:
    """Nothing is held, so the memory is that of the tiles in hand."""
    threads, device = min(worker.threads, tiles), "cuda" if worker.device_memory else "cpu"
    memory = BASELINE + threads * (costs.passing(tile) + costs.fitting(tile, device))
    cache = max(0, min(costs.chunk_cache(tile), int(FILL * worker.memory) - memory))
    waves = -(-tiles // worker.threads)
    seconds = (waves + _UNEVEN) * (costs.read_seconds(tile) + costs.finish_seconds(tile) + costs.task_seconds)
    device_memory = threads * costs.fitting(tile, device) * (device == "cuda")
    return Load(worker, tiles, 0, 0, 0, cache, memory + cache, device_memory, 0, seconds)

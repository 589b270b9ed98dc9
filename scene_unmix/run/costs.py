"""What tiles cost a worker in memory and time. benchmarks/scaling.py compares this with real runs."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from scene_unmix.model.recipe import Recipe
from scene_unmix.readers.scenes.reader import WindowReader
from scene_unmix.run.cluster.execution import BASELINE, BRIM, FILL
from scene_unmix.run.cluster.runner import Worker
from scene_unmix.run.scratch import Place
from scene_unmix.run.tasks import WASTEFUL
from scene_unmix.solver.engines.base import is_wide
from scene_unmix.solver.library_fit import PATCH_VALUES
from scene_unmix.solver.planes import WIDTH_MULTIPLE, Planes, padded_width
from scene_unmix.solver.problem import HALO

Shape = tuple[int, int]

RESOURCES = ("memory", "GPU memory", "scratch disk")
_UNEVEN = 0.3  # tiles by which a worker falls behind: the whole library's fit is slower in some
_PATCH_ARRAYS = 8  # of float64, that the fit holds at once
_CHUNKS_IN_FLIGHT = 10  # how many chunks Zarr decodes at once

# Seconds on one busy core of an x86 server. Only their ratios decide the tile size.
_READ_VALUE = 9e-9
_PASS_VALUE, _PASS_PRODUCT = 4e-10, 4e-11
_ITERATE_PLANE, _ITERATE_PRODUCT = 3e-9, 1e-9
_FIT_PIXEL, _FIT_BAND, _FIT_PRODUCT, _RESULT_BYTE = 4e-7, 4e-9, 6e-10, 4e-9
_DISK_BYTE, _CHECKPOINT_BYTE = 1e-9, 7e-9
_TASKS_OF_A_TILE, _RESULT_FILE = 3e-3, 2e-4
_STUDY, _STUDY_FITS = 0.15, 25_000
_SCHEDULING_A_TILE = 1.5e-3  # the part of that which more workers cannot share


@dataclass(frozen=True)
class Costs:
    """Shapes are in the solver's coordinates."""

    shape: Shape
    chunks: Shape  # of the stored scene
    chunk_bands: int
    scene_bands: int
    in_memory: bool
    bands: int  # in use
    planes: Planes
    rounds: int  # to expect; 0 for a clean scene, whose tiles have no state
    result_bytes: int = 0  # of a pixel
    whole_library: int = 0  # the spectra that each pixel is fitted with at the end, if any
    fit_width: int = 0

    @classmethod
    def of(cls, reader: WindowReader, recipe: Recipe, result_bytes: int = 0) -> Costs:
        problem, order = recipe.problem, -1 if recipe.stripes == "rows" else 1
        (rows, cols), (down, across) = reader.shape[:2][::order], reader.chunks[::order]
        layout = reader.cube.layout
        return cls(
            shape=(rows, cols),
            chunks=(min(down, rows), min(across, cols)),
            chunk_bands=layout.stored_chunks[layout.axes[-1]] if layout.stored_chunks else reader.shape[2],
            scene_bands=reader.shape[2],
            in_memory=reader.in_memory,
            bands=len(recipe.bands),
            planes=problem.planes if problem else Planes(0, 0),
            rounds=0 if not problem else 200 if problem.constraint else round(3 + 12 * problem.influence),
            result_bytes=result_bytes,
            whole_library=len(recipe.rows) if recipe.fit else 0,
            fit_width=recipe.fit.width if recipe.fit else 0,
        )

    def cube(self, tile: Shape) -> int:
        return 4 * math.prod(tile) * (-(-self.bands // WIDTH_MULTIPLE) * WIDTH_MULTIPLE + 1)

    def state(self, tile: Shape) -> int:
        """A state is a view of the frame that it was computed in, so it keeps the halo's memory too."""
        return 4 * self.planes.count * self._framed(tile)

    def messages(self, tile: Shape) -> int:
        """A tile's rims, sums and controls, of this round and the last."""
        rims = math.prod(self._haloed(tile)) - math.prod(tile)
        return 8 * self.planes.count * rims + 16 * tile[1] * self.bands

    def common(self) -> int:
        """The stripe field and the temporaries of its update."""
        return 80 * self.shape[1] * self.bands

    def reading(self, tile: Shape) -> int:
        """The peak while a tile is read and packed."""
        if self.in_memory:
            return self.cube(tile)
        in_flight = _CHUNKS_IN_FLIGHT * math.prod(self.chunks) * self.chunk_bands
        decoding = 8 * min(self._touched(tile) * self.scene_bands, in_flight)
        return 4 * math.prod(tile) * self.scene_bands + max(decoding, self.cube(tile))

    def chunk_cache(self, tile: Shape) -> int:
        """What lets each chunk be decoded only once, if tiles share them: a column of tiles' chunks."""
        if self.in_memory or self._touched(tile) < WASTEFUL * math.prod(tile):
            return 0
        return 8 * self._touched((self.shape[0], tile[1])) * self.scene_bands

    def solving(self, tile: Shape) -> int:
        """The peak of a task that has its cube and state to load; writing the maps sets it."""
        maps = (self.result_bytes + 2 * self.whole_library) * math.prod(tile)
        return self.cube(tile) + max(4 * self.state(tile), 2 * self.state(tile) + maps)

    def passing(self, tile: Shape) -> int:
        """The peak of a clean scene's task: the tile as it was read, its layers, and their chunks."""
        return max(self.reading(tile), math.prod(tile) * (4 * self.scene_bands + 3 * self.result_bytes // 2))

    def fitting(self, tile: Shape, device: str) -> int:
        """The whole library's fit of a patch."""
        values = min(PATCH_VALUES[device], math.prod(tile) * max(self.whole_library, self.bands))
        gram = self.whole_library**2 * (device == "cpu" and is_wide(self.whole_library, self.fit_width))
        return 8 * (_PATCH_ARRAYS * values + gram) * bool(self.whole_library)

    @property
    def study_seconds(self) -> float:
        """Of the choices, which are mostly trial fits."""
        return _STUDY + _STUDY_FITS * self.finish_seconds((1, 1)) * bool(self.whole_library)

    @property
    def task_seconds(self) -> float:
        return _TASKS_OF_A_TILE + _RESULT_FILE * self.result_bytes / 4

    def read_seconds(self, tile: Shape) -> float:
        return self._touched(tile) * self.scene_bands * _READ_VALUE / (4 if self.in_memory else 1)

    def round_seconds(self, tile: Shape) -> float:
        members, channels = self.planes.members, self.planes.channels
        passing = self.bands * (_PASS_VALUE + _PASS_PRODUCT * members)
        iterating = _ITERATE_PLANE * self.planes.count + _ITERATE_PRODUCT * members * (members + 2 * channels)
        return passing * math.prod(tile) + iterating * self._framed(tile) + _TASKS_OF_A_TILE

    def finish_seconds(self, tile: Shape) -> float:
        products = self.fit_width * (self.whole_library + self.fit_width**2 / 2)
        fitting = (_FIT_PIXEL + _FIT_BAND * self.bands + _FIT_PRODUCT * products) * bool(self.whole_library)
        return (fitting + _RESULT_BYTE * self.result_bytes) * math.prod(tile)

    def scheduler_seconds(self, tiles: int) -> float:
        return (self.rounds + 1 + bool(self.rounds)) * tiles * _SCHEDULING_A_TILE

    def disk_seconds(self, written: int, read: int) -> float:
        return _DISK_BYTE * (written + read / 8)

    def checkpoint_seconds(self, tile: Shape) -> float:
        return _CHECKPOINT_BYTE * self.state(tile)

    def _haloed(self, tile: Shape) -> Shape:
        return min(tile[0] + 2 * HALO, self.shape[0]), min(tile[1] + 2 * HALO, self.shape[1])

    def _framed(self, tile: Shape) -> int:
        rows, cols = self._haloed(tile)
        return rows * padded_width(cols)

    def _touched(self, tile: Shape) -> int:
        """Pixels in the stored chunks that an average tile overlaps."""
        return math.prod(
            min(size, side + chunk - math.gcd(side, chunk))
            for side, chunk, size in zip(tile, self.chunks, self.shape, strict=True)
        )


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
        return +Counter({Place.MEMORY: self.states_in_memory, Place.DISK: self.tiles - self.states_in_memory})

    @property
    def cubes(self) -> Counter[Place]:
        held = {Place.MEMORY: self.cubes_in_memory, Place.DISK: self.cubes_on_disk}
        return +Counter(held | {Place.SOURCE: self.tiles - sum(held.values())})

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

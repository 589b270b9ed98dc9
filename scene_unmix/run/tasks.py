"""The tiles, and what workers run on them. Each task can be repeated anywhere and gives the same answer."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scene_unmix.core.windows import Window, size_of, within
from scene_unmix.model.readmission import Evidence, merge_evidence, tile_evidence
from scene_unmix.model.recipe import Recipe
from scene_unmix.readers.scenes.reader import WindowReader
from scene_unmix.run.scratch import HeldCube, HeldState, Place
from scene_unmix.solver import tile as solver
from scene_unmix.solver.devices import get_engine
from scene_unmix.solver.engines.base import Engine, TileCube
from scene_unmix.solver.planes import Array
from scene_unmix.solver.problem import HALO, Problem
from scene_unmix.solver.shared import Broadcast, Shared, first_shared, next_shared
from scene_unmix.solver.tile import Box, Controls, Frame, StatePiece, Sums


@dataclass(frozen=True)
class Tiling:
    """Tiles are numbered down each column of tiles, leftmost column first."""

    shape: tuple[int, int]
    tile: tuple[int, int]

    @property
    def down(self) -> int:
        return -(-self.shape[0] // self.tile[0])

    @property
    def across(self) -> int:
        return -(-self.shape[1] // self.tile[1])

    def __len__(self) -> int:
        return self.down * self.across

    def position(self, index: int) -> tuple[int, int]:
        return index % self.down, index // self.down

    def column(self, across: int) -> range:
        return range(across * self.down, (across + 1) * self.down)

    def window(self, index: int, margin: int = 0) -> Window:
        rows, cols = (
            slice(max(0, at * side - margin), min(size, (at + 1) * side + margin))
            for at, side, size in zip(self.position(index), self.tile, self.shape, strict=True)
        )
        return rows, cols

    def pixels_before(self, index: int) -> int:
        """The pixels of all the tiles with a lower number."""
        (down, across), (rows, cols) = self.position(index), self.shape
        left = min(across * self.tile[1], cols)
        return rows * left + down * self.tile[0] * min(self.tile[1], cols - left)

    def haloed(self, index: int) -> Window:
        return self.window(index, HALO)

    def frame(self, index: int) -> Frame:
        haloed = self.haloed(index)
        return Frame(size_of(haloed), *within(self.window(index), haloed))

    def covering(self, window: Window) -> list[int]:
        """The tiles that `window` touches."""
        down, across = (
            range(span.start // side, (span.stop - 1) // side + 1)
            for span, side in zip(window, self.tile, strict=True)
        )
        return [column * self.down + row for column in across for row in down]

    def neighbours(self, index: int) -> list[int]:
        """The tiles under this one's halo, which are also those whose halo covers part of it."""
        return [other for other in self.covering(self.haloed(index)) if other != index]


WASTEFUL = 1.5  # pixels decoded for each one wanted
LOCAL_PAUSES, REMOTE_PAUSES = (0.1, 0.5, 2.0), (0.5, 2.0, 5.0, 15.0)

Corners = tuple[int, int, int, int]


def whole_chunks(reader: WindowReader, window: Window) -> Corners:
    """Top, bottom, left and right of what has to be decoded for a window."""
    chunks = reader.chunks if reader.cube.layout.stored_chunks else (1, 1)
    (top, bottom), (left, right) = (
        (span.start // chunk * chunk, min(size, -(-span.stop // chunk) * chunk))
        for span, chunk, size in zip(window, chunks, reader.shape, strict=False)
    )
    return top, bottom, left, right


class Reading:
    """Keeps up to `budget` bytes of the chunks that held more than was asked of them."""

    def __init__(self, reader: WindowReader, budget: int) -> None:
        self._reader, self._budget = reader, budget
        self._blocks: dict[Corners, np.ndarray] = {}
        self._lock = threading.Lock()

    def read(self, window: Window) -> np.ndarray:
        corners = whole_chunks(self._reader, window)
        cover = slice(*corners[:2]), slice(*corners[2:])
        pixels = math.prod(size_of(cover))
        size = 4 * pixels * self._reader.shape[2]
        if size > self._budget or pixels < WASTEFUL * math.prod(size_of(window)):
            return self._read_patiently(window)
        with self._lock:
            if corners not in self._blocks:
                while size + sum(block.nbytes for block in self._blocks.values()) > self._budget:
                    del self._blocks[next(iter(self._blocks))]
                self._blocks[corners] = self._read_patiently(cover)
            return self._blocks[corners][within(window, cover)]

    def forget(self) -> None:
        with self._lock:
            self._blocks.clear()

    def _read_patiently(self, window: Window) -> np.ndarray:
        reader = self._reader
        remote = any(not file.is_local for file in reader.files)
        for pause in () if reader.in_memory else REMOTE_PAUSES if remote else LOCAL_PAUSES:
            try:
                return reader.read(*window)
            except MemoryError:
                raise
            except Exception:
                time.sleep(pause)
        return reader.read(*window)

    def __reduce__(self) -> tuple[type, tuple[WindowReader, int]]:
        return Reading, (self._reader, self._budget)


def read_copies(reader: WindowReader, budget: int, windows: Sequence[Window]) -> list[np.ndarray]:
    """Views would keep the whole of their chunks alive. The windows may have steps."""
    reading = Reading(reader, budget if len(windows) > 1 else 0)

    def copied(rows: slice, cols: slice) -> np.ndarray:
        block = reading.read((slice(rows.start, rows.stop), slice(cols.start, cols.stop)))
        return np.array(block[:: rows.step, :: cols.step], order="C")

    return [copied(*window) for window in windows]


@dataclass(frozen=True)
class Job:
    """All that tasks need to know of a solve. It goes to each worker once."""

    recipe: Recipe
    grid: Tiling
    reading: Reading | None  # None if the scene is in the client's memory and the tasks run elsewhere
    device: str
    engine_name: str
    classes: np.ndarray  # the code of each spectrum's class, for the whole library

    @property
    def engine(self) -> Engine:
        return get_engine(self.device, self.engine_name)

    @property
    def problem(self) -> Problem:
        assert self.recipe.problem is not None
        return self.recipe.problem

    @property
    def transposed(self) -> bool:
        return self.recipe.stripes == "rows"

    def scene_window(self, index: int) -> Window:
        rows, cols = self.grid.window(index)
        return (cols, rows) if self.transposed else (rows, cols)

    def read(self, index: int, given: np.ndarray | None) -> np.ndarray:
        """A tile's pixels as the solver wants them."""
        block = self.reading.read(self.scene_window(index)) if self.reading else given
        assert block is not None
        return block.transpose(1, 0, 2) if self.transposed else block


@dataclass(frozen=True)
class Tile:
    """The part of a tile that lasts through the rounds."""

    index: int
    held: HeldCube
    size: int  # the host memory that the cube will take, which Dask asks for before it is read
    block: np.ndarray | None  # the tile's pixels, if the job cannot read them

    def cube(self, job: Job) -> tuple[TileCube, Box]:
        def load() -> tuple[TileCube, Box]:
            block = job.read(self.index, self.block)
            box, problem, hapke = Box.of(block), job.problem, job.recipe.hapke
            block = block[box.rows, box.cols]
            block = np.stack([hapke.albedo(row) for row in block]) if hapke else block
            cube = job.engine.load(block, problem.bands, problem.band_weight)
            return solver.with_glare(problem, cube, block), box

        return self.held.get(job.engine, load)

    def __sizeof__(self) -> int:
        return self.size + (0 if self.block is None else self.block.nbytes)


@dataclass(frozen=True)
class Parcel:
    """What others need of one or more tiles after a round, on the host."""

    rims: dict[int, list[StatePiece]]  # by the tile whose halo they fill
    sums: list[Sums]  # top tile first

    def __sizeof__(self) -> int:
        rims = (rim.state for pieces in self.rims.values() for rim in pieces)
        return sum(part.nbytes for part in (*rims, *self.sums))


@dataclass(frozen=True)
class State:
    """A tile after a round."""

    planes: HeldState
    outgoing: Parcel

    def __sizeof__(self) -> int:
        return self.planes.__sizeof__() + self.outgoing.__sizeof__()


@dataclass(frozen=True)
class Common:
    """The whole scene's quantities after a round. They stay on one worker."""

    broadcast: Broadcast
    pixels: int = 0  # with data

    def __sizeof__(self) -> int:
        return self.broadcast.shared.nbytes


class RoundReport(NamedTuple):
    """All that the client sees of a round."""

    round: int
    distance: float
    pixels: int


def hold_tile(index: int, place: Place, size: int, block: np.ndarray | None) -> Tile:
    """The cube is read by the first task that needs it."""
    return Tile(index, HeldCube(place), size, block)


def open_state(job: Job, tile: Tile, controls: Controls, place: Place) -> State:
    cube, box = tile.cube(job)
    opened = solver.open_tile(job.engine, job.problem, cube, box.own(controls))
    return keep_state(job, tile.index, *box.widened(job.engine, *opened), place)


def advance(job: Job, tile: Tile, controls: Controls, place: Place, state: State, *inbox: Parcel) -> State:
    if job.reading and tile.held.is_loaded:
        job.reading.forget()  # The opening round is over.
    cube, box = tile.cube(job)
    framed = box.narrowed(job.grid.frame(tile.index), pieces_of(job, tile, state, inbox), controls)
    advanced = solver.advance_tile(job.engine, job.problem, cube, *framed)
    return keep_state(job, tile.index, *box.widened(job.engine, *advanced), place)


def pieces_of(job: Job, tile: Tile, state: State, inbox: tuple[Parcel, ...]) -> Iterator[StatePiece]:
    frame = job.grid.frame(tile.index)
    yield StatePiece(frame.rows.start, frame.cols.start, state.planes.get())
    for parcel in inbox:
        yield from parcel.rims[tile.index]


def keep_state(job: Job, index: int, planes: Array, sums: Sums | None, place: Place) -> State:
    """Copy out the rims, so that no neighbour keeps a whole old state alive."""
    window, rims = job.grid.window(index), {}
    for other in job.grid.neighbours(index):
        halo = job.grid.haloed(other)
        (rows, cols), (down, across) = within(halo, window), within(window, halo)
        rim = planes[rows, :, cols].copy()
        rim = rim if isinstance(rim, np.ndarray) else job.engine.to_host(rim)
        rims[other] = [StatePiece(down.start, across.start, rim)]
    return State(HeldState(planes, job.engine, place), Parcel(rims, [sums] if sums else []))


def pack(receivers: np.ndarray, with_sums: bool, *states: State) -> Parcel:
    """The share of some tiles' rims and sums that one worker needs."""
    rims: dict[int, list[StatePiece]] = {index: [] for index in receivers.tolist()}
    for state in states:
        for index in state.outgoing.rims.keys() & rims.keys():
            rims[index] += state.outgoing.rims[index]
    return Parcel(rims, [sums for state in states for sums in state.outgoing.sums if with_sums])


def add_column(*parcels: Parcel) -> Sums:
    return solver.add_down([sums for parcel in parcels for sums in parcel.sums])


def open_common(job: Job) -> Common:
    return Common(Broadcast(job.problem, first_shared(job.problem, job.grid.shape[1])))


def update_common(job: Job, common: Common, *columns: Sums) -> Common:
    problem, sums = job.problem, solver.join_across(columns)
    shared = next_shared(problem, common.broadcast.shared, sums)
    return Common(Broadcast(problem, shared), int(sums.column_pixels.sum()))


def cut_controls(job: Job, common: Common, across: int) -> Controls:
    top = job.grid.column(across)[0]
    return common.broadcast.controls(job.grid.window(top)[1], job.grid.haloed(top)[1])


def summarise(common: Common) -> RoundReport:
    shared = common.broadcast.shared
    distances = shared.history.distance
    return RoundReport(shared.round - 1, distances[-1] if distances else np.inf, common.pixels)


def shared_of(common: Common) -> Shared:
    return common.broadcast.shared


def weigh_evidence(job: Job, tile: Tile, controls: Controls, state: State) -> Evidence:
    screen, (rows, cols) = job.recipe.screen, job.grid.window(tile.index)
    assert screen is not None
    planes = job.engine.to_device(state.planes.get())
    where = (rows.start, cols.start), job.grid.shape
    return tile_evidence(job.engine, job.problem, screen, *tile.cube(job), planes, controls, *where)


def add_evidence(job: Job, *parts: Evidence) -> Evidence:
    assert job.recipe.screen is not None
    return merge_evidence(job.problem, job.recipe.screen, parts)

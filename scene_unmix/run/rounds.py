"""The tasks of one round and how they hang together, written once for every runner."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from scene_unmix.core.windows import size_of
from scene_unmix.readers.scenes.reader import WindowReader
from scene_unmix.run import tasks
from scene_unmix.run.cluster.runner import Future, Runner
from scene_unmix.run.plan import Plan
from scene_unmix.run.tasks import Job, RoundReport


class _Route(NamedTuple):
    senders: list[int]
    receivers: np.ndarray
    column: int | None  # whose sums the parcel carries


class Rounds:
    """The futures of the latest round. Those of earlier rounds are let go as soon as they are used."""

    def __init__(self, runner: Runner, reader: WindowReader, job: Job, plan: Plan) -> None:
        self.runner, self.grid, self._reader, self._job = runner, job.grid, reader, job
        self.job = runner.share(job)
        self.tiles: list[Future] = [None] * len(self.grid)
        self.forget()
        self._held: list[Any] = [None] * len(self.grid)
        self.place(plan)

    def restart(self, job: Job, plan: Plan) -> None:
        """Start again with another working set. The cubes stay."""
        self.forget()
        self._job, self.job = job, self.runner.share(job)
        self.place(plan)
        self.open()

    def forget(self) -> None:
        self.states: list[Future] = []
        self.common: Future = None
        self._controls: list[Future] = []
        self._inboxes: list[list[Future]] = []

    def place(self, plan: Plan) -> None:
        """Follow `plan` from now on, and let go of the cubes that it puts somewhere new."""
        self.plan = plan
        wanted = list(zip(plan.homes, plan.cube_places, strict=True))
        self._hold([index for index, place in enumerate(wanted) if place != self._held[index]])
        self._held, self._routes = wanted, list(self._find_routes())

    def recall_strays(self) -> None:
        """An idle worker may steal a task. Of the two copies of its tile, Dask may drop the loaded one."""
        self._hold(self.runner.strays(self.tiles, self.plan.homes))

    def _hold(self, indices: list[int]) -> None:
        plan, calls = self.plan, []
        for index in indices:
            self.tiles[index] = block = None
            if self._job.reading is None:
                block = self.runner.send(self._reader.read(*self._job.scene_window(index)), plan.homes[index])
            size = plan.costs.cube(size_of(self.grid.window(index))) if plan.on_host[index] else 0
            calls.append((plan.homes[index], index, plan.cube_places[index], size, block))
        for index, tile in zip(indices, self.runner.map(tasks.hold_tile, calls), strict=True):
            self.tiles[index] = tile

    def _find_routes(self) -> Iterator[_Route]:
        """A worker's tiles in one column send one parcel to each worker that needs something of them."""
        homes = self.plan.homes
        for across in range(self.grid.across):
            for _, run in groupby(self.grid.column(across), homes.__getitem__):
                senders, adder = list(run), self._column_home(across)
                receivers: dict[str, set[int]] = {adder: set()}
                for other in (other for index in senders for other in self.grid.neighbours(index)):
                    receivers.setdefault(homes[other], set()).add(other)
                for home, others in receivers.items():
                    yield _Route(senders, np.array(sorted(others), int), across if home == adder else None)

    def _column_home(self, across: int) -> str:
        return self.plan.homes[self.grid.column(across)[self.grid.down // 2]]

    def open(self) -> None:
        """Start round 0."""
        self._set_common(self.once(tasks.open_common, self.job))
        self._reduce(self.per_tile(tasks.open_state, lambda i: (*self._inputs(i), self.plan.state_places[i])))

    def advance(self) -> RoundReport:
        """Run the next round."""
        self.states = self.with_halos(tasks.advance, self.plan.state_places)
        self._reduce(self.states)
        return self.fetch(self.once(tasks.summarise, self.common))

    def adopt(self, states: list[Future], common: Future) -> None:
        """Carry on from states that were made elsewhere."""
        self._exchange(states)
        self._set_common(common)

    def evidence(self) -> Any:
        parts = self.per_tile(tasks.weigh_evidence, lambda i: (*self._inputs(i), self.states[i]))
        return self.combine(tasks.add_evidence, parts)

    def _reduce(self, states: list[Future]) -> None:
        columns = self._per_column(tasks.add_column, self._exchange(states))
        self._set_common(self.once(tasks.update_common, self.job, self.common, *columns))

    def _exchange(self, states: list[Future]) -> list[list[Future]]:
        """Send each tile's rims to its neighbours. Returns, by column, the parcels that hold the sums."""
        self.states, self._inboxes = states, [[] for _ in states]
        calls = [
            (self.plan.homes[senders[0]], receivers, column is not None, *(states[i] for i in senders))
            for senders, receivers, column in self._routes
        ]
        sums: list[list[Future]] = [[] for _ in range(self.grid.across)]
        for route, parcel in zip(self._routes, self.runner.map(tasks.pack, calls), strict=True):
            for receiver in route.receivers:
                self._inboxes[receiver].append(parcel)
            if route.column is not None:
                sums[route.column].append(parcel)
        return sums

    def _set_common(self, common: Future) -> None:
        calls = [(self.plan.homes[0], self.job, common, across) for across in range(self.grid.across)]
        self.common, self._controls = common, self.runner.map(tasks.cut_controls, calls)

    def _inputs(self, index: int) -> tuple[Future, Future]:
        return self.tiles[index], self._controls[self.grid.position(index)[1]]

    def per_tile(self, task: Callable[..., Any], arguments: Callable[[int], Sequence[Any]]) -> list[Future]:
        """Call `task(job, *arguments(index))` for each tile, where the tile lives."""
        calls = [(home, self.job, *arguments(index)) for index, home in enumerate(self.plan.homes)]
        return self.runner.map(task, calls)

    def with_halos(self, task: Callable[..., Any], extra: Sequence[Any]) -> list[Future]:
        """Call `task(job, tile, controls, extra[index], state, *neighbours' parcels)` for each tile."""
        return self.per_tile(task, lambda i: (*self._inputs(i), extra[i], self.states[i], *self._inboxes[i]))

    def once(self, task: Callable[..., Any], *arguments: Any) -> Future:
        """Call `task` where the common quantities live."""
        return self.runner.map(task, [(self.plan.homes[0], *arguments)])[0]

    def _per_column(self, task: Callable[..., Any], arguments: list[list[Future]]) -> list[Future]:
        return self.runner.map(task, [(self._column_home(at), *parts) for at, parts in enumerate(arguments)])

    def combine(self, task: Callable[..., Any], parts: list[Future]) -> Any:
        """Reduce one value a tile with `task(job, *values)`, in an order that only the grid decides."""
        down = self.grid.down
        columns = [[self.job, *parts[top : top + down]] for top in range(0, len(parts), down)]
        return self.fetch(self.once(task, self.job, *self._per_column(task, columns)))

    def fetch(self, future: Future) -> Any:
        return self.runner.gather([future])[0]

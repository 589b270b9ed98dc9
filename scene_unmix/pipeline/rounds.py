"""The tasks of one round and how they hang together, written once for every runner."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from scene_unmix.io.window import WindowReader
from scene_unmix.pipeline import tasks
from scene_unmix.pipeline.planning import Plan
from scene_unmix.pipeline.runner import Future, Runner
from scene_unmix.pipeline.tasks import Job, Summary


class Rounds:
    """The futures of the latest round. Those of earlier rounds are let go as soon as they are used."""

    def __init__(self, runner: Runner, reader: WindowReader, job: Job, plan: Plan) -> None:
        self.runner, self.grid, self._reader, self._job = runner, job.grid, reader, job
        self.job = runner.share(job)
        self.tiles: list[Future] = [None] * len(self.grid)
        self.states: list[Future] = []
        self.common: Future = None
        self._controls: list[Future] = []
        self._inboxes: list[list[Future]] = []
        self._held: list[Any] = [None] * len(self.grid)
        self.place(plan)

    def use(self, job: Job) -> None:
        """Change to another working set. The cubes stay."""
        self.forget()
        self._job, self.job = job, self.runner.share(job)

    def forget(self) -> None:
        self.states, self._inboxes, self._controls, self.common = [], [], [], None

    def place(self, plan: Plan) -> None:
        """Follow `plan` from now on, loading the cubes that it puts somewhere new."""
        self.plan = plan
        wanted = list(zip(plan.homes, plan.cube_places, strict=True))
        moved = [index for index, place in enumerate(wanted) if place != self._held[index]]
        calls = []
        for index in moved:
            self.tiles[index] = block = None
            if self._job.reader is None:
                block = self.runner.send(self._reader.read(*self._job.scene_window(index)), plan.homes[index])
            calls.append((plan.homes[index], self.job, index, plan.cube_places[index], block))
        for index, tile in zip(moved, self.runner.map(tasks.hold_tile, calls), strict=True):
            self.tiles[index] = tile
        self._held, self._routes = wanted, self._find_routes()

    def _find_routes(self) -> list[tuple[int, tuple[int, ...], bool]]:
        """A parcel goes from each tile to each worker that needs its rims or its sums."""
        homes, routes = self.plan.homes, []
        for index in range(len(self.grid)):
            receivers = defaultdict(list)
            for other in self.grid.neighbours(index):
                receivers[homes[other]].append(other)
            adder = self._column_home(self.grid.position(index)[1])
            receivers.setdefault(adder, [])
            routes += [(index, tuple(others), home == adder) for home, others in receivers.items()]
        return routes

    def _column_home(self, across: int) -> str:
        return self.plan.homes[self.grid.column(across)[self.grid.down // 2]]

    def open(self) -> None:
        """Start round 0."""
        self._set_common(self.once(tasks.open_common, self.job))
        self._reduce(self.per_tile(tasks.open_state, lambda i: (*self._inputs(i), self.plan.state_places[i])))

    def advance(self) -> Summary:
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
        sums = self._exchange(states)
        self._set_common(
            self.once(tasks.update_common, self.job, self.common, *self._down(tasks.add_column, sums))
        )

    def _exchange(self, states: list[Future]) -> list[Future]:
        """Send each tile's rims to its neighbours, and return the parcels that hold the tiles' sums."""
        self.states, self._inboxes = states, [[] for _ in states]
        calls = [(self.plan.homes[index], states[index], *contents) for index, *contents in self._routes]
        sums = []
        for (_, receivers, with_sums), parcel in zip(
            self._routes, self.runner.map(tasks.pack, calls), strict=True
        ):
            for receiver in receivers:
                self._inboxes[receiver].append(parcel)
            if with_sums:
                sums.append(parcel)
        return sums

    def _set_common(self, common: Future) -> None:
        calls = [(self.plan.homes[0], self.job, common, across) for across in range(self.grid.across)]
        self.common, self._controls = common, self.runner.map(tasks.cut_controls, calls)

    def _inputs(self, index: int) -> tuple[Future, Future]:
        return self.tiles[index], self._controls[self.grid.position(index)[1]]

    def per_tile(
        self, function: Callable[..., Any], arguments: Callable[[int], Sequence[Any]]
    ) -> list[Future]:
        """Call `function(job, *arguments(index))` for each tile, where the tile lives."""
        calls = [(home, self.job, *arguments(index)) for index, home in enumerate(self.plan.homes)]
        return self.runner.map(function, calls)

    def with_halos(self, function: Callable[..., Any], extra: Sequence[Any]) -> list[Future]:
        """Call `function(job, tile, controls, extra[index], state, *neighbours' parcels)` for each tile."""
        return self.per_tile(
            function, lambda i: (*self._inputs(i), extra[i], self.states[i], *self._inboxes[i])
        )

    def once(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Call `function` where the common quantities live."""
        return self.runner.map(function, [(self.plan.homes[0], *arguments)])[0]

    def _down(self, function: Callable[..., Any], parts: list[Future], *first: Any) -> list[Future]:
        calls = [
            (self._column_home(across), *first, *(parts[index] for index in self.grid.column(across)))
            for across in range(self.grid.across)
        ]
        return self.runner.map(function, calls)

    def combine(self, function: Callable[..., Any], parts: list[Future]) -> Any:
        """Reduce one value a tile with `function(job, *values)`, in an order that only the grid decides."""
        return self.fetch(self.once(function, self.job, *self._down(function, parts, self.job)))

    def fetch(self, future: Future) -> Any:
        return self.gather([future])[0]

    def gather(self, futures: Sequence[Future]) -> list[Any]:
        return self.runner.gather(futures, watch=[*self.tiles, *self.states])

"""The plan of a series: that of one date, and what all of them come to."""

from dataclasses import dataclass, fields
from typing import Any

from scene_unmix.io.series.series import Series
from scene_unmix.pipeline.planning.plan import Plan, run_seconds


@dataclass(frozen=True, repr=False)
class SeriesPlan(Plan):
    """Its result's size and its time are those of all the dates; the rest is for each."""

    dates: tuple[str, ...] = ()
    at_once: int = 1

    @classmethod
    def of(cls, plan: Plan, series: Series, side_by_side: bool) -> "SeriesPlan":
        parts = {field.name: getattr(plan, field.name) for field in fields(plan)}
        parts["result_bytes"] *= len(series.times)
        threads = sum(load.worker.threads for load in plan.loads)
        return cls(**parts, dates=tuple(series.labels), at_once=threads if side_by_side else 1)

    @property
    def seconds(self) -> float:
        turns = -(-len(self.dates) // self.at_once)
        return super().seconds + (turns - 1) * run_seconds(self.costs, len(self.grid), self.loads)

    def figures(self) -> dict[str, Any]:
        return {"dates": list(self.dates), **super().figures()}

    def __repr__(self) -> str:
        how = f"{self.at_once} at once" if self.at_once > 1 else "one after another"
        dates = f"{len(self.dates)}, from {self.dates[0]} to {self.dates[-1]}, {how}"
        return f"{'Dates:':<12}{dates}\n{super().__repr__()}"

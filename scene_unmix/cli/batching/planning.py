"""What a batch would take: the plan of each scene, and what they come to."""

from collections.abc import Sequence
from typing import Any

from scene_unmix.api import plan
from scene_unmix.errors import UnmixError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.scenes.opening import open_scene
from scene_unmix.io.text import printable
from scene_unmix.pipeline.planning.sizes import format_seconds, format_size


def plan_batch(
    scenes: Sequence[Location], library: Any, scene_options: dict[str, Any], options: dict[str, Any]
) -> dict[str, Any]:
    """A scene that could not run is listed with its error, as it would be in the batch."""
    entries: list[dict[str, Any]] = []
    plans = []
    for scene in scenes:
        try:
            plans.append(plan(open_scene(scene, **scene_options), library, **options))
            entries.append({"scene": str(scene), **plans[-1].figures()})
        except UnmixError as error:
            entries.append({"scene": str(scene), "error": str(error)})
    start = max((each.start_seconds for each in plans), default=0.0)  # The cluster starts only once.
    return {
        "scenes": entries,
        "worker_memory": max((each.worker_memory for each in plans), default=0),
        "scratch_disk": max((each.scratch_disk for each in plans), default=0),
        "result_bytes": sum(each.result_bytes for each in plans),
        "seconds": round(start + sum(each.seconds - each.start_seconds for each in plans), 1),
    }


def as_text(figures: dict[str, Any]) -> str:
    def cost(part: dict[str, Any]) -> str:
        return part.get("error") or (
            f"roughly {format_seconds(part['seconds'])}, {format_size(part['worker_memory'])} a worker, "
            f"up to {format_size(part['result_bytes'])} of result"
        )

    lines = [printable(f"{entry['scene']}: {cost(entry)}") for entry in figures["scenes"]]
    return "\n".join([*lines, f"In all: {cost(figures)}"])

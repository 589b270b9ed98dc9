"""The record of a batch: one entry a scene, in a JSON file that is whole at every moment."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from scene_unmix.errors import OutputExistsError
from scene_unmix.io.paths import Location
from scene_unmix.pipeline.storage import Folder
from scene_unmix.version import __version__

STATUSES = ("done", "resumed", "skipped", "changed", "failed", "stopped", "pending")
_FIGURES = ("converged", "rounds", "rmse")


class Summary:
    def __init__(self, file: Location, library: Location) -> None:
        self.file, self._folder, self._library = file, Folder(file.parent), library
        self.entries: list[dict[str, Any]] = []
        self._started = time.monotonic()
        earlier = self._folder.get_json(file.name) if not file.is_dir() else {}
        if (file.is_file() or file.is_dir()) and not {"scene_unmix_version", "scenes"} <= earlier.keys():
            raise OutputExistsError(f"{file} exists and is no batch summary: name another with --summary")

    def begin(self, scenes: Sequence[Location], outputs: Sequence[Location]) -> None:
        blank = dict.fromkeys(("exit_code", "error", "seconds", *_FIGURES))
        self.entries = [
            {"scene": str(scene), "output": str(output), "status": "pending", **blank}
            for scene, output in zip(scenes, outputs, strict=True)
        ]
        self.write()

    @property
    def counts(self) -> dict[str, int]:
        counted = Counter(entry["status"] for entry in self.entries)
        return {status: counted[status] for status in STATUSES}

    @property
    def exit_code(self) -> int:
        """The highest, so that it says "try again" whenever that could help any scene."""
        return max((entry["exit_code"] or 0 for entry in self.entries), default=0)

    def write(self, exit_code: int | None = None) -> None:
        """`exit_code` is None while the batch goes on."""
        record = {
            "scene_unmix_version": __version__,
            "library": str(self._library),
            "exit_code": exit_code,
            "seconds": round(time.monotonic() - self._started, 2),
            "counts": self.counts,
            "scenes": self.entries,
        }
        self._folder.put_json(self.file.name, record)


def figures(attrs: dict[str, Any]) -> dict[str, Any]:
    """What an entry takes from a result. JSON has no NaN."""
    return {name: attrs[name] if math.isfinite(attrs.get(name, math.nan)) else None for name in _FIGURES}

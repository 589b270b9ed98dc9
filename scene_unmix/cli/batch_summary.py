"""The record of a batch, and the leases by which batches that run at once share its folder."""

import math
import random
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from scene_unmix.core.folder import Folder
from scene_unmix.core.lease import Lease
from scene_unmix.core.notes import Level, Note
from scene_unmix.core.paths import Location
from scene_unmix.errors import OutputExistsError, ResourceError
from scene_unmix.readers.scenes.reader import digest
from scene_unmix.result.cover import cover_of
from scene_unmix.result.view import Result
from scene_unmix.version import __version__
from scene_unmix.view.checks import checks

LEASES = ".scene-unmix-leases"
_RETRY_SECONDS = 0.01, 1.0  # at first and at most
HAVE_RESULTS = ("done", "resumed", "skipped")
_UNFINISHED = ("stopped", "pending")
STATUSES = (*HAVE_RESULTS, "empty", "changed", "failed", *_UNFINISHED)
_FIGURES = ("converged", "rounds", "rmse")
_FINDINGS = ("cover", "area_m2", "pixels", "flagged_pixels", "clear_share", "warnings", "remarks")
_MOST_NAMES = 50

Entry = dict[str, Any]


class Leases:
    """Named locks in the folder of results. Each has one holder, and lapses if that holder is killed."""

    def __init__(self, results: Folder) -> None:
        self._folder = results.child(LEASES)

    def take(self, name: str, watch: bool = True) -> ExitStack | None:
        """None if another batch holds it. Without `watch`, one on another machine is taken to be alive."""
        folder = self._folder.child(name)
        if folder.location.is_local:  # It is never removed, since a lock on it would then guard nothing.
            with folder.explained("create"):
                Path(folder.location.url).mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack, suppress(OutputExistsError):
            stack.callback((lease := Lease(folder)).release)
            lease.acquire(watch)
            return stack.pop_all()
        return None

    def wait_for(self, name: str) -> ExitStack:
        delays = pauses()
        while not (held := self.take(name)):
            time.sleep(next(delays))
        return held

    @contextmanager
    def presence(self, summary: Location) -> Iterator[None]:
        """Shows the others that this batch is running, and writes to `summary`."""
        name = f"{_presence(summary)}{uuid.uuid4().hex}"
        try:
            with self.wait_for(name):
                yield
        finally:
            self._forget(name)

    def anyone_present(self, summary: Location) -> bool:
        for name in self._folder.names():
            if name.startswith(_presence(summary)):
                if not (lapsed := self.take(name)):
                    return True
                lapsed.close()
                self._forget(name)
        return False

    def _forget(self, name: str) -> None:
        with suppress(ResourceError):
            self._folder.remove(name)


def pauses() -> Iterator[float]:
    """Ever longer, and uneven so that those who wait do not all come back at once."""
    pause, longest = _RETRY_SECONDS
    while True:
        yield random.uniform(pause / 2, pause)
        pause = min(2 * pause, longest)


def _presence(summary: Location) -> str:
    return f"batch-{digest(str(summary))[:8]}-"


class Summary:
    """The file summary.json. It has this batch's `entries`, and those of any that run at the same time."""

    def __init__(self, file: Location, library: Location, leases: Leases) -> None:
        self.file, self._folder, self._library, self._leases = file, Folder(file.parent), library, leases
        self.like_warning = ""  # for each scene that follows another
        self.entries: dict[Location, Entry] = {}  # by their stores
        self._started, self._presence = time.monotonic(), ExitStack()
        if file.is_dir() or (file.is_file() and not {"scene_unmix_version", "scenes"} <= self._read().keys()):
            raise OutputExistsError(f"{file} exists and is no batch summary: name another with --summary")

    @property
    def counts(self) -> dict[str, int]:
        return _counts(self.entries.values())

    @property
    def exit_code(self) -> int:
        return _exit_code(self.entries.values())

    def is_fresh(self, store: Location) -> bool:
        """Whether a batch that runs along with this one has made this result from the start."""
        return _by_name(self._read().get("scenes", [])).get(store.name, {}).get("status") == "done"

    def begin(self, scenes: Mapping[Location, Location]) -> None:
        """`scenes` are by their stores."""
        blank = dict.fromkeys(("exit_code", "error", "seconds", "like", *_FINDINGS, *_FIGURES))
        for store, scene in scenes.items():
            self.entries[store] = {"scene": str(scene), "output": str(store), "status": "pending", **blank}
        with self._leases.wait_for("summary"):
            stored = self._read()
            if not self._leases.anyone_present(self.file):
                stored = {"earlier": [*stored.get("earlier", []), *stored.get("scenes", [])]}
            self._presence.enter_context(self._leases.presence(self.file))
            self._write(stored, self.entries.values())

    def put(self, store: Location, outcome: Entry) -> None:
        if outcome.get("like") and self.like_warning:
            outcome["warnings"].append({"check": "like", "text": self.like_warning})
        self.entries[store].update(outcome)
        with self._leases.wait_for("summary"):
            self._write(self._read(), [self.entries[store]])

    def end(self, exit_code: int) -> None:
        with self._presence, self._leases.wait_for("summary"):
            self._presence.close()
            stopped = [entry for entry in self.entries.values() if entry["status"] == "stopped"]
            self._write(self._read(), stopped, None if self._leases.anyone_present(self.file) else exit_code)

    def _read(self) -> dict[str, Any]:
        return self._folder.get_json(self.file.name)

    def _write(self, stored: dict[str, Any], news: Iterable[Entry], exit_code: int | None = None) -> None:
        """`exit_code` is None while any batch goes on."""
        scenes = _by_name(stored.get("scenes", []))
        for name, entry in _by_name(news).items():
            has_result = scenes.get(name, {}).get("status") in HAVE_RESULTS
            if not (has_result and entry["status"] in ("skipped", *_UNFINISHED)):
                scenes[name] = entry
        entries = list(scenes.values())
        if exit_code is not None:
            exit_code = max(exit_code, _exit_code(entries))
            if not exit_code and any(entry["status"] in _UNFINISHED for entry in entries):
                exit_code = None  # One of the others broke off.
        earlier = [item for name, item in _by_name(stored.get("earlier", [])).items() if name not in scenes]
        record = {
            "scene_unmix_version": __version__,
            "library": str(self._library),
            "exit_code": exit_code,
            "seconds": max(round(time.monotonic() - self._started, 2), stored.get("seconds", 0)),
            "counts": _counts(entries),
            "scenes": entries,
            "earlier": [item for item in earlier if item["status"] in HAVE_RESULTS],
        }
        self._folder.put_json(self.file.name, record)


def _by_name(entries: Iterable[Entry]) -> dict[str, Entry]:
    return {Path(entry["output"]).name: entry for entry in entries}


def _counts(entries: Iterable[Entry]) -> dict[str, int]:
    counted = Counter(entry["status"] for entry in entries)
    return {status: counted[status] for status in STATUSES}


def _exit_code(entries: Iterable[Entry]) -> int:
    """The highest, so that it says "try again" whenever that could help any scene."""
    return max((entry["exit_code"] or 0 for entry in entries), default=0)


def figures(result: Result, heard: Sequence[Note]) -> Entry:
    """What an entry takes from a result, and from the warnings that were `heard` during its run.

    Maps are read only if the pixels differ in area. JSON has no NaN.
    """
    stated, notes = result.figures[0], checks(result)
    entry: Entry = dict.fromkeys(_FIGURES) | {"warnings": [], "remarks": []}
    entry |= {name: stated[name] for name in _FIGURES if math.isfinite(stated.get(name, math.nan))}
    for note in notes:
        key = "warnings" if note.level == Level.DOUBT else "remarks"
        entry[key].append({"check": note.code, "text": note.text})
    checked = {note.code for note in notes}
    others = [note for note in dict.fromkeys(heard) if note.code not in checked]
    entry["warnings"] += [{"check": "run", "text": note.text} for note in others]
    entry["clear_share"] = 1.0
    if result.states_cover:
        cover = cover_of(result)
        entry["clear_share"] = cover.clear / cover.pixels
        areas = [area for area in cover.areas(cover.ranked[:_MOST_NAMES]) if area.cover is not None]
        entry |= {"pixels": cover.with_data, "flagged_pixels": cover.flagged}
        entry["cover"] = {area.name: area.cover for area in areas}
        if cover.pixel_area:
            entry["area_m2"] = {area.name: area.extent for area in areas}
    return entry

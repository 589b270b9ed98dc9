"""A batch from its arguments to its summary, with its scenes in order."""

import json
import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

from scene_unmix.cli import exits
from scene_unmix.cli.batch_scenes import SceneRunner, list_scenes, place_results, print_entry
from scene_unmix.cli.batch_summary import HAVE_RESULTS, Entry, Leases, Summary, pauses
from scene_unmix.core.files import format_of, refuse_inputs
from scene_unmix.core.folder import ROOT, Folder
from scene_unmix.core.paths import Location, locate
from scene_unmix.core.text import format_seconds, format_size, printable
from scene_unmix.errors import InputError, OutputExistsError, UnmixError

log = logging.getLogger(__name__)

_LEADER = ".scene-unmix-like"  # names the result whose choices the others in the folder follow
_CLEAR_ENOUGH = 0.5  # of a scene; below it the choices may be those of cloud
_CANDIDATES = 3  # at most, since each that is passed over is unmixed twice

Redo = Literal["none", "changed", "all"]  # which of the results that exist are made again


class _ClusterLostError(Exception):
    """Every further scene would only wait and fail."""


class Batch:
    """The scenes that are left. Each is run under a lease, so that several batches can share the work.

    With --like-first one scene is the leader: the others take its choices, as with --like.
    """

    def __init__(
        self, runner: SceneRunner, sources: Sequence[str], output: str, summary: str | None, redo: Redo
    ) -> None:
        scenes, folder = list_scenes(sources, runner.storage), Folder(locate(output, runner.storage))
        file = locate(summary, runner.storage) if summary else folder.location.child("summary.json")
        _check_places(folder, file, scenes)
        self._runner, self._folder, self._leases = runner, folder, Leases(folder)
        self._summary = Summary(file, runner.library_file, self._leases)
        with self._leases.wait_for("names"):
            self._scenes = dict(zip(place_results(scenes, folder), scenes, strict=True))  # by their stores
        self._redo = redo
        self._leader: Location | None = None

    def run(self, like_first: bool) -> Summary:
        self._summary.begin(self._scenes)
        try:
            with self._runner.cluster:
                if like_first:
                    self._choose_leader()
                self._run_all()
        except _ClusterLostError:
            log.error("The cluster cannot go on, so the batch stops here.")
        except BaseException as error:
            self._summary.end(exits.exit_code(error))
            raise
        self._summary.end(self._summary.exit_code)
        return self._summary

    def _choose_leader(self) -> None:
        """Follow the folder's leader, or else make one while any other batches wait."""
        if not (held := self._leases.take("leader")):
            log.info("Waiting for another batch to unmix the scene that all follow.")
        with held or self._leases.wait_for("leader"):
            self._leader = self._stored_leader()
            if self._leader is None:
                self._elect()
            elif self._leader in self._scenes:  # It may be unfinished or out of date.
                with self._leases.wait_for(_claim(self._leader)):
                    self._run_and_record(self._leader)
        share = float(self._folder.get_json(_LEADER).get("clear_share", 1))
        if self._leader and share < _CLEAR_ENOUGH:
            warning = (
                f"follows {self._leader.name}, of which only {share:.0%} is clear, so the choices may "
                "suit cloud: put a clear scene first, and pass --overwrite."
            )
            self._summary.like_warning = f"It {warning}"
            log.warning("Warning: the batch %s", warning)

    def _stored_leader(self) -> Location | None:
        """The leader of an earlier batch stays so, whatever scenes have been added since."""
        name = self._folder.get_json(_LEADER).get("result")
        store = self._folder.location.child(Path(name).name) if isinstance(name, str) else None
        is_kept = store and Folder(store).get(ROOT) is not None and not self._must_restart(store)
        return store if is_kept else None

    def _elect(self) -> None:
        """The first clear scene, or the clearest of a few. Those that were tried before it then follow it."""
        tried: dict[Location, Entry] = {}
        with ExitStack() as claims:
            for store in list(self._scenes):
                claim = claims.enter_context(self._leases.wait_for(_claim(store)))
                if (entry := self._run(store))["status"] not in HAVE_RESULTS:
                    self._record(store, entry)
                    claim.close()
                    continue
                tried[store] = entry
                if entry["clear_share"] >= _CLEAR_ENOUGH or len(tried) == _CANDIDATES:
                    break
                log.info("Only %.0f%% of it is clear, so another may lead.", 100 * entry["clear_share"])
            if not tried:
                return
            self._leader = leader = max(tried, key=lambda store: tried[store]["clear_share"])
            entry = tried.pop(leader)
            self._folder.put_json(_LEADER, {"result": leader.name, "clear_share": entry["clear_share"]})
            self._record(leader, entry)
            for store, entry in tried.items():
                self._run_and_record(store, redo=entry["status"] != "skipped")

    def _run_all(self) -> None:
        """Scenes that other batches hold are looked at again at the end, and taken over if those died."""
        self._run_unclaimed(watch=False)
        if self._scenes:
            log.info("Waiting for other batches, which hold %d of the scenes.", len(self._scenes))
        delays = pauses()
        while self._scenes:
            time.sleep(next(delays))
            self._run_unclaimed(watch=True)

    def _run_unclaimed(self, watch: bool) -> None:
        for store in list(self._scenes):
            if claim := self._leases.take(_claim(store), watch):
                with claim:
                    self._run_and_record(store)

    def _must_restart(self, store: Location) -> bool:
        """With --overwrite, batches that run together start each scene again only once between them."""
        return self._redo == "all" and not self._summary.is_fresh(store)

    def _run_and_record(self, store: Location, redo: bool = False) -> None:
        self._record(store, self._run(store, redo))

    def _run(self, store: Location, redo: bool = False) -> Entry:
        total = len(self._summary.entries)
        log.info("Scene %d of %d: %s", total - len(self._scenes) + 1, total, self._scenes[store])
        self._summary.entries[store]["status"] = "stopped"  # until there is more to say
        like = None if store == self._leader else self._leader
        redo = redo or self._redo != "none"
        return self._runner.run(self._scenes[store], store, like, self._must_restart(store), redo)

    def _record(self, store: Location, outcome: Entry) -> None:
        del self._scenes[store]
        print_entry(self._summary.entries[store] | outcome, self._runner.quiet)
        self._summary.put(store, outcome)
        if outcome["exit_code"] == exits.NO_RESOURCES and self._runner.cluster.is_lost():
            raise _ClusterLostError


def plan_batch(runner: SceneRunner, sources: Sequence[str], as_json: bool) -> str:
    """A scene that could not run is listed with its error, as it would be in the batch."""
    entries: list[Entry] = []
    plans = []
    for scene in list_scenes(sources, runner.storage):
        try:
            plans.append(runner.plan(scene))
            entries.append({"scene": str(scene), **plans[-1].figures()})
        except UnmixError as error:
            entries.append({"scene": str(scene), "error": str(error)})
    start = max((each.start_seconds for each in plans), default=0.0)  # The cluster starts only once.
    total = {
        "worker_memory": max((each.worker_memory for each in plans), default=0),
        "scratch_disk": max((each.scratch_disk for each in plans), default=0),
        "result_bytes": sum(each.result_bytes for each in plans),
        "seconds": round(start + sum(each.seconds - each.start_seconds for each in plans), 1),
    }
    if as_json:
        return json.dumps({"scenes": entries, **total}, indent=1)
    lines = [printable(f"{entry['scene']}: {_cost(entry)}") for entry in entries]
    return "\n".join([*lines, f"In all: {_cost(total)}"])


def _claim(store: Location) -> str:
    return f"scene-{store.stem}-lease"


def _cost(figures: Entry) -> str:
    return figures.get("error") or (
        f"roughly {format_seconds(figures['seconds'])}, {format_size(figures['worker_memory'])} a worker, "
        f"up to {format_size(figures['result_bytes'])} of result"
    )


def _check_places(folder: Folder, summary: Location, scenes: Sequence[Location]) -> None:
    if (folder.location.is_local and folder.location.is_file()) or folder.get(ROOT) is not None:
        raise OutputExistsError(f"{folder} is a file or a Zarr store: give -o a folder for the results")
    if format_of(folder.location) and not folder.names():  # Earlier releases made a folder of any name.
        raise InputError(
            f"-o is the folder for the results, and {folder.location.name} is a file's name: give a folder, "
            f"and afterwards run 'scene-unmix export FOLDER {folder.location.name}'"
        )
    files = [Path(file.url) for file in (summary, folder.location.child(summary.name)) if file.is_local]
    refuse_inputs(files, [scene.url for scene in scenes if scene.is_local])

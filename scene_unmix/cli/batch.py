"""A batch from its arguments to its summary, with its scenes in order."""

import json
import logging
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from scene_unmix.cli import exits
from scene_unmix.cli.batch_scenes import (
    BatchCluster,
    Unmixer,
    as_text,
    list_scenes,
    place_results,
    plan_batch,
    tell,
)
from scene_unmix.cli.batch_summary import HAVE_RESULTS, Leases, Summary, pauses
from scene_unmix.core.files import format_of, refuse_inputs
from scene_unmix.core.folder import ROOT, Folder
from scene_unmix.core.paths import Location, locate
from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.model.options import Options
from scene_unmix.readers.libraries import is_builtin
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.signals import Terminated
from scene_unmix.solver.devices import requested_device

log = logging.getLogger(__name__)

_LEADER = ".scene-unmix-like"  # names the result whose choices the others in the folder follow
_CLEAR_ENOUGH = 0.5  # of a scene; below it the choices may be those of cloud
_CANDIDATES = 3  # at most, since each that is passed over is unmixed twice


class ClusterLostError(Exception):
    """Every further scene would only wait and fail."""


@dataclass
class Turns:
    unmixer: Unmixer
    folder: Folder
    record: Summary
    scenes: dict[Location, Location]  # by store, of those that are left
    overwrite: bool
    redo_changed: bool
    quiet: bool

    def __post_init__(self) -> None:
        self._leases, self._total = Leases(self.folder), len(self.scenes)
        self._leader: Location | None = None

    def settle_leader(self) -> None:
        """Follow the folder's leader, or else make one while any other batches wait."""
        if not (held := self._leases.take("leader")):
            log.info("Waiting for another batch to unmix the scene that all follow.")
        with held or self._leases.wait_for("leader"):
            self._leader = self._stored_leader()
            if self._leader is None:
                self._elect()
            elif self._leader in self.scenes:  # It may be unfinished or out of date.
                with self._leases.wait_for(_claim(self._leader)):
                    self._do(self._leader)
        if self._leader and (share := self._stored_share()) < _CLEAR_ENOUGH:
            self.record.caution = (
                f"It follows {self._leader.name}, of which only {share:.0%} is clear, so the choices may "
                "suit cloud: put a clear scene first, and pass --overwrite."
            )
            log.warning("Warning: the batch%s", self.record.caution.removeprefix("It"))

    def _stored_leader(self) -> Location | None:
        """It stays the first, whatever scenes have come since."""
        name = self.folder.get_json(_LEADER).get("result")
        store = self.folder.location.child(Path(name).name) if isinstance(name, str) else None
        return store if store and Folder(store).get(ROOT) is not None and not self._is_due(store) else None

    def _stored_share(self) -> float:
        return float(self.folder.get_json(_LEADER).get("clear_share", 1))

    def _elect(self) -> None:
        """The first clear scene, or the clearest of a few. Those that were tried before it then follow it."""
        tried: dict[Location, dict[str, Any]] = {}
        with ExitStack() as claims:
            for store in list(self.scenes):
                claim = claims.enter_context(self._leases.wait_for(_claim(store)))
                if (entry := self._outcome(store))["status"] not in HAVE_RESULTS:
                    self._close(store, entry)
                    claim.close()
                    continue
                tried[store] = entry
                if entry["clear_share"] >= _CLEAR_ENOUGH or len(tried) == _CANDIDATES:
                    break
                log.info("Only %.0f%% of it is clear, so another may lead.", 100 * entry["clear_share"])
            if not tried:
                return
            self._leader = leader = max(tried, key=lambda store: tried[store]["clear_share"])
            self.folder.put_json(
                _LEADER, {"result": leader.name, "clear_share": tried[leader]["clear_share"]}
            )
            self._close(leader, tried.pop(leader))
            for store, entry in tried.items():
                self._do(store, redo=entry["status"] != "skipped")

    def work_off(self) -> None:
        """Scenes that other batches hold are looked at again at the end, and taken over if those died."""
        self._pass(list(self.scenes), watch=False)
        if self.scenes:
            log.info("Waiting for other batches, which hold %d of the scenes.", len(self.scenes))
        delays = pauses()
        while self.scenes:
            time.sleep(next(delays))
            self._pass(list(self.scenes), watch=True)

    def _pass(self, stores: Sequence[Location], watch: bool) -> None:
        for store in stores:
            if claim := self._leases.take(_claim(store), watch):
                with claim:
                    self._do(store)

    def _is_due(self, store: Location) -> bool:
        """With --overwrite, batches that run together start each scene again only once between them."""
        return self.overwrite and not self.record.is_fresh(store)

    def _do(self, store: Location, redo: bool = False) -> None:
        self._close(store, self._outcome(store, redo))

    def _outcome(self, store: Location, redo: bool = False) -> dict[str, Any]:
        log.info("Scene %d of %d: %s", self._total - len(self.scenes) + 1, self._total, self.scenes[store])
        self.record.entry(store)["status"] = "stopped"  # until there is more to say
        like, redo = (
            None if store == self._leader else self._leader,
            redo or self.redo_changed or self.overwrite,
        )
        return self.unmixer.outcome(self.scenes[store], store, like, self._is_due(store), redo)

    def _close(self, store: Location, outcome: dict[str, Any]) -> None:
        del self.scenes[store]
        tell(self.record.entry(store) | outcome, self.quiet)
        self.record.put(store, outcome)
        if outcome["exit_code"] == exits.NO_RESOURCES and self.unmixer.cluster.is_lost():
            raise ClusterLostError


def _claim(store: Location) -> str:
    return f"scene-{store.stem}-lease"


class Batch:
    """What would fail every scene is refused here, before anything is written."""

    def __init__(
        self,
        library: str,
        library_options: dict[str, Any],
        scene_options: dict[str, Any],
        options: dict[str, Any],
        quiet: bool,
    ) -> None:
        self._scene_options, self._options, self._quiet = scene_options, options, quiet
        self._storage = scene_options.get("storage_options")
        _from_options(Options, options)
        self._execution = _from_options(Execution, options)
        requested_device(self._execution.device, self._execution.engine)
        self._library_file = Location(library) if is_builtin(library) else locate(library, self._storage)
        self._library = open_library(library, storage_options=self._storage, **library_options)

    def plan(self, sources: Sequence[str], as_json: bool) -> str:
        scenes = list_scenes(sources, self._storage)
        figures = plan_batch(scenes, self._library, self._scene_options, self._options)
        return json.dumps(figures, indent=1) if as_json else as_text(figures)

    def run(
        self,
        sources: Sequence[str],
        output: str,
        summary: str | None,
        overwrite: bool,
        redo_changed: bool,
        like_first: bool = False,
    ) -> Summary:
        scenes, folder = list_scenes(sources, self._storage), Folder(locate(output, self._storage))
        file = locate(summary, self._storage) if summary else folder.location.child("summary.json")
        _check_places(folder, file, scenes)
        record = Summary(file, self._library_file, leases := Leases(folder))
        with leases.wait_for("names"):
            stores = dict(zip(place_results(scenes, folder), scenes, strict=True))
        record.begin(stores)
        try:
            with BatchCluster(self._execution) as cluster:
                options = self._options | {"progress": not self._quiet}
                unmixer = Unmixer(self._library, self._scene_options, options, cluster)
                turns = Turns(unmixer, folder, record, stores, overwrite, redo_changed, self._quiet)
                if like_first:
                    turns.settle_leader()
                turns.work_off()
        except ClusterLostError:
            log.error("The cluster cannot go on, so the batch stops here.")
        except BaseException as error:
            record.end(_exit_code(error))
            raise
        record.end(record.exit_code)
        return record


def _from_options(kind: type, options: dict[str, Any]) -> Any:
    return kind(**{field.name: options[field.name] for field in fields(kind) if field.name in options})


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


def _exit_code(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return exits.INTERRUPTED
    return exits.TERMINATED if isinstance(error, Terminated) else exits.exit_code(error)

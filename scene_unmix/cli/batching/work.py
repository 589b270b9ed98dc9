"""A batch's scenes one after another, each with its own outcome."""

import logging
import time
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from scene_unmix.api import unmix
from scene_unmix.cli import exits
from scene_unmix.cli.batching.cluster import BatchCluster
from scene_unmix.cli.batching.files import list_scenes, place_results
from scene_unmix.cli.batching.summary import Summary, figures
from scene_unmix.errors import ConvergenceWarning, InputError, OutputExistsError, ResultWarning
from scene_unmix.io.files.paths import Location, locate
from scene_unmix.io.files.staging import refuse_inputs
from scene_unmix.io.libraries.builtin_names import is_builtin
from scene_unmix.io.libraries.opening import open_library
from scene_unmix.io.scenes.opening import open_scene
from scene_unmix.io.text import printable
from scene_unmix.model.options import Options
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.signals import Terminated
from scene_unmix.pipeline.store.folder import ROOT, Folder
from scene_unmix.solver.engines import requested_device

log = logging.getLogger(__name__)

_LEADER = ".scene-unmix-like"  # names the result whose choices the others in the folder follow
_LISTED = 4


class _ChangedError(InputError):
    """The store holds the work of other inputs or settings."""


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
        record, outputs = Summary(file, self._library_file), place_results(scenes, folder)
        record.begin(scenes, outputs)
        leader = _leader(folder) if like_first and not overwrite else None
        work = sorted(
            zip(record.entries, scenes, outputs, strict=True), key=lambda item: not _same(item[2], leader)
        )
        try:
            with BatchCluster(self._execution) as cluster:
                for number, (entry, scene, store) in enumerate(work, 1):
                    log.info("Scene %d of %d: %s", number, len(scenes), scene)
                    started, entry["status"] = time.monotonic(), "stopped"
                    like = {} if leader is None or _same(store, leader) else {"like": leader}
                    entry |= self._outcome(
                        scene, store, cluster, self._options | like, overwrite, redo_changed
                    )
                    if like_first and leader is None and not entry["exit_code"]:
                        leader = store
                        folder.put_json(_LEADER, {"result": store.name})
                    entry["seconds"] = round(time.monotonic() - started, 2)
                    self._tell(entry)
                    if entry["exit_code"] == exits.NO_RESOURCES and cluster.is_lost():
                        log.error("The cluster cannot go on, so the batch stops here.")
                        break
                    record.write()
        except BaseException as error:
            record.write(_exit_code(error))
            raise
        record.write(record.exit_code)
        return record

    def _outcome(
        self,
        scene: Location,
        store: Location,
        cluster: BatchCluster,
        options: dict[str, Any],
        overwrite: bool,
        redo_changed: bool,
    ) -> dict[str, Any]:
        try:
            try:
                return self._unmix(scene, store, cluster, options, overwrite)
            except _ChangedError as error:
                if not redo_changed:
                    advice = f"{error}: pass --redo-changed to replace it"
                    return {"status": "changed", "exit_code": exits.BAD_INPUT, "error": advice}
                log.info("%s, so it is replaced.", error)
            return self._unmix(scene, store, cluster, options, overwrite=True)
        except Exception as error:  # Even a fault of our own must not cost the other scenes.
            code = exits.exit_code(error)
            text = f"{type(error).__name__}: {error}" if code == exits.FAILED else str(error)
            return {"status": "failed", "exit_code": code, "error": " ".join(text.split()) or "Out of memory"}

    def _unmix(
        self,
        scene: Location,
        store: Location,
        cluster: BatchCluster,
        options: dict[str, Any],
        overwrite: bool,
    ) -> dict[str, Any]:
        cube = open_scene(scene, **self._scene_options)
        before = {} if overwrite or store.is_file() else Folder(store).get_json(ROOT)
        options = options | {
            "client": cluster.client_for(cube.size),
            "progress": not self._quiet,
        }
        try:
            with warnings.catch_warnings():
                for kind in ConvergenceWarning, ResultWarning:
                    warnings.simplefilter("ignore", kind)  # `_tell` gives them, with the scene's name.
                result = unmix(
                    cube, self._library, output=store, overwrite=overwrite, resume=bool(before), **options
                )
        except InputError as error:
            reason = str(error).removeprefix(f"Cannot resume {store}, since ")
            if reason == str(error):
                raise
            raise _ChangedError(f"{store} is out of date, since {reason.rpartition(': ')[0]}") from error
        status = "done" if not before else "skipped" if before["attributes"]["complete"] else "resumed"
        like = str(options["like"]) if "like" in options else None
        return {"status": status, "exit_code": 0, "like": like, **figures(result)}

    def _tell(self, entry: dict[str, Any]) -> None:
        scene = printable(entry["scene"])
        if entry["error"]:
            click.echo(f"{entry['status']:8} {scene}: {entry['error']}", err=True)
            return
        if not self._quiet:
            click.echo(f"{entry['status']:8} {scene} -> {Path(entry['output']).name}")
            if entry["cover"]:
                shares = [f"{name} {share:.1%}" for name, share in list(entry["cover"].items())[:_LISTED]]
                more = ", ..." * (len(entry["cover"]) > _LISTED)
                flagged = entry["flagged_pixels"] / entry["pixels"]
                click.echo(
                    f"{'':8} {printable(', '.join(shares))}{more}; {flagged:.1%} of the pixels flagged"
                )
        for warning in entry["warnings"]:
            if warning["check"] == "convergence":
                click.echo(f"Warning: {scene} did not converge in {entry['rounds']} rounds", err=True)
            else:
                click.echo(f"Warning: {scene}: {warning['text']}", err=True)


def _leader(folder: Folder) -> Location | None:
    """The result that an earlier batch followed. It stays the first, whatever scenes have come since."""
    name = folder.get_json(_LEADER).get("result")
    store = folder.location.child(Path(name).name) if isinstance(name, str) else None
    return store if store and Folder(store).get(ROOT) is not None else None


def _same(store: Location, other: Location | None) -> bool:
    return other is not None and store.name == other.name


def _from_options(kind: type, options: dict[str, Any]) -> Any:
    return kind(**{field.name: options[field.name] for field in fields(kind) if field.name in options})


def _check_places(folder: Folder, summary: Location, scenes: Sequence[Location]) -> None:
    if (folder.location.is_local and folder.location.is_file()) or folder.get(ROOT) is not None:
        raise OutputExistsError(f"{folder} is a file or a Zarr store: give -o a folder for the results")
    files = [Path(file.url) for file in (summary, folder.location.child(summary.name)) if file.is_local]
    refuse_inputs(files, [scene.url for scene in scenes if scene.is_local])


def _exit_code(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return exits.INTERRUPTED
    return exits.TERMINATED if isinstance(error, Terminated) else exits.exit_code(error)

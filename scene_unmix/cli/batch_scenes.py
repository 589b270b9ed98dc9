"""The scenes of a batch: which they are, where their results go, and how each is unmixed."""

import glob
import logging
import os
import re
import time
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, count
from pathlib import Path
from typing import Any, Self

import click

from scene_unmix.api import plan, unmix
from scene_unmix.cli import exits
from scene_unmix.cli.batch_summary import Entry, figures
from scene_unmix.core.arguments import fields_among
from scene_unmix.core.folder import ROOT, Folder
from scene_unmix.core.notes import Note
from scene_unmix.core.paths import Location, locate
from scene_unmix.core.text import printable
from scene_unmix.errors import ConvergenceWarning, InputError, NoDataError, ResultWarning, UnmixError
from scene_unmix.model.options import Options
from scene_unmix.readers.libraries import is_builtin
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.readers.scenes.scene import open_scene
from scene_unmix.result.view import Result
from scene_unmix.run.cluster import connect
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.cluster.local import LocalCluster, default_workers
from scene_unmix.run.cluster.runner import WorkLostError, available_memory
from scene_unmix.solver.devices import requested_device

log = logging.getLogger(__name__)

LEDGER = ".scene-unmix-names"
_LISTED = 4
_RAW_SUFFIXES = (".img", ".dat", ".raw", ".bin", ".bil", ".bip", ".bsq")


def list_scenes(sources: Iterable[str], storage_options: Mapping[str, Any] | None) -> list[Location]:
    """Each scene once, in the order given, with `*` expanded. A pattern that matches nothing stays."""
    scenes: dict[str, Location] = {}
    for source in sources:
        place = locate(source, storage_options)
        for scene in _without_headers(_matches(place)) or [place]:
            scenes.setdefault(scene.url, scene)
    return list(scenes.values())


def _without_headers(files: list[Location]) -> list[Location]:
    """`folder/*` matches an ENVI scene twice, by its data and by its header."""
    headers = {f"{file.url}.hdr" for file in files}
    headers |= {file.parent.child(f"{file.stem}.hdr").url for file in files if file.suffix in _RAW_SUFFIXES}
    return [file for file in files if file.url not in headers]


def _matches(place: Location) -> list[Location]:
    if "*" not in place.url or place.url.startswith("http") or os.path.lexists(place.url):
        return []
    if place.is_local:
        paths = glob.glob(_only_stars(place.url), recursive=True)  # noqa: PTH207
        return [locate(path) for path in sorted(paths)]
    with Folder(place).explained("list"):
        filesystem, path = place.filesystem()
        if filesystem.exists(path):
            return []
        urls = map(filesystem.unstrip_protocol, sorted(filesystem.glob(_only_stars(path))))
        return [locate(url, place.storage_options) for url in urls]


def _only_stars(path: str) -> str:
    """A pattern in which `?` and `[` stand for themselves."""
    return "*".join(map(glob.escape, path.split("*")))


def place_results(scenes: Sequence[Location], folder: Folder) -> list[Location]:
    """A store in `folder` for each scene. A ledger there keeps its name when the batch grows or shrinks."""
    names = {key: name for key, name in folder.get_json(LEDGER).items() if _is_plain(name)}
    keys = _keys(scenes)
    new = {key: _candidates(scene) for key, scene in zip(keys, scenes, strict=True) if key not in names}
    # Some file systems ignore case.
    wanted = Counter(name.casefold() for candidates in new.values() for name in set(candidates))
    taken = {name.casefold() for name in names.values()}
    for key, candidates in new.items():
        numbered = (f"{candidates[0].removesuffix('.zarr')}-{number}.zarr" for number in count(1))
        clear = (name for name in candidates if wanted[name.casefold()] == 1)
        names[key] = next(name for name in chain(clear, numbered) if name.casefold() not in taken)
        taken.add(names[key].casefold())
    if new:
        folder.put_json(LEDGER, names)
    return [folder.location.child(names[key]) for key in keys]


def _keys(scenes: Sequence[Location]) -> list[str]:
    """A query may hold a secret, so URLs that differ only in it are told apart by their order."""
    seen: Counter[str] = Counter()
    keys = []
    for address in map(str, scenes):
        seen[address] += 1
        keys.append(address if seen[address] == 1 else f"{address}?{seen[address]}")
    return keys


def _candidates(scene: Location) -> list[str]:
    names = scene.stem, f"{scene.parent.name}-{scene.stem}", f"{scene.stem}-{scene.suffix[1:]}"
    return [re.sub(r'[\x00-\x1f\\:*?"<>|]', "_", name).strip("-.")[:200] + ".zarr" for name in names]


def _is_plain(name: object) -> bool:
    return isinstance(name, str) and name.endswith(".zarr") and not re.search(r"[/\\]", name)


class BatchCluster(ExitStack):
    """Joins the scheduler once. With no choice made, the first large scene starts workers, which stay."""

    def __init__(self, execution: Execution) -> None:
        super().__init__()
        self._execution, self._cluster = execution, execution.client

    def __enter__(self) -> Self:
        if self._cluster is None and self._execution.workers is None:
            self._cluster = connect.ambient_cluster()
        if isinstance(self._cluster, str):
            from scene_unmix.run.cluster import dask_runner

            self._cluster = dask_runner.connect(self._cluster, self._execution.wait)
            self.callback(self._cluster.close)
        return self

    def client_for(self, values: int) -> Any:
        """What to give `unmix` as its client, for a scene of this size."""
        execution = self._execution
        if self._cluster is None and execution.workers is None and values >= connect.CLUSTER_VALUES:
            workers = default_workers(execution, available_memory())
            self._cluster = self.enter_context(LocalCluster(replace(execution, workers=workers)))
        return self._cluster

    def is_lost(self) -> bool:
        """Whether every further scene would only wait and fail."""
        try:
            if isinstance(self._cluster, LocalCluster):
                self._cluster.check()
            elif self._cluster is not None:
                from scene_unmix.run.cluster.dask_runner import Connection

                workers = Connection(self._cluster, 0).ask(self._cluster.nthreads)
                return len(workers) < (self._execution.workers or 1)
        except UnmixError, WorkLostError, OSError:
            return True
        return False


class SceneRunner:
    """The library, options and cluster that all scenes share. What would fail them all is refused at once."""

    def __init__(
        self, library: str, library_options: dict[str, Any], scene_options: dict[str, Any], **options: Any
    ) -> None:
        self._scene_options, self._options, self.quiet = scene_options, options, not options["progress"]
        self.storage = scene_options.get("storage_options")
        Options(**fields_among(Options, options))
        execution = Execution(**fields_among(Execution, options))
        requested_device(execution.device, execution.engine)
        self.cluster = BatchCluster(execution)
        self.library_file = Location(library) if is_builtin(library) else locate(library, self.storage)
        self._library = open_library(library, storage_options=self.storage, **library_options)

    def plan(self, scene: Location) -> Any:
        return plan(open_scene(scene, **self._scene_options), self._library, **self._options)

    def run(
        self, scene: Location, store: Location, like: Location | None, overwrite: bool, redo_changed: bool
    ) -> Entry:
        """The scene's entry in the summary, which also holds any error."""
        started = time.monotonic()
        try:
            try:
                entry = self._unmix(scene, store, like, overwrite)
            except InputError as error:
                if error.code != "changed" or not redo_changed:
                    raise
                log.info("%s is out of date, since %s, so it is replaced.", store, error.fields["reason"])
                entry = self._unmix(scene, store, like, overwrite=True)
        except Exception as error:  # Even a fault of our own must not cost the other scenes.
            entry = _without_result(error, store)
        return entry | {"seconds": round(time.monotonic() - started, 2)}

    def _unmix(self, scene: Location, store: Location, like: Location | None, overwrite: bool) -> Entry:
        cube = open_scene(scene, **self._scene_options)
        before = {} if overwrite or store.is_file() else Folder(store).get_json(ROOT)
        options: dict[str, Any] = self._options | {
            "client": self.cluster.client_for(cube.size),
            "output": store,
        }
        if like:
            options["like"] = like
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("ignore", ConvergenceWarning)  # It is among the result's checks.
            warnings.simplefilter("always", ResultWarning)
            result = unmix(cube, self._library, overwrite=overwrite, resume=bool(before), **options)
        status = "done" if not before else "skipped" if before["attributes"]["complete"] else "resumed"
        followed = str(options["like"]) if "like" in options else None
        notes = [getattr(item.message, "note", None) or Note("run", str(item.message)) for item in heard]
        return {"status": status, "exit_code": 0, "like": followed, **figures(Result(result), notes)}


def _without_result(error: Exception, store: Location) -> Entry:
    if isinstance(error, NoDataError):
        return {"status": "empty", "exit_code": 0, "pixels": 0}
    code, text = exits.exit_code(error), " ".join(str(error).split())
    if isinstance(error, InputError) and error.code == "changed":
        text = f"{store} is out of date, since {error.fields['reason']}: pass --redo-changed to replace it"
        return {"status": "changed", "exit_code": code, "error": text}
    text = f"{type(error).__name__}: {text}" if code == exits.FAILED else text
    return {"status": "failed", "exit_code": code, "error": text or "Out of memory"}


def print_entry(entry: Entry, quiet: bool) -> None:
    scene = printable(entry["scene"])
    if reason := entry["error"] or (entry["status"] == "empty" and "every pixel is masked or has no data"):
        click.echo(f"{entry['status']:8} {scene}: {reason}", err=True)
        return
    if not quiet:
        click.echo(f"{entry['status']:8} {scene} -> {Path(entry['output']).name}")
        if entry["cover"]:
            shares = [f"{name} {share:.1%}" for name, share in list(entry["cover"].items())[:_LISTED]]
            more = ", ..." * (len(entry["cover"]) > _LISTED)
            flagged = entry["flagged_pixels"] / entry["pixels"]
            click.echo(f"{'':8} {printable(', '.join(shares))}{more}; {flagged:.1%} of the pixels flagged")
    for warning in entry["warnings"]:
        if warning["check"] == "convergence":
            click.echo(f"Warning: {scene} did not converge in {entry['rounds']} rounds", err=True)
        else:
            click.echo(f"Warning: {scene}: {warning['text']}", err=True)

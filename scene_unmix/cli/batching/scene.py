"""One scene of a batch: unmixed, or found done, and whatever happens put down as an entry of the summary."""

import logging
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from scene_unmix.api import unmix
from scene_unmix.cli import exits
from scene_unmix.cli.batching.cluster import BatchCluster
from scene_unmix.cli.batching.summary import figures
from scene_unmix.errors import ConvergenceWarning, InputError, NoDataError, ResultWarning
from scene_unmix.io.files.paths import Location
from scene_unmix.io.scenes.opening import open_scene
from scene_unmix.io.text import printable
from scene_unmix.pipeline.store.folder import ROOT, Folder

log = logging.getLogger(__name__)

_LISTED = 4


class _ChangedError(InputError):
    """The store holds the work of other inputs or settings."""


@dataclass(frozen=True)
class Unmixer:
    """What is the same for every scene."""

    library: Any
    scene_options: dict[str, Any]
    options: dict[str, Any]
    cluster: BatchCluster

    def outcome(
        self, scene: Location, store: Location, like: Location | None, overwrite: bool, redo_changed: bool
    ) -> dict[str, Any]:
        started = time.monotonic()
        try:
            try:
                entry = self._unmix(scene, store, like, overwrite)
            except _ChangedError as error:
                if not redo_changed:
                    raise
                log.info("%s, so it is replaced.", error)
                entry = self._unmix(scene, store, like, overwrite=True)
        except Exception as error:  # Even a fault of our own must not cost the other scenes.
            entry = _without_result(error)
        return entry | {"seconds": round(time.monotonic() - started, 2)}

    def _unmix(
        self, scene: Location, store: Location, like: Location | None, overwrite: bool
    ) -> dict[str, Any]:
        cube = open_scene(scene, **self.scene_options)
        before = {} if overwrite or store.is_file() else Folder(store).get_json(ROOT)
        options = self.options | {"client": self.cluster.client_for(cube.size)}
        if like:
            options["like"] = like
        try:
            with warnings.catch_warnings(record=True) as heard:
                warnings.simplefilter("ignore", ConvergenceWarning)  # It is among the result's checks.
                warnings.simplefilter("always", ResultWarning)
                result = unmix(
                    cube, self.library, output=store, overwrite=overwrite, resume=bool(before), **options
                )
        except InputError as error:
            reason = str(error).removeprefix(f"Cannot resume {store}, since ")
            if reason == str(error):
                raise
            raise _ChangedError(f"{store} is out of date, since {reason.rpartition(': ')[0]}") from error
        status = "done" if not before else "skipped" if before["attributes"]["complete"] else "resumed"
        followed = str(options["like"]) if "like" in options else None
        entry = {"status": status, "exit_code": 0, "like": followed, **figures(result)}
        checked = {warning["text"] for warning in entry["warnings"]}
        for text in dict.fromkeys(str(warning.message) for warning in heard):
            if text not in checked:
                entry["warnings"].append({"check": "run", "text": text})
        return entry


def _without_result(error: Exception) -> dict[str, Any]:
    if isinstance(error, NoDataError):
        return {"status": "empty", "exit_code": 0, "pixels": 0}
    code, text = exits.exit_code(error), " ".join(str(error).split())
    if isinstance(error, _ChangedError):
        return {"status": "changed", "exit_code": code, "error": f"{text}: pass --redo-changed to replace it"}
    text = f"{type(error).__name__}: {text}" if code == exits.FAILED else text
    return {"status": "failed", "exit_code": code, "error": text or "Out of memory"}


def tell(entry: dict[str, Any], quiet: bool) -> None:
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

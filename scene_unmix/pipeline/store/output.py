"""The output store through a run: checked, claimed, marked unfinished, and completed in one step."""

import contextlib
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from scene_unmix.errors import InputError, OutputExistsError, ResourceError
from scene_unmix.io.files.paths import Location
from scene_unmix.io.results import inventory
from scene_unmix.io.results.opening import FORMAT_VERSION, READABLE_VERSIONS
from scene_unmix.model.options import Options
from scene_unmix.pipeline.planning.sizes import format_size
from scene_unmix.pipeline.store import checkpoint, lease
from scene_unmix.pipeline.store.folder import ROOT, Folder
from scene_unmix.pipeline.store.layers import STORED

RECORDS = "date_records"  # the folder by which a series is carried on


class Output:
    """`stamp` holds the attributes that tell whether another run has the same inputs and settings."""

    def __init__(self, location: Location, stamp: dict[str, Any], overwrite: bool, resume: bool) -> None:
        self.folder, self._stamp = Folder(location), stamp
        self._overwrite, self._resume = overwrite, resume
        self.lease = lease.Lease(self.folder)
        self._made_folder = self._begun = False

    def check(self, inputs: Iterable[Location] = ()) -> bool:
        """Refuse an output that must not be written. Returns whether this very result is there already."""
        location = self.folder.location
        for source in inputs:
            if _contains(location, source) or _contains(source, location):
                raise OutputExistsError(f"The output {location} overlaps the input {source}: choose another")
        if location.is_local and os.path.lexists(location.url) and not location.is_dir():
            raise OutputExistsError(
                f"{location} exists and is not a scene-unmix result: choose another output"
            )
        if not [name for name in self.folder.names() if name != lease.FILE and not name.endswith(".partial")]:
            return False
        attrs = self.folder.get_json(ROOT).get("attributes")
        if (
            not isinstance(attrs, dict)
            or not {"format_version", "complete", "scene_unmix_version"} <= attrs.keys()
        ):
            raise OutputExistsError(
                f"{location} exists and is not a scene-unmix result: choose another output"
            )
        if self._resume:
            self._check_unchanged(attrs)
            return bool(attrs["complete"])
        if self._overwrite:
            return False
        if attrs["complete"]:
            add = "--resume to add dates to it, or " * ("dates" in attrs)
            raise OutputExistsError(f"{location} already exists: pass {add}--overwrite to replace it")
        raise OutputExistsError(
            f"{location} already exists, from a run that is unfinished or still going: "
            "pass --resume to carry on, or --overwrite to start again"
        )

    def _check_unchanged(self, attrs: dict[str, Any]) -> None:
        # An option newer than the store had its default there.
        before = json.loads(json.dumps(asdict(Options()))) | json.loads(attrs.get("options", "{}"))
        # An earlier model's run starts again, so it does not matter that some sensors are now read better.
        restarts = attrs["format_version"] in (1, 2) and not attrs["complete"] and not before["model"]
        changes = [
            f"the {name} has changed"
            for name in ("scene", "library")[restarts:]
            if attrs.get(f"{name}_identity") != self._stamp[f"{name}_identity"]
        ]
        now = json.loads(self._stamp["options"])
        changes += [
            f"the setting {name} has changed from {str(before.get(name))[:60]} to {str(value)[:60]}"
            for name, value in now.items()
            if before.get(name) != value
        ]
        if attrs["format_version"] not in READABLE_VERSIONS:
            changes = [f"it has the newer format of scene-unmix {attrs['scene_unmix_version']}"]
        if changes:
            raise InputError(
                f"Cannot resume {self.folder}, since {changes[0]}: pass --overwrite to start again"
            )

    def __enter__(self) -> Self:
        """Claim the store. What it holds stays as it is until `begin`."""
        location = self.folder.location
        try:
            if location.is_local and not location.is_dir():
                with self.folder.explained("create"):
                    Path(location.url).mkdir(parents=True, exist_ok=True)
                self._made_folder = True
            self.lease.acquire()
        except BaseException:
            self.lease.release()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        advised = isinstance(error, OutputExistsError) or re.search("--resume|--overwrite", str(error))
        if error and self._begun and not advised:
            error.add_note("The output is unfinished; --resume carries on.")
        self.lease.release()
        if self._made_folder:
            with contextlib.suppress(OSError):
                Path(self.folder.location.url).rmdir()  # Only succeeds if the run never began.

    def begin(self, size: int, keep_maps: bool = False) -> None:
        """Mark the store unfinished, and clear out any earlier result. Files of the user's own stay."""
        if self.folder.location.is_local and not self._overwrite and not self._resume:
            free = shutil.disk_usage(self.folder.location.url).free
            if free < size / 4:  # Even maps that are mostly zero seldom compress further.
                raise ResourceError(
                    f"The result needs up to {format_size(size)} and the disk of {self.folder} has "
                    f"{format_size(free)} free: make room, or choose another output"
                )
        self.lease.confirm()
        old = [
            name for name in self.folder.names() if self._is_ours(name) and not (keep_maps and name in STORED)
        ]
        if old:
            self.folder.check_deletable()  # While the earlier result is still whole
        if not self._resume:  # First, so that an old checkpoint never lies under the new stamp.
            self.folder.remove(checkpoint.FOLDER)
        attrs = {"format_version": FORMAT_VERSION, "complete": False, **self._stamp}
        self.folder.put_json(ROOT, {"zarr_format": 3, "node_type": "group", "attributes": attrs})
        self._begun = True
        for name in old:
            self.folder.remove(name)

    def _is_ours(self, name: str) -> bool:
        if name in (*STORED, inventory.GROUP, RECORDS):
            return True
        return self.folder.child(name).get_json(ROOT).get("node_type") == "array"

    def complete(self, files: dict[str, bytes]) -> None:
        """Write the metadata. The root's comes last, and turns the store into a result."""
        files = files | inventory.record(files[ROOT], lambda array: self._chunk_files(array, files))
        self.lease.confirm()
        for name, data in files.items():
            if name != ROOT:
                self.folder.put(name, data)
        self.folder.put(ROOT, files[ROOT], durable=True)
        self._begun = False
        self.tidy()

    def _chunk_files(self, array: str, coming: Iterable[str]) -> Iterator[str]:
        """Those about to be written, or else those that workers wrote, listed a part at a time."""
        if own := [name for name in coming if name.startswith(f"{array}/c")]:
            yield from own
            return
        chunks = self.folder.child(f"{array}/c")
        for part in chunks.names():
            below = chunks.child(part).files()
            yield from (f"{array}/c/{part}/{name}" for name in below)

    def tidy(self) -> None:
        checkpoint.discard(self.folder, checkpoint.FOLDER)


def _contains(outer: Location, inner: Location) -> bool:
    first, second = (os.path.realpath(item.url) if item.is_local else str(item) for item in (outer, inner))
    return Path(second).is_relative_to(first)

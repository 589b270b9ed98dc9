"""The output store through a run: checked, claimed, marked unfinished, and completed in one step.

Each date of a series has a slot along `time`, and a record that is written once its maps are. Slots are in
the order in which dates were added, so an earlier date moves no file. The metadata are made from the records
at the end, and until then the dates that were there before can still be opened.
"""

import contextlib
import json
import math
import os
import shutil
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from scene_unmix.core import lease
from scene_unmix.core.folder import ROOT, Folder
from scene_unmix.core.paths import REQUESTS_AT_ONCE, Location
from scene_unmix.core.text import format_size
from scene_unmix.errors import InputError, OutputExistsError, ResourceError, UnmixError
from scene_unmix.model.options import Options
from scene_unmix.readers.scenes.variables import as_json
from scene_unmix.result.schema import FORMAT_VERSION, MAPS, READABLE_VERSIONS, Attributes
from scene_unmix.result.store import GROUP, record_inventory
from scene_unmix.run import checkpoint
from scene_unmix.run.checkpoint import Checkpoints, dump_record, load_record

SERIES = "series"  # stands for the scene's identity: the dates have theirs in their records
RECORDS = "date_records"  # the folder by which a series is carried on
_COMMON = "common.npz"

Records = dict[Any, xr.Dataset]  # of the dates that are done, by their times, in the order of their slots


class Output:
    """`stamp` holds the attributes that tell whether another run has the same inputs and settings."""

    def __init__(self, location: Location, stamp: dict[str, Any], overwrite: bool, resume: bool) -> None:
        self.folder, self._stamp = Folder(location), stamp
        self._overwrite, self.resume = overwrite, resume
        self.lease = lease.Lease(self.folder)
        self._made_folder = self.unfinished = False

    def check(self, inputs: Iterable[Location] = ()) -> bool:
        """Refuse an output that must not be written. Returns whether this very result is there already."""
        location = self.folder.location
        for source in inputs:
            if _contains(location, source) or _contains(source, location):
                raise OutputExistsError(f"The output {location} overlaps the input {source}: choose another")
        foreign = f"{location} exists and is not a scene-unmix result: choose another output"
        if location.is_local and os.path.lexists(location.url) and not location.is_dir():
            raise OutputExistsError(foreign)
        if all(name == lease.FILE or name.endswith(".partial") for name in self.folder.names()):
            return False
        attrs = self.folder.get_json(ROOT).get("attributes")
        marks = {"format_version", "complete", "scene_unmix_version"}
        if not isinstance(attrs, dict) or not marks <= attrs.keys():
            raise OutputExistsError(foreign)
        if self.resume:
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
            raise cannot_resume(self.folder, changes[0])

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
        advised = isinstance(error, UnmixError) and error.fields.get("advised")  # It says how to go on.
        if error and self.unfinished and not (advised or isinstance(error, OutputExistsError)):
            error.add_note("The output is unfinished; --resume carries on.")
        self.lease.release()
        if self._made_folder:
            with contextlib.suppress(OSError):
                Path(self.folder.location.url).rmdir()  # Only succeeds if the run never began.

    def begin(self, size: int, keep: Collection[str] = ()) -> None:
        """Mark the store unfinished, and clear out any earlier result. Files of the user's own stay."""
        if self.folder.location.is_local and not self._overwrite and not self.resume:
            free = shutil.disk_usage(self.folder.location.url).free
            if free < size / 4:  # Even maps that are mostly zero seldom compress further.
                raise ResourceError(
                    f"The result needs up to {format_size(size)} and the disk of {self.folder} has "
                    f"{format_size(free)} free: make room, or choose another output"
                )
        self.lease.confirm()
        old = [name for name in self.folder.names() if name not in keep and self._is_ours(name)]
        if old:
            self.folder.check_deletable()  # While the earlier result is still whole
        if not self.resume:  # First, so that an old checkpoint never lies under the new stamp.
            self.folder.remove(checkpoint.FOLDER)
        attrs = {"format_version": FORMAT_VERSION, "complete": False, **self._stamp}
        self.folder.put_json(ROOT, {"zarr_format": 3, "node_type": "group", "attributes": attrs})
        self.unfinished = True
        for name in old:
            self.folder.remove(name)

    def _is_ours(self, name: str) -> bool:
        if name in (*MAPS, GROUP, RECORDS):
            return True
        return self.folder.child(name).get_json(ROOT).get("node_type") == "array"

    def complete(self, files: dict[str, bytes]) -> None:
        """Write the metadata. The root's comes last, and turns the store into a result."""
        files = files | record_inventory(files[ROOT], lambda array: self._chunk_files(array, files))
        self.lease.confirm()
        for name, data in files.items():
            if name != ROOT:
                self.folder.put(name, data)
        self.folder.put(ROOT, files[ROOT], durable=True)
        self.unfinished = False
        self.tidy()

    def _chunk_files(self, array: str, coming: Iterable[str]) -> Iterator[str]:
        """Those about to be written, or else those that workers wrote, listed a part at a time."""
        if own := [name for name in coming if name.startswith(f"{array}/c")]:
            yield from own
            return
        chunks = self.folder.child(f"{array}/c")
        for part in chunks.names():
            yield from (f"{array}/c/{part}/{name}" for name in chunks.child(part).files())

    def tidy(self) -> None:
        checkpoint.discard(self.folder, checkpoint.FOLDER)

    def checkpoints(self, date: str = "") -> Checkpoints:
        """Each date of a series has its own, under a name that no other date or file has."""
        return Checkpoints(self.folder.child(f"{checkpoint.FOLDER}/{date}".rstrip("/")), self.lease.confirm)

    def stored_dates(self) -> tuple[xr.Dataset | None, Records]:
        """The common part of a series, if one was begun, and the record of each date that is done."""
        names, listed = set(self.folder.child(RECORDS).names()), self.listed_dates
        if not self.resume or (_COMMON not in names and not listed):
            return None, {}
        count = max(sum(name.startswith("date-") for name in names), listed)
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            common, *dates = pool.map(self._read, [_COMMON, *(f"date-{slot}.npz" for slot in range(count))])
        return common, {date["time"].values[()]: date for date in dates}

    @property
    def listed_dates(self) -> int:
        """How many dates the result has, as it can be opened now."""
        return stored_attributes(self.folder).dates

    def begin_series(self, size: int, common: xr.Dataset) -> None:
        self.begin(size)
        self.folder.put_json(f"{RECORDS}/{ROOT}", {"zarr_format": 3, "node_type": "group", "attributes": {}})
        self._write(_COMMON, common)

    def add_date(self, slot: int, record: xr.Dataset) -> None:
        self.lease.confirm()
        if self.resume and not record.data_vars:
            self._clear_slots(slot, slot + 1)
        self._write(f"date-{slot}.npz", record)

    def end_series(self, dates: int) -> None:
        """Take the old metadata away, for `complete` to write anew. The maps and the records stay."""
        self._clear_slots(dates, math.inf)
        self.begin(0, keep=[*MAPS, RECORDS])

    def _clear_slots(self, first: int, stop: float) -> None:
        """A broken run may have left maps in slots that no date will write over."""
        self.lease.confirm()
        for name in MAPS.keys() & self.folder.names():
            chunks = self.folder.child(f"{name}/c")
            for slot in chunks.names():
                if slot.isdecimal() and first <= int(slot) < stop:
                    chunks.remove(slot)

    def _write(self, name: str, record: xr.Dataset) -> None:
        variables = {
            str(key): {
                "dims": item.dims,
                "values": item.values.astype(str) if item.dtype.kind in "OT" else np.asarray(item.values),
                "attrs": json.dumps(as_json(item.attrs)),
            }
            for key, item in record.variables.items()
        }
        parts = {"variables": variables, "coords": list(record.coords), "attrs": json.dumps(record.attrs)}
        self.folder.put(f"{RECORDS}/{name}", dump_record(parts), durable=True)

    def _read(self, name: str) -> xr.Dataset:
        try:
            parts = load_record(self.folder.get(f"{RECORDS}/{name}") or b"")
            variables = {}
            for key, item in parts["variables"].items():
                values = item["values"].astype(object) if item["values"].dtype.kind == "U" else item["values"]
                variables[key] = item["dims"], values, json.loads(item["attrs"])
            return xr.Dataset(variables, attrs=json.loads(parts["attrs"])).set_coords(list(parts["coords"]))
        except checkpoint.UNREADABLE as error:
            raise InputError(
                f"Dates cannot be added to {self.folder}, as its file {RECORDS}/{name} is missing or "
                "damaged: give them another output, with like= (--like) set to this one"
            ) from error


def stored_attributes(folder: Folder) -> Attributes:
    attrs = None if folder.location.is_file() else folder.get_json(ROOT).get("attributes")
    return Attributes.of(attrs if isinstance(attrs, dict) else {})


def cannot_resume(store: object, reason: str, fix: str = "") -> InputError:
    message = f"Cannot resume {store}, since {reason}: {fix}pass --overwrite to start again"
    return InputError(message, code="changed", reason=reason, advised=True)


def _contains(outer: Location, inner: Location) -> bool:
    first, second = (os.path.realpath(item.url) if item.is_local else str(item) for item in (outer, inner))
    return Path(second).is_relative_to(first)

"""A series' store. Each date has a slot along `time`, and a record that is written once its maps are.

Slots are in the order in which dates were added, so an earlier date moves no file. The result's metadata are
made from the records at the end, and until then the dates that were there before can still be opened.
"""

import copy
import json
import math
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.files.paths import REQUESTS_AT_ONCE, Location
from scene_unmix.io.scenes.arrays.entries import plain
from scene_unmix.pipeline.store import checkpoint
from scene_unmix.pipeline.store.folder import ROOT, Folder
from scene_unmix.pipeline.store.layers import STORED, Layer
from scene_unmix.pipeline.store.output import RECORDS, Output
from scene_unmix.pipeline.store.records import dump_record, load_record

SERIES = "series"  # stands for the scene's identity: the dates have theirs in their records
_COMMON = "common.npz"


def holds_series(location: Location) -> bool:
    attrs = Folder(location).get_json(ROOT).get("attributes") if not location.is_file() else None
    return isinstance(attrs, dict) and attrs.get("scene_identity") == SERIES


def stored_layer(layer: Layer) -> Layer:
    """A tile's planes share a file on every date, whichever of them that date needs."""
    return replace(layer, sharded=len(layer.dims) == 3)


@dataclass(frozen=True)
class DateFolder(Folder):
    """The store as one date's tiles see it: their chunks go to its slot."""

    slot: int

    def put(self, name: str, data: Any, durable: bool = False) -> None:
        super().put(name.replace("/c/", f"/c/{self.slot}/", 1), data, durable)

    def get(self, name: str) -> bytes | None:
        return super().get(name.replace("/c/", f"/c/{self.slot}/", 1))


@dataclass(frozen=True)
class _CheckpointFolder(Folder):
    """The store as one date's rounds see it, so that no date finds another's checkpoint."""

    date: str

    def child(self, name: str) -> Folder:
        return super().child(f"{name}/{self.date}" if name == checkpoint.FOLDER else name)


class SeriesOutput(Output):
    _keeps_dates = False

    def stored(self) -> tuple[xr.Dataset | None, list[xr.Dataset]]:
        """The common part, if the series was begun, and the record of each date that is done."""
        names, listed = set(self.folder.child(RECORDS).names()), self.listed_dates
        if not self._resume or (_COMMON not in names and not listed):
            return None, []
        count = max(sum(name.startswith("date-") for name in names), listed)
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            common, *dates = pool.map(self._read, [_COMMON, *(f"date-{slot}.npz" for slot in range(count))])
        return common, dates

    @property
    def listed_dates(self) -> int:
        """How many dates the result has, as it can be opened now."""
        return int(self.folder.get_json(ROOT).get("attributes", {}).get("dates", 0))

    def start(self, common: xr.Dataset, size: int) -> None:
        self.begin(size)
        self.folder.put_json(f"{RECORDS}/{ROOT}", {"zarr_format": 3, "node_type": "group", "attributes": {}})
        self._write(_COMMON, common)

    def carry_on(self) -> None:
        self._begun = True

    def _clear_from(self, first: int, stop: float = math.inf) -> None:
        """A broken run may have left maps in slots that no date will write over."""
        self.lease.confirm()
        for name in STORED.intersection(self.folder.names()):
            chunks = self.folder.child(f"{name}/c")
            for slot in chunks.names():
                if slot.isdecimal() and first <= int(slot) < stop:
                    chunks.remove(slot)

    def for_checkpoints(self, date: str) -> Output:
        own = copy.copy(self)
        own.folder = _CheckpointFolder(self.folder.location, date)
        return own

    def add(self, slot: int, record: xr.Dataset) -> None:
        self.lease.confirm()
        if self._resume and not record.data_vars:
            self._clear_from(slot, slot + 1)
        self._write(f"date-{slot}.npz", record)

    def renew(self, files: dict[str, bytes], dates: int) -> None:
        """Put new metadata in place of the old. The maps and the records stay."""
        self._keeps_dates = True
        self._clear_from(dates)
        self.begin(0)
        self.complete(files)

    def _is_ours(self, name: str) -> bool:
        return not (self._keeps_dates and name in (*STORED, RECORDS)) and super()._is_ours(name)

    def _write(self, name: str, record: xr.Dataset) -> None:
        variables = {
            str(key): {
                "dims": item.dims,
                "values": item.values.astype(str) if item.dtype.kind in "OT" else np.asarray(item.values),
                "attrs": json.dumps(plain(item.attrs)),
            }
            for key, item in record.variables.items()
        }
        parts = {"variables": variables, "coords": list(record.coords), "attrs": json.dumps(record.attrs)}
        self.folder.put(f"{RECORDS}/{name}", dump_record(parts), durable=True)

    def _read(self, name: str) -> xr.Dataset:
        try:
            parts = load_record(self.folder.get(f"{RECORDS}/{name}") or b"")
            variables = {
                key: (
                    item["dims"],
                    item["values"].astype(object) if item["values"].dtype.kind == "U" else item["values"],
                    json.loads(item["attrs"]),
                )
                for key, item in parts["variables"].items()
            }
            return xr.Dataset(variables, attrs=json.loads(parts["attrs"])).set_coords(list(parts["coords"]))
        except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"Dates cannot be added to {self.folder}, as its file {RECORDS}/{name} is missing or "
                "damaged: give them another output, with like= (--like) set to this one"
            ) from error

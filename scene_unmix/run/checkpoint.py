"""Checkpoints. Workers write a new folder, and only then does the manifest name it."""

import contextlib
import io
import json
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from scene_unmix.core.folder import Folder
from scene_unmix.core.notes import warn
from scene_unmix.core.windows import size_of, within
from scene_unmix.errors import InputError, ResourceError
from scene_unmix.model.recipe import Settled
from scene_unmix.result.schema import FLAGS
from scene_unmix.result.tally import Tally
from scene_unmix.run.rounds import Rounds
from scene_unmix.run.scratch import Place
from scene_unmix.run.sink import Sink
from scene_unmix.run.tasks import Common, Job, State, Tiling, keep_state
from scene_unmix.run.tile_maps import Finished
from scene_unmix.solver.shared import Broadcast, History, Multipliers, Shared

FOLDER = "checkpoint"
FORMAT_VERSION = 3  # Formats 1 and 2 have the same states, of another default model.
_MANIFEST, _RECIPE = "manifest.json", "recipe.npz"
UNREADABLE = ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile  # raised by a damaged record
# These tags and the classes' field names are the checkpoint format: a new field needs a default.
_TAGS: dict[type, str] = {History: "history", Multipliers: "multipliers", Shared: "shared", Tally: "sums"}


@dataclass(frozen=True)
class Checkpoint:
    folder: Folder
    round: int  # 0 for a clean scene, whose checkpoint holds a receipt for each stored tile
    grid: Tiling
    version: int = FORMAT_VERSION

    def _read(self, name: str, parse: Callable[[bytes], Any]) -> Any:
        try:
            return parse(self.folder.get(name) or b"")
        except UNREADABLE as error:
            raise _damaged(self.folder.child(name)) from error

    def save(self, files: dict[str, Any]) -> ResourceError | None:
        """A failure is returned, so that no task is still writing when the client clears up after it."""
        try:
            for name, data in files.items():
                self.folder.put(name, data, durable=True)
        except ResourceError as error:
            return error
        return None

    def settled(self) -> Settled:
        return Settled(*self._read(_RECIPE, load_record)) if self.version > 2 else Settled(None, (), 0)

    def note_tile(self, index: int, done: Finished) -> None:
        receipt = {"tally": done.tally, "checksum": done.checksum, "files": done.files}
        self.folder.put(self.tile_file(index), dump_record(receipt))

    def stored_tile(self, index: int, sink: Sink) -> Finished | None:
        """If its receipt and its files are as they were written."""
        with contextlib.suppress(InputError):
            receipt = self._read(self.tile_file(index), load_record)
            if sink.holds(receipt["files"]):
                return Finished(receipt["tally"], checksum=receipt.get("checksum"))
        return None

    def common(self, job: Job) -> Common:
        return Common(Broadcast(job.problem, self._read("shared.npz", load_record)))

    def array(self, file: str, name: str) -> np.ndarray:
        return self._read(file, lambda data: np.load(io.BytesIO(data), allow_pickle=False)[name])

    def tile_file(self, index: int) -> str:
        return "tile-{}-{}.npz".format(*self.grid.position(index))

    def restore(self, rounds: Rounds) -> None:
        """Carry on from here. The new futures depend on no earlier round, so the scheduler forgets those."""
        rounds.forget()
        states = rounds.per_tile(load_state, lambda index: (self, index, rounds.plan.state_places[index]))
        rounds.adopt(states, rounds.once(self.common, rounds.job))


@dataclass(frozen=True)
class Checkpoints:
    """The folder that holds the one valid checkpoint of a scene, or of a date."""

    folder: Folder
    confirm: Callable[[], None]  # raises if the store is no longer this run's

    def find(self) -> Checkpoint | None:
        folder = self.folder
        if folder.get(_MANIFEST) is None:
            return None
        manifest = folder.get_json(_MANIFEST)
        if (version := manifest.get("format_version", FORMAT_VERSION)) not in range(1, FORMAT_VERSION + 1):
            raise _unusable(f"The checkpoint in {folder.location.parent} has another format")
        try:
            (rows, cols), (height, width) = map(int, manifest["shape"]), map(int, manifest["tile"])
            if manifest["name"] not in folder.names() or min(rows, cols, height, width) < 1:
                raise ValueError
            grid = Tiling((rows, cols), (height, width))
            checkpoint = Checkpoint(folder.child(manifest["name"]), int(manifest["round"]), grid, version)
        except KeyError, TypeError, ValueError:
            raise _damaged(folder.child(_MANIFEST)) from None
        # The default model has changed since formats 1 and 2. The paper's model is as it was.
        if version < 3 and b'"kind": "constrained"' not in checkpoint.array(_RECIPE, "json").tobytes():
            text = "The model has changed since the checkpoint was written, so the run starts again."
            warn("model_changed", text)
            return None
        return checkpoint

    def write(self, rounds: Rounds, number: int) -> Checkpoint:
        """Save the state after round `number`."""
        self.confirm()
        self._remove_all_but(self.folder.get_json(_MANIFEST).get("name"))
        new = Checkpoint(self.folder.child(f"round-{number}-{uuid.uuid4().hex[:8]}"), number, rounds.grid)
        saved = rounds.per_tile(save_state, lambda index: (new, index, rounds.states[index]))
        failures = rounds.runner.gather([*saved, rounds.once(save_common, rounds.job, new, rounds.common)])
        if failure := next(filter(None, failures), None):
            discard(self.folder, new.folder.location.name)
            raise failure
        self.confirm()
        return self._commit(new)

    def begin_pass(self, job: Job) -> Checkpoint:
        new = Checkpoint(self.folder.child(f"pass-{uuid.uuid4().hex[:8]}"), 0, job.grid)
        new.folder.put(_RECIPE, dump_record(Settled.of(job.recipe)), durable=True)
        return self._commit(new)

    def _commit(self, new: Checkpoint) -> Checkpoint:
        name = new.folder.location.name
        manifest = {"name": name, "round": new.round, "shape": new.grid.shape, "tile": new.grid.tile}
        self.folder.put_json(_MANIFEST, {"format_version": FORMAT_VERSION, **manifest})
        self._remove_all_but(name)
        return new

    def _remove_all_but(self, kept: str | None) -> None:
        for name in self.folder.names():
            if name not in (kept, _MANIFEST):
                discard(self.folder, name)


def _damaged(file: Folder) -> InputError:
    return _unusable(f"The checkpoint file {file} is missing or damaged")


def _unusable(reason: str) -> InputError:
    return InputError(f"{reason}: pass --overwrite to start again", advised=True)


def discard(folder: Folder, name: str) -> None:
    """Delete what nothing will read again. If it stays, it only takes up room."""
    try:
        folder.remove(name)
    except ResourceError as error:
        warn("checkpoint_stays", f"{error}. An old checkpoint stays there, and may be deleted.")


def save_state(job: Job, checkpoint: Checkpoint, index: int, state: State) -> ResourceError | None:
    file = io.BytesIO()
    np.savez(file, state=np.ascontiguousarray(state.planes.on_host()))  # A zip file carries a checksum.
    return checkpoint.save({checkpoint.tile_file(index): file.getvalue()})


def save_common(job: Job, checkpoint: Checkpoint, common: Common) -> ResourceError | None:
    records = {_RECIPE: Settled.of(job.recipe), "shared.npz": common.broadcast.shared}
    return checkpoint.save({name: dump_record(value) for name, value in records.items()})


def load_state(job: Job, checkpoint: Checkpoint, index: int, place: Place) -> State:
    """The checkpoint may have been written with other tiles."""
    window = job.grid.window(index)
    height, width = size_of(window)
    planes = np.empty((height, job.problem.planes.count, width), np.float32)
    for source in checkpoint.grid.covering(window):
        saved = checkpoint.grid.window(source)
        (rows, cols), (down, across) = within(saved, window), within(window, saved)
        planes[rows, :, cols] = checkpoint.array(checkpoint.tile_file(source), "state")[down, :, across]
    return keep_state(job, index, planes, None, place)


def dump_record(value: Any) -> bytes:
    """Dataclasses as JSON and plain arrays in one .npz file. Reading one runs no code from it."""
    arrays: dict[str, Any] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = item
            return {"array": name}
        if is_dataclass(item):
            values = {field.name: encode(getattr(item, field.name)) for field in fields(item) if field.init}
            return {"kind": _TAGS[type(item)], "fields": values}
        if isinstance(item, dict):
            return {"dict": {key: encode(part) for key, part in item.items()}}
        if isinstance(item, tuple | list):
            return [encode(part) for part in item]
        return item.item() if isinstance(item, np.generic) else item

    text = json.dumps(encode(value)).encode()
    file = io.BytesIO()
    np.savez(file, json=np.frombuffer(text, np.uint8), **arrays)
    return file.getvalue()


def load_record(data: bytes) -> Any:
    arrays = np.load(io.BytesIO(data), allow_pickle=False)

    def decode(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(map(decode, item))
        if not isinstance(item, dict):
            return item
        if "array" in item:
            return arrays[item["array"]]
        if "dict" in item:
            return {key: decode(part) for key, part in item["dict"].items()}
        if item["kind"] not in _KINDS:
            raise ValueError(f"{item['kind']} is not a class of the solver")
        return _KINDS[item["kind"]](**{key: decode(part) for key, part in item["fields"].items()})

    return decode(json.loads(arrays["json"].tobytes()))


def _first_tally(pixels: int, flagged: int, bands: float, reasons: np.ndarray, **old: Any) -> Tally:
    """As the receipts of release 0.3.0 hold it."""
    sums = {"mean_abundance": old["sums"], "mean_fraction": old["fractions"]}
    sums |= {"outlier_share": old["outliers"], "rmse": old["squares"]}
    reasons = np.pad(reasons, (0, len(FLAGS) - len(reasons)))
    return Tally(pixels, pixels, flagged, bands, reasons, sums, old["peaks"])


_KINDS: dict[str, Callable[..., Any]] = {tag: kind for kind, tag in _TAGS.items()} | {"tally": _first_tally}

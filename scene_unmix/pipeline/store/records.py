"""The solver's dataclasses as JSON and plain arrays in one .npz file. Reading one runs no code from it."""

import io
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from scene_unmix.pipeline.tiles.describing import Tally
from scene_unmix.solver.multipliers import Multipliers
from scene_unmix.solver.shared import History, Shared

# These tags and the classes' field names are the checkpoint format: a new field needs a default.
_KINDS: dict[str, type] = {"history": History, "multipliers": Multipliers, "shared": Shared, "tally": Tally}
_TAGS = {kind: tag for tag, kind in _KINDS.items()}


def dump_record(value: Any) -> bytes:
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


def record_text(data: bytes) -> str:
    return np.load(io.BytesIO(data), allow_pickle=False)["json"].tobytes().decode()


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

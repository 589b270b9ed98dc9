"""The solver's dataclasses as JSON and plain arrays in one .npz file. Reading one runs no code from it."""

import io
import json
import sys
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

_PACKAGES = ("scene_unmix.solver.", "scene_unmix.prepare.")


def dump_record(value: Any) -> bytes:
    arrays: dict[str, Any] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = item
            return {"array": name}
        if is_dataclass(item):
            values = {field.name: encode(getattr(item, field.name)) for field in fields(item) if field.init}
            return {"class": [type(item).__module__, type(item).__name__], "fields": values}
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
        module, name = item["class"]
        kind = getattr(sys.modules.get(module), name, None)
        if not (isinstance(kind, type) and is_dataclass(kind) and kind.__module__.startswith(_PACKAGES)):
            raise ValueError(f"{name} is not a class of the solver")
        return kind(**{key: decode(part) for key, part in item["fields"].items()})

    return decode(json.loads(arrays["json"].tobytes()))

"""Optional packages, imported only when a task needs them."""

import importlib
from types import ModuleType

from scene_unmix.errors import MissingExtraError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}: install the '{extra}' extra, scene-unmix[{extra}]"
        ) from error

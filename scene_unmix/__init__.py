"""Robust hyperspectral unmixing whose answer does not depend on the tiling."""

import importlib
from typing import TYPE_CHECKING, Any

from scene_unmix.errors import ConvergenceWarning, UnmixError
from scene_unmix.version import __version__

if TYPE_CHECKING:
    from scene_unmix.api import plan, reconstruct, unmix
    from scene_unmix.evaluate import plots as plot
    from scene_unmix.io.library import open_library
    from scene_unmix.io.result import open_result
    from scene_unmix.io.scene import open_scene
    from scene_unmix.prepare.extraction import extract_endmembers
    from scene_unmix.solver.constrained import Constrained

__all__ = [
    "Constrained",
    "ConvergenceWarning",
    "UnmixError",
    "__version__",
    "extract_endmembers",
    "open_library",
    "open_result",
    "open_scene",
    "plan",
    "plot",
    "reconstruct",
    "unmix",
]

# Each name is imported on first use, so that the command line starts at once.
_MODULES = {
    "Constrained": "solver.constrained",
    "extract_endmembers": "prepare.extraction",
    "open_library": "io.library",
    "open_result": "io.result",
    "open_scene": "io.scene",
    "plan": "api",
    "plot": "evaluate.plots",
    "reconstruct": "api",
    "unmix": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
    return module if name == "plot" else getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)

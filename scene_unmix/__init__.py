"""Robust hyperspectral unmixing whose answer does not depend on the tiling."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from scene_unmix.errors import ConvergenceWarning, ResultWarning, UnmixError
from scene_unmix.released import MovedModules
from scene_unmix.version import __version__

if TYPE_CHECKING:
    from scene_unmix.api import plan, reconstruct, unmix
    from scene_unmix.extraction.endmembers import extract_endmembers
    from scene_unmix.extraction.regions import library_from_regions
    from scene_unmix.readers.libraries.library import open_library
    from scene_unmix.readers.sources import open_scene
    from scene_unmix.reference.areas import areas
    from scene_unmix.reference.assessment import assess
    from scene_unmix.reference.field_sample import sample
    from scene_unmix.reference.source import Reference
    from scene_unmix.result.source import open_result
    from scene_unmix.solver.problem import Constrained
    from scene_unmix.view import plots as plot
    from scene_unmix.view.report import write_report as report
    from scene_unmix.writers.files import export_result as export
    from scene_unmix.writers.tables import fraction_table, write_library

sys.meta_path.insert(0, MovedModules())

__all__ = [
    "Constrained",
    "ConvergenceWarning",
    "Reference",
    "ResultWarning",
    "UnmixError",
    "__version__",
    "areas",
    "assess",
    "export",
    "extract_endmembers",
    "fraction_table",
    "library_from_regions",
    "open_library",
    "open_result",
    "open_scene",
    "plan",
    "plot",
    "reconstruct",
    "report",
    "sample",
    "unmix",
    "write_library",
]

# Each name is imported on first use, so that the command line starts at once.
_MODULES = {
    "Constrained": "solver.problem",
    "Reference": "reference.source",
    "areas": "reference.areas",
    "assess": "reference.assessment",
    "export": "writers.files",
    "extract_endmembers": "extraction.endmembers",
    "fraction_table": "writers.tables",
    "library_from_regions": "extraction.regions",
    "open_library": "readers.libraries.library",
    "open_result": "result.source",
    "open_scene": "readers.sources",
    "plan": "api",
    "plot": "view.plots",
    "reconstruct": "api",
    "report": "view.report",
    "sample": "reference.field_sample",
    "unmix": "api",
    "write_library": "writers.tables",
}
_DEFINED_AS = {"export": "export_result", "report": "write_report"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
    return module if name == "plot" else getattr(module, _DEFINED_AS.get(name, name))


def __dir__() -> list[str]:
    return list(__all__)

"""Robust hyperspectral unmixing whose answer does not depend on the tiling."""

import importlib
from typing import TYPE_CHECKING, Any

from scene_unmix.errors import ConvergenceWarning, ResultWarning, UnmixError
from scene_unmix.version import __version__

if TYPE_CHECKING:
    from scene_unmix.api import plan, reconstruct, unmix
    from scene_unmix.extraction.endmembers import extract_endmembers
    from scene_unmix.extraction.regions import library_from_regions
    from scene_unmix.io.export.files import export_result as export
    from scene_unmix.io.libraries.opening import open_library
    from scene_unmix.io.libraries.writer import write_library
    from scene_unmix.io.results.opening import open_result
    from scene_unmix.io.series.opening import open_scene
    from scene_unmix.io.series.table import fraction_table
    from scene_unmix.reference.assessment import assess
    from scene_unmix.reference.sampling import sample
    from scene_unmix.reference.source import Reference
    from scene_unmix.reference.totals import areas
    from scene_unmix.solver.constrained import Constrained
    from scene_unmix.view import plots as plot
    from scene_unmix.view.report import write_report as report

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
    "Constrained": "solver.constrained",
    "Reference": "reference.source",
    "areas": "reference.totals",
    "assess": "reference.assessment",
    "export": "io.export.files",
    "extract_endmembers": "extraction.endmembers",
    "fraction_table": "io.series.table",
    "library_from_regions": "extraction.regions",
    "open_library": "io.libraries.opening",
    "open_result": "io.results.opening",
    "open_scene": "io.series.opening",
    "plan": "api",
    "plot": "view.plots",
    "reconstruct": "api",
    "report": "view.report",
    "sample": "reference.sampling",
    "unmix": "api",
    "write_library": "io.libraries.writer",
}
_DEFINED_AS = {"export": "export_result", "report": "write_report"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
    return module if name == "plot" else getattr(module, _DEFINED_AS.get(name, name))


def __dir__() -> list[str]:
    return list(__all__)

"""Import paths that a release documented, and whose modules have moved since."""

import importlib
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "scene_unmix.evaluate.report": "scene_unmix.view.report",
    "scene_unmix.evaluate.spectra": "scene_unmix.evaluate.synthetic",
    "scene_unmix.io.export.files": "scene_unmix.writers.files",
    "scene_unmix.io.libraries.writer": "scene_unmix.writers.tables",
    "scene_unmix.pipeline.signals": "scene_unmix.run.signals",
}
_PACKAGES = "scene_unmix.io", "scene_unmix.io.export", "scene_unmix.io.libraries", "scene_unmix.pipeline"


class MovedModules:
    """A finder and loader for `sys.meta_path`, which gives an old path the names of the new module."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _MOVED and name not in _PACKAGES:
            return None
        return ModuleSpec(name, self, is_package=name in _PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _MOVED:
            names = vars(importlib.import_module(_MOVED[module.__name__]))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})

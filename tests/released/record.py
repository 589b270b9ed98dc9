"""Print the interface of the installed release: python tests/released/record.py > tests/released/VERSION.json

Never record a release again. For a new one, first add what its manual shows to SHOWN.
"""

import dataclasses
import inspect
import json
import pkgutil

import click

import scene_unmix as su
from scene_unmix.cli import main

# Besides the top-level names and the plots: what the manual, the notebooks and deploy/ use.
SHOWN = {
    "": "Constrained.from_noise",
    ".cli": "main",
    ".cli.exits": "Failure NO_RESOURCES",
    ".errors": "UnmixError InputError NoDataError MissingFileError InfeasibleError OutputExistsError "
    "MissingExtraError ResourceError ResultWarning ConvergenceWarning",
    ".evaluate.demo": "pixelwise_nnls",
    ".evaluate.metrics": "sre rmse probability_of_success mpsnr mssim",
    ".evaluate.noise": "CASES",
    ".evaluate.report": "write_report",
    ".evaluate.spectra": "make_library",
    ".evaluate.synthetic": "add_noise make_scene SyntheticScene SyntheticScene.to_zarr",
    ".io.export.files": "export_result",
    ".io.libraries.writer": "write_library",
    ".pipeline.signals": "StopSignals",
}


def arguments(thing):
    """Those that go by position, in order; then each one with its default. Empty for a plain value."""
    if not (inspect.isfunction(thing) or inspect.ismethod(thing) or dataclasses.is_dataclass(thing)):
        return {}
    parameters = inspect.signature(thing).parameters.values()
    return {
        "positional": " ".join(p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD),
        "defaults": {
            str(p.replace(annotation=p.empty, default=p.empty)): (
                "required" if p.default is p.empty else repr(p.default)
            )
            for p in parameters
        },
    }


def flags(command):
    """Each spelling of each flag, with what it takes; and the arguments in order."""
    found = {"arguments": " ".join(p.name for p in command.params if isinstance(p, click.Argument))}
    for option in (p for p in command.params if isinstance(p, click.Option)):
        takes = "switch" if option.is_flag else "values" if option.multiple else "value"
        found |= dict.fromkeys(option.opts + option.secondary_opts, takes + ", required" * option.required)
    return found


if __name__ == "__main__":
    paths = [f"scene_unmix:{name}" for name in (*su.__all__, *(f"plot.{name}" for name in su.plot.__all__))]
    paths += [f"scene_unmix{module}:{name}" for module, names in SHOWN.items() for name in names.split()]
    sections = {
        "names": {path: arguments(pkgutil.resolve_name(path)) for path in paths},
        "commands": {name: flags(main.get_command(None, name)) for name in main.list_commands(None)},
    }
    blocks = (  # one line for each name
        f'"{title}": {{\n' + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in entries.items())
        for title, entries in sections.items()
    )
    print("{" + "\n},\n".join(blocks) + "\n}}")

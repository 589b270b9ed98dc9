"""The flags of `open_library`, for every command that takes a library."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from scene_unmix.io.libraries.builtin_names import NO_LIBRARY

Command = TypeVar("Command", bound=Callable[..., Any])

# Keyword of open_library: its flag, and click's settings.
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "names": (
        "--select",
        {"multiple": True, "metavar": "NAME", "help": "Use only these spectra; * is a wildcard. Repeatable."},
    ),
    "classes": (
        "--class",
        {"multiple": True, "metavar": "CLASS", "help": "Use only the spectra of these classes. Repeatable."},
    ),
    "class_column": ("--class-column", {"metavar": "TITLE", "help": "The column that holds the classes."}),
    "class_from": (
        "--class-from",
        {
            "type": click.Choice(["name"]),
            "help": "Take each spectrum's class from the first word of its name.",
        },
    ),
    "scale": (
        "--library-scale",
        {
            "type": click.FloatRange(0, min_open=True),
            "metavar": "NUMBER",
            "help": "The library's stored value of reflectance 1, such as 100 or 10000.",
        },
    ),
    "spectra_in": (
        "--spectra-in",
        {"type": click.Choice(["rows", "columns"]), "help": "How a library table without clear labels lies."},
    ),
    "variable": ("--library-variable", {"metavar": "NAME", "help": "The library's .mat variable or sheet."}),
    "decimal": ("--decimal", {"type": click.Choice([".", ","]), "help": "The library table's decimal mark."}),
    "encoding": ("--encoding", {"metavar": "NAME", "help": "The library's text encoding, if not Unicode."}),
}


class LibraryName(click.types.StringParamType):
    """The type of an argument that names the library, so that leaving it out brings advice."""

    def get_missing_message(self, param: click.Parameter, ctx: click.Context | None) -> str:
        return NO_LIBRARY


def library_options(command: Command) -> Command:
    """Add the flags. The command takes them as `**kwargs` and hands those to `pop_library_options`."""
    for keyword, (flag, settings) in reversed(_FLAGS.items()):
        command = click.option(flag, f"library_{keyword}", **settings)(command)
    return command


def pop_library_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Take the flags out of a command's `kwargs`; return those given as keywords of `open_library`."""
    values = {keyword: kwargs.pop(f"library_{keyword}") for keyword in _FLAGS}
    return {keyword: value for keyword, value in values.items() if value not in (None, ())}

"""The flags that name a reference and say how to read it."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def _classes(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, list[str]]:
    classes: dict[str, list[str]] = {}
    for name, _, theirs in (pair.partition("=") for pair in pairs):
        if not (name and theirs):
            raise click.BadParameter("give CLASS=NAMES, such as vegetation=grass,tree or vegetation=3,4.")
        classes.setdefault(name, []).extend(theirs.split(","))
    return classes


# Each argument of `Reference`, with its flag, metavar and help.
_FLAGS = {
    "source": ("--reference", "FILE", "Plots or a finer map: a table, points or polygons, or a raster."),
    "classes": ("--reference-class", "CLASS=NAMES", "Its columns, labels or codes for a class. Repeatable."),
    "ignore": ("--reference-ignore", "NAME", "A column, label or code of it to leave out. Repeatable."),
    "class_column": ("--reference-column", "TITLE", "Its column of classes, where a plot has only one."),
    "layer": ("--reference-layer", "NAME", "Its layer or sheet."),
    "crs": ("--reference-crs", "CRS", "The coordinate system of its x and y.  [default: the scene's]"),
    "decimal": ("--reference-decimal", "MARK", "Its decimal mark, if the numbers do not show it."),
    "radius": ("--plot-radius", "METRES", "Compare each point with the pixels this near to it."),
    "within_days": ("--within-days", "DAYS", "Leave out plots measured longer before or after the scene."),
}
_KINDS: dict[str, dict[str, Any]] = {
    "classes": {"multiple": True, "callback": _classes},
    "ignore": {"multiple": True},
    "radius": {"type": float},
    "within_days": {"type": float},
}


def reference_options(command: Command) -> Command:
    """Add the flags. The command takes them as `**kwargs` and hands those to `take_reference`."""
    for keyword, (flag, metavar, text) in reversed(_FLAGS.items()):
        settings = {"metavar": metavar, "help": text, **_KINDS.get(keyword, {})}
        command = click.option(flag, f"reference_{keyword}", **settings)(command)
    return command


def take_reference(kwargs: dict[str, Any], storage_options: Any = None) -> Any:
    """Remove the flags from `kwargs`, and return the `Reference` that they give, or None."""
    given = {keyword: kwargs.pop(f"reference_{keyword}") for keyword in _FLAGS}
    given = {keyword: value for keyword, value in given.items() if value not in (None, (), {})}
    if not given:
        return None
    if "source" not in given:
        raise click.UsageError(
            f"{_FLAGS[next(iter(given))][0]} says how to read a reference: give --reference."
        )
    from scene_unmix.reference.source import Reference

    return Reference(**given, storage_options=storage_options or None)

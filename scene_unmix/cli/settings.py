"""`--settings FILE`: a command's arguments and flags, from TOML."""

import codecs
import difflib
import functools
import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from scene_unmix.cli.flags import flag
from scene_unmix.core.paths import Location, locate
from scene_unmix.errors import InputError, MissingFileError
from scene_unmix.readers.libraries import is_builtin

_PATHS = {"scene", "scenes", "library", "output", "summary", "mask", "wavelengths", "like", "reference"}
_NUMBER_LISTS = {"tile", "shape", "noise-sigma", "ignore", "bounds"}
_WORD_LISTS = {"dims", "quality", "window"}
_MODES = {"overwrite", "resume", "redo-changed"}  # they exclude each other
_IDLE_IN_PLAN = {"overwrite", "resume", "quiet"}  # so that `plan` takes the file of `run`
_STORAGE = "storage-option"
_MAX_BYTES = 2**24


def settings_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --settings. The file supplies what the command line leaves out."""

    @functools.wraps(command)
    def with_settings(settings: dict[str, Any], **kwargs: Any) -> Any:
        context = click.get_current_context()
        modes = [name for name in kwargs if _spelled(name) in _MODES]
        typed = [name for name in modes if context.get_parameter_source(name) is ParameterSource.COMMANDLINE]
        if typed:
            kwargs |= {name: name in typed for name in modes}
        # A table keeps the types of its values, which KEY=VALUE cannot.
        kwargs["scene_storage_options"] = settings | kwargs["scene_storage_options"]
        return command(**kwargs)

    text = "A TOML file of arguments and flags; those given here win."
    return flag("--settings", "FILE", text, is_eager=True, callback=_load)(with_settings)


def _load(context: click.Context, option: click.Parameter, name: str | None) -> dict[str, Any]:
    """Make the file's values the command's defaults, and return its storage options."""
    if name is None:
        return {}
    file = Path(name).expanduser().absolute()
    known = {_spelled(max(each.opts, key=len)): each for each in context.command.params if each is not option}
    defaults: dict[str, Any] = {}
    storage, seen = {}, set()
    for written, value in _read(file).items():
        key = _spelled(written)
        key = _STORAGE if key == f"{_STORAGE}s" else key
        try:
            if key in seen:
                raise ValueError("is given twice: keep one")
            seen.add(key)
            if key == _STORAGE:
                storage = _expect(value, dict, "a table, such as { anon = true }")
            elif parameter := known.get(key):
                if (default := _default(key, value, parameter, file.parent)) != []:
                    parameter.process_value(context, default)  # Now, so that an error names the file.
                    defaults[str(parameter.name)] = default
            elif not (context.command.name == "plan" and key in _IDLE_IN_PLAN):
                raise ValueError(f"is not a setting of `{context.command.name}`: {_hint(key, value, known)}")
        except ValueError as error:
            raise InputError(f"In {file}, {written!r} {error}") from None
        except click.BadParameter as error:
            raise InputError(f"In {file}, {written!r} has a wrong value: {error.message}") from None
    context.default_map = defaults
    return storage


def _spelled(key: str) -> str:
    return key.lower().replace("_", "-").removeprefix("--")


def _hint(key: str, value: Any, known: dict[str, click.Parameter]) -> str:
    if isinstance(value, dict):
        return "write its keys at the top of the file, under no [heading]"
    if key.removeprefix("no-") in known:
        return f"write {key.removeprefix('no-')} = false"
    close = difflib.get_close_matches(key, known, n=1)
    return f"did you mean '{close[0]}'?" if close else "the keys are the flags that --help lists"


def _read(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            raw = stream.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise MissingFileError(f"The settings file {file} does not exist") from None
    except OSError as error:
        raise InputError(f"Cannot read the settings file {file} ({error.strerror})") from None
    if len(raw) > _MAX_BYTES:
        raise InputError(f"{file} is too large to be a settings file: give a TOML file")
    try:
        # Windows PowerShell writes UTF-16.
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8")
        return tomllib.loads(re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a")))
    except UnicodeError:
        raise InputError(f"The settings file {file} is not UTF-8 text: save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{file} is not valid TOML: {error}. Text needs straight quotes, single ones if it holds a \\"
        ) from None


def _default(key: str, value: Any, parameter: click.Parameter, folder: Path) -> Any:
    """The value as it would come from the command line."""
    if not (parameter.multiple or parameter.nargs == -1):
        return _single(key, value, parameter, folder)
    one_range = key == "ignore" and value and isinstance(value, list) and all(map(_is_number, value))
    values = value if isinstance(value, list) and not one_range else [value]
    return [_single(key, item, parameter, folder) for item in values]


def _single(key: str, value: Any, parameter: click.Parameter, folder: Path) -> Any:
    if getattr(parameter, "is_flag", False):
        return _expect(value, bool, "true or false")
    if isinstance(parameter.type, click.types.IntParamType):
        return _expect(value, int, "a whole number")
    if isinstance(parameter.type, click.types.FloatParamType):
        return _expect(value, int | float, "a number")
    items = value if isinstance(value, list) and value else [value]
    if key in _NUMBER_LISTS and all(map(_is_number, items)):
        return ",".join(map(str, items))
    if key in _WORD_LISTS and all(isinstance(item, str) for item in items):
        return ",".join(items)
    if key in ("memory-limit", "reference-crs", "reference-ignore") and _is_number(value):
        return str(value)
    text = _expect(value, str, "a number or a list of numbers" if key in _NUMBER_LISTS else "text in quotes")
    if re.search(r"[\x00-\x1f]", text):
        raise ValueError("holds a control character: put text with a backslash in single quotes")
    if not text.strip():
        raise ValueError("is empty: give it a value, or leave it out")
    if key in _PATHS and Location(text).is_local and not is_builtin(text):
        try:
            os.fsencode(text)
        except UnicodeError:
            raise ValueError("has letters that this locale's file names lack: set LC_ALL=C.UTF-8") from None
        return locate(text if text.startswith("~/") else folder / text).url
    return text


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _expect(value: Any, kind: Any, wanted: str) -> Any:
    if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
        found = "" if kind is dict else f", not {value!r:.60}"  # Storage options may be secret.
        raise ValueError(f"must be {wanted}{found}")
    return value

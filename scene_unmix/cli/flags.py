"""The flags that several commands share."""

import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, TypeVar

import click

from scene_unmix.errors import InputError
from scene_unmix.readers.libraries import NO_LIBRARY
from scene_unmix.run.cluster.execution import Execution


def _colours(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    parts = [pair.rpartition("=") for pair in pairs]
    if not all(name and colour for name, _, colour in parts):
        raise click.BadParameter("give CLASS=COLOUR, such as water=navy or 'water=#1f6fd0'.")
    return {name: colour for name, _, colour in parts}


colour_option = click.option(
    "--colour",
    "--color",
    "colours",
    multiple=True,
    metavar="CLASS=COLOUR",
    callback=_colours,
    help="A class's colour, by name or as #rrggbb. Repeatable.",
)


Command = TypeVar("Command", bound=Callable[..., Any])

# Keyword of open_library: its flag, and click's settings.
_LIBRARY_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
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
    for keyword, (flag, settings) in reversed(_LIBRARY_FLAGS.items()):
        command = click.option(flag, f"library_{keyword}", **settings)(command)
    return command


def pop_library_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Take the flags out of a command's `kwargs`; return those given as keywords of `open_library`."""
    values = {keyword: kwargs.pop(f"library_{keyword}") for keyword in _LIBRARY_FLAGS}
    return {keyword: value for keyword, value in values.items() if value not in (None, ())}


def _classes(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, list[str]]:
    classes: dict[str, list[str]] = {}
    for name, _, theirs in (pair.partition("=") for pair in pairs):
        if not (name and theirs):
            raise click.BadParameter("give CLASS=NAMES, such as vegetation=grass,tree or vegetation=3,4.")
        classes.setdefault(name, []).extend(theirs.split(","))
    return classes


# Each argument of `Reference`, with its flag, metavar and help.
_REFERENCE_FLAGS = {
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
    for keyword, (flag, metavar, text) in reversed(_REFERENCE_FLAGS.items()):
        settings = {"metavar": metavar, "help": text, **_KINDS.get(keyword, {})}
        command = click.option(flag, f"reference_{keyword}", **settings)(command)
    return command


def take_reference(kwargs: dict[str, Any], storage_options: Any = None) -> Any:
    """Remove the flags from `kwargs`, and return the `Reference` that they give, or None."""
    given = {keyword: kwargs.pop(f"reference_{keyword}") for keyword in _REFERENCE_FLAGS}
    given = {keyword: value for keyword, value in given.items() if value not in (None, (), {})}
    if not given:
        return None
    if "source" not in given:
        raise click.UsageError(
            f"{_REFERENCE_FLAGS[next(iter(given))][0]} says how to read a reference: give --reference."
        )
    from scene_unmix.reference.source import Reference

    return Reference(**given, storage_options=storage_options or None)


def _shape(context: click.Context, option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    try:
        rows, cols = map(int, text.lower().replace("x", ",").split(","))
    except ValueError:
        raise click.BadParameter("give the rows and columns, such as 100,120") from None
    return rows, cols


def _pairs(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any]:
    options = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise click.BadParameter("give KEY=VALUE, such as anon=true")
        try:
            is_json = value.lower() in ("true", "false") or value.startswith("{")
            options[key] = json.loads(value if value[:1] == "{" else value.lower()) if is_json else value
        except ValueError:
            raise click.BadParameter(f"the value of {key} is not valid JSON") from None
    return options


# Each keyword of `open_scene`, with its flag.
_SCENE_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "variable": ("--variable", {"metavar": "NAME", "help": "The scene's array, in a file with several."}),
    "dims": ("--dims", {"metavar": "A,B,C", "help": "Order of unnamed axes, such as band,y,x."}),
    "shape": ("--shape", {"metavar": "ROWS,COLS", "callback": _shape, "help": "Size of a flattened cube."}),
    "wavelengths": ("--wavelengths", {"metavar": "FILE", "help": "The scene's band centres: text or .hdr."}),
    "fwhm": ("--fwhm", {"type": float, "metavar": "NM", "help": "Width of the scene's bands."}),
    "sensor": (
        "--sensor",
        {"metavar": "NAME", "help": "Whose bands these are, such as sentinel-2 or landsat-8."},
    ),
    "response": (
        "--response",
        {"metavar": "FILE", "help": "Measured band responses: a column for each band."},
    ),
    "band_names": (
        "--band-names",
        {"metavar": "NAMES", "help": "A name for each layer, such as B2,B3,B4,B8A."},
    ),
    "bands": (
        "--bands",
        {"metavar": "BANDS", "help": "Keep only these: names, or numbers from 1 as in 1-90,95."},
    ),
    "ignore_bands": ("--ignore-bands", {"metavar": "BANDS", "help": "Leave these out of the fit."}),
    "scale": ("--scene-scale", {"type": float, "help": "Stored value of reflectance 1, such as 10000."}),
    "offset": (
        "--scene-offset",
        {"type": float, "help": "Reflectance is stored / scale + this, such as -0.1."},
    ),
    "nodata": ("--nodata", {"type": float, "multiple": True, "help": "A stored value that means no data."}),
    "guess_nodata": (
        "--guess-nodata/--no-guess-nodata",
        {"default": None, "help": "Take -9999 and the like, and blank pixels, as no data.  [default: on]"},
    ),
    "mask": (
        "--mask",
        {"metavar": "FILE", "help": "Pixels to leave out: polygons, or an image that is not 0 there."},
    ),
    "invert_mask": (
        "--invert-mask",
        {"is_flag": True, "default": None, "help": "Keep those pixels instead."},
    ),
    "quality": ("--quality", {"metavar": "FLAGS", "help": "The product's flags to leave out, or 'none'."}),
    "window": ("--window", {"metavar": "ROWS,COLS", "help": "Crop, such as 100:200,50:150, counted from 0."}),
    "bounds": (
        "--bounds",
        {"metavar": "W,S,E,N", "help": "Crop to a box in the scene's CRS, or in degrees."},
    ),
    "storage_options": (
        "--storage-option",
        {
            "metavar": "KEY=VALUE",
            "multiple": True,
            "callback": _pairs,
            "help": "For a URL, such as anon=true.",
        },
    ),
}


def scene_options(command: Command) -> Command:
    """Add the flags. The command takes them as `**kwargs` and hands those to `take_scene_options`."""
    for keyword, (flag, settings) in reversed(_SCENE_FLAGS.items()):
        command = click.option(flag, f"scene_{keyword}", **settings)(command)
    return command


def take_scene_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Remove the scene's flags from `kwargs`, and return those that were set as keywords of `open_scene`."""
    options = {keyword: kwargs.pop(f"scene_{keyword}") for keyword in _SCENE_FLAGS}
    return {keyword: value for keyword, value in options.items() if value not in (None, (), {})}


def storage_option(command: Command) -> Command:
    """Add only --storage-option, as `storage_options`, for a command that reads a result."""
    flag, settings = _SCENE_FLAGS["storage_options"]
    return click.option(flag, "storage_options", **settings)(command)


def _numbers(kind: type, separator: str, example: str) -> Callable[..., Any]:
    """A callback that reads one number as itself, and several as a tuple."""

    def read(context: click.Context, option: click.Parameter, text: Any) -> Any:
        if text is None or isinstance(text, tuple):
            return text and tuple(read(context, option, item) for item in text)
        try:
            values = tuple(map(kind, text.lower().replace(separator, ",").split(",")))
        except ValueError:
            raise click.BadParameter(f"give it like {example}.") from None
        return values if len(values) > 1 else values[0]

    return read


def _number(text: str, metavar: str = "X", kind: type = float) -> dict[str, Any]:
    return {"type": kind, "metavar": metavar, "help": text}


def _switch(text: str) -> dict[str, Any]:
    return {"is_flag": True, "default": None, "help": text}


# Each keyword of `unmix` (or of `Constrained`), with its flag. Values are checked where the keywords are.
_RUN_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "regularizer": ("--regularizer", {"metavar": "R", "help": "htv (the default), sstv, hsstv or none."}),
    "stripes": ("--stripes", {"metavar": "S", "help": "auto (the default), columns, rows or none."}),
    "ignore": (
        "--ignore",
        {
            "metavar": "FROM-TO",
            "multiple": True,
            "callback": _numbers(float, "-", "1340-1460"),
            "help": "Leave out these wavelengths, in nm. Repeatable.",
        },
    ),
    "mixing": ("--mixing", {"metavar": "M", "help": "linear (the default), or intimate for powders."}),
    "incidence": (
        "--incidence",
        _number("With intimate mixing: the light's angle.  [default: 30]", "DEGREES"),
    ),
    "emergence": ("--emergence", _number("With intimate mixing: the view's angle.  [default: 0]", "DEGREES")),
    "like": (
        "--like",
        {"metavar": "RESULT", "help": "Reuse an earlier result's choices, so that the two agree."},
    ),
    "maps": ("--maps", {"metavar": "M", "help": "all, or classes for no map of each spectrum."}),
    "normalize": ("--normalize", _switch("Add each spectrum's share of its pixel.")),
    "standard_errors": ("--standard-errors", _switch("Add standard errors of abundances and cover.")),
    "screen": (
        "--screen/--no-screen",
        {"default": None, "help": "Remove noise with few spectra.  [default: on]"},
    ),
    "noise_sigma": (
        "--noise-sigma",
        {
            "metavar": "X[,X...]",
            "callback": _numbers(float, ",", "0.01"),
            "help": "Noise level, or one a band.",
        },
    ),
    "outlier_threshold": ("--outlier-threshold", _number("Noise levels beyond which a value counts less.")),
    "lambda1": ("--lambda1", _number("Smoothing of the abundance maps.")),
    "lambda2": ("--lambda2", _number("Smoothing of the reconstructed image.")),
    "lambda3": ("--lambda3", _number("Sparsity of the stripes.")),
    "sum_weight": ("--sum-weight", _number("Holds a pixel's total abundance to the usual one.")),
    "edge_scale": ("--edge-scale", _number("Contrast, in noise levels, that halves the smoothing.")),
    "epsilon": ("--epsilon", _number("Solve the paper's constrained problem with this radius.")),
    "eta": ("--eta", _number("With --epsilon: the outliers' total size.")),
    "omega": ("--omega", _number("With --epsilon: the weight of hsstv's spatial term.")),
    "tol": ("--tol", _number("Relative distance from the solution at which to stop.")),
    "max_rounds": ("--max-rounds", _number("Stop after this many rounds.", "N", int)),
    "tile": (
        "--tile",
        {
            "metavar": "N[,N]",
            "callback": _numbers(int, "x", "256"),
            "help": "Tile size; it never changes the answer.",
        },
    ),
    "workers": (
        "--workers",
        _number("Local workers, or 0 for none; with --scheduler, wait for N.", "N", int),
    ),
    "memory_limit": ("--memory-limit", {"metavar": "SIZE", "help": "Memory of each worker, such as 2GB."}),
    "client": ("--scheduler", {"metavar": "ADDRESS", "help": "The Dask scheduler to use."}),
    "wait": ("--wait", _number("How long to wait for it or its workers.  [default: 600]", "SECONDS")),
    "device": ("--device", {"metavar": "D", "help": "auto (the default), cpu or cuda."}),
    "engine": ("--engine", {"metavar": "E", "help": "auto (the default), numba, cuda or array."}),
    "checkpoint_every": (
        "--checkpoint-every",
        _number("Time between checkpoints.  [default: 10 or more]", "SECONDS"),
    ),
}


def run_options(command: Command) -> Command:
    """Add the flags. The command takes them as `**kwargs` and hands those to `take_run_options`."""
    command = reference_options(command)
    for keyword, (flag, settings) in reversed(_RUN_FLAGS.items()):
        command = click.option(flag, f"run_{keyword}", **settings)(command)
    return command


def take_run_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags from `kwargs`, and return those that were set as keywords of `unmix`."""
    options = {keyword: kwargs.pop(f"run_{keyword}") for keyword in _RUN_FLAGS}
    options["reference"] = take_reference(kwargs)
    options = {keyword: value for keyword, value in options.items() if value not in (None, ())}
    if "epsilon" in options:
        from scene_unmix.solver.constrained import Constrained

        given = {
            field.name: options.pop(field.name) for field in fields(Constrained) if field.name in options
        }
        options["model"] = Constrained(**given)
    elif stray := options.keys() & {"eta", "omega"}:
        raise InputError(f"--{min(stray)} belongs to the constrained model: give --epsilon too")
    if any(not isinstance(pair, tuple) or len(pair) != 2 for pair in options.get("ignore", ())):
        raise InputError("--ignore takes one range of wavelengths at a time, such as 1340-1460")
    return options


@contextmanager
def held_cluster(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Start the local workers that `options` ask for, and yield options with which `unmix` uses them.

    Enter it before importing the package's heavy parts: the workers then start up meanwhile.
    """
    execution = Execution(
        **{field.name: options[field.name] for field in fields(Execution) if field.name in options}
    )
    if execution.client is not None or not execution.workers:
        yield options
        return
    from scene_unmix.run.cluster.local import LocalCluster

    with LocalCluster(execution) as cluster:
        yield options | {"client": cluster}


class _ToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a progress bar replaces it in order to stay below the messages.
        print(self.format(record), file=sys.stderr, flush=True)


@contextmanager
def shown_log(quiet: bool) -> Iterator[None]:
    """Show the package's log. Where no one is watching, each line carries its time."""
    logger, handler = logging.getLogger("scene_unmix"), _ToStderr()
    if not sys.stderr.isatty():
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)

"""The flags of `unmix`, and what the commands that run it have in common."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, TypeVar

import click

from scene_unmix.cli.flags.reference_options import reference_options, take_reference
from scene_unmix.errors import InputError
from scene_unmix.pipeline.cluster.execution import Execution

Command = TypeVar("Command", bound=Callable[..., Any])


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
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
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
    for keyword, (flag, settings) in reversed(_FLAGS.items()):
        command = click.option(flag, f"run_{keyword}", **settings)(command)
    return command


def take_run_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags from `kwargs`, and return those that were set as keywords of `unmix`."""
    options = {keyword: kwargs.pop(f"run_{keyword}") for keyword in _FLAGS}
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
    from scene_unmix.pipeline.cluster.local import LocalCluster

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

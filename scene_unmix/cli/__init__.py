"""The `scene-unmix` command: a thin shell over the package."""

import atexit
import gc
import importlib
import io
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from scene_unmix.cli import exits
from scene_unmix.errors import UnmixError
from scene_unmix.run.signals import CommandSignals, Terminated
from scene_unmix.version import __version__

# Each command and its module, in the order of the help.
COMMANDS = {
    **dict.fromkeys(["demo", "run", "batch", "plan"], "run_commands"),
    **dict.fromkeys(["inspect", "convert", "extract"], "input_commands"),
    **dict.fromkeys(["export", "report", "assess", "areas", "sample"], "result_commands"),
}
_HELP = {"help_option_names": ["-h", "--help"], "max_content_width": 110}


class _LazyCommands(click.Group):
    """Imports only the module of the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(importlib.import_module(f"{__name__}.{COMMANDS[cmd_name]}"), f"{cmd_name}_command")

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # Redirected output on Windows is in a code page such as cp1252, which lacks most letters.
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
                stream.reconfigure(errors="backslashreplace")
        with _one_line_messages():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with _one_line_messages():
            return super().invoke(ctx)


@click.group(cls=_LazyCommands, context_settings=_HELP)
@click.version_option(__version__)
def main() -> None:
    """Find how much of each material is in each pixel of a hyperspectral scene."""
    # Tracing the imported libraries' objects, while they load and again at exit, would take half a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


@contextmanager
def _one_line_messages() -> Iterator[None]:
    try:
        with warnings.catch_warnings(), CommandSignals(), _dask_hushed():
            warnings.showwarning = lambda message, *where, **more: click.echo(f"Warning: {message}", err=True)
            yield
    except click.exceptions.NoArgsIsHelpError, BrokenPipeError:
        raise
    except click.UsageError as error:
        hint = f" See '{error.ctx.command_path} --help'." if error.ctx else ""
        raise exits.Failure(error.format_message() + hint, exits.BAD_INPUT) from error
    except (UnmixError, OSError, MemoryError) as error:
        raise _failure(str(error) or "Out of memory", error) from error
    except (KeyboardInterrupt, Terminated) as stop:
        raise _failure("Stopped by a signal", stop) from stop


@contextmanager
def _dask_hushed() -> Iterator[None]:
    """Dask's client logs a lost scheduler with tracebacks, ahead of the one line that says what to do."""

    def is_grave(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.CRITICAL

    # Filters, since importing Dask sets the levels.
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "core")]
    for logger in loggers:
        logger.addFilter(is_grave)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_grave)


def _failure(text: str, error: BaseException) -> exits.Failure:
    return exits.Failure(". ".join([text, *getattr(error, "__notes__", ())]), exits.exit_code(error))

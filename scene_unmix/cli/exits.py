"""What a command says on standard error, and how it ends.

Trouble ends in one line that says why, and in an exit code that says what kind of trouble it was.
"""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import click

from scene_unmix.errors import OutputExistsError, ResourceError, UnmixError
from scene_unmix.run.signals import Terminated

FAILED = 1  # an error that was not foreseen
BAD_INPUT = 2  # a scene, library or option; the same command will fail again
OUTPUT_EXISTS = 3  # or another run is writing it
NO_RESOURCES = 4  # memory, disk, a device or the cluster; the run may be resumed
INTERRUPTED = 128 + signal.SIGINT
TERMINATED = 128 + signal.SIGTERM


def exit_code(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt | Terminated):
        return TERMINATED if isinstance(error, Terminated) else INTERRUPTED
    if isinstance(error, OutputExistsError):
        return OUTPUT_EXISTS
    if isinstance(error, UnmixError) and not isinstance(error, ResourceError):
        return BAD_INPUT
    return NO_RESOURCES if isinstance(error, ResourceError | MemoryError | OSError) else FAILED


class Failure(click.ClickException):
    def __init__(self, message: str, code: int) -> None:
        super().__init__(" ".join(message.split()))
        self.exit_code = code  # type: ignore[misc]


@contextmanager
def complaints_held() -> Iterator[None]:
    """Hold back standard error, and drop it if one of our errors ends the block.

    On a full disk libtiff and HDF5 print lines of their own, beyond Python's reach. Those are kept in
    memory, since a file could not take them.
    """
    held: list[bytes] = []
    (read_end, write_end), original = os.pipe(), os.dup(2)
    reader = threading.Thread(target=lambda: held.extend(iter(lambda: os.read(read_end, 2**16), b"")))
    reader.start()
    sys.stderr.flush()
    os.dup2(write_end, 2)
    os.close(write_end)
    explained = False
    try:
        yield
    except UnmixError:
        explained = True
        raise
    finally:
        sys.stderr.flush()
        os.dup2(original, 2)
        reader.join()
        os.close(original)
        os.close(read_end)
        if not explained:
            click.echo(b"".join(held).decode(errors="replace"), nl=False, err=True)


class _ToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a progress bar replaces it in order to stay below the messages.
        print(self.format(record), file=sys.stderr, flush=True)


@contextmanager
def shown_log(quiet: bool = False, timed: bool = True) -> Iterator[None]:
    """Show the package's log. Where no one is watching, each line of a `timed` one carries its time."""
    logger, handler = logging.getLogger("scene_unmix"), _ToStderr()
    if timed and not sys.stderr.isatty():
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)

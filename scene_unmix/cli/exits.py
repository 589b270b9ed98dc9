"""How a command ends: one line that says why, and an exit code that says what kind of trouble it was."""

import signal

import click

from scene_unmix.errors import OutputExistsError, ResourceError, UnmixError

FAILED = 1  # an error that was not foreseen
BAD_INPUT = 2  # a scene, library or option; the same command will fail again
OUTPUT_EXISTS = 3  # or another run is writing it
NO_RESOURCES = 4  # memory, disk, a device or the cluster; the run may be resumed
INTERRUPTED = 128 + signal.SIGINT
TERMINATED = 128 + signal.SIGTERM


def exit_code(error: BaseException) -> int:
    if isinstance(error, OutputExistsError):
        return OUTPUT_EXISTS
    if isinstance(error, UnmixError) and not isinstance(error, ResourceError):
        return BAD_INPUT
    return NO_RESOURCES if isinstance(error, ResourceError | MemoryError | OSError) else FAILED


class Failure(click.ClickException):
    def __init__(self, message: str, code: int) -> None:
        super().__init__(" ".join(message.split()))
        self.exit_code = code  # type: ignore[misc]

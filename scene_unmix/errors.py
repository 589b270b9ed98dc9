"""What scene-unmix raises. Each message is one line that names the cause and the fix."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self


class UnmixError(Exception):
    """Base of every error that the user can act on.

    Where a caller must tell errors of one class apart, or word one anew, they have a `code` and `fields`.
    """

    def __init__(self, *message: object, code: str = "", **fields: Any) -> None:
        super().__init__(*message)
        self.code, self.fields = code, fields

    def within(self, context: str) -> Self:
        """The same error, after words that say where it arose."""
        return type(self)(f"{context}{self}", code=self.code, **self.fields)


@contextmanager
def raised_as(ours: Callable[[Exception], UnmixError]) -> Iterator[None]:
    """For reading and writing, where each format, codec and file system has error types of its own."""
    try:
        yield
    except UnmixError, MemoryError:
        raise
    except Exception as error:
        raise ours(error) from error


class InputError(UnmixError, ValueError):
    """A scene, library or option cannot be used as given."""


class NoDataError(InputError):
    """A scene has no pixel with data."""


class MissingFileError(InputError, FileNotFoundError):
    """A named file does not exist."""


class InfeasibleError(InputError):
    """No abundances fit the scene within the constrained model's radius."""


class OutputExistsError(UnmixError, FileExistsError):
    """Writing would destroy something."""


class MissingExtraError(UnmixError, ImportError):
    """An optional package is needed and not installed."""


class ResourceError(UnmixError, RuntimeError):
    """Memory, disk, a device or the cluster cannot carry the run."""


class ConvergenceWarning(UserWarning):
    """The run used up its rounds before it reached the tolerance."""


class ResultWarning(UserWarning):
    """The result, or part of it, should not be taken at face value."""

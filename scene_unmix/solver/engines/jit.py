"""How the CPU kernels are compiled, and where their machine code is kept between runs."""

import contextlib
import hashlib
import inspect
import logging
import re
import threading
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from numba import njit, types
from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from numba.extending import as_numba_type

log = logging.getLogger(__name__)

Pointer = Any  # within a kernel, to the start of some values

_COMPILING = threading.Lock()
_PACKAGES = Path(__file__).parents[3]
_OWN_IMPORT = re.compile(rb"^from (scene_unmix[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Single-threaded and without the GIL: Dask supplies the parallelism."""
    compiled: Any = njit(nogil=True, error_model="numpy", **options)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError, OSError:  # Numba found no folder to write in.
        compiled._cache = _NoCache()
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    return kernel(function, inline="always")


def typed_kernel(function: Callable[..., None]) -> Any:
    """A kernel compiled for its annotations alone, so that strided or read-only arrays compile nothing new.

    An array is `Annotated` with its Numba type. The kernel is compiled at its first call, since most runs
    need only some of them.
    """

    @cache
    def compiled() -> Any:
        hints = [hint for name, hint in function.__annotations__.items() if name != "return"]
        kinds = [get_args(h)[1] if get_origin(h) is Annotated else as_numba_type(h) for h in hints]
        dispatcher = kernel(function)
        dispatcher.compile(types.void(*kinds))
        dispatcher.disable_compile()
        return dispatcher

    def call(*values: Any) -> None:
        with _COMPILING:
            dispatcher = compiled()
        dispatcher(*values)

    return wraps(function)(call)


class _Cache(FunctionCache):
    """Numba's own heeds only the kernel's file, and not the constants and functions compiled in with it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        digest = _digest(Path(inspect.getfile(function)))
        # In the files' names, so that two versions can share one folder.
        self._cache_file = IndexDataCacheFile(self.cache_path, f"{self._impl.filename_base}.{digest}", digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):  # What cannot be read is compiled again.
            return super().load_overload(sig, target_context)
        with contextlib.suppress(OSError):
            self.flush()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            _say_not_kept()


class _NoCache(NullCache):
    def save_overload(self, sig: Any, cres: Any) -> None:
        _say_not_kept()


@cache
def _say_not_kept() -> None:
    log.warning(
        "The compiled kernels cannot be kept, so every run compiles them again: "
        "set NUMBA_CACHE_DIR to a folder that you can write in."
    )


@cache
def _digest(source: Path) -> str:
    """Of a module and of all that it imports from this package, directly or not."""
    files, digest = [source], hashlib.sha256()
    for file in files:
        digest.update(text := file.read_bytes())
        for module, names in _OWN_IMPORT.findall(text):
            place = _PACKAGES.joinpath(*module.decode().split("."))
            for path in place, *(place / name for name in re.findall(r"\w+", names.decode())):
                if (other := path.with_suffix(".py")) not in files and other.is_file():
                    files.append(other)
    return digest.hexdigest()[:16]

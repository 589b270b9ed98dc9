"""Output files: which format a name asks for, and writing so that a failure leaves and destroys nothing."""

import io
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scene_unmix.core.paths import ZARR_ROOTS, Source, locate
from scene_unmix.core.text import cause_of
from scene_unmix.errors import InputError, OutputExistsError, ResourceError, UnmixError

SUFFIXES = {
    "geotiff": (".tif", ".tiff"),
    "envi": (".img", ".dat", ".bsq", ".hdr"),
    "netcdf": (".nc", ".nc4"),
    "csv": (".csv",),
}
_SPARE_BYTES = 2**16  # more than the slack in a file's last block


def format_of(output: Source) -> str | None:
    """The format that a name's ending asks for, if it is one that can be exported."""
    return next((name for name, ends in SUFFIXES.items() if locate(output).suffix in ends), None)


def local_output(output: Source) -> Path:
    place = locate(output)
    if not place.is_local:
        raise InputError(f"Cannot write to {place}: give a local path, and copy the output there afterwards")
    return Path(place.url)


def refuse_inputs(targets: Sequence[Path], inputs: Sequence[str]) -> None:
    """Even --overwrite must not replace what is being read."""
    for target in targets:
        for source in (Path(name).resolve() for name in inputs if name):
            is_store = any((source / name).exists() for name in ZARR_ROOTS)
            replaced = source.exists() and source.is_relative_to(target.resolve())
            if replaced or (is_store and source in target.resolve().parents):
                raise OutputExistsError(
                    f"Writing {target} would change the input {source}; choose another name"
                )


def refuse_existing(targets: Sequence[Path], overwrite: bool) -> None:
    for target in targets:
        if target.exists() and not overwrite:
            raise OutputExistsError(
                f"{target} exists; pass --overwrite to replace it, or choose another name"
            )


@contextmanager
def staged(targets: Sequence[Path], overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder. On success what it holds under the targets' names replaces them all."""
    refuse_existing(targets, overwrite)
    folder = targets[0].parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not mkdtemp: on Windows, files keep its owner-only permissions when they are moved out.
        (scratch := folder / f".scene-unmix-{uuid.uuid4().hex[:12]}").mkdir()
    except OSError as error:
        raise ResourceError(f"Cannot write in {folder} ({error.strerror}); choose another place") from error
    try:
        yield scratch
        _check_room(scratch)
        refuse_existing(targets, overwrite)  # One may have appeared meanwhile.
        for target in targets:
            if target.is_dir() or (target.exists() and not (scratch / target.name).exists()):
                target.rename(scratch / f"replaced-{target.name}")
            if (scratch / target.name).exists():
                (scratch / target.name).replace(target)
    except UnmixError, MemoryError:
        raise
    except Exception as error:
        if (cause := _cause(error, scratch)) is None:
            raise
        raise ResourceError(
            f"Cannot write {targets[0]} ({cause}); make room, or choose another place"
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _check_room(scratch: Path) -> None:
    """Raise if the largest file could not grow. GDAL may end without an error after a write has failed."""
    files = [path for path in scratch.iterdir() if path.is_file()]
    largest = max(files, key=lambda path: path.stat().st_size, default=scratch / ".trial")
    with largest.open("ab", buffering=0) as file:
        size, spare = file.tell(), os.urandom(_SPARE_BYTES)  # A disk may compress zeros to nothing.
        try:
            while spare:
                spare = spare[file.write(spare) :]
        finally:
            file.truncate(size)


def _cause(error: Exception, scratch: Path) -> str | None:
    """Why writing failed, in the system's words, which GDAL and HDF5 lose. None for other faults."""
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    try:
        _check_room(scratch)
    except OSError as refusal:
        return refusal.strerror
    if isinstance(error, OSError) or type(error).__module__.startswith("rasterio"):
        return f"the disk may be full: {cause_of(error.__cause__ or error)}"
    return None


class UnfailingFile(io.FileIO):
    """Keeps a failed write to itself until its `with` block ends, since HDF5 crashes on hearing of one."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._failure = error
        self.seek(len(rest), os.SEEK_CUR)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0

    def __exit__(self, *error: object) -> None:
        self.close()
        if self._failure:
            raise self._failure

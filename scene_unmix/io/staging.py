"""Writing files so that a failure leaves nothing behind and destroys nothing."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from scene_unmix.errors import InputError, OutputExistsError, ResourceError
from scene_unmix.io.paths import Source, locate


def local_output(output: Source) -> Path:
    place = locate(output)
    if not place.is_local:
        raise InputError(f"Cannot write to {place}: give a local path, and copy the output there afterwards")
    return Path(place.url)


def refuse_inputs(targets: Sequence[Path], inputs: Sequence[str]) -> None:
    """Even --overwrite must not replace what is being read."""
    for target in targets:
        for source in (Path(name).resolve() for name in inputs if name):
            is_store = any((source / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
            replaced = source.exists() and source.is_relative_to(target.resolve())
            if replaced or (is_store and source in target.resolve().parents):
                raise OutputExistsError(
                    f"Writing {target} would change the input {source}; choose another name"
                )


@contextmanager
def staged(targets: Sequence[Path], overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder. On success what it holds under the targets' names replaces them all."""
    _refuse_existing(targets, overwrite)
    folder = targets[0].parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".scene-unmix-", dir=folder))
    except OSError as error:
        raise ResourceError(f"Cannot write in {folder} ({error.strerror}); choose another place") from error
    try:
        yield scratch
        _refuse_existing(targets, overwrite)  # One may have appeared meanwhile.
        for target in targets:
            if target.is_dir() or (target.exists() and not (scratch / target.name).exists()):
                target.rename(scratch / f"replaced-{target.name}")
            if (scratch / target.name).exists():
                (scratch / target.name).replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise ResourceError(f"Cannot write {targets[0]} ({error.strerror}); choose another place") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _refuse_existing(targets: Sequence[Path], overwrite: bool) -> None:
    for target in targets:
        if target.exists() and not overwrite:
            raise OutputExistsError(
                f"{target} exists; pass --overwrite to replace it, or choose another name"
            )

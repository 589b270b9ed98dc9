"""A folder on a disk or an object store, in which each file appears whole or not at all."""

import contextlib
import glob
import json
import os
import shutil
import socket
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scene_unmix.core.paths import REQUESTS_AT_ONCE, Location
from scene_unmix.core.text import cause_of
from scene_unmix.errors import ResourceError, raised_as

ROOT = "zarr.json"  # a Zarr node's metadata
_TRIAL = ".trial.partial"


@dataclass(frozen=True)
class Folder:
    location: Location

    def __str__(self) -> str:
        return str(self.location)

    def child(self, name: str) -> Folder:
        return Folder(self.location.child(name))

    def explained(self, action: str) -> contextlib.AbstractContextManager[None]:
        fix = "the free space and permissions" if self.location.is_local else "the address and credentials"
        return raised_as(lambda e: ResourceError(f"Cannot {action} {self} ({cause_of(e)}): check {fix}"))

    def put(self, name: str, data: Any, durable: bool = False) -> None:
        """Write a file. A `durable` one also outlasts a power cut."""
        with self.explained("write to"):
            if not self.location.is_local:
                filesystem, path = self.location.child(name).filesystem()
                filesystem.pipe_file(path, bytes(data))
                return
            target = Path(self.location.url, name)
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
            try:
                with draft.open("wb") as file:
                    file.write(data)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)

    def create(self, name: str, data: bytes) -> bool:
        """Write a file unless it exists. Of several who try at once, only one succeeds."""
        if self.location.is_local:
            self.put(draft := f".{name}.{uuid.uuid4().hex[:8]}.partial", data)
        try:
            if self.location.is_local:
                os.link(Path(self.location.url, draft), Path(self.location.url, name))
                return True
            if self.get(name) is None:  # Some stores ignore the condition.
                filesystem, path = self.location.child(name).filesystem()
                filesystem.pipe_file(path, data, mode="create")
                return True
        except FileExistsError:
            pass
        except Exception:  # No hard links, or no conditional writes. Any other fault shows again here.
            if self.get(name) is None:
                self.put(name, data)
                return True
        finally:
            if self.location.is_local:
                self.remove(draft)
        return False

    def get(self, name: str) -> bytes | None:
        with self.explained("read"), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            filesystem, path = self.location.child(name).filesystem()
            return filesystem.cat_file(path)
        return None

    def put_json(self, name: str, value: Any) -> None:
        self.put(name, json.dumps(value, indent=1).encode(), durable=True)

    def get_json(self, name: str) -> dict[str, Any]:
        """Empty if the file is missing or is no JSON object."""
        with contextlib.suppress(ValueError):
            if isinstance(value := json.loads(self.get(name) or b""), dict):
                return value
        return {}

    def check_shared(self) -> None:
        """A worker that wrote to a disk of its own would leave holes in the result, which read as zeros."""
        if self.location.is_local and self.get(ROOT) is None:
            raise ResourceError(
                f"The worker on {socket.gethostname()} cannot see {self}: "
                "put the output on a file system that all workers share, or give a URL"
            )

    def names(self) -> list[str]:
        with self.explained("list"), contextlib.suppress(FileNotFoundError):
            filesystem, path = self.location.filesystem()
            filesystem.invalidate_cache()
            listed = set(filesystem.ls(path, detail=False)) - {f"{path}/"}  # S3's marker of an empty folder
            return sorted(Path(name).name for name in listed)
        return []

    def files(self) -> list[str]:
        """The paths of all the files below this folder, counted from it."""
        with self.explained("list"):
            return self.location.files()

    def remove(self, name: str) -> None:
        """Delete a file or a folder, if it is there, or raise. A link is removed, never followed."""
        with self.explained("delete from"):
            if self.location.is_local:
                _remove_local(Path(self.location.url, name))
            else:
                _remove_remote(*self.location.child(name).filesystem())

    def check_deletable(self) -> None:
        """A bucket may take new files and yet refuse to part with any."""
        self.put(_TRIAL, b"")
        self.remove(_TRIAL)


def _remove_local(target: Path) -> None:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        if target.is_dir() and not target.is_symlink():
            shutil.rmtree(target)
        else:
            target.unlink()
    if os.path.lexists(target):
        raise OSError(f"{target.name} is still there")


def _remove_remote(filesystem: Any, path: str) -> None:
    """fsspec's `rm` is quick, but it reads a name as a pattern and keeps quiet about what it was refused."""

    def left(folders: bool = False) -> list[str]:
        filesystem.invalidate_cache()
        return sorted(filesystem.find(path, withdirs=folders), reverse=True)

    if plain := [file for file in left() if not glob.has_magic(file)]:
        with contextlib.suppress(OSError):  # What it fails on is tried again below, which tells why.
            filesystem.rm(plain)
    pool = ThreadPoolExecutor(REQUESTS_AT_ONCE if filesystem.async_impl else 1)
    try:
        list(pool.map(filesystem.rm_file, left()))
    finally:
        pool.shutdown(cancel_futures=True)
    if files := left():
        raise OSError(f"{files[0]} is still there")
    for folder in left(folders=True):  # Only where folders are more than the prefixes of names
        with contextlib.suppress(FileNotFoundError):
            filesystem.rmdir(folder)

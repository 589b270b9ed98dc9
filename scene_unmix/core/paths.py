"""Where a file is: a local path or any URL that fsspec opens. A path is a name, never a pattern."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from pathlib import Path
from typing import IO, Any

from scene_unmix.core.extras import require
from scene_unmix.errors import InputError

REQUESTS_AT_ONCE = 16  # Small requests to a server spend their time waiting.
ZARR_ROOTS = ["zarr.json", ".zarray", ".zgroup"]  # A Zarr array or group has one of these files.
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(://|::)")
_NEEDS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}
_VERSION_KEYS = ("mtime", "ETag", "etag", "LastModified", "Last-Modified", "updated", "CRC")


@dataclass(frozen=True)
class Location:
    """A file or folder. It holds no handle, so it pickles small."""

    url: str
    storage_options: dict[str, Any] = field(default_factory=dict, repr=False, hash=False)

    def __str__(self) -> str:
        """The address without user, password or query, which is safe to print and to store."""
        if self.is_local:
            return self.url
        return _split_query(re.sub(r"(?<=://)[^/]*@", "", self.url))[0]

    __repr__ = __str__

    @property
    def is_local(self) -> bool:
        return not _URL.match(self.url)

    @property
    def name(self) -> str:
        return Path(str(self)).name

    @property
    def stem(self) -> str:
        return Path(self.name).stem

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()

    @property
    def parent(self) -> Location:
        return self._moved(lambda path: str(Path(path).parent) if self.is_local else path.rpartition("/")[0])

    def child(self, name: str) -> Location:
        return self._moved(lambda path: f"{path.rstrip('/')}/{name}")

    def _moved(self, move: Callable[[str], str]) -> Location:
        path, query = (self.url, "") if self.is_local else _split_query(self.url)
        return replace(self, url=move(path) + query)

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and the path inside it."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.url
        protocol = self.url.partition("://")[0]
        if protocol in _NEEDS:
            require(*_NEEDS[protocol], f"Reading {protocol}:// addresses")
        try:
            return fsspec.url_to_fs(self.url, **self.storage_options)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"Cannot open {self}: {error}") from error

    def zarr_store(self) -> Any:
        """To read from. Given text instead, Zarr would take a local name with `::` in it for a URL."""
        import zarr

        from scene_unmix.core.remote_zarr import RemoteStore

        if self.is_local:
            return zarr.storage.LocalStore(self.url, read_only=True)
        address, query = _split_query(self.url) if is_web(self.url) else (self.url, "")
        store: Any = RemoteStore.from_url(address, self.storage_options, read_only=True)
        store.query = query.replace("/", "%2F")  # Zarr would strip a last one.
        return store

    def _ask(self, method: str, *args: Any, **kwargs: Any) -> Any:
        filesystem, path = self.filesystem()
        with refusals_explained(self):
            return getattr(filesystem, method)(path, *args, **kwargs)

    def is_file(self) -> bool:
        return bool(self._ask("isfile"))

    def is_dir(self) -> bool:
        return bool(self._ask("isdir"))

    def raise_if_unreachable(self) -> None:
        """`is_file` is also false when access is denied or the server is down; this raises that error."""
        try:
            self._ask("info")
        except (FileNotFoundError, NotADirectoryError) as error:
            cause = error.__cause__  # Over HTTP every failure is passed off as a missing file.
            if self.url.startswith("http") and cause is not None and getattr(cause, "status", 0) != 404:
                raise

    def size(self) -> int:
        return Path(self.url).stat().st_size if self.is_local else int(self._ask("size"))

    def open(self) -> IO[bytes]:
        return Path(self.url).open("rb") if self.is_local else self._ask("open", "rb")

    def read(self, start: int, stop: int) -> bytes:
        return self.read_ranges([start], stop - start)

    def read_ranges(self, starts: list[int], length: int) -> bytes:
        """The pieces of one length at `starts`, joined."""
        filesystem, path = self.filesystem()
        ends = [start + length for start in starts]
        try:
            return b"".join(filesystem.cat_ranges([path] * len(starts), starts, ends, on_error="raise"))
        except ValueError:  # From a web server, this means that the whole file came.
            if not is_web(self.url):
                raise
            raise InputError(f"The server of {self} does not send byte ranges; download the file") from None

    def names(self) -> list[str]:
        """What a folder holds; nothing where the server does not list folders."""
        try:
            return sorted(Path(path).name for path in self._ask("ls", detail=False))
        except Exception:  # Each protocol has its own error for that.
            return []

    def files(self) -> list[str]:
        """The paths of all the files below this folder, counted from it."""
        filesystem, path = self.filesystem()
        filesystem.invalidate_cache()
        start = filesystem._strip_protocol(path).rstrip("/") + "/"
        return [name.removeprefix(start) for name in filesystem.find(path) if name.startswith(start)]

    def first_file(self, names: list[str]) -> Location | None:
        """The first of `names` in this folder. Case counts only where two files differ by it."""
        listed = {name.lower(): name for name in self.names()} if self.is_local else {}
        for name in names:
            for spelling in dict.fromkeys([name, listed.get(name.lower(), name)]):
                if self.child(spelling).is_file():
                    return self.child(spelling)
        return None

    def versions(self) -> list[tuple[Any, ...]]:
        """Name, size and time or etag of this file, or of each file below this folder."""
        filesystem, path = self.filesystem()
        path = os.path.realpath(path) if self.is_local else path
        filesystem.invalidate_cache()
        if self.is_file():
            found = {path: filesystem.info(path)}
        elif self.url.startswith("http"):  # A web server lists no sizes or times, if it lists at all.
            marker = self.first_file(ZARR_ROOTS)
            return marker.versions() if marker else []
        else:
            found = filesystem.find(path, detail=True)
        return [
            (name.removeprefix(path), info.get("size"), *(str(info[k]) for k in _VERSION_KEYS if k in info))
            for name, info in sorted(found.items())
        ]


Source = str | os.PathLike[str] | Location
PATH = str | os.PathLike | Location  # the same, for isinstance


def locate(source: Source, storage_options: Mapping[str, Any] | None = None) -> Location:
    """Make a path absolute, since workers may run in another folder."""
    if isinstance(source, Location):
        return source
    text = re.sub(r"^(file|local)://", "", os.fspath(source))
    if _URL.match(text):
        address, query = _split_query(text) if is_web(text) else (text, "")
        place = Location(address.rstrip("/") + query, _with_netrc(text, dict(storage_options or {})))
        if _cut_short(text):
            raise InputError(f"{place} cannot be used, since '::' in a URL joins two addresses: rename it")
        return place
    # Not resolve(): a header lies beside the link that was named, not beside its target.
    return Location(os.path.abspath(Path(text).expanduser()))  # noqa: PTH100


def locate_if_path(source: Any, storage_options: Mapping[str, Any] | None) -> Any:
    """For an argument that may also be an array or a table, which stays as it is."""
    return locate(source, storage_options) if isinstance(source, PATH) else source


def locate_list(source: Any, storage_options: Mapping[str, Any] | None) -> list[Location]:
    """Empty unless `source` is a list of paths."""
    is_list = isinstance(source, list | tuple) and all(isinstance(item, PATH) for item in source)
    return [locate(item, storage_options) for item in source] if is_list else []


def is_web(url: str) -> bool:
    return bool(re.search(r"(^|::)https?://", url))


@contextmanager
def refusals_explained(place: object) -> Iterator[None]:
    """fsspec lets aiohttp's errors through, or passes them off as a missing file."""
    try:
        yield
    except Exception as error:
        answer: Any = error.__cause__ or error
        if not hasattr(answer, "request_info") or answer.status == HTTPStatus.NOT_FOUND:
            raise
        if answer.status == HTTPStatus.UNAUTHORIZED:
            raise _login_refused(place, answer.request_info) from None
        raise InputError(
            f"Cannot read {place} ({answer.request_info.url.host} answers {answer.status} {answer.message}); "
            "check the address, your right to the data and the storage options"
        ) from None


def _split_query(url: str) -> tuple[str, str]:
    """Off the web, `?` is a letter like any other, unless a setting follows it as in `?versionId=`."""
    query = re.search(r"\?.*" if is_web(url) else r"\?[\w-]+=.*", url)
    return (url[: query.start()], query[0]) if query else (url, "")


def _with_netrc(url: str, options: dict[str, Any]) -> dict[str, Any]:
    """Storage options under which each host that a request is sent on to gets its own netrc login.

    That is how NASA's Earthdata works: the data's host redirects to the login's, and then sets a cookie.
    """
    if not is_web(url):
        return options
    if not url.startswith("http"):  # In a chain, such as `simplecache::https://`, options go by protocol.
        protocol = "https" if "::https://" in url else "http"
        return options | {protocol: _with_netrc(f"{protocol}://", options.get(protocol, {}))}
    client = options.get("client_kwargs", {})
    headers = [*(options.get("headers") or ()), *(client.get("headers") or ())]
    if "authorization" in (str(name).lower() for name in headers):  # aiohttp refuses to have both.
        return options
    return options | {"client_kwargs": {"trust_env": True, **client}}


def _cut_short(url: str) -> bool:
    """Whether fsspec would end the name at a `::`, and so read or write another file."""
    first, joint, rest = url.partition("::")
    wraps = "://" not in first or first.startswith(("zip://", "tar://")) or "://" in rest
    return bool(joint) and not wraps


def _login_refused(place: object, request: Any) -> InputError:
    """`request` is the one that the redirects ended at."""
    host = request.url.host
    netrc = os.environ.get("NETRC") or ("~/_netrc" if sys.platform == "win32" else "~/.netrc")
    if "Authorization" in request.headers:
        return InputError(
            f"Cannot read {place}, since {host} refused the login (401): "
            f"check it in {netrc}, or in the storage options"
        )
    return InputError(
        f"Cannot read {place}, since {host} asks for a login (401): "
        f"add the line 'machine {host} login NAME password PASSWORD' to {netrc}"
    )

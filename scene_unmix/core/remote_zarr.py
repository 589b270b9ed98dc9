"""A Zarr store behind a URL, which may carry a query, or lie in a bucket that forbids listing."""

import contextlib
from collections.abc import AsyncIterator
from http import HTTPStatus
from typing import Any

from zarr.core.buffer import default_buffer_prototype
from zarr.storage import FsspecStore

_ROOTS = "zarr.json", ".zgroup", ".zarray"
_METADATA = (*_ROOTS, ".zattrs", ".zmetadata")


def is_refusal(error: BaseException) -> bool:
    """Whether a bucket or a web server answered 403."""
    return isinstance(error, PermissionError) or getattr(error, "status", None) == HTTPStatus.FORBIDDEN


class RemoteStore(FsspecStore):
    """Where listing is forbidden, S3 answers 403 for an absent key, and Zarr asks for many such keys.

    A refused chunk is still an error, since only a record of the chunks can tell it from a blank one.
    """

    query = ""  # goes after each key

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            return await super().get(key + self.query, prototype, byte_range)
        except Exception as error:
            if is_refusal(error) and key.rpartition("/")[2] in _METADATA and await self.admits_us():
                return None
            raise

    async def exists(self, key: str) -> bool:
        return await super().exists(key + self.query)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        try:
            async for name in super().list_dir(prefix):
                yield name
        except Exception as error:
            if not (is_refusal(error) or self.query):
                raise

    async def admits_us(self) -> bool:
        """Whether the root can be read, so that a refusal is not that of a wrong or expired login."""
        for root in _ROOTS:
            with contextlib.suppress(Exception):
                if await super().get(root + self.query, default_buffer_prototype()) is not None:
                    return True
        return False

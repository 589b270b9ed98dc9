"""Logging in to web servers, and their refusals."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

from scene_unmix.errors import InputError


def is_web(url: str) -> bool:
    return bool(re.search(r"(^|::)https?://", url))


def is_refusal(error: BaseException) -> bool:
    """Whether a bucket or a web server answered 403."""
    return isinstance(error, PermissionError) or getattr(error, "status", None) == HTTPStatus.FORBIDDEN


def with_netrc(url: str, options: dict[str, Any]) -> dict[str, Any]:
    """Storage options under which each host that a request is sent on to gets its own netrc login.

    That is how NASA's Earthdata works: the data's host redirects to the login's, and then sets a cookie.
    """
    if not is_web(url):
        return options
    if not url.startswith("http"):  # In a chain, such as `simplecache::https://`, options go by protocol.
        protocol = "https" if "::https://" in url else "http"
        return options | {protocol: with_netrc(f"{protocol}://", options.get(protocol, {}))}
    client = options.get("client_kwargs", {})
    headers = [*(options.get("headers") or ()), *(client.get("headers") or ())]
    if "authorization" in (str(name).lower() for name in headers):  # aiohttp refuses to have both.
        return options
    return options | {"client_kwargs": {"trust_env": True, **client}}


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

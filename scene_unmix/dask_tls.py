"""Keeps one closed TLS connection from breaking a Dask process's others. Importing it is all that it takes.

Dask hangs up without TLS's closing notice. OpenSSL records that as an error, which Python may leave in the
thread's queue (https://github.com/python/cpython/issues/148594), so that reads on sound connections fail.
Dask's messages state their length, so one that is cut short is still noticed.

Schedulers and workers load this module through Dask's `preload` settings.
"""

import ssl
from typing import Any

from tornado import netutil

_to_context = netutil.ssl_options_to_context


def _context_without_closing_notice(*arguments: Any, **options: Any) -> ssl.SSLContext:
    context = _to_context(*arguments, **options)
    context.options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)  # OpenSSL has the error since version 3.
    return context


# Tornado calls this for each connection. Dask makes some of its contexts before any preload runs.
netutil.ssl_options_to_context = _context_without_closing_notice

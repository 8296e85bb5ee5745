"""Stopping worker threads, which Ctrl-C does not reach, when their caller has gone."""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

_CURRENT = threading.local()


class Token:
    """Shared by the jobs of one call. A copy in another process is never cancelled."""

    cancelled = False


@contextmanager
def watching(token: Token) -> Iterator[None]:
    _CURRENT.token = token
    try:
        yield
    finally:
        _CURRENT.token = None


def check() -> None:
    token = getattr(_CURRENT, "token", None)
    if token is not None and token.cancelled:
        raise CancelledError

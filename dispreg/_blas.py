"""The numerical settings under which a fit runs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """One BLAS thread. The setting is the whole process's, so the last user restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_users:
                self._limiter = _blas().limit(limits=1)
            self._n_users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._n_users -= 1
            if not self._n_users:
                self._limiter.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def fitting_context() -> Iterator[None]:
    """One BLAS thread, and no NumPy warnings: the solver rejects overflowing steps itself."""
    with _BLAS_LIMIT, np.errstate(all="ignore"):
        yield

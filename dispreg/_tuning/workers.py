"""Running independent jobs through joblib, with the same answers for any number of workers."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from dispreg._solver.interruption import Token, watching

Result = TypeVar("Result")

_REPORT_SECONDS = 0.5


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


def _run(
    token: Token, function: Callable[..., Result], shared: Any, job: tuple[Any, ...]
) -> Result:
    with fitting_context(), watching(token):
        return function(shared, *job)


@dataclass(frozen=True)
class Workers:
    n_jobs: int | None = 1
    verbose: bool = False
    _sent: list[tuple[Any, Any]] = field(default_factory=list)

    def _handle(self, shared: Any) -> Any:
        """On a Dask cluster, a reference to a copy that every worker is sent once."""
        client = getattr(get_active_backend(prefer="threads")[0], "client", None)
        if client is None:
            return shared
        if not self._sent or self._sent[0][0] is not shared:
            self._sent[:] = [(shared, client.scatter([shared], broadcast=True, hash=False)[0])]
        return self._sent[0][1]

    def map(
        self,
        label: str,
        function: Callable[..., Result],
        shared: Any,
        jobs: Sequence[tuple[Any, ...]],
    ) -> list[Result]:
        """``function(shared, *job)`` for each job, in order. Only ``shared`` should be large."""
        token = Token()
        if len(jobs) < 2 or effective_n_jobs(self.n_jobs) == 1:
            stream = (function(shared, *job) for job in jobs)
        else:
            handle = self._handle(shared)
            parallel = Parallel(self.n_jobs, prefer="threads", return_as="generator")
            stream = parallel(delayed(_run)(token, function, handle, job) for job in jobs)
        try:
            return list(_reporting(label, stream, len(jobs)) if self.verbose else stream)
        finally:
            token.cancelled = True

    def progress(self, label: str, items: Sequence[Result]) -> Iterator[Result]:
        """The items of a loop that cannot run in parallel."""
        return _reporting(label, iter(items), len(items)) if self.verbose else iter(items)


def _reporting(label: str, stream: Iterator[Result], total: int) -> Iterator[Result]:
    start, last_report = time.monotonic(), -np.inf
    for done, result in enumerate(stream, 1):
        elapsed = time.monotonic() - start
        if done == total or elapsed - last_report >= _REPORT_SECONDS:
            last_report, left = elapsed, elapsed * (total - done) / done
            line = f"[dispreg] {label}: {done}/{total}, {elapsed:.1f} s elapsed, {left:.1f} s left"
            print(line, file=sys.stdout, flush=True)
        yield result

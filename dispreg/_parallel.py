"""Work within one process: its numerical settings, and the threads that share a fit's rows.

How rows are cut never depends on the number of threads, so nor do the results.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Few enough rows to stay in the cache, and enough to hide the cost of Python and of its lock:
# for a product alone, and for the likelihood with its many temporaries.
PIECE_ROWS, SHORT_PIECE_ROWS = 1 << 16, 1 << 14
_CACHE_LINE = 8
_BLAS_LOCK = threading.Lock()


class _ThreadState(threading.local):
    """A thread starts with neither, so work that it is handed is not shared out again."""

    pool: ThreadPoolExecutor | None = None
    cancelled: threading.Event | None = None


_STATE = _ThreadState()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def fitting_context() -> Iterator[None]:
    """One BLAS thread, and no NumPy warnings: the solver rejects overflowing steps itself.

    A BLAS limit may be the whole process's. A thread that finds it set leaves it alone, or it
    would later restore another thread's limit as if that were the original.
    """
    with ExitStack() as stack, np.errstate(all="ignore"):
        with _BLAS_LOCK:
            if any(library.num_threads != 1 for library in _blas().lib_controllers):
                stack.enter_context(_blas().limit(limits=1))
        yield


@contextmanager
def _setting(name: str, value: object) -> Iterator[None]:
    previous = getattr(_STATE, name)
    setattr(_STATE, name, value)
    try:
        yield
    finally:
        setattr(_STATE, name, previous)


@contextmanager
def row_threads(count: int) -> Iterator[None]:
    """While it lasts, this thread's calls of ``map_pieces`` are shared among so many threads.

    These are not joblib's, which looks for results every 10 ms: about as long as a pass takes. A
    selection on 250,000 rows by 100 took 2.9 s alone, 2.1 s with two of these threads, and 5.1 s
    with two of joblib's. A plain fit of 10 million rows took 7.1, 4.1 and 4.3 s.
    """
    with ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(count, "dispreg")) if count > 1 else None
        stack.enter_context(_setting("pool", pool))
        yield


def cancellable(event: threading.Event | None) -> Any:
    """A context in which ``check_cancelled`` raises once the event is set."""
    return _setting("cancelled", event)


def check_cancelled() -> None:
    """Ctrl-C reaches only the main thread, so the others must ask."""
    if _STATE.cancelled is not None and _STATE.cancelled.is_set():
        raise CancelledError


def map_pieces(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The function of each item, in order. The items are pieces of one pass over the rows."""
    if len(items) < 2 or _STATE.pool is None:
        return [function(item) for item in items]

    def run(item: Item) -> Result:
        with fitting_context():
            return function(item)

    return list(_STATE.pool.map(run, items))


def add(first: Any, second: Any) -> Any:
    if isinstance(first, list | tuple):
        return list(map(add, first, second))
    return first + second


def total(function: Callable[[Item], Result], items: Sequence[Item]) -> Result:
    """The sum of the results, in order. They are numbers, arrays or nested lists of them."""
    return function(items[0]) if len(items) == 1 else reduce(add, map_pieces(function, items))


def pieces(size: int, most: int = PIECE_ROWS) -> list[slice]:
    """Slices of at most ``most``, rounded up to a line of the cache.

    Several are an even number, to share out well.
    """
    if size <= most:
        return [slice(0, size)]
    count = 2 * math.ceil(size / (2 * most))
    step = _CACHE_LINE * math.ceil(size / (count * _CACHE_LINE))
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]

"""This module sets a process's numerical settings, and shares a fit's rows among threads.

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

# A matrix product is computed on pieces of this many rows. They are few enough to stay in the CPU
# cache, and enough to hide the cost of Python and of its global interpreter lock.
PIECE_ROWS = 1 << 16
# The likelihood is computed on shorter pieces, because its many temporaries must share the cache.
SHORT_PIECE_ROWS = 1 << 14
# One 64-byte line of the CPU cache holds this many floats.
_CACHE_LINE = 8
# This lock keeps two threads from reading and setting the BLAS thread limit at the same time.
_BLAS_LOCK = threading.Lock()


class _ThreadState(threading.local):
    """This holds a thread's pool of row threads and its cancellation event.

    A new thread has neither, so work that it is handed is not shared out again.
    """

    pool: ThreadPoolExecutor | None = None
    cancelled: threading.Event | None = None


# Each thread sees its own attributes of this object, so concurrent fits do not interfere.
_STATE = _ThreadState()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def fitting_context() -> Iterator[None]:
    """Limit BLAS to one thread, and silence NumPy: the solver rejects overflowing steps itself.

    A BLAS limit may be the whole process's. A thread that finds it set leaves it alone, or it would
    later restore another thread's limit as if that were the original.
    """
    with ExitStack() as stack, np.errstate(all="ignore"):
        with _BLAS_LOCK:
            if any(library.num_threads != 1 for library in _blas().lib_controllers):
                stack.enter_context(_blas().limit(limits=1))
        yield


@contextmanager
def _set_thread_state(name: str, value: object) -> Iterator[None]:
    previous = getattr(_STATE, name)
    setattr(_STATE, name, value)
    try:
        yield
    finally:
        setattr(_STATE, name, previous)


@contextmanager
def row_threads(count: int) -> Iterator[None]:
    """Share this thread's calls of ``map_pieces`` among ``count`` threads, within the context.

    The threads are not joblib's, which looks for results every 10 ms: about as long as a pass
    takes. A selection on 250,000 rows by 100 took 2.9 s alone, 2.1 s with two of these threads, and
    5.1 s with two of joblib's. A plain fit of 10 million rows took 7.1, 4.1 and 4.3 s.
    """
    with ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(count, "dispreg")) if count > 1 else None
        stack.enter_context(_set_thread_state("pool", pool))
        yield


def cancellable(event: threading.Event | None) -> Any:
    """Return a context in which ``check_cancelled`` raises once the event is set."""
    return _set_thread_state("cancelled", event)


def check_cancelled() -> None:
    """Raise if this thread's job was cancelled. Ctrl-C itself reaches only the main thread."""
    if _STATE.cancelled is not None and _STATE.cancelled.is_set():
        raise CancelledError


def map_pieces(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply the function to each item, in order. The items are pieces of one pass over the rows."""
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
    """Sum the function's results over the items, in order.

    The results are numbers, arrays or nested lists of them.
    """
    return function(items[0]) if len(items) == 1 else reduce(add, map_pieces(function, items))


def pieces(size: int, most: int = PIECE_ROWS) -> list[slice]:
    """Cut ``range(size)`` into slices of at most ``most``, rounded up to a whole cache line.

    If there are several, their number is even, so that threads share them evenly.
    """
    if size <= most:
        return [slice(0, size)]
    count = 2 * math.ceil(size / (2 * most))
    step = _CACHE_LINE * math.ceil(size / (count * _CACHE_LINE))
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]

"""The threads of one fit. How work is cut never depends on their number, so nor do results."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import reduce
from typing import Any, Self, TypeVar

from dispreg._blas import fitting_context
from dispreg._buffers import Buffers

Item = TypeVar("Item")
Result = TypeVar("Result")

# Few enough rows to stay in the cache, and enough to hide the cost of Python and of its lock:
# for a few columns, and for many.
PIECE_ROWS, SHORT_PIECE_ROWS = 1 << 16, 1 << 14
_CACHE_LINE = 8
_LONG_WAIT_SECONDS = 0.01


class Team:
    """A caller's helper threads and spare memory. A copy in another process has neither."""

    def __init__(self, n_helpers: int = 0) -> None:
        self.n_helpers, self.started, self.cancelled = n_helpers, time.monotonic(), False
        self.buffers = Buffers()
        self._vacancies, self._lock = n_helpers, threading.Lock()
        # The thread that worked last is taken first, since its memory is still in the cache.
        self._resting: list[ThreadPoolExecutor] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Team, ()

    def __enter__(self) -> Self:
        self.buffers.open()
        return self

    def __exit__(self, *error: object) -> None:
        self.cancelled = True
        self.buffers.close()
        self._vacate(0)

    @contextmanager
    def joined(self) -> Iterator[None]:
        """While it lasts, this thread works for the team."""
        previous, _CURRENT.team = _CURRENT.team, self
        try:
            with fitting_context():
                yield
        finally:
            _CURRENT.team = previous

    def _vacate(self, n_places: int, *threads: ThreadPoolExecutor) -> None:
        with self._lock:
            self._vacancies += n_places
            self._resting += threads
            while self.cancelled and self._resting:
                self._resting.pop().shutdown(wait=False)

    def recruit(self, task: Callable[[], None]) -> Future[None] | None:
        """Give the task to a helper, if there is room for one."""
        with self._lock:
            if self._vacancies <= 0:
                return None
            self._vacancies -= 1
            thread = self._resting.pop() if self._resting else ThreadPoolExecutor(1, "dispreg")

        def run() -> None:
            try:
                with self.joined():
                    task()
            finally:
                self._vacate(1, thread)

        return thread.submit(run)

    def wait_for(self, helpers: list[Future[None]]) -> None:
        """In a long wait another thread may take this one's place, and help those it waits for."""
        if wait(helpers, _LONG_WAIT_SECONDS).not_done:
            self._vacate(1)
            try:
                wait(helpers)
            finally:
                self._vacate(-1)
        for helper in helpers:
            helper.result()


class _Current(threading.local):
    team = Team()


_CURRENT = _Current()


def current_team() -> Team:
    return _CURRENT.team


def check_cancelled() -> None:
    """Ctrl-C reaches only the main thread, so the others must ask."""
    if _CURRENT.team.cancelled:
        raise CancelledError


class Batch:
    """Items that threads take in turn. The last ``reserved`` of them are left to the caller."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        reserved: int = 0,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self.items, self._function, self._reserved, self._tick = items, function, reserved, tick
        self._results: list[Any] = [None] * len(items)
        self._next, self._lock = 0, threading.Lock()

    @property
    def n_open(self) -> int:
        return len(self.items) - self._reserved - self._next

    def take_open(self, count: int = 1) -> list[int]:
        with self._lock:
            first = self._next
            self._next += max(min(count, self.n_open), 0)
            return list(range(first, self._next))

    def finish(self, index: int, result: Any) -> None:
        self._results[index] = result
        self._tick()

    def compute(self, indices: Sequence[int]) -> None:
        for index in indices:
            check_cancelled()
            self.finish(index, self._function(self.items[index]))

    def assist(self) -> None:
        """What a helper thread does."""
        while taken := self.take_open():
            self.compute(taken)

    def close(self) -> None:
        """No more items are given out."""
        self.take_open(len(self.items))

    def run(self) -> list[Any]:
        """The caller works too, and takes on helpers as they fall idle, so batches may nest."""
        helpers: list[Future[None]] = []
        try:
            while taken := self.take_open():
                for _ in range(self.n_open):
                    if (helper := _CURRENT.team.recruit(self.assist)) is None:
                        break
                    helpers.append(helper)
                self.compute(taken)
        finally:
            self.close()
        self.compute(range(len(self.items) - self._reserved, len(self.items)))
        if helpers:
            _CURRENT.team.wait_for(helpers)
        return self._results


def spread(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    if len(items) < 2 or not _CURRENT.team.n_helpers:
        return [function(item) for item in items]
    return Batch(function, items).run()


def _add(first: Any, second: Any) -> Any:
    if isinstance(first, list | tuple):
        return list(map(_add, first, second))
    return first + second


def total(function: Callable[[Item], Result], items: Sequence[Item]) -> Result:
    """The sum of the results, in order. They are numbers, arrays or nested lists of them."""
    return function(items[0]) if len(items) == 1 else reduce(_add, spread(function, items))


def pieces(size: int, most: int = PIECE_ROWS) -> list[slice]:
    """Slices of at most ``most``, rounded up to a line of the cache.

    Several are an even number, to share out well.
    """
    if size <= most:
        return [slice(0, size)]
    count = 2 * math.ceil(size / (2 * most))
    step = _CACHE_LINE * math.ceil(size / (count * _CACHE_LINE))
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]

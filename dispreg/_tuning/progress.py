"""Telling the user how far a loop has come."""

import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_REPORT_SECONDS = 0.5


class Progress:
    def __init__(self, label: str, total: int, verbose: bool) -> None:
        self._label, self._total, self._verbose = label, total, verbose
        self._start, self._next_report, self._done = time.monotonic(), 0.0, 0
        self._lock = threading.Lock()

    def tick(self) -> None:
        """One more is done. Any thread may say so."""
        if not self._verbose:
            return
        with self._lock:
            self._done += 1
            elapsed, done, total = time.monotonic() - self._start, self._done, self._total
            if done == total or elapsed >= self._next_report:
                self._next_report, left = elapsed + _REPORT_SECONDS, elapsed * (total / done - 1)
                times = f"{elapsed:.1f} s elapsed, {left:.1f} s left"
                print(f"[dispreg] {self._label}: {done}/{total}, {times}", flush=True)

    def over(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            yield item
            self.tick()

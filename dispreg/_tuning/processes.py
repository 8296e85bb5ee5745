"""Helper processes, for jobs on small samples: threads would wait for Python's lock.

The caller works on while a process starts, and does whatever one fails to do. So a short search
loses nothing by asking for help.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any
from uuid import uuid4

from joblib import wrap_non_picklable_objects
from joblib.externals.loky import ProcessPoolExecutor

from dispreg._blas import fitting_context
from dispreg._threads import Batch, check_cancelled, current_team

# How long a fit must have run to be worth a running process, and a new one.
_WORTH_USING_SECONDS = 0.05
_WORTH_STARTING_SECONDS = 0.2
_IDLE_SECONDS = 300
_POLL_SECONDS = 0.1
# The helpers at rest, by the process that owns them: a fork must not use its parent's.
_RESTING: dict[int, list["_Helper"]] = {}
# In a helper: what it was last sent.
_RECEIVED: dict[str, Any] = {}


class Parcel:
    """Data, pickled before its owner's caches can change. Without ``contents`` it cannot go."""

    def __init__(self, shared: Any) -> None:
        self.key, self.contents = uuid4().hex, b""
        with suppress(Exception):  # a user's family or penalty may hold anything
            self.contents = pickle.dumps(wrap_non_picklable_objects(shared, keep_wrapper=False))


def _serve(caller: int) -> None:
    """A helper leaves Ctrl-C to its caller, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == caller:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _receive(key: str, contents: bytes) -> None:
    _RECEIVED.clear()
    _RECEIVED[key] = pickle.loads(contents)


def _work(key: str, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    with fitting_context():
        return [function(_RECEIVED[key], *job) for job in jobs]


class _Helper:
    def __init__(self) -> None:
        self._executor = ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, initializer=_serve, initargs=(os.getpid(),)
        )
        self._key, self._delivery = "", Future[None]()

    def send(self, parcel: Parcel) -> Future[None]:
        """Done once the process has started and holds the data."""
        if parcel.key != self._key:
            self._delivery = self._executor.submit(_receive, parcel.key, parcel.contents)
            self._key = parcel.key
        return self._delivery

    def work(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        future = self._executor.submit(_work, self._key, function, jobs)
        while not wait([future], _POLL_SECONDS).done:
            check_cancelled()
        return future.result()

    def kill(self) -> None:
        self._executor.shutdown(wait=False, kill_workers=True)


def can_export() -> bool:
    """A child of ``multiprocessing`` would wait at its exit for its idle helpers."""
    return multiprocessing.parent_process() is None


class ExportedBatch(Batch):
    """Each helper thread passes its jobs to a process, to be run as ``function(data, *job)``."""

    def __init__(self, *batch: Any, function: Callable[..., Any], parcel: Parcel) -> None:
        super().__init__(*batch)
        self._remote, self._parcel, self._closed = function, parcel, Future[None]()

    def close(self) -> None:
        super().close()
        self._closed.set_result(None)

    def assist(self) -> None:
        resting, team = _RESTING.setdefault(os.getpid(), []), current_team()
        start = team.started + (_WORTH_USING_SECONDS if resting else _WORTH_STARTING_SECONDS)
        if not self._parcel.contents or wait([self._closed], start - time.monotonic()).done:
            return
        helper, taken = None, []
        try:
            helper = resting.pop() if resting else _Helper()
            wait([helper.send(self._parcel), self._closed], return_when=FIRST_COMPLETED)
            # Many jobs at first, for few messages; single ones at the end, to finish together.
            while taken := self.take_open(max(self.n_open // (4 * team.n_helpers + 4), 1)):
                results = helper.work(self._remote, [self.items[index] for index in taken])
                for index, result in zip(taken, results, strict=True):
                    self.finish(index, result)
        except Exception:  # a fault of the job itself will be raised again here
            self._parcel.contents = b""
            if helper is not None:
                helper.kill()
            self.compute(taken)
        else:
            resting.append(helper)

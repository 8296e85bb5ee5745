"""Running a search's independent jobs through joblib, with the same answers for any n_jobs."""

import math
import multiprocessing
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from joblib import Parallel, delayed, wrap_non_picklable_objects
from joblib.parallel import get_active_backend

from dispreg._checks import check_verbose, is_integer
from dispreg._parallel import cancellable, fitting_context, row_threads

Item = TypeVar("Item")
Result = TypeVar("Result")
Job = tuple[Any, ...]

# From this many entries of X on, copying them to a process costs more than Python's lock does.
_MANY_CELLS = 1 << 22
# A batch stays with the caller for this long. Sending one out takes tens of milliseconds, which
# is all that a small fit's batch takes.
_SHORT_SECONDS = 0.1
# Each task carries a copy of the rows, so jobs are grouped: just finely enough to share out evenly.
_TASKS_PER_WORKER = 4
_REPORT_SECONDS = 0.5


def with_progress(items: Iterable[Item], label: str, total: int, verbose: bool) -> Iterator[Item]:
    """The items; if ``verbose``, the count and the time left are printed as they are used."""
    start, next_report = time.monotonic(), 0.0
    for done, item in enumerate(items, 1):
        yield item
        elapsed = time.monotonic() - start
        if verbose and (done == total or elapsed >= next_report):
            next_report, left = elapsed + _REPORT_SECONDS, elapsed * (total / done - 1)
            times = f"{elapsed:.1f} s elapsed, {left:.1f} s left"
            print(f"[dispreg] {label}: {done}/{total}, {times}", flush=True)


def _chosen_backend() -> Any:
    """The backend that the user or an outer joblib call has set, if any."""
    threaded, plain = get_active_backend(prefer="threads")[0], get_active_backend()[0]
    return plain if type(threaded) is type(plain) else None


def _can_be_pickled(value: object) -> bool:
    try:
        pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False))
    except (pickle.PicklingError, TypeError):
        return False
    return True


class _Cancellation(threading.Event):
    """Stops the jobs that run in threads. joblib stops processes itself, so they get a blank."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cancellation, ()


def _run(
    stop: _Cancellation, function: Callable[..., Result], shared: Any, jobs: Sequence[Job]
) -> list[Result]:
    with fitting_context(), cancellable(stop):
        return [function(shared, *job) for job in jobs]


@dataclass
class Workers:
    """A fit's ``n_jobs``: joblib workers for its jobs, and threads for its passes over the rows."""

    n_jobs: int | None = 1
    verbose: bool = False
    _is_large: bool = False
    _plug_ins: tuple[object, ...] = ()
    # The data last sent to a Dask cluster, and its future there.
    _scattered: tuple[Any, Any] = (None, None)

    @classmethod
    def checked(cls, n_jobs: Any, verbose: Any) -> "Workers":
        if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
            raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
        return cls(n_jobs, check_verbose(verbose))

    def _count(self) -> int:
        if self.n_jobs == 1:  # joblib's Dask backend counts the whole cluster for any n_jobs
            return 1
        n_jobs = get_active_backend()[1] if self.n_jobs is None else self.n_jobs
        return get_active_backend(prefer="threads")[0].effective_n_jobs(n_jobs)

    @contextmanager
    def engaged(self) -> Iterator[None]:
        """The span of a fit. Under a backend of processes, the rows get no threads here."""
        backend = _chosen_backend()
        is_local = backend is None or getattr(backend, "uses_threads", False)
        with fitting_context(), row_threads(self._count() if is_local else 1):
            yield

    def for_sample(self, n_cells: int, *plug_ins: object) -> "Workers":
        """Workers for jobs that carry so many entries of X, and a user's family or penalty."""
        return Workers(self.n_jobs, self.verbose, n_cells > _MANY_CELLS, plug_ins)

    def _prefers_threads(self) -> bool:
        # A child of multiprocessing would wait at its exit for joblib's idle processes.
        is_child = multiprocessing.parent_process() is not None
        return self._is_large or is_child or not _can_be_pickled(self._plug_ins)

    def _through_joblib(
        self, function: Callable[..., Result], shared: Any, jobs: Sequence[Job]
    ) -> Iterator[Result]:
        backend, stop = _chosen_backend(), _Cancellation()
        if (dask := getattr(backend, "client", None)) is not None:
            if self._scattered[0] is not shared:
                self._scattered = shared, dask.scatter([shared], broadcast=True, hash=False)[0]
            shared = self._scattered[1]
        streams = backend is None or backend.supports_return_generator
        parallel = Parallel(
            self.n_jobs,
            prefer="threads" if backend is None and self._prefers_threads() else None,
            return_as="generator" if streams else "list",
            max_nbytes=None,  # a read-only map of the rows would not suit the kernels
        )
        size = math.ceil(len(jobs) / (_TASKS_PER_WORKER * self._count()))
        tasks = [jobs[start : start + size] for start in range(0, len(jobs), size)]
        try:
            for results in parallel(delayed(_run)(stop, function, shared, each) for each in tasks):
                yield from results
        finally:
            stop.set()

    def _results(
        self, function: Callable[..., Result], shared: Any, jobs: list[Job], long: bool
    ) -> Iterator[Result]:
        is_alone, sends_at_once = self._count() == 1, long or self._is_large or _chosen_backend()
        deadline = time.monotonic() + (0 if sends_at_once else _SHORT_SECONDS)
        for index, job in enumerate(jobs):
            if not is_alone and index < len(jobs) - 1 and time.monotonic() >= deadline:
                yield from self._through_joblib(function, shared, jobs[index:])
                return
            yield function(shared, *job)

    def map(
        self,
        label: str,
        function: Callable[..., Result],
        shared: Any,
        jobs: list[Job],
        long: bool = False,
    ) -> list[Result]:
        """``function(shared, *job)`` for each job, in order. Only ``shared`` should be large.

        ``long`` says that each job is worth a worker, however small the sample.
        """
        results = self._results(function, shared, jobs, long)
        return list(with_progress(results, label, len(jobs), self.verbose))

"""A search's independent jobs run through joblib, and give the same answers for any n_jobs."""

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
# A job is the tuple of arguments that differ from one call to the next.
Job = tuple[Any, ...]

# If X has more entries than this, jobs run in threads: copying X to other processes would cost more
# than the threads lose to Python's global interpreter lock.
_MANY_CELLS = 1 << 22
# A batch of jobs runs in the calling thread for this long before the rest go to workers. Sending
# jobs out takes tens of milliseconds, which is as long as a small fit's whole batch.
_SHORT_SECONDS = 0.1
# Jobs are grouped into this many tasks for each worker. Every task carries a copy of the rows, so
# there are only as many as an even load needs.
_TASKS_PER_WORKER = 4
# Progress is printed at most this often, so that quick jobs do not flood the output.
_REPORT_SECONDS = 0.5


def with_progress(items: Iterable[Item], label: str, total: int, verbose: bool) -> Iterator[Item]:
    """Yield the items, and if ``verbose`` print how many are done and the time that is left."""
    start = time.monotonic()
    next_report = 0.0
    for done, item in enumerate(items, 1):
        yield item
        elapsed = time.monotonic() - start
        if verbose and (done == total or elapsed >= next_report):
            next_report = elapsed + _REPORT_SECONDS
            remaining = elapsed * (total / done - 1)
            times = f"{elapsed:.1f} s elapsed, {remaining:.1f} s left"
            print(f"[dispreg] {label}: {done}/{total}, {times}", flush=True)


def _chosen_backend() -> Any:
    """Return the backend that the user or an outer joblib call has set, if any."""
    threaded = get_active_backend(prefer="threads")[0]
    plain = get_active_backend()[0]
    # A preference for threads changes joblib's backend only if none has been set.
    return plain if type(threaded) is type(plain) else None


def _can_be_pickled(value: object) -> bool:
    try:
        pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False))
    except (pickle.PicklingError, TypeError):
        return False
    return True


class _Cancellation(threading.Event):
    """This event stops the jobs that run in threads.

    joblib stops processes itself, so the event is pickled as a new one that is never set.
    """

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cancellation, ()


def _run_task(
    stop: _Cancellation, function: Callable[..., Result], shared: Any, jobs: Sequence[Job]
) -> list[Result]:
    with fitting_context(), cancellable(stop):
        return [function(shared, *job) for job in jobs]


@dataclass
class Workers:
    """This turns a fit's ``n_jobs`` into joblib workers for jobs and threads for the rows."""

    n_jobs: int | None = 1
    verbose: bool = False
    _is_large: bool = False
    _plug_ins: tuple[object, ...] = ()
    # This pair holds the data last sent to a Dask cluster, and their future there.
    _scattered: tuple[Any, Any] = (None, None)

    @classmethod
    def checked(cls, n_jobs: Any, verbose: Any) -> "Workers":
        if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
            raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")
        return cls(n_jobs, check_verbose(verbose))

    def _n_workers(self) -> int:
        # joblib's Dask backend reports the whole cluster for any n_jobs, so 1 is handled here.
        if self.n_jobs == 1:
            return 1
        n_jobs = get_active_backend()[1] if self.n_jobs is None else self.n_jobs
        return get_active_backend(prefer="threads")[0].effective_n_jobs(n_jobs)

    @property
    def n_threads(self) -> int:
        """Count the threads that may share the rows. Under a backend of processes there is one."""
        backend = _chosen_backend()
        is_local = backend is None or getattr(backend, "uses_threads", False)
        return self._n_workers() if is_local else 1

    @contextmanager
    def engaged(self) -> Iterator[None]:
        """Set up threads and numerical settings for the duration of a fit."""
        with fitting_context(), row_threads(self.n_threads):
            yield

    def for_sample(self, n_cells: int, *plug_ins: object) -> "Workers":
        """Return workers for jobs that carry ``n_cells`` entries of X and some ``plug_ins``.

        The plug-ins are objects such as a user's family or penalty, which may not be picklable.
        """
        return Workers(self.n_jobs, self.verbose, n_cells > _MANY_CELLS, plug_ins)

    def _prefers_threads(self) -> bool:
        # A child process of multiprocessing uses threads, because at its exit it would wait for
        # joblib's idle processes.
        is_child = multiprocessing.parent_process() is not None
        return self._is_large or is_child or not _can_be_pickled(self._plug_ins)

    def _run_through_joblib(
        self, function: Callable[..., Result], shared: Any, jobs: Sequence[Job]
    ) -> Iterator[Result]:
        backend = _chosen_backend()
        stop = _Cancellation()
        dask_client = getattr(backend, "client", None)
        if dask_client is not None:
            if self._scattered[0] is not shared:
                self._scattered = (
                    shared,
                    dask_client.scatter([shared], broadcast=True, hash=False)[0],
                )
            shared = self._scattered[1]
        streams = backend is None or backend.supports_return_generator
        parallel = Parallel(
            self.n_jobs,
            prefer="threads" if backend is None and self._prefers_threads() else None,
            return_as="generator" if streams else "list",
            # Arrays are not memory-mapped, since read-only rows would not suit the compiled
            # kernels.
            max_nbytes=None,
        )
        jobs_per_task = math.ceil(len(jobs) / (_TASKS_PER_WORKER * self._n_workers()))
        tasks = [
            jobs[start : start + jobs_per_task] for start in range(0, len(jobs), jobs_per_task)
        ]
        try:
            for results in parallel(
                delayed(_run_task)(stop, function, shared, task) for task in tasks
            ):
                yield from results
        finally:
            stop.set()

    def _run_jobs(
        self, function: Callable[..., Result], shared: Any, jobs: list[Job], long: bool
    ) -> Iterator[Result]:
        is_alone = self._n_workers() == 1
        sends_at_once = long or self._is_large or _chosen_backend()
        deadline = time.monotonic() + (0 if sends_at_once else _SHORT_SECONDS)
        for index, job in enumerate(jobs):
            if not is_alone and index < len(jobs) - 1 and time.monotonic() >= deadline:
                yield from self._run_through_joblib(function, shared, jobs[index:])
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
        """Return ``function(shared, *job)`` for each job, in order.

        Only ``shared`` should be large. ``long`` says that each job is worth a worker, however
        small the sample.
        """
        results = self._run_jobs(function, shared, jobs, long)
        return list(with_progress(results, label, len(jobs), self.verbose))

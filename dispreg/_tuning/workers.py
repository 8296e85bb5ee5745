"""Running a search's independent jobs, with the same answers for any number of workers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from dispreg._solver.problem import Problem
from dispreg._threads import Batch, Team, current_team
from dispreg._tuning.processes import ExportedBatch, Parcel, can_export
from dispreg._tuning.progress import Progress

Result = TypeVar("Result")

_FEW_CELLS = 1 << 22
_BAND_WIDTH = 4


class Shared(Protocol):
    @property
    def problem(self) -> Problem: ...


def _is_cheap_to_send(problem: Problem) -> bool:
    width = max(design.n_single + _BAND_WIDTH * len(design.bands) for design in problem.designs)
    return problem.likelihood.y.size * width <= _FEW_CELLS


def _chosen_backend() -> Any:
    """The backend that the user or an outer joblib call has set, if any."""
    threaded, plain = get_active_backend(prefer="threads")[0], get_active_backend()[0]
    return plain if type(threaded) is type(plain) else None


def _run(team: Team, function: Callable[..., Result], shared: Any, job: tuple[Any, ...]) -> Result:
    with team.joined():
        return function(shared, *job)


@dataclass
class Workers:
    """Unless a joblib backend is chosen, jobs go to the present team, whatever ``n_jobs`` is."""

    n_jobs: int | None = 1
    verbose: bool = False
    # The data last made ready for sending, and the form that it took.
    _packed: tuple[Any, Any] = (None, None)

    def _count(self) -> int:
        n_jobs = get_active_backend()[1] if self.n_jobs is None else self.n_jobs
        return get_active_backend(prefer="threads")[0].effective_n_jobs(n_jobs)

    @contextmanager
    def engaged(self) -> Iterator[None]:
        """The span of a fit, during which its large products are shared among threads too."""
        backend = _chosen_backend()
        is_local = backend is None or getattr(backend, "uses_threads", False)
        with Team(self._count() - 1 if is_local else 0) as team, team.joined():
            yield

    def _pack(self, shared: Shared, pack: Callable[[Any], Any]) -> Any:
        if self._packed[0] is not shared:
            self._packed = shared, pack(shared)
        return self._packed[1]

    def _through_joblib(
        self,
        function: Callable[..., Result],
        shared: Any,
        jobs: Sequence[tuple[Any, ...]],
        progress: Progress,
    ) -> list[Result]:
        if (dask := getattr(_chosen_backend(), "client", None)) is not None:
            shared = self._pack(shared, lambda s: dask.scatter([s], broadcast=True, hash=False)[0])
        with Team() as team:
            parallel = Parallel(self.n_jobs, return_as="generator")
            calls = (delayed(_run)(team, function, shared, job) for job in jobs)
            return list(progress.over(parallel(calls)))

    def map(
        self,
        label: str,
        function: Callable[..., Result],
        shared: Shared,
        jobs: Sequence[tuple[Any, ...]],
        nests: bool = False,
    ) -> list[Result]:
        """``function(shared, *job)`` for each job, in order. Only ``shared`` should be large.

        ``nests`` says that each job has jobs of its own.
        """
        progress, team = Progress(label, len(jobs), self.verbose), current_team()
        if len(jobs) > 1 and _chosen_backend() and self._count() > 1:
            return self._through_joblib(function, shared, jobs, progress)
        if len(jobs) > 1 and team.n_helpers:
            # An odd job out stays with the caller, so that the helpers can join in on its jobs.
            reserved = int(nests and len(jobs) % (team.n_helpers + 1) == 1)
            batch = (lambda job: function(shared, *job)), jobs, reserved, progress.tick
            if not _is_cheap_to_send(shared.problem):
                return Batch(*batch).run()
            if can_export() and not _chosen_backend():
                parcel = self._pack(shared, Parcel)
                return ExportedBatch(*batch, function=function, parcel=parcel).run()
        return list(progress.over(function(shared, *job) for job in jobs))

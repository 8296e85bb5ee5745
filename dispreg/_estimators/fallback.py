"""The simpler models that stand in for a fit that ran away."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from dispreg._estimators.diagnosis import culprits, described, failure_message
from dispreg._estimators.sample import Sample
from dispreg._estimators.solution import Solution
from dispreg._inference.extrapolation import far_means
from dispreg._inference.fitted_model import Seen
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._solver.convergence import few_rows_hold_all
from dispreg._solver.fit import Status
from dispreg._solver.point import Point
from dispreg._typing import Mask

# An estimator's method, which takes a sample.
Solve = Callable[..., Solution]
# A fit that stopped with a row this many times as precise as the median was about to collapse.
_NEAR_COLLAPSE = 1e6


class Simpler(NamedTuple):
    """A sample with fewer terms, and the words that end "The model returned ..."."""

    sample: Sample
    description: str


def _ran_away(solution: Solution) -> bool:
    """Whether a fit did not converge, and is no model even of its own rows."""
    if (status := solution.fit.status).usable:
        return False
    point = solution.point
    problem = point.block.problem
    likelihood = problem.likelihood
    edf = problem.count(point.block.columns, point.edf())
    if edf[DISPERSION] and edf[MEAN] > problem.n_distinct_rows - 1:  # the mean interpolates y
        return True
    mu, phi, _ = likelihood.parameters(*point.predictors())
    has_dived = np.median(phi) > _NEAR_COLLAPSE * phi.min()
    if status is Status.COLLAPSED or (has_dived and few_rows_hold_all(point, _NEAR_COLLAPSE)):
        return True
    mean, allowed = likelihood.family.mean(mu, phi), likelihood.response.mean_range
    return bool(far_means(mean, Seen.at(point), allowed).any())


def simpler_dispersions(sample: Sample, point: Point) -> Iterator[Simpler]:
    """The sample without the dispersion's terms that are to blame, and then without any."""
    slopes = sample.problem.is_dispersion_slope
    if blamed := culprits(point, [DISPERSION]):
        yield _without(sample, blamed)
    if (slopes & ~_in_terms(sample, blamed)).any():
        yield Simpler(sample.take(np.flatnonzero(~slopes)), "has a constant dispersion")


def _simpler_means(sample: Sample, point: Point) -> Iterator[Simpler]:
    """The sample without the mean's terms that are to blame, and then with no term at all."""
    if blamed := culprits(point, [MEAN]):
        yield _without(sample, blamed)
    if not (is_intercept := sample.problem.is_intercept).all():
        yield Simpler(sample.take(np.flatnonzero(is_intercept)), "has its intercepts alone")


def _in_terms(sample: Sample, columns: list[int]) -> Mask:
    leader = sample.problem.leader
    return np.isin(leader, leader[columns])


def _without(sample: Sample, columns: list[int]) -> Simpler:
    kept = np.flatnonzero(~_in_terms(sample, columns))
    return Simpler(sample.take(kept), f"leaves out {described(sample, columns)}")


def without_runaway(sample: Sample, solution: Solution, solve: Solve) -> tuple[Sample, Solution]:
    """The solution, or if it ran away that of the first simpler model that does not."""
    if _ran_away(solution):
        point = solution.point
        for simpler in chain(simpler_dispersions(sample, point), _simpler_means(sample, point)):
            other = solve(simpler.sample)
            if not _ran_away(other):
                returned = f"The model returned {simpler.description}."
                other.failure = failure_message(solution.fit.status, returned)
                return simpler.sample, other
    return sample, solution

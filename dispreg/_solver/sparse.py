"""Penalised fits on a working set, confirmed against every column left out."""

from collections.abc import Callable

import numpy as np

from dispreg._solver.fit import Status
from dispreg._solver.newton import Limits, Outcome, maximise
from dispreg._solver.point import Point
from dispreg._solver.steps import PenalisedStep
from dispreg._typing import Floats, Indices

_LEAST_BATCH = 10


def _violators(point: Point, levels: Floats, tolerance: float) -> Indices:
    """Columns outside the working set that break the optimality conditions, worst first."""
    problem, excess = point.block.problem, point.all_scores - levels
    # A column that adds nothing to those in the fit has no score beyond rounding.
    wanted = excess > tolerance
    wanted[point.block.columns] = False
    found = np.flatnonzero(wanted & (problem.leader == np.arange(problem.size)))
    if not found.size:
        return found
    # Rounding must not decide between twins: the earlier column wins.
    found = found[np.lexsort((-excess[found].round(10), levels[found] > 0))]
    batch = max(_LEAST_BATCH, point.coef.size // 2, np.count_nonzero(levels[found] == 0))
    return problem.whole_terms(found[:batch])


def solve_penalised(
    point: Point, step: PenalisedStep, limits: Limits, fits: Callable[[Point], bool]
) -> Outcome:
    """Solve from a warm start. ``fits`` says whether a model is small enough."""
    levels = step.entry_levels
    entering = _violators(point, levels, limits.tol)
    total = 0
    while total < limits.max_iter:
        point, status, n_iter = maximise(point.extended(entering), step, limits.after(total))
        total += n_iter
        point = point.restricted(point.nonzero_terms() | (levels[point.block.columns] == 0))
        if status is not Status.CONVERGED:
            return Outcome(point, status, total)
        if not fits(point):
            return Outcome(point, Status.TOO_LARGE, total)
        entering = _violators(point, levels, limits.tol)
        if not entering.size:
            return Outcome(point, Status.CONVERGED, total)
    return Outcome(point, Status.MAX_ITER, total)

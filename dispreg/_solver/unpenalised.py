"""Fits without a penalty: the start of every path, the refit and the plain model."""

import numpy as np

from dispreg._solver.aliases import without_aliases
from dispreg._solver.fit import Fit, Status
from dispreg._solver.newton import Limits, Outcome, maximise
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg._solver.starts import constant_model, improved
from dispreg._solver.steps import NewtonStep
from dispreg._typing import Indices

_ROUGH = 1e-1
_FEW_ROWS = 5000
_FEW_ROWS_PER_COLUMN = 100


def _from_a_subsample(problem: Problem, columns: Indices, limits: Limits) -> Outcome | None:
    """Where rows are plenty, the first steps are taken on a few of them."""
    n_rows, n_few = problem.likelihood.y.size, max(_FEW_ROWS, _FEW_ROWS_PER_COLUMN * columns.size)
    if n_rows < 5 * n_few:
        return None
    rows = np.sort(np.random.default_rng(0).choice(n_rows, max(n_few, n_rows // 50), replace=False))
    block = problem.block(columns)
    smoothing = problem.smoothing and problem.smoothing.take(
        np.isin(np.arange(problem.size), columns)
    )
    few = Problem(block.designs, problem.likelihood, smoothing).take_rows(rows)
    try:
        rough = fit_from_scratch(
            few, np.arange(columns.size), Limits(min(limits.max_iter, 20), 0.02)
        )
    except ValueError:  # these rows allow no start, which says nothing of all of them
        return None
    start = block.at(rough.point.coef) if rough.status is Status.CONVERGED else None
    outcome = start and maximise(start, NewtonStep, limits)
    return outcome if outcome and outcome.status is Status.CONVERGED else None


def fit_from_scratch(problem: Problem, columns: Indices, limits: Limits) -> Outcome:
    """Maximum likelihood on columns that are sorted and have no aliases."""
    if outcome := _from_a_subsample(problem, columns, limits):
        return outcome
    later = problem.is_dispersion_slope[columns]
    point = improved(constant_model(problem, columns[~later]))
    if not later.any():
        return maximise(point, NewtonStep, limits)
    # The mean goes first, or the dispersion would explain the mean's signal as noise.
    point, status, n_first = maximise(point, NewtonStep, limits.no_tighter_than(_ROUGH))
    if status in (Status.EXACT, Status.COLLAPSED):
        return Outcome(point, status, n_first)
    point = point.extended(columns[later])
    point, status, n_second = maximise(point, NewtonStep, limits.after(n_first))
    return Outcome(point, status, n_first + n_second)


def fit_extended(point: Point, entering: Indices, limits: Limits) -> Outcome:
    """Maximum likelihood with more columns, less any of them that the others already span."""
    start = point.extended(entering)
    outcome = maximise(start, NewtonStep, limits)
    if outcome.status is Status.STALLED and outcome.point is start:
        columns = start.block.columns
        is_new = np.isin(columns, entering)
        keep = ~is_new | np.isin(columns, without_aliases(start.block.problem, columns, is_new))
        if not keep.all() and (keep & is_new).any():
            return maximise(start.restricted(keep), NewtonStep, limits)
    return outcome


def refit(problem: Problem, fit: Fit, limits: Limits) -> Outcome:
    """Maximum likelihood on a penalised fit's columns."""
    start = problem.resume(fit)
    point, status, n_iter = maximise(start, NewtonStep, limits)
    if status is Status.STALLED and point is start:
        columns = without_aliases(problem, np.sort(fit.columns))
        point, status, n_iter = fit_from_scratch(problem, columns, limits)
    return Outcome(point, status, n_iter)

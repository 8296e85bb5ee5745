"""Fits with no penalty but the smoothing, and where they start."""

import numpy as np

from dispreg._linalg.joint import MEAN
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import HELD_SHAPE, maximise
from dispreg._solver.problem import Fit, Limits, Problem, Status
from dispreg._typing import Indices

# A start needs no precision.
_START_LIMITS = Limits(max_iter=10, tol=0.1)
_MOST_START_ROUNDS = 12
# A subsample has at least so many rows, and so many for each column.
_FEW_ROWS = 5000
_FEW_ROWS_PER_COLUMN = 100


def _constant_start(problem: Problem, columns: Indices) -> Iterate | None:
    coef = problem.rows.take(columns).constant_start()
    return Iterate.at(problem, columns, coef) if np.isfinite(coef).all() else None


def constant_model(problem: Problem, columns: Indices) -> Iterate:
    """The iterate nearest to constant parameters."""
    if (iterate := _constant_start(problem, columns)) is None:
        raise ValueError(
            "The likelihood is not finite at the starting values. Check that any offset is on the "
            "link's scale: a logarithm, for a log link. Check that mean_link suits the average of "
            "y. With fit_intercept=False, check that the link can do without an intercept."
        )
    return iterate


def near_the_root(start: Iterate) -> Iterate:
    """A better start for scores that have several roots. Otherwise the same one.

    The mean is fitted by scores with one root, at a dispersion that is renewed while it falls fast.
    """
    problem, size = start.problem, start.layout.part_size(MEAN)
    if problem.rows.is_gradient:
        return start
    smoothing = problem.smoothing and problem.smoothing.take(start.columns[:size])
    edf = round(problem.count(start.columns)[MEAN])
    coef, phi = start.coef.copy(), np.inf
    for _ in range(_MOST_START_ROUNDS):
        previous = phi
        easier, phi, predictor = start.evaluation.rows.for_start(coef[:size], edf)
        if not 0 < phi < 0.6 * previous or not size:
            break
        if iterate := Iterate.at(Problem(easier, smoothing), np.arange(size), coef[:size]):
            coef[:size] = maximise(iterate, _START_LIMITS).coef
    if coef.size > size and 0 < phi < np.inf:
        coef[size] = predictor
    return start.moved(coef) or start


def before_the_shape(start: Iterate) -> Iterate:
    """With the mean and the dispersion roughly fitted, if there are shape parameters to follow."""
    if not start.layout.has_shape:
        return start
    held = maximise(start, _START_LIMITS, HELD_SHAPE)
    return held.ended(Status.MAX_ITER, 0) if held.status.can_go_on else start


def _from_a_subsample(problem: Problem, columns: Indices, limits: Limits) -> Iterate | None:
    """Where rows are plenty, the first steps are taken on a few of them."""
    n_rows, n_few = problem.rows.n_rows, max(_FEW_ROWS, _FEW_ROWS_PER_COLUMN * columns.size)
    if n_rows < 5 * n_few:
        return None
    rows = np.sort(np.random.default_rng(0).choice(n_rows, max(n_few, n_rows // 50), replace=False))
    few, everything = problem.take(columns).take_rows(rows), np.arange(columns.size)
    if _constant_start(few, everything) is None:  # which says nothing of all the rows
        return None
    rough = fit_from_scratch(few, everything, Limits(min(limits.max_iter, 20), 0.02))
    start = Iterate.at(problem, columns, rough.coef) if rough.status is Status.CONVERGED else None
    found = start and maximise(start, limits)
    return found if found and found.status is Status.CONVERGED else None


def fit_from_scratch(problem: Problem, columns: Indices, limits: Limits) -> Iterate:
    """Maximum likelihood on columns that are sorted and have no aliases."""
    if found := _from_a_subsample(problem, columns, limits):
        return found
    later = problem.layout.is_dispersion_slope[columns]
    start = near_the_root(constant_model(problem, columns[~later]))
    return maximise(before_the_shape(start.extended(columns[later])), limits)


def _is_singular(ended: Iterate) -> bool:
    """Whether not even the first step could be taken."""
    return ended.status is Status.STALLED and ended.n_iter == 1


def fit_extended(iterate: Iterate, entering: Indices, limits: Limits) -> Iterate:
    """Maximum likelihood with more columns, less any of them that the others already span."""
    start = iterate.extended(entering)
    if _is_singular(found := maximise(start, limits)):
        is_new = np.isin(start.columns, entering)
        keep = ~is_new | np.isin(
            start.columns, without_aliases(start.problem, start.columns, is_new)
        )
        if not keep.all() and (keep & is_new).any():
            return maximise(start.restricted(keep), limits)
    return found


def refit(problem: Problem, fit: Fit, limits: Limits) -> Iterate:
    """Maximum likelihood on a penalised fit's columns."""
    if _is_singular(found := maximise(Iterate.resume(problem, fit), limits)):
        return fit_from_scratch(problem, without_aliases(problem, np.sort(fit.columns)), limits)
    return found

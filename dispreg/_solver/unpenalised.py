"""Fits with no penalty but the smoothing, and where they start."""

import numpy as np

from dispreg._linalg.joint import MEAN
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import HELD_SHAPE, maximise
from dispreg._solver.problem import Limits, Problem, Status
from dispreg._typing import Indices

# A fit that only gives starting values needs few steps and a loose tolerance.
_START_LIMITS = Limits(max_iter=10, tol=0.1)
# A robust start renews its dispersion at most this many times. Each round that continues cuts the
# dispersion by at least 40%.
_MOST_START_ROUNDS = 12
# The subsample that gives starting values has at least this many rows, and this many for each
# column, so that its fit is within about 0.1 information units of the whole sample's.
_SUBSAMPLE_ROWS = 5000
_SUBSAMPLE_ROWS_PER_COLUMN = 100


def _constant_start(problem: Problem, columns: Indices) -> Iterate | None:
    coef = problem.rows.take(columns).constant_start()
    return Iterate.at(problem, columns, coef) if np.isfinite(coef).all() else None


def constant_model(problem: Problem, columns: Indices) -> Iterate:
    """Return the iterate whose parameters are as nearly constant as the columns allow."""
    iterate = _constant_start(problem, columns)
    if iterate is None:
        raise ValueError(
            "The likelihood is not finite at the starting values. Check that any offset is on the "
            "link's scale: a logarithm, for a log link. Check that mean_link suits the average of "
            "y. With fit_intercept=False, check that the link can do without an intercept."
        )
    return iterate


def near_the_root(start: Iterate) -> Iterate:
    """Return a better start for robust scores, which have several roots, or else the same one.

    The mean is fitted by scores with a single root. Their dispersion is estimated again for as long
    as it falls fast.
    """
    problem = start.problem
    n_mean = start.layout.part_size(MEAN)
    if problem.rows.is_gradient:
        return start
    smoothing = problem.smoothing and problem.smoothing.take(start.columns[:n_mean])
    edf = round(problem.count(start.columns)[MEAN])
    coef = start.coef.copy()
    phi = np.inf
    for _ in range(_MOST_START_ROUNDS):
        previous_phi = phi
        monotone_rows, phi, predictor = start.evaluation.rows.for_start(coef[:n_mean], edf)
        if not 0 < phi < 0.6 * previous_phi or not n_mean:
            break
        iterate = Iterate.at(Problem(monotone_rows, smoothing), np.arange(n_mean), coef[:n_mean])
        if iterate is not None:
            coef[:n_mean] = maximise(iterate, _START_LIMITS).coef
    if coef.size > n_mean and 0 < phi < np.inf:
        coef[n_mean] = predictor
    return start.moved(coef) or start


def fit_with_shape_held(start: Iterate) -> Iterate:
    """Fit the mean and the dispersion roughly, if there are shape parameters to fit afterwards."""
    if not start.layout.has_shape:
        return start
    held = maximise(start, _START_LIMITS, HELD_SHAPE)
    return held.ended(Status.MAX_ITER, 0) if held.status.can_go_on else start


def _fit_from_subsample(problem: Problem, columns: Indices, limits: Limits) -> Iterate | None:
    """Fit a large sample from the fit of a subsample. Return None if it is small or that fails."""
    n_rows = problem.rows.n_rows
    least_rows = max(_SUBSAMPLE_ROWS, _SUBSAMPLE_ROWS_PER_COLUMN * columns.size)
    if n_rows < 5 * least_rows:
        return None
    n_drawn = max(least_rows, n_rows // 50)
    rows = np.sort(np.random.default_rng(0).choice(n_rows, n_drawn, replace=False))
    subsample = problem.take(columns).take_rows(rows)
    all_columns = np.arange(columns.size)
    # A start that fails on the subsample may still work on all the rows, so this is no error.
    if _constant_start(subsample, all_columns) is None:
        return None
    rough = fit_from_scratch(subsample, all_columns, Limits(min(limits.max_iter, 20), 0.02))
    if rough.status is not Status.CONVERGED:
        return None
    start = Iterate.at(problem, columns, rough.coef)
    if start is None:
        return None
    iterate = maximise(start, limits)
    return iterate if iterate.status is Status.CONVERGED else None


def fit_from_scratch(problem: Problem, columns: Indices, limits: Limits) -> Iterate:
    """Maximise the likelihood on columns that are sorted and have no aliases."""
    iterate = _fit_from_subsample(problem, columns, limits)
    if iterate is not None:
        return iterate
    is_dispersion_slope = problem.layout.is_dispersion_slope[columns]
    start = near_the_root(constant_model(problem, columns[~is_dispersion_slope]))
    return maximise(fit_with_shape_held(start.extended(columns[is_dispersion_slope])), limits)


def _is_singular(iterate: Iterate) -> bool:
    """Return whether a fit could not take even its first step."""
    return iterate.status is Status.STALLED and iterate.n_iter == 1


def fit_extended(iterate: Iterate, entering: Indices, limits: Limits) -> Iterate:
    """Maximise the likelihood with more columns, less any that the others already span."""
    start = iterate.extended(entering)
    larger = maximise(start, limits)
    if _is_singular(larger):
        is_new = np.isin(start.columns, entering)
        independent = without_aliases(start.problem, start.columns, is_new)
        keep = ~is_new | np.isin(start.columns, independent)
        if not keep.all() and (keep & is_new).any():
            return maximise(start.restricted(keep), limits)
    return larger


def refit(penalised: Iterate, limits: Limits) -> Iterate:
    """Maximise the likelihood on a penalised fit's columns."""
    iterate = maximise(penalised, limits)
    if _is_singular(iterate):
        problem = penalised.problem
        columns = without_aliases(problem, np.sort(penalised.columns))
        return fit_from_scratch(problem, columns, limits)
    return iterate

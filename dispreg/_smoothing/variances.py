"""Estimating the variances of random effects by REML, in turn with the fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION
from dispreg._objective.mixed import MixedEvaluation, MixedRows
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import NewtonStep, Step, maximise
from dispreg._solver.problem import Limits, Status
from dispreg._solver.restricted import adjusted_for_reml
from dispreg._typing import Floats

# A fit at the present variances: from a start, after so many steps, to so many standard errors.
Refit = Callable[[Iterate, int, float], Iterate]
# The variances have settled when an update moves them by fewer standard errors than this.
_SETTLED = 1e-3
# Effects with fewer degrees of freedom are zero, or lie in the span of other terms. Their variance
# is left as it is.
_NO_FREEDOM = 1e-8
_LONGEST = 3.0  # the most that a log variance moves in a round
# The secant rule takes up what is left when the dispersion follows the variances. It may change a
# step by these factors.
_FACTORS = 0.25, 3.0


def refit_to(
    limits: Limits, start: Iterate, n_iter: int, accuracy: float = 0.0, step: Step = NewtonStep
) -> Iterate:
    """The fit to so many standard errors, after ``n_iter`` steps."""
    tolerance = accuracy / np.sqrt(start.problem.n)
    found = maximise(start, limits.after(n_iter).no_tighter_than(tolerance), step)
    return found.ended(found.status, n_iter + found.n_iter)


def _newton_step(update: Floats, sizes: Floats, information: Floats) -> Floats:
    """The step in the log precisions, from Schall's ``update`` and the average information.

    ``sizes`` are the diagonal that the information would be if the effects were known exactly.
    A variance can fall by no more than its whole, which limits what the others must take over.
    """
    step, free = update.copy(), update != 0
    while free.any():
        right = (sizes * update - information @ (~free & (update != 0)))[free]
        if (solved := solve_definite(information[np.ix_(free, free)], right)) is None:
            break
        step[free] = solved
        if solved.max() <= _LONGEST:
            break
        free[np.flatnonzero(free)[solved.argmax()]] = False
    return step


def with_variances(start: Iterate, n_iter: int, refit: Refit) -> Iterate:
    """The fit at the variances that solve precision = edf / squares (Schall, 1991).

    That is the maximum of the restricted likelihood. The dispersion is fitted by REML too.
    """
    if not start.problem.rows.effect_keys:
        return refit(start, n_iter, 0.0)
    iterate = refit(start, n_iter, 1.0)
    previous: tuple[Floats, Floats] | None = None  # the last log precisions, and the step there
    while iterate.status is Status.CONVERGED:
        evaluation, problem = iterate.evaluation, iterate.problem
        assert isinstance(evaluation, MixedEvaluation)
        covariance = solve_definite(iterate.information("expected"), np.eye(iterate.coef.size))
        if covariance is None:
            return iterate.ended(Status.STALLED, iterate.n_iter)
        edf, squares = evaluation.effect_sums(covariance)
        now = np.log(evaluation.precisions)
        update = np.nan_to_num(np.log(np.maximum(edf, 1e-12) / squares) - now, posinf=_LONGEST)
        update[edf < _NO_FREEDOM] = 0
        # A variance on its way to zero has arrived once its effects have no freedom left.
        length = np.max(np.abs(update) * np.sqrt(np.maximum(edf, update < 0) / 2))
        if length < _SETTLED and previous:
            iterate = refit(iterate, iterate.n_iter, 0.0)
            assert isinstance(iterate.evaluation, MixedEvaluation)
            return (
                iterate
                if iterate.evaluation.is_at_mode
                else iterate.ended(Status.STALLED, iterate.n_iter)
            )
        information = evaluation.variance_information(covariance)
        step = _newton_step(update, evaluation.precisions * squares, information)
        step = np.clip(step, -_LONGEST, _LONGEST)
        factor = 1.0
        if previous and np.abs(previous[1]).max() < _LONGEST:
            # Along the last move, weighted by the information: how fast the steps are shrinking.
            along = information @ (now - previous[0])
            slope = np.nan_to_num(
                along @ (previous[1] - step) / (along @ (now - previous[0])), nan=1
            )
            factor = 1 / float(np.clip(slope, 1 / _FACTORS[1], 1 / _FACTORS[0]))
        previous, step = (now, step), np.clip(factor * step, -_LONGEST, _LONGEST)
        if problem.rows.is_gradient and problem.layout.part_size(DISPERSION):
            problem = adjusted_for_reml(iterate, problem, None) or problem
        problem = replace(
            problem, rows=evaluation.with_precisions(problem.rows, np.exp(now + step))
        )
        if (moved := Iterate.at(problem, iterate.columns, iterate.coef)) is None:
            return iterate.ended(Status.STALLED, iterate.n_iter)
        iterate = refit(moved, iterate.n_iter, min(length, 1) / 10)
    return iterate


def without_effect(iterate: Iterate, part: int, label: str, limits: Limits) -> Iterate:
    """The fit on the same columns less a random effect, with the others' variances renewed."""
    rows = iterate.problem.rows
    assert isinstance(rows, MixedRows)
    problem = replace(
        iterate.problem, rows=rows.without(part, label).with_likelihood(adjustment=None)
    )
    start = Iterate.at(problem, iterate.columns, iterate.coef)
    if start is None:
        return iterate.ended(Status.STALLED, 0)
    return with_variances(start, 0, partial(refit_to, limits))

"""Estimating the variances of random effects by REML, in turn with the fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION
from dispreg._objective.mixed import MixedEvaluation, MixedRows
from dispreg._smoothing.correlations import (
    boundary_curvatures,
    information_with_turns,
    turn_scores,
    turned,
    turns_of,
)
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import NewtonStep, Step, maximise
from dispreg._solver.problem import Limits, Status
from dispreg._solver.restricted import adjust_for_reml
from dispreg._typing import Floats, PerRow

# A refit solves at fixed variances. Its arguments are the start, the number of steps already spent,
# and the accuracy in standard errors.
Refit = Callable[[Iterate, int, float], Iterate]
# The variances have settled when an update moves them by fewer standard errors than this.
_SETTLED = 1e-3
# A random effect with fewer degrees of freedom than this is zero, or lies in the span of other
# terms. Its variance is left as it is.
_NO_FREEDOM = 1e-8
# A log variance moves by at most this in one round, which is a factor of 20 in the variance.
_LONGEST_STEP = 3.0
# Each angle of a correlated term takes its own step, unless the updates are shrinking and are below
# this many standard errors. Joint steps from afar did not converge for 4 effects on 15 levels.
_NEAR_SOLUTION = 0.5
# The dispersion responds to a change in the variances, which Newton's step ignores. A secant rule
# corrects for that by multiplying the step by a factor between these two.
_LEAST_FACTOR = 0.25
_MOST_FACTOR = 3.0


class _Round(NamedTuple):
    """A round began at this position, where Newton's step was ``step``.

    Both have the log precisions, and then the angles that turn any correlated terms.
    """

    position: Floats
    step: Floats


def refit_to(
    limits: Limits, start: Iterate, n_iter: int, accuracy: float = 0.0, step: Step = NewtonStep
) -> Iterate:
    """Fit to ``accuracy`` standard errors, given that ``n_iter`` steps are already spent."""
    tolerance = accuracy / np.sqrt(start.problem.n)
    iterate = maximise(start, limits.after(n_iter).no_tighter_than(tolerance), step)
    return iterate.ended(iterate.status, n_iter + iterate.n_iter)


def _newton_step(update: Floats, sizes: Floats, information: Floats) -> Floats:
    """Return the step in the log precisions, from Schall's update and the average information.

    ``sizes`` is the diagonal that the information would have if the effects were known exactly. A
    variance cannot fall below zero, which limits how much of it the other variances must absorb.
    """
    step = update.copy()
    is_free = update != 0
    while is_free.any():
        right_side = (sizes * update - information @ (~is_free & (update != 0)))[is_free]
        free_step = solve_definite(information[np.ix_(is_free, is_free)], right_side)
        if free_step is None:
            break
        step[is_free] = free_step
        if free_step.max() <= _LONGEST_STEP:
            break
        is_free[np.flatnonzero(is_free)[free_step.argmax()]] = False
    return step


def _secant_factor(previous: _Round | None, current: _Round, information: Floats) -> float:
    """Return the factor on Newton's step that the change since the previous round suggests."""
    if previous is None or not np.abs(previous.step).max() < _LONGEST_STEP:
        return 1.0
    # The slope says how fast the steps shrink along the last move, weighted by the information.
    move = current.position - previous.position
    direction = information @ move
    slope = np.nan_to_num(direction @ (previous.step - current.step) / (direction @ move), nan=1)
    return 1 / float(np.clip(slope, 1 / _MOST_FACTOR, 1 / _LEAST_FACTOR))


def with_variances(start: Iterate, n_iter: int, refit: Refit) -> Iterate:
    """Return the fit at the variances that solve precision = edf / squares (Schall, 1991).

    Those variances maximise the restricted likelihood. The dispersion is fitted by REML too.
    """
    if not start.problem.rows.effect_keys:
        return refit(start, n_iter, 0.0)
    iterate = refit(start, n_iter, 1.0)
    previous: _Round | None = None
    total_angles: PerRow = 0.0
    previous_length = np.inf
    while iterate.status is Status.CONVERGED:
        evaluation = iterate.evaluation
        problem = iterate.problem
        assert isinstance(evaluation, MixedEvaluation)
        covariance = solve_definite(iterate.information("expected"), np.eye(iterate.coef.size))
        if covariance is None:
            return iterate.ended(Status.STALLED, iterate.n_iter)
        edf, squares = evaluation.effect_sums(covariance)
        log_precisions = np.log(evaluation.precisions)
        schall_estimate = np.log(np.maximum(edf, 1e-12) / squares)
        update = np.nan_to_num(schall_estimate - log_precisions, posinf=_LONGEST_STEP)
        update[edf < _NO_FREEDOM] = 0
        # A log variance has a standard error of about sqrt(2 / edf). So a variance that is falling
        # to zero counts as settled once its effects have no degrees of freedom left.
        length = np.max(np.abs(update) * np.sqrt(np.maximum(edf, update < 0) / 2))
        sizes = evaluation.precisions * squares
        turns = turns_of(evaluation)
        information = information_with_turns(evaluation, turns, covariance)
        if turns:
            angles = np.arange(edf.size, len(information))
            information[angles, angles] += boundary_curvatures(evaluation, turns, edf - sizes)
            curvatures = information[angles, angles]
            scores = turn_scores(evaluation, turns, covariance)
            turn_update = scores / np.where(curvatures > _NO_FREEDOM, curvatures, np.inf)
            length = max(length, np.sqrt(np.max(turn_update * scores) / 2))
            if length > min(_NEAR_SOLUTION, previous_length):
                information = block_diag(information[: edf.size, : edf.size], np.diag(curvatures))
            previous_length = length
            update = np.append(update, turn_update)
            sizes = np.append(sizes, curvatures)
        if length < _SETTLED and previous:
            iterate = refit(iterate, iterate.n_iter, 0.0)
            assert isinstance(iterate.evaluation, MixedEvaluation)
            if iterate.evaluation.is_at_mode:
                return iterate
            return iterate.ended(Status.STALLED, iterate.n_iter)
        step = _newton_step(update, sizes, information)
        position = np.append(log_precisions, total_angles + np.zeros(len(turns)))
        current = _Round(position, np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        factor = _secant_factor(previous, current, information)
        step = np.clip(factor * current.step, -_LONGEST_STEP, _LONGEST_STEP)
        previous = current
        if problem.rows.is_gradient and problem.layout.part_size(DISPERSION):
            problem = adjust_for_reml(iterate, problem, None) or problem
        precision_step, angle_step = np.split(step, [edf.size])
        total_angles += angle_step
        rows = evaluation.with_precisions(problem.rows, np.exp(log_precisions + precision_step))
        if turns:
            assert isinstance(rows, MixedRows)
            rows = replace(rows, effects=tuple(turned(e, turns, angle_step) for e in rows.effects))
        next_start = Iterate.at(replace(problem, rows=rows), iterate.columns, iterate.coef)
        if next_start is None:
            return iterate.ended(Status.STALLED, iterate.n_iter)
        iterate = refit(next_start, iterate.n_iter, min(length, 1) / 10)
    return iterate


def without_effect(iterate: Iterate, part: int, label: str, limits: Limits) -> Iterate:
    """Refit the same columns less one random effect, and estimate the other variances again."""
    rows = iterate.problem.rows
    assert isinstance(rows, MixedRows)
    problem = replace(
        iterate.problem, rows=rows.without(part, label).with_likelihood(adjustment=None)
    )
    start = Iterate.at(problem, iterate.columns, iterate.coef)
    if start is None:
        return iterate.ended(Status.STALLED, 0)
    return with_variances(start, 0, partial(refit_to, limits))

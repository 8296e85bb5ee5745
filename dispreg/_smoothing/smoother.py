"""Choosing the strengths of the terms' quadratic penalties, in turn with the fit."""

from dataclasses import dataclass, replace

import numpy as np

from dispreg._checks import check_option
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._linalg.matrix import check_size
from dispreg._selection.solution import Solution
from dispreg._smoothing.criteria import SMOOTHING_METHODS
from dispreg._smoothing.variances import refit_to, with_variances
from dispreg._smoothing.working_model import Target, WorkingModel
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import HELD_SHAPE, NewtonStep, Step
from dispreg._solver.problem import Limits, Problem, Status
from dispreg._solver.unpenalised import (
    before_the_shape,
    constant_model,
    fit_from_scratch,
    near_the_root,
)
from dispreg._typing import Indices

# The fit has settled when new strengths would move it by fewer standard errors than this.
_SETTLED = 0.02
_ROUGHLY_SETTLED = 3.0
# Curves start stiff, and stiffer still on few rows: a flexible mean there starts the dispersion
# near a collapse.
_INITIAL_EDF = 3.0
_ROWS_PER_INITIAL_DEGREE = 50
# With fewer rows for each candidate, the fit that fixes the smoothing has only the groups.
_ROWS_PER_TERM = 10
# How far a log strength may move in one round. After some rounds that narrows, which ends slow
# cycles and saves a sixth of the evaluations on real tables.
_FIRST_RADIUS = 12.0
_LAST_RADIUS = 0.01
_FREE_ROUNDS = 8
# A round that leaves the merit worse by more than this is taken back.
_SLACK = 1.0


def _has_strengths(problem: Problem) -> bool:
    return problem.smoothing is not None or bool(problem.rows.effect_keys)


def _working_models(iterate: Iterate) -> dict[int, tuple[WorkingModel, list[Target]]]:
    """For each part with automatic penalties: its quadratic model, and those penalties."""
    smoothing, n, found = iterate.problem.smoothing, iterate.problem.n, {}
    assert smoothing is not None
    for part, own in enumerate(iterate.layout.parts):
        roughness, strength, automatic, prior, _ = smoothing.take(iterate.columns[own])
        free, group_of = automatic & (roughness > 0), iterate.layout.group_of[own]
        targets = []
        for first in np.unique(group_of[free.any(axis=0)]):
            group = np.flatnonzero(group_of == first)
            rows = np.flatnonzero(free[:, group].any(axis=1)).tolist()
            targets += [Target(row, group, group[free[row, group]]) for row in rows]
        if targets:
            coef = iterate.coef[own]
            # The prior counts as data here, since the strengths do not change it.
            information = n * iterate.unsmoothed_information("expected")[own, own] + np.diag(prior)
            score = n * iterate.gradient[own] + (strength * roughness).sum(axis=0) * coef
            found[part] = WorkingModel(information, score, coef, roughness, strength), targets
    return found


def _with_strengths(
    iterate: Iterate, models: dict[int, tuple[WorkingModel, list[Target]]]
) -> Iterate:
    smoothing = iterate.problem.smoothing
    assert smoothing is not None
    strength = smoothing.strength.copy()
    for part, (model, _) in models.items():
        strength[:, iterate.columns[iterate.layout.parts[part]]] = model.strength
    return iterate.under(replace(iterate.problem, smoothing=smoothing._replace(strength=strength)))


def _initialised(iterate: Iterate, first_part: int = MEAN) -> Iterate:
    """With stiff curves in the parts from this one on."""
    if iterate.problem.smoothing is None:
        return iterate
    edf = min(_INITIAL_EDF, iterate.problem.n / _ROWS_PER_INITIAL_DEGREE)
    models = {part: each for part, each in _working_models(iterate).items() if part >= first_part}
    for model, targets in models.values():
        for target in targets:
            model.set_edf(target, edf)
    return _with_strengths(iterate, models)


@dataclass(frozen=True)
class Smoother:
    """Fits with no penalty but the terms' own, random effects included. Without any, plain ones."""

    method: str
    limits: Limits
    step: Step = NewtonStep

    def __post_init__(self) -> None:
        check_option("smoothing", self.method, SMOOTHING_METHODS)

    def _refit(self, start: Iterate, n_iter: int, accuracy: float) -> Iterate:
        return refit_to(self.limits, start, n_iter, accuracy, self.step)

    def _proposed(self, iterate: Iterate, radius: float) -> tuple[Iterate, float]:
        """The iterate under new strengths, and how many standard errors they would move it."""
        models, length = _working_models(iterate), 0.0
        for part, (model, targets) in models.items():
            score = SMOOTHING_METHODS[self.method].score(iterate, part)
            for target in targets:
                model.optimise(target, score, radius)
            length = max(length, model.step_length())
        return _with_strengths(iterate, models), length

    def _alternate(
        self, start: Iterate, n_iter: int, accuracy: float, settled: float = _SETTLED
    ) -> Iterate:
        """Refit and re-smooth by turns."""
        if start.problem.smoothing is None:
            return self._refit(start, n_iter, accuracy)
        merit = SMOOTHING_METHODS[self.method].merit
        trial = iterate = self._refit(start, n_iter, 1.0)
        if iterate.status is not Status.CONVERGED:
            return iterate
        best, radius = merit(iterate), _FIRST_RADIUS
        for round_ in range(self.limits.max_iter):
            proposed, length = self._proposed(iterate, radius)
            if length < settled or radius < _LAST_RADIUS:
                return self._refit(proposed, trial.n_iter, accuracy)
            trial = self._refit(proposed, trial.n_iter, min(length, 1))
            if trial.status in (Status.EXACT, Status.MAX_ITER):
                return trial
            if trial.status is Status.CONVERGED and (value := merit(trial)) < best + _SLACK:
                iterate, best = trial, min(best, value)
                radius = radius if round_ < _FREE_ROUNDS else 0.8 * min(radius, 2.5)
            else:
                radius /= 3
        return iterate.ended(Status.MAX_ITER, trial.n_iter)

    def fit(self, problem: Problem, columns: Indices) -> Iterate:
        """From scratch. The result's problem holds the smoothing that was chosen."""
        check_size(columns.size)
        columns = without_aliases(problem, columns)
        if not _has_strengths(problem):
            return fit_from_scratch(problem, columns, self.limits)
        later = problem.layout.is_dispersion_slope[columns]
        start = near_the_root(_initialised(constant_model(problem, columns[~later])))
        if (later.any() or problem.layout.has_shape) and problem.smoothing is not None:
            # The mean goes first, or the dispersion explains its sharp bends as noise.
            start = replace(self, step=HELD_SHAPE)._alternate(start, 0, 1.0, _ROUGHLY_SETTLED)
            if start.status in (Status.EXACT, Status.COLLAPSED):
                return start
        n_iter, start = start.n_iter, _initialised(start.extended(columns[later]), DISPERSION)
        return with_variances(before_the_shape(start), n_iter, self._alternate)

    def prepare(self, problem: Problem) -> Problem:
        """Fix the smoothing for a search among terms, from one fit that has all the groups."""
        if not _has_strengths(problem):
            return problem
        layout = problem.layout
        columns = everything = np.arange(problem.size)
        if problem.n < _ROWS_PER_TERM * np.unique(layout.group_of).size:
            groups = [everything[group] for group in layout.groups]
            columns = np.sort(np.concatenate([everything[layout.is_intercept], *groups]))
        iterate = self.fit(problem, columns)
        if iterate.status is not Status.CONVERGED:
            iterate = constant_model(problem, everything[layout.is_intercept])
            iterate = _initialised(iterate.extended(np.setdiff1d(columns, iterate.columns)))
        problem = replace(problem, rows=iterate.problem.rows.with_likelihood(adjustment=None))
        if (smoothing := iterate.problem.smoothing) is None:
            return problem
        edf = np.ones(problem.size)
        # Group by group, so that this works however many there are.
        variances = np.square(iterate.whitening.unmix(np.eye(iterate.coef.size))).sum(axis=1)
        edf[iterate.columns] = 1 - iterate.problem.ridge[iterate.columns] * variances
        return replace(problem, smoothing=smoothing._replace(edf=np.maximum(edf, 1e-3)))

    def finish(self, solution: Solution) -> Solution:
        """Choose the smoothing anew for the terms that a search kept."""
        problem, fit = solution.problem, solution.fit
        if not _has_strengths(problem) or solution.shrinkage or fit.status is not Status.CONVERGED:
            return solution
        found = with_variances(Iterate.resume(problem, fit), fit.n_iter, self._alternate)
        if found.status is not Status.CONVERGED:
            return solution
        return replace(solution, problem=found.problem, fit=found.fit, ended=found)

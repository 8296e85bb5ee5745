"""Choosing the splines' smoothing, in turn with the fit."""

from dataclasses import dataclass, replace

import numpy as np

from dispreg._checks import check_option
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._linalg.matrix import check_size
from dispreg._smoothing.criteria import SMOOTHING_METHODS
from dispreg._smoothing.working_model import WorkingModel
from dispreg._solver.aliases import without_aliases
from dispreg._solver.fit import Fit, Status
from dispreg._solver.newton import Limits, Outcome, maximise
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg._solver.starts import constant_model, improved
from dispreg._solver.steps import NewtonStep
from dispreg._solver.unpenalised import fit_from_scratch
from dispreg._typing import Floats, Indices

# The fit has settled when new strengths would move it by fewer standard errors than this.
_SETTLED = 0.02
_INITIAL_EDF = 3.0
_FREE_ROUNDS = 8
_ROWS_PER_TERM = 10
_ROWS_PER_INITIAL_DEGREE = 50
# How far a log strength may move in one round, and how much worse a round may leave the merit.
_FIRST_REACH = 12.0
_LAST_REACH = 0.01
_SLACK = 1.0


def _working_models(point: Point) -> list[tuple[int, Indices, WorkingModel, list[Indices]]]:
    """For each part with automatic splines: its columns, its model, and those splines' places."""
    block, problem = point.block, point.block.problem
    smoothing, n, found = problem.smoothing, problem.likelihood.n, []
    assert smoothing is not None
    free = smoothing.automatic[block.columns] & (smoothing.roughness[block.columns] > 0)
    for part in (MEAN, DISPERSION):
        places = np.flatnonzero(problem.part_of[block.columns] == part)
        leaders = np.where(free, block.leader, -1)[places]
        if terms := [np.flatnonzero(leaders == each) for each in np.unique(leaders[leaders >= 0])]:
            columns, coef = block.columns[places], point.coef[places]
            roughness, strength = smoothing.roughness[columns], smoothing.strength[columns]
            information = n * point.unsmoothed_information("expected")[np.ix_(places, places)]
            # The prior counts as data here, since the strengths do not change it.
            model = WorkingModel(
                information + np.diag(smoothing.prior[columns]),
                n * point.metric.gradient[places] + strength * roughness * coef,
                coef,
                roughness,
                strength,
            )
            found.append((part, columns, model, terms))
    return found


def _with_strengths(point: Point, changes: list[tuple[Indices, Floats]]) -> Point:
    problem = point.block.problem
    assert problem.smoothing is not None
    strength = problem.smoothing.strength.copy()
    for columns, values in changes:
        # The unpenalised columns of a term report its strength too.
        last = np.zeros(problem.size)
        last[problem.leader[columns]] = values
        strength[columns] = last[problem.leader[columns]]
    return point.under(replace(problem, smoothing=problem.smoothing._replace(strength=strength)))


def _initialised(point: Point, part: int) -> Point:
    edf = min(_INITIAL_EDF, point.block.problem.likelihood.n / _ROWS_PER_INITIAL_DEGREE)
    changes = []
    for owner, columns, model, terms in _working_models(point):
        if owner == part:
            for own in terms:
                model.set_edf(own, edf)
            changes.append((columns, model.strength))
    return _with_strengths(point, changes)


@dataclass(frozen=True)
class Smoother:
    """Unpenalised fits, but for the splines' roughness. Without splines they are plain ones."""

    method: str
    limits: Limits

    def __post_init__(self) -> None:
        check_option("smoothing", self.method, SMOOTHING_METHODS)

    def _proposed(self, point: Point, reach: float) -> tuple[Point, float]:
        """The point under new strengths, and how many standard errors they would move it."""
        changes, length = [], 0.0
        for part, columns, model, terms in _working_models(point):
            score = SMOOTHING_METHODS[self.method].score(point, part)
            for own in terms:
                model.optimise(own, score, reach)
            changes.append((columns, model.strength))
            length = max(length, model.step_length())
        return _with_strengths(point, changes), length

    def _alternate(self, point: Point, settled: float, n_iter: int) -> Outcome:
        """Refit and re-smooth by turns, after ``n_iter`` steps. The search narrows in time."""
        merit = SMOOTHING_METHODS[self.method].merit
        root_n = np.sqrt(point.block.problem.likelihood.n)
        rough = self.limits.after(n_iter).no_tighter_than(1 / root_n)
        point, status, steps = maximise(point, NewtonStep, rough)
        n_iter += steps
        if status is not Status.CONVERGED:
            return Outcome(point, status, n_iter)
        best, reach = merit(point), _FIRST_REACH
        for round_ in range(self.limits.max_iter):
            proposed, length = self._proposed(point, reach)
            if length < settled or reach < _LAST_REACH:
                return Outcome(proposed, Status.CONVERGED, n_iter)
            accuracy = self.limits.after(n_iter).no_tighter_than(min(length, 1) / root_n)
            trial, status, steps = maximise(proposed, NewtonStep, accuracy)
            n_iter += steps
            if status in (Status.EXACT, Status.MAX_ITER):
                return Outcome(trial, status, n_iter)
            if status is Status.CONVERGED and (value := merit(trial)) < best + _SLACK:
                point, best = trial, min(best, value)
                reach = reach if round_ < _FREE_ROUNDS else 0.8 * min(reach, 2.5)
            else:
                reach /= 3
        return Outcome(point, Status.MAX_ITER, n_iter)

    def _converge(self, point: Point, n_before: int) -> Outcome:
        point, status, n_iter = self._alternate(point, _SETTLED, n_before)
        if status is Status.CONVERGED:
            point, status, n_last = maximise(point, NewtonStep, self.limits.after(n_iter))
            n_iter += n_last
        return Outcome(point, status, n_iter)

    def fit(self, problem: Problem, columns: Indices) -> Outcome:
        """From scratch. The outcome's problem holds the smoothing that was chosen."""
        check_size(columns.size)
        columns = without_aliases(problem, columns)
        if problem.smoothing is None:
            return fit_from_scratch(problem, columns, self.limits)
        later = problem.is_dispersion_slope[columns]
        point = _initialised(constant_model(problem, columns[~later]), MEAN)
        point = improved(point)
        if not later.any():
            return self._converge(point, 0)
        point, status, n_iter = self._alternate(point, 3.0, 0)
        if status in (Status.EXACT, Status.COLLAPSED):
            return Outcome(point, status, n_iter)
        return self._converge(_initialised(point.extended(columns[later]), DISPERSION), n_iter)

    def prepare(self, problem: Problem) -> Problem:
        """Fix the smoothing for a search among terms, from one fit that has all the splines."""
        if problem.smoothing is None:
            return problem
        everything = np.arange(problem.size)
        columns = everything
        if problem.likelihood.n < _ROWS_PER_TERM * np.unique(problem.leader).size:
            columns = np.concatenate(
                [everything[problem.is_intercept], *(everything[g] for g in problem.groups)]
            )
        point, status, _ = self.fit(problem, np.sort(columns))
        if status is not Status.CONVERGED:
            point = constant_model(problem, everything[problem.is_intercept])
            point = point.extended(np.setdiff1d(columns, point.block.columns))
            point = _initialised(_initialised(point, MEAN), DISPERSION)
        smoothing = point.block.problem.smoothing
        assert smoothing is not None
        edf = np.ones(problem.size)
        # Term by term, so that this works however many terms there are.
        for group, root in zip(point.block.groups, point.metric.roots, strict=True):
            own = point.block.columns[group]
            variances = np.square(np.linalg.inv(root)).sum(axis=1)
            edf[own] = 1 - point.block.problem.ridge[own] * variances
        return replace(problem, smoothing=smoothing._replace(edf=np.maximum(edf, 1e-3)))

    def finish(self, problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
        """Choose the smoothing anew for the terms that a search kept."""
        if problem.smoothing is None or fit.status is not Status.CONVERGED:
            return problem, fit
        outcome = self._converge(problem.resume(fit), fit.n_iter)
        if outcome.status is not Status.CONVERGED:
            return problem, fit
        return outcome.point.block.problem, outcome.fit

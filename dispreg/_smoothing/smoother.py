"""Choosing the strengths of the terms' quadratic penalties, in turn with the fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dispreg._checks import check_option
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._linalg.matrix import check_size
from dispreg._selection.solution import Solution
from dispreg._smoothing.criteria import SMOOTHING_METHODS, Method, reml_method
from dispreg._smoothing.variances import refit_to, with_variances
from dispreg._smoothing.working_model import Target, WorkingModel
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import HELD_SHAPE, NewtonStep, Step
from dispreg._solver.problem import Limits, Problem, Status
from dispreg._solver.unpenalised import (
    constant_model,
    fit_from_scratch,
    fit_with_shape_held,
    near_the_root,
)
from dispreg._typing import Indices

# The smoothing has settled when new strengths would move the fit by fewer standard errors than
# this.
_SETTLED = 0.02
# The first smoothing of the mean alone stops at this many standard errors, since it is only a
# start.
_ROUGHLY_SETTLED = 3.0
# Curves start with only this many degrees of freedom, because a flexible mean would start the
# dispersion near a collapse.
_INITIAL_EDF = 3.0
# In a small sample, curves start with one degree of freedom for this many rows.
_ROWS_PER_INITIAL_DEGREE = 50
# With fewer rows than this per candidate term, the fit that fixes the smoothing leaves out the
# single columns, and has only the intercepts and the groups.
_ROWS_PER_TERM = 10
# A log strength may at first move this far in one round, which hardly restricts it.
_FIRST_RADIUS = 12.0
# The smoothing ends once a log strength may move by less than this, a change of about 1%.
_LAST_RADIUS = 0.01
# After this many rounds the allowed move of a log strength shrinks in every round. That ends slow
# cycles, and saves a sixth of the evaluations on real tables.
_FREE_ROUNDS = 8
# A round is undone if it worsens the method's merit, which is a deviance, by more than this.
_SLACK = 1.0


def _has_strengths(problem: Problem) -> bool:
    return problem.smoothing is not None or bool(problem.rows.effect_keys)


def _working_models(iterate: Iterate) -> dict[int, tuple[WorkingModel, list[Target]]]:
    """Return the quadratic model and the automatic penalties of each part that has any."""
    smoothing = iterate.problem.smoothing
    n = iterate.problem.n
    models = {}
    assert smoothing is not None
    for part, span in enumerate(iterate.layout.parts):
        roughness, strength, automatic, prior, _ = smoothing.take(iterate.columns[span])
        is_automatic = automatic & (roughness > 0)
        group_of = iterate.layout.group_of[span]
        targets = []
        for first in np.unique(group_of[is_automatic.any(axis=0)]):
            group = np.flatnonzero(group_of == first)
            rows = np.flatnonzero(is_automatic[:, group].any(axis=1)).tolist()
            targets += [Target(row, group, group[is_automatic[row, group]]) for row in rows]
        if targets:
            coef = iterate.coef[span]
            # The prior precision is added to the data's information, since no strength changes it.
            information = n * iterate.unsmoothed_information("expected")[span, span]
            information += np.diag(prior)
            score = n * iterate.gradient[span] + (strength * roughness).sum(axis=0) * coef
            models[part] = WorkingModel(information, score, coef, roughness, strength), targets
    return models


def _with_strengths(
    iterate: Iterate, models: dict[int, tuple[WorkingModel, list[Target]]]
) -> Iterate:
    """Return the same point under the strengths that the working models now hold."""
    smoothing = iterate.problem.smoothing
    assert smoothing is not None
    strength = smoothing.strength.copy()
    for part, (model, _) in models.items():
        strength[:, iterate.columns[iterate.layout.parts[part]]] = model.strength
    return iterate.under(replace(iterate.problem, smoothing=smoothing._replace(strength=strength)))


def _set_initial_strengths(iterate: Iterate, first_part: int = MEAN) -> Iterate:
    """Give the curves few degrees of freedom, in ``first_part`` and all later parts."""
    if iterate.problem.smoothing is None:
        return iterate
    edf = min(_INITIAL_EDF, iterate.problem.n / _ROWS_PER_INITIAL_DEGREE)
    models = {
        part: model_and_targets
        for part, model_and_targets in _working_models(iterate).items()
        if part >= first_part
    }
    for model, targets in models.values():
        for target in targets:
            model.set_edf(target, edf)
    return _with_strengths(iterate, models)


@dataclass(frozen=True)
class Smoother:
    """A smoother fits with no penalty but the terms' own, and chooses their strengths.

    Random effects count as such terms. Without any such terms, it makes plain fits.
    """

    method: str
    limits: Limits
    step: Step = NewtonStep
    tail_factors: Mapping[int, float] | None = None

    def __post_init__(self) -> None:
        check_option("smoothing", self.method, SMOOTHING_METHODS)

    def allowing_for(self, tail_factors: Mapping[int, float], problem: Problem) -> "Smoother":
        """The smoother for a y whose tail is not the family's, or itself if that is no matter."""
        has_choice = problem.smoothing is not None and problem.smoothing.automatic.any()
        if self.method != "auto" or not has_choice:
            return self
        return replace(self, tail_factors=tail_factors)

    @property
    def _method(self) -> Method:
        if self.tail_factors:
            return reml_method(self.tail_factors)
        return SMOOTHING_METHODS[self.method]

    def _refit(self, start: Iterate, n_iter: int, accuracy: float) -> Iterate:
        return refit_to(self.limits, start, n_iter, accuracy, self.step)

    def _propose_strengths(self, iterate: Iterate, radius: float) -> tuple[Iterate, float]:
        """Return the iterate under new strengths, and its expected move in standard errors."""
        models = _working_models(iterate)
        length = 0.0
        for part, (model, targets) in models.items():
            score = self._method.score(iterate, part)
            for target in targets:
                model.optimise(target, score, radius)
            length = max(length, model.step_length())
        return _with_strengths(iterate, models), length

    def _alternate(
        self, start: Iterate, n_iter: int, accuracy: float, settled: float = _SETTLED
    ) -> Iterate:
        """Choose the strengths and refit the coefficients in turn, until the fit settles."""
        if start.problem.smoothing is None:
            return self._refit(start, n_iter, accuracy)
        merit = self._method.merit
        iterate = self._refit(start, n_iter, 1.0)
        trial = iterate
        if iterate.status is not Status.CONVERGED:
            return iterate
        best_merit = merit(iterate)
        radius = _FIRST_RADIUS
        for round_ in range(self.limits.max_iter):
            proposal, length = self._propose_strengths(iterate, radius)
            if length < settled or radius < _LAST_RADIUS:
                return self._refit(proposal, trial.n_iter, accuracy)
            trial = self._refit(proposal, trial.n_iter, min(length, 1))
            if trial.status in (Status.EXACT, Status.MAX_ITER):
                return trial
            trial_merit = merit(trial) if trial.status is Status.CONVERGED else np.inf
            if trial_merit < best_merit + _SLACK:
                iterate = trial
                best_merit = min(best_merit, trial_merit)
                if round_ >= _FREE_ROUNDS:
                    radius = 0.8 * min(radius, 2.5)
            else:
                radius /= 3
        return iterate.ended(Status.MAX_ITER, trial.n_iter)

    def fit(self, problem: Problem, columns: Indices) -> Iterate:
        """Fit the columns from scratch. The result's problem holds the smoothing chosen."""
        check_size(columns.size)
        columns = without_aliases(problem, columns)
        if not _has_strengths(problem):
            return fit_from_scratch(problem, columns, self.limits)
        is_dispersion_slope = problem.layout.is_dispersion_slope[columns]
        constant = constant_model(problem, columns[~is_dispersion_slope])
        start = near_the_root(_set_initial_strengths(constant))
        has_later_parts = is_dispersion_slope.any() or problem.layout.has_shape
        if has_later_parts and problem.smoothing is not None:
            # The mean is smoothed first, or the dispersion would explain its sharp bends as noise.
            start = replace(self, step=HELD_SHAPE)._alternate(start, 0, 1.0, _ROUGHLY_SETTLED)
            if start.status in (Status.EXACT, Status.COLLAPSED):
                return start
        n_iter = start.n_iter
        start = _set_initial_strengths(start.extended(columns[is_dispersion_slope]), DISPERSION)
        return with_variances(fit_with_shape_held(start), n_iter, self._alternate)

    def prepare(self, problem: Problem) -> Problem:
        """Fix the smoothing for a search among terms, from one fit that has all the groups."""
        if not _has_strengths(problem):
            return problem
        layout = problem.layout
        all_columns = np.arange(problem.size)
        columns = all_columns
        if problem.n < _ROWS_PER_TERM * np.unique(layout.group_of).size:
            groups = [all_columns[group] for group in layout.groups]
            columns = np.sort(np.concatenate([all_columns[layout.is_intercept], *groups]))
        iterate = self.fit(problem, columns)
        if iterate.status is not Status.CONVERGED:
            iterate = constant_model(problem, all_columns[layout.is_intercept])
            iterate = iterate.extended(np.setdiff1d(columns, iterate.columns))
            iterate = _set_initial_strengths(iterate)
        problem = replace(problem, rows=iterate.problem.rows.with_likelihood(adjustment=None))
        smoothing = iterate.problem.smoothing
        if smoothing is None:
            return problem
        edf = np.ones(problem.size)
        # The variances come from each group's own information, so that no matrix of all the groups
        # has to be inverted.
        variances = np.square(iterate.whitening.unmix(np.eye(iterate.coef.size))).sum(axis=1)
        edf[iterate.columns] = 1 - iterate.problem.ridge[iterate.columns] * variances
        return replace(problem, smoothing=smoothing._replace(edf=np.maximum(edf, 1e-3)))

    def finish(self, solution: Solution) -> Solution:
        """Choose the smoothing anew for the terms that a search kept."""
        problem = solution.problem
        fit = solution.fit
        if not _has_strengths(problem) or solution.shrinkage or fit.status is not Status.CONVERGED:
            return solution
        iterate = with_variances(Iterate.resume(problem, fit), fit.n_iter, self._alternate)
        if iterate.status is not Status.CONVERGED:
            return solution
        return replace(solution, problem=iterate.problem, fit=iterate.fit, ended=iterate)

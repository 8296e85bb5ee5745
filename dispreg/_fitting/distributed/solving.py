"""Solving in few passes: start on the subsample, search on the quadratic model, and then refit."""

from dataclasses import replace

import numpy as np

from dispreg._fitting.sample import Sample
from dispreg._fitting.spec import ModelSpec
from dispreg._linalg.cholesky import cholesky
from dispreg._objective.rows import Rows
from dispreg._objective.summed import Quadratic, SummedEvaluation, SummedRows
from dispreg._selection.solution import Solution
from dispreg._smoothing.smoother import Smoother
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import maximise
from dispreg._solver.penalised import solve_penalised
from dispreg._solver.problem import Problem, Status
from dispreg._solver.unpenalised import constant_model

# The first fit stops at a step of this length in information units. Newton's method converges
# quadratically, so the next step would be only about the square of this.
_ROUGH_TOLERANCE = 3e-3


def _fit_full_model(problem: Problem, smoother: Smoother) -> Iterate:
    """Roughly fit every candidate column to all the rows, with the subsample's smoothing."""
    rows = problem.rows
    columns = without_aliases(problem, np.arange(problem.size))
    # The subsample is fitted with equal weights, so that the rows of a rare level are not swamped
    # by rows that each represent many.
    equal_weights = np.ones(rows.likelihood.weights.size)
    subsample_rows = Rows(rows.designs, replace(rows.likelihood, weights=equal_weights))
    subsample_problem = replace(problem, rows=subsample_rows, has_no_aliases=False).take(columns)
    rough_smoother = replace(smoother, limits=smoother.limits.no_tighter_than(_ROUGH_TOLERANCE))
    pilot = rough_smoother.fit(subsample_problem, np.arange(columns.size))

    start = None
    if pilot.status in (Status.CONVERGED, Status.COLLAPSED):
        if problem.smoothing and pilot.problem.smoothing:
            strength = problem.smoothing.strength.copy()
            strength[:, columns] = pilot.problem.smoothing.strength
            problem = replace(problem, smoothing=problem.smoothing._replace(strength=strength))
        coef = np.zeros(columns.size)
        coef[pilot.columns] = pilot.coef
        start = Iterate.at(problem, columns, coef)
    # A subsample's fit whose dispersion collapsed is kept as the start if it beats the constant
    # model on all the rows. The collapse is then real, and starting at it saves dozens of passes.
    if start is None or pilot.status is Status.COLLAPSED:
        constant = constant_model(problem, columns)
        start = start if start and start.objective > constant.objective else constant
    tolerance = min(_ROUGH_TOLERANCE, problem.n**-0.25)
    return maximise(start, smoother.limits.no_tighter_than(tolerance))


def _quadratic_rows(full: Iterate) -> SummedRows:
    """Rows whose log-likelihood is its second-order expansion about the full model's fit."""
    evaluation = full.candidates
    rows = full.problem.rows
    assert isinstance(evaluation, SummedEvaluation)
    assert isinstance(rows, SummedRows)
    centre = evaluation.expansion
    observed = evaluation.information("observed")
    ridge = 1e-9 * np.diag(np.abs(observed.diagonal()) + 1e-100)
    if cholesky(observed + ridge) is None:
        # An indefinite observed information would leave the quadratic model without a maximum, so
        # the expected information takes its place.
        centre = centre._replace(observed=centre.expected)
    return replace(rows, source=Quadratic(rows.source, centre))


def solve_in_few_passes(spec: ModelSpec, sample: Sample) -> Solution:
    """Select a model on one quadratic expansion of the likelihood, and refit it to all the rows."""
    smoother = spec.smoother
    full = _fit_full_model(sample.problem, smoother)
    quadratic_sample = replace(sample, problem=replace(sample.problem, rows=_quadratic_rows(full)))
    solution = spec.selection.solve(quadratic_sample, smoother, spec.workers)
    if full.status is not Status.CONVERGED:
        return replace(solution, problem=full.problem, fit=full.fit, shrinkage=None, failure=None)

    problem = replace(solution.problem, rows=sample.problem.rows)
    selected = solution.fit
    start = Iterate.at(problem, selected.columns, selected.coef)
    if start is None:
        start = constant_model(problem, np.sort(selected.columns))
    if solution.shrinkage:
        refit = solve_penalised(start, solution.shrinkage, spec.limits, lambda _: True)
    else:
        # The start is marked as converged, so that the solver merely confirms a true maximum.
        refit = maximise(start.ended(Status.CONVERGED, 0), spec.limits)
    fit = refit.fit._replace(n_iter=full.n_iter + refit.n_iter, penalised=selected.penalised)
    return smoother.finish(replace(solution, problem=problem, fit=fit, ended=refit))

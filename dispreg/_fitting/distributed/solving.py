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

# In information units. The step after one this long is of about its square.
_ROUGH = 3e-3


def _full_fit(problem: Problem, smoother: Smoother) -> Iterate:
    """Of all the candidates on all the rows, roughly, under the subsample's smoothing."""
    rows, columns = problem.rows, without_aliases(problem, np.arange(problem.size))
    weights = rows.likelihood.weights
    # Every kept row counts alike, so that those of a rare level are not lost among the others.
    few = Rows(rows.designs, replace(rows.likelihood, weights=np.ones(weights.size)))
    rough = replace(smoother, limits=smoother.limits.no_tighter_than(_ROUGH))
    found = rough.fit(
        replace(problem, rows=few, has_no_aliases=False).take(columns), np.arange(columns.size)
    )
    start = None
    if found.status in (Status.CONVERGED, Status.COLLAPSED):
        if problem.smoothing and found.problem.smoothing:
            strength = problem.smoothing.strength.copy()
            strength[:, columns] = found.problem.smoothing.strength
            problem = replace(problem, smoothing=problem.smoothing._replace(strength=strength))
        coef = np.zeros(columns.size)
        coef[found.columns] = found.coef
        start = Iterate.at(problem, columns, coef)
    # A collapse on all the rows raises their likelihood. Starting at it spares dozens of passes.
    if start is None or found.status is Status.COLLAPSED:
        constant = constant_model(problem, columns)
        start = start if start and start.objective > constant.objective else constant
    tolerance = min(_ROUGH, problem.n**-0.25)
    return maximise(start, smoother.limits.no_tighter_than(tolerance))


def _quadratic(full: Iterate) -> SummedRows:
    evaluation, rows = full.candidates, full.problem.rows
    assert isinstance(evaluation, SummedEvaluation)
    assert isinstance(rows, SummedRows)
    centre, observed = evaluation.expansion, evaluation.information("observed")
    if cholesky(observed + 1e-9 * np.diag(np.abs(observed.diagonal()) + 1e-100)) is None:
        centre = centre._replace(observed=centre.expected)  # or the model would have no maximum
    return replace(rows, source=Quadratic(rows.source, centre))


def solve_in_few_passes(spec: ModelSpec, sample: Sample) -> Solution:
    """The selection's solution, with its models compared on one expansion of the likelihood."""
    smoother = spec.smoother
    limits = spec.limits
    rows = sample.problem.rows
    full = _full_fit(sample.problem, smoother)
    modelled = replace(sample.problem, rows=_quadratic(full))
    solution = spec.selection.solve(replace(sample, problem=modelled), smoother, spec.workers)
    if full.status is not Status.CONVERGED:
        return replace(solution, problem=full.problem, fit=full.fit, shrinkage=None, failure=None)
    problem, fit = replace(solution.problem, rows=rows), solution.fit
    start = Iterate.at(problem, fit.columns, fit.coef) or constant_model(
        problem, np.sort(fit.columns)
    )
    if solution.shrinkage:
        ended = solve_penalised(start, solution.shrinkage, limits, lambda _: True)
    else:  # a start that is known to be the answer is only confirmed
        ended = maximise(start.ended(Status.CONVERGED, 0), limits)
    found = ended.fit._replace(n_iter=full.n_iter + ended.n_iter, penalised=fit.penalised)
    return smoother.finish(replace(solution, problem=problem, fit=found, ended=ended))

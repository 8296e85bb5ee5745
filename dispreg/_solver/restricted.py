"""REML: the dispersion fitted with allowance for the mean's leverages."""

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import MEAN
from dispreg._objective.likelihood import Adjustment
from dispreg._solver.fit import Fit, Status
from dispreg._solver.newton import Limits, maximise
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg._solver.steps import NewtonStep, PenalisedStep

_STEP = 1e-4


def _adjustment(point: Point, problem: Problem, penalty: PenalisedStep | None) -> Adjustment | None:
    """The derivative of -log det(X'WX) / 2 along each row's dispersion predictor."""
    design, weight = point.block.designs[MEAN], point.row_information[MEAN]
    information = design.cross(design, weight)
    information += np.diag(problem.ridge[point.block.columns[: design.size]])
    if penalty is not None and (ridge := penalty(point).ridge()) is not None:
        information += ridge[: design.size, : design.size]
    inverse = solve_definite(information, np.eye(design.size))
    likelihood, (eta, zeta) = problem.likelihood, point.predictors()
    link = likelihood.response.dispersion_link
    step = _STEP / np.abs((link.log_slopes(zeta, link.inverse(zeta)) or (1.0,))[0])
    above, below = likelihood.evaluate(eta, zeta + step), likelihood.evaluate(eta, zeta - step)
    if inverse is None or above is None or below is None:
        return None
    leverage = weight * design.row_products(inverse, design)
    fall = np.nan_to_num(np.log(below.information[MEAN] / above.information[MEAN]) / (2 * step))
    kept = np.maximum(1 - leverage / likelihood.weights, 1e-6)
    return Adjustment(leverage * fall / (2 * likelihood.n), kept)


def fit_restricted(
    problem: Problem, fit: Fit, penalty: PenalisedStep | None, limits: Limits
) -> tuple[Fit, Problem]:
    """The REML fit on a converged fit's columns, and the adjusted problem that it solves."""
    point, adjusted, status, n_iter = problem.resume(fit), problem, Status.MAX_ITER, fit.n_iter
    while n_iter < limits.max_iter:
        if (adjustment := _adjustment(point, problem, penalty)) is None:
            status = Status.STALLED
            break
        adjusted = problem.with_likelihood(adjustment=adjustment)
        start = adjusted.resume(fit._replace(coef=point.coef, status=Status.MAX_ITER))
        point, ending, n_steps = maximise(start, penalty or NewtonStep, limits.after(n_iter))
        n_iter += n_steps
        if ending is not Status.CONVERGED or n_steps <= 1:
            status = ending
            break
    result = Fit(point.block.columns, point.coef, 0.0, status, n_iter)
    return result._replace(objective=problem.resume(result).plain_objective), adjusted

"""REML: the dispersion fitted with allowance for the mean's leverages."""

from dataclasses import replace

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import MEAN
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import NewtonStep, maximise
from dispreg._solver.penalised import PenalisedStep
from dispreg._solver.problem import Fit, Limits, Problem, Status


def adjust_for_reml(
    iterate: Iterate, problem: Problem, penalty: PenalisedStep | None
) -> Problem | None:
    """Return the problem with REML's adjustment at the iterate's leverages, if they exist."""
    mean = iterate.layout.parts[MEAN]
    information = iterate.evaluation.part_information(MEAN)
    information += np.diag(problem.ridge[iterate.columns[mean]])
    ridge = None if penalty is None else penalty(iterate).ridge()
    if ridge is not None:
        information += ridge[mean, mean]
    inverse = solve_definite(information, np.eye(len(information)))
    rows = None if inverse is None else iterate.evaluation.restricted(problem.rows, inverse)
    return None if rows is None else replace(problem, rows=rows)


def fit_restricted(
    problem: Problem, fit: Fit, penalty: PenalisedStep | None, limits: Limits
) -> tuple[Fit, Problem]:
    """Return the REML fit on a converged fit's columns, and the adjusted problem that it solves."""
    iterate = Iterate.resume(problem, fit)
    status = Status.MAX_ITER
    n_iter = fit.n_iter
    while n_iter < limits.max_iter:
        adjusted_problem = adjust_for_reml(iterate, problem, penalty)
        start = None
        if adjusted_problem is not None:
            start = Iterate.at(adjusted_problem, fit.columns, iterate.coef)
        if start is None:
            status = Status.STALLED
            break
        iterate = maximise(start, limits.after(n_iter), penalty or NewtonStep)
        n_iter += iterate.n_iter
        if iterate.status is not Status.CONVERGED or iterate.n_iter <= 1:
            status = iterate.status
            break
    return iterate.ended(status, n_iter).fit, iterate.problem

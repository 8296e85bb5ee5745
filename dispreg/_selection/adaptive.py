"""The initial estimate behind adaptive penalties."""

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.stepwise import conditional_steps
from dispreg._solver.aliases import without_aliases
from dispreg._solver.fit import Status
from dispreg._solver.newton import Limits, Outcome
from dispreg._solver.point import Point
from dispreg._solver.unpenalised import fit_from_scratch
from dispreg._solver.whitening import Whitening
from dispreg._typing import Floats

_ROWS_PER_COEFFICIENT = 10
_LEAST_Z = 1e-3


def initial_z_scores(stepwise_fit: Outcome, limits: Limits) -> Floats:
    """Every column's absolute estimate times the square root of its information.

    The estimate is the full model's where rows are plenty and it converges. Elsewhere that fit
    may run away, and among collinear columns it is arbitrary, so the stepwise fit stands in, with
    one scoring step for each column outside it.
    """
    problem, point = stepwise_fit.point.block.problem, stepwise_fit.point
    n, columns = problem.likelihood.n, np.arange(problem.size)
    is_ample = n >= _ROWS_PER_COEFFICIENT * problem.size
    if is_ample and without_aliases(problem, columns).size == problem.size:
        full = fit_from_scratch(problem, columns, limits)
        if full.status is Status.CONVERGED:
            point = full.point
    estimate = np.concatenate([conditional_steps(point, part)[0] for part in (MEAN, DISPERSION)])
    estimate[point.block.columns] = point.coef
    units = Whitening(Point(problem.block(np.arange(problem.size)), estimate, point.rows))
    sizes = units.norms(units.whiten(estimate))
    return np.maximum(sizes * np.sqrt(n / problem.term_edf), _LEAST_Z)

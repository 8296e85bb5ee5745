"""The initial estimate behind adaptive penalties."""

import numpy as np

from dispreg._selection.subsets import conditional_steps
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate, Whitening
from dispreg._solver.problem import Limits, Status
from dispreg._solver.unpenalised import fit_from_scratch
from dispreg._typing import Floats

_ROWS_PER_COEFFICIENT = 10
_LEAST_Z = 1e-3


def initial_z_scores(stepwise_fit: Iterate, limits: Limits) -> Floats:
    """Every column's absolute estimate times the square root of its information.

    The estimate is the full model's where rows are plenty and it converges. Elsewhere that fit
    may run away, and among collinear columns it is arbitrary, so the stepwise fit stands
    in, with one scoring step for each column outside it.
    """
    problem, iterate = stepwise_fit.problem, stepwise_fit
    columns = np.arange(problem.size)
    is_ample = problem.n >= _ROWS_PER_COEFFICIENT * problem.size
    if is_ample and without_aliases(problem, columns).size == problem.size:
        full = fit_from_scratch(problem, columns, limits)
        if full.status is Status.CONVERGED:
            iterate = full
    parts = range(len(problem.layout.parts))
    estimate = np.concatenate([conditional_steps(iterate, part)[0] for part in parts])
    estimate[iterate.columns] = iterate.coef
    whitening = Whitening(iterate.candidates, problem.ridge)
    sizes = whitening.norms(whitening.whiten(estimate))
    return np.maximum(sizes * np.sqrt(problem.n / problem.group_edf), _LEAST_Z)

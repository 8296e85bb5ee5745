"""The initial estimate behind adaptive penalties."""

import numpy as np

from dispreg._selection.subsets import conditional_steps
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate, Whitening
from dispreg._solver.problem import Limits, Status
from dispreg._solver.unpenalised import fit_from_scratch
from dispreg._typing import Floats

# The full model gives the initial estimate only with this many rows per coefficient, which is the
# usual rule of thumb for a stable regression.
_ROWS_PER_COEFFICIENT = 10
# An adaptive penalty divides by the z-score, so this floor keeps every penalty finite.
_LEAST_Z = 1e-3


def initial_z_scores(stepwise_fit: Iterate, limits: Limits) -> Floats:
    """Return every column's absolute estimate times the square root of its information.

    The estimate is the full model's, if there are enough rows and that model converges. Otherwise
    the full fit may diverge, and among collinear columns it is arbitrary. The stepwise fit is then
    used instead, with one scoring step for each column outside it.
    """
    problem = stepwise_fit.problem
    iterate = stepwise_fit
    columns = np.arange(problem.size)
    has_enough_rows = problem.n >= _ROWS_PER_COEFFICIENT * problem.size
    if has_enough_rows and without_aliases(problem, columns).size == problem.size:
        full_fit = fit_from_scratch(problem, columns, limits)
        if full_fit.status is Status.CONVERGED:
            iterate = full_fit
    parts = range(len(problem.layout.parts))
    estimate = np.concatenate([conditional_steps(iterate, part)[0] for part in parts])
    estimate[iterate.columns] = iterate.coef
    whitening = Whitening(iterate.candidates, problem.ridge)
    sizes = whitening.norms(whitening.whiten(estimate))
    return np.maximum(sizes * np.sqrt(problem.n / problem.group_edf), _LEAST_Z)

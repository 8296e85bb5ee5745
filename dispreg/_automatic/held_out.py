"""The predictors that a fit would give to rows that it had not seen.

A fit without some rows is approximated by one Fisher scoring step in each part.
"""

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import SHAPE
from dispreg._objective.mixed import MixedEvaluation
from dispreg._objective.rows import Evaluation
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats, Indices

# Leaving a row out moves its predictor in proportion to 1 / (1 - leverage). The leverage is capped
# at this value, so that the factor is at most 20.
_MOST_LEVERAGE = 0.95
# Groups are left out in this many folds, each of which keeps nine tenths of the rows.
_N_FOLDS = 10


def _varying_parts(evaluation: Evaluation) -> list[int]:
    """The parts that a row can move. A shape parameter that is constant keeps its value."""
    sizes = [design.size for design in evaluation.rows.designs]
    return [part for part, size in enumerate(sizes) if size > 1 or (size and part < SHAPE)]


def without_each_row(evaluation: Evaluation, covariances: list[Floats]) -> list[Floats]:
    """Leave out one row at a time. ``covariances`` are those of each part's coefficients."""
    likelihood = evaluation.rows.likelihood
    predictors = evaluation.predictors()
    modes = evaluation.modes if isinstance(evaluation, MixedEvaluation) else {}
    # With random effects, the evaluation's own scores also hold those of Laplace's determinant.
    terms = (modes and likelihood.evaluate(*predictors)) or evaluation.terms
    for part in _varying_parts(evaluation):
        design = evaluation.free_design(part)
        variance = design.row_products(covariances[part], design)
        if mode := modes.get(part):
            variance += mode.inverse.variances(mode.effects.design)[1]
        # A row's weight counts its repetitions, and only one repetition is left out.
        variance /= likelihood.weights
        leverage = np.minimum(variance * terms.information[part], _MOST_LEVERAGE)
        predictors[part] = predictors[part] - variance * terms.score[part] / (1 - leverage)
    return predictors


def without_each_group(
    evaluation: Evaluation, iterate: Iterate, groups: Indices
) -> list[Floats] | None:
    """Leave out whole groups, from a fit without random effects. None means a singular fold."""
    predictors = evaluation.predictors()
    folds = np.unique(groups, return_inverse=True)[1] % _N_FOLDS
    information = iterate.information("expected")
    for part in _varying_parts(evaluation):
        span = iterate.layout.parts[part]
        predictors[part] = predictors[part].copy()
        for fold in range(folds.max() + 1):
            rows = np.flatnonzero(folds == fold)
            design = evaluation.rows.designs[part].take_rows(rows).dense(slice(None))
            lost = design * evaluation.row_information[part][rows] @ design.T
            score = design @ evaluation.terms.score[part][rows]
            step = solve_definite(information[span, span] - lost, score)
            if step is None:
                return None
            predictors[part][rows] -= step @ design
    return predictors

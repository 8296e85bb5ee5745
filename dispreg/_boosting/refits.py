"""The additive model refitted without each fold, from which that fold's booster starts.

Leave-one-out predictors would be cheaper, but a fold's y would still have shaped the residuals of
the other rows. Those residuals then point away from the fold's, and the trees seem useless. On the
concrete table, trees lowered the CRPS by 7% from that start, and by 22% from this one.
"""

from dataclasses import replace

import numpy as np

from dispreg._boosting.folds import N_FOLDS, Folds
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import maximise
from dispreg._solver.problem import Limits, Status
from dispreg._typing import Floats

# A held-out row keeps this share of its weight, since weights must be positive. A share of 1e-9
# was enough to turn ties between splits, so that weighted and repeated rows got different trees.
_HELD_OUT_SHARE = 1e-15
# A refit is solved to this many standard errors of all its coefficients together. It starts from
# the whole fit, and so needs only a few of the steps that it is allowed.
_ACCURACY = 1.0
_MOST_STEPS = 15


def _refit(iterate: Iterate, weights: Floats) -> Floats | None:
    """Return the predictors of a fit with other weights and the same smoothing, unless it fails."""
    rows = iterate.problem.rows
    adjustment = rows.likelihood.adjustment
    if adjustment is not None:
        # REML's scores are multiplied by the rows' case weights, and must follow them.
        ratio = weights / weights.sum() / rows.likelihood.case_weights
        adjustment = adjustment._replace(score=adjustment.score * ratio)
    rows = rows.with_likelihood(weights=weights, adjustment=adjustment)
    start = Iterate.at(replace(iterate.problem, rows=rows), iterate.columns, iterate.coef)
    if start is None:
        return None
    refit = maximise(start, Limits(_MOST_STEPS, _ACCURACY / np.sqrt(rows.n)))
    if refit.status not in (Status.CONVERGED, Status.MAX_ITER):
        return None
    return np.array(refit.evaluation.predictors())


def refit_without_folds(
    iterate: Iterate, folds: Folds, bounds: dict[int, tuple[float, float]]
) -> Floats | None:
    """Return the predictors by fold, part and boosted row, or None if a refit fails.

    They include any random effects and no offset, and keep to the ``bounds`` as new rows do.
    """
    all_weights = iterate.problem.rows.likelihood.weights
    by_fold = []
    for fold in range(N_FOLDS):
        weights = np.bincount(folds.rows, folds.weights * (folds.fold != fold), all_weights.size)
        predictors = _refit(iterate, np.maximum(weights, _HELD_OUT_SHARE * all_weights))
        if predictors is None:
            return None
        for part, (low, high) in bounds.items():
            predictors[part] = np.clip(predictors[part], low, high)
        by_fold.append(predictors.take(folds.rows, axis=1))
    return np.array(by_fold)

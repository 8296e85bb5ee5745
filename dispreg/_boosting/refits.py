"""The additive model refitted without each fold, from which that fold's booster starts.

Leave-one-out predictors would be cheaper, but a fold's y would still have shaped the residuals of
the other rows. Those residuals then point away from the fold's, and the trees seem useless. On the
concrete table, trees lowered the CRPS by 7% from that start, and by 22% from this one.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dispreg._boosting.folds import N_FOLDS, Folds
from dispreg._linalg.joint import MEAN
from dispreg._objective.mixed import MixedEvaluation
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import maximise
from dispreg._solver.problem import Limits, Status
from dispreg._typing import Floats, Mask, PerRow

# A held-out row keeps this share of its weight, since weights must be positive. A share of 1e-9
# was enough to turn ties between splits, so that weighted and repeated rows got different trees.
_HELD_OUT_SHARE = 1e-15
# A refit is solved to this many standard errors of all its coefficients together. It starts from
# the whole fit, and so needs only a few of the steps that it is allowed.
_ACCURACY = 1.0
_MOST_STEPS = 15
# A random effect matters to a row if its variance is over this share of the row's noise.
_MATERIAL_VARIANCE = 0.1

# Each part with limits on the sum of its terms maps to them.
Bounds: TypeAlias = dict[int, tuple[float, float]]


def _effects_of_unseen_levels(iterate: Iterate, is_fitted: Mask) -> PerRow:
    """Return the mean's effects for the rows whose level has no fitted row, and 0 for the others.

    A prediction adds the variance of an unseen level's effect, so the held-out residuals must not
    hold it too. Each row takes the effect that the other rows of its level give it.
    """
    evaluation = iterate.evaluation
    if not isinstance(evaluation, MixedEvaluation):
        return 0.0
    mode = evaluation.modes[MEAN]
    design = mode.effects.design
    terms = evaluation.rows.likelihood.evaluate(*evaluation.predictors()) or evaluation.terms
    total = np.zeros(is_fitted.size)
    for band, precision, effect in zip(
        design.bands, mode.precision, design.contributions(mode.values), strict=True
    ):
        is_unseen = band.predict((band.totals(is_fitted.astype(float)) == 0).astype(float))
        of_other_rows = band.totals(mode.weight)[band.start] - mode.weight
        total += is_unseen * (effect - terms.score[MEAN] / (np.abs(of_other_rows) + precision))
    return total


def is_alone_in_its_level(iterate: Iterate) -> Mask:
    """Mark the rows that are alone in a level of a random effect whose variance matters."""
    evaluation = iterate.evaluation
    weights = evaluation.rows.likelihood.weights
    is_alone = np.zeros(weights.size, dtype=bool)
    if isinstance(evaluation, MixedEvaluation):
        mode = evaluation.modes[MEAN]
        for band, precision in zip(mode.effects.design.bands, mode.precision, strict=True):
            has_one_row = band.predict(band.totals(np.ones(weights.size))) == 1
            is_alone |= has_one_row & (mode.weight / weights > _MATERIAL_VARIANCE * precision)
    return is_alone


def _refit(iterate: Iterate, weights: Floats, bounds: Bounds) -> Floats | None:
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
    predictors = np.array(refit.evaluation.predictors())
    of_terms = refit.evaluation.rows.designs.predictors(refit.coef)
    for part, (low, high) in bounds.items():
        predictors[part] += np.clip(of_terms[part], low, high) - of_terms[part]
    return predictors


def refit_without_folds(iterate: Iterate, folds: Folds, bounds: Bounds) -> Floats | None:
    """Return the predictors by fold, part and boosted row, or None if a refit fails.

    They include any random effects and no offset, and keep to the ``bounds`` as new rows do.
    """
    all_weights = iterate.problem.rows.likelihood.weights
    by_fold = []
    for fold in range(N_FOLDS):
        weights = np.bincount(folds.rows, folds.weights * (folds.fold != fold), all_weights.size)
        predictors = _refit(iterate, np.maximum(weights, _HELD_OUT_SHARE * all_weights), bounds)
        if predictors is None:
            return None
        predictors[MEAN] += _effects_of_unseen_levels(iterate, weights > 0)
        by_fold.append(predictors.take(folds.rows, axis=1))
    return np.array(by_fold)

"""The residuals of y under a predicted distribution."""

import numpy as np

from dispreg._distributions.base import Distribution, as_generator
from dispreg._inference.allowance import Allowance
from dispreg._typing import Floats

# These are the values that ``kind`` may take in an estimator's ``residuals``.
RESIDUAL_KINDS = ("quantile", "pearson", "deviance", "response")


def draw_censored(
    law: Distribution, y: Floats, bounds: Floats, random_state: object
) -> tuple[Floats, Floats]:
    """Return y with each censored value drawn from between its bounds, and its normal scores."""
    rng = as_generator(random_state)
    is_exact = bounds[0] == bounds[1]
    scores = law.normal_scores_between(bounds, rng)
    draws = np.clip(law.at_normal_score(scores[None])[0], *bounds)
    return np.where(is_exact, y, draws), np.where(is_exact, law.normal_scores(y, rng), scores)


def deviance_residuals(allowance: Allowance, y: Floats) -> Floats:
    """Return the family's deviance residuals, shrunk for the variance of any unseen level."""
    predictors = allowance.predictors
    within_levels = predictors.family.deviance_residuals(y, predictors.mu, predictors.phi)
    return within_levels / np.sqrt(1 + allowance.new_level_ratio)


def pearson_residuals(allowance: Allowance, y: Floats, mean: Floats, law: Distribution) -> Floats:
    """Return Pearson residuals. A row with an unseen level uses the moments over all levels."""
    predictors = allowance.predictors
    within_levels = predictors.family.pearson_residuals(
        y, predictors.mu, predictors.phi, predictors.var_weights
    )
    if allowance.new_levels is None:
        return within_levels
    is_new = allowance.new_levels.variances.any(axis=0)
    return np.where(is_new, (law.unwrap(y) - mean) / law.std(), within_levels)

"""The error of a predictor's overall level, which the band of a centred curve includes.

Without that error, the band of a nearly straight curve would shrink to nothing where it crosses
zero. The intercept cannot stand for the level, since it belongs to the reference levels.
"""

import numpy as np

from dispreg._inference.fitted_model import FittedModel
from dispreg._linalg.cholesky import COLLINEAR, solve_definite
from dispreg._typing import Floats


def _regression(covariance: Floats, cross_covariance: Floats) -> Floats:
    """Return the slopes on variables with this covariance, which few clusters leave singular."""
    slopes = solve_definite(covariance, cross_covariance)
    if slopes is not None:
        return slopes
    return np.asarray(np.linalg.lstsq(covariance, cross_covariance, rcond=COLLINEAR)[0], float)


def covariance_with_level(model: FittedModel, part: int, index: int) -> Floats | None:
    """Return the covariance of the part's overall level and then of a term's coefficients.

    The level is the combination of the intercept with the other terms' unpenalised coefficients
    that has the least variance. Every coding offers the same combinations, and so the same level.
    In a part without an intercept, no term is centred, and the level is zero.
    """
    if model.covariance is None:
        return None
    encoding = model.encodings[part]
    covariance = model.covariance[model.span(part), model.span(part)]
    in_term = encoding.term_of == index
    is_free = ~in_term
    for encoded, span in zip(encoding.terms, encoding.spans, strict=True):
        is_free[span] &= ~encoded.roughness.any(axis=0)
    identity = np.eye(len(covariance))
    level = np.zeros(len(covariance))
    if encoding.has_intercept:
        is_free[0] = False
        level[0] = 1
        level[is_free] = -_regression(covariance[np.ix_(is_free, is_free)], covariance[is_free, 0])
    combinations = np.vstack([level, identity[in_term]])
    return combinations @ covariance @ combinations.T

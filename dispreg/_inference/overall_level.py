"""The error of a predictor's overall level, which the band of a centred curve includes.

Without that error, the band of a nearly straight curve would shrink to nothing where it crosses
zero. The intercept cannot stand for the level, since it belongs to the reference levels.
"""

import numpy as np

from dispreg._inference.fitted_model import FittedModel
from dispreg._linalg.cholesky import COLLINEAR, solve_definite
from dispreg._terms.encoding import PartEncoding
from dispreg._terms.interaction import FittedInteraction
from dispreg._terms.levels import Levels
from dispreg._typing import Floats


def _constant_coefficients(encoding: PartEncoding) -> Floats:
    """Return the coefficients that make the predictor 1 in every row, or zeros if none do."""
    coef = np.zeros(encoding.term_of.size)
    if encoding.has_intercept:
        coef[0] = 1
        return coef
    for encoded, span in zip(encoding.terms, encoding.spans, strict=True):
        term = encoded.term
        has_every_level = isinstance(term, Levels) and encoded.size == len(term.levels)
        has_every_cell = (
            isinstance(term, FittedInteraction)
            and not term.numbers
            and encoded.size == term.cells.size
        )
        if (has_every_level or has_every_cell) and not encoded.smoothing.size:
            coef[span] = np.linalg.solve(np.asarray(encoded.to_user), np.ones(encoded.size))
            break
    return coef


def _regression(covariance: Floats, cross_covariance: Floats) -> Floats:
    """Return the slopes on variables with this covariance, which few clusters leave singular."""
    slopes = solve_definite(covariance, cross_covariance)
    if slopes is None:
        slopes = np.linalg.lstsq(covariance, cross_covariance, rcond=COLLINEAR)[0]
    return slopes


def covariance_with_level(model: FittedModel, part: int, index: int) -> Floats | None:
    """Return the covariance of the part's overall level and then of a term's coefficients.

    The level is the combination of the intercept with the other terms' unpenalised coefficients
    that has the least variance. Every coding offers the same combinations, and so the same level.
    A part that cannot be constant has no level, which then has no variance.
    """
    if model.covariance is None:
        return None
    encoding = model.encodings[part]
    covariance = model.covariance[model.span(part), model.span(part)]
    in_term = encoding.term_of == index
    is_free = ~in_term
    for encoded, span in zip(encoding.terms, encoding.spans, strict=True):
        is_free[span] &= ~encoded.roughness.any(axis=0)
    constant = _constant_coefficients(encoding)
    identity = np.eye(constant.size)
    level = np.zeros(constant.size)
    if constant.any():
        # A level rises by 1 when the predictor does, as this first one does. Adding a contrast,
        # which does not move with the predictor, gives another level.
        first = np.flatnonzero(constant)[0]
        level[first] = 1 / constant[first]
        is_free[first] = False
        contrasts = identity[is_free] - np.outer(constant[is_free], level)
        products = contrasts @ covariance
        level -= _regression(products @ contrasts.T, products @ level) @ contrasts
    combinations = np.vstack([level, identity[in_term]])
    return combinations @ covariance @ combinations.T

"""Type II tests, which test a term in the model without the interactions that contain it.

Beside such an interaction, a term's coefficients are its effect at a reference level or at the
origin of a number, so a test of them alone would depend on the coding.
"""

import numpy as np

from dispreg._inference.covariance import Sandwich
from dispreg._terms.by import CurvesByLevel, VaryingCoefficient
from dispreg._terms.encoding import EncodedTerm, PartEncoding
from dispreg._terms.interaction import FittedInteraction
from dispreg._terms.levels import Levels
from dispreg._terms.missing import MissingIndicator
from dispreg._typing import Floats, Indices


def interactions_by_margin(encoding: PartEncoding) -> dict[int, list[int]]:
    """Map each term that is contained in some of the part's interactions to their indices."""
    indicators = {
        encoded.index for encoded in encoding.terms if isinstance(encoded.term, MissingIndicator)
    }
    interactions: dict[int, list[int]] = {}
    for encoded in encoding.terms:
        margins = set(encoded.parents)
        # A spline by another column contains the main effect of its own column. It does not contain
        # that of a categorical ``by``, because every level's curve averages zero.
        if isinstance(encoded.term, CurvesByLevel | VaryingCoefficient):
            margins.add(encoded.term.columns[0])
        for margin in margins - indicators:
            interactions.setdefault(margin, []).append(encoded.index)
    return interactions


def _sums_to_one(encoded: EncodedTerm) -> bool:
    """Tell whether a term has an unpenalised indicator for every one of several levels or cells."""
    term = encoded.term
    if encoded.smoothing.size or encoded.size == 1:
        return False
    if isinstance(term, FittedInteraction):
        return not term.numbers and encoded.size == term.cells.size
    return isinstance(term, Levels) and encoded.size == len(term.levels)


def constant_within(encoding: PartEncoding, index: int) -> Floats | None:
    """Return the coefficients with which a term stands in for a missing intercept, if it does.

    Beside another category or under an interaction, the test of that term leaves the constant in
    the model, since the coding would decide where the predictor is zero without it. Otherwise the
    model without the term is the regression through the origin that the user asked for.
    """
    if encoding.has_intercept:
        return None
    has_second_category = any(
        isinstance(encoded.term, Levels) and encoded.index != index for encoded in encoding.terms
    )
    if not (has_second_category or index in interactions_by_margin(encoding)):
        return None
    for encoded in encoding.terms:
        if encoded.index == index and _sums_to_one(encoded):
            # The term's design columns are its indicators, each times a scale.
            return 1 / (encoded.to_user @ np.ones(encoded.size))
    return None


def hold_at_zero(coef: Floats, sandwich: Sandwich, places: Indices) -> tuple[Floats, Sandwich]:
    """Return the coefficients and the sandwich of the model without the coefficients at ``places``.

    They are one Newton step from the fit, which is exact for a linear model. The scores' covariance
    stays the full model's, as does the residual variance in an analysis of variance.
    """
    inverse = sandwich.inverse
    regression = np.linalg.solve(inverse[np.ix_(places, places)].T, inverse[:, places].T).T
    restricted_inverse = inverse - regression @ inverse[places]
    return coef - regression @ coef[places], sandwich._replace(inverse=restricted_inverse)

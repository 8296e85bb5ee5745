"""Type II tests, which test a term in the model without the interactions that contain it.

Beside such an interaction, a term's coefficients are its effect at a reference level or at the
origin of a number, so a test of them alone would depend on the coding.
"""

import numpy as np

from dispreg._inference.covariance import Sandwich
from dispreg._terms.by import CurvesByLevel, VaryingCoefficient
from dispreg._terms.encoding import PartEncoding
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


def hold_at_zero(coef: Floats, sandwich: Sandwich, places: Indices) -> tuple[Floats, Sandwich]:
    """Return the coefficients and the sandwich of the model without the coefficients at ``places``.

    They are one Newton step from the fit, which is exact for a linear model. The scores' covariance
    stays the full model's, as does the residual variance in an analysis of variance.
    """
    inverse = sandwich.inverse
    regression = np.linalg.solve(inverse[np.ix_(places, places)].T, inverse[:, places].T).T
    restricted_inverse = inverse - regression @ inverse[places]
    return coef - regression @ coef[places], sandwich._replace(inverse=restricted_inverse)

"""Families for a response on the whole real line."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import stats

from dispreg._checks import POSITIVE
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import NormalLaw, SciPyLaw
from dispreg._special import LOG_2PI, stirling_remainder
from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms, ScoreForm
from dispreg.families._deviance import DevianceFamily
from dispreg.families._parameters import FIRM, Limit, ShapeParameter
from dispreg.families._shaped import ShapedFamily


class Normal(DevianceFamily):
    """The normal distribution, with mean ``mu`` and variance ``phi``."""

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        residual = y - mu
        return 0.5 * residual * residual, residual, 1.0

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return 1.0

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -LOG_2PI / 2

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return NormalLaw(mu, np.sqrt(phi))

    def score_form(self, mu: Floats, phi: Floats) -> ScoreForm:
        return ScoreForm()


# The degrees of freedom start at 10, between heavy tails and the normal's.
DF = ShapeParameter(
    "df",
    POSITIVE,
    10.0,
    (
        # As df falls to zero, the density at tied values of y grows without bound.
        Limit(math.log(0.5), -1, "about 0.5: y may have many ties or wrong entries", FIRM),
        Limit(math.log(1e6), 1, "infinity, where the tails are the normal's"),
    ),
)
# Student's df is capped here, because beyond it the derivatives in df are lost to rounding.
_LARGEST_DF = 1e12


class StudentT(ShapedFamily):
    """Student's t distribution, with centre ``mu`` and squared scale ``phi``.

    Parameters
    ----------
    df : float or None, default=4
        The degrees of freedom. None estimates them. The variance is finite above 2.
    """

    _all_shapes = (DF,)

    def __init__(self, df: Any = 4) -> None:
        self.df = df

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        df = np.minimum(self.df, _LARGEST_DF)
        residual = y - mu
        squared = residual**2 / phi
        inlier = df / (df + squared)
        growth = np.log1p(squared / df)
        weight = inlier * (df + 1) / df
        mean_score = weight * residual / phi
        value = -(np.log(phi) + (df + 1) * growth) / 2
        score = mean_score, (weight * squared - 1) / 2
        observed = (
            weight * (2 * inlier - 1) / phi,
            mean_score * inlier,
            weight * squared * inlier / 2,
        )
        expected = (df + 1) / (df + 3) / phi, 0.0, df / (df + 3) / 2
        if not self.shape_parameters:
            return LikelihoodTerms(value, score, observed, expected)
        # The density's constant is computed by Stirling's formula, so that nothing cancels as df
        # grows.
        half = stirling_remainder(df / 2)
        upper = stirling_remainder((df + 1) / 2)
        ratio = df / (df + 1)
        step = np.log1p(1 / df)
        outlier = squared / (df + squared)
        constant = (df * step - 1 - LOG_2PI) / 2 + upper[0] - half[0]
        df_score = (
            (df * (step - growth) - ratio + weight * squared) / 2 + ratio * upper[1] - half[1]
        )
        bend = half[2] - ratio**2 * upper[2]
        # This is minus the derivative of the row's weight, (df + 1) / (df + z^2), in log(df).
        weight_fall = (1 - squared) * inlier / (df + squared)
        on_df = bend - df_score - (df * outlier**2 - outlier * (2 - outlier) - ratio / (df + 1)) / 2
        return LikelihoodTerms(
            value + constant,
            (*score, df_score),
            (
                *observed[:2],
                weight_fall * residual / phi,
                observed[2],
                weight_fall * squared / 2,
                on_df,
            ),
            (
                *expected[:2],
                0.0,
                expected[2],
                -ratio / (df + 3),
                bend + (5 * df + 3) / (2 * (df + 1) ** 2 * (df + 3)),
            ),
        )

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return 0.0 if self.shape_parameters else stats.t.logpdf(0, self.df)

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        self.shape_values()  # This raises an error if a shape parameter has no value.
        return SciPyLaw(stats.t, self.df, mu, np.sqrt(phi))

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [(Normal(), True)] if self.df is None else []

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return (y - mu) ** 2

"""Families for a response on the whole real line."""

import numpy as np
from scipy import stats

from dispreg._checks import POSITIVE, check_number
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import NormalLaw, SciPyLaw
from dispreg._special import LOG_2PI
from dispreg._typing import Floats, PerRow
from dispreg.families._base import DevianceFamily, Family, LikelihoodTerms, ScoreForm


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

    def _score_form(self, mu: Floats, phi: Floats) -> ScoreForm:
        return ScoreForm()


class StudentT(Family):
    """Student's t distribution, with centre ``mu`` and squared scale ``phi``.

    Parameters
    ----------
    df : float, default=4
        The degrees of freedom, which are not estimated. The variance is finite above 2.
    """

    def __init__(self, df: float = 4) -> None:
        self.df = df

    def _check_parameters(self) -> None:
        check_number("family__df", self.df, POSITIVE)

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        df, residual = self.df, y - mu
        squared = residual**2 / phi
        inlier = df / (df + squared)
        weight = inlier * (df + 1) / df
        mean_score = weight * residual / phi
        return LikelihoodTerms(
            value=-(np.log(phi) + (df + 1) * np.log1p(squared / df)) / 2,
            score=(mean_score, (weight * squared - 1) / 2),
            observed=(
                weight * (2 * inlier - 1) / phi,
                mean_score * inlier,
                weight * squared * inlier / 2,
            ),
            expected=((df + 1) / (df + 3) / phi, 0.0, df / (df + 3) / 2),
        )

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return stats.t.logpdf(0, self.df)

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return SciPyLaw(stats.t, self.df, mu, np.sqrt(phi))

    def _row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return (y - mu) ** 2

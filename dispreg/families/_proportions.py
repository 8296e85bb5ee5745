"""Families for a continuous response strictly between 0 and 1."""

import numpy as np
from scipy.optimize import elementwise

from dispreg._checks import OPEN_UNIT
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import BetaLaw
from dispreg._distributions.inverse_gaussian import SimplexLaw
from dispreg._distributions.links import PROPORTION_LINKS
from dispreg._special import LOG_2PI, log_excess, stirling_remainder
from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms
from dispreg.families._deviance import DevianceFamily

# This advice follows the error about a y that is not strictly between 0 and 1.
_ADVICE = (
    "For proportions of counts use 'double_binomial' or 'beta_binomial'; for others that may be "
    "exactly 0 or 1, 'inflated_beta'."
)


class Simplex(DevianceFamily):
    """The simplex distribution, with mean ``mu`` and ``phi`` equal to its ``sigma**2``."""

    links = PROPORTION_LINKS
    response_range = OPEN_UNIT
    range_advice = _ADVICE

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        rest = 1 - mu
        unit_variance = y * (1 - y)
        residual = (y - mu) / (mu * rest)
        below = y / mu**2
        above = (1 - y) / rest**2
        fall = below + above
        curvature = fall**2 + 2 * residual * (below / mu - above / rest)
        return (
            residual**2 / (2 * unit_variance),
            residual * fall / unit_variance,
            curvature / unit_variance,
        )

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        unit_variance = mu * (1 - mu)
        return (3 * phi + 1 / unit_variance**2) / unit_variance

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -LOG_2PI / 2 - 1.5 * np.log(y * (1 - y))

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return SimplexLaw(mu, phi)


class Beta(Family):
    """The beta distribution, with mean ``mu`` and precision ``1 / phi``.

    Its variance is ``mu * (1 - mu) * phi / (1 + phi)``.
    """

    links = PROPORTION_LINKS
    response_range = OPEN_UNIT
    range_advice = _ADVICE

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        # The beta function is expanded by Stirling's formula, to remove the terms that grow as 1 /
        # phi and would cancel.
        rest = 1 - mu
        precision = 1 / phi
        of_a = stirling_remainder(mu * precision)
        of_b = stirling_remainder(rest * precision)
        remainder = of_a + of_b - stirling_remainder(precision)
        below = log_excess(y, mu)
        above = log_excess(1 - y, rest, mu - y)
        divergence = precision * (mu * below + rest * above)
        log_odds_ratio = (y - mu) / (mu * rest) - below + above
        mean_score = precision * log_odds_ratio + (0.5 - of_a[1]) / mu - (0.5 - of_b[1]) / rest
        dispersion_score = divergence - 0.5 + remainder[1]
        from_a = (0.5 + of_a[2]) / mu
        from_b = (0.5 + of_b[2]) / rest
        on_mean = precision / (mu * rest) + from_a / mu + from_b / rest
        mixed = from_b - from_a
        on_dispersion = 0.5 + remainder[2]
        return LikelihoodTerms(
            value=np.log(precision * mu * rest) / 2 - divergence - remainder[0],
            score=(mean_score, dispersion_score),
            observed=(on_mean, mixed + mean_score, on_dispersion + dispersion_score),
            expected=(on_mean, mixed, on_dispersion),
        )

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -LOG_2PI / 2 - np.log(y * (1 - y))

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return BetaLaw(mu / phi, (1 - mu) / phi)

    def best_mu(self, y: Floats, phi: Floats) -> Floats:
        def score(mu: Floats, y: Floats, phi: Floats) -> Floats:
            return self.likelihood_terms(y, mu, phi).score[0]

        bracket = np.minimum(y, 0.5) / 2, (1 + np.maximum(y, 0.5)) / 2
        return elementwise.find_root(score, bracket, args=(y, phi)).x

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return (y - mu) ** 2 / (mu * (1 - mu))

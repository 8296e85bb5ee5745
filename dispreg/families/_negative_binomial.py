"""The family for counts that are a gamma mixture of Poissons."""

from collections.abc import Iterable

import numpy as np

from dispreg._checks import NON_NEGATIVE
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import NegativeBinomialLaw
from dispreg._distributions.lattice import fractions_note
from dispreg._distributions.links import POSITIVE_LINKS
from dispreg._special import (
    half_poisson_deviance,
    log_excess,
    log_saturated_poisson,
    stirling_remainder,
)
from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms, cubic_barrier, log_density_function
from dispreg.families._counts import Poisson

# Below this value of phi (1 + y), the negative binomial is the Poisson for every practical purpose.
_POISSON_LIMIT = 1e-7
# The likelihood is flat near the Poisson, so a barrier this low stops phi and biases nothing.
_BARRIER_HEIGHT = 1e-8
# This is the step of the trapezium rule for the exact information. The integrand is smooth on the
# log scale, where the rule's error falls exponentially with the number of nodes.
_LOG_STEP = 0.3


def _rough_information(mu: Floats, phi: Floats) -> Floats:
    """Guess the information on log(phi).

    The guess is exact as phi goes to 0, and of the right size elsewhere.
    """
    return (phi * mu / (1 + phi * mu)) ** 2 / (2 + 2 * phi / (1 + mu))


class NegativeBinomial(Family):
    """Counts with mean ``mu`` and variance ``mu + phi * mu**2``.

    It cannot describe underdispersion; :class:`DoublePoisson` can. With ``var_weights``, y is the
    average of ``w`` such counts: a multiple of ``1 / w``, with ``1 / w`` of that variance.
    """

    links = POSITIVE_LINKS
    response_range = NON_NEGATIVE
    guesses_information = True
    needs_var_weights = True

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        # The total of several units' counts is negative binomial too, and their means and sizes add
        # up.
        var_weights = self.row_var_weights
        size = 1 / phi
        y = y * var_weights
        mu = mu * var_weights
        # The log-likelihood is written as a departure from the Poisson's, so that nothing cancels
        # as phi goes to zero.
        total = y + size
        mixed = mu + size
        gap = (y - mu) / mixed
        fraction = size / total
        excess = size * log_excess(total, mixed, y - mu)
        of_total = stirling_remainder(total)
        of_size = stirling_remainder(size)
        score = excess + of_size[1] - fraction * of_total[1] - y / (2 * total)
        second = fraction**2 * of_total[2] - of_size[2] - y * (1 + fraction) / (2 * total)
        precision = size / (mu * mixed)
        mean_score = (y - mu) * precision
        deviance = half_poisson_deviance(y, mu * total / mixed) + excess
        return LikelihoodTerms(
            value=of_total[0] - of_size[0] - np.log1p(y * phi) / 2 - deviance,
            score=(mean_score * var_weights, score),
            observed=(
                (precision + mean_score * (1 / mu + 1 / mixed)) * var_weights**2,
                size * gap / mixed * var_weights,
                score - second - size * fraction * gap**2,
            ),
            expected=(precision * var_weights**2, 0.0, _rough_information(mu, phi)),
        )

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return log_saturated_poisson(y * var_weights)

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        log_density = log_density_function(self, mu, phi, var_weights)
        return NegativeBinomialLaw(log_density, mu, phi, var_weights)

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [(Poisson(), True)]

    def expected_information(self, mu: Floats, phi: Floats) -> tuple[PerRow, ...]:
        on_mean, _, rough = super().expected_information(mu, phi)
        mu = mu * self.row_var_weights
        # The information on log(phi) needs the expectation of a trigamma function of y. That is an
        # integral of y's generating function, which is taken here over log(t / phi).
        odds = phi * mu
        total = np.zeros(mu.size)
        lowest = -18 - np.log1p(mu.max() * phi.max())
        for node in np.exp(np.arange(3.7, lowest, -_LOG_STEP)):
            lost = -np.expm1(-node * phi)
            beyond = -np.expm1(-np.log1p(odds * lost) / phi)
            total += (
                node**2 * np.exp(-node) * (beyond / lost + np.expm1(-node * odds) / (node * phi))
            )
        exact = _LOG_STEP * total
        return on_mean, 0.0, np.where((phi > 1e-6) & (odds > 1e-5), exact, rough)

    def barrier_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms | None:
        if phi.min() >= _POISSON_LIMIT:
            return None
        depth = np.maximum(np.log(_POISSON_LIMIT / (phi * (1 + y * self.row_var_weights))), 0)
        return cubic_barrier(depth, (0.0, -1.0), _BARRIER_HEIGHT)

    def response_warning(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        return fractions_note(y, var_weights)

    def fit_warning(self, y: Floats, mu: Floats, phi: Floats, weights: Floats) -> str | None:
        n_rows = np.count_nonzero(phi * (1 + y * self.row_var_weights) < 100 * _POISSON_LIMIT)
        if not n_rows:
            return None
        return (
            f"The dispersion is at its lower limit, the Poisson, in {n_rows} of {y.size} rows, so "
            "its coefficients mean little. For underdispersed counts use family='double_poisson'."
        )

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        total = mu * self.row_var_weights
        return np.maximum((y / mu - 1) ** 2 - 1 / total, 0.1 / (1 + total))

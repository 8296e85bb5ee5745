"""Families for a positive, continuous response."""

import numpy as np
from scipy import special

from dispreg._checks import POSITIVE
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import GammaLaw, LogNormalLaw, WeibullLaw
from dispreg._distributions.inverse_gaussian import InverseGaussianLaw
from dispreg._distributions.links import POSITIVE_LINKS
from dispreg._special import LOG_2PI, log_excess, stirling_remainder
from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms, ScoreForm
from dispreg.families._deviance import DevianceFamily
from dispreg.families._shaped import as_terms, location_and_log_phi


class _PositiveFamily(Family):
    links = POSITIVE_LINKS
    response_range = POSITIVE
    range_advice = "For amounts that may be exactly zero, use 'tweedie' or 'zero_adjusted_gamma'."

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -LOG_2PI / 2 - np.log(y)


class Gamma(_PositiveFamily, DevianceFamily):
    """The gamma distribution, with mean ``mu`` and variance ``phi * mu**2``."""

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        inverse = 1 / mu
        difference = y - mu
        square = inverse * inverse
        descent = difference * square
        return log_excess(y, mu, difference), descent, 2 * descent * inverse + square

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return 1 / (mu * mu)

    def _normaliser(self, phi: Floats) -> tuple[Floats, PerRow, PerRow]:
        remainder, first, second = stirling_remainder(1 / phi)
        return -0.5 * np.log(phi) - remainder, first - 0.5, second + 0.5

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return GammaLaw(1 / phi, mu * phi)

    def score_form(self, mu: Floats, phi: Floats) -> ScoreForm:
        return ScoreForm(shape=phi)


class InverseGaussian(_PositiveFamily, DevianceFamily):
    """The inverse Gaussian distribution, with mean ``mu`` and variance ``phi * mu**3``."""

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        relative = (y - mu) / mu
        square = mu * mu
        return relative**2 / (2 * y), relative / square, (3 * relative + 1) / (square * mu)

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return 1 / (mu * mu * mu)

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -LOG_2PI / 2 - 1.5 * np.log(y)

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return InverseGaussianLaw(mu, phi)

    def score_form(self, mu: Floats, phi: Floats) -> ScoreForm:
        return ScoreForm(shape=phi * mu)


class LogNormal(_PositiveFamily, DevianceFamily):
    """The lognormal distribution with median ``mu``; ``phi`` is the variance of ``log(y)``.

    ``predict`` returns the mean, ``mu * exp(phi / 2)``.
    """

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        residual = np.log(y / mu)
        return residual**2 / 2, residual / mu, (1 + residual) / (mu * mu)

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return 1 / (mu * mu)

    def mean(self, mu: Floats, phi: Floats) -> Floats:
        return mu * np.exp(phi / 2)

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return LogNormalLaw(np.sqrt(phi), mu)

    def score_form(self, mu: Floats, phi: Floats) -> ScoreForm:
        return ScoreForm()

    def initial_mu(self, y: Floats, weights: Floats) -> float:
        return float(np.exp(np.average(np.log(y), weights=weights)))


class LogNormalMean(_PositiveFamily):
    """The lognormal distribution with mean ``mu`` and variance ``phi * mu**2``.

    The estimates of the two parts are correlated in this form.
    """

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        variance = np.log1p(phi)
        residual = np.log(y / mu) + variance / 2
        squared = residual**2 / variance
        # The growth is the derivative of log(variance of log y) in log(phi).
        growth = phi / (1 + phi) / variance
        score = growth * (squared - residual - 1) / 2
        precision = 1 / (variance * mu * mu)
        return LikelihoodTerms(
            value=-(np.log(variance) + squared) / 2,
            score=(residual / (variance * mu), score),
            observed=(
                (1 + residual) * precision,
                growth * (residual / variance - 0.5) / mu,
                growth**2 * (squared - residual + variance / 4 - 0.5) - score / (1 + phi),
            ),
            expected=(precision, -growth / (2 * mu), growth**2 * (0.5 + variance / 4)),
        )

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return LogNormalLaw(np.sqrt(np.log1p(phi)), mu / np.sqrt(1 + phi))

    def best_mu(self, y: Floats, phi: Floats) -> Floats:
        return y * np.sqrt(1 + phi)

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return (y / mu - 1) ** 2


class Weibull(_PositiveFamily):
    """The Weibull distribution, with mean ``mu`` and shape ``1 / sqrt(phi)``."""

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        location, log_phi = location_and_log_phi(mu, phi)
        sigma = (log_phi * 0.5).exp()
        root = np.sqrt(phi)
        digamma = special.digamma(1 + root)
        log_gamma = sigma.apply(special.gammaln(1 + root), digamma, special.zeta(2, 1 + root))
        # The variable z = log((y / scale)^shape) has a standard Gumbel distribution for minima.
        z = (np.log(y) - location.log() + log_gamma) * (log_phi * -0.5).exp()
        hazard = np.exp(z.value)
        tilt = (1 - np.euler_gamma - digamma) / 2
        density = z.apply(z.value - hazard, 1 - hazard, -hazard) - log_phi * 0.5
        return as_terms(
            density, 2, (1 / (phi * mu * mu), tilt / (root * mu), np.pi**2 / 24 + tilt**2)
        )

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -np.log(y)

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return WeibullLaw(1 / np.sqrt(phi), self._scale(mu, phi))

    def _scale(self, mu: PerRow, phi: Floats) -> Floats:
        return mu * special.rgamma(1 + np.sqrt(phi))

    def best_mu(self, y: Floats, phi: Floats) -> Floats:
        return y / self._scale(1.0, phi)

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return np.log(y / mu) ** 2

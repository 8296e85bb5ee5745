"""The family for amounts that are positive or exactly zero."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from dispreg._checks import NON_NEGATIVE, Range, check_number
from dispreg._distributions.base import Distribution
from dispreg._distributions.compound import CompoundPoissonLaw
from dispreg._kernels.tweedie import normaliser
from dispreg._special import log_excess
from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms
from dispreg.families._links import POSITIVE_LINKS

_LOG_RATES = np.arange(-14, 12.1, 0.2)


def _half_deviance_per_rate(log_ratio: Floats, shape: float) -> Floats:
    """d / (2 phi rate) at log(y / mu), where rate is the expected number of claims."""
    fraction = shape / (1 + shape)  # 2 - power

    def excess(log_value: Floats) -> Floats:
        safe = np.maximum(log_value, -30)
        return log_excess(np.exp(safe), np.ones_like(safe), np.expm1(safe)) + (safe - log_value)

    return shape * excess(log_ratio) - (1 + shape) * excess(fraction * log_ratio)


def _dispersion_information(rate: float, shape: float) -> float:
    """The variance of the dispersion's score, by the trapezium rule in log(y / mu)."""
    fewest, most = max(rate - 7 * rate**0.5, 1), rate + 7 * rate**0.5 + 8
    low = np.log(fewest / rate) - 7 / (shape * fewest) ** 0.5 - 25 / (shape * fewest)
    high = np.log((most + 7 * (most / shape) ** 0.5 + 25 / shape) / rate)
    step = 0.4 / max(shape * most, 1) ** 0.5
    log_ratio = np.arange(low, high, step)
    value, slope, _ = normaliser(rate * np.exp(log_ratio * shape / (1 + shape)), shape)
    scaled = rate * _half_deviance_per_rate(log_ratio, shape)
    return rate**2 * np.exp(-rate) + step * np.exp(value - scaled) @ (slope + scaled) ** 2


@lru_cache(maxsize=16)
def _information_curve(shape: float) -> BSpline:
    """log(information (1 + rate) / rate), which is flat at both ends, against log(rate)."""
    values = [_dispersion_information(rate, shape) * (1 + 1 / rate) for rate in np.exp(_LOG_RATES)]
    return make_interp_spline(_LOG_RATES, np.log(values), k=5)


class Tweedie(Family):
    """A Poisson sum of gamma variables, with mean ``mu`` and variance ``phi * mu**power``.

    y may be exactly zero. The likelihood is the exact series.

    Parameters
    ----------
    power : float, default=1.5
        Between 1 and 2. It is not estimated; search over ``family__power`` to choose it.
    """

    links = POSITIVE_LINKS
    response_range = NON_NEGATIVE
    _sums_series = True

    def __init__(self, power: float = 1.5) -> None:
        self.power = power

    def _check_parameters(self) -> None:
        check_number("family__power", self.power, Range(1, 2))

    @property
    def _shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def _rate(self, mu: Floats, phi: PerRow) -> Floats:
        return mu ** (2 - self.power) / (phi * (2 - self.power))

    def _scaled_deviance(self, y: Floats, mu: Floats, rate: Floats) -> Floats:
        """d / (2 phi)."""
        scaled, positive = rate.copy(), y > 0
        scaled[positive] *= _half_deviance_per_rate(np.log(y[positive] / mu[positive]), self._shape)
        return scaled

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        rate, positive = self._rate(mu, phi), y > 0
        scaled, series = self._scaled_deviance(y, mu, rate), np.zeros((3, y.size))
        series[:, positive] = normaliser(self._rate(y[positive], phi[positive]), self._shape)
        precision = (2 - self.power) * rate / (mu * mu)
        mean_score = (y - mu) * precision
        log_rate = np.clip(np.log(rate), _LOG_RATES[0], _LOG_RATES[-1])
        information = np.exp(_information_curve(self._shape)(log_rate)) * rate / (1 + rate)
        return LikelihoodTerms(
            value=series[0] - scaled,
            score=(mean_score, series[1] + scaled),
            observed=(precision + self.power * mean_score / mu, mean_score, scaled - series[2]),
            expected=(precision, 0.0, information),
        )

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -np.log(np.where(y > 0, y, 1.0))

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return CompoundPoissonLaw(self.log_density, mu, phi, self._rate(mu, phi), self._shape)

    def _half_scaled_deviance(
        self, y: Floats, mu: Floats, phi: Floats, terms: LikelihoodTerms
    ) -> Floats:
        return self._scaled_deviance(y, mu, self._rate(mu, phi))

    def _row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return (y - mu) ** 2 / mu**self.power

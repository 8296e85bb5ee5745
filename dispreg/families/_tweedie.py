"""The family for amounts that are positive or exactly zero."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from dispreg._checks import NON_NEGATIVE, Range
from dispreg._distributions.base import Distribution
from dispreg._distributions.compound import CompoundPoissonLaw
from dispreg._distributions.links import POSITIVE_LINKS
from dispreg._kernels.tweedie import half_deviance_per_rate, normaliser, piecewise_polynomial
from dispreg._typing import Floats, Indices, PerRow
from dispreg.families._base import Family, LikelihoodTerms
from dispreg.families._jet import Jet, compose
from dispreg.families._parameters import FIRM, Limit, ShapeParameter
from dispreg.families._positive import Gamma
from dispreg.families._shaped import ShapedFamily, as_terms, location_and_log_phi

# The information on log(phi) is tabulated at these logarithms of the Poisson rate. Once scaled, it
# is flat beyond both ends.
_LOG_RATE_STEP = 0.2
_LOG_RATES = np.arange(-14, 12.1, _LOG_RATE_STEP)
_POWER = ShapeParameter(
    "power",
    Range(1, 2),
    1.5,
    (
        # With a power nearer to 1, the density is a row of spikes and the likelihood has spurious
        # maxima.
        Limit(special.logit(0.05), -1, "about 1, where y is a multiple of a Poisson count", FIRM),
        # With a power nearer to 2, the series has so many terms that its derivatives are lost to
        # rounding.
        Limit(special.logit(0.9999), 1, "2, where y is a gamma variable", 1e-5, 4.0),
    ),
)


def _in_rows(values: PerRow, rows: Indices | slice) -> PerRow:
    return values[rows] if np.ndim(values) else values


def _dispersion_information(rate: float, shape: float) -> float:
    """Return the variance of the dispersion's score, by the trapezium rule in log(y / mu)."""
    fewest = max(rate - 7 * rate**0.5, 1)
    most = rate + 7 * rate**0.5 + 8
    low = np.log(fewest / rate) - 7 / (shape * fewest) ** 0.5 - 25 / (shape * fewest)
    high = np.log((most + 7 * (most / shape) ** 0.5 + 25 / shape) / rate)
    step = 0.4 / max(shape * most, 1) ** 0.5
    log_ratio = np.arange(low, high, step)
    peaks = rate * np.exp(log_ratio * shape / (1 + shape))
    shapes = np.full(peaks.size, shape)
    value, slope = normaliser(peaks, shapes)[:2]
    scaled = rate * half_deviance_per_rate(log_ratio, shapes)
    return rate**2 * np.exp(-rate) + step * np.exp(value - scaled) @ (scaled - slope) ** 2


@lru_cache(maxsize=16)
def _information_curve(shape: float) -> Floats:
    """Interpolate log(information (1 + rate) / rate) in log(rate). It is flat at both ends.

    The result has the quintic spline's Taylor coefficients on each interval, highest power first.
    """
    values = [_dispersion_information(rate, shape) * (1 + 1 / rate) for rate in np.exp(_LOG_RATES)]
    spline = make_interp_spline(_LOG_RATES, np.log(values), k=5)
    powers = range(spline.k, -1, -1)
    return np.column_stack([spline(_LOG_RATES[:-1], k) / math.factorial(k) for k in powers])


def _interpolated_information(rate: Floats, shape: float) -> Floats:
    """Return the information on log(phi). SciPy's own evaluation took a third of a pass's time."""
    curve = _information_curve(shape)
    log_scaled = piecewise_polynomial(curve, _LOG_RATES[0], _LOG_RATE_STEP, np.log(rate))
    return np.exp(log_scaled) * rate / (1 + rate)


class Tweedie(ShapedFamily):
    """A Poisson sum of gamma variables, with mean ``mu`` and variance ``phi * mu**power``.

    y may be exactly zero. The likelihood is the exact series.

    Parameters
    ----------
    power : float or None, default=1.5
        Between 1 and 2. None estimates it.
    """

    links = POSITIVE_LINKS
    response_range = NON_NEGATIVE
    sums_series = True
    _all_shapes = (_POWER,)

    def __init__(self, power: Any = 1.5) -> None:
        self.power = power

    @property
    def knows_information(self) -> bool:  # type: ignore[override]
        return not self.shape_parameters

    @property
    def _shape(self) -> Any:
        return (2 - self.power) / (self.power - 1)

    def _shapes_in(self, rows: Indices) -> Floats:
        return np.full(rows.size, _in_rows(self._shape, rows), dtype=float)

    def _rate(self, mu: Floats, phi: PerRow, rows: Indices | slice = slice(None)) -> Floats:
        """Return the expected number of gamma variables, given mu and phi in these rows."""
        fraction = 2 - _in_rows(self.power, rows)
        return mu**fraction / (phi * fraction)

    def _scaled_deviance(self, y: Floats, mu: Floats, rate: Floats) -> Floats:
        """Return the unit deviance over 2 phi."""
        scaled = rate.copy()
        positive = np.flatnonzero(y > 0)
        log_ratio = np.log(y[positive] / mu[positive])
        scaled[positive] *= half_deviance_per_rate(log_ratio, self._shapes_in(positive))
        return scaled

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        rate = self._rate(mu, phi)
        positive = np.flatnonzero(y > 0)
        scaled = self._scaled_deviance(y, mu, rate)
        series = np.zeros((6, y.size))
        peaks = self._rate(y[positive], _in_rows(phi, positive), positive)
        series[:, positive] = normaliser(peaks, self._shapes_in(positive))
        precision = (2 - self.power) * rate / (mu * mu)
        if self.shape_parameters:
            density = self._density_with_free_power(y, mu, phi, series)
            # The log-likelihood's value is replaced by an equal one that has less rounding error.
            density.value = series[0] - scaled
            return as_terms(density, 3, (precision, 0.0, 0.0, *self._guess_information(mu, rate)))
        mean_score = (y - mu) * precision
        information = _interpolated_information(rate, self._shape)
        return LikelihoodTerms(
            value=series[0] - scaled,
            score=(mean_score, scaled - series[1]),
            observed=(precision + self.power * mean_score / mu, mean_score, scaled - series[3]),
            expected=(precision, 0.0, information),
        )

    def _density_with_free_power(self, y: Floats, mu: Floats, phi: Floats, series: Floats) -> Jet:
        """Return the log-likelihood as a jet in mu, log(phi) and the power's predictor.

        That predictor is minus the logarithm of the gamma variables' shape.
        """
        location, log_phi = location_and_log_phi(mu, phi)
        log_shape = -self._predictor(_POWER)
        fraction = 2 - self.power
        rest = self.power - 1
        positive = y > 0
        log_fraction = log_shape.apply(np.log(fraction), rest, -fraction * rest)
        exponent = log_fraction.exp()
        log_mu = location.log()
        log_y = np.log(np.where(positive, y, mu))
        log_rate = exponent * log_mu - log_phi - log_fraction
        log_ratio = log_y - log_mu
        # The growth is the ratio of the Poisson rate at a mean of y to the rate at mu.
        log_growth = exponent * log_ratio

        def expm1(x: Jet) -> Jet:
            return x.apply(np.expm1(x.value), np.exp(x.value), np.exp(x.value))

        shape = log_shape.exp()
        half = (shape * expm1(log_ratio) - (shape + 1.0) * expm1(log_growth)) * (1.0 * positive)
        summed = compose([log_rate + log_growth, log_shape], series[0], series[1:3], series[3:])
        return summed - log_rate.exp() * (half + 1.0 * ~positive)

    def _guess_information(self, mu: Floats, rate: Floats) -> tuple[PerRow, PerRow, PerRow]:
        """Guess the information on log(phi) and on the power's predictor.

        The guess is right at small and at large rates.
        """
        fraction = 2 - self.power
        rest = self.power - 1
        chance_positive = -np.expm1(-rate)
        on_variance = rate / (rest + 2 * rate)
        along = rest * (fraction * np.log(mu) - 1 + chance_positive)
        on_skewness = 0.7 * rate * (1 - chance_positive) + chance_positive * rest**2 * fraction / (
            6 * (1 + rate)
        )
        return on_variance, on_variance * along, on_variance * along**2 + on_skewness

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [(Gamma(), True)] if self.power is None else []

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -np.log(np.where(y > 0, y, 1.0))

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        self.shape_values()  # This raises an error if a shape parameter has no value.
        return CompoundPoissonLaw(self.log_density, mu, phi, self._rate(mu, phi), self._shape)

    def half_scaled_deviance(
        self, y: Floats, mu: Floats, phi: Floats, terms: LikelihoodTerms
    ) -> Floats:
        return self._scaled_deviance(y, mu, self._rate(mu, phi))

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return (y - mu) ** 2 / mu**self.power

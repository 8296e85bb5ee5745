"""The inverse Gaussian, and the simplex distribution, whose odds are a mixture built on it."""

from typing import Any

import numpy as np
from scipy import special, stats

from dispreg._distributions.base import Distribution, invert
from dispreg._distributions.frozen import SciPyLaw
from dispreg._typing import Floats


def _cdf(root: Floats, shape: Floats, skew: Any) -> Floats:
    """Return the cdf at a signed root deviance.

    ``skew`` is 1 for the inverse Gaussian, and -1 for its length-biased form.
    """
    mirrored = np.sqrt(root**2 / 2 + 2 * shape)
    return special.ndtr(root) + skew * np.exp(-(root**2) / 2) * special.erfcx(mirrored) / 2


def _root(ratio: Floats, shape: Floats) -> Floats:
    """Return the signed root deviance of a value, from its ratio to the mean."""
    return np.sqrt(shape) * (np.sqrt(ratio) - 1 / np.sqrt(ratio))


def _quantile_ratio(q: Floats, shape: Floats, skew: Any) -> Floats:
    root = invert(_cdf, q, -39.0, 9.0, shape, skew)
    return np.exp(2 * np.arcsinh(root / (2 * np.sqrt(shape))))


class InverseGaussianLaw(SciPyLaw):
    """This is SciPy's inverse Gaussian, with quantiles that are found for every shape."""

    def __init__(self, mu: Floats, phi: Floats) -> None:
        super().__init__(stats.invgauss, mu * phi, 0.0, 1 / phi)
        self._mu = mu
        self._shape = 1 / (mu * phi)

    def _cdf(self, y: Floats) -> Floats:
        return _cdf(_root(np.maximum(y, 0) / self._mu, self._shape), self._shape, 1)

    def _sf(self, y: Floats) -> Floats:
        return _cdf(-_root(np.maximum(y, 0) / self._mu, self._shape), self._shape, -1)

    def _ppf(self, q: Floats) -> Floats:
        return self._mu * _quantile_ratio(q, self._shape, 1)

    def _isf(self, q: Floats) -> Floats:
        return self._mu / _quantile_ratio(q, self._shape, -1)


class SimplexLaw(Distribution):
    _support = (0.0, 1.0)

    def __init__(self, mu: Floats, phi: Floats) -> None:
        self._mu = mu
        self._n_rows = mu.size
        self._shape = 1 / (phi * mu * (1 - mu))
        self._odds = mu / (1 - mu)

    def _root(self, y: Floats) -> Floats:
        y = np.clip(y, 0, 1)
        return _root(y / (1 - y) / self._odds, self._shape)

    def _moments(self) -> tuple[Floats, Floats]:
        unit_variance = self._mu * (1 - self._mu)
        x = self._shape / (2 * unit_variance)
        direct = 1 - np.sqrt(np.pi * x) * special.erfcx(np.sqrt(x))
        series = (1 - (3 - 7.5 / x) / (2 * x)) / (2 * x)
        return self._mu, unit_variance * np.where(x > 1e4, series, direct)

    def _logpdf(self, y: Floats) -> Floats:
        stretch = self._shape * self._mu * (1 - self._mu) / (y * (1 - y)) ** 3
        value = stats.norm.logpdf(self._root(y)) + np.log(stretch) / 2
        return np.where((y > 0) & (y < 1), value, -np.inf)

    def _cdf(self, y: Floats) -> Floats:
        return _cdf(self._root(y), self._shape, 1 - 2 * self._mu)

    def _sf(self, y: Floats) -> Floats:
        return _cdf(-self._root(y), self._shape, 2 * self._mu - 1)

    def _ppf(self, q: Floats) -> Floats:
        return 1 / (1 + 1 / (self._odds * _quantile_ratio(q, self._shape, 1 - 2 * self._mu)))

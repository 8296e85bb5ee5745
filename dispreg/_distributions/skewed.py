"""Distributions that are a monotone function of a symmetric one."""

from typing import Any

import numpy as np
from scipy import special, stats

from dispreg._distributions.base import PANEL_SCORES, Distribution, normal_moments
from dispreg._typing import Floats, PerRow

# Where the variance is infinite, moments and the CRPS hold y below its quantile at this normal
# score, 99.9%. At 1 - 1e-6, fits to ordinary tables had means of a million times the largest y.
_HIGHEST_SCORE = 3.09
# Nearer to the Box-Cox truncation point than this share of the tail beyond it, a difference of
# probabilities loses its digits, so the density is used instead.
_NEAR_CUT = 1e-5


class BoxCoxLaw(Distribution):
    """Here t = sign(power) z has the ``symmetric`` distribution, truncated to t > -cut."""

    _support = (0.0, np.inf)

    def __init__(
        self, symmetric: Distribution, mu: Floats, sigma: Floats, power: PerRow, df: PerRow
    ) -> None:
        self._symmetric = symmetric
        self._mu = mu
        self._sigma = sigma
        self._n_rows = mu.size
        self._power = np.where(np.abs(power) < 1e-100, 1e-100, power)
        self._df = df
        self._cut = 1 / (sigma * np.abs(self._power))
        self._cut_probability = symmetric._cdf(-self._cut)

    def _standardise(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the symmetric variable t, and log((y / mu)^power)."""
        exponent = self._power * np.log(np.maximum(y, 0) / self._mu)
        return self._cut * np.expm1(exponent), exponent

    def _density_near_cut(self, gap: Floats) -> Floats:
        return np.exp(self._symmetric._logpdf(gap / 2 - self._cut))

    def _logpdf(self, y: Floats) -> Floats:
        t, exponent = self._standardise(y)
        value = (
            self._symmetric._logpdf(t)
            + exponent
            - np.log(y)
            - np.log(self._sigma * (1 - self._cut_probability))
        )
        return np.where((y > 0) & np.isfinite(y), value, -np.inf)

    def _tail(self, y: Floats, towards_cut: Any) -> Floats:
        t, exponent = self._standardise(y)
        tail = (
            self._symmetric._cdf(np.where(towards_cut, t, -t)) - self._cut_probability * towards_cut
        )
        near = towards_cut & (tail < _NEAR_CUT * self._cut_probability)
        if near.any():
            gap = self._cut * np.exp(exponent)
            tail = np.where(near, gap * self._density_near_cut(gap), tail)
        return tail / (1 - self._cut_probability)

    def _cdf(self, y: Floats) -> Floats:
        return self._tail(y, self._power > 0)

    def _sf(self, y: Floats) -> Floats:
        return self._tail(y, self._power < 0)

    def _quantile(self, q: Floats, towards_cut: Any) -> Floats:
        tail = q * (1 - self._cut_probability)
        t = self._symmetric._ppf(tail + self._cut_probability * towards_cut) * np.where(
            towards_cut, 1, -1
        )
        exponent = np.log1p(np.maximum(t / self._cut, -1))
        near = towards_cut & (tail < _NEAR_CUT * self._cut_probability)
        if near.any():
            gap = tail / self._density_near_cut(tail / self._density_near_cut(0 * tail))
            exponent = np.where(near, np.log(gap / self._cut), exponent)
        return self._mu * np.exp(exponent / self._power)

    def _from_nearer_end(self, tail: Floats, is_upper: Any) -> Floats:
        return self._quantile(tail, is_upper == (self._power < 0))

    def _ppf(self, q: Floats) -> Floats:
        return self._from_nearer_end(np.minimum(q, 1 - q), q > 0.5)

    def _isf(self, q: Floats) -> Floats:
        return self._from_nearer_end(np.minimum(q, 1 - q), q < 0.5)

    def _capped_quantile(self, score: Floats) -> Floats:
        # The upper tail of y falls as y^power, or as y^(-power df), and so may have no variance. A
        # truncation whose probability is lost to rounding does not count.
        is_light = np.isinf(self._df) & (self._cut_probability < 1e-16)
        index = np.where(self._power < 0, -self._power, self._power * self._df)
        score = np.minimum(score, np.where(is_light | (index > 2), np.inf, _HIGHEST_SCORE))
        with np.errstate(all="ignore"):
            quantile = self._from_nearer_end(special.ndtr(-np.abs(score)), score > 0)
        return np.minimum(quantile, 1e100)

    def _moments(self) -> tuple[Floats, Floats]:
        return normal_moments(self._capped_quantile, self._n_rows)

    def _landmarks(self) -> Floats:
        return self._capped_quantile(PANEL_SCORES[:, None])


def _cosh_moment(order: PerRow) -> Floats:
    """Return E cosh(order asinh(Z)), for a standard normal Z."""
    bessel = special.kv((order + 1) / 2, 0.25) + special.kv((order - 1) / 2, 0.25)
    return np.exp(0.25) / np.sqrt(8 * np.pi) * bessel


class SinhArcsinhLaw(Distribution):
    def __init__(self, mu: Floats, sigma: Floats, skew: PerRow, tail: PerRow) -> None:
        self._mu = mu
        self._sigma = sigma
        self._skew = skew
        self._tail = tail
        self._n_rows = mu.size

    def _normal_scores(self, y: Floats, rng: Any) -> Floats:
        return np.sinh(self._tail * np.arcsinh((y - self._mu) / self._sigma) - self._skew)

    def _at_normal_score(self, score: Floats) -> Floats:
        return self._mu + self._sigma * np.sinh((np.arcsinh(score) + self._skew) / self._tail)

    def _moments(self) -> tuple[Floats, Floats]:
        shift = self._skew / self._tail
        mean = np.sinh(shift) * _cosh_moment(1 / self._tail)
        square = (np.cosh(2 * shift) * _cosh_moment(2 / self._tail) - 1) / 2
        return self._mu + self._sigma * mean, self._sigma**2 * (square - mean**2)

    def _logpdf(self, y: Floats) -> Floats:
        score = self._normal_scores(y, None)
        stretch = self._tail * np.hypot(1, score) / np.hypot(self._sigma, y - self._mu)
        return np.where(np.isfinite(score), stats.norm.logpdf(score) + np.log(stretch), -np.inf)

    def _cdf(self, y: Floats) -> Floats:
        return special.ndtr(self._normal_scores(y, None))

    def _sf(self, y: Floats) -> Floats:
        return special.ndtr(-self._normal_scores(y, None))

    def _logcdf(self, y: Floats) -> Floats:
        return special.log_ndtr(self._normal_scores(y, None))

    def _logsf(self, y: Floats) -> Floats:
        return special.log_ndtr(-self._normal_scores(y, None))

    def _ppf(self, q: Floats) -> Floats:
        return self._at_normal_score(special.ndtri(q))

    def _isf(self, q: Floats) -> Floats:
        return self._at_normal_score(-special.ndtri(q))

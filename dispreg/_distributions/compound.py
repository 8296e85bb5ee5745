"""The Tweedie distribution: a Poisson number of gamma variables, added up."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from dispreg._distributions.base import Distribution, invert
from dispreg._distributions.tails import log_far_tail
from dispreg._special import half_poisson_deviance, log_saturated_poisson
from dispreg._typing import Floats, PerRow

# With more gamma variables than this, the counts are lost to rounding and the sum is normal.
_NORMAL_FROM = 1e13


def _cdf(amount: Floats, rate: Floats, shape: PerRow) -> Floats:
    """At an amount in units of the gamma scale."""
    amount, rate, shape = np.broadcast_arrays(amount, rate, shape)
    if not (rate <= _NORMAL_FROM).all():
        normal = special.ndtr((amount - shape * rate) / np.sqrt(shape * (1 + shape) * rate))
        return np.where(
            rate <= _NORMAL_FROM, _cdf(amount, np.fmin(rate, _NORMAL_FROM), shape), normal
        )
    # The terms are smooth in the count, so every stride-th gives the same sum.
    stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 2), 1)
    count = np.maximum(np.floor(rate - 9 * np.sqrt(rate)), 1)
    last = rate + 9 * np.sqrt(rate) + 14 * np.minimum(rate, 1) ** 0.25
    below, total = np.array(np.exp(-rate)), np.array(np.exp(-rate))
    live = np.ones(rate.shape, dtype=bool)
    while live.any():
        at = count[live]
        mass = np.exp(log_saturated_poisson(at) - half_poisson_deviance(at, rate[live]))
        total[live] += stride[live] * mass
        below[live] += stride[live] * mass * special.gammainc(shape[live] * at, amount[live])
        count = count + stride
        live = count <= last + 2
    return below / total


class CompoundPoissonLaw(Distribution):
    _support = (0.0, np.inf)
    _is_continuous, _least_tail = False, 1e-12

    def __init__(
        self,
        log_density: Callable[..., Floats],
        mu: Floats,
        phi: Floats,
        rate: Floats,
        shape: PerRow,
    ) -> None:
        self._log_density, self._mu, self._phi, self._n_rows = log_density, mu, phi, mu.size
        self._rate, self._shape, self._scale = rate, shape, mu / (rate * shape)

    def _moments(self) -> tuple[Floats, Floats]:
        return self._mu, self._mu * self._scale * (1 + self._shape)

    def _logpdf(self, y: Floats) -> Floats:
        inside = (y >= 0) & np.isfinite(y)
        return np.where(
            inside, self._log_density(np.where(inside, y, 0), self._mu, self._phi), -np.inf
        )

    def _atom(self, y: Floats) -> Floats:
        return np.exp(-self._rate) * (y == 0)

    def _cdf(self, y: Floats) -> Floats:
        return _cdf(np.maximum(y, 0) / self._scale, self._rate, self._shape) * (y >= 0)

    def _log_far_tail(self, y: Floats, side: int) -> Floats | None:
        far = log_far_tail(self.logpdf, y, side, *self._support)
        if side > 0:
            return np.where(y > 0, far, np.log(-np.expm1(-self._rate)))
        return np.logaddexp(-self._rate, np.where(y > 0, far, -np.inf))

    def _ppf(self, q: Floats) -> Floats:
        result, positive = np.zeros(q.shape), q > np.exp(-self._rate)
        rate, shape = (np.broadcast_to(a, q.shape)[positive] for a in (self._rate, self._shape))
        total = shape * (rate + 9 * np.sqrt(rate) + 16)
        highest = np.log(total + 9 * np.sqrt(total) + 40)

        def cdf(log_amount: Floats, rate: Floats, shape: Floats) -> Floats:
            return _cdf(np.exp(log_amount), rate, shape)

        lowest = np.maximum(highest - 10 - 40 / shape, -700)
        result[positive] = np.exp(invert(cdf, q[positive], lowest, highest, rate, shape))
        return result * self._scale

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return rng.gamma(self._shape * rng.poisson(self._rate, shape), self._scale)

"""The Tweedie distribution: a Poisson number of gamma variables, added up."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from dispreg._distributions.base import Distribution, invert
from dispreg._distributions.tails import log_far_tail
from dispreg._special import half_poisson_deviance, log_saturated_poisson
from dispreg._typing import Floats, PerRow

# With more gamma variables than this, the counts are lost to rounding and the sum is normal.
_NORMAL_FROM = 1e13
_NEGLIGIBLE = 1e-17
# Up to this total shape the gamma density keeps enough digits to steer Newton's method.
_NEWTON_UP_TO, _NEWTON_STEPS = 1e7, 6


def _over_counts(
    term: Callable[..., Floats], amount: Floats, rate: Floats, shape: PerRow
) -> Floats:
    """The expectation of ``term(count * shape, amount)``, less the part of the count 0.

    All three have one axis. An amount is in units of the gamma scale.
    """
    amount, rate, shape = np.broadcast_arrays(amount, rate, shape)
    # The terms are smooth in the count, so every stride-th gives the same sum.
    stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 2), 1)
    count = np.maximum(np.floor(rate - 9 * np.sqrt(rate)), 1)
    live, found, total = np.arange(rate.size), None, np.exp(-rate)
    while True:
        at, own = count[live], rate[live]
        mass = np.exp(log_saturated_poisson(at) - half_poisson_deviance(at, own))
        values = term(shape[live] * at, amount[live]) * (weight := stride[live] * mass)
        found = np.zeros((len(values), rate.size)) if found is None else found
        found[:, live] += values
        total[live] += weight
        count[live] += stride[live]
        if not (live := live[(at < own) | (weight > _NEGLIGIBLE)]).size:
            return found / total


def _with_density(shape: Floats, amount: Floats) -> Floats:
    """A gamma variable's cdf, and its derivative along log(amount)."""
    density = np.exp(shape * np.log(amount) - amount - special.gammaln(shape))
    return np.array([special.gammainc(shape, amount), density])


def _mean_shortfall(shape: Floats, amount: Floats) -> Floats:
    """E max(amount - G, 0)."""
    return (amount * special.gammainc(shape, amount) - shape * special.gammainc(shape + 1, amount))[
        None
    ]


def _cdf(amount: Floats, rate: Floats, shape: PerRow) -> Floats:
    amount, rate, shape = np.broadcast_arrays(amount, rate, shape)
    normal = special.ndtr((amount - shape * rate) / np.sqrt(shape * (1 + shape) * rate))
    given = amount.ravel(), np.fmin(rate, _NORMAL_FROM).ravel(), shape.ravel()
    below = _over_counts(lambda a, x: special.gammainc(a, x)[None], *given).reshape(rate.shape)
    return np.where(rate <= _NORMAL_FROM, np.exp(-rate) + below, normal)


def _by_newton(q: Floats, rate: Floats, shape: Floats) -> Floats:
    """The amount at which the cdf is q; NaN where a few steps do not find it.

    The start is the gamma distribution with the first two moments of the positive amounts.
    """
    zero, positive = np.exp(-rate), -np.expm1(-rate)
    mean, level = rate * shape / positive, (q - zero) / positive
    scale = 1 + shape - mean * zero
    amount = special.gammaincinv(mean / scale, level) * scale
    found, live = np.full(q.size, np.nan), np.flatnonzero(rate * (1 + shape) < _NEWTON_UP_TO)
    for _ in range(_NEWTON_STEPS):
        if not live.size:
            break
        sums = _over_counts(_with_density, amount[live], rate[live], shape[live]) / positive[live]
        score = special.ndtri(sums[0])  # on whose scale the cdf is nearly straight
        step = (special.ndtri(level[live]) - score) * stats.norm.pdf(score) / sums[1]
        amount[live] *= np.exp(np.clip(step, -1, 1))
        is_done = np.abs(step) * (1 + np.sqrt(mean[live])) < 1e-6
        found[live[is_done]] = amount[live[is_done]]
        live = live[~is_done & np.isfinite(step)]
    return found


def _by_bracket(q: Floats, rate: Floats, shape: Floats) -> Floats:
    """The same, slowly and surely."""
    total = shape * (rate + 9 * np.sqrt(rate) + 16)
    highest = np.log(total + 9 * np.sqrt(total) + 40)
    lowest = np.maximum(highest - 10 - 40 / shape, -700)
    return np.exp(invert(lambda x, *rest: _cdf(np.exp(x), *rest), q, lowest, highest, rate, shape))


def _mean_difference(rate: Floats, shape: Floats) -> Floats:
    """E|X - X'| = 2 / pi times the integral of (1 - |f(t)|^2) / t^2, for the characteristic f.

    The trapezoid rule in log(t) converges fast. A large shape makes f wave, and needs short steps.
    """
    unit = 1 / np.sqrt(np.maximum(np.maximum(rate, 1) * shape, 1) * (1 + shape))
    step, total = 0.3 / max(1, np.sqrt(shape.max())), np.zeros(rate.size)
    for log_t in np.arange(-18, 20, step):
        t = unit * np.exp(log_t)
        size, half_turn = np.expm1(-shape / 2 * np.log1p(t * t)), np.sin(shape / 2 * np.arctan(t))
        total -= np.expm1(2 * rate * (size - 2 * (1 + size) * half_turn**2)) / t
    return 2 / np.pi * step * total


class CompoundPoissonLaw(Distribution):
    _support = (0.0, np.inf)
    is_continuous, _least_tail = False, 1e-12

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
        amount = _by_newton(q[positive], rate, shape)
        if (is_left := np.isnan(amount)).any():
            amount[is_left] = _by_bracket(q[positive][is_left], rate[is_left], shape[is_left])
        result[positive] = amount
        return result * self._scale

    def _crps(self, y: Floats) -> Floats:
        """E|X - y| - E|X - X'| / 2."""
        amount, rate, shape = np.broadcast_arrays(y / self._scale, self._rate, self._shape)
        if not (rate * (1 + shape) < _NEWTON_UP_TO).all():  # where those two would cancel
            return super()._crps(y)
        above = np.maximum(amount, 0)
        shortfall = above * np.exp(-rate) + _over_counts(_mean_shortfall, above, rate, shape)[0]
        distance = 2 * shortfall + rate * shape - amount
        return self._scale * np.maximum(distance - _mean_difference(rate, shape) / 2, 0)

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return rng.gamma(self._shape * rng.poisson(self._rate, shape), self._scale)

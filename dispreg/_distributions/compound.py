"""The Tweedie distribution: a Poisson number of gamma variables, added up."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from dispreg._distributions.base import Distribution, invert
from dispreg._distributions.tails import log_far_tail
from dispreg._special import half_poisson_deviance, log_saturated_poisson
from dispreg._typing import Floats, PerRow

# Where more gamma variables than this are expected, their count is lost to rounding, and their sum
# is taken as normal.
_NORMAL_FROM = 1e13
# A sum over the Poisson counts stops once a term's weight is below this, where it is lost to
# rounding.
_NEGLIGIBLE = 1e-17
# Up to this total shape the gamma density keeps enough digits to steer Newton's method.
_NEWTON_UP_TO = 1e7
# Newton's method converges quadratically from its start, so a quantile that it has not found in
# this many steps is left to the bracketing search.
_NEWTON_STEPS = 6
# On few rows several counts are summed in one pass, which spares Python's overhead. A pass has at
# most this many terms, and at most this many counts, which is all that a small rate needs.
_TERMS_AT_ONCE = 1 << 10
_COUNTS_AT_ONCE = 32


def _average_over_counts(
    term: Callable[..., Floats], amount: Floats, rate: Floats, shape: PerRow
) -> Floats:
    """Return the expectation of ``term(count * shape, amount)`` over the Poisson count.

    The count 0 contributes nothing. The arguments have one axis, and an amount is in units of the
    gamma scale.
    """
    amount, rate, shape = np.broadcast_arrays(amount, rate, shape)
    # The terms are smooth in the count, so a sum over every few counts, times that stride, gives
    # the same total.
    stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 2), 1)
    count = np.maximum(np.floor(rate - 9 * np.sqrt(rate)), 1)
    live = np.arange(rate.size)
    sums = None
    total = np.exp(-rate)
    while True:
        n_counts = min(max(_TERMS_AT_ONCE // max(live.size, 1), 1), _COUNTS_AT_ONCE)
        live_stride = stride[live]
        live_rate = rate[live]
        counts = count[live] + live_stride * np.arange(n_counts)[:, None]
        log_mass = log_saturated_poisson(counts) - half_poisson_deviance(counts, live_rate)
        weights = live_stride * np.exp(log_mass)
        values = term(shape[live] * counts, amount[live]) * weights
        if sums is None:
            sums = np.zeros((len(values), rate.size))
        sums[:, live] += values.sum(axis=1)
        total[live] += weights.sum(axis=0)
        count[live] = counts[-1] + live_stride
        live = live[(counts[-1] < live_rate) | (weights[-1] > _NEGLIGIBLE)]
        if not live.size:
            return sums / total


def _gamma_cdf_and_slope(shape: Floats, amount: Floats) -> Floats:
    """Return a gamma variable's cdf, and its derivative in log(amount)."""
    density = np.exp(shape * np.log(amount) - amount - special.gammaln(shape))
    return np.array([special.gammainc(shape, amount), density])


def _mean_shortfall(shape: Floats, amount: Floats) -> Floats:
    """Return E max(amount - G, 0), for a gamma variable G."""
    partial_mean = shape * special.gammainc(shape + 1, amount)
    return (amount * special.gammainc(shape, amount) - partial_mean)[None]


def _cdf(amount: Floats, rate: Floats, shape: PerRow) -> Floats:
    amount, rate, shape = np.broadcast_arrays(amount, rate, shape)
    normal = special.ndtr((amount - shape * rate) / np.sqrt(shape * (1 + shape) * rate))
    arguments = amount.ravel(), np.fmin(rate, _NORMAL_FROM).ravel(), shape.ravel()
    below = _average_over_counts(lambda a, x: special.gammainc(a, x)[None], *arguments).reshape(
        rate.shape
    )
    # At infinity the normal cdf is exactly 1, which the sum is only to rounding.
    is_summed = (rate <= _NORMAL_FROM) & (amount < np.inf)
    return np.where(is_summed, np.exp(-rate) + below, normal)


def _quantile_by_newton(q: Floats, rate: Floats, shape: Floats) -> Floats:
    """Find the amount at which the cdf is q, or NaN where a few Newton steps do not find it.

    The start is the gamma distribution with the first two moments of the positive amounts.
    """
    zero = np.exp(-rate)
    positive = -np.expm1(-rate)
    mean = rate * shape / positive
    level = (q - zero) / positive
    scale = 1 + shape - mean * zero
    amount = special.gammaincinv(mean / scale, level) * scale
    quantiles = np.full(q.size, np.nan)
    live = np.flatnonzero(rate * (1 + shape) < _NEWTON_UP_TO)
    for _ in range(_NEWTON_STEPS):
        if not live.size:
            break
        sums = (
            _average_over_counts(_gamma_cdf_and_slope, amount[live], rate[live], shape[live])
            / positive[live]
        )
        # The Newton step is taken on the scale of normal scores, where the cdf is nearly straight.
        score = special.ndtri(sums[0])
        normal_density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        step = (special.ndtri(level[live]) - score) * normal_density / sums[1]
        amount[live] *= np.exp(np.clip(step, -1, 1))
        is_done = np.abs(step) * (1 + np.sqrt(mean[live])) < 1e-6
        quantiles[live[is_done]] = amount[live[is_done]]
        live = live[~is_done & np.isfinite(step)]
    return quantiles


def _quantile_by_bracket(q: Floats, rate: Floats, shape: Floats) -> Floats:
    """Find the amount at which the cdf is q by a bracketing search, which is slow but sure."""
    total = shape * (rate + 9 * np.sqrt(rate) + 16)
    highest = np.log(total + 9 * np.sqrt(total) + 40)
    lowest = np.maximum(highest - 10 - 40 / shape, -700)
    return np.exp(invert(lambda x, *rest: _cdf(np.exp(x), *rest), q, lowest, highest, rate, shape))


def _mean_difference(rate: Floats, shape: Floats) -> Floats:
    """Return E|X - X'|, for two independent Tweedie variables in units of the gamma scale.

    It is 2 / pi times the integral of (1 - |f(t)|^2) / t^2, for the characteristic function f. The
    trapezium rule in log(t) converges fast. A large shape makes f oscillate, and so needs short
    steps.
    """
    unit = 1 / np.sqrt(np.maximum(np.maximum(rate, 1) * shape, 1) * (1 + shape))
    step = 0.3 / max(1, np.sqrt(shape.max()))
    total = np.zeros(rate.size)
    for log_t in np.arange(-18, 20, step):
        t = unit * np.exp(log_t)
        size = np.expm1(-shape / 2 * np.log1p(t * t))
        half_turn = np.sin(shape / 2 * np.arctan(t))
        total -= np.expm1(2 * rate * (size - 2 * (1 + size) * half_turn**2)) / t
    return 2 / np.pi * step * total


class CompoundPoissonLaw(Distribution):
    _support = (0.0, np.inf)
    is_continuous = False
    _least_tail = 1e-12

    def __init__(
        self,
        log_density: Callable[..., Floats],
        mu: Floats,
        phi: Floats,
        rate: Floats,
        shape: PerRow,
    ) -> None:
        self._log_density = log_density
        self._mu = mu
        self._phi = phi
        self._n_rows = mu.size
        self._rate = rate
        self._shape = shape
        self._scale = mu / (rate * shape)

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
        result = np.zeros(q.shape)
        positive = q > np.exp(-self._rate)
        rate, shape = (np.broadcast_to(a, q.shape)[positive] for a in (self._rate, self._shape))
        amount = _quantile_by_newton(q[positive], rate, shape)
        is_unsolved = np.isnan(amount)
        if is_unsolved.any():
            amount[is_unsolved] = _quantile_by_bracket(
                q[positive][is_unsolved], rate[is_unsolved], shape[is_unsolved]
            )
        result[positive] = amount
        return result * self._scale

    def _crps(self, y: Floats) -> Floats:
        """Return the CRPS as E|X - y| - E|X - X'| / 2."""
        amount, rate, shape = np.broadcast_arrays(y / self._scale, self._rate, self._shape)
        # At a very large total shape the two expectations would cancel, so the cdf is integrated
        # instead.
        if not (rate * (1 + shape) < _NEWTON_UP_TO).all():
            return super()._crps(y)
        above = np.maximum(amount, 0)
        shortfall = (
            above * np.exp(-rate) + _average_over_counts(_mean_shortfall, above, rate, shape)[0]
        )
        distance = 2 * shortfall + rate * shape - amount
        return self._scale * np.maximum(distance - _mean_difference(rate, shape) / 2, 0)

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return rng.gamma(self._shape * rng.poisson(self._rate, shape), self._scale)

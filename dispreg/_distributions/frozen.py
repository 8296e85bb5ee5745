"""Distributions that SciPy has."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from dispreg._checks import POSITIVE, check_rows
from dispreg._distributions.base import Distribution
from dispreg._distributions.counts import CountLaw
from dispreg._typing import Floats, PerRow

# A probability underflows just beyond this normal score, so smaller masses are taken in logarithms.
_FARTHEST_SCORE = 37
# Above counts of this size, the negative binomial's quantiles come from its gamma limit, since the
# Poisson part of its spread is then negligible.
_VAST_COUNT = 1e12
# Beyond this shape, the gamma and beta densities in the closed forms of the CRPS lose their digits.
_VAST_SHAPE = 1e7


def _one_if_equal(values: PerRow) -> PerRow:
    """Replace an array whose values are all equal with one of them, to save its memory."""
    flat = np.ravel(values)
    return flat[0] if flat.size and (flat == flat[0]).all() else values


class SciPyLaw(Distribution):
    def __init__(self, law: Any, *args: Any, **kwargs: Any) -> None:
        self._law = law
        self._args = args
        self._kwargs = kwargs
        self._n_rows = np.broadcast(0, *args, *kwargs.values()).size
        low, high = self._call("support")
        self._support = _one_if_equal(low), _one_if_equal(high)

    def _call(self, method: str, *first: Any, **options: Any) -> Any:
        return getattr(self._law, method)(*first, *self._args, **self._kwargs, **options)

    def _moments(self) -> tuple[Floats, Floats]:
        return self._call("stats", moments="mv")

    def _logpdf(self, y: Floats) -> Floats:
        return self._call("logpdf", y)

    def _cdf(self, y: Floats) -> Floats:
        return self._call("cdf", y)

    def _sf(self, y: Floats) -> Floats:
        return self._call("sf", y)

    def _ppf(self, q: Floats) -> Floats:
        return self._call("ppf", q)

    def _isf(self, q: Floats) -> Floats:
        return self._call("isf", q)

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return self._call("rvs", size=shape, random_state=rng).astype(float)


class _LogTailLaw(SciPyLaw):
    """SciPy gives this distribution's tails in logarithms, beyond where they underflow."""

    def _logcdf(self, y: Floats) -> Floats:
        return self._call("logcdf", y)

    def _logsf(self, y: Floats) -> Floats:
        return self._call("logsf", y)


class NormalLaw(_LogTailLaw):
    def __init__(self, mean: Floats, std: Floats) -> None:
        super().__init__(stats.norm, mean, std)

    def _at_normal_score(self, score: Floats) -> Floats:
        mean, std = self._args
        return mean + std * score

    def _normal_scores(self, y: Floats, rng: Any) -> Floats:
        mean, std = self._args
        return (y - mean) / std

    def _crps(self, y: Floats) -> Floats:
        z = self._normal_scores(y, None)
        return self._args[1] * (
            z * special.erf(z / np.sqrt(2)) + 2 * stats.norm.pdf(z) - np.pi**-0.5
        )


class GammaLaw(SciPyLaw):
    """This calls the special functions directly.

    SciPy's checks and copies of the arguments add half to the time of the cdf, and more to that of
    the density.
    """

    def __init__(self, shape: Floats, scale: Floats) -> None:
        super().__init__(stats.gamma, shape, 0.0, scale)

    @property
    def _scale(self) -> Floats:
        """The scale, which is NaN in the rows with invalid parameters, as the support is."""
        return self._args[2] + self._support[0]

    def _logpdf(self, y: Floats) -> Floats:
        shape = self._args[0]
        scale = self._scale
        x = y / scale
        log_density = (shape - 1) * np.log(x) - x - (special.gammaln(shape) + np.log(scale))
        # At 0 and below, the logarithm fails, and SciPy knows the limits.
        return log_density if (x > 0).all() else np.where(x > 0, log_density, super()._logpdf(y))

    def _cdf(self, y: Floats) -> Floats:
        return special.gammainc(self._args[0], np.maximum(y / self._scale, 0))

    def _sf(self, y: Floats) -> Floats:
        return special.gammaincc(self._args[0], np.maximum(y / self._scale, 0))

    def _ppf(self, q: Floats) -> Floats:
        return special.gammaincinv(self._args[0], q) * self._scale

    def _crps(self, y: Floats) -> Floats:
        """Return the CRPS as E|X - y| - E|X - X'| / 2, in closed form."""
        shape, _, scale = self._args
        if np.max(shape) > _VAST_SHAPE:
            return super()._crps(y)
        x = y / scale
        distance = (x - shape) * (2 * self.cdf(y) - 1) + 2 * shape * stats.gamma.pdf(x, shape + 1)
        return scale * (distance - special.poch(shape, 0.5) / np.sqrt(np.pi))


class BetaLaw(SciPyLaw):
    def __init__(self, a: Floats, b: Floats) -> None:
        super().__init__(stats.beta, a, b)

    def _sf(self, y: Floats) -> Floats:
        """Return the cdf of 1 - y, which takes a tenth of the time of SciPy's upper tail.

        SciPy's is still used where y is so small that 1 - y would lose its digits.
        """
        a, b, y = np.broadcast_arrays(*self._args, np.clip(y, 0, 1))
        tail = np.asarray(special.betainc(b, a, 1 - y))
        is_small = (y > 0) & (y < 1e-3)
        if is_small.any():
            tail[is_small] = stats.beta.sf(y[is_small], a[is_small], b[is_small])
        return tail

    def _crps(self, y: Floats) -> Floats:
        """Return the CRPS as E|X - y| - E|X - X'| / 2, in closed form."""
        a, b = self._args
        total = a + b
        if np.max(total) > _VAST_SHAPE:
            return super()._crps(y)
        mean = a / total
        inner = 2 * mean * (1 - mean) / (total + 1) * stats.beta.pdf(y, a + 1, b + 1)
        half = special.poch(a, 0.5) * special.poch(b, 0.5) / special.poch(total, 0.5)
        return (y - mean) * (2 * self.cdf(y) - 1) + inner - half / (total * np.sqrt(np.pi))


class LogNormalLaw(_LogTailLaw):
    def __init__(self, log_std: Floats, median: Floats) -> None:
        super().__init__(stats.lognorm, log_std, 0.0, median)

    def _at_normal_score(self, score: Floats) -> Floats:
        log_std, _, median = self._args
        return median * np.exp(log_std * score)


class WeibullLaw(SciPyLaw):
    def __init__(self, shape: Floats, scale: Floats) -> None:
        super().__init__(stats.weibull_min, shape, 0.0, scale)

    def _log_hazard(self, y: Floats) -> Floats:
        """Return the logarithm of the cumulative hazard."""
        shape, _, scale = self._args
        return shape * np.log(np.maximum(y, 0) / scale)

    def _logpdf(self, y: Floats) -> Floats:
        z = self._log_hazard(y)
        return np.where(np.isfinite(z), z - np.exp(z) + np.log(self._args[0] / y), -np.inf)

    def _logsf(self, y: Floats) -> Floats:
        return -np.exp(self._log_hazard(y))


class SciPyCountLaw(CountLaw, SciPyLaw):
    def _logpdf(self, y: Floats) -> Floats:
        # SciPy's pmf is the more accurate near the Poisson limit, and its logpmf in the far tail.
        mass = self._call("pmf", y)
        return np.where(
            mass > special.ndtr(-_FARTHEST_SCORE), np.log(mass), self._call("logpmf", y)
        )


class AverageCountLaw(SciPyCountLaw):
    """Here y is the average of some units' counts, whose total has a distribution in SciPy.

    ``log_density`` is the family's log-density, which holds between the whole numbers too.
    """

    def __init__(
        self,
        log_density: Callable[[Floats], Floats] | None,
        var_weights: Floats,
        law: Any,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(law, *args, **kwargs)
        self._log_density = log_density
        self._var_weights = var_weights
        self._n_rows = max(self._n_rows, var_weights.size)
        low, high = self._support
        # SciPy gives a support of NaN for invalid parameters, and fmax turns that into 0.
        self._support = np.fmax(low, 0) / var_weights, high / var_weights

    def _moments(self) -> tuple[Floats, Floats]:
        mean, variance = super()._moments()
        return mean / self._var_weights, variance / self._var_weights**2

    def _log_score(self, y: Floats) -> Floats:
        return self.logpdf(y) if self._log_density is None else self._log_density(y)

    def _logpdf(self, y: Floats) -> Floats:
        return np.where(self._on_lattice(y), super()._logpdf(self._count(y)), -np.inf)

    def _cdf(self, y: Floats) -> Floats:
        return super()._cdf(self._count(y))

    def _sf(self, y: Floats) -> Floats:
        return super()._sf(self._count(y))

    def _ppf(self, q: Floats) -> Floats:
        return super()._ppf(q) / self._var_weights

    def _isf(self, q: Floats) -> Floats:
        return super()._isf(q) / self._var_weights

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return super()._draw(shape, rng) / self._var_weights


class NegativeBinomialLaw(AverageCountLaw):
    """At phi = 0 this serves for the Poisson, whose quantiles in SciPy fail in the far tails."""

    def __init__(
        self, log_density: Callable[[Floats], Floats], mu: Floats, phi: PerRow, var_weights: Floats
    ) -> None:
        # SciPy's chance of success would lose its digits any nearer to the Poisson, so the excess
        # of the variance over the mean is at least a share of 1e-9.
        success = 1 / (1 + np.maximum(phi * mu * var_weights, 1e-9))
        size = mu * var_weights * success / (1 - success)
        super().__init__(log_density, var_weights, stats.nbinom, size, success)

    def _find_quantile(self, exact: Callable[..., Floats], gamma: Any, q: Floats) -> Floats:
        # SciPy's search for a quantile may never end among vast counts, where the gamma limit is as
        # accurate.
        size, success = self._args
        vast = np.maximum(size * (1 - success), 1) / success > _VAST_COUNT
        count = exact(q, np.where(vast, 1, size), np.where(vast, 0.5, success))
        if vast.any():
            count = np.where(vast, np.rint(gamma(size * (1 - success), q) / success), count)
        return count / self._var_weights

    def _ppf(self, q: Floats) -> Floats:
        return self._find_quantile(stats.nbinom.ppf, special.gammaincinv, q)

    def _isf(self, q: Floats) -> Floats:
        return self._find_quantile(stats.nbinom.isf, special.gammainccinv, q)


def average_of_counts(total: Any, var_weights: ArrayLike) -> Distribution:
    """Build the distribution of a count divided by its exposure or its trials.

    A family of counts that takes ``var_weights`` returns this from :meth:`Family.distribution`.

    Parameters
    ----------
    total : frozen discrete SciPy distribution
        The distribution of each row's count, ``y * var_weights``.
    var_weights : array-like
        The number of units that each y averages.

    Returns
    -------
    Distribution
        The distribution of y.
    """
    is_discrete = isinstance(getattr(total, "dist", None), stats.rv_discrete)
    if not is_discrete or np.any(total.support()[0] < 0):
        raise ValueError(
            "total must be a frozen SciPy distribution of counts, such as stats.poisson(3); "
            f"got {total!r}."
        )
    units = np.asarray(var_weights, dtype=float)
    check_rows("var_weights", units.ravel(), POSITIVE)
    return AverageCountLaw(None, units, total.dist, *total.args, **total.kwds)


def from_frozen(frozen: Any) -> Distribution:
    """Wrap the frozen SciPy distribution that a user's family returned."""
    if not hasattr(frozen, "dist"):
        raise ValueError(
            "A family's distribution() must return a frozen SciPy distribution, such as "
            f"stats.norm(mu, scale); got {frozen!r}."
        )
    kind = SciPyCountLaw if isinstance(frozen.dist, stats.rv_discrete) else SciPyLaw
    return kind(frozen.dist, *frozen.args, **frozen.kwds)

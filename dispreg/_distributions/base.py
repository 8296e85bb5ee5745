"""The interface of a predictive distribution, and what follows from its cdf."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from scipy.optimize import elementwise
from sklearn.utils import check_random_state

from dispreg._checks import CLOSED_UNIT
from dispreg._distributions.tails import log_far_tail
from dispreg._typing import Floats

# The normal score of the smallest tail that 1 - p can express.
LARGEST_SCORE = 8.2
PANEL_SCORES = np.array([-6, -4.5, -3.25, -2.25, -1.4, -0.7, 0, 0.7, 1.4, 2.25, 3.25, 4.5, 6])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
# An interval with less than this share of its tail is integrated: a difference would lose digits.
_NARROW = 0.01


def as_generator(random_state: Any) -> Any:
    """None is NumPy's global state, as in SciPy."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return check_random_state(random_state)
    return np.random.default_rng(random_state)


def integrate(function: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """Each column's integral across its edges, between which the function is smooth."""
    edges, total = np.sort(edges, axis=0), np.zeros(edges.shape[1])
    for low, half in zip(edges[:-1], np.diff(edges, axis=0) / 2, strict=True):
        values = function(low + half * (1 + _NODES[:, None]))
        total += half * (_WEIGHTS[:, None] * values).sum(axis=0)
    return total


def normal_moments(value: Callable[[Floats], Floats], n_rows: int) -> tuple[Floats, Floats]:
    """Each row's mean and variance of a function of a standard normal score."""
    edges = np.repeat(np.linspace(-8, 8, 9)[:, None], n_rows, axis=1)

    def average(function: Callable[[Floats], Floats]) -> Floats:
        return integrate(lambda score: function(value(score)) * stats.norm.pdf(score), edges)

    mean = average(lambda y: y)
    return mean, average(lambda y: (y - mean) ** 2)


def invert(cdf: Callable[..., Floats], q: Floats, low: Any, high: Any, *params: Any) -> Floats:
    """Solve cdf(x, *params) = q between low and high; the nearer end if there is no solution."""

    def gap(x: Floats, score: Floats, *params: Floats) -> Floats:
        # On the normal scale the function is nearly straight.
        return special.ndtri(np.clip(cdf(x, *params), 1e-300, 1 - 1e-16)) - score

    score = special.ndtri(np.clip(q, 1e-299, 1 - 3e-16))
    tolerances = {"xatol": 1e-15, "xrtol": 1e-14, "fatol": 1e-13}
    found = elementwise.find_root(gap, (low, high), args=(score, *params), tolerances=tolerances)
    return np.where(found.status == -1, np.where(found.f_bracket[0] > 0, low, high), found.x)


def on_whole_array(function: Callable[[Floats], Floats], blank: Floats) -> Callable[..., Floats]:
    """For SciPy's solvers, which pass only the entries still open, with their flat positions."""
    values = np.array(blank, dtype=float)

    def on_some(x: Floats, places: Floats) -> Floats:
        values.flat[places.astype(np.intp)] = x
        return function(values).flat[places.astype(np.intp)]

    return on_some


class Distribution(ABC):
    """One distribution per row, with the methods of SciPy's frozen distributions.

    Arguments broadcast against the rows: pass shape ``(k, 1)`` to get ``(k, n_samples)``. For
    counts, and for the Tweedie's zero, ``pdf`` and ``logpdf`` give the probability.
    """

    _n_rows: int
    _support: tuple[Any, Any] = (-np.inf, np.inf)
    # Whether it has a density on an interval of the line, and no value with a probability.
    is_continuous = True
    is_count = is_circular = False
    # Below this, ``cdf`` and ``sf`` lose their digits: near underflow, unless they are differences.
    _least_tail = 1e-250

    @abstractmethod
    def _moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""

    @abstractmethod
    def _logpdf(self, y: Floats) -> Floats: ...

    @abstractmethod
    def _cdf(self, y: Floats) -> Floats: ...

    @abstractmethod
    def _ppf(self, q: Floats) -> Floats:
        """Only the values strictly between 0 and 1 need be right."""

    def _sf(self, y: Floats) -> Floats:
        return 1 - self._cdf(y)

    def _isf(self, q: Floats) -> Floats:
        return self._ppf(np.minimum(1 - q, 1 - 2.0**-53))

    def _logcdf(self, y: Floats) -> Floats:
        return self._log_tail(self.cdf(y), y, -1)

    def _logsf(self, y: Floats) -> Floats:
        return self._log_tail(self.sf(y), y, 1)

    def _log_tail(self, tail: Floats, y: Floats, side: int) -> Floats:
        low, high = self._support
        is_far = (tail < self._least_tail) & (y >= low) & (y < high)
        if not is_far.any() or (far := self._log_far_tail(y, side)) is None:
            return np.log(tail)
        return np.where(is_far & ~np.isnan(far), far, np.log(tail))

    def _log_far_tail(self, y: Floats, side: int) -> Floats | None:
        """Above y if ``side`` is 1, and else up to it. NaN or None where ``cdf`` must serve."""
        if not self.is_continuous:
            return None
        low, high = self._support
        return np.where(y > low, log_far_tail(self.logpdf, y, side, low, high), np.nan)

    def _before(self, y: Floats) -> Floats:
        """The largest possible value below y."""
        return np.nextafter(y, -np.inf)

    def log_probability(self, lower: Floats, upper: Floats) -> Floats:
        """Of y between each row's bounds, for a continuous distribution."""
        if np.isinf(upper).all():
            return self.logsf(lower)
        if np.isinf(lower).all():
            return self.logcdf(upper)
        above, below = self.logsf(lower), self.logcdf(upper)
        tail = np.minimum(above, below)
        beyond = np.where(above < below, self.logsf(upper), self.logcdf(lower))
        with np.errstate(all="ignore"):
            share = -np.expm1(beyond - tail)
            found = np.where(np.isinf(tail), -np.inf, tail + np.log(share))
            if (is_narrow := share < _NARROW).any():
                edges = np.array([lower, upper])
                share = integrate(lambda y: np.exp(self.logpdf(y) - tail), edges)
                found = np.where(is_narrow, tail + np.log(share), found)
        return found

    def normal_scores_between(self, bounds: Floats, rng: Any) -> Floats:
        """Those of one draw from between each row's bounds."""
        lower, upper = bounds
        inside, split = self.log_probability(lower, upper), rng.uniform(size=lower.shape)
        below = np.logaddexp(self.logcdf(lower), inside + np.log(split))
        above = np.logaddexp(self.logsf(upper), inside + np.log1p(-split))
        return np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return self._ppf(rng.uniform(size=shape))

    def _atom(self, y: Floats) -> Floats:
        """The probability of exactly y."""
        return np.zeros(y.shape)

    def _is_discrete_at(self, y: Floats) -> Any:
        """Whether ``pdf`` gives a probability there."""
        return self._atom(y) > 0

    def _logpmf(self, y: Floats) -> Floats:
        return np.log(self._atom(y))

    def unwrap(self, y: Floats) -> Floats:
        """y as it compares with this distribution's quantiles."""
        return y

    def _log_score(self, y: Floats) -> Floats:
        """``logpdf``, carried smoothly between the whole numbers if y is a count."""
        return self.logpdf(y)

    def log_likelihood(self, y: Floats, bounds: Floats | None) -> Floats:
        """Each row's log-likelihood, which for a censored row is that of its bounds."""
        with np.errstate(all="ignore"):
            exact = self._log_score(y)
            if bounds is None:
                return exact
            return np.where(bounds[0] == bounds[1], exact, self.log_probability(*bounds))

    def at_normal_score(self, score: Floats) -> Floats:
        return self.ppf(special.ndtr(np.clip(score, -LARGEST_SCORE, LARGEST_SCORE)))

    def normal_scores(self, y: Floats, rng: Any) -> Floats:
        """Dunn and Smyth's residuals: an atom's probability is split at random."""
        part = self._atom(y) * rng.uniform(size=y.shape)
        below, above = self.cdf(y) - part, self.sf(y) + part
        tail = np.minimum(below, above)
        score = np.where(tail > 0, special.ndtri(np.abs(tail)), -LARGEST_SCORE)
        return np.where(below < above, score, -score)

    def _landmarks(self) -> Floats:
        """Quantiles between which the cdf is smooth."""
        return self.at_normal_score(PANEL_SCORES[:, None])

    def crps(self, y: Floats) -> Floats:
        edges = np.vstack([self._landmarks(), y])
        return integrate(lambda x: (self.cdf(x) - (x >= y)) ** 2, edges)

    def _per_row(self, method: Callable[[Floats], Floats], values: ArrayLike) -> Floats:
        """Call a method on a matrix with one column per row."""
        array = np.asarray(values, dtype=float)
        array = np.broadcast_to(array, np.broadcast_shapes(array.shape, (self._n_rows,)))
        missing = np.isnan(array)
        with np.errstate(all="ignore"):
            result = method(np.where(missing, 0.5, array).reshape(-1, self._n_rows))
        return np.where(missing, np.nan, result.reshape(array.shape))

    def mean(self) -> Floats:
        """Return each row's expectation."""
        return self._moments()[0] + np.zeros(self._n_rows)

    def var(self) -> Floats:
        """Return each row's variance."""
        return self._moments()[1] + np.zeros(self._n_rows)

    def std(self) -> Floats:
        """Return each row's standard deviation."""
        return np.sqrt(self.var())

    def median(self) -> Floats:
        """Return each row's median."""
        return self.ppf(0.5)

    def logpdf(self, y: ArrayLike) -> Floats:
        """Return the log-density at y."""
        return self._per_row(self._logpdf, y)

    def pdf(self, y: ArrayLike) -> Floats:
        """Return the density at y."""
        return np.exp(self.logpdf(y))

    def logpmf(self, y: ArrayLike) -> Floats:
        """Return the logarithm of ``pmf``."""
        return self._per_row(self._logpmf, y)

    def pmf(self, y: ArrayLike) -> Floats:
        """Return the probability of exactly y, which is 0 where y is continuous."""
        return np.exp(self.logpmf(y))

    def cdf(self, y: ArrayLike) -> Floats:
        """Return the probability of a value up to y."""
        return np.clip(self._per_row(self._cdf, y), 0, 1)

    def sf(self, y: ArrayLike) -> Floats:
        """Return the probability of a value above y."""
        return np.clip(self._per_row(self._sf, y), 0, 1)

    def logcdf(self, y: ArrayLike) -> Floats:
        """Return the logarithm of ``cdf``."""
        return self._per_row(self._logcdf, y)

    def logsf(self, y: ArrayLike) -> Floats:
        """Return the logarithm of ``sf``."""
        return self._per_row(self._logsf, y)

    def _quantiles(self, inverse: Callable[[Floats], Floats], q: ArrayLike, ends: Any) -> Floats:
        def quantile(q: Floats) -> Floats:
            inside = (q > 0) & (q < 1)
            values = inverse(np.where(inside, q, 0.5))
            return np.select([inside, q == 0, q == 1], [values, *ends], np.nan)

        return self._per_row(quantile, q)

    def ppf(self, q: ArrayLike) -> Floats:
        """Return the smallest y whose cdf reaches q; at 0 and 1, the ends of the support."""
        return self._quantiles(self._ppf, q, self._support)

    def isf(self, q: ArrayLike) -> Floats:
        """Return the smallest y that is exceeded with a probability of at most q."""
        return self._quantiles(self._isf, q, self._support[::-1])

    def support(self) -> tuple[Floats, Floats]:
        """Return each row's lowest and highest possible values."""
        low, high = (end + np.zeros(self._n_rows) for end in self._support)
        return low, high

    def interval(self, confidence: float) -> tuple[Floats, Floats]:
        """Return the ends of the central interval with this probability."""
        if not CLOSED_UNIT.contains(np.asarray(confidence, dtype=float)).all():
            raise ValueError(f"confidence must be between 0 and 1; got {confidence!r}.")
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Floats:
        """Draw values.

        Parameters
        ----------
        size : int or tuple of int, default=None
            The result's shape, whose last axis is the rows'. None draws once for each row.
        random_state : int, Generator or RandomState, default=None
            The source of randomness. None is NumPy's global state.

        Returns
        -------
        ndarray
            The draws.
        """
        shape = (self._n_rows,) if size is None else tuple(np.atleast_1d(size))
        if self._n_rows not in (1, shape[-1]):
            raise ValueError(f"size must end with the number of rows, {self._n_rows}; got {size}.")
        rng = as_generator(random_state)
        return self._per_row(lambda blank: self._draw(blank.shape, rng), np.zeros(shape))

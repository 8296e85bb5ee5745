"""The interface of a predictive distribution, and what follows from its cdf."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from scipy.optimize import elementwise
from sklearn.utils import check_random_state

from dispreg._checks import CLOSED_UNIT
from dispreg._distributions.tails import log_far_tail
from dispreg._typing import Floats

# This is the normal score of the smallest tail that 1 - p can express in double precision.
LARGEST_SCORE = 8.2
# Integrals over y are split into panels at the quantiles with these normal scores. The panels are
# narrowest near the median, and leave out tails of 1e-9.
PANEL_SCORES = np.array([-6, -4.5, -3.25, -2.25, -1.4, -0.7, 0, 0.7, 1.4, 2.25, 3.25, 4.5, 6])
# Each panel takes this Gauss-Legendre rule, which is exact for polynomials up to degree 19.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
# The probability of an interval that holds less than this share of its tail is root by integrating
# the density, because a difference of two tails would lose digits.
_NARROW = 0.01


def as_generator(random_state: Any) -> Any:
    """Return a source of random numbers. None gives NumPy's global state, as in SciPy."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return check_random_state(random_state)
    return np.random.default_rng(random_state)


def normal_score_of_tails(log_below: Floats, log_above: Floats) -> Floats:
    """Return the normal score that has these two log tail probabilities, from the smaller one."""
    sign = np.where(log_below < log_above, 1, -1)
    return sign * special.ndtri_exp(np.minimum(log_below, log_above))


def integrate(function: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """Integrate a function across each column of edges, between which it must be smooth."""
    edges = np.sort(edges, axis=0)
    total = np.zeros(edges.shape[1])
    for low, half in zip(edges[:-1], np.diff(edges, axis=0) / 2, strict=True):
        values = function(low + half * (1 + _NODES[:, None]))
        total += half * (_WEIGHTS[:, None] * values).sum(axis=0)
    return total


def normal_moments(value: Callable[[Floats], Floats], n_rows: int) -> tuple[Floats, Floats]:
    """Return each row's mean and variance of a function of a standard normal score."""
    edges = np.repeat(np.linspace(-8, 8, 9)[:, None], n_rows, axis=1)

    def average(function: Callable[[Floats], Floats]) -> Floats:
        return integrate(lambda score: function(value(score)) * stats.norm.pdf(score), edges)

    mean = average(lambda y: y)
    return mean, average(lambda y: (y - mean) ** 2)


def invert(cdf: Callable[..., Floats], q: Floats, low: Any, high: Any, *params: Any) -> Floats:
    """Solve cdf(x, *params) = q between low and high, or return the nearer end if nothing does."""

    def gap(x: Floats, score: Floats, *params: Floats) -> Floats:
        # The cdf is compared on the scale of normal scores, where it is nearly straight.
        return special.ndtri(np.clip(cdf(x, *params), 1e-300, 1 - 1e-16)) - score

    score = special.ndtri(np.clip(q, 1e-299, 1 - 3e-16))
    tolerances = {"xatol": 1e-15, "xrtol": 1e-14, "fatol": 1e-13}
    root = elementwise.find_root(gap, (low, high), args=(score, *params), tolerances=tolerances)
    return np.where(root.status == -1, np.where(root.f_bracket[0] > 0, low, high), root.x)


def on_whole_array(function: Callable[[Floats], Floats], blank: Floats) -> Callable[..., Floats]:
    """Adapt a function of a whole array to SciPy's elementwise solvers.

    They pass only the entries that have not converged, here along with their flat positions.
    """
    values = np.array(blank, dtype=float)

    def on_some(x: Floats, places: Floats) -> Floats:
        values.flat[places.astype(np.intp)] = x
        return function(values).flat[places.astype(np.intp)]

    return on_some


class Distribution(ABC):
    """One distribution per row, with the methods of SciPy's frozen distributions.

    Arguments broadcast against the rows: pass shape ``(k, 1)`` to get ``(k, n_samples)``. For
    counts, and for the Tweedie's zero, ``pdf`` and ``logpdf`` give the probability.

    It is not meant to be subclassed. A user's family returns a frozen SciPy distribution, which may
    be of a subclass of ``rv_continuous`` or ``rv_discrete``, and gains all the methods here.

    Attributes
    ----------
    is_continuous : bool
        Whether y has a density on an interval of the line, and no value has a probability.
    is_count : bool
        Whether y is a count, or a count divided by its ``var_weights``.
    is_circular : bool
        Whether y is an angle.
    """

    is_continuous = True
    is_count = False
    is_circular = False

    _n_rows: int
    _support: tuple[Any, Any] = (-np.inf, np.inf)
    # A tail probability below this has lost its digits. The default is near underflow, and a
    # distribution that computes a tail as a difference sets a larger value.
    _least_tail = 1e-250

    @abstractmethod
    def _moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the variance."""

    @abstractmethod
    def _logpdf(self, y: Floats) -> Floats: ...

    @abstractmethod
    def _cdf(self, y: Floats) -> Floats: ...

    @abstractmethod
    def _ppf(self, q: Floats) -> Floats:
        """Return the quantiles, which need be right only for q strictly between 0 and 1."""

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
        far = self._log_far_tail(y, side) if is_far.any() else None
        if far is None:
            return np.log(tail)
        return np.where(is_far & ~np.isnan(far), far, np.log(tail))

    def _log_far_tail(self, y: Floats, side: int) -> Floats | None:
        """Return the log-probability of a far tail: above y if ``side`` is 1, and else up to y.

        NaN or None means that the logarithm of ``cdf`` or ``sf`` must serve.
        """
        if not self.is_continuous:
            return None
        low, high = self._support
        return np.where(y > low, log_far_tail(self.logpdf, y, side, low, high), np.nan)

    def _before(self, y: Floats) -> Floats:
        """Return the largest possible value below y."""
        return np.nextafter(y, -np.inf)

    def _log_probability(self, lower: Floats, upper: Floats) -> Floats:
        if np.all(upper == np.inf):
            return self.logsf(lower)
        if np.all(lower == -np.inf):
            return self.logcdf(upper)
        above = self.logsf(lower)
        below = self.logcdf(upper)
        tail = np.minimum(above, below)
        beyond = np.where(above < below, self.logsf(upper), self.logcdf(lower))
        with np.errstate(all="ignore"):
            share = -np.expm1(beyond - tail)
            log_probability = np.where(np.isinf(tail), -np.inf, tail + np.log(share))
            is_narrow = share < _NARROW
            if is_narrow.any() and not self.is_count:
                edges = np.array([lower, upper])
                share = integrate(lambda y: np.exp(self.logpdf(y) - tail), edges)
                log_probability = np.where(is_narrow, tail + np.log(share), log_probability)
        return log_probability

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return self._ppf(rng.uniform(size=shape))

    def _atom(self, y: Floats) -> Floats:
        """Return the probability of exactly y."""
        return np.zeros(y.shape)

    def _is_discrete_at(self, y: Floats) -> Any:
        """Tell whether ``pdf`` gives a probability at y, and not a density."""
        return self._atom(y) > 0

    def _logpmf(self, y: Floats) -> Floats:
        return np.log(self._atom(y))

    def _unwrap(self, y: Floats) -> Floats:
        return y

    def _log_score(self, y: Floats) -> Floats:
        """Return ``logpdf``, interpolated smoothly between the whole numbers if y is a count."""
        return self.logpdf(y)

    def _log_likelihood(self, y: Floats) -> Floats:
        if not self.is_count:
            return self._log_score(y)
        # A proportion may reach 1 even if its trials are not whole, and so its support ends lower.
        low, high = self._support
        is_outside = (y < low) | (y > np.ceil(high)) | np.isinf(y)
        return np.where(is_outside, -np.inf, self._log_score(np.where(is_outside, low, y)))

    def _at_normal_score(self, score: Floats) -> Floats:
        return self.ppf(special.ndtr(np.clip(score, -LARGEST_SCORE, LARGEST_SCORE)))

    def _normal_scores(self, y: Floats, rng: Any) -> Floats:
        part = self._atom(y) * rng.uniform(size=y.shape)
        below = self.cdf(y) - part
        above = self.sf(y) + part
        tail = np.minimum(below, above)
        score = np.where(tail > 0, special.ndtri(np.abs(tail)), -LARGEST_SCORE)
        score = np.where(below < above, score, -score)
        if self.is_continuous and (tail == 0).any():
            # A tail that has underflowed still has a logarithm, unless y is outside the support.
            far_score = normal_score_of_tails(self.logcdf(y), self.logsf(y))
            score = np.where((tail == 0) & np.isfinite(far_score), far_score, score)
        return score

    def _landmarks(self) -> Floats:
        """Return the quantiles between which the cdf is smooth enough to integrate."""
        return self.at_normal_score(PANEL_SCORES[:, None])

    def _crps(self, y: Floats) -> Floats:
        edges = np.vstack([self._landmarks(), y])
        return integrate(lambda x: (self.cdf(x) - (x >= y)) ** 2, edges)

    def _broadcast(self, values: ArrayLike) -> Floats:
        """Return the values as an array of floats, with the rows along its last axis."""
        array = np.asarray(values, dtype=float)
        if array.shape[-1:] == (self._n_rows,):
            return array
        return np.broadcast_to(array, np.broadcast_shapes(array.shape, (self._n_rows,)))

    def _per_vector(self, method: Callable[..., Floats], *arrays: Floats) -> Floats:
        """Call a method that takes one value per row on each such vector of broadcast arrays."""
        if all(array.shape == (self._n_rows,) for array in arrays):
            return method(*arrays)
        arrays = tuple(np.broadcast_arrays(*arrays))
        matrices = [array.reshape(-1, self._n_rows) for array in arrays]
        return np.reshape(list(map(method, *matrices)), arrays[0].shape)

    def _per_row(self, method: Callable[[Floats], Floats], values: ArrayLike) -> Floats:
        """Call a method on a matrix with one column per row, and give NaN for a missing value."""
        array = self._broadcast(values)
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

    def crps(self, y: ArrayLike) -> Floats:
        """Compute the continuous ranked probability score.

        Parameters
        ----------
        y : array-like
            The observed values.

        Returns
        -------
        ndarray
            ``E|Y - y| - E|Y - Y'| / 2``, for independent draws Y and Y'. Lower is better.
        """
        return self._per_row(partial(self._per_vector, self._crps), y)

    def log_likelihood(self, y: ArrayLike, bounds: Any = None) -> Floats:
        """Compute each row's log-likelihood.

        It is ``logpdf``, except that a built-in family of counts interpolates between them.

        Parameters
        ----------
        y : array-like
            The observed values.
        bounds : pair of array-like, default=None
            The lower and the upper bounds of a censored y. Where they differ, the result is
            :meth:`log_probability`.

        Returns
        -------
        ndarray
            The log-likelihoods.
        """
        exact = self._per_row(self._log_likelihood, y)
        if bounds is None:
            return exact
        lower, upper = map(self._broadcast, bounds)
        return np.where(lower == upper, exact, self.log_probability(lower, upper))

    def log_probability(self, lower: ArrayLike, upper: ArrayLike) -> Floats:
        """Compute the logarithm of ``P(lower < y <= upper)``, accurately even in a far tail.

        Parameters
        ----------
        lower, upper : array-like
            The bounds, which may be infinite.

        Returns
        -------
        ndarray
            The log-probabilities.
        """
        bounds = map(self._broadcast, (lower, upper))
        return self._per_vector(self._log_probability, *bounds)

    def normal_scores(self, y: ArrayLike, rng: Any = None) -> Floats:
        """Compute Dunn and Smyth's quantile residuals, which are standard normal under the model.

        Parameters
        ----------
        y : array-like
            The observed values.
        rng : int, Generator or RandomState, default=None
            It splits the probability of a discrete value at random. None is NumPy's global state.

        Returns
        -------
        ndarray
            The standard normal quantiles at ``cdf(y)``.
        """
        return self._per_row(partial(self._normal_scores, rng=as_generator(rng)), y)

    def normal_scores_between(self, bounds: Any, rng: Any = None) -> Floats:
        """Draw the quantile residuals of a censored y.

        Parameters
        ----------
        bounds : pair of array-like
            The lower and the upper bounds, which may be infinite.
        rng : int, Generator or RandomState, default=None
            The source of randomness. None is NumPy's global state.

        Returns
        -------
        ndarray
            The normal score of one draw from between each pair of bounds.
        """
        lower, upper = map(self._broadcast, bounds)
        inside = self.log_probability(lower, upper)
        split = as_generator(rng).uniform(size=inside.shape)
        below = np.logaddexp(self.logcdf(lower), inside + np.log(split))
        above = np.logaddexp(self.logsf(upper), inside + np.log1p(-split))
        return normal_score_of_tails(below, above)

    def at_normal_score(self, score: ArrayLike) -> Floats:
        """Compute the quantiles at standard normal scores.

        Parameters
        ----------
        score : array-like
            The scores. Unless there is a closed form, they are held within 8.2 of zero.

        Returns
        -------
        ndarray
            ``ppf`` at the standard normal cdf of each score.
        """
        return self._at_normal_score(np.asarray(score, dtype=float))

    def unwrap(self, y: ArrayLike) -> Floats:
        """Put y on the scale of the quantiles.

        Parameters
        ----------
        y : array-like
            The observed values.

        Returns
        -------
        ndarray
            An angle in the winding nearest to its mean direction, and any other y unchanged.
        """
        return self._unwrap(self._broadcast(y))

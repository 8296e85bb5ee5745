"""What the rest of the library needs from a family."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from dispreg._checks import REAL, Range, check_option, check_rows
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import from_frozen
from dispreg._typing import Floats, Indices, PerRow
from dispreg.families._links import LINKS, Link


class LikelihoodTerms(NamedTuple):
    """Each row's log-likelihood, and its derivatives in ``mu`` and ``log(phi)``.

    A derivative that is the same in every row may be a plain number.

    Attributes
    ----------
    value : ndarray
        The log-likelihood, less :meth:`Family.log_constant`.
    score : tuple
        The first derivatives: (mu, log phi).
    observed : tuple
        Minus the second derivatives: (mu twice, mixed, log phi twice).
    expected : tuple
        The expectation of ``observed`` over y.
    """

    value: Floats
    score: tuple[PerRow, PerRow]
    observed: tuple[PerRow, PerRow, PerRow]
    expected: tuple[PerRow, PerRow, PerRow]


def cubic_barrier(depth: Floats, along: tuple[PerRow, float], height: float) -> LikelihoodTerms:
    """Minus ``height * depth**3``, for a depth with these slopes in mu and log(phi)."""
    slope, bend = -3 * height * depth**2, 6 * height * depth
    curvature = bend * along[0] ** 2, bend * along[0] * along[1], bend * along[1] ** 2
    return LikelihoodTerms(
        -height * depth**3, (slope * along[0], slope * along[1]), curvature, curvature
    )


class ScoreForm(NamedTuple):
    """What the distribution of the standardised scores depends on. By default, nothing."""

    # The phi that gives the same distribution at mu = 1.
    shape: Floats | None = None
    # For Efron's double families: the largest y.
    largest_count: float | None = None


class Family(BaseEstimator, ABC):
    """Base class of the response distributions.

    A subclass must write :meth:`likelihood_terms`; the rest has defaults. Arguments of its
    ``__init__`` follow scikit-learn's rules, and can be searched as ``family__<name>``.

    Attributes
    ----------
    links : tuple of str
        The mean links that make sense. The first is the default.
    response_range : Range
        The values y may take. ``mu`` lies in its interior.
    """

    links: ClassVar[tuple[str, ...]] = ("identity", "log", "inverse", "sqrt")
    response_range: ClassVar[Range] = REAL
    # Whether likelihood_terms can afford only a guess at the expected information.
    _guesses_information: ClassVar[bool] = False
    # Whether it sums a series for each row.
    _sums_series: ClassVar[bool] = False
    _range_advice: ClassVar[str] = ""
    # Whether var_weights does more than divide phi; ``_averaging`` then sets the rows' ``_units``.
    _needs_units: ClassVar[bool] = False
    _units: PerRow = 1.0

    @abstractmethod
    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        """Compute the log-likelihood and its derivatives, row by row.

        Parameters
        ----------
        y, mu, phi : ndarray of shape (n_samples,)
            Response, location and dispersion; ``phi`` is already divided by ``var_weights``.

        Returns
        -------
        LikelihoodTerms
            Value, score, observed and expected information.
        """

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        """Compute the part of the log-density that depends on neither parameter.

        Parameters
        ----------
        y : ndarray of shape (n_samples,)
            Response.
        var_weights : ndarray of shape (n_samples,) or float
            The number of units that each y averages.

        Returns
        -------
        ndarray of shape (n_samples,) or float
            Whatever :meth:`likelihood_terms` leaves out of its value; by default 0.
        """
        return 0.0

    def mean(self, mu: Floats, phi: Floats) -> Floats:
        """Compute what ``predict`` returns.

        Parameters
        ----------
        mu, phi : ndarray of shape (n_samples,)
            Location and dispersion; ``phi`` is already divided by ``var_weights``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The expectation of y; by default ``mu``.
        """
        return mu

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Any:
        """Build the distribution of y, which intervals, residuals and scorers need.

        Parameters
        ----------
        mu, phi : ndarray of shape (n_samples,)
            Location and dispersion; ``phi`` is already divided by ``var_weights``.
        var_weights : ndarray of shape (n_samples,)
            The number of units that each y averages.

        Returns
        -------
        object
            A frozen SciPy distribution with one set of parameters per row.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define distribution().")

    def log_density(
        self, y: ArrayLike, mu: ArrayLike, phi: ArrayLike, var_weights: ArrayLike = 1.0
    ) -> Floats:
        """Compute the log-likelihood that is maximised, with all its constants.

        Parameters
        ----------
        y, mu, phi : array-like
            Response, location and dispersion, broadcast together.
        var_weights : array-like, default=1.0
            The number of units that each y averages.

        Returns
        -------
        ndarray
            One value per row.
        """
        arrays = np.broadcast_arrays(y, mu, phi, var_weights)
        response, location, dispersion, units = (np.ravel(a).astype(float) for a in arrays)
        self._check_parameters()
        self._check_response(response)
        family = self._averaging(units)
        value = family.likelihood_terms(response, location, dispersion / units).value
        return np.reshape(value + self.log_constant(response, units), arrays[0].shape)

    def _averaging(self, var_weights: PerRow) -> Self:
        """The family of rows that each average so many units."""
        if not self._needs_units:
            return self
        family = copy.copy(self)
        family._units = var_weights
        return family

    def _for_tests(self, y: Floats, var_weights: PerRow) -> Self:
        """The family under which to test the dispersion of this y."""
        return self

    @property
    def _is_quasi_likelihood(self) -> bool:
        """Whether phi estimates the mean deviance, which need not be the scores' variance."""
        return False

    def _for_robust_scores(self) -> Self:
        """The family whose scores a robust fit weights and recentres."""
        return self

    @property
    def _mean_is_mu(self) -> bool:
        return type(self).mean is Family.mean

    def _distribution(self, mu: Floats, phi: Floats, var_weights: PerRow) -> Distribution:
        built = self.distribution(mu, phi, np.broadcast_to(var_weights, mu.shape))
        return built if isinstance(built, Distribution) else from_frozen(built)

    def _information(self, mu: Floats, phi: Floats) -> tuple[PerRow, PerRow, PerRow]:
        """The exact expected information."""
        return self.likelihood_terms(mu, mu, phi).expected

    def _score_form(self, mu: Floats, phi: Floats) -> ScoreForm | None:
        """None if a robust fit cannot work out its expectations."""
        return None

    def _half_scaled_deviance(
        self, y: Floats, mu: Floats, phi: Floats, terms: LikelihoodTerms
    ) -> Floats:
        """How far each row's log-likelihood, given in ``terms``, is below its best over ``mu``."""
        best = self.likelihood_terms(y, self._best_mean(y, phi), phi)
        return np.maximum(best.value - terms.value, 0)

    def _barrier(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms | None:
        """Terms to add, which stop phi where the likelihood goes flat. None if nowhere in force."""
        return None

    def _mean_gap(self, mu: Floats, phi: Floats, weights: Floats) -> float:
        """How far ``mean`` is from the mean of ``distribution``, as a share, on average."""
        return 0.0

    def _fit_note(self, y: Floats, mu: Floats, phi: Floats, weights: Floats) -> str | None:
        """What to tell the user if the fitted parameters show that the family does not suit y."""
        return None

    def _pearson_residuals(self, y: Floats, mu: Floats, phi: Floats, var_weights: PerRow) -> Floats:
        law = self._distribution(mu, phi, var_weights)
        return (law._unwrap(y) - self.mean(mu, phi)) / law.std()

    def _best_mean(self, y: Floats, phi: Floats) -> Floats:
        """The ``mu`` under which each y is most likely."""
        return self.response_range._clip(y)

    def _deviance_residuals(self, y: Floats, mu: Floats, phi: Floats) -> Floats:
        fitted = self.likelihood_terms(y, mu, phi)
        return np.sign(fitted.score[0]) * np.sqrt(
            2 * self._half_scaled_deviance(y, mu, phi, fitted)
        )

    def _check_parameters(self) -> None:
        """Raise a ValueError for a bad constructor argument."""

    def _check_response(self, y: Floats, rows: Indices | None = None) -> None:
        context = f" for the {type(self).__name__} family"
        check_rows("y", y, self.response_range, context, self._range_advice, rows)

    def _sample_note(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        """What to tell the user about a response that is allowed, but is probably not meant."""
        return None

    def _link_name(self, name: object) -> str:
        parameter = f"mean_link of the {type(self).__name__} family"
        checked = check_option(parameter, name, ("auto", *self.links))
        return self.links[0] if checked == "auto" else checked

    def _make_link(self, name: str, y: Floats, weights: Floats) -> Link:
        return LINKS[name]

    def _initial_mean(self, y: Floats, weights: Floats) -> float:
        """Roughly the best constant ``mu``."""
        return float(np.average(y, weights=weights))

    def _row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        """Values whose average is roughly the best constant ``phi``."""
        terms = self.likelihood_terms(y, mu, np.ones_like(y))
        return terms.score[0] ** 2 / terms.expected[0]

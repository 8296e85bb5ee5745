"""What the rest of the library needs from a family."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from dispreg._checks import REAL, Range, check_option, check_rows
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import from_frozen
from dispreg._distributions.links import LINKS, Link
from dispreg._linalg.joint import score_products
from dispreg._typing import Floats, Indices, Mask, PerRow
from dispreg.families._parameters import ShapeParameter

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(12)

# On more rows than this, it pays to work a constant dispersion's terms out only once.
_MANY_ROWS = 1000


class LikelihoodTerms(NamedTuple):
    """Each row's log-likelihood, and its derivatives.

    They are taken in ``mu``, in ``log(phi)``, and in the linear predictor of each
    :class:`ShapeParameter`. A derivative that is the same in every row may be a plain number.

    Attributes
    ----------
    value : ndarray
        The log-likelihood, less :meth:`Family.log_constant`.
    score : tuple
        The first derivatives: (mu, log phi, ...).
    observed : tuple
        Minus the second derivatives, as the upper triangle row by row. With two parameters that
        is (mu twice, mixed, log phi twice).
    expected : tuple or None, default=None
        The expectation of ``observed`` over y. Without it the fit steers by the products of the
        scores, and its standard errors use ``observed``.
    """

    value: Floats
    score: tuple[PerRow, ...]
    observed: tuple[PerRow, ...]
    expected: Any = None


def cubic_barrier(depth: Floats, along: tuple[PerRow, PerRow], height: float) -> LikelihoodTerms:
    """Minus ``height * depth**3``, for a depth with these slopes in mu and log(phi)."""
    slope = -3 * height * depth**2
    curvature = tuple(6 * height * depth * product for product in score_products(along))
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
        The values y may take.
    mu_range : Range or None
        The values that ``mu`` may take. The default, None, is the interior of ``response_range``.
        A family whose ``mu`` is not the mean of y, such as a truncated one, may need another.
    shape_parameters : tuple of ShapeParameter
        Any further parameters to estimate. By default there are none.
    """

    links: tuple[str, ...] = ("identity", "log", "inverse", "sqrt")
    response_range: Range = REAL
    mu_range: Range | None = None
    shape_parameters: tuple[ShapeParameter, ...] = ()
    # Whether likelihood_terms can afford only a guess at the expected information, and whether
    # ``expected_information`` has the exact one. Without it, standard errors use the observed information.
    guesses_information: ClassVar[bool] = False
    knows_information: bool = True
    # Whether it sums a series for each row.
    sums_series: bool = False
    # The only phi, in a family that has no dispersion.
    fixed_phi: float | None = None
    # Those of the shape parameters that are the chance of an end of the range: 0, and then 1.
    chance_parameters: tuple[ShapeParameter, ...] = ()
    # Whether ``mean`` gives the median instead.
    predicts_median: ClassVar[bool] = False
    range_advice: ClassVar[str] = ""
    # Whether var_weights does more than divide phi; ``with_var_weights`` then sets ``row_var_weights``.
    needs_var_weights: ClassVar[bool] = False
    row_var_weights: PerRow = 1.0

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
        self.check_parameters()
        arrays = np.broadcast_arrays(y, mu, phi, var_weights, *self.shape_values())
        response, location, dispersion, var_weights, *shape = (
            np.ravel(a).astype(float) for a in arrays
        )
        self.check_response(response)
        family = self.with_var_weights(var_weights).with_shape(shape)
        value = family.likelihood_terms(response, location, dispersion / var_weights).value
        return np.reshape(value + self.log_constant(response, var_weights), arrays[0].shape)

    def _log_density_at(
        self, mu: Floats, phi: Floats, var_weights: Floats
    ) -> Callable[[Floats], Floats]:
        """``log_density`` as a function of y, for a phi that is already divided."""
        return partial(self.log_density, mu=mu, phi=phi * var_weights, var_weights=var_weights)

    def with_var_weights(self, var_weights: PerRow) -> Self:
        """The family of rows that each average so many units."""
        if not self.needs_var_weights:
            return self
        family = copy.copy(self)
        family.row_var_weights = var_weights
        return family

    def with_shape(self, values: Sequence[PerRow]) -> Self:
        """The family at these values of its shape parameters."""
        if not values:
            return self
        family = copy.copy(self)
        for parameter, value in zip(self.shape_parameters, values, strict=True):
            setattr(family, parameter.name, value)
        return family

    def _given(self, parameters: Sequence[ShapeParameter]) -> list[Any]:
        for parameter in parameters:
            if getattr(self, parameter.name, None) is None:
                raise ValueError(
                    f"This {type(self).__name__} has no value of {parameter.name}. Set that "
                    "attribute, or use a fitted estimator's predict_distribution."
                )
        return [getattr(self, parameter.name) for parameter in parameters]

    def shape_values(self) -> list[Any]:
        """The reverse of ``with_shape``."""
        return self._given(self.shape_parameters)

    def shape_from_predictors(self, predictors: Sequence[Floats]) -> list[Floats]:
        """The values of the shape parameters, from their linear predictors."""
        pairs = zip(self.shape_parameters, predictors, strict=True)
        return [parameter.link.inverse(predictor) for parameter, predictor in pairs]

    def initial_shape(self, y: Floats, weights: Floats) -> list[float]:
        """The constant predictors of the shape parameters at which a fit starts."""
        return [float(each.link(each.start)) for each in self.shape_parameters]

    def estimating(self, names: Collection[str]) -> Self:
        """The family that estimates these shape parameters too, as far as it has them."""
        return self

    def special_cases(self) -> Iterable[tuple["Family", bool]]:
        """Other families that this one becomes, each with whether that is at a boundary."""
        return ()

    def includes_family(self, other: "Family") -> bool:
        return type(self) is type(other) and self.get_params() == other.get_params()

    def boundaries_to(self, other: "Family") -> int | None:
        """How many parameters are at a boundary where this family is the other, if it ever is."""
        if self.includes_family(other):
            return 0
        for case, is_boundary in self.special_cases():
            if (further := case.boundaries_to(other)) is not None:
                return further + is_boundary
        return None

    def with_true_density(self) -> Self:
        """The family whose likelihood is a true density."""
        return self

    def for_dispersion_tests(self, y: Floats, var_weights: PerRow) -> Self:
        """The family under which to test the dispersion of this y."""
        return self

    @property
    def is_quasi_likelihood(self) -> bool:
        """Whether phi estimates the mean deviance, which need not be the scores' variance."""
        return False

    def for_robust_scores(self) -> Self:
        """The family whose scores a robust fit weights and recentres."""
        return self

    @property
    def mean_is_mu(self) -> bool:
        return type(self).mean is Family.mean

    def row_distribution(self, mu: Floats, phi: Floats, var_weights: PerRow) -> Distribution:
        built = self.distribution(mu, phi, np.broadcast_to(var_weights, mu.shape))
        return built if isinstance(built, Distribution) else from_frozen(built)

    def typical_distribution(self) -> Distribution:
        """At values that every family allows, to tell what kind of distribution it has."""
        ones = np.ones(1)
        typical = self.with_shape([each.start * ones for each in self.shape_parameters])
        return typical.with_var_weights(ones).row_distribution(ones / 2, ones, ones)

    def expected_information(self, mu: Floats, phi: Floats) -> tuple[PerRow, ...]:
        """The expected information, by Gauss-Hermite quadrature if the family gives none."""
        if (expected := self.likelihood_terms(mu, mu, phi).expected) is not None:
            return expected
        law, total = self.row_distribution(mu, phi, self.row_var_weights), np.zeros(1)
        for node, mass in zip(_NODES, _MASSES / _MASSES.sum(), strict=True):
            score = self.likelihood_terms(
                law.at_normal_score(np.full((1, 1), node))[0], mu, phi
            ).score
            total = total + mass * np.array(np.broadcast_arrays(*score_products(score)))
        return tuple(total)

    def score_form(self, mu: Floats, phi: Floats) -> ScoreForm | None:
        """None if a robust fit cannot work out its expectations."""
        return None

    def half_scaled_deviance(
        self, y: Floats, mu: Floats, phi: Floats, terms: LikelihoodTerms
    ) -> Floats:
        """How far each row's log-likelihood, given in ``terms``, is below its best over ``mu``."""
        best = self.likelihood_terms(y, self.best_mu(y, phi), phi)
        return np.maximum(best.value - terms.value, 0)

    def barrier_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms | None:
        """Terms to add, which stop phi where the likelihood goes flat. None if nowhere in force."""
        return None

    def says_nothing_of_mu(self, y: Floats) -> Mask:
        """The rows whose likelihood depends on neither ``mu`` nor ``phi``."""
        return np.zeros(y.size, dtype=bool)

    def is_too_dispersed(self, mu: Floats, phi: Floats) -> Mask:
        """The rows whose ``phi`` is so large that ``mu`` no longer describes y."""
        return np.zeros(mu.size, dtype=bool)

    def mean_gap(self, mu: Floats, phi: Floats, weights: Floats) -> float:
        """How far ``mean`` is from the mean of ``distribution``, as a share, on average."""
        return 0.0

    def fit_warning(self, y: Floats, mu: Floats, phi: Floats, weights: Floats) -> str | None:
        """What to tell the user if the fitted parameters show that the family does not suit y."""
        return None

    def pearson_residuals(self, y: Floats, mu: Floats, phi: Floats, var_weights: PerRow) -> Floats:
        law = self.row_distribution(mu, phi, var_weights)
        return (law.unwrap(y) - self.mean(mu, phi)) / law.std()

    def best_mu(self, y: Floats, phi: Floats) -> Floats:
        """The ``mu`` under which each y is most likely."""
        return (self.mu_range or self.response_range).clip_inside(y)

    def deviance_residuals(self, y: Floats, mu: Floats, phi: Floats) -> Floats:
        fitted = self.likelihood_terms(y, mu, phi)
        return np.sign(fitted.score[0]) * np.sqrt(2 * self.half_scaled_deviance(y, mu, phi, fitted))

    def check_parameters(self) -> None:
        """Raise a ValueError for a bad constructor argument."""

    def check_response(self, y: Floats, rows: Indices | None = None) -> None:
        context = f" for the {type(self).__name__} family"
        check_rows("y", y, self.response_range, context, self.range_advice, rows)

    def response_warning(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        """What to tell the user about a response that is allowed, but is probably not meant."""
        return None

    def link_name(self, name: object) -> str:
        parameter = f"mean_link of the {type(self).__name__} family"
        checked = check_option(parameter, name, ("auto", *self.links))
        return self.links[0] if checked == "auto" else checked

    def make_link(self, name: str, y: Floats, weights: Floats) -> Link:
        return LINKS[name]

    def condense_response(self, y: Floats, weights: Floats) -> tuple[float, float]:
        """One y and its weight that stand for these rows, and among others, in ``make_link``."""
        return self.initial_mu(y, weights), float(weights.sum())

    def initial_mu(self, y: Floats, weights: Floats) -> float:
        """Roughly the best constant ``mu``."""
        return float(np.average(y, weights=weights))

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        """Values whose average is roughly the best constant ``phi``."""
        terms = self.likelihood_terms(y, mu, np.ones_like(y))
        if terms.expected is None:
            return (y - mu) ** 2 * np.abs(
                self.likelihood_terms(mu, mu, np.ones_like(y)).observed[0]
            )
        return terms.score[0] ** 2 / terms.expected[0]


class DevianceFamily(Family):
    """A family with log f = c(phi) - d(y, mu) / (2 phi) + a term in y, for a unit deviance d.

    Its two parameters are orthogonal.
    """

    @abstractmethod
    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        """d/2, minus its derivative in mu, and its second derivative."""

    @abstractmethod
    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        """The expectation of that second derivative: 1/V(mu) in an exponential family."""

    def _normaliser(self, phi: Floats) -> tuple[Floats, PerRow, PerRow]:
        """c(phi), its derivative in log(phi), and the information on log(phi)."""
        return -0.5 * np.log(phi), -0.5, 0.5

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        half, descent, curvature = self._half_deviance(y, mu)
        if np.size(phi) > _MANY_ROWS and phi.flat[0] == phi.flat[-1] and not np.ptp(phi):
            one = phi.flat[:1]
            precision, normaliser, slope, information = map(
                np.squeeze, (1 / one, *self._normaliser(one))
            )
        else:
            precision, (normaliser, slope, information) = 1 / phi, self._normaliser(phi)
        scaled, mean_score = half * precision, descent * precision
        dispersion_score = scaled + slope
        return LikelihoodTerms(
            value=normaliser - scaled,
            score=(mean_score, dispersion_score),
            observed=(curvature * precision, mean_score, scaled + (information + slope)),
            expected=(self._expected_curvature(mu, phi) * precision, 0.0, information),
        )

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return 2 * self._half_deviance(y, mu)[0]

    def half_scaled_deviance(
        self, y: Floats, mu: Floats, phi: Floats, terms: LikelihoodTerms
    ) -> Floats:
        return self._half_deviance(y, mu)[0] / phi

"""The interface between a family and the rest of the library."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dispreg._checks import REAL, Range, are_equal, check_rows, inner_point
from dispreg._defaults import DefaultsOnLoading
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import from_frozen
from dispreg._distributions.links import LINKS, Link
from dispreg._linalg.joint import score_products
from dispreg._typing import Floats, Indices, Mask, PerRow
from dispreg.families._parameters import ShapeParameter

# This Gauss-Hermite rule integrates the products of the scores over the normal score of y. Twelve
# nodes are exact for polynomials up to degree 23, and each costs one evaluation of the likelihood.
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(12)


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


class ScoreForm(NamedTuple):
    """The distribution of a family's standardised scores, which a robust fit integrates over.

    With neither attribute the scores are the normal family's: a standard normal ``r`` for ``mu``,
    and ``(r**2 - 1) / 2`` for ``log(phi)``.

    Attributes
    ----------
    shape : ndarray or None, default=None
        For a positive y: each row's ``phi`` that gives the same distribution of scores at
        ``mu = 1``. It is ``phi`` itself for the gamma, and ``phi * mu`` for the inverse Gaussian.
        That distribution must not depend on the arguments of the family's constructor, which
        must all have defaults.
    largest_count : float or None, default=None
        Infinity if the scores are those of :class:`DoublePoisson`, and 1 if they are those of
        :class:`DoubleBinomial`.
    """

    shape: Floats | None = None
    largest_count: float | None = None


class Family(DefaultsOnLoading, ABC):
    """Base class of the response distributions.

    A subclass must write :meth:`likelihood_terms`. Intervals, residuals, scorers and censoring need
    :meth:`distribution` too, and the rest has defaults. Arguments of its ``__init__`` follow
    scikit-learn's rules, and can be searched as ``family__<name>``.

    In every method but :meth:`log_density`, ``phi`` is already divided by the ``var_weights``.

    Attributes
    ----------
    links : tuple of str
        The names of the mean links that make sense. The first is the default.
    response_range : Range
        The values that y may take.
    range_advice : str
        What to add to the error about a y outside that range.
    mu_range : Range or None
        The values that ``mu`` may take. The default, None, is the interior of ``response_range``.
        A family whose ``mu`` is not the mean of y, such as a truncated one, may need another.
    fixed_phi : float or None
        The only value of ``phi``, in a family that has no dispersion. By default None.
    shape_parameters : tuple of ShapeParameter
        Any further parameters to estimate. By default there are none.
    chance_parameters : tuple of ShapeParameter
        The last of the ``shape_parameters``, if they are the chance that y is 0, and then 1.
    needs_var_weights : bool
        Whether the ``var_weights`` do more than divide ``phi``. By default False.
    row_var_weights : ndarray or float
        The ``var_weights`` of the rows in a call, if ``needs_var_weights`` is True. Otherwise 1.
    predicts_median : bool
        Whether :meth:`mean` gives the median instead. By default False.
    guesses_information : bool
        Whether the expected information of :meth:`likelihood_terms` is only a quick guess, and
        :meth:`expected_information` has the exact one. By default False.
    knows_information : bool
        Whether :meth:`expected_information` is exact. By default True. If it is False, standard
        errors use the observed information.
    sums_series : bool
        Whether a row is so costly that a few thousand are worth a thread. By default False.
    """

    links: tuple[str, ...] = ("identity", "log", "inverse", "sqrt")
    response_range: Range = REAL
    range_advice: ClassVar[str] = ""
    mu_range: Range | None = None
    fixed_phi: float | None = None
    shape_parameters: tuple[ShapeParameter, ...] = ()
    chance_parameters: tuple[ShapeParameter, ...] = ()
    needs_var_weights: ClassVar[bool] = False
    row_var_weights: PerRow = 1.0
    predicts_median: ClassVar[bool] = False
    guesses_information: ClassVar[bool] = False
    knows_information: bool = True
    sums_series: bool = False

    # The following methods define the distribution of y.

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
            A frozen SciPy distribution with one set of parameters per row. Or a
            :class:`Distribution`, from :func:`average_of_counts` or from another family.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define distribution().")

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        """Compute the part of the log-density that depends on no parameter.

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
            Location and dispersion.

        Returns
        -------
        ndarray of shape (n_samples,)
            The expectation of y; by default ``mu``.
        """
        return mu

    # The following methods check the arguments and the data.

    def check_parameters(self) -> None:
        """Raise a ValueError for a bad argument of the constructor. By default none is bad."""

    def check_response(self, y: Floats, rows: Indices | None = None) -> None:
        """Raise a ValueError for an impossible y: by default, one outside ``response_range``.

        Parameters
        ----------
        y : ndarray of shape (n_samples,)
            Response.
        rows : ndarray of int, default=None
            The positions of these values in the user's data, if they are only some of it.
        """
        context = f" for the {type(self).__name__} family"
        check_rows("y", y, self.response_range, context, self.range_advice, rows)

    def response_warning(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        """Word a warning about a response that is allowed, but is probably not meant.

        Parameters
        ----------
        y, var_weights : ndarray of shape (n_samples,)
            Response, and the number of units that each y averages, which may be one number.
        is_fixed : bool
            Whether the dispersion is fixed.

        Returns
        -------
        str or None
            The message, if there is any. By default None.
        """
        return None

    def fit_warning(self, y: Floats, mu: Floats, phi: Floats, weights: Floats) -> str | None:
        """Word a warning if the fitted parameters show that the family does not suit y.

        Parameters
        ----------
        y, mu, phi, weights : ndarray of shape (n_samples,)
            Response, fitted location and dispersion, and sample weights.

        Returns
        -------
        str or None
            The message, if there is any. By default None.
        """
        return None

    # The following methods give the values at which a fit starts.

    def initial_mu(self, y: Floats, weights: Floats) -> float:
        """Estimate a constant ``mu`` roughly.

        Parameters
        ----------
        y, weights : ndarray of shape (n_samples,)
            Response and sample weights.

        Returns
        -------
        float
            By default the weighted average of y.
        """
        return float(np.average(y, weights=weights))

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        """Compute values whose average is roughly the best constant ``phi``.

        Parameters
        ----------
        y, mu : ndarray of shape (n_samples,)
            Response and location.

        Returns
        -------
        ndarray of shape (n_samples,)
            By default the squared score of ``mu`` over its information, at ``phi = 1``.
        """
        terms = self.likelihood_terms(y, mu, np.ones_like(y))
        if terms.expected is None:
            curvature = self.likelihood_terms(mu, mu, np.ones_like(y)).observed[0]
            return (y - mu) ** 2 * np.abs(curvature)
        return terms.score[0] ** 2 / terms.expected[0]

    def initial_shape(self, y: Floats, weights: Floats) -> list[float]:
        """Choose the constant linear predictor at which each shape parameter starts.

        Parameters
        ----------
        y, weights : ndarray of shape (n_samples,)
            Response and sample weights.

        Returns
        -------
        list of float
            By default the link of each parameter's ``start``.
        """
        return [float(parameter.link(parameter.start)) for parameter in self.shape_parameters]

    # The following methods give the link of the mean.

    def make_link(self, name: str, y: Floats, weights: Floats) -> Link:
        """Build the link of the mean.

        Parameters
        ----------
        name : str
            One of ``links``.
        y, weights : ndarray of shape (n_samples,)
            Response and sample weights, for a link that depends on the training data.

        Returns
        -------
        Link
            A link with that ``name``. By default it is the built-in one.
        """
        if name not in LINKS:
            raise ValueError(
                f"{type(self).__name__}.links has {name!r}, which is none of the built-in links "
                f"({', '.join(LINKS)}). Write make_link, and return a Link for that name."
            )
        return LINKS[name]

    def condense_response(self, y: Floats, weights: Floats) -> tuple[float, float]:
        """Reduce a partition of rows in Dask to one row, for :meth:`make_link`.

        Parameters
        ----------
        y, weights : ndarray of shape (n_samples,)
            The partition's response and sample weights.

        Returns
        -------
        y, weight : float
            A row that affects the link as all of these do. By default :meth:`initial_mu` and
            the total weight.
        """
        return self.initial_mu(y, weights), float(weights.sum())

    # The following methods give the residuals.

    def pearson_residuals(self, y: Floats, mu: Floats, phi: Floats, var_weights: PerRow) -> Floats:
        """Compute Pearson's residuals.

        Parameters
        ----------
        y, mu, phi, var_weights : ndarray of shape (n_samples,)
            Response, location, dispersion, and the number of units that each y averages.

        Returns
        -------
        ndarray of shape (n_samples,)
            By default y less :meth:`mean`, over the standard deviation of :meth:`distribution`.
        """
        law = self.row_distribution(mu, phi, var_weights)
        return (law.unwrap(y) - self.mean(mu, phi)) / law.std()

    def deviance_residuals(self, y: Floats, mu: Floats, phi: Floats) -> Floats:
        """Compute the deviance residuals.

        Parameters
        ----------
        y, mu, phi : ndarray of shape (n_samples,)
            Response, location and dispersion.

        Returns
        -------
        ndarray of shape (n_samples,)
            By default the root of twice :meth:`half_scaled_deviance`, with the score's sign.
        """
        terms = self.likelihood_terms(y, mu, phi)
        return np.sign(terms.score[0]) * np.sqrt(2 * self.half_scaled_deviance(y, mu, phi, terms))

    def half_scaled_deviance(
        self, y: Floats, mu: Floats, phi: Floats, terms: LikelihoodTerms
    ) -> Floats:
        """Compute how far each row's log-likelihood is below its maximum over ``mu``.

        Parameters
        ----------
        y, mu, phi : ndarray of shape (n_samples,)
            Response, location and dispersion.
        terms : LikelihoodTerms
            The result of :meth:`likelihood_terms` at these values.

        Returns
        -------
        ndarray of shape (n_samples,)
            By default the difference from the log-likelihood at :meth:`best_mu`.
        """
        saturated = self.likelihood_terms(y, self.best_mu(y, phi), phi)
        return np.maximum(saturated.value - terms.value, 0)

    def best_mu(self, y: Floats, phi: Floats) -> Floats:
        """Find the ``mu`` under which each y is most likely.

        Parameters
        ----------
        y, phi : ndarray of shape (n_samples,)
            Response and dispersion.

        Returns
        -------
        ndarray of shape (n_samples,)
            By default y, moved inside the range of ``mu``.
        """
        return (self.mu_range or self.response_range).clip_inside(y)

    # The following methods serve the tests of nested models.

    def special_cases(self) -> Iterable[tuple["Family", bool]]:
        """List the families that this one becomes at particular values of its parameters.

        Returns
        -------
        iterable of (Family, bool)
            Each family, and whether that value is at a boundary of the parameter's range, as
            ``df = inf`` is. By default there are none.
        """
        return ()

    def includes_family(self, other: "Family") -> bool:
        """Tell whether another family is this one, perhaps with some shape parameters held.

        Parameters
        ----------
        other : Family
            The family of the reduced model.

        Returns
        -------
        bool
            By default, whether the class and the constructor's arguments are the same.
        """
        return type(self) is type(other) and are_equal(self.get_params(), other.get_params())

    def for_dispersion_tests(self, y: Floats, var_weights: PerRow) -> Self:
        """Choose the family under which to test the dispersion.

        Parameters
        ----------
        y, var_weights : ndarray of shape (n_samples,)
            Response, and the number of units that each y averages, which may be one number.

        Returns
        -------
        Family
            By default this one.
        """
        return self

    @property
    def is_quasi_likelihood(self) -> bool:
        """Whether ``phi`` estimates the mean deviance, which need not be the scores' variance.

        Likelihood-ratio statistics are then rescaled by Pearson's statistic. By default False.
        """
        return False

    def with_true_density(self) -> Self:
        """Normalise a quasi-likelihood, as :class:`ZeroInflated` needs of its base.

        Returns
        -------
        Family
            The form of this family whose density sums to 1. By default this one.
        """
        return self

    # The following methods serve robust fits.

    def score_form(self, mu: Floats, phi: Floats) -> ScoreForm | None:
        """Describe the distribution of the standardised scores, which allows a robust fit.

        The family must also give the expected information, and have no shape parameters.

        Parameters
        ----------
        mu, phi : ndarray of shape (n_samples,)
            Location and dispersion.

        Returns
        -------
        ScoreForm or None
            By default None, and a robust fit refuses the family.
        """
        return None

    def for_robust_scores(self) -> Self:
        """Choose the family whose scores a robust fit weights and recentres.

        Returns
        -------
        Family
            By default this one.
        """
        return self

    def is_too_dispersed(self, mu: Floats, phi: Floats) -> Mask:
        """Find the rows whose ``phi`` is so large that ``mu`` no longer describes y.

        Parameters
        ----------
        mu, phi : ndarray of shape (n_samples,)
            Location and dispersion.

        Returns
        -------
        ndarray of bool
            By default no row. A robust fit gives up once most rows are such.
        """
        return np.zeros(mu.size, dtype=bool)

    def mean_gap(self, mu: Floats, phi: Floats, weights: Floats) -> float:
        """Measure how far :meth:`mean` is from the mean of :meth:`distribution`.

        Parameters
        ----------
        mu, phi, weights : ndarray of shape (n_samples,)
            Location, dispersion and sample weights.

        Returns
        -------
        float
            The average distance, as a share of the mean. By default 0.
        """
        return 0.0

    # The following methods are called by the estimators, and are seldom overridden.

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
            np.ravel(array).astype(float) for array in arrays
        )
        self.check_response(response)
        family = self.with_var_weights(var_weights).with_shape(shape)
        value = family.likelihood_terms(response, location, dispersion / var_weights).value
        return np.reshape(value + self.log_constant(response, var_weights), arrays[0].shape)

    def row_distribution(self, mu: Floats, phi: Floats, var_weights: PerRow) -> Distribution:
        """Call :meth:`distribution`, and wrap its result if that is one of SciPy's.

        Parameters
        ----------
        mu, phi, var_weights : ndarray of shape (n_samples,)
            Location, dispersion, and the number of units, which may be one number.

        Returns
        -------
        Distribution
            One distribution per row.
        """
        law = self.distribution(mu, phi, np.broadcast_to(var_weights, mu.shape))
        return law if isinstance(law, Distribution) else from_frozen(law)

    def typical_distribution(self) -> Distribution:
        """Build one row's distribution, to tell whether y is continuous, a count or an angle.

        Returns
        -------
        Distribution
            At ``phi = 1``, the starts of the shape parameters, and the ``mu`` nearest to 0.5.
        """
        ones = np.ones(1)
        mu = inner_point(self.mu_range or self.response_range) * ones
        family = self.with_shape([parameter.start * ones for parameter in self.shape_parameters])
        return family.with_var_weights(ones).row_distribution(mu, ones, ones)

    @property
    def mean_is_mu(self) -> bool:
        """Whether :meth:`mean` returns ``mu``. By default, whether it is not overridden."""
        return type(self).mean is Family.mean

    def boundaries_to(self, other: "Family") -> int | None:
        """Count the parameters that are at a boundary where this family becomes another.

        Parameters
        ----------
        other : Family
            The family of the reduced model.

        Returns
        -------
        int or None
            None if no chain of :meth:`special_cases` leads to that family.
        """
        if self.includes_family(other):
            return 0
        for case, is_boundary in self.special_cases():
            n_boundaries = case.boundaries_to(other)
            if n_boundaries is not None:
                return n_boundaries + is_boundary
        return None

    def with_var_weights(self, var_weights: PerRow) -> Self:
        """Give the family the ``var_weights`` of the rows that it is about to evaluate.

        Parameters
        ----------
        var_weights : ndarray of shape (n_samples,) or float
            The number of units that each y averages.

        Returns
        -------
        Family
            A copy with ``row_var_weights`` set, or this family if it does not need them.
        """
        if not self.needs_var_weights:
            return self
        family = copy.copy(self)
        family.row_var_weights = var_weights
        return family

    def with_shape(self, values: Sequence[PerRow]) -> Self:
        """Give the family the values of its shape parameters.

        Parameters
        ----------
        values : sequence of ndarray or float
            One entry for each of ``shape_parameters``.

        Returns
        -------
        Family
            A copy that holds each entry in the attribute of the parameter's name.
        """
        if not values:
            return self
        family = copy.copy(self)
        for parameter, value in zip(self.shape_parameters, values, strict=True):
            setattr(family, parameter.name, value)
        return family

    def shape_values(self) -> list[Any]:
        """Read the values that :meth:`with_shape` set, or raise a ValueError if one is missing.

        Returns
        -------
        list of ndarray or float
            One entry for each of ``shape_parameters``.
        """
        return parameter_values(self, self.shape_parameters)

    # The following hooks are needed by few families.

    def estimating(self, names: Collection[str]) -> Self:
        """Free the shape parameters that the constructor holds, but ``shape_features`` names.

        Parameters
        ----------
        names : collection of str
            The parameters to estimate. Names that the family does not have are ignored.

        Returns
        -------
        Family
            A family with those among its ``shape_parameters``. By default this one.
        """
        return self

    def shape_from_predictors(self, predictors: Sequence[Floats]) -> list[Floats]:
        """Compute the shape parameters from their linear predictors.

        Parameters
        ----------
        predictors : sequence of ndarray
            One entry for each of ``shape_parameters``.

        Returns
        -------
        list of ndarray
            By default the inverse link of each predictor on its own.
        """
        pairs = zip(self.shape_parameters, predictors, strict=True)
        return [parameter.link.inverse(predictor) for parameter, predictor in pairs]

    def expected_information(self, mu: Floats, phi: Floats) -> tuple[PerRow, ...]:
        """Compute the expected information, for standard errors and intervals.

        Parameters
        ----------
        mu, phi : ndarray of shape (n_samples,)
            Location and dispersion.

        Returns
        -------
        tuple
            The upper triangle, row by row. By default it is that of :meth:`likelihood_terms`, or
            failing that a Gauss-Hermite quadrature over :meth:`distribution`.
        """
        expected = self.likelihood_terms(mu, mu, phi).expected
        if expected is not None:
            return expected
        law = self.row_distribution(mu, phi, self.row_var_weights)
        total = np.zeros(1)
        for node, mass in zip(_NODES, _MASSES / _MASSES.sum(), strict=True):
            y = law.at_normal_score(np.full((1, 1), node))[0]
            score = self.likelihood_terms(y, mu, phi).score
            total = total + mass * np.array(np.broadcast_arrays(*score_products(score)))
        return tuple(total)

    def barrier_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms | None:
        """Compute a barrier that stops ``mu`` or ``phi`` where the likelihood goes flat.

        Parameters
        ----------
        y, mu, phi : ndarray of shape (n_samples,)
            Response, location and dispersion.

        Returns
        -------
        LikelihoodTerms or None
            Terms to add to the log-likelihood, with their ``expected`` information. None, the
            default, if no row has reached the barrier.
        """
        return None

    def says_nothing_of_mu(self, y: Floats) -> Mask:
        """Find the rows whose likelihood depends on neither ``mu`` nor ``phi``.

        Parameters
        ----------
        y : ndarray of shape (n_samples,)
            Response.

        Returns
        -------
        ndarray of bool
            By default no row. The zeros of a zero-adjusted family are such rows.
        """
        return np.zeros(y.size, dtype=bool)


# The built-in families share the following helpers. They are functions and not methods, so that
# they cannot clash with a private attribute of a user's subclass.


def parameter_values(family: Family, parameters: Sequence[ShapeParameter]) -> list[Any]:
    """Return the family's values of some shape parameters, all of which must be set."""
    for parameter in parameters:
        if getattr(family, parameter.name, None) is None:
            raise ValueError(
                f"This {type(family).__name__} has no value of {parameter.name}. Set that "
                "attribute, or use a fitted estimator's predict_distribution."
            )
    return [getattr(family, parameter.name) for parameter in parameters]


def log_density_function(
    family: Family, mu: Floats, phi: Floats, var_weights: Floats
) -> Callable[[Floats], Floats]:
    """Return the log-density as a function of y. ``phi`` is already divided by the weights."""
    return partial(family.log_density, mu=mu, phi=phi * var_weights, var_weights=var_weights)


def cubic_barrier(depth: Floats, along: tuple[PerRow, PerRow], height: float) -> LikelihoodTerms:
    """Return ``-height * depth**3``, where ``along`` has the depth's slopes in mu and log(phi)."""
    slope = -3 * height * depth**2
    curvature = tuple(6 * height * depth * product for product in score_products(along))
    return LikelihoodTerms(
        -height * depth**3, (slope * along[0], slope * along[1]), curvature, curvature
    )

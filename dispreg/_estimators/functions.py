"""Public functions on fitted models, which may be wrapped in pipelines and searches."""

from typing import Any

import numpy as np

from dispreg._data.partitions import is_dask
from dispreg._distributions.base import Distribution
from dispreg._estimators.auto import AutoDispersionRegressor
from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.wrappers import unwrap
from dispreg._fitting.comparison import compare_nested
from dispreg._fitting.debiasing import debias
from dispreg._inference.comparison import NestedTestResult
from dispreg._inference.effect_table import EffectTable
from dispreg._typing import Floats


def predict_distribution(
    model: Any, X: Any, *, parameter_uncertainty: bool = False, random_effects: bool = True
) -> Distribution:
    """Predict the distribution of y through any nesting of pipelines and searches.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a ``Pipeline``, search or ``TransformedTargetRegressor``
        that ends in one.
    X : array-like or data frame
        The input of ``model``.
    parameter_uncertainty : bool, default=False
        Allow for the error in the estimates.
    random_effects : bool, default=True
        False sets every random effect to zero.

    Returns
    -------
    Distribution
        One object for all rows.
    """
    inner = unwrap(model, X)
    law = inner.estimator.predict_distribution(
        inner.X, parameter_uncertainty=parameter_uncertainty, random_effects=random_effects
    )
    return inner.outer_distribution(law)


def predict_interval(
    model: Any,
    X: Any,
    coverage: float = 0.95,
    *,
    parameter_uncertainty: bool = True,
    random_effects: bool = True,
) -> Floats:
    """Predict intervals for y through any nesting of pipelines and searches.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a ``Pipeline``, search or ``TransformedTargetRegressor``
        that ends in one.
    X : array-like or data frame
        The input of ``model``.
    coverage : float, default=0.95
        The probability that an interval holds y.
    parameter_uncertainty : bool, default=True
        Allow for the error in the estimates.
    random_effects : bool, default=True
        False sets every random effect to zero.

    Returns
    -------
    ndarray of shape (n_samples, 2)
        The ends.
    """
    inner = unwrap(model, X)
    ends = inner.estimator.predict_interval(
        inner.X,
        coverage,
        parameter_uncertainty=parameter_uncertainty,
        random_effects=random_effects,
    )
    return inner.outer_interval(ends)


def nested_test(
    reduced: Any, full: Any, X: Any, y: Any, sample_weight: Any = None
) -> NestedTestResult:
    """Test a model against a larger one by their likelihood ratio.

    Each model's columns are refitted to (X, y) by maximum likelihood, so shrinkage and REML do
    not enter. The double families' tests are corrected for small counts. Two robust models get the
    quasi-deviance test instead, both under the full model's leverage weights. The p-value does
    not allow for any selection of those columns.

    Parameters
    ----------
    reduced, full : estimator
        Fitted models. ``dispersion_features=[]`` in the first tests for any dispersion effect,
        and ``fixed_dispersion=1`` tests whether phi is 1. The first's family may be a special case
        of the second's, such as the Poisson of the zero-inflated Poisson; the p-value then allows
        for a parameter on its boundary.
    X : array-like or data frame
        The data that both were fitted to.
    y : array-like of shape (n_samples,)
        The response.
    sample_weight : array-like of shape (n_samples,), default=None
        How many times each row occurs.

    Returns
    -------
    NestedTestResult
        A named tuple of ``statistic``, ``df`` and ``p_value``.

    Raises
    ------
    ValueError
        If ``reduced`` is not a special case of ``full``.
    """
    refittables = []
    for inner in (unwrap(reduced, X), unwrap(full, X)):
        if not isinstance(inner.estimator, DispersionRegressor):
            raise ValueError("nested_test compares single models, and a ModelAverage is none.")
        data = inner.observations(inner.inner_y(y), sample_weight)
        refittables.append(inner.estimator._refittable(data))
    if not np.allclose(refittables[0].data.y, refittables[1].data.y, rtol=1e-12, atol=0):
        raise ValueError("The models are not nested: they transform y differently.")
    return compare_nested(*refittables)


def debias_estimator(
    model: Any, X: Any, y: Any, sample_weight: Any, groups: Any, coverage: float
) -> EffectTable:
    """Find the estimator behind ``effects.debiased``, and refuse those that it cannot refit."""
    if is_dask(X):
        raise TypeError(
            "X is in Dask, but debiased needs its rows in memory. Pass X.compute() and y.compute()."
        )
    inner = unwrap(model, X)
    estimator = inner.estimator
    if not isinstance(estimator, DispersionRegressor):
        raise ValueError(
            "debiased needs a single selection, and a ModelAverage has many. Fit the estimator "
            "that it wraps, and pass that."
        )
    if isinstance(estimator, AutoDispersionRegressor):
        raise ValueError(
            "debiased cannot allow for the choices of an AutoDispersionRegressor, which include "
            "the family and the form of each term. Fit a JointMeanDispersionRegressor with the "
            "family and the candidates that you want, and pass that."
        )
    inner_y = inner.inner_y(y)
    # Reading the observations checks that X has the columns of the fit, in their order.
    inner.observations(inner_y, sample_weight)
    spec = estimator._specification()
    scores = estimator._fitted_scores()
    return debias(spec, inner.model, scores, inner.X, inner_y, sample_weight, groups, coverage)

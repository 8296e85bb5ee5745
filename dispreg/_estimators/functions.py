"""Public functions on fitted models, which may be wrapped in pipelines and searches."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from dispreg._distributions.base import Distribution
from dispreg._estimators.base import DispersionRegressor
from dispreg._inference.comparison import NestedTestResult
from dispreg._typing import Floats


def unwrap(model: Any, X: Any = None) -> tuple[DispersionRegressor, Any]:
    """The fitted dispreg estimator inside a model, and X as it reaches that estimator."""
    while not isinstance(model, DispersionRegressor):
        if isinstance(model, Pipeline):
            if X is not None and len(model) > 1:
                X = model[:-1].transform(X)
            model = model[-1]
        elif isinstance(model, FrozenEstimator):
            model = model.estimator
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            raise ValueError(
                "model must be a fitted dispreg estimator, or a Pipeline or refitted search that "
                f"ends in one; got {type(model).__name__}."
            )
    check_is_fitted(model)
    return model, X


def predict_distribution(model: Any, X: Any) -> Distribution:
    """Predict the distribution of y through any nesting of pipelines and searches.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a ``Pipeline`` or search that ends in one.
    X : array-like or data frame
        The input of ``model``.

    Returns
    -------
    Distribution
        One object for all rows.
    """
    estimator, X = unwrap(model, X)
    return estimator.predict_distribution(X)


def predict_interval(
    model: Any, X: Any, coverage: float = 0.95, *, parameter_uncertainty: bool = True
) -> Floats:
    """Predict intervals for y through any nesting of pipelines and searches.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a ``Pipeline`` or search that ends in one.
    X : array-like or data frame
        The input of ``model``.
    coverage : float, default=0.95
        The probability that an interval holds y.
    parameter_uncertainty : bool, default=True
        Allow for the error in the estimates.

    Returns
    -------
    ndarray of shape (n_samples, 2)
        The ends.
    """
    estimator, X = unwrap(model, X)
    return estimator.predict_interval(X, coverage, parameter_uncertainty=parameter_uncertainty)


def nested_test(
    reduced: Any, full: Any, X: Any, y: Any, sample_weight: Any = None
) -> NestedTestResult:
    """Test a model against a larger one by their likelihood ratio.

    Each model's columns are refitted to (X, y) by maximum likelihood, so shrinkage and REML do
    not enter. Two robust models get the quasi-deviance test instead, both under the full
    model's leverage weights. The p-value does not allow for any selection of those columns.

    Parameters
    ----------
    reduced, full : estimator
        Fitted models. ``dispersion_features=[]`` in the first tests for any dispersion effect,
        and ``fixed_dispersion=1`` tests whether phi is 1.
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
    (small, small_X), (large, large_X) = unwrap(reduced, X), unwrap(full, X)
    problem = small._problem(small_X, y, sample_weight)[0]
    return large._test_against(small, problem, large_X, y, sample_weight)

"""What the columns do to y, with intervals, for any fitted model or a pipeline around one."""

from typing import Any

from dispreg._checks import OPEN_UNIT, check_number
from dispreg._estimators.functions import debias_estimator
from dispreg._inference.effect_table import EffectTable

__all__ = ["debiased"]


def debiased(
    model: Any,
    X: Any,
    y: Any,
    sample_weight: Any = None,
    groups: Any = None,
    *,
    coverage: float = 0.95,
) -> EffectTable:
    """Give every linear candidate, kept or dropped, an interval that allows for the selection.

    The method is double selection. Each term is refitted without a penalty, beside the terms that
    the model kept and the candidates of its part that predict it. The refits use REML, unless the
    model is robust or has a fixed dispersion, and their errors follow the model's ``cov_type``.

    Parameters
    ----------
    model : estimator
        A fitted ``JointMeanDispersionRegressor``, ``SmoothICRegressor`` or ``RobustDERegressor``,
        or a ``Pipeline``, search or ``TransformedTargetRegressor`` that ends in one. The
        coefficients are those of the columns and the y that reach the estimator.
    X : array-like or data frame of shape (n_samples, n_features)
        The training data, in memory.
    y : array-like of shape (n_samples,)
        The response.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights that were given to ``fit``.
    groups : array-like of shape (n_samples,), default=None
        Each row's cluster, for ``cov_type="cluster"``.
    coverage : float, default=0.95
        The confidence level of each interval.

    Returns
    -------
    EffectTable
        Prints as text, and shows as HTML in a notebook. Its ``to_frame()`` is indexed by ``part``
        and ``term``, and has ``estimate``, ``std_error``, ``ci_lower``, ``ci_upper``, ``p_value``
        and ``kept``. Intercepts, smooth terms and random effects have no rows. A coefficient that
        is aliased, or whose refit fails, is NaN and is named in a warning.

    Examples
    --------
    Selection drops the weak second column, whose slope is 0.1.

    >>> import numpy as np
    >>> from dispreg import JointMeanDispersionRegressor, effects
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 5))
    >>> y = X[:, 0] + 0.1 * X[:, 1] + rng.normal(size=200)
    >>> model = JointMeanDispersionRegressor().fit(X, y)
    >>> float(model.coef_[1])
    0.0
    >>> row = effects.debiased(model, X, y).to_frame().loc["mean", "x1"]
    >>> print(f"{row.ci_lower:.2f} to {row.ci_upper:.2f}")
    -0.12 to 0.17
    """
    level = check_number("coverage", coverage, OPEN_UNIT)
    return debias_estimator(model, X, y, sample_weight, groups, level)

"""What the columns do to y, with intervals, for any fitted model or a pipeline around one."""

from typing import Any

from dispreg._checks import OPEN_UNIT, check_flag, check_integer, check_number
from dispreg._effects.marginal import Margins, read_inputs
from dispreg._effects.means import MarginalMeans
from dispreg._effects.relativities import tabulate_relativities
from dispreg._estimators.functions import debias_estimator
from dispreg._inference.effect_table import EffectTable

__all__ = ["debiased", "marginal_effects", "marginal_means", "relativities"]


def marginal_effects(
    model: Any,
    X: Any,
    columns: Any = None,
    *,
    quantity: Any = "mean",
    by: Any = None,
    sample_weight: Any = None,
    coverage: float = 0.95,
    random_effects: bool = True,
) -> EffectTable:
    """Measure what each column does to y, in y's units, on average over the rows of X.

    A number gets its average slope. A category, or a column of 0 and 1, gets each level's average
    change from the reference level. The effect follows the column through every term of every
    part, and through any pipeline.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a ``Pipeline``, search or ``TransformedTargetRegressor``
        that ends in one.
    X : array-like or data frame of shape (n_samples, n_features)
        The rows to average over, as the input of ``model``. They are usually the training rows.
    columns : str, int or list of them, default=None
        The columns of X, by name or position. None takes every column of a term that the model
        kept, except the groups of random effects.
    quantity : str or tuple, default="mean"
        What the effect is on: "mean" (what ``predict`` gives), "std", "variance", a key of
        ``predict_parameters``, ``("quantile", 0.9)``, or ``("exceeds", 1000)`` for the chance of
        a larger y.
    by : str, int or list of them, default=None
        Columns of X whose values divide the rows into groups. Each group gets its own averages.
    sample_weight : array-like of shape (n_samples,), default=None
        Each row's weight in the averages.
    coverage : float, default=0.95
        The confidence level of each interval.
    random_effects : bool, default=True
        False sets every random effect to zero. X then needs no grouping column.

    Returns
    -------
    EffectTable
        Prints as text, and shows as HTML in a notebook. Its ``to_frame()`` is indexed by
        ``column``, ``contrast`` and any ``by`` columns. It has ``estimate``, ``std_error``,
        ``ci_lower``, ``ci_upper`` and ``p_value``.

    Examples
    --------
    The second column leaves the mean alone. It widens y, and so it raises the 90% quantile.

    >>> import numpy as np
    >>> from dispreg import JointMeanDispersionRegressor, effects
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(2000, 2))
    >>> y = rng.normal(2 * X[:, 0], 1 + X[:, 1])
    >>> model = JointMeanDispersionRegressor().fit(X, y)
    >>> table = effects.marginal_effects(model, X, quantity=("quantile", 0.9))
    >>> table.to_frame().estimate.round(1).tolist()
    [1.9, 1.2]
    """
    level = check_number("coverage", coverage, OPEN_UNIT)
    has_effects = check_flag("random_effects", random_effects)
    inputs, weights = read_inputs(model, X, sample_weight, has_effects)
    return Margins(inputs, weights, quantity, by).effects(columns, level)


def marginal_means(
    model: Any,
    X: Any,
    column: str | int,
    *,
    values: Any = None,
    quantity: Any = "mean",
    by: Any = None,
    sample_weight: Any = None,
    coverage: float = 0.95,
    random_effects: bool = True,
) -> MarginalMeans:
    """Average the predictions for the rows of X, with one column set to each of its values in turn.

    The other columns keep their values, so the means differ only by that column's effect.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a ``Pipeline``, search or ``TransformedTargetRegressor``
        that ends in one.
    X : array-like or data frame of shape (n_samples, n_features)
        The rows to average over, as the input of ``model``. They are usually the training rows.
    column : str or int
        The column to set, by name or position.
    values : list, default=None
        The values to set it to. None takes every level of a category, and every value of a number
        that has at most 12. Any other number is set to its 10, 25, 50, 75 and 90% quantiles.
    quantity : str or tuple, default="mean"
        What is averaged, as in :func:`marginal_effects`.
    by : str, int or list of them, default=None
        Columns of X whose values divide the rows into groups. Each group gets its own averages.
    sample_weight : array-like of shape (n_samples,), default=None
        Each row's weight in the averages.
    coverage : float, default=0.95
        The confidence level of each interval.
    random_effects : bool, default=True
        False sets every random effect to zero. X then needs no grouping column.

    Returns
    -------
    MarginalMeans
        A table, whose ``to_frame()`` is indexed by any ``by`` columns and by the column's values.
        It has ``estimate``, ``std_error``, ``ci_lower`` and ``ci_upper``. Its
        ``contrasts("pairwise")`` compares every pair of means, with Tukey's adjustment, and its
        ``contrasts("reference")`` compares each with the first. Both take ``ratio=True``.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from dispreg import JointMeanDispersionRegressor, effects
    >>> X = pd.DataFrame({"site": np.repeat(["bay", "coast", "hills"], 400)})
    >>> y = np.random.default_rng(0).poisson(np.repeat([2, 4, 8], 400))
    >>> model = JointMeanDispersionRegressor("poisson").fit(X, y)
    >>> means = effects.marginal_means(model, X, "site")
    >>> means.to_frame().estimate.round().to_dict()
    {'bay': 2.0, 'coast': 4.0, 'hills': 8.0}
    >>> means.contrasts("reference", ratio=True).to_frame().estimate.round().to_dict()
    {'coast / bay': 2.0, 'hills / bay': 4.0}
    """
    level = check_number("coverage", coverage, OPEN_UNIT)
    has_effects = check_flag("random_effects", random_effects)
    inputs, weights = read_inputs(model, X, sample_weight, has_effects)
    return Margins(inputs, weights, quantity, by).means(column, values, level)


def relativities(
    model: Any,
    X: Any,
    *,
    part: str = "mean",
    base: Any = "reference",
    n_bands: int = 10,
    sample_weight: Any = None,
    coverage: float = 0.95,
) -> EffectTable:
    """Write a part of the model as a tariff: a base value, and a factor for each term's levels.

    The part needs a log link, or a logit link, under which the factors are odds ratios.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a ``Pipeline`` or search that ends in one.
    X : array-like or data frame of shape (n_samples, n_features)
        The input of ``model``. Its rows give each level's weight, and the bands of each number.
    part : str, default="mean"
        "mean", "dispersion", or the name of a shape parameter.
    base : {"reference", "largest"} or dict, default="reference"
        The level of each column whose relativity is 1. "reference" is a category's reference
        level, and the band that holds a number's median. "largest" is the level with the most
        weight. A dict gives the level or the number for some columns.
    n_bands : int, default=10
        A number is cut into this many bands of equal weight, unless it has at most 12 values.
    sample_weight : array-like of shape (n_samples,), default=None
        How many times each row occurs.
    coverage : float, default=0.95
        The confidence level of each interval.

    Returns
    -------
    EffectTable
        Its ``to_frame()`` is indexed by ``term`` and ``level``, and begins with the base value. It
        has ``estimate``, ``std_error``, ``ci_lower``, ``ci_upper``, ``p_value`` and ``weight``. The
        weight is the exposure if the model has an offset or ``var_weights``, and otherwise the
        number of rows. The column ``at`` has the value at which a band is evaluated.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from dispreg import JointMeanDispersionRegressor, effects
    >>> X = pd.DataFrame({"body": np.repeat(["coupe", "sedan", "van"], [4000, 9000, 5000])})
    >>> y = np.random.default_rng(0).poisson(np.repeat([0.6, 0.4, 0.2], [4000, 9000, 5000]))
    >>> model = JointMeanDispersionRegressor("poisson").fit(X, y)
    >>> tariff = effects.relativities(model, X, base="largest").to_frame()
    >>> tariff.loc["body"].estimate.round(1).to_dict()
    {'coupe': 1.5, 'sedan': 1.0, 'van': 0.5}
    """
    level = check_number("coverage", coverage, OPEN_UNIT)
    n_bands = check_integer("n_bands", n_bands, 2)
    inputs, weights = read_inputs(model, X, sample_weight, random_effects=True)
    return tabulate_relativities(inputs, weights, part, base, n_bands, level)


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

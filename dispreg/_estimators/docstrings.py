"""The docstring entries that the estimators share."""

import inspect
import textwrap
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_ENTRIES = {
    "family": """
    family : str or Family, default="normal"
        An instance, or a name. For a real y: "normal", "student_t", "sinh_arcsinh". Positive:
        "gamma", "inverse_gaussian", "lognormal", "lognormal_mean", "weibull", "box_cox_normal",
        "box_cox_t". With zeros: "tweedie", "zero_adjusted_gamma". Counts: "poisson",
        "double_poisson", "negative_binomial", "zero_inflated_poisson",
        "zero_inflated_negative_binomial". Proportions of counts: "binomial", "double_binomial",
        "beta_binomial". Other proportions: "beta", "simplex", "inflated_beta". Angles: "von_mises".
    """,
    "shape": """
    shape_features : dict, default=None
        From the name of a shape parameter, such as "df" or "zero", to its candidates, in the form
        of ``dispersion_features``. One that is not named keeps the value given to the family, or
        without any is an estimated constant.
    censored : bool, default=False
        Take y as two columns, lower and upper: equal where y is exact, and infinite where it is
        open. The family must be continuous.
    """,
    "shape_factors": """
    shape_penalty_factor : dict, default=None
        From the name of a shape parameter to such a dict.
    """,
    "reml": """
    reml : bool, default=False
        Once the columns are chosen, fit the dispersion with allowance for the mean's leverages.
    """,
    "smoothing": """
    smoothing : {"auto", "reml", "gcv", "bic"}, default="auto"
        What chooses the smoothing of each ``Spline`` that does not fix its own. "auto" is REML,
        with an allowance for a tail of y that is longer or shorter than the family's.
    """,
    "model": """
    mean_link : str, default="auto"
        "identity", "log", "inverse", "sqrt", "logit", "probit" or "cloglog", as far as the family
        allows. "auto" is the family's usual link.
    dispersion_link : {"log", "identity", "inverse", "sqrt"}, default="log"
        The link of ``phi``.
    mean_features, dispersion_features : formula or column selection, default=None
        Each part's candidates. A string that is no column's name is the right side of a formula in
        R's notation, such as ``"log(x) * g + s(age) + (1 | site)"``. A selection is names,
        positions, a mask, a slice, or a callable that returns one of these from X. A list may hold
        terms: ``Spline``, ``Interaction`` or ``"a:b"``, ``Surface`` and ``RandomEffect``. None is
        every column but those of the offset, ``var_weights`` and the groups of random effects.
        ``[]`` or ``"~ 1"`` is the intercept alone.
    categorical_features : column selection or dict, default=None
        Columns to treat as categories whatever they hold. Text and categorical types need no entry.
        A dict, such as ``{"body": "sedan"}``, also names each column's reference level.
    unseen_level : {"error", "reference"}, default="error"
        What a level that the fit never saw does in new data.
    missing : {"error", "indicator"}, default="error"
        With "indicator" a missing category is a level, and a missing number has an effect of its
        own. In a column that had none at fit, it counts as the commonest level or as the mean.
    fit_intercept : bool, default=True
        Whether the mean has an intercept. A formula's ``- 1`` also removes it, in any part.
    fixed_dispersion : float, default=None
        Hold ``phi`` at this value, as in an ordinary GLM. ``dispersion_features`` is then unused.
    offset : str or int, default=None
        A column of X to add to the mean's linear predictor, beside any ``offset()`` in its formula.
    var_weights : str, int or float, default=None
        How many units each y averages, which divides its variance. A name or an integer is a
        column of X; a float holds for every row.
    weight_type : {"frequency", "sampling"}, default="frequency"
        What ``sample_weight`` means: how many times each row occurs, or a survey or importance
        weight. Sampling weights may have any scale. The criteria then use the effective sample
        size, and the standard errors are a sandwich.
    """,
    "iteration": """
    max_iter : int, default=200
        The most Newton steps for one set of columns, those of smoothing and REML included.
    tol : float, default=1e-7
        A fit has converged when its step is below ``tol * sqrt(n)`` standard errors.
    verbose : int, default=0
        Print progress, with the time left.
    """,
    "attributes": """
    coef_, dispersion_coef_ : ndarray of shape (n_coefficients,)
        The coefficients, in the units and order of X; exactly 0 where unused or dropped.
        A spline or a categorical column expands in place. The columns that formulas compute follow
        those of X, and other terms come last.
    intercept_, dispersion_intercept_ : float
        The intercepts. With ``fixed_dispersion``, the second is its logarithm.
    shape_coef_, shape_intercept_, shape_coef_se_, shape_intercept_se_ : dict
        The same for each estimated shape parameter, by its name; so too ``shape_coef_names_`` and
        ``shape_support_``.
    coef_names_, dispersion_coef_names_ : ndarray of str
        The coefficients' labels.
    coef_se_, dispersion_coef_se_ : ndarray of shape (n_coefficients,)
        Standard errors; 0 for a column that is not in the model.
    intercept_se_, dispersion_intercept_se_ : float
        Standard errors of the intercepts.
    mean_support_, dispersion_support_ : ndarray of bool of shape (n_features,)
        Which columns of X are in each part, as they are or in a computed term.
    mean_edf_, dispersion_edf_ : ndarray of shape (n_features,)
        Each column's effective degrees of freedom.
    mean_smoothing_, dispersion_smoothing_ : ndarray of shape (n_features,)
        The smoothing of each column's spline; 0 where there is none.
    feature_importances_ : ndarray of shape (n_features,)
        Each column's share of the effects on all parts, measured in standard errors.
    log_likelihood_, aic_, bic_ : float
        The full log-likelihood and its criteria, which count the estimated intercepts.
    converged_ : bool
        False if a ``ConvergenceWarning`` was raised.
    n_iter_ : int
        The Newton steps of the final fit.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had any.
    """,
    "tuning": """
    lambda_mean, lambda_dispersion : "auto", float or sequence of float, default="auto"
        Each part's penalty strength. A number fixes it, and a sequence is the grid to search.
    criterion : {"auto", "ebic", "bic", "aic", "cv"}, default="auto"
        What chooses the lambdas. "auto" is EBIC, with allowances for a category of many levels and
        for a tail of y that is not the family's. "cv" is the held-out log-likelihood.
    ebic_gamma : "auto" or float, default="auto"
        EBIC charges ``log(n) + 2 * ebic_gamma * log(P)`` per coefficient, for P candidates in
        both parts. "auto" is ``max(0, 1 - log(n) / (2 * log(P)))``.
    cv : int, splitter or iterable of splits, default=None
        The splits for ``criterion="cv"``. An integer gives that many unshuffled folds, which keep
        ``groups`` whole; None gives 5.
    refit : bool, default=True
        Refit the chosen columns without the penalty. Ridge drops no column and is not refitted.
    """,
    "factors": """
    mean_penalty_factor, dispersion_penalty_factor : dict, default=None
        Multipliers of lambda by column; 1 where not given. 0 keeps a column in, unpenalised.
    """,
    "n_jobs": """
    n_jobs : int, default=None
        The number of workers, counted as in joblib. They share the tuning, and the rows of a large
        sample. The result does not depend on it.
    """,
    "tuned": """
    lambda_mean_, lambda_dispersion_ : float
        The chosen lambdas.
    tuning_results_ : dict of ndarray
        One entry for each set of lambdas tried, ready for ``pandas.DataFrame``.
    """,
}


def with_shared_docs(cls: Class) -> Class:
    """Replace each ``{entry}`` in the class's docstring."""
    text = inspect.cleandoc(cls.__doc__ or "")
    for name, entry in _ENTRIES.items():
        text = text.replace(f"{{{name}}}", textwrap.dedent(entry).strip())
    cls.__doc__ = text
    return cls

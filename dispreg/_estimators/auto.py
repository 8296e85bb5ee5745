"""The estimator that chooses its own family and terms."""

from typing import Any, Self

import numpy as np

from dispreg._automatic.fit import AutomaticSpec, fit_automatic
from dispreg._automatic.groups import was_fitted_with_groups
from dispreg._automatic.trials import PooledShrinkage
from dispreg._boosting.learner import import_lightgbm
from dispreg._checks import check_flag, is_auto
from dispreg._data.observations import Observations
from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.docstrings import with_shared_docs
from dispreg._fitting.comparison import Refittable
from dispreg._fitting.scores import LikelihoodScores
from dispreg._fitting.spec import ModelSpec


@with_shared_docs
class AutoDispersionRegressor(DispersionRegressor):
    """An additive model of the whole distribution of y, which needs no tuning.

    It chooses the family, gives every column a curve or shrunken effects in the mean and in the
    dispersion, and adds the interactions that earn their place. It takes dates, missing values and
    unseen levels.

    Parameters
    ----------
    family : "auto", str, Family or list of these, default="auto"
        The families to choose from. "auto" is those that suit the values of y. One given by name
        has its shape parameters estimated.
    interactions : "auto" or False, default="auto"
        Whether to look for products of two columns.
    n_jobs : int, default=None
        The number of workers, counted as in joblib. They share the families, and the rows of a
        large sample. The result does not depend on it.
    random_state : int, RandomState or None, default=None
        Draws the rows on which a sample of more than 3,000 makes its choices, and the folds of
        ``boosting``.
    verbose : int, default=0
        Print progress, with the time left.
    offset : str or int, default=None
        A column of X to add to the mean's linear predictor. That is log(mu), unless y has negative
        values or is a proportion.
    var_weights : str, int or float, default=None
        How many units each y averages, such as trials or exposure. A name or an integer is a
        column of X; a float holds for every row.
    categorical_features : column selection, default=None
        Columns to treat as categories whatever they hold. Text and categorical types need no entry.
        Every level gets an effect. A dict names the levels from which ``effects`` measures others.
    weight_type : {"frequency", "sampling"}, default="frequency"
        What ``sample_weight`` means: how many times each row occurs, or a survey weight.
    censored : bool, default=False
        Whether y is two columns of lower and upper bounds, which are equal where y is exact.
    boosting : bool, default=False
        Add boosted trees to the mean and the dispersion, where held-out rows show a gain. The fit
        needs LightGBM. A model that keeps trees has no confidence intervals, effects or SQL.

    Attributes
    ----------
    family_ : str or Family
        The chosen family: its name, or an instance if it has none.
    family_scores_ : dict of ndarray
        For each ``family`` tried, its held-out ``crps`` and ``log_likelihood`` per row, and whether
        it was ``chosen``. They are NaN for a fit that failed, and a censored y has no CRPS.
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import AutoDispersionRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, (1000, 3))
    >>> y = rng.poisson(np.exp(1 + np.sin(3 * X[:, 0]) + X[:, 1] * X[:, 2]))
    >>> model = AutoDispersionRegressor().fit(X, y)
    >>> model.family_
    'poisson'
    >>> model.terms_["label"][model.terms_["part"] == "mean"].tolist()
    ['s(x0)', 's(x1)', 's(x2)', 'x1:x2']
    """

    # These are parameters of the other estimators, and constants of this one.
    cov_type = "auto"
    missing = "indicator"
    max_iter = 200
    tol = 1e-7

    def __init__(
        self,
        family: Any = "auto",
        interactions: str | bool = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        *,
        offset: str | int | None = None,
        var_weights: str | float | None = None,
        categorical_features: Any = None,
        weight_type: str = "frequency",
        censored: bool = False,
        boosting: bool = False,
    ) -> None:
        self.family = family
        self.interactions = interactions
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.offset = offset
        self.var_weights = var_weights
        self.categorical_features = categorical_features
        self.weight_type = weight_type
        self.censored = censored
        self.boosting = boosting

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the family and the terms, and estimate every part.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The columns, and any ``offset`` and ``var_weights``.
        y : array-like of shape (n_samples,)
            The response. With ``censored=True`` it has two columns, lower and upper.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        groups : array-like of shape (n_samples,), default=None
            Each row's group, such as its patient. A group's rows are held out together, and the
            predictions are for new groups.

        Returns
        -------
        self
            The fitted estimator.
        """
        interactions = self.interactions
        is_flag = interactions is None or isinstance(interactions, bool | np.bool_)
        if not (is_auto(interactions) or is_flag):
            raise ValueError(f"interactions must be 'auto' or False; got {interactions!r}.")
        boosts = check_flag("boosting", self.boosting)
        if boosts:
            import_lightgbm()
        spec = AutomaticSpec(
            self._specification(), self.family, bool(interactions), self.random_state, boosts
        )
        return self._store(fit_automatic(spec, X, y, sample_weight, groups))

    def _refittable(self, data: Observations) -> Refittable:
        if was_fitted_with_groups(self._model):
            raise ValueError(
                "A model that was fitted with groups cannot be refitted for a test, because it "
                "does not know each row's group. Use the p-values of summary(), or make the groups "
                "a RandomEffect of a JointMeanDispersionRegressor."
            )
        return super()._refittable(data)

    def _specification(self) -> ModelSpec:
        """The model that the search starts from, which is normal and has no terms."""
        no_terms: dict[str, Any] = {"mean_features": [], "dispersion_features": []}
        return self._specify(PooledShrinkage(), LikelihoodScores(), family="normal", **no_terms)

"""The smooth information criterion estimator."""

from typing import Any

from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.docstrings import with_shared_docs
from dispreg._fitting.scores import LikelihoodScores
from dispreg._fitting.selection import check_smooth_selection
from dispreg._fitting.spec import ModelSpec
from dispreg.families import Family


@with_shared_docs
class SmoothICRegressor(DispersionRegressor):
    """Regression for the mean and the dispersion of y, selected by a criterion with no grid.

    The count of coefficients in BIC is replaced by the smooth ``sum(t**2 / (t**2 + epsilon**2))``,
    whose maximum is followed as epsilon shrinks. ``t`` is a coefficient in information units, so
    the choice does not depend on the units of X or y.

    Parameters
    ----------
    {family}
    criterion : {"bic", "aic", "ebic", "auto"} or float, default="bic"
        The criterion, or what one coefficient adds to -2 times the log-likelihood. "auto" is BIC,
        with allowances for a category of many levels and for a tail of y that is not the family's.
    epsilon_start : float, default=10
        The first epsilon.
    epsilon_end : float, default=1e-5
        The last epsilon. A coefficient that ends below it is dropped.
    n_steps : int, default=100
        The number of epsilons, which fall geometrically.
    refine : bool, default=True
        Go on with add, drop and swap moves on the exact criterion.
    {reml}
    {smoothing}
    {model}
    {shape}
    mean_penalty_factor, dispersion_penalty_factor : dict, default=None
        Multipliers of the cost by column; 1 where not given. 0 keeps a column in.
    {shape_factors}
    cov_type : {"observed", "expected", "sandwich", "cluster", "auto", "small_sample"}, \
default="observed"
        As in ``JointMeanDispersionRegressor``. The paper's sandwich of the penalised and the plain
        information tends to "observed" as epsilon goes to zero.
    {iteration}

    Attributes
    ----------
    {attributes}
    path_ : dict of ndarray
        ``epsilon``, and ``intercept``, ``coef``, ``dispersion_intercept`` and ``dispersion_coef``
        with a row for each epsilon, in the units of X. A shape parameter adds, say, ``df_coef``.

    References
    ----------
    O'Neill and Burke (2023). Variable selection using a smooth information criterion for
    distributional regression models. Statistics and Computing 33.

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import SmoothICRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 5))
    >>> y = rng.normal(2 * X[:, 0], np.exp(X[:, 1] / 2))
    >>> model = SmoothICRegressor().fit(X, y)
    >>> np.flatnonzero(model.mean_support_), np.flatnonzero(model.dispersion_support_)
    (array([0]), array([1]))
    """

    def __init__(
        self,
        family: str | Family = "normal",
        *,
        criterion: str | float = "bic",
        epsilon_start: float = 10,
        epsilon_end: float = 1e-5,
        n_steps: int = 100,
        refine: bool = True,
        reml: bool = False,
        smoothing: str = "auto",
        mean_link: str = "auto",
        dispersion_link: str = "log",
        mean_features: Any = None,
        dispersion_features: Any = None,
        shape_features: dict[str, Any] | None = None,
        categorical_features: Any = None,
        unseen_level: str = "error",
        missing: str = "error",
        fit_intercept: bool = True,
        fixed_dispersion: float | None = None,
        offset: str | int | None = None,
        var_weights: str | float | None = None,
        weight_type: str = "frequency",
        censored: bool = False,
        mean_penalty_factor: dict[Any, float] | None = None,
        dispersion_penalty_factor: dict[Any, float] | None = None,
        shape_penalty_factor: dict[str, dict[Any, float]] | None = None,
        cov_type: str = "observed",
        max_iter: int = 200,
        tol: float = 1e-7,
        verbose: int = 0,
    ) -> None:
        self.family = family
        self.criterion = criterion
        self.epsilon_start = epsilon_start
        self.epsilon_end = epsilon_end
        self.n_steps = n_steps
        self.refine = refine
        self.reml = reml
        self.smoothing = smoothing
        self.mean_link = mean_link
        self.dispersion_link = dispersion_link
        self.mean_features = mean_features
        self.dispersion_features = dispersion_features
        self.shape_features = shape_features
        self.categorical_features = categorical_features
        self.unseen_level = unseen_level
        self.missing = missing
        self.fit_intercept = fit_intercept
        self.fixed_dispersion = fixed_dispersion
        self.offset = offset
        self.var_weights = var_weights
        self.weight_type = weight_type
        self.censored = censored
        self.mean_penalty_factor = mean_penalty_factor
        self.dispersion_penalty_factor = dispersion_penalty_factor
        self.shape_penalty_factor = shape_penalty_factor
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _specification(self) -> ModelSpec:
        selection = check_smooth_selection(
            criterion=self.criterion,
            epsilon_start=self.epsilon_start,
            epsilon_end=self.epsilon_end,
            n_steps=self.n_steps,
            refine=self.refine,
        )
        return self._specify(selection, LikelihoodScores())

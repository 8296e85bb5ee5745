"""The penalised likelihood estimator."""

from typing import Any

from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.docstrings import with_shared_docs
from dispreg._fitting.scores import LikelihoodScores
from dispreg._fitting.selection import check_penalised_selection
from dispreg._fitting.spec import ModelSpec
from dispreg.families import Family
from dispreg.penalties import Penalty


@with_shared_docs
class JointMeanDispersionRegressor(DispersionRegressor):
    """Regression for the mean and the dispersion of y, choosing the columns of each.

    The model is ``g(mu) = b0 + x'b + offset`` and ``h(phi) = c0 + z'c``. It maximises the
    log-likelihood per row less ``sum_j P(s_j * |coefficient_j|)`` over both parts, where
    ``s_j**2`` is column j's information per row at the solution. A lambda is therefore a z-score
    divided by ``sqrt(n)``, whatever the units of X and y.

    Parameters
    ----------
    {family}
    penalty : str, Penalty or None, default="scad"
        One of "scad", "lasso", "adaptive_lasso", "elastic_net", "ridge", "mcp" and "hard", or an
        instance. None gives maximum likelihood on every column.
    {tuning}
    lambda_shape : "auto", float or sequence of float, default="auto"
        The strength on the terms of every shape parameter. It is tuned after the other two.
    {reml}
    {smoothing}
    {model}
    {shape}
    {factors}
    {shape_factors}
    cov_type : str, default="auto"
        How the standard errors are computed. The summary says what was used.

        - "auto" uses the information, and allows for a tail of y that is not the family's.
        - "small_sample" also fits by REML, adds Kenward and Roger's correction, and gives each
          coefficient and term its own degrees of freedom.
        - "expected" and "observed" use that information, and trust the family. The observed one
          stands in where the expected one is not known exactly, as under censoring.
        - "sandwich" allows for any variance of each row.
        - "cluster" allows for any dependence within the ``groups`` given to ``fit``.
    {iteration}
    {n_jobs}

    Attributes
    ----------
    {attributes}
    {tuned}
    lambda_shape_ : float
        The chosen lambda of the shape parameters; 0 if they have no candidates.

    References
    ----------
    Antoniadis, Gijbels, Lambert-Lacroix and Poggi (2016). Joint estimation and variable selection
    for mean and dispersion in proper dispersion models. Electronic Journal of Statistics 10.

    Wu, Zhang and Xu (2012). Variable selection for joint mean and dispersion models of the
    lognormal distribution. Hacettepe Journal of Mathematics and Statistics 41.

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import JointMeanDispersionRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 5))
    >>> y = rng.normal(2 * X[:, 0], np.exp(X[:, 1] / 2))
    >>> model = JointMeanDispersionRegressor().fit(X, y)
    >>> np.flatnonzero(model.mean_support_), np.flatnonzero(model.dispersion_support_)
    (array([0]), array([1]))
    """

    def __init__(
        self,
        family: str | Family = "normal",
        *,
        penalty: str | Penalty | None = "scad",
        lambda_mean: Any = "auto",
        lambda_dispersion: Any = "auto",
        lambda_shape: Any = "auto",
        criterion: str = "auto",
        ebic_gamma: str | float = "auto",
        cv: Any = None,
        refit: bool = True,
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
        cov_type: str = "auto",
        max_iter: int = 200,
        tol: float = 1e-7,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.family = family
        self.penalty = penalty
        self.lambda_mean = lambda_mean
        self.lambda_dispersion = lambda_dispersion
        self.lambda_shape = lambda_shape
        self.criterion = criterion
        self.ebic_gamma = ebic_gamma
        self.cv = cv
        self.refit = refit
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
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _specification(self) -> ModelSpec:
        selection = check_penalised_selection(
            penalty=self.penalty,
            lambda_mean=self.lambda_mean,
            lambda_dispersion=self.lambda_dispersion,
            lambda_shape=self.lambda_shape,
            criterion=self.criterion,
            ebic_gamma=self.ebic_gamma,
            cv=self.cv,
            refit=self.refit,
        )
        return self._specify(selection, LikelihoodScores())

    @property
    def lambda_shape_(self) -> float:
        results = self.tuning_results_
        if "lambda_shape" not in results:
            return 0.0
        return float(results["lambda_shape"][results["chosen"]][0])

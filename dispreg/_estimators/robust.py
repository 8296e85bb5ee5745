"""The outlier-resistant estimator."""

from typing import Any

import numpy as np

from dispreg._checks import OPEN_UNIT, check_number
from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.docstrings import with_shared_docs
from dispreg._fitting.scores import RobustScores, check_robust_scores
from dispreg._fitting.selection import check_penalised_selection
from dispreg._fitting.spec import ModelSpec
from dispreg._objective.leverage import Leverage
from dispreg._objective.robust_moments import standardised_score
from dispreg._objective.robust_psi import Psi
from dispreg._typing import Floats, Mask
from dispreg.families import Family
from dispreg.penalties import Penalty


@with_shared_docs
class RobustDERegressor(DispersionRegressor):
    """Regression for the mean and the dispersion of y that resists outliers.

    This is a Mallows-type M-estimator: each row's scores are weighted down by the size of its
    Pearson residual, and corrected to have mean zero under the model. For standard errors that
    resist a wrong variance, rather than outliers, see ``cov_type`` in the other estimators.

    Parameters
    ----------
    family : str or Family, default="normal"
        One of "normal", "gamma", "inverse_gaussian", "lognormal", "poisson", "binomial",
        "double_poisson" and "double_binomial", or an instance.
    psi : {"tukey", "huber", "huber_squared"}, default="tukey"
        Tukey's weights reach zero; Huber's only bound a row's influence. Under "huber_squared",
        the weights of the paper's program, a row's influence on the mean fades as it lies further
        out.
    efficiency : float, default=0.9
        Sets the smallest tuning constant at which both parts are this efficient for normal data.
    tuning_constant : float or pair of float, default=None
        The constant itself, or one for each part. It overrides ``efficiency``.
    leverage_weights : None, "mcd", "mcd_hard", str or int, default=None
        Weights against outlying covariates: falling with the robust distance, zero beyond its
        cutoff, or taken from a column of X.
    penalty : str, Penalty or None, default=None
        A penalty that selects or shrinks, as in ``JointMeanDispersionRegressor``.
    {tuning}
    {smoothing}
    {model}
    shape_features : None
        A robust fit has no shape parameters, and refuses any other value.
    censored : False
        A robust fit needs each row's residual, and refuses True.
    {factors}
    cov_type : {"sandwich", "expected", "observed", "cluster"}, default="sandwich"
        The first two are the paper's sandwich of expectations under the model. "observed" fills
        it with the observed products of the scores, and "cluster" with those of the ``groups``.
    {iteration}
    {n_jobs}
    random_state : int, RandomState or None, default=0
        Seeds the minimum covariance determinant.

    Attributes
    ----------
    {attributes}
    {tuned}
    tuning_constant_ : pair of float
        The constants of the mean and of the dispersion.
    efficiency_ : float
        The trace of maximum likelihood's covariance over that of ``covariance_``, at the fit.

    References
    ----------
    Ponnet, Segaert, Van Aelst and Verdonck (2023). Robust inference and modeling of mean and
    dispersion for generalized linear models. Journal of the American Statistical Association.

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import RobustDERegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, (500, 1))
    >>> y = rng.poisson(np.exp(3 + X[:, 0]))
    >>> y[:3] *= 10
    >>> model = RobustDERegressor("double_poisson").fit(X, y)
    >>> model.coef_.round(1), model.robustness_weights(X, y)[:3]
    (array([1.]), array([0., 0., 0.]))
    """

    # A robust fit has no shape parameters, so these two are constants and not parameters.
    lambda_shape = "auto"
    shape_penalty_factor = None
    _psi: Psi
    _leverage: Leverage

    def __init__(
        self,
        family: str | Family = "normal",
        *,
        psi: str = "tukey",
        efficiency: float = 0.9,
        tuning_constant: float | tuple[float, float] | None = None,
        leverage_weights: str | int | None = None,
        penalty: str | Penalty | None = None,
        lambda_mean: Any = "auto",
        lambda_dispersion: Any = "auto",
        criterion: str = "auto",
        ebic_gamma: str | float = "auto",
        cv: Any = None,
        refit: bool = True,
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
        cov_type: str = "sandwich",
        max_iter: int = 200,
        tol: float = 1e-7,
        verbose: int = 0,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.family = family
        self.psi = psi
        self.efficiency = efficiency
        self.tuning_constant = tuning_constant
        self.leverage_weights = leverage_weights
        self.penalty = penalty
        self.lambda_mean = lambda_mean
        self.lambda_dispersion = lambda_dispersion
        self.criterion = criterion
        self.ebic_gamma = ebic_gamma
        self.cv = cv
        self.refit = refit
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
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.random_state = random_state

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
        scores = check_robust_scores(
            psi=self.psi,
            efficiency=self.efficiency,
            tuning_constant=self.tuning_constant,
            leverage_weights=self.leverage_weights,
            random_state=self.random_state,
        )
        return self._specify(selection, scores)

    def _fitted_scores(self) -> RobustScores:
        return RobustScores(self._psi, self.psi, leverage=self._leverage)

    def robustness_weights(self, X: Any, y: Any, part: str = "mean") -> Floats:
        """Give the weight that each row's residual earns it: 1 for a close fit, 0 for none.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        y : array-like of shape (n_samples,)
            The response.
        part : {"mean", "dispersion"}, default="mean"
            Whose weight function to use.

        Returns
        -------
        ndarray of shape (n_samples,)
            The weights, apart from ``covariate_weights``.
        """
        prediction, y = self._predict_against(X, y)
        index = self._model.part_index(part)
        with np.errstate(all="ignore"):
            family = prediction.family.for_robust_scores()
            terms = family.likelihood_terms(y, prediction.mu, prediction.phi)
            return self._psi.weights(standardised_score(terms))[index]

    def covariate_weights(self, X: Any) -> Floats:
        """Give each row's weight under ``leverage_weights``.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The weights. A row with a far value, such as a wrong entry, gets 0 under any setting;
            with ``leverage_weights=None`` the others get 1.
        """
        table = self._read(X)
        return self._leverage.weights(table)

    def outliers(self, X: Any, y: Any, level: float = 0.001) -> Mask:
        """Flag each y that lies far out in its predicted distribution.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        y : array-like of shape (n_samples,)
            The response.
        level : float, default=0.001
            The share of sound rows to flag, at most, half of it in each tail.

        Returns
        -------
        ndarray of bool of shape (n_samples,)
            True for the outliers.
        """
        prediction, y = self._predict_against(X, y)
        law = prediction.distribution
        tail = np.minimum(law.cdf(y), law.sf(y) + law.pmf(y))
        return tail < check_number("level", level, OPEN_UNIT) / 2

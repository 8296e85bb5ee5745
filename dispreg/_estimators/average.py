"""The average of an estimator's fits to reweighted samples."""

from typing import Any, Self

import numpy as np
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from dispreg._checks import OPEN_UNIT, check_integer, check_number, is_auto
from dispreg._data.table import Table
from dispreg._estimators.base import DispersionRegressor, ModelHolder
from dispreg._estimators.joint import JointMeanDispersionRegressor
from dispreg._estimators.robust import RobustDERegressor
from dispreg._estimators.smooth_ic import SmoothICRegressor
from dispreg._fitting.averaging import fit_average
from dispreg._inference.averaged import MixturePrediction, WidenedPrediction
from dispreg._inference.predictive import Prediction
from dispreg._inference.summary import summarise
from dispreg._inference.summary_layout import Summary
from dispreg._typing import Floats
from dispreg._workers import Workers

# This many fits give standard errors to within 10%, which costs a 95% interval half a point of
# coverage.
_RESAMPLES = 50


class ModelAverage(MetaEstimatorMixin, ModelHolder):
    """An estimator's whole fit, selection included, repeated on reweighted rows and averaged.

    Its intervals allow for the choice of the columns, and it tells how often each term is kept.
    ``predict`` and ``predict_dispersion`` use the averaged coefficients. The distribution, the
    quantiles and the scorers use the mixture of all the fits, which holds the error of the
    estimates whatever ``parameter_uncertainty`` says.

    Parameters
    ----------
    estimator : JointMeanDispersionRegressor, SmoothICRegressor or RobustDERegressor
        The model to repeat. Any random effects must be nested. Whole groups are then drawn, and
        the distribution is the averaged model's, widened by its error, in place of the mixture.
    n_resamples : "auto" or int, default="auto"
        The number of fits; "auto" is 50. More give steadier intervals and frequencies.
    n_jobs : int, default=None
        The number of joblib workers. The result does not depend on it.
    random_state : int, RandomState or None, default=None
        Seeds the weights.
    verbose : int, default=0
        If positive, print the progress.

    Attributes
    ----------
    intercept_, coef_, dispersion_intercept_, dispersion_coef_ : float and ndarray
        The averages, laid out as in ``estimator``. A fit that drops a term counts as 0. Each has a
        twin that ends in ``se_``, and shape parameters have theirs in ``shape_coef_``.
    inclusion_ : dict of ndarray
        By part, the share of the fits that kept each term, in the order of ``terms_``.
    n_resamples_ : int
        The number of fits in the average.
    n_failed_ : int
        How many fits did not converge. One that fell back on a simpler model is still averaged.
    converged_ : bool
        Whether none failed.

    References
    ----------
    Rubin (1981). The Bayesian bootstrap. Annals of Statistics 9.

    Efron (2014). Estimation and accuracy after model selection. Journal of the American
    Statistical Association 109.

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import JointMeanDispersionRegressor, ModelAverage
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 3))
    >>> y = rng.normal(2 * X[:, 0], np.exp(X[:, 1] / 2))
    >>> model = ModelAverage(JointMeanDispersionRegressor(), 20, random_state=0).fit(X, y)
    >>> model.inclusion_["dispersion"] > 0.9
    array([False,  True, False])
    >>> model.coef_interval()[0].round(1)
    array([1.9, 2.1])
    """

    _members: Floats

    def __init__(
        self,
        estimator: Any,
        n_resamples: str | int = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def censored(self) -> bool:  # type: ignore[override]
        return bool(self.estimator.censored)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fix the levels and the knots, and fit each reweighted sample.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            As for ``estimator``.
        y : array-like of shape (n_samples,)
            The response, or its two columns of bounds.
        sample_weight : array-like of shape (n_samples,), default=None
            As for ``estimator``.
        groups : array-like of shape (n_samples,), default=None
            Each row's cluster. A cluster's rows are reweighted together.

        Returns
        -------
        self
            The fitted estimator.
        """
        averaged = (JointMeanDispersionRegressor, SmoothICRegressor, RobustDERegressor)
        if not isinstance(self.estimator, averaged):
            raise ValueError(
                "estimator must be a JointMeanDispersionRegressor, SmoothICRegressor or "
                f"RobustDERegressor; got {type(self.estimator).__name__}. Put any Pipeline around "
                "ModelAverage, and not inside it."
            )
        n_resamples = _RESAMPLES if is_auto(self.n_resamples) else self.n_resamples
        result = fit_average(
            self.estimator._specification(),
            X,
            y,
            sample_weight,
            groups,
            n_resamples=check_integer("n_resamples", n_resamples, 2),
            random_state=self.random_state,
            workers=Workers.checked(self.n_jobs, self.verbose),
        )
        return self._store(result)

    def _prediction(self, table: Table) -> Prediction:
        plain = Prediction(self._model, table)
        # Each fit measures angles from its own mean direction, so their quantiles cannot be mixed.
        if plain.distribution.is_circular:
            return plain
        # A fit has no effect for a group that it did not draw, so the fits are not mixed.
        if self._model.effects:
            return WidenedPrediction(plain)
        return MixturePrediction(plain, self._members)

    @property
    def feature_importances_(self) -> Floats:
        """Each column's share of the averaged effects on all parts, measured in standard errors."""
        check_is_fitted(self)
        model = self._model
        assert model.covariance is not None
        variances = model.covariance.diagonal()
        squares = model.coef**2 / np.where(variances > 0, variances, np.inf)
        return model.shares_by_feature(squares)

    @property
    def terms_(self) -> dict[str, Any]:
        """As in ``estimator``, with each term's ``inclusion``. ``kept`` means by any fit."""
        return super().terms_ | {"inclusion": np.concatenate(list(self.inclusion_.values()))}

    def coef_interval(self, part: str = "mean", coverage: float = 0.95) -> Floats:
        """Give confidence intervals for a part's coefficients that allow for selection.

        Parameters
        ----------
        part : str, default="mean"
            "mean", "dispersion", or the name of a shape parameter.
        coverage : float, default=0.95
            The confidence level.

        Returns
        -------
        ndarray of shape (n_coefficients, 2)
            The ends, in the order of that part's ``coef_``. Both are 0 for a term that no fit kept.
        """
        check_is_fitted(self)
        value, std_error = self._model.estimates()[self._model.part_index(part)]
        factor = self._model.critical_value(check_number("coverage", coverage, OPEN_UNIT))
        return value[1:, None] + np.outer(std_error[1:], [-factor, factor])

    def summary(self, coverage: float = 0.95, *, max_lines: int | None = 70) -> Summary:
        """Tabulate the averaged coefficients, their intervals, and how often each is kept.

        Parameters
        ----------
        coverage : float, default=0.95
            The confidence level of the intervals.
        max_lines : int or None, default=70
            A summary that would print more lines shows only its strongest terms, the strongest
            first. Warnings, random terms and a few rows of each part always stay. None prints
            every row, in the model's order. ``to_frame`` has every row in either case.

        Returns
        -------
        Summary
            Prints as text, shows as HTML in a notebook, and has a ``to_frame`` method.
        """
        check_is_fitted(self)
        level = check_number("coverage", coverage, OPEN_UNIT)
        return summarise(self._model, level, max_lines, list(self.inclusion_.values()))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(self.estimator, DispersionRegressor):
            inner = get_tags(self.estimator)
            tags.input_tags = inner.input_tags
            tags.target_tags = inner.target_tags
        return tags

"""The average of an estimator's fits to reweighted samples."""

from typing import Any, Self

import numpy as np
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from dispreg._checks import OPEN_UNIT, check_integer, check_number, is_auto
from dispreg._data.observations import read_groups
from dispreg._data.table import Table
from dispreg._estimators.base import DispersionRegressor, read_clusters
from dispreg._estimators.mistakes import index_note
from dispreg._estimators.penalised import PenalisedRegressor
from dispreg._estimators.reporting import Reporter
from dispreg._estimators.resampling import Plan, averaged, failures, fit_member, shared_notes
from dispreg._estimators.smooth_ic import SmoothICRegressor
from dispreg._inference.averaged import MixturePrediction
from dispreg._inference.predictive import Prediction
from dispreg._inference.summary import Summary, summarise
from dispreg._typing import Floats
from dispreg._warn import warn_caller
from dispreg._workers import Workers

# Enough for standard errors to within 10%, which costs a 95% interval half a point of coverage.
_RESAMPLES = 50


class ModelAverage(MetaEstimatorMixin, Reporter):
    """An estimator's whole fit, selection included, repeated on reweighted rows and averaged.

    Its intervals allow for the choice of the columns, and it tells how often each term is kept.
    ``predict`` and ``predict_dispersion`` use the averaged coefficients. The distribution, the
    quantiles and the scorers use the mixture of all the fits, which holds the error of the
    estimates whatever ``parameter_uncertainty`` says.

    Parameters
    ----------
    estimator : JointMeanDispersionRegressor, SmoothICRegressor or RobustDERegressor
        The model to repeat. It may have any terms but random effects.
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

    def _plan(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Plan:
        if not isinstance(self.estimator, PenalisedRegressor | SmoothICRegressor):
            raise ValueError(
                "estimator must be a JointMeanDispersionRegressor, SmoothICRegressor or "
                f"RobustDERegressor; got {type(self.estimator).__name__}. Put any Pipeline around "
                "ModelAverage, and not inside it."
            )
        quiet = {"verbose": 0} | ({"n_jobs": 1} if hasattr(self.estimator, "n_jobs") else {})
        estimator: DispersionRegressor = clone(self.estimator._replayable()).set_params(**quiet)
        estimator._limits()
        sample = estimator._read_sample(X, y, sample_weight)
        if keys := sample.problem.rows.effect_keys:
            raise ValueError(
                f"ModelAverage cannot reweight the random effect {keys[0][1]}. Leave it out, and "
                "give its column to fit as groups."
            )
        read_clusters(estimator.cov_type, groups, sample.data)  # which may insist on groups
        clusters = None if groups is None else read_groups(groups, sample.data)
        return Plan(estimator, sample, groups, clusters)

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
        count = _RESAMPLES if is_auto(self.n_resamples) else self.n_resamples
        count = check_integer("n_resamples", count, 2)
        workers = Workers.checked(self.n_jobs, self.verbose)
        with workers.engaged():
            plan = self._plan(X, y, sample_weight, groups)
            sample = plan.sample
            seeds = check_random_state(self.random_state).randint(2**31, size=count)
            workers = workers.for_sample(sample.problem.rows.n_cells, plan.estimator)
            members = workers.map("resamples", fit_member, plan, [(seed,) for seed in seeds])
            notes = [*sample.notes, *shared_notes(members)]
            usable = [each for each in members if each.status.usable]
            if len(usable) < 2:
                raise ValueError(f"There is nothing to average. {notes[-1]}")
            title = f"ModelAverage of {type(plan.estimator).__name__}"
            model, coef, inclusion, notes = averaged(plan, usable, notes, title)
            estimates = model.estimates()

        # A warning may be raised as an error, so only after them is the estimator changed.
        on_index = index_note(sample.table, y=y, sample_weight=sample_weight, groups=groups)
        for note in filter(None, [on_index, *notes]):
            warn_caller(note)
        validate_data(self, sample.table.source, skip_check_array=True)
        self._keep(model, estimates)
        self._members = coef
        self.inclusion_ = {
            name: inclusion[part][model.encodings[part].candidates]
            for part, name in enumerate(model.response.part_names)
        }
        self.n_resamples_, self.n_failed_ = len(usable), len(failures(members))
        self.converged_ = not self.n_failed_
        return self

    def _prediction(self, table: Table) -> Prediction:
        plain = Prediction(self._model, table)
        # Each fit unrolls the circle about its own direction, so their quantiles cannot be mixed.
        return plain if plain.distribution.is_circular else MixturePrediction(plain, self._members)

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

    def summary(self, coverage: float = 0.95) -> Summary:
        """Tabulate the averaged coefficients, their intervals, and how often each is kept.

        Parameters
        ----------
        coverage : float, default=0.95
            The confidence level of the intervals.

        Returns
        -------
        Summary
            Prints as text, shows as HTML in a notebook, and has a ``to_frame`` method.
        """
        check_is_fitted(self)
        level = check_number("coverage", coverage, OPEN_UNIT)
        return summarise(self._model, level, list(self.inclusion_.values()))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(self.estimator, DispersionRegressor):
            inner = get_tags(self.estimator)
            tags.input_tags, tags.target_tags = inner.input_tags, inner.target_tags
        return tags

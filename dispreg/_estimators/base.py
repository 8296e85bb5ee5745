"""What the estimators share. They take parameters, call one function, and hold its results."""

from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from dispreg import families, penalties
from dispreg._checks import resolve
from dispreg._data.observations import Observations
from dispreg._estimators.prediction import PredictionMixin
from dispreg._estimators.reporting import ReportingMixin
from dispreg._fitting.comparison import Refittable, drop_each_term
from dispreg._fitting.fit import FitResult, fit_model
from dispreg._fitting.scores import LikelihoodScores, Scores
from dispreg._fitting.selection import Selection
from dispreg._fitting.spec import MODEL_PARAMETERS, ModelSpec, check_limits, specify_model
from dispreg._persistence.versioned import Versioned
from dispreg._warn import warn_caller

# These parameters take a name or an instance. Each has the instances' class, and the names.
_NAMED_PARAMETERS: dict[str, tuple[type, Any]] = {
    "family": (families.Family, families.BY_NAME),
    "penalty": (penalties.Penalty, penalties.BY_NAME),
}


class ModelHolder(PredictionMixin, ReportingMixin, RegressorMixin, Versioned):
    """An estimator that holds a fitted model, be it a single fit or an average of many."""

    def _store(self, result: FitResult) -> Self:
        attributes = self._coefficient_attributes(result.model) | result.attributes
        # A warning may be raised as an error, so the estimator is changed only after them all.
        for warning in result.warnings:
            warn_caller(warning)
        validate_data(self, result.X, skip_check_array=True)
        self._model = result.model
        self.__dict__.update(attributes)
        return self


class DispersionRegressor(ModelHolder):
    """An estimator of a single model. A subclass writes ``_specification``."""

    family: Any
    missing: str
    max_iter: int
    tol: float

    def _specification(self) -> ModelSpec:
        """The parameters, checked and frozen."""
        raise NotImplementedError

    def _fitted_scores(self) -> Scores:
        """The scores that the model was fitted by, which its tests use again."""
        return LikelihoodScores()

    def _specify(self, selection: Selection, scores: Scores, **overrides: Any) -> ModelSpec:
        """The specification with this estimator's values of the parameters that all share."""
        shared = {name: getattr(self, name) for name in MODEL_PARAMETERS if hasattr(self, name)}
        return specify_model(
            estimator_name=type(self).__name__,
            estimator_parameters=frozenset(vars(self)),
            selection=selection,
            scores=scores,
            **shared | overrides,
        )

    def _refittable(self, data: Observations) -> Refittable:
        limits = check_limits(self.max_iter, self.tol)
        return Refittable(self._model, self._fitted_scores(), limits, data)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the columns, and estimate every part.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The candidates, and any ``offset`` and ``var_weights`` columns.
        y : array-like of shape (n_samples,)
            The response. With ``censored=True`` it has two columns, lower and upper.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        groups : array-like of shape (n_samples,), default=None
            Each row's group, for ``cov_type="cluster"`` and for the splitter of a cross-validation.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._store(fit_model(self._specification(), X, y, sample_weight, groups))

    def drop_terms(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> dict[str, Any]:
        """Measure what is lost by dropping each term of each part, one at a time.

        The model's columns are refitted by maximum likelihood, with and without the term. The
        interactions that contain it are left out of both fits, which makes the test one of type II.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The training data.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        groups : array-like of shape (n_samples,), default=None
            Each row's cluster, for ``cov_type="cluster"``.

        Returns
        -------
        dict of ndarray
            ``part``, ``term`` and ``bic_change``, which is positive if the term earns its place.
            ``test`` names the test that has the ``statistic``, ``df``, ``df_denominator`` and
            ``p_value``. The statistic is an F ratio if ``df_denominator`` is finite. A single
            coefficient gets the likelihood ratio test. A smooth, categorical or random term, and
            any term under clusters, gets the test that ``summary`` shows. Whatever the test,
            ``likelihood_ratio`` and ``likelihood_ratio_df`` compare the two fits.
        """
        return drop_each_term(self._refittable(self._observations(X, y, sample_weight)), groups)

    def set_params(self, **params: Any) -> Self:
        """Set parameters, such as ``penalty__a``, even of a family or penalty given by name.

        Parameters
        ----------
        **params : dict
            The new values.

        Returns
        -------
        self
            This estimator.
        """
        for name, (kind, named) in _NAMED_PARAMETERS.items():
            value = params.get(name, getattr(self, name, None))
            if isinstance(value, str) and any(key.startswith(f"{name}__") for key in params):
                params[name] = resolve(name, value, kind, named)
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        family = self.family
        if isinstance(family, str) and family in families.BY_NAME:
            family = families.BY_NAME[family]()
        allowed = getattr(family, "response_range", None)
        tags.target_tags.positive_only = allowed is not None and allowed.low >= 0
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "indicator"
        return tags

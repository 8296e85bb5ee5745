"""The methods of a fitted estimator that look at new rows."""

from collections.abc import Collection, Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import narwhals.stable.v1 as nw
import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from dispreg._checks import OPEN_UNIT, REAL, check_flag, check_number, check_option, tails
from dispreg._data.censoring import has_bounds, read_censored
from dispreg._data.computed import with_computed, with_sources
from dispreg._data.observations import Observations, as_floats, read_observations
from dispreg._data.partitions import is_dask, lazily
from dispreg._data.table import Table
from dispreg._distributions.base import Distribution
from dispreg._fitting.mistakes import index_note
from dispreg._inference.extrapolation import columns_for_parameters, parameters, warn_of_new_values
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.predictive import RESIDUAL_KINDS, Prediction
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._typing import Floats
from dispreg._warn import warn_caller


def _with_blank_columns(table: Table, names: list[str], needed: Collection[int]) -> Table:
    """The table with NaN for each column of the fit that it lacks and that is not needed."""
    assert table.names is not None
    present = set(table.names)
    blank = [name for k, name in enumerate(names) if name not in present and k not in needed]
    if not blank or table.names != [name for name in names if name in present]:
        return table
    frame = nw.from_native(table.source, eager_only=True)
    frame = frame.with_columns(**dict.fromkeys(blank, nw.lit(np.nan)))
    return Table(frame[[name for name in names if name in present.union(blank)]].to_native())


class PredictionMixin:
    censored: bool
    _model: FittedModel

    def _needed_columns(self, parts: Sequence[int] | None) -> set[int]:
        """The columns of X behind these parts' parameters, or with None behind the distribution."""
        if "_model" not in self.__dict__:
            check_is_fitted(self)
        model = self._model
        if parts is not None:
            return columns_for_parameters(model, parts)
        return columns_for_parameters(model, range(len(model.encodings))) | model.roles.positions

    def _table(self, X: Any, needed: Collection[int]) -> Table:
        """X, once its columns are known to be those of the fit. It may lack unneeded ones."""
        model = self._model
        table = Table(X)
        names = self.__dict__.get("feature_names_in_")
        if names is not None and table.names is not None and table.n_columns < len(names):
            needed = with_sources(needed, model.computed, model.n_inputs)
            table = _with_blank_columns(table, names.tolist(), needed)
        # scikit-learn's check is slow beside a prediction, so it runs only to word a complaint.
        fitted_names = None if names is None else names.tolist()
        if table.n_columns != model.n_inputs or table.names != fitted_names:
            validate_data(self, table.source, reset=False, skip_check_array=True)
        fitted_labels = model.other_labels
        labels = table.other_labels
        if (
            fitted_labels
            and labels
            and fitted_labels != labels
            and set(fitted_labels) == set(labels)
        ):
            raise ValueError(
                f"X has the columns of the fit in another order: {labels[:10]}, not "
                f"{fitted_labels[:10]}."
            )
        return with_computed(table, model.computed, model.fills)

    def _check_finite(self, table: Table, needed: Collection[int]) -> None:
        inputs = self._model.inputs
        table.check_finite(inputs[[position in needed for position in inputs.tolist()]])

    def _read(self, X: Any, parts: Sequence[int] | None = None) -> Table:
        needed = self._needed_columns(parts)
        table = self._table(X, needed)
        self._check_finite(table, needed)
        return table

    def _observations(
        self, X: Any, y: Any, sample_weight: Any, is_own_y: bool = True
    ) -> Observations:
        """The rows with weight. Only if ``is_own_y`` must y lie in the family's range.

        Any other y has yet to pass through a ``TransformedTargetRegressor``.
        """
        needed = self._needed_columns(None)
        table = self._table(X, needed)
        if self.censored and has_bounds(y):
            allowed = self._model.response.family.response_range if is_own_y else REAL
            data = read_censored(table, y, sample_weight, allowed)
        else:
            data = read_observations(table, y, sample_weight)
        self._check_finite(data.table, needed)
        if is_own_y:
            self._model.response.family.check_response(data.y, data.table.rows)
        if note := index_note(data.table, y=y, sample_weight=sample_weight):
            warn_caller(note)
        return data

    def _prediction(self, table: Table) -> Prediction:
        return Prediction(self._model, table)

    def _predict(self, X: Any) -> Prediction:
        return self._prediction(self._read(X))

    def _for_population(self) -> Self:
        """Return a copy of the estimator whose random effects are all zero."""
        check_is_fitted(self)
        estimator = object.__new__(type(self))
        vars(estimator).update(vars(self), _model=self._model.population)
        return estimator

    def _lazily(self, X: Any, width: int, method: str, **options: Any) -> Any:
        """A method's results as a Dask array. It calls a copy, which a later fit cannot alter."""
        check_is_fitted(self)
        return lazily(partial(getattr(copy(self), method), **options), X, width)

    def _predict_against(self, X: Any, y: Any) -> tuple[Prediction, Floats]:
        data = self._observations(X, y, None)
        return self._prediction(data.table), data.exact_y

    def predict(self, X: Any, return_std: bool = False, *, random_effects: bool = True) -> Any:
        """Predict the expectation of y: for angles its direction, and for Box-Cox the median.

        For a level that the fit never saw, it is averaged over that level's unknown effect.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        return_std : bool, default=False
            Also return the standard deviation of ``predict_distribution``.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            The predictions, offset included.
        std : ndarray of shape (n_samples,)
            Only with ``return_std=True``.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict(X, return_std)
        if is_dask(X):
            columns = self._lazily(X, 2 if return_std else 1, "predict", return_std=return_std)
            return (columns[:, 0], columns[:, 1]) if return_std else columns[:, 0]
        if return_std:
            prediction = self._predict(X)
            return prediction.mean, prediction.distribution.std()
        table = self._read(X, (MEAN,))
        return parameters(self._model, table, (MEAN,)).mean

    def predict_dispersion(self, X: Any, *, random_effects: bool = True) -> Floats:
        """Predict ``phi``, the dispersion of one unit: it is not divided by ``var_weights``.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        ndarray of shape (n_samples,)
            The dispersions. For the normal family they are variances.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict_dispersion(X)
        if is_dask(X):
            return self._lazily(X, 1, "predict_dispersion")[:, 0]
        table = self._read(X, (DISPERSION,))
        return parameters(self._model, table, (DISPERSION,)).phi

    def predict_parameters(self, X: Any, *, random_effects: bool = True) -> dict[str, Floats]:
        """Predict every parameter of the family.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        dict of ndarray of shape (n_samples,)
            ``mu``, ``phi`` as in ``predict_dispersion``, and any shape parameters by name.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict_parameters(X)
        check_is_fitted(self)
        names = ["mu", "phi", *self._model.response.part_names[SHAPE:]]
        if is_dask(X):
            lazy = self._lazily(X, len(names), "predict_parameters")
            return {name: lazy[:, part] for part, name in enumerate(names)}
        parts = range(len(names))
        values = parameters(self._model, self._read(X, parts), parts)
        return dict(zip(names, [values.mu, values.phi, *values.shape], strict=True))

    def predict_terms(self, X: Any, part: str = "mean", *, random_effects: bool = True) -> Floats:
        """Give each term's contribution to a part's linear predictor.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        part : str, default="mean"
            "mean", "dispersion", or the name of a shape parameter.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        ndarray of shape (n_samples, n_terms)
            A column for each of the part's entries in ``terms_``; zero if the term was dropped.
            With the intercept and any offset, a row sums to the linear predictor.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict_terms(X, part)
        check_is_fitted(self)
        index = self._model.part_index(part)
        if is_dask(X):
            width = len(self._model.encodings[index].candidates)
            if self._model.correction(index):
                width += 1
            return self._lazily(X, width, "predict_terms", part=part)
        needed = self._model.part_columns(index)
        table = self._table(X, needed)
        self._check_finite(table, needed)
        warn_of_new_values(self._model, table, [index])
        return self._model.contributions(index, table)

    def predict_distribution(
        self, X: Any, *, parameter_uncertainty: bool = False, random_effects: bool = True
    ) -> Distribution:
        """Predict the distribution of y.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        parameter_uncertainty : bool, default=False
            Allow for the error in the estimates, as ``predict_interval`` does.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        Distribution
            One object for all rows, with the methods of SciPy's frozen distributions.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict_distribution(
                X, parameter_uncertainty=parameter_uncertainty
            )
        prediction = self._predict(X)
        if not check_flag("parameter_uncertainty", parameter_uncertainty):
            prediction.warn_if_overconfident()
        return prediction.predictive(parameter_uncertainty)

    def predict_quantiles(
        self, X: Any, q: Any, *, parameter_uncertainty: bool = True, random_effects: bool = True
    ) -> Floats:
        """Predict quantiles of y.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        q : float or array-like of shape (n_quantiles,)
            Probabilities strictly between 0 and 1.
        parameter_uncertainty : bool, default=True
            Allow for the error in the estimates. False gives ``predict_distribution``'s quantiles.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            The quantiles.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict_quantiles(
                X, q, parameter_uncertainty=parameter_uncertainty
            )
        levels = np.array(
            [check_number("q", level, OPEN_UNIT) for level in np.atleast_1d(q).tolist()]
        )
        if not levels.size:
            raise ValueError("q must hold at least one probability.")
        check_flag("parameter_uncertainty", parameter_uncertainty)
        if is_dask(X):
            options = {"q": levels, "parameter_uncertainty": parameter_uncertainty}
            return self._lazily(X, levels.size, "predict_quantiles", **options)
        return self._predict(X).quantiles(levels, parameter_uncertainty)

    def predict_interval(
        self,
        X: Any,
        coverage: float = 0.95,
        *,
        parameter_uncertainty: bool = True,
        random_effects: bool = True,
    ) -> Floats:
        """Predict an interval for a new y, with equal probability on either side.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        coverage : float, default=0.95
            The probability that the interval holds y.
        parameter_uncertainty : bool, default=True
            Allow for the error in the estimates.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The ends, which belong to the interval. For angles it is the arc from first to second.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict_interval(
                X, coverage, parameter_uncertainty=parameter_uncertainty
            )
        return self.predict_quantiles(
            X, tails(coverage), parameter_uncertainty=parameter_uncertainty
        )

    def predict_mean_interval(
        self, X: Any, coverage: float = 0.95, *, random_effects: bool = True
    ) -> Floats:
        """Give a confidence interval for what ``predict`` estimates.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        coverage : float, default=0.95
            The confidence level.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The ends.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict_mean_interval(X, coverage)
        if is_dask(X):
            return self._lazily(X, 2, "predict_mean_interval", coverage=coverage)
        return self._predict(X).mean_interval(tails(coverage))

    def predict_dispersion_interval(
        self, X: Any, coverage: float = 0.95, *, random_effects: bool = True
    ) -> Floats:
        """Give a confidence interval for what ``predict_dispersion`` estimates.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        coverage : float, default=0.95
            The confidence level.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The ends.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict_dispersion_interval(X, coverage)
        if is_dask(X):
            return self._lazily(X, 2, "predict_dispersion_interval", coverage=coverage)
        return self._predict(X).dispersion_interval(tails(coverage))

    def predict_parameter_interval(
        self, X: Any, part: str, coverage: float = 0.95, *, random_effects: bool = True
    ) -> Floats:
        """Give a confidence interval for one of the values of ``predict_parameters``.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        part : str
            "mean" for ``mu``, "dispersion" for ``phi``, or the name of a shape parameter.
        coverage : float, default=0.95
            The confidence level.
        random_effects : bool, default=True
            False sets every random effect to zero. X then needs no grouping column.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The ends.
        """
        if not check_flag("random_effects", random_effects):
            return self._for_population().predict_parameter_interval(X, part, coverage)
        if is_dask(X):
            return self._lazily(X, 2, "predict_parameter_interval", part=part, coverage=coverage)
        return self._predict(X).parameter_interval(self._model.part_index(part), tails(coverage))

    def residuals(self, X: Any, y: Any, kind: str = "quantile", *, random_state: Any = 0) -> Floats:
        """Compute residuals, each on the scale of its own row's dispersion.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        y : array-like of shape (n_samples,) or (n_samples, 2)
            The response, or its bounds. A censored y is drawn from between them, under the model.
        kind : {"quantile", "pearson", "deviance", "response"}, default="quantile"
            Quantile residuals are standard normal under a true model. "response" is not scaled.
        random_state : int, Generator, RandomState or None, default=0
            Randomises the quantile residuals of counts and exact zeros, and those draws.

        Returns
        -------
        ndarray of shape (n_samples,)
            The residuals.
        """
        check_option("kind", kind, RESIDUAL_KINDS)
        data = self._observations(X, y, None)
        return self._prediction(data.table).residuals(data.y, data.bounds, kind, random_state)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give the R² of ``predict``; or for a y with bounds, the mean log-likelihood.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in ``fit``.
        y : array-like of shape (n_samples,) or (n_samples, 2)
            The response, or with ``censored=True`` its bounds.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.

        Returns
        -------
        float
            Higher is better.
        """
        if is_dask(X):
            raise TypeError("On Dask, score with metrics.log_likelihood_scorer or crps_scorer.")
        if not (self.censored and has_bounds(y)):
            weights = None if sample_weight is None else as_floats("sample_weight", sample_weight)
            return float(r2_score(as_floats("y", y), self.predict(X), sample_weight=weights))
        data = self._observations(X, y, sample_weight)
        values = self._prediction(data.table).distribution.log_likelihood(data.y, data.bounds)
        return float(np.average(values, weights=data.weights))

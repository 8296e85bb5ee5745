"""Finding the estimator inside pipelines, searches and transformations of y."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from dispreg._caching import cached_property
from dispreg._data.observations import Observations
from dispreg._data.table import Table
from dispreg._distributions.base import Distribution
from dispreg._distributions.transformed import Transformation, TransformedLaw
from dispreg._estimators.base import ModelHolder
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.predictive import Prediction
from dispreg._linalg.joint import MEAN
from dispreg._typing import Floats


def _apply_in_turn(methods: list[Callable[[Floats], Any]], values: Floats) -> Floats:
    """Pass the finite values through each method. The others, which it would refuse, are kept."""
    result = np.array(values, dtype=float)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # The NaN that an inverse transform warns of is how the end of its domain is found.
        warnings.filterwarnings("ignore", ".*inverse-transformed data are NaN")
        warnings.filterwarnings("ignore", "invalid value", RuntimeWarning)
        for method in methods:
            if (finite := np.isfinite(result)).any():
                result[finite] = np.ravel(method(result[finite][:, None]))
    return result


@dataclass(frozen=True)
class Unwrapped:
    """A fitted estimator, X as it reaches it, and the transformers of y, outermost first."""

    estimator: ModelHolder
    X: Any
    transformers: list[Any]

    @property
    def model(self) -> FittedModel:
        return self.estimator._model

    def for_population(self) -> "Unwrapped":
        """The same, with every random effect at zero."""
        return replace(self, estimator=self.estimator._for_population())

    def table(self) -> Table:
        """X, checked against the columns of the fit."""
        return self.estimator._read(self.X)

    def observations(
        self, y: Any, sample_weight: Any = None, is_inner_y: bool = True
    ) -> Observations:
        """The rows with weight. A y that is not yet transformed may leave the family's range."""
        return self.estimator._observations(self.X, y, sample_weight, is_inner_y)

    def prediction(self, table: Table) -> Prediction:
        return self.estimator._prediction(table)

    def inner_y(self, y: Any) -> Any:
        """y as it reaches the estimator."""
        return self._forward(np.ravel(y)) if self.transformers else y

    def _forward(self, y: Floats) -> Floats:
        return _apply_in_turn([step.transform for step in self.transformers], y)

    def _inverse(self, z: Floats) -> Floats:
        return _apply_in_turn([step.inverse_transform for step in self.transformers[::-1]], z)

    @cached_property
    def _transformation(self) -> Transformation:
        model = self.estimator._model
        if model.seen is not None:
            known = np.array(model.seen.y)
        else:
            # A model saved in format 1 does not know the range of y, but only its typical mean.
            centre = model.response.mean_link.inverse(model.coef[model.span(MEAN)][:1]).sum()
            known = centre + 0.1 * (abs(centre) or 1) * np.array([-1, 1])
        with np.errstate(all="ignore"):
            return Transformation(self._forward, self._inverse, known)

    def outer_y(self, z: Floats) -> Floats:
        """Values of the estimator's y, on the user's scale."""
        return self._transformation.inverse(z) if self.transformers else z

    def outer_interval(self, ends: Floats) -> Floats:
        return self.outer_y(ends)[:, :: self._transformation.sign] if self.transformers else ends

    def outer_distribution(self, inner: Distribution) -> Distribution:
        return TransformedLaw(inner, self._transformation) if self.transformers else inner


def unwrap(model: Any, X: Any = None) -> Unwrapped:
    transformers = []
    while not isinstance(model, ModelHolder):
        if isinstance(model, Pipeline):
            # A pipeline is applied step by step, because scikit-learn takes a slice of it that
            # ends in a stateless step for not fitted.
            for _, step in model.steps[:-1] if X is not None else ():
                X = X if step is None or step == "passthrough" else step.transform(X)
            model = model[-1]
        elif isinstance(model, TransformedTargetRegressor):
            check_is_fitted(model)
            transformers.append(model.transformer_)
            model = model.regressor_
        elif isinstance(model, FrozenEstimator):
            model = model.estimator
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            raise ValueError(
                "model must be a fitted dispreg estimator, or a Pipeline, refitted search or "
                f"TransformedTargetRegressor that ends in one; got {type(model).__name__}."
            )
    check_is_fitted(model)
    if transformers and model.censored:
        raise ValueError(
            "TransformedTargetRegressor takes a censored y for two responses. Transform the "
            "bounds yourself, or use a family such as 'lognormal' or 'box_cox_normal'."
        )
    return Unwrapped(model, X, transformers)

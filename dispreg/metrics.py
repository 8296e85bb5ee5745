"""Scores for the whole predictive distribution.

``log_likelihood_scorer`` and ``crps_scorer`` go wherever scikit-learn takes ``scoring``. Both
are averages over rows, and higher is better, so the second is minus the CRPS.
"""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNUSED

from dispreg._checks import check_flag, check_integer
from dispreg._design.vectors import read_weights
from dispreg._estimators.functions import unwrap
from dispreg._estimators.prediction import tails
from dispreg._inference.predictive import Prediction
from dispreg._typing import Floats

__all__ = ["coverage_by_spread", "crps_scorer", "interval_coverage", "log_likelihood_scorer"]


def _average(values: Floats, sample_weight: Any) -> float:
    weights = read_weights(sample_weight, values.size)
    return float(np.average(values[weights > 0], weights=weights[weights > 0]))


class _Scorer(BaseEstimator):
    """An estimator only so that it has ``set_score_request``. It asks for weights by default."""

    __metadata_request__score: ClassVar = {"model": UNUSED, "sample_weight": True}

    def __init__(self, rule: str) -> None:
        self.rule = rule

    def score(self, model: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        estimator, X = unwrap(model, X)
        prediction, y = estimator._predict_against(X, y)
        law = prediction.distribution
        with np.errstate(all="ignore"):
            values = -law._crps(y) if self.rule == "crps" else law._log_score(y)
        return _average(values, sample_weight)

    __call__ = score

    def __repr__(self) -> str:
        return f"{self.rule}_scorer"


log_likelihood_scorer = _Scorer("log_likelihood")
crps_scorer = _Scorer("crps")


def _covered(
    model: Any, X: Any, y: Any, coverage: float, uncertain: bool
) -> tuple[Floats, Prediction]:
    """Whether each y is in its interval, and the prediction behind that."""
    estimator, X = unwrap(model, X)
    prediction, y = estimator._predict_against(X, y)
    uncertain = check_flag("parameter_uncertainty", uncertain)
    low, high = prediction.quantiles(tails(coverage), uncertain).T
    y = prediction.distribution._unwrap(y)
    slack = 1e-12 * np.abs(y)  # a rate may round to just beside its interval's end
    return 1.0 * ((low <= y + slack) & (y - slack <= high)), prediction


def interval_coverage(
    model: Any,
    X: Any,
    y: Any,
    coverage: float = 0.95,
    *,
    sample_weight: Any = None,
    parameter_uncertainty: bool = True,
) -> float:
    """Measure the share of y that falls in its prediction interval.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a ``Pipeline`` or search that ends in one.
    X : array-like or data frame
        The input of ``model``, best held out from its fit.
    y : array-like of shape (n_samples,)
        The response.
    coverage : float, default=0.95
        The intervals' nominal probability.
    sample_weight : array-like of shape (n_samples,), default=None
        How many times each row occurs.
    parameter_uncertainty : bool, default=True
        As in ``predict_interval``.

    Returns
    -------
    float
        The share covered.
    """
    return _average(_covered(model, X, y, coverage, parameter_uncertainty)[0], sample_weight)


def coverage_by_spread(
    model: Any,
    X: Any,
    y: Any,
    coverage: float = 0.95,
    *,
    n_bins: int = 3,
    sample_weight: Any = None,
    parameter_uncertainty: bool = True,
) -> dict[str, Any]:
    """Measure interval coverage in groups of rising predicted standard deviation.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a ``Pipeline`` or search that ends in one.
    X : array-like or data frame
        The input of ``model``, best held out from its fit.
    y : array-like of shape (n_samples,)
        The response.
    coverage : float, default=0.95
        The intervals' nominal probability.
    n_bins : int, default=3
        The number of groups of equal weight. Rows with the same spread stay together, so there
        may be fewer.
    sample_weight : array-like of shape (n_samples,), default=None
        How many times each row occurs.
    parameter_uncertainty : bool, default=True
        As in ``predict_interval``.

    Returns
    -------
    dict of ndarray
        Each group's mean ``std``, its ``coverage`` and its weight ``n``.
    """
    check_integer("n_bins", n_bins, 1)
    covered, prediction = _covered(model, X, y, coverage, parameter_uncertainty)
    spread, weights = prediction.distribution.std(), read_weights(sample_weight, covered.size)
    level = np.unique(spread, return_inverse=True)[1]
    mass = np.bincount(level, weights) / weights.sum()
    group = np.minimum(n_bins * (np.cumsum(mass) - mass / 2), n_bins - 1).astype(int)[level]
    n, total_spread, hits = (np.bincount(group, weights * each) for each in (1, spread, covered))
    filled = n > 0
    return {
        "std": total_spread[filled] / n[filled],
        "coverage": hits[filled] / n[filled],
        "n": n[filled],
    }

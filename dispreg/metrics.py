"""Scores for the whole predictive distribution.

``log_likelihood_scorer`` and ``crps_scorer`` go wherever scikit-learn takes ``scoring``. Both
are averages over rows, and higher is better, so the second is minus the CRPS.
"""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNUSED

from dispreg._checks import check_flag, check_integer, check_option, tails
from dispreg._data.partitions import Partitions, added, is_dask
from dispreg._distributions.base import Distribution
from dispreg._estimators.wrappers import unwrap
from dispreg._typing import Floats

__all__ = [
    "Scorer",
    "coverage_by_spread",
    "crps_scorer",
    "interval_coverage",
    "log_likelihood_scorer",
]


class _Scored:
    """A model's predictions beside y, on the rows that have weight."""

    def __init__(self, model: Any, X: Any, y: Any, sample_weight: Any) -> None:
        self._inner = inner = unwrap(model, X)
        data = inner.observations(y, sample_weight, not inner.transformers)
        self._prediction = inner.prediction(data.table)
        self.data, self.weights = data, data.weights

    @property
    def y(self) -> Floats:
        return self.data.exact_y

    def distribution(self, uncertain: bool = False) -> Distribution:
        return self._inner.outer_distribution(self._prediction.predictive(uncertain))

    def crps(self, uncertain: bool) -> Floats:
        outer, y = self._inner.outer_distribution, self.y
        with np.errstate(all="ignore"):
            return self._prediction.in_pieces(
                lambda piece, rows: outer(piece.predictive(uncertain)).crps(y[rows])
            )

    def average(self, values: Floats) -> float:
        return float(np.average(values, weights=self.weights))

    def covered(self, coverage: float, uncertain: bool) -> Floats:
        """Whether each y is in its interval."""
        uncertain = check_flag("parameter_uncertainty", uncertain)
        ends = self._prediction.quantiles(tails(coverage), uncertain)
        (low, high), y = self._inner.outer_interval(ends).T, self.distribution().unwrap(self.y)
        slack = 1e-12 * np.abs(y)  # a rate may round to just beside its interval's end
        return 1.0 * ((low <= y + slack) & (y - slack <= high))


def _partition_score(shared: tuple["Scorer", Any], index: int, X: Any, y: Any, weights: Any) -> Any:
    """The total score, and the total weight."""
    scorer, model = shared
    if not (weight := np.sum(np.ones(len(X)) * np.ravel(1 if weights is None else weights))):
        return None
    return [weight * scorer(model, X, y, weights), weight]


class Scorer(BaseEstimator):
    """The class of ``log_likelihood_scorer`` and ``crps_scorer``.

    Call one as ``scorer(model, X, y, sample_weight=None)``. With metadata routing on it asks for
    the weights, unless ``set_score_request`` says otherwise.

    Parameters
    ----------
    rule : {"log_likelihood", "crps"}
        What it averages over the rows.
    parameter_uncertainty : bool, default=False
        Score the distribution that allows for the error in the estimates. One far row then no
        longer decides a log-likelihood.
    """

    __metadata_request__score: ClassVar = {"model": UNUSED, "sample_weight": True}
    parameter_uncertainty = False  # of a scorer that was pickled without it

    def __init__(self, rule: str, *, parameter_uncertainty: bool = False) -> None:
        self.rule = rule
        self.parameter_uncertainty = parameter_uncertainty

    def score(self, model: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        check_option("rule", self.rule, ("log_likelihood", "crps"))
        if is_dask(X):
            partitions = Partitions.of(X, y, sample_weight)
            total, weight = partitions.reduce(_partition_score, added, (self, model))
            return float(total / weight)
        scored = _Scored(model, X, y, sample_weight)
        if self.rule == "crps":
            return -scored.average(scored.crps(self.parameter_uncertainty))
        law, data = scored.distribution(self.parameter_uncertainty), scored.data
        return scored.average(law.log_likelihood(data.y, data.bounds))

    __call__ = score

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this of each scorer in a dict, when a search is given weights."""
        return True

    def __repr__(self) -> str:
        if self.parameter_uncertainty:
            return f"Scorer({self.rule!r}, parameter_uncertainty=True)"
        return f"{self.rule}_scorer"


log_likelihood_scorer = Scorer("log_likelihood")
crps_scorer = Scorer("crps")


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
        A fitted dispreg estimator, or a ``Pipeline``, search or ``TransformedTargetRegressor``
        that ends in one.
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
    scored = _Scored(model, X, y, sample_weight)
    return scored.average(scored.covered(coverage, parameter_uncertainty))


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
        A fitted dispreg estimator, or a ``Pipeline``, search or ``TransformedTargetRegressor``
        that ends in one.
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
    scored = _Scored(model, X, y, sample_weight)
    covered = scored.covered(coverage, parameter_uncertainty)
    std, weights = scored.distribution().std(), scored.weights
    level = np.unique(std, return_inverse=True)[1]
    mass = np.bincount(level, weights) / weights.sum()
    group = np.minimum(n_bins * (np.cumsum(mass) - mass / 2), n_bins - 1).astype(int)[level]
    n, total_std, hits = (np.bincount(group, weights * each) for each in (1, std, covered))
    filled = n > 0
    return {
        "std": total_std[filled] / n[filled],
        "coverage": hits[filled] / n[filled],
        "n": n[filled],
    }

"""Scores for the whole predictive distribution.

``log_likelihood_scorer`` and ``crps_scorer`` go wherever scikit-learn takes ``scoring``. Both
are averages over rows, and higher is better, so the second is minus the CRPS.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.metadata_routing import UNUSED

from dispreg._checks import OPEN_UNIT, check_flag, check_integer, check_number, check_option, tails
from dispreg._data.observations import read_groups
from dispreg._data.partitions import Partitions, added, is_dask
from dispreg._defaults import DefaultsOnLoading
from dispreg._distributions.base import Distribution
from dispreg._estimators.wrappers import unwrap
from dispreg._inference.bands import equal_weight_bands
from dispreg._inference.effect_table import EffectTable
from dispreg._inference.predictive import Prediction
from dispreg._inference.score_table import RowScores, Sampling, score_table
from dispreg._typing import Floats, Indices

__all__ = [
    "Scorer",
    "compare",
    "coverage_by_spread",
    "crps_scorer",
    "interval_coverage",
    "log_likelihood_scorer",
]


class _ScoredRows:
    """A model's predictions beside y, on the rows that have weight."""

    def __init__(self, model: Any, X: Any, y: Any, sample_weight: Any) -> None:
        self._inner = unwrap(model, X)
        self.data = self._inner.observations(y, sample_weight, not self._inner.transformers)
        self.weights = self.data.weights
        self._prediction = self._inner.prediction(self.data.table)

    def distribution(self, with_uncertainty: bool = False) -> Distribution:
        """Return the distribution of y on the user's scale."""
        return self._inner.outer_distribution(self._prediction.predictive(with_uncertainty))

    def crps(self, with_uncertainty: bool) -> Floats:
        y = self.data.exact_y

        def crps_of_piece(piece: Prediction, rows: Indices) -> Floats:
            return self._inner.outer_distribution(piece.predictive(with_uncertainty)).crps(y[rows])

        with np.errstate(all="ignore"):
            return self._prediction.in_pieces(crps_of_piece)

    def average(self, values: Floats) -> float:
        return float(np.average(values, weights=self.weights))

    def covered(self, coverage: float, with_uncertainty: bool) -> Floats:
        """Return 1 for each y that lies in its prediction interval, and 0 for the others."""
        with_uncertainty = check_flag("parameter_uncertainty", with_uncertainty)
        ends = self._prediction.quantiles(tails(coverage), with_uncertainty)
        low, high = self._inner.outer_interval(ends).T
        y = self.distribution().unwrap(self.data.exact_y)
        # A count divided by its exposure may round to just outside an end that it equals.
        slack = 1e-12 * np.abs(y)
        is_covered = (low <= y + slack) & (y - slack <= high)
        return is_covered.astype(float)

    def row_scores(self, coverage: float) -> RowScores:
        """Return every score that y allows, and say what kind of number each likelihood is."""
        law = self.distribution()
        y = self.data.y
        bounds = self.data.bounds
        log_likelihood = law.log_likelihood(y, bounds)
        is_probability = law.logpmf(y) > -np.inf
        if bounds is not None:
            is_probability |= bounds[0] != bounds[1]
        return RowScores(
            log_likelihood,
            is_probability,
            is_interpolated=law.is_count & ~is_probability & np.isfinite(log_likelihood),
            crps=self.crps(False) if bounds is None else None,
            covered=self.covered(coverage, True) if bounds is None else None,
            is_circular=law.is_circular,
        )

    @property
    def has_sampling_weights(self) -> bool:
        return self._inner.model.weight_type == "sampling"


def _partition_score(shared: tuple["Scorer", Any], index: int, X: Any, y: Any, weights: Any) -> Any:
    """Return a Dask partition's total score and total weight, or None if it has no weight."""
    scorer, model = shared
    row_weights = np.ones(len(X)) * np.ravel(1 if weights is None else weights)
    total_weight = row_weights.sum()
    if not total_weight:
        return None
    return [total_weight * scorer(model, X, y, weights), total_weight]


class Scorer(DefaultsOnLoading):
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
    # A scorer that was pickled before it had this parameter falls back on the class's value.
    parameter_uncertainty = False

    def __init__(self, rule: str, *, parameter_uncertainty: bool = False) -> None:
        self.rule = rule
        self.parameter_uncertainty = parameter_uncertainty

    def score(self, model: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        check_option("rule", self.rule, ("log_likelihood", "crps"))
        if is_dask(X):
            partitions = Partitions.of(X, y, sample_weight)
            total, weight = partitions.reduce(_partition_score, added, (self, model))
            return float(total / weight)
        scored = _ScoredRows(model, X, y, sample_weight)
        if self.rule == "crps":
            return -scored.average(scored.crps(self.parameter_uncertainty))
        law = scored.distribution(self.parameter_uncertainty)
        return scored.average(law.log_likelihood(scored.data.y, scored.data.bounds))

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
    scored = _ScoredRows(model, X, y, sample_weight)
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
    scored = _ScoredRows(model, X, y, sample_weight)
    covered = scored.covered(coverage, parameter_uncertainty)
    std = scored.distribution().std()
    weights = scored.weights
    bin_of_row = equal_weight_bands(np.unique(std, return_inverse=True)[1], weights, n_bins)
    n = np.bincount(bin_of_row, weights)
    total_std = np.bincount(bin_of_row, weights * std)
    n_covered = np.bincount(bin_of_row, weights * covered)
    return {"std": total_std / n, "coverage": n_covered / n, "n": n}


def compare(
    models: Mapping[Any, Any],
    X: Any,
    y: Any,
    *,
    coverage: float = 0.95,
    sample_weight: Any = None,
    groups: Any = None,
) -> EffectTable:
    """Score fitted models on the same held-out rows, and rank them.

    They are ranked by log-likelihood. If that cannot compare them, as when one gives y a
    probability and another a density, they are ranked by CRPS and the table says so. Differences
    are paired by row. Their standard errors allow for the choice of the held-out rows, and not of
    the training rows.

    Parameters
    ----------
    models : dict
        From a name to a fitted dispreg estimator, or to a ``Pipeline``, search or
        ``TransformedTargetRegressor`` that ends in one.
    X : array-like or data frame
        The input of every model, held out from their fits.
    y : array-like of shape (n_samples,) or (n_samples, 2)
        The response, or its bounds. A censored y has no CRPS and no coverage.
    coverage : float, default=0.95
        The prediction intervals' nominal probability.
    sample_weight : array-like of shape (n_samples,), default=None
        How many times each row occurs. If a model has ``weight_type="sampling"``, these are survey
        weights, whose scale does not matter.
    groups : array-like of shape (n_samples,), default=None
        Each row's cluster. The standard errors then allow for dependence within a cluster.

    Returns
    -------
    table
        It prints as text, shows as HTML in a notebook, and has a ``to_frame`` method. There is a
        row for each ``model``, the best first. ``log_likelihood`` and ``crps`` are means over the
        rows, as in the two scorers, and ``coverage`` is as in :func:`interval_coverage`.
        ``log_lik_diff`` and ``crps_diff`` are a model's scores less those of the first row, with
        the standard errors ``log_lik_se`` and ``crps_se``.

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import JointMeanDispersionRegressor, metrics
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(600, 2))
    >>> y = rng.normal(X[:, 0], np.exp(X[:, 1] / 2))
    >>> models = {
    ...     "constant": JointMeanDispersionRegressor(dispersion_features=[]).fit(X[:300], y[:300]),
    ...     "joint": JointMeanDispersionRegressor().fit(X[:300], y[:300]),
    ... }
    >>> metrics.compare(models, X[300:], y[300:]).to_frame().index.tolist()
    ['joint', 'constant']
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError(
            "models must be a dict from a name to a fitted model, with at least one entry; got "
            f"{'an empty dict' if isinstance(models, Mapping) else type(models).__name__}."
        )
    coverage = check_number("coverage", coverage, OPEN_UNIT)
    scores = {}
    has_sampling_weights = False
    for name, model in models.items():
        try:
            scored = _ScoredRows(model, X, y, sample_weight)
            scores[name] = scored.row_scores(coverage)
        except ValueError as error:
            error.add_note(f"This happened in scoring the model {name!r}.")
            raise
        has_sampling_weights |= scored.has_sampling_weights
    # Every model keeps the same rows, which are those with weight.
    clusters = None if groups is None else read_groups(groups, scored.data)
    return score_table(scores, Sampling(scored.weights, clusters, has_sampling_weights), coverage)

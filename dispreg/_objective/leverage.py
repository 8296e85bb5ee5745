"""Weights that resist rows with outlying covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from sklearn.covariance import MinCovDet

from dispreg._checks import NON_NEGATIVE, check_rows
from dispreg._data.table import Table
from dispreg._objective.far_values import Fences, within_fences
from dispreg._typing import Floats, Indices

METHODS = ("mcd", "mcd_hard")
_LEVEL = 0.975
_SUPPORT = 0.75
_MOST_ROWS = 2000
_ROWS_PER_COLUMN = 5
_FEW_VALUES = 10


@dataclass(frozen=True)
class Scatter:
    """A robust centre and scatter. Without a ``root`` each column is judged on its own."""

    positions: Indices
    centre: Floats
    scale: Floats
    root: Floats | None

    def excess(self, table: Table) -> Floats:
        """Each row's distance over the cutoff."""
        scores = (table.numbers(self.positions.tolist()).T - self.centre) / self.scale
        size = self.centre.size
        if self.root is None:
            return np.abs(scores).max(axis=1) / stats.norm.isf((1 - _LEVEL) / (2 * size))
        return np.linalg.norm(scores @ self.root, axis=1) / stats.chi.ppf(_LEVEL, size)


@dataclass(frozen=True)
class Leverage:
    """``source`` is None, one of the methods, or the position of a column of X."""

    source: str | int | None
    scatters: tuple[Scatter, ...] = ()
    # Rows beyond these have no weight, whatever the source.
    fences: Fences | None = None

    def weights(self, table: Table) -> Floats:
        return self._from_source(table) * within_fences(table, self.fences or {})

    def _from_source(self, table: Table) -> Floats:
        if isinstance(self.source, int):
            values = table.numbers([self.source])[0]
            name = f"leverage_weights ({table.describe(self.source)})"
            check_rows(name, values, NON_NEGATIVE, rows=table.rows)
            return values
        values = np.ones(table.n_rows)
        for scatter in self.scatters:
            excess = scatter.excess(table)
            values *= excess <= 1 if self.source == "mcd_hard" else 1 / np.maximum(excess, 1)
        return values


def _representative(values: Floats, weights: Floats) -> Floats:
    """Evenly spaced rows in sorted order, so that weights act as repetition and order is moot."""
    order = np.lexsort(values.T[::-1])
    cumulative = np.cumsum(weights[order])
    size = int(np.clip(round(cumulative[-1]), 2, _MOST_ROWS))
    ranks = np.searchsorted(cumulative, (np.arange(size) + 0.5) * cumulative[-1] / size)
    return values[order[ranks]]


def _scatter(table: Table, positions: Indices, weights: Floats, seed: Any) -> Scatter | None:
    if not positions.size:
        return None
    values = _representative(table.numbers(positions.tolist()).T, weights)
    scale = stats.median_abs_deviation(values, scale="normal")
    continuous = (scale > 0) & [np.unique(column).size > _FEW_VALUES for column in values.T]
    if not continuous.any():
        return None
    positions, values, scale = positions[continuous], values[:, continuous], scale[continuous]
    centre = np.median(values, axis=0)
    scores = (values - centre) / scale
    if (
        len(values) < _ROWS_PER_COLUMN * positions.size
        or np.linalg.matrix_rank(scores, 1e-6) < positions.size
    ):
        return Scatter(positions, centre, scale, None)
    estimate = MinCovDet(support_fraction=_SUPPORT, random_state=seed).fit(scores)
    variances, axes = np.linalg.eigh(estimate.precision_)
    root = axes * np.sqrt(np.maximum(variances, 0))
    return Scatter(positions, centre + scale * estimate.location_, scale, root)


def fit_leverage(
    method: str, table: Table, parts: list[Indices], weights: Floats, seed: Any
) -> Leverage:
    """One scatter for each part's continuous columns, unless the other part's contains them."""
    distinct = {part.tobytes(): part for part in parts}.values()
    scatters = [scatter for part in distinct if (scatter := _scatter(table, part, weights, seed))]
    scatters.sort(key=lambda scatter: -scatter.positions.size)
    if len(scatters) == 2 and np.isin(scatters[1].positions, scatters[0].positions).all():
        scatters.pop()
    return Leverage(method, tuple(scatters))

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

# Both methods use the minimum covariance determinant (MCD). The first weights distant rows down,
# and the second gives them no weight.
METHODS = ("mcd", "mcd_hard")
# A row is distant beyond this quantile of the distances of normal data, the customary cutoff.
_LEVEL = 0.975
# The MCD rests on this share of the rows, so that it resists up to a quarter of outliers.
_SUPPORT = 0.75
# The MCD is slow, and a cutoff needs little precision, so it is estimated on at most this many
# rows.
_MOST_ROWS = 2000
# With fewer rows than this per column the MCD is unreliable, so each column is judged on its own.
_ROWS_PER_COLUMN = 5
# A column with at most this many distinct values counts as discrete, and is left out of the MCD,
# which its ties could make singular.
_FEW_VALUES = 10


@dataclass(frozen=True)
class Scatter:
    """This is a robust centre and scatter. Without a ``root``, each column is judged alone."""

    positions: Indices
    centre: Floats
    scale: Floats
    root: Floats | None

    def excess(self, table: Table) -> Floats:
        """Return each row's robust distance, divided by the cutoff."""
        scores = (table.numbers(self.positions.tolist()).T - self.centre) / self.scale
        size = self.centre.size
        if self.root is None:
            return np.abs(scores).max(axis=1) / stats.norm.isf((1 - _LEVEL) / (2 * size))
        return np.linalg.norm(scores @ self.root, axis=1) / stats.chi.ppf(_LEVEL, size)


@dataclass(frozen=True)
class Leverage:
    """Leverage weights come from a ``source``: None, a method, or the position of a column of X."""

    source: str | int | None
    scatters: tuple[Scatter, ...] = ()
    # A row beyond these fences has no weight, whatever the source of the weights.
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
            if self.source == "mcd_hard":
                values *= excess <= 1
            else:
                values *= 1 / np.maximum(excess, 1)
        return values


def _representative_rows(values: Floats, weights: Floats) -> Floats:
    """Pick evenly spaced rows in sorted order, so that weights act as repeats in any row order."""
    order = np.lexsort(values.T[::-1])
    cumulative = np.cumsum(weights[order])
    size = int(np.clip(round(cumulative[-1]), 2, _MOST_ROWS))
    ranks = np.searchsorted(cumulative, (np.arange(size) + 0.5) * cumulative[-1] / size)
    return values[order[ranks]]


def _fit_scatter(table: Table, positions: Indices, weights: Floats, seed: Any) -> Scatter | None:
    if not positions.size:
        return None
    values = _representative_rows(table.numbers(positions.tolist()).T, weights)
    scale = stats.median_abs_deviation(values, scale="normal")
    continuous = (scale > 0) & [np.unique(column).size > _FEW_VALUES for column in values.T]
    if not continuous.any():
        return None
    positions = positions[continuous]
    values = values[:, continuous]
    scale = scale[continuous]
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
    """Estimate a scatter of each part's continuous columns, unless the other part has them all."""
    distinct = {part.tobytes(): part for part in parts}.values()
    estimates = [_fit_scatter(table, part, weights, seed) for part in distinct]
    scatters = [scatter for scatter in estimates if scatter is not None]
    scatters.sort(key=lambda scatter: -scatter.positions.size)
    if len(scatters) == 2 and np.isin(scatters[1].positions, scatters[0].positions).all():
        scatters.pop()
    return Leverage(method, tuple(scatters))

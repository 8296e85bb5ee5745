"""A mergeable summary of many rows: their totals, and a few of the rows themselves.

Those are a uniform sample, the extremes of each column, and some rows of each level, of each cell
of an interaction and of each missing value. Terms fitted to them have the whole table's levels and
bounds. Each row has a random priority, and of any kind the rows with the lowest are kept.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dispreg._data.observations import Observations
from dispreg._data.table import Table
from dispreg._fitting.columns import categorical_columns, resolve_terms, row_roles, terms_in
from dispreg._fitting.reading import read_data
from dispreg._fitting.spec import ModelSpec
from dispreg._terms.columns import column_sets
from dispreg._terms.levels import MOST_LEVELS
from dispreg._terms.term import is_categorical
from dispreg._typing import Floats, Indices

# The start is then within 0.01 information units a coefficient, where Newton's method is at home.
UNIFORM_ROWS = 20_000
# Enough that a level's start is rough, and not a collapse of its dispersion.
_ROWS_PER_LEVEL = 10


class Kept(NamedTuple):
    """Rows in their order. ``origin`` has each one's partition and its place there."""

    X: Any
    y: Floats
    weights: Floats
    priority: Floats
    origin: Indices

    def take(self, rows: Indices) -> "Kept":
        X = self.X.iloc[rows] if hasattr(self.X, "iloc") else self.X[rows]
        return Kept(X, self.y[rows], self.weights[rows], self.priority[rows], self.origin[rows])


class Summary(NamedTuple):
    """``weights`` has the sums of their powers 0, 1 and 2.

    ``numbers`` has, for each column, the weighted sum of its known numbers and their weight.
    ``condensed`` has a y and a weight for each partition, from which the mean's link is made.
    """

    kept: Kept
    lengths: dict[int, int]
    weights: Floats
    numbers: Floats
    condensed: list[tuple[float, float]]

    @property
    def multipliers(self) -> Floats:
        """How many rows each kept one stands for."""
        priority = self.kept.priority
        if priority.size <= UNIFORM_ROWS:
            return np.ones(priority.size)
        is_uniform = priority <= np.partition(priority, UNIFORM_ROWS - 1)[UNIFORM_ROWS - 1]
        return np.where(is_uniform, (self.weights[0] - np.sum(~is_uniform)) / is_uniform.sum(), 1)

    @property
    def row_numbers(self) -> Indices:
        """The kept rows' places in the whole table."""
        lengths = np.bincount(list(self.lengths), list(self.lengths.values())).astype(np.intp)
        return (np.cumsum(lengths) - lengths)[self.kept.origin[:, 0]] + self.kept.origin[:, 1]


def _strata(spec: ModelSpec, table: Table) -> Iterator[Indices]:
    """Each row's code, for each categorical column and for each interaction of such columns."""
    declared = categorical_columns(spec, table)
    codes = {
        p: table.factorised(p)[1]
        for p in range(table.n_columns)
        if is_categorical(table, p, declared)
    }
    yield from codes.values()
    for term in terms_in(resolve_terms(spec, table, ())):
        for span in column_sets(term, table):
            if len(factors := [codes[p] for p in sorted(span) if p in codes]) > 1:
                yield np.unique(factors, axis=1, return_inverse=True)[1].ravel()


def _first_of_each(codes: Indices, order: Indices) -> Indices:
    """Past the most levels that a term may have, just enough are kept to be refused."""
    rows = order[np.argsort(codes[order], kind="stable")]
    rank = np.arange(rows.size) - np.searchsorted(codes[rows], codes[rows])
    if codes.max() > MOST_LEVELS:
        return rows[rank == 0][: MOST_LEVELS + 1]
    return rows[rank < _ROWS_PER_LEVEL]


def _lenient(X: Any) -> tuple[Table, list[int]]:
    """A table in which any value may be missing, and its numeric columns."""
    table = Table(X)
    table.fills = np.zeros(table.n_columns)
    return table, [p for p in range(table.n_columns) if table.kind(p) == "number"]


def _thinned(spec: ModelSpec, rows: Kept) -> Kept:
    if rows.priority.size <= UNIFORM_ROWS:
        return rows
    (table, numeric), order = _lenient(rows.X), np.argsort(rows.priority)
    chosen = [order[:UNIFORM_ROWS], *(_first_of_each(c, order) for c in _strata(spec, table))]
    for x in (*table.unchecked_numbers(numeric), *np.atleast_2d(rows.y.T)):
        is_missing = np.isnan(x)
        if is_missing.any():
            chosen.append(order[is_missing[order]][:_ROWS_PER_LEVEL])
        if not is_missing.all():
            chosen.append(np.array([np.nanargmin(x), np.nanargmax(x)]))
    return rows.take(np.unique(np.concatenate(chosen)))


def partition_data(spec: ModelSpec, X: Any, y: Any, weights: Any) -> Observations | None:
    """None if no row has weight."""
    return None if weights is not None and not np.any(weights) else read_data(spec, X, y, weights)


def summarise(spec: ModelSpec, index: int, X: Any, y: Any, weights: Any) -> Summary:
    """One partition's, which checks its y, its weights and the columns that have roles."""
    if not (hasattr(X, "iloc") or isinstance(X, np.ndarray)):
        raise ValueError(
            f"Dask's partitions must be NumPy or pandas tables; got {type(X).__name__}."
        )
    places = np.arange(0)
    case_weights = np.zeros(0)
    condensed = []
    if (data := partition_data(spec, X, y, weights)) is not None:
        family = spec.family
        family.check_response(data.y, data.table.rows)
        condensed.append(family.condense_response(data.y, data.weights))
        row_roles(spec, data.table).var_weights(data.table)
        places = np.arange(len(X)) if data.table.rows is None else data.table.rows
        case_weights = data.weights
    rows = Kept(
        X if places.size == len(X) else X.iloc[places] if hasattr(X, "iloc") else X[places],
        np.asarray(y)[places].astype(float),
        case_weights,
        np.random.default_rng(index).random(places.size),
        np.c_[np.full(places.size, index), places],
    )
    numbers = np.zeros((2, X.shape[1]))
    if spec.allows_missing and places.size:
        table, numeric = _lenient(rows.X)
        is_known = np.isfinite(x := table.unchecked_numbers(numeric))
        numbers[:, numeric] = np.where(is_known, x, 0) @ case_weights, is_known @ case_weights
    powers = np.array([places.size, case_weights.sum(), case_weights @ case_weights])
    return Summary(_thinned(spec, rows), {index: len(X)}, powers, numbers, condensed)


def _stacked(tables: Sequence[Any]) -> Any:
    if not hasattr(tables[0], "iloc"):
        return np.concatenate(tables)
    import pandas as pd

    # Partitions may each know only their own categories, which concat would turn into objects.
    types = {}
    for name, dtype in tables[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and any(t[name].dtype != dtype for t in tables):
            levels = pd.api.types.union_categoricals([t[name] for t in tables], True, True)
            types[name] = levels.dtype
    return pd.concat([table.astype(types) for table in tables], ignore_index=True)


def merge(spec: ModelSpec, summaries: Sequence[Summary]) -> Summary:
    rows, lengths, weights, numbers, condensed = zip(*summaries, strict=True)
    tables, *arrays = zip(*rows, strict=True)
    return Summary(
        _thinned(spec, Kept(_stacked(tables), *map(np.concatenate, arrays))),
        {index: length for each in lengths for index, length in each.items()},
        np.sum(weights, axis=0),
        np.sum(numbers, axis=0),
        [pair for each in condensed for pair in each],
    )

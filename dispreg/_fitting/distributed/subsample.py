"""A mergeable summary of many rows: their totals, and a few of the rows themselves.

The rows kept are a uniform sample, the extremes of each column, and some rows of each level, of
each cell of an interaction and of each missing value. So terms fitted to them have the whole
table's levels and bounds. Each row draws a random priority, and within each of those groups the
rows with the lowest priorities are kept.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dispreg._data.computed import ComputedColumn, learn_columns
from dispreg._data.expressions import without_learning
from dispreg._data.observations import Observations
from dispreg._data.table import Table
from dispreg._fitting.columns import ModelColumns, resolve_columns, row_roles, terms_in
from dispreg._fitting.reading import read_data
from dispreg._fitting.spec import ModelSpec
from dispreg._terms.columns import column_sets
from dispreg._terms.levels import MOST_LEVELS
from dispreg._terms.term import is_categorical
from dispreg._typing import Floats, Indices

# The uniform subsample has this many rows. A fit to it is within about 0.01 information units of
# the full fit in each coefficient, which is close enough for Newton's method to converge quickly.
UNIFORM_ROWS = 20_000
# The subsample keeps this many rows of each level. That gives a rough start for the level's effect,
# and keeps the level's dispersion from collapsing to zero.
_ROWS_PER_LEVEL = 10


def _take_rows(X: Any, rows: Indices) -> Any:
    return X.iloc[rows] if hasattr(X, "iloc") else X[rows]


class KeptRows(NamedTuple):
    """Rows in their original order. ``origin`` has each one's partition and its position there."""

    X: Any
    y: Floats
    weights: Floats
    priority: Floats
    origin: Indices

    def take(self, rows: Indices) -> "KeptRows":
        X = _take_rows(self.X, rows)
        return KeptRows(X, self.y[rows], self.weights[rows], self.priority[rows], self.origin[rows])


class PartitionSummary(NamedTuple):
    """The subsample and the totals of one or more partitions."""

    kept: KeptRows
    # Each partition's length, stored by its index, includes the rows of weight zero.
    lengths: dict[int, int]
    # The count of rows leaves out those of weight zero.
    n_rows: int
    total_weight: float
    total_squared_weight: float
    # For each column of X, the first row has the weighted sum of its known numbers, and the second
    # has their total weight.
    column_totals: Floats
    # Each partition condenses its response to one y and one weight, which give the mean's link.
    condensed_response: list[tuple[float, float]]

    @property
    def column_means(self) -> Floats:
        """The weighted mean of each column's known numbers, or 0 if it has none."""
        sums, weights = self.column_totals
        return sums / np.where(weights > 0, weights, 1)

    @property
    def rows_represented(self) -> Floats:
        """The number of rows of the whole table that each kept row represents.

        A row kept for its level or its extreme value represents only itself. The rows of the
        uniform sample share all the rest equally.
        """
        priority = self.kept.priority
        if priority.size <= UNIFORM_ROWS:
            return np.ones(priority.size)
        is_uniform = priority <= np.partition(priority, UNIFORM_ROWS - 1)[UNIFORM_ROWS - 1]
        n_remaining = self.n_rows - np.sum(~is_uniform)
        return np.where(is_uniform, n_remaining / is_uniform.sum(), 1)

    @property
    def row_numbers(self) -> Indices:
        """The positions of the kept rows in the whole table."""
        lengths = np.bincount(list(self.lengths), list(self.lengths.values())).astype(np.intp)
        first_rows = np.cumsum(lengths) - lengths
        partition, position = self.kept.origin.T
        return first_rows[partition] + position


def _resolve_roughly(spec: ModelSpec, table: Table) -> ModelColumns:
    """The model's columns on some of the rows, which may be too alike to learn a basis from."""

    def extend(inputs: Table, computed: list[ComputedColumn], complete: set[int]) -> Table:
        columns = [c._replace(expression=without_learning(c.expression)) for c in computed]
        return learn_columns(inputs, columns, np.ones(inputs.n_rows), complete)

    roles = row_roles(spec, table)
    return resolve_columns(spec, table, roles, roles.positions, extend)


def _strata(columns: ModelColumns) -> Iterator[Indices]:
    """Each row's code, for each categorical column and for each interaction of such columns."""
    table = columns.table
    codes = {
        position: table.factorised(position)[1]
        for position in range(table.n_columns)
        if is_categorical(table, position, columns.categorical)
    }
    yield from codes.values()
    for term in terms_in(columns.terms):
        for positions in column_sets(term, table):
            factors = [codes[position] for position in sorted(positions) if position in codes]
            if len(factors) > 1:
                yield np.unique(factors, axis=1, return_inverse=True)[1].ravel()


def _first_rows_by_level(codes: Indices, order: Indices) -> Indices:
    """The first few rows of each level, in this order.

    If there are more levels than a term may have, just enough are kept for the fit to refuse it.
    """
    rows = order[np.argsort(codes[order], kind="stable")]
    rank_in_level = np.arange(rows.size) - np.searchsorted(codes[rows], codes[rows])
    if codes.max() > MOST_LEVELS:
        return rows[rank_in_level == 0][: MOST_LEVELS + 1]
    return rows[rank_in_level < _ROWS_PER_LEVEL]


def _read_allowing_missing(X: Any) -> Table:
    """A table in which any value may be missing."""
    table = Table(X)
    table.fills = np.zeros(table.n_columns)
    return table


def _numeric_columns(table: Table) -> list[int]:
    return [position for position in range(table.n_columns) if table.kind(position) == "number"]


def _thin_rows(spec: ModelSpec, rows: KeptRows) -> KeptRows:
    """Keep a uniform sample, the extremes, and some rows of each level and each missing value."""
    if rows.priority.size <= UNIFORM_ROWS:
        return rows
    columns = _resolve_roughly(spec, _read_allowing_missing(rows.X))
    table = columns.table
    order = np.argsort(rows.priority)
    selections = [order[:UNIFORM_ROWS]]
    selections += [_first_rows_by_level(codes, order) for codes in _strata(columns)]
    for x in (*table.unchecked_numbers(_numeric_columns(table)), *np.atleast_2d(rows.y.T)):
        is_missing = np.isnan(x)
        if is_missing.any():
            selections.append(order[is_missing[order]][:_ROWS_PER_LEVEL])
        if not is_missing.all():
            selections.append(np.array([np.nanargmin(x), np.nanargmax(x)]))
    return rows.take(np.unique(np.concatenate(selections)))


def read_partition(spec: ModelSpec, X: Any, y: Any, weights: Any) -> Observations | None:
    """One partition's observations, or None if all its weights are zero."""
    if weights is not None and not np.any(weights):
        return None
    return read_data(spec, X, y, weights)


def summarise_partition(
    spec: ModelSpec, index: int, X: Any, y: Any, weights: Any
) -> PartitionSummary:
    """Summarise one partition, and check its y, its sample weights and its variance weights."""
    if not (hasattr(X, "iloc") or isinstance(X, np.ndarray)):
        raise ValueError(
            f"Dask's partitions must be NumPy or pandas tables; got {type(X).__name__}."
        )
    positions = np.arange(0)
    case_weights = np.zeros(0)
    condensed_response = []
    data = read_partition(spec, X, y, weights)
    if data is not None:
        spec.family.check_response(data.y, data.table.rows)
        condensed_response.append(spec.family.condense_response(data.y, data.weights))
        # Reading the variance weights raises an error if any of them is invalid.
        row_roles(spec, data.table).var_weights(data.table)
        positions = np.arange(len(X)) if data.table.rows is None else data.table.rows
        case_weights = data.weights
    rows = KeptRows(
        X=X if positions.size == len(X) else _take_rows(X, positions),
        y=np.asarray(y)[positions].astype(float),
        weights=case_weights,
        priority=np.random.default_rng(index).random(positions.size),
        origin=np.c_[np.full(positions.size, index), positions],
    )
    column_totals = np.zeros((2, X.shape[1]))
    if spec.allows_missing and positions.size:
        table = _read_allowing_missing(rows.X)
        numeric = _numeric_columns(table)
        x = table.unchecked_numbers(numeric)
        is_known = np.isfinite(x)
        column_totals[0, numeric] = np.where(is_known, x, 0) @ case_weights
        column_totals[1, numeric] = is_known @ case_weights
    return PartitionSummary(
        kept=_thin_rows(spec, rows),
        lengths={index: len(X)},
        n_rows=positions.size,
        total_weight=case_weights.sum(),
        total_squared_weight=np.float64(case_weights @ case_weights),
        column_totals=column_totals,
        condensed_response=condensed_response,
    )


def _stack_tables(tables: Sequence[Any]) -> Any:
    if not hasattr(tables[0], "iloc"):
        return np.concatenate(tables)
    import pandas as pd

    # Each partition may know only its own categories. pandas would concatenate such columns as
    # plain objects, so they are first given the union of the categories.
    common_dtypes = {}
    for name, dtype in tables[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            columns = [table[name] for table in tables]
            if any(column.dtype != dtype for column in columns):
                union = pd.api.types.union_categoricals(
                    columns, sort_categories=True, ignore_order=True
                )
                common_dtypes[name] = union.dtype
    return pd.concat([table.astype(common_dtypes) for table in tables], ignore_index=True)


def merge_summaries(spec: ModelSpec, summaries: Sequence[PartitionSummary]) -> PartitionSummary:
    tables, *vectors = zip(*(summary.kept for summary in summaries), strict=True)
    rows = KeptRows(_stack_tables(tables), *map(np.concatenate, vectors))
    return PartitionSummary(
        kept=_thin_rows(spec, rows),
        lengths={index: size for summary in summaries for index, size in summary.lengths.items()},
        n_rows=sum(summary.n_rows for summary in summaries),
        total_weight=sum(summary.total_weight for summary in summaries),
        total_squared_weight=sum(summary.total_squared_weight for summary in summaries),
        column_totals=np.sum([summary.column_totals for summary in summaries], axis=0),
        condensed_response=[pair for summary in summaries for pair in summary.condensed_response],
    )

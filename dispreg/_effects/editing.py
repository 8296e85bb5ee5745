"""Copies of the user's X with other rows or other values, in the type that X came in."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from scipy import sparse

from dispreg._data.table import Table
from dispreg._typing import Indices


def _is_pandas(X: Any) -> bool:
    return hasattr(X, "iloc")


def take_rows(X: Any, rows: Indices) -> Any:
    """Return some rows of X, in any order and with any repeats."""
    if _is_pandas(X):
        return X.iloc[rows].reset_index(drop=True)
    if hasattr(X, "columns"):
        return nw.from_native(X, eager_only=True)[rows].to_native()
    return X[rows]


def with_column(X: Any, position: int, entries: Any) -> Any:
    """Return a copy of X in which one column has these entries. A frame shares its others."""
    if _is_pandas(X):
        edited = X.copy(deep=False)
        edited.isetitem(position, entries)
        return edited
    if hasattr(X, "columns"):
        frame = nw.from_native(X, eager_only=True)
        if isinstance(entries, np.ndarray):
            cells = entries.tolist() if entries.dtype == object else entries
            entries = nw.new_series("entries", cells, backend=frame.implementation)
        return frame.with_columns(entries.alias(frame.columns[position])).to_native()
    if sparse.issparse(X):
        column = sparse.csc_array(np.asarray(entries, dtype=float)[:, None])
        return sparse.hstack([X[:, :position], column, X[:, position + 1 :]], format="csc")
    are_numbers = X.dtype.kind in "fiub" and entries.dtype.kind in "fiub"
    edited = X.astype(np.result_type(X, entries) if are_numbers else object)
    edited[:, position] = entries
    return edited


def _entries_at(X: Any, position: int, rows: Indices) -> Any:
    """Return a column's entries in some rows, in the column's own type."""
    if _is_pandas(X):
        return X.iloc[rows, position].array
    if hasattr(X, "columns"):
        return nw.from_native(X, eager_only=True)[:, position][rows]
    column = X[:, [position]]
    return (column.toarray() if sparse.issparse(X) else column)[rows, 0]


def level_entries(table: Table, position: int, levels: Sequence[Any], codes: Indices) -> Any:
    """Return the entries ``levels[codes]`` for a column of the table.

    They are copied from the table if it has them all, because a pipeline may depend on their type.
    """
    values, row_codes = table.factorised(position)
    first_rows = np.unique(row_codes, return_index=True)[1]
    first_row_of = dict(zip(values, first_rows.tolist(), strict=True))
    if all(level in first_row_of for level in levels):
        rows = np.array([first_row_of[level] for level in levels])
        return _entries_at(table.source, position, rows[codes])
    if table.is_numeric and all(isinstance(level, float | None) for level in levels):
        return np.array(levels, dtype=float)[codes]
    return np.fromiter(levels, object)[codes]

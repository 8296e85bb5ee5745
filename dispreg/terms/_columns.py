"""Resolving the parameters that refer to columns of X."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from dispreg._checks import NON_NEGATIVE, check_number, is_integer
from dispreg._data.table import Table
from dispreg.terms._spline import Spline

POSITIONS_ADVICE = (
    "An integer is always a position. To choose by label, make the labels text: "
    "X.columns = X.columns.astype(str)."
)


def find_column(parameter: str, column: Any, table: Table) -> int:
    """The position of a column given by name or position."""
    if is_integer(column):
        labels = table.other_labels or []
        if column in labels and labels.index(column) != column:
            table.ambiguous.append(int(column))
        if not -table.n_columns <= column < table.n_columns:
            raise ValueError(
                f"{parameter} refers to column {column}, but X has {table.n_columns} feature(s), "
                f"at positions 0 to {table.n_columns - 1}."
                + f" {POSITIONS_ADVICE}"
                * (column in labels)
            )
        return int(column) % table.n_columns
    if not isinstance(column, str):
        raise ValueError(f"{parameter} must give columns by name or position; got {column!r}.")
    if table.names is None:
        raise ValueError(
            f"{parameter} refers to column {column!r}, but X has no column names. Give positions, "
            "or pass a data frame; in a Pipeline, set_output(transform='pandas') keeps the names."
        )
    if column not in table.names:
        nearest = difflib.get_close_matches(column, table.names, n=1)
        listed = ", ".join(map(repr, table.names[:10])) + (", ..." if table.n_columns > 10 else "")
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Its columns are {listed}."
        raise ValueError(f"{parameter} refers to column {column!r}, which is not in X. {hint}")
    return table.names.index(column)


def _sliced(parameter: str, span: slice, table: Table) -> list[int]:
    start, stop = span.start, span.stop
    if isinstance(start, str):
        start = find_column(parameter, start, table)
    if isinstance(stop, str):  # a slice by name includes its end
        stop = find_column(parameter, stop, table) + 1
    return list(range(table.n_columns)[start : stop : span.step])


def select_terms(
    parameter: str, choice: Any, table: Table, taken: Collection[int]
) -> dict[int, Spline | None]:
    """The chosen positions in X's order, each with its spline if it has one.

    None chooses all columns but those taken for another role.
    """
    if choice is None:
        return dict.fromkeys(p for p in range(table.n_columns) if p not in taken)
    if callable(choice):
        choice = choice(table.source)
    if isinstance(choice, slice):
        return dict.fromkeys(sorted(_sliced(parameter, choice, table)))
    is_many = isinstance(choice, Iterable) and not isinstance(choice, str)
    items = list(choice) if is_many else [choice]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != table.n_columns:
            raise ValueError(
                f"{parameter} is a mask of {len(items)}, but X has {table.n_columns} columns."
            )
        return dict.fromkeys(np.flatnonzero(items).tolist())
    terms: dict[int, Spline | None] = {}
    for item in items:
        spline = item if isinstance(item, Spline) else None
        position = find_column(parameter, spline.column if spline else item, table)
        if position in terms:
            raise ValueError(f"{parameter} lists {table.describe(position)} more than once.")
        terms[position] = spline
    return dict(sorted(terms.items()))


def penalty_factors(
    part: str, factors: Any, table: Table, members: Collection[int]
) -> dict[int, float]:
    """A part's penalty factors by position."""
    parameter = f"{part}_penalty_factor"
    if factors is None:
        return {}
    if not isinstance(factors, Mapping):
        raise ValueError(f"{parameter} must be a dict from column to weight; got {factors!r}.")
    result = {}
    for column, factor in factors.items():
        position = find_column(parameter, column, table)
        if position not in members:
            raise ValueError(
                f"{parameter} has {table.describe(position)}, which is not in {part}_features."
            )
        result[position] = check_number(f"{parameter}[{column!r}]", factor, NON_NEGATIVE)
    return result

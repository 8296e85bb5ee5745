"""These functions resolve the estimator parameters that refer to columns of X."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from dispreg._checks import NON_NEGATIVE, check_number
from dispreg._data.table import Table, find_column
from dispreg._terms.interaction import Interaction
from dispreg._terms.shrunk import Given
from dispreg._terms.term import Covariates, Term


def part_parameter(part: str, kind: str) -> str:
    """Return the name of the parameter that holds a part's "features" or "penalty_factor"."""
    return f"{part}_{kind}" if part in ("mean", "dispersion") else f"shape_{kind}[{part!r}]"


def _positions_in_slice(parameter: str, span: slice, table: Table) -> list[int]:
    start = span.start
    stop = span.stop
    if isinstance(start, str):
        start = find_column(parameter, start, table)
    # A slice by column name includes its end, as in pandas.
    if isinstance(stop, str):
        stop = find_column(parameter, stop, table) + 1
    return list(range(table.n_inputs)[start : stop : span.step])


def computed_position(term: Term | None, table: Table) -> int | None:
    """Return the position of the computed column whose main effect a fitted term is, if any.

    The terms are selected before the table has such columns.
    """
    position = term._main_column if isinstance(term, Given) else None
    return position if position is not None and position >= table.n_inputs else None


def select_terms(
    parameter: str, choice: Any, table: Table, keeps_order: bool = False
) -> dict[int, Term | None]:
    """Return the terms that a ``*_features`` parameter lists, by index.

    A plain column has None in place of a term. The columns come in X's order, unless
    ``keeps_order``. Without an intercept, the first categorical one is coded by all its levels.
    """
    if callable(choice):
        choice = choice(table.source)
    if isinstance(choice, slice):
        return dict.fromkeys(sorted(_positions_in_slice(parameter, choice, table)))
    is_many = isinstance(choice, Iterable) and not isinstance(choice, str)
    items = list(choice) if is_many else [choice]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != table.n_inputs:
            raise ValueError(
                f"{parameter} is a mask of {len(items)}, but X has {table.n_inputs} columns."
            )
        return dict.fromkeys(np.flatnonzero(items).tolist())
    terms: dict[int, Term | None] = {}
    extra_terms = []
    for item in items:
        term = item if isinstance(item, Term) else None
        has_colon = isinstance(item, str) and ":" in item
        if has_colon and table.names and item not in table.names + table.computed_labels:
            term = Interaction(*item.split(":"))
        if term is not None and (term._main_column is None or computed_position(term, table)):
            extra_terms.append(term)
            continue
        position = find_column(parameter, item if term is None else term._main_column, table)
        if position in terms:
            raise ValueError(f"{parameter} lists {table.describe(position)} more than once.")
        terms[position] = term
    if not keeps_order:
        terms = dict(sorted(terms.items()))
    return terms | dict(enumerate(extra_terms, table.n_columns))


def grouping_columns(terms: Iterable[Term], table: Table) -> set[int]:
    """Return the positions of the columns that define these terms' random-effect groups."""
    columns = [column for term in terms for column in term._grouping_columns]
    return {find_column("A term", column, table) for column in columns}


def column_sets(term: Term, table: Table) -> list[frozenset[int]]:
    """Return the sets of columns whose main effect or interaction a term includes."""
    return term._spans(Covariates(table))


def penalty_factors(
    part: str, factors: Any, table: Table, members: Collection[int], labelled: Mapping[str, int]
) -> dict[int, float]:
    """Check a part's penalty factors, and return them by the index of their term.

    ``members`` are the indices of the part's terms. ``labelled`` maps the label of each term that
    is not a plain column to its index.
    """
    parameter = part_parameter(part, "penalty_factor")
    features = part_parameter(part, "features")
    if factors is None:
        return {}
    if not isinstance(factors, Mapping):
        raise ValueError(f"{parameter} must be a dict from column to weight; got {factors!r}.")
    factor_by_term = {}
    for column, factor in factors.items():
        position = labelled[column] if column in labelled else find_column(parameter, column, table)
        if position not in members:
            raise ValueError(
                f"{parameter} has {table.describe(position)}, which is not in {features}."
            )
        factor_by_term[position] = check_number(f"{parameter}[{column!r}]", factor, NON_NEGATIVE)
    return factor_by_term

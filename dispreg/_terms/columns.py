"""Resolving the parameters that refer to columns of X."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from dispreg._checks import NON_NEGATIVE, check_number
from dispreg._data.table import Table, find_column
from dispreg._terms.interaction import Interaction
from dispreg._terms.term import Covariates, Term


def part_parameter(part: str, kind: str) -> str:
    """What the user calls a part's "features" or "penalty_factor"."""
    return f"{part}_{kind}" if part in ("mean", "dispersion") else f"shape_{kind}[{part!r}]"


def _sliced(parameter: str, span: slice, table: Table) -> list[int]:
    start, stop = span.start, span.stop
    if isinstance(start, str):
        start = find_column(parameter, start, table)
    if isinstance(stop, str):  # a slice by name includes its end
        stop = find_column(parameter, stop, table) + 1
    return list(range(table.n_columns)[start : stop : span.step])


def select_terms(parameter: str, choice: Any, table: Table) -> dict[int, Term | None]:
    """The chosen terms by their index, with None for a plain column."""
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
    terms: dict[int, Term | None] = {}
    others = []
    for item in items:
        term = item if isinstance(item, Term) else None
        if isinstance(item, str) and ":" in item and table.names and item not in table.names:
            term = Interaction(*item.split(":"))
        if term is not None and term._main_column is None:
            others.append(term)
            continue
        position = find_column(parameter, item if term is None else term._main_column, table)
        if position in terms:
            raise ValueError(f"{parameter} lists {table.describe(position)} more than once.")
        terms[position] = term
    return dict(sorted(terms.items())) | dict(enumerate(others, table.n_columns))


def grouping_columns(terms: Iterable[Term], table: Table) -> set[int]:
    """The columns that only name the groups of these terms' random effects."""
    columns = [term._grouping_column for term in terms]
    return {find_column("A term", column, table) for column in columns if column is not None}


def column_sets(term: Term, table: Table) -> list[frozenset[int]]:
    """The sets of columns whose main effect or interaction a term has."""
    return term._spans(Covariates(table))


def penalty_factors(
    part: str, factors: Any, table: Table, members: Collection[int], labelled: Mapping[str, int]
) -> dict[int, float]:
    """A part's penalty factors by term. ``labelled`` has those known by their label."""
    parameter, features = part_parameter(part, "penalty_factor"), part_parameter(part, "features")
    if factors is None:
        return {}
    if not isinstance(factors, Mapping):
        raise ValueError(f"{parameter} must be a dict from column to weight; got {factors!r}.")
    result = {}
    for column, factor in factors.items():
        position = labelled[column] if column in labelled else find_column(parameter, column, table)
        if position not in members:
            raise ValueError(
                f"{parameter} has {table.describe(position)}, which is not in {features}."
            )
        result[position] = check_number(f"{parameter}[{column!r}]", factor, NON_NEGATIVE)
    return result

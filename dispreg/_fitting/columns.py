"""Resolving the parameters that name columns and terms, once X is known."""

from collections.abc import Collection, Iterable
from typing import TypeAlias

from dispreg._checks import POSITIVE, check_number, is_integer
from dispreg._data.table import Table, find_column
from dispreg._fitting.combinations import Feature, Features, check_combination
from dispreg._fitting.spec import ModelSpec
from dispreg._terms.columns import grouping_columns, part_parameter, select_terms
from dispreg._terms.encoding import RowRoles
from dispreg.terms import RandomEffect, Spline, Term

# A part's candidates by their index. A plain column of X has None for its term.
PartTerms: TypeAlias = dict[int, Term | None]


def row_roles(spec: ModelSpec, table: Table) -> RowRoles:
    offset_column = None if spec.offset is None else find_column("offset", spec.offset, table)
    var_weights = spec.var_weights
    if var_weights is None:
        return RowRoles(offset_column, None, 1.0)
    if isinstance(var_weights, str):
        return RowRoles(offset_column, find_column("var_weights", var_weights, table), 1.0)
    if is_integer(var_weights):
        name = f"var_weights (an integer is a position; for a constant write {var_weights}.0)"
        return RowRoles(offset_column, find_column(name, var_weights, table), 1.0)
    value = check_number("var_weights", var_weights, POSITIVE, "None, a column of X or ")
    return RowRoles(offset_column, None, value)


def categorical_columns(spec: ModelSpec, table: Table) -> set[int]:
    """The columns that the user declared to hold categories."""
    if spec.categorical_features is None:
        return set()
    positions = set(select_terms("categorical_features", spec.categorical_features, table))
    if max(positions, default=0) >= table.n_columns:
        raise ValueError("categorical_features must list columns of X, and no terms.")
    return positions


def terms_in(parts: Iterable[PartTerms]) -> list[Term]:
    """The terms of these parts, other than plain columns."""
    return [term for part in parts for term in part.values() if term is not None]


def _features_of(terms: Iterable[Term]) -> Features:
    features = {}
    for term in terms:
        if isinstance(term, RandomEffect):
            features[Feature.RANDOM_EFFECT] = "A RandomEffect"
        elif isinstance(term, Spline) and term.monotone:
            features[Feature.MONOTONE_SPLINE] = "A monotone Spline"
    return features


def resolve_terms(spec: ModelSpec, table: Table, role_columns: Collection[int]) -> list[PartTerms]:
    """Each part's candidates. Terms that cannot be combined with the fit are refused here.

    A part whose candidates are None gets every column but the ``role_columns`` and the grouping
    columns of random effects.
    """
    listed_parts = {
        part.name: select_terms(part_parameter(part.name, "features"), part.candidates, table)
        for part in spec.parts
        if part.candidates is not None
    }
    terms = terms_in(listed_parts.values())
    check_combination({**spec.features, **_features_of(terms)})
    excluded = grouping_columns(terms, table).union(role_columns)
    default: PartTerms = dict.fromkeys(p for p in range(table.n_columns) if p not in excluded)
    return [listed_parts.get(part.name, default) for part in spec.parts]


def are_same_terms(first: PartTerms, second: PartTerms) -> bool:
    """A user's own terms are compared by identity, since they may hold arrays."""
    return first.keys() == second.keys() and all(
        term is second[index] or (type(term) is Spline and term == second[index])
        for index, term in first.items()
    )

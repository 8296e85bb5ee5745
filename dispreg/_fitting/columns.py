"""Resolving the parameters that name columns and terms, once X is known."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from dispreg._checks import POSITIVE, check_number, is_integer
from dispreg._data.computed import ComputedColumn
from dispreg._data.table import Table, find_column
from dispreg._fitting.combinations import Feature, Features, check_combination
from dispreg._fitting.spec import ModelSpec
from dispreg._formulas.columns import ComputedColumns
from dispreg._formulas.formula import Formula, is_formula
from dispreg._formulas.translation import PartFormula
from dispreg._formulas.variables import Column, Computed
from dispreg._terms.columns import computed_position, grouping_columns, part_parameter, select_terms
from dispreg._terms.encoding import RowRoles
from dispreg.terms import RandomEffect, Spline, Term

# A part's candidates by their index. A plain column of X has None for its term.
PartTerms: TypeAlias = dict[int, Term | None]
# This adds computed columns to a table. Those at the given positions may have no missing value.
Extender: TypeAlias = Callable[[Table, list[ComputedColumn], set[int]], Table]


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


def reference_levels(spec: ModelSpec, table: Table) -> dict[int, Any]:
    """The reference levels that ``categorical_features`` names, by the position of their column."""
    if not isinstance(spec.categorical_features, Mapping):
        return {}
    return {
        find_column("categorical_features", column, table): level
        for column, level in spec.categorical_features.items()
        if level is not None
    }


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


class ModelColumns(NamedTuple):
    """What the parameters say of X's columns. ``table`` has the computed columns too."""

    table: Table
    roles: RowRoles
    terms: list[PartTerms]
    has_intercept: list[bool]
    categorical: set[int]
    references: dict[int, Any]


def _add_offsets(
    roles: RowRoles, offsets: list[Column | Computed], computed: ComputedColumns
) -> RowRoles:
    """The roles with one offset column, which sums a formula's offsets and the parameter's."""
    if not offsets:
        return roles
    if roles.offset_column is not None:
        if Column(roles.offset_column) in offsets:
            raise ValueError(
                "The same column is the offset in the formula and in offset. Keep one."
            )
        offsets = [Column(roles.offset_column), *offsets]
    return replace(roles, offset_column=computed.add_offset(offsets))


def resolve_columns(
    spec: ModelSpec, table: Table, roles: RowRoles, role_columns: Collection[int], extend: Extender
) -> ModelColumns:
    """Each part's candidates. Terms that cannot be combined with the fit are refused here.

    A part whose candidates are None gets what a formula's "." does: every column but the
    ``role_columns``, those behind the offset, and the grouping columns of random effects.
    """
    parameters = {part.name: part_parameter(part.name, "features") for part in spec.parts}
    formulas = {}
    listed_parts = {}
    for part in spec.parts:
        if is_formula(part.candidates, table):
            formulas[part.name] = Formula(parameters[part.name], part.candidates, table)
        elif part.candidates is not None:
            listed_parts[part.name] = select_terms(parameters[part.name], part.candidates, table)
    excluded = grouping_columns(terms_in(listed_parts.values()), table).union(
        role_columns, *(formula.role_columns() for formula in formulas.values())
    )

    categorical = categorical_columns(spec, table)
    computed = ComputedColumns(table)
    translated = {
        name: formula.translate(computed, excluded, categorical)
        for name, formula in formulas.items()
    }
    has_intercept = {part.name: part.has_intercept for part in spec.parts}
    for name, formula in translated.items():
        _check_part_formula(spec, name, formula)
        has_intercept[name] &= formula.has_intercept
        roles = _add_offsets(roles, formula.offsets, computed)
    references = reference_levels(spec, table) | computed.references

    extended = extend(table, computed.columns, roles.positions)
    parts = {name: _after_computed(terms, extended) for name, terms in listed_parts.items()}
    for name, formula in translated.items():
        parts[name] = select_terms(parameters[name], formula.candidates, extended, keeps_order=True)
    check_combination({**spec.features, **_features_of(terms_in(parts.values()))})
    default: PartTerms = dict.fromkeys(p for p in range(table.n_columns) if p not in excluded)
    terms = [parts.get(part.name, default) for part in spec.parts]
    return ModelColumns(
        extended, roles, terms, list(has_intercept.values()), categorical, references
    )


def _check_part_formula(spec: ModelSpec, part: str, formula: PartFormula) -> None:
    if part == "mean":
        return
    parameter = part_parameter(part, "features")
    if formula.offsets:
        raise ValueError(
            f"The formula of {parameter} has an offset, which only the mean can have. List that "
            "column as an ordinary term, or use var_weights for a known factor of the variance."
        )
    if not formula.has_intercept and not formula.candidates:
        raise ValueError(
            f"The formula of {parameter} has no term and no intercept. Write '~ 1' for a constant. "
            "To hold a value, use fixed_dispersion or the family's own parameter."
        )
    # A fit starts with the predictor at zero, where the other links give no positive dispersion.
    if not formula.has_intercept and part == "dispersion" and spec.dispersion_link != "log":
        raise ValueError(
            f"The formula of {parameter} removes the intercept, which needs dispersion_link='log'. "
            "Keep the intercept: beside a category, the model is the same."
        )


def _after_computed(terms: PartTerms, table: Table) -> PartTerms:
    """Renumber the terms that follow X's columns, so that they follow the computed ones too."""
    main_effects = {}
    extra_terms = []
    for index, term in terms.items():
        position = index if index < table.n_inputs else computed_position(term, table)
        if position is None:
            extra_terms.append(term)
        else:
            main_effects[position] = term
    return main_effects | dict(enumerate(extra_terms, table.n_columns))


def are_same_terms(first: PartTerms, second: PartTerms) -> bool:
    """A user's own terms are compared by identity, since they may hold arrays."""
    return list(first) == list(second) and all(
        term is second[index] or (type(term) is Spline and term == second[index])
        for index, term in first.items()
    )

"""A formula's tree becomes the list of terms that a user could have given in its place."""

import math
from collections.abc import Collection
from dataclasses import dataclass, fields
from itertools import compress, product
from operator import not_
from typing import Any, NamedTuple

from dispreg._data.expressions import Expression
from dispreg._formulas.algebra import MOST_INTERACTIONS, Expansion, is_random_effect
from dispreg._formulas.columns import ComputedColumns
from dispreg._formulas.syntax import Node, Source
from dispreg._formulas.variables import (
    Column,
    Computed,
    Poly,
    Special,
    Variable,
    VariableReader,
    expression_of,
)
from dispreg._terms.interaction import CodedInteraction
from dispreg._terms.poly import Polynomial
from dispreg._terms.term import is_categorical
from dispreg.terms import RandomEffect, Spline, Surface, Term

_SPLINE_OPTIONS = ("k", *(option.name for option in fields(Spline)[1:]))
_SURFACE_OPTIONS = ("k", "n_basis", "smoothing", "knots")


class PartFormula(NamedTuple):
    """What a formula says of its part. ``candidates`` are columns and terms, in R's order."""

    candidates: list[str | int | Term]
    has_intercept: bool
    offsets: list[Column | Computed]


def _coding(terms: list[tuple[Variable, ...]]) -> dict[tuple[Variable, ...], tuple[bool, ...]]:
    """Tell for each variable of each interaction whether it is coded against a reference level.

    R's rule is that it is, if an earlier term has all the interaction's other variables.
    """
    coding = {}
    earlier: list[frozenset[Variable]] = []
    for term in terms:
        span = frozenset(term)
        if len(term) > 1:
            lacking = {span - before for before in earlier}
            coding[term] = tuple(frozenset([variable]) in lacking for variable in term)
        earlier.append(span)
    return coding


def _includes_lines(spline: Spline) -> bool:
    """Tell whether a spline can be any straight line at no penalty."""
    is_free = spline.kind != "cyclic" and spline.monotone is None
    return is_free and spline.degree >= 1 and spline.penalty_order >= 2


@dataclass(frozen=True)
class Translator:
    """This makes the terms of one formula, and adds the columns that they need to ``computed``."""

    source: Source
    reader: VariableReader
    computed: ComputedColumns
    categorical: Collection[int]

    def _smooth(self, call: Node) -> Term:
        arithmetic = self.reader.arithmetic
        is_curve = call.value == "s"
        if is_curve:
            positional, named = arithmetic.arguments(call, 1, _SPLINE_OPTIONS)
        else:
            positional, named = arithmetic.arguments(call, 2, _SURFACE_OPTIONS)
        if "k" in named and "n_basis" in named:
            raise self.source.error(call.start, "k and n_basis are one option. Give one of them.")
        columns: Any = [self.computed.refer_to(self.reader.read_number(x)) for x in positional]
        options: dict[str, Any] = {}
        for name, node in named.items():
            if name == "by":
                options[name] = self.computed.refer_to(self.reader.read_column(node))
            else:
                options["n_basis" if name == "k" else name] = arithmetic.setting(node)
        try:
            if is_curve:
                return Spline(*columns, **options)
            return Surface(*columns, interaction_only=call.value == "ti", **options)
        except ValueError as error:
            raise self.source.error(call.start, str(error)) from error

    def _column_products(self, term: tuple[Variable, ...]) -> list[tuple[Column | Computed, ...]]:
        """Return a term's products of single columns: one, or one for each degree of a ``poly``."""
        choices: list[list[Any]] = []
        for variable in term:
            if isinstance(variable, Special):
                raise self.source.error(
                    variable.node.start,
                    f"{self.source.written(variable.node)} cannot be part of another term. For a "
                    "curve that varies with a column, write s(x, by=g) or te(x, z).",
                )
            choices.append(variable.columns if isinstance(variable, Poly) else [variable])
        self._check_count(math.prod(map(len, choices)))
        return list(product(*choices))

    def _check_count(self, n_interactions: int) -> None:
        if n_interactions > MOST_INTERACTIONS:
            problem = (
                f"the polynomials make more interactions than the limit of {MOST_INTERACTIONS}."
            )
            raise self.source.error(0, problem)

    def _slope(self, variables: tuple[Column | Computed, ...], node: Node) -> str | int:
        """Return the column of a random slope. A product of numbers is computed as one column."""
        if len(variables) == 1:
            return self.computed.refer_to(variables[0])
        table = self.computed.table
        labels = list(map(self.computed.label, variables))
        for variable, label in zip(variables, labels, strict=True):
            if isinstance(variable, Column):
                is_category = is_categorical(table, variable.position, self.categorical)
            else:
                is_category = variable.is_category
            if is_category:
                raise self.source.error(
                    node.start,
                    f"a random slope cannot be an interaction with the category {label}. "
                    "Join the columns into one, or group by them, as in (1 | g:a:b).",
                )
        expression: Expression = ("*", *map(expression_of, variables))
        return self.computed.refer_to(Computed(f"I({' * '.join(labels)})", "I", expression))

    def _random_effects(self, node: Node) -> list[Term]:
        bar = node.children[0]
        expansion = Expansion(self.source, self.reader.read, self.reader.steps)
        slopes = [
            self._slope(variables, node)
            for term in expansion.expand(bar.children[0])
            for variables in self._column_products(term)
        ]
        has_intercept = expansion.has_intercept
        if not slopes and not has_intercept:
            raise self.source.error(node.start, "this random effect has no intercept or slope.")
        effects: list[Term] = []
        for variables in self.reader.read_groups(node):
            columns = tuple(map(self.computed.refer_to, variables))
            group = columns if len(columns) > 1 else columns[0]
            if slopes and bar.value == "|":
                effects.append(
                    RandomEffect(group, slope=slopes, correlated=True, intercept=has_intercept)
                )
                continue
            if has_intercept:
                effects.append(RandomEffect(group))
            effects += [RandomEffect(group, slope=slope) for slope in slopes]
        return effects

    def _interactions(self, terms: list[tuple[Variable, ...]]) -> list[Term]:
        interactions: list[Term] = []
        for term, has_reference in _coding(terms).items():
            for variables in self._column_products(term):
                columns = map(self.computed.refer_to, variables)
                interactions.append(CodedInteraction(*columns, has_reference=has_reference))
            self._check_count(len(interactions))
        return interactions

    def _with_flags_as_factors(
        self, terms: list[tuple[Variable, ...]], has_intercept: bool
    ) -> list[tuple[Variable, ...]]:
        """Make a column of booleans a category, as R does, where both its levels may be coded.

        Elsewhere it stays a number, which gives the same model.
        """
        table = self.computed.table
        if table.names is None:
            return terms
        without_reference = [] if has_intercept else [term[0] for term in terms if len(term) == 1]
        for term, has_reference in _coding(terms).items():
            without_reference += compress(term, map(not_, has_reference))
        factors: dict[Variable, Variable] = {}
        for variable in dict.fromkeys(without_reference):
            if isinstance(variable, Column) and table.is_boolean(variable.position):
                label = f"factor({table.label(variable.position)})"
                factors[variable] = Computed(label, "factor", expression_of(variable), True)
        return [tuple(factors.get(variable, variable) for variable in term) for term in terms]

    def _polynomial(self, poly: Poly, is_crossed: bool) -> list[Any]:
        # Raw powers are nearly collinear, so they need the centring that linear columns get.
        if poly.is_raw:
            return list(map(self.computed.refer_to, poly.columns))
        degree_columns = poly.columns if is_crossed else []
        labels = tuple(str(self.computed.refer_to(column)) for column in degree_columns)
        return [Polynomial(poly.label, self.computed.refer_to(poly.base), poly.degree, labels)]

    def translate(self, tree: Node) -> PartFormula:
        expansion = Expansion(self.source, self.reader.read, self.reader.steps)
        terms = expansion.expand(tree)
        terms = self._with_flags_as_factors(terms, expansion.has_intercept)
        crossed = {variable for term in terms if len(term) > 1 for variable in term}
        candidates: list[Any] = []
        offsets = []
        for variable in (term[0] for term in terms if len(term) == 1):
            if isinstance(variable, Poly):
                candidates += self._polynomial(variable, variable in crossed)
            elif not isinstance(variable, Special):
                candidates.append(self.computed.refer_to(variable))
            elif variable.node.is_call("offset"):
                offsets.append(self.reader.read_offset(variable.node))
            elif is_random_effect(variable.node):
                candidates += self._random_effects(variable.node)
            else:
                candidates.append(self._smooth(variable.node))
        # A spline takes the place of its column's linear term, so that ". + s(x)" is a model.
        curves = [term for term in candidates if isinstance(term, Spline) and term.by is None]
        smoothed = [curve.column for curve in curves if _includes_lines(curve)]
        candidates = [candidate for candidate in candidates if candidate not in smoothed]
        return PartFormula(candidates + self._interactions(terms), expansion.has_intercept, offsets)

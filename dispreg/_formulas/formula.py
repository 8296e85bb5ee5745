"""A formula becomes the list of terms that a user could have given in its place."""

import difflib
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, fields
from itertools import product
from typing import Any, NamedTuple

from dispreg._data.computed import ComputedColumn
from dispreg._data.expressions import Expression, source_columns
from dispreg._data.table import Table
from dispreg._formulas.algebra import MOST_INTERACTIONS, Expansion, is_random_effect
from dispreg._formulas.arithmetic import Arithmetic
from dispreg._formulas.syntax import Node, Source, parse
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


def is_formula(choice: Any, table: Table) -> bool:
    """Tell whether a parameter's value is a formula, and not a column's name or "a:b" of such."""
    if not isinstance(choice, str):
        return False
    names = table.names or ()
    return choice not in names and not all(name in names for name in choice.split(":"))


@dataclass
class ComputedColumns:
    """This collects the columns that all the formulas of a model compute, each once."""

    table: Table
    columns: list[ComputedColumn] = field(default_factory=list)
    # This has the reference level of each ``factor`` that names one, by its position.
    references: dict[int, Any] = field(default_factory=dict)
    _labels: dict[Computed, str] = field(default_factory=dict)

    def refer_to(self, variable: Column | Computed) -> str | int:
        """Return the name or position by which a term finds a variable, adding it if it is new."""
        names = self.table.names
        if isinstance(variable, Column):
            return names[variable.position] if names else variable.position
        if variable not in self._labels:
            label = variable.label
            if label in (names or ()):
                raise ValueError(
                    f"A formula computes {label}, but X has a column of that name too. Write "
                    f"`{label}` in backticks for the column, or rename it."
                )
            if variable.reference is not None:
                self.references[self.table.n_inputs + len(self.columns)] = variable.reference
            self._labels[variable] = label
            self.columns.append(ComputedColumn(label, variable.expression, variable.is_category))
        return self._labels[variable]

    def add_offset(self, addends: list[Column | Computed]) -> int:
        """Return the position of the column that is the sum of these, adding it if need be."""
        if len(addends) == 1 and isinstance(addends[0], Column):
            return addends[0].position
        labels = [self.label(addend) for addend in addends]
        expression = ("+", ("number", 0.0), *map(expression_of, addends))
        self.refer_to(Computed(f"offset({' + '.join(labels)})", "offset", expression))
        return self.table.n_inputs + len(self.columns) - 1

    def label(self, variable: Column | Computed) -> str:
        if isinstance(variable, Column):
            return self.table.label(variable.position)
        return variable.label


class PartFormula(NamedTuple):
    """What a formula says of its part. ``candidates`` are columns and terms, in R's order."""

    candidates: list[str | int | Term]
    has_intercept: bool
    offsets: list[Column | Computed]


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for child in node.children:
        yield from _walk(child)


class Formula:
    """A parsed formula, with the table whose columns it names."""

    def __init__(self, parameter: str, text: str, table: Table) -> None:
        self.source = Source(parameter, text)
        self._arithmetic = Arithmetic(self.source, table)
        try:
            self._tree = parse(self.source)
        except ValueError as error:
            # The text may be a misspelt name that has spaces or signs, and no formula at all.
            if nearest := difflib.get_close_matches(text, table.names or (), n=1, cutoff=0.8):
                raise ValueError(f"{error}\nDid you mean the column {nearest[0]!r}?") from None
            raise

    def role_columns(self) -> set[int]:
        """Return the columns of X that make the offset or the groups of a random effect."""
        positions: set[int] = set()
        reader = VariableReader(self._arithmetic, ())
        for node in _walk(self._tree):
            variables = []
            if node.is_call("offset"):
                variables = [_read_offset(node, reader)]
            elif is_random_effect(node):
                variables = [variable for group in _groups(node, reader) for variable in group]
            for variable in variables:
                positions |= source_columns(expression_of(variable))
        return positions

    def translate(
        self, computed: ComputedColumns, with_roles: Collection[int], categorical: Collection[int]
    ) -> PartFormula:
        """Make the part's terms, and add the columns that they need to ``computed``."""
        reader = VariableReader(self._arithmetic, with_roles)
        return _Translator(self.source, reader, computed, categorical).translate(self._tree)


def _read_offset(call: Node, reader: VariableReader) -> Column | Computed:
    (operand,), _ = reader.arithmetic.arguments(call, 1)
    return reader.read_number(operand)


def _groups(effect: Node, reader: VariableReader) -> list[tuple[Column | Computed, ...]]:
    """Return the groupings to the right of a bar. ``a/b`` has two, which are a and a:b."""
    source = reader.arithmetic.source
    node = effect.children[0].children[1]
    groups = Expansion(source, lambda name: [reader.read_column(name)]).expand(node)
    if not groups:
        raise source.error(node.start, "a column of groups must follow the bar, as in (1 | g).")
    return groups


def _includes_lines(spline: Spline) -> bool:
    """Tell whether a spline can be any straight line at no penalty."""
    is_free = spline.kind != "cyclic" and spline.monotone is None
    return is_free and spline.degree >= 1 and spline.penalty_order >= 2


@dataclass(frozen=True)
class _Translator:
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
        expansion = Expansion(self.source, self.reader.read)
        slopes = [
            self._slope(variables, node)
            for term in expansion.expand(bar.children[0])
            for variables in self._column_products(term)
        ]
        has_intercept = expansion.has_intercept
        if not slopes and not has_intercept:
            raise self.source.error(node.start, "this random effect has no intercept or slope.")
        effects: list[Term] = []
        for variables in _groups(node, self.reader):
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
        """Make the interactions. As in R, a category is coded against its reference level if an
        earlier term has all the other variables.
        """
        interactions: list[Term] = []
        earlier: list[frozenset[Variable]] = []
        for term in terms:
            span = frozenset(term)
            if len(term) > 1:
                lacking = [span - before for before in earlier]
                has_reference = tuple(frozenset([variable]) in lacking for variable in term)
                for variables in self._column_products(term):
                    columns = map(self.computed.refer_to, variables)
                    interactions.append(CodedInteraction(*columns, has_reference=has_reference))
                self._check_count(len(interactions))
            earlier.append(span)
        return interactions

    def _polynomial(self, poly: Poly, is_crossed: bool) -> list[Any]:
        # Raw powers are nearly collinear, so they need the centring that linear columns get.
        if poly.is_raw:
            return list(map(self.computed.refer_to, poly.columns))
        degree_columns = poly.columns if is_crossed else []
        labels = tuple(str(self.computed.refer_to(column)) for column in degree_columns)
        return [Polynomial(poly.label, self.computed.refer_to(poly.base), poly.degree, labels)]

    def translate(self, tree: Node) -> PartFormula:
        expansion = Expansion(self.source, self.reader.read)
        terms = expansion.expand(tree)
        crossed = {variable for term in terms if len(term) > 1 for variable in term}
        candidates: list[Any] = []
        offsets = []
        for variable in (term[0] for term in terms if len(term) == 1):
            if isinstance(variable, Poly):
                candidates += self._polynomial(variable, variable in crossed)
            elif not isinstance(variable, Special):
                candidates.append(self.computed.refer_to(variable))
            elif variable.node.is_call("offset"):
                offsets.append(_read_offset(variable.node, self.reader))
            elif is_random_effect(variable.node):
                candidates += self._random_effects(variable.node)
            else:
                candidates.append(self._smooth(variable.node))
        # A spline takes the place of its column's linear term, so that ". + s(x)" is a model.
        curves = [term for term in candidates if isinstance(term, Spline) and term.by is None]
        smoothed = [curve.column for curve in curves if _includes_lines(curve)]
        candidates = [candidate for candidate in candidates if candidate not in smoothed]
        return PartFormula(candidates + self._interactions(terms), expansion.has_intercept, offsets)

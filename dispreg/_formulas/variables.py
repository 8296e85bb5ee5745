"""A variable is what a formula's operators cross: a column, a computed column or a whole term."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any, TypeAlias

from dispreg._checks import is_integer
from dispreg._data.expressions import Expression, is_logical, source_columns
from dispreg._formulas.algebra import Expansion, is_random_effect
from dispreg._formulas.arithmetic import FACTOR_CALLS, SMOOTH_CALLS, Arithmetic
from dispreg._formulas.syntax import Node

# A polynomial may have this degree. A spline follows a more complex curve far more stably.
MOST_DEGREE = 20


@dataclass(frozen=True)
class Column:
    """A column of X."""

    position: int


@dataclass(frozen=True)
class Computed:
    """A computed column. Two are the same if they differ only in the spacing of their labels."""

    label: str = field(compare=False)
    function: str
    expression: Expression
    is_category: bool = False
    reference: Any = None


@dataclass(frozen=True)
class Poly:
    """A polynomial, which is one variable to the operators but has a column for each degree."""

    label: str = field(compare=False)
    base: Column | Computed
    degree: int
    is_raw: bool

    @property
    def columns(self) -> list[Computed]:
        operand = expression_of(self.base)
        columns = []
        for degree in range(1, self.degree + 1):
            expression: Expression = ("poly", operand, degree)
            if self.is_raw:
                expression = ("^", operand, ("number", float(degree)))
            columns.append(Computed(f"{self.label}[{degree}]", f"poly {self.degree}", expression))
        return columns


@dataclass(frozen=True)
class Special:
    """A smooth, a random effect or an offset. It is known by its text without spaces."""

    text: str
    node: Node = field(compare=False)


Variable: TypeAlias = Column | Computed | Poly | Special


def expression_of(variable: Column | Computed) -> Expression:
    return ("column", variable.position) if isinstance(variable, Column) else variable.expression


@dataclass(frozen=True)
class VariableReader:
    """This reads one formula's variables. ``.`` is every column but those ``with_roles``."""

    arithmetic: Arithmetic
    with_roles: Collection[int]
    steps: Iterator[int] = field(default_factory=count)

    def _computed(
        self, node: Node, expression: Expression, is_category: bool, reference: Any = None
    ) -> Computed:
        source = self.arithmetic.source
        label = source.written(node)
        if not source_columns(expression):
            raise source.error(node.start, f"{label} uses no column of X.")
        return Computed(label, node.value, expression, is_category, reference)

    def _factor(self, call: Node) -> Computed:
        (operand,), named = self.arithmetic.arguments(call, 1, ("reference",))
        reference = self.arithmetic.setting(named["reference"]) if named else None
        return self._computed(call, self.arithmetic.expression(operand), True, reference)

    def _poly(self, call: Node) -> Poly:
        source = self.arithmetic.source
        names_degree = any(child[:2] == ("keyword", "degree") for child in call.children)
        n_positional = 1 if names_degree else 2
        positional, named = self.arithmetic.arguments(call, n_positional, ("degree", "raw"))
        degree_node = named["degree"] if names_degree else positional[1]
        degree = self.arithmetic.setting(degree_node)
        if not is_integer(degree) or not 1 <= degree <= MOST_DEGREE:
            raise source.error(
                degree_node.start,
                f"the degree of poly() must be a whole number from 1 to {MOST_DEGREE}. For a more "
                "flexible curve use s().",
            )
        is_raw = self.arithmetic.setting(named["raw"]) if "raw" in named else False
        if not isinstance(is_raw, bool):
            raise source.error(named["raw"].start, "raw must be TRUE or FALSE.")
        return Poly(source.written(call), self.read_number(positional[0]), degree, is_raw)

    def read_column(self, node: Node) -> Column | Computed:
        """Read a name, or anything that computes one column. As in R, a condition is a category."""
        if node.is_name:
            return Column(self.arithmetic.column(node))
        if node.is_call(*FACTOR_CALLS):
            return self._factor(node)
        expression = self.arithmetic.expression(node)
        return self._computed(node, expression, is_logical(expression))

    def read_number(self, node: Node) -> Column | Computed:
        variable = self.read_column(node)
        if isinstance(variable, Computed) and variable.is_category:
            problem = f"{variable.label} is a category, where a number is needed."
            raise self.arithmetic.source.error(node.start, problem)
        return variable

    def read_offset(self, call: Node) -> Column | Computed:
        (operand,), _ = self.arithmetic.arguments(call, 1)
        return self.read_number(operand)

    def read_groups(self, effect: Node) -> list[tuple[Column | Computed, ...]]:
        """Return the groupings to the right of a bar. ``a/b`` has two, which are a and a:b."""
        source = self.arithmetic.source
        node = effect.children[0].children[1]
        groups = Expansion(source, lambda name: [self.read_column(name)], self.steps).expand(node)
        if not groups:
            raise source.error(node.start, "a column of groups must follow the bar, as in (1 | g).")
        return groups

    def read(self, node: Node) -> list[Variable]:
        """Return the variables that an operand of the formula's operators stands for."""
        source = self.arithmetic.source
        written = source.written(node)
        if node.is_dot:
            positions = range(self.arithmetic.table.n_inputs)
            return [Column(position) for position in positions if position not in self.with_roles]
        if is_random_effect(node) or node.is_call("offset", *SMOOTH_CALLS):
            # Spaces count only in a quoted name or level.
            is_quoted = any(quote in written for quote in "`'\"")
            return [Special(written if is_quoted else "".join(written.split()), node)]
        if node.is_call("poly"):
            return [self._poly(node)]
        if node.is_name or node.kind == "call":
            return [self.read_column(node)]
        if node.is_operator("|", "||"):
            advice = (
                "A random effect needs brackets of its own, as in x + (1 | g). Each part of the "
                "model has its own formula, such as dispersion_features."
            )
        elif node.kind == "text":
            advice = f"A column's name goes in backticks, as in `{node.value}`."
        elif node.kind == "number":
            advice = "The only numbers that are terms are 1 and 0, for the intercept and for none."
        else:
            advice = "Put a condition in I(), as in I(x > 2)."
        raise source.error(node.start, f"this is not a term. {advice}")

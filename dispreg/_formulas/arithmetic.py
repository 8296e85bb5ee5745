"""Inside a call such as ``log`` or ``I``, a formula's operators are those of arithmetic."""

import difflib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dispreg._data.expressions import OPERATIONS, Evaluator, Expression, source_columns
from dispreg._data.table import Table, find_column
from dispreg._formulas.syntax import Node, Source

_FUNCTIONS = {
    name: operation.n_operands for name, operation in OPERATIONS.items() if name[0].isalpha()
} | {"I": 1, "ifelse": 3, "scale": 1}
# These calls make a whole term, so they cannot be computed with.
FACTOR_CALLS = ("factor", "as.factor", "C")
SMOOTH_CALLS = ("s", "te", "ti")
_TERM_CALLS = (*FACTOR_CALLS, *SMOOTH_CALLS, "poly", "offset")
_WORDS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "NULL": None, "None": None}
_NAMED_NUMBERS = {"pi": math.pi, "TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}
# These functions of R and its packages have a counterpart with another name.
_COUNTERPARTS = {
    "bs": "s(x, k=6, smoothing=0)",
    "ns": "s(x, k=4, kind='natural', smoothing=0)",
    "pb": "s(x)",
    "relevel": "factor(x, reference='b')",
}


@dataclass(frozen=True)
class Arithmetic:
    """This translates pieces of one formula into expressions and settings, given X's columns."""

    source: Source
    table: Table

    def _position_of(self, name: str) -> int | None:
        """Find a column by its label, which is "x0", "x1", ... if X has no names."""
        labels = self.table.names or list(map(self.table.label, range(self.table.n_inputs)))
        return labels.index(name) if name in labels else None

    def column(self, node: Node) -> int:
        """Return the position of the column that a name stands for."""
        position = self._position_of(node.value)
        if position is not None:
            return position
        try:
            return find_column(self.source.parameter, node.value, self.table)
        except ValueError as error:
            message = str(error)
            if self.table.names is None:
                message += " A formula may also call the columns x0, x1 and so on."
            raise ValueError(message + self.source.quote(node.start)) from None

    def arguments(
        self, call: Node, n_positional: int, keywords: tuple[str, ...] = ()
    ) -> tuple[list[Node], dict[str, Node]]:
        """Check a call's arguments, and return those without a name and those with one."""
        positional = [child for child in call.children if child.kind != "keyword"]
        named = {}
        for child in call.children:
            if child.kind != "keyword":
                continue
            if child.value not in keywords:
                options = f"Its options are {', '.join(keywords)}." if keywords else "It has none."
                problem = f"{call.value}() has no option {child.value!r}. {options}"
                raise self.source.error(child.start, problem)
            if child.value in named:
                raise self.source.error(child.start, f"{child.value} is given twice.")
            named[child.value] = child.children[0]
        if len(positional) != n_positional:
            problem = (
                f"{call.value}() takes {n_positional} argument(s) without a name, but has "
                f"{len(positional)}."
            )
            if call.value == "s" and len(positional) == 2:
                problem += " Write te(a, b) for a smooth of two columns, or k=10 for a size."
            raise self.source.error(call.start, problem)
        return positional, named

    def setting(self, node: Node) -> Any:
        """Return an option's value: text, a flag, None, a number, or a tuple for ``c(...)``."""
        if node.kind == "text":
            return node.value
        if node.kind == "name" and node.value in _WORDS:
            return _WORDS[node.value]
        if node.is_call("c"):
            return tuple(map(self.setting, node.children))
        problem = "this must be a number, or text in quotes."
        if node.is_name and node.value != "pi":
            raise self.source.error(node.start, problem)
        # Whole numbers are read exactly, since a level may be too long for a float.
        if node.kind == "number" and node.value.isdigit() and len(node.value) < 40:
            return int(node.value)
        expression = self.expression(node)
        if source_columns(expression):
            raise self.source.error(node.start, problem)
        evaluator = Evaluator(Table(np.zeros((1, 1))), self.source.written(node))
        value = float(evaluator.evaluate(expression)[0])
        return int(value) if value.is_integer() else value

    def _unknown_function(self, call: Node) -> ValueError:
        name = call.value
        if name in _TERM_CALLS:
            return self.source.error(
                call.start, f"{name}() makes a whole term, so it cannot be inside another call."
            )
        known = sorted([*_FUNCTIONS, *_TERM_CALLS])
        nearest = difflib.get_close_matches(name.rpartition(".")[2], known, n=1)
        if name in _COUNTERPARTS:
            hint = f"Its counterpart is written as {_COUNTERPARTS[name]}."
        elif nearest:
            hint = f"Did you mean {nearest[0]}()?"
        else:
            hint = f"The functions are {', '.join(known)}."
        return self.source.error(call.start, f"{name}() is no function of formulas. {hint}")

    def _call(self, call: Node) -> Expression:
        name = call.value
        if name not in _FUNCTIONS:
            raise self._unknown_function(call)
        positional, _ = self.arguments(call, _FUNCTIONS[name])
        operands = list(map(self.expression, positional))
        if name == "scale" and not source_columns(operands[0]):
            raise self.source.error(call.start, "scale() needs a column.")
        return operands[0] if name == "I" else (name, *operands)

    def _membership(self, node: Node) -> Expression:
        """Translate ``g == "a"``, ``g != "a"`` or ``g %in% c("a", "b")``."""
        column, choice = node.children
        if column.kind == "text":
            choice, column = node.children
        if not column.is_name:
            raise self.source.error(column.start, "only a column can be compared with levels.")
        levels = self.setting(choice)
        if not isinstance(levels, tuple):
            levels = (levels,)
        if any(level is None or isinstance(level, tuple) for level in levels):
            raise self.source.error(choice.start, "a level must be a number, or text in quotes.")
        position = self.column(column)
        has_text = any(isinstance(level, str) for level in levels)
        if has_text and self.table.kind(position) == "number":
            raise self.source.error(
                choice.start, f"text is compared with {column.value}, which holds numbers."
            )
        membership = ("is_in", ("column", position), *levels)
        return ("!", membership) if node.value == "!=" else membership

    def expression(self, node: Node) -> Expression:
        if node.kind == "number":
            if math.isinf(float(node.value)):
                raise self.source.error(node.start, "this number is too large.")
            return ("number", float(node.value))
        if node.is_name:
            # As in R, a column named pi hides the constant.
            is_constant = node.kind == "name" and node.value in _NAMED_NUMBERS
            if is_constant and self._position_of(node.value) is None:
                return ("number", _NAMED_NUMBERS[node.value])
            return ("column", self.column(node))
        if node.kind == "call":
            return self._call(node)
        if node.kind == "brackets" or (node.kind == "prefix" and node.value == "+"):
            return self.expression(node.children[0])
        has_text = any(child.kind == "text" for child in node.children)
        if node.is_operator("%in%") or (has_text and node.is_operator("==", "!=")):
            return self._membership(node)
        if node.kind in ("operator", "prefix") and node.value in OPERATIONS:
            return (node.value, *map(self.expression, node.children))
        raise self.source.error(node.start, f"{self.source.written(node)} cannot be computed.")

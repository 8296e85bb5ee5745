"""A row of the database's table as the terms read it, with the checks that ``predict`` makes."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

from dispreg._data.date_parts import DatePart
from dispreg._data.expressions import OPERATIONS, Expression
from dispreg._data.orthogonal import higher_polynomials
from dispreg._export.dates import read_date_part
from dispreg._export.functions import FUNCTIONS, is_finite, maximum
from dispreg._export.graph import (
    TRUE,
    Node,
    all_of,
    apply,
    as_number,
    equal,
    is_null,
    where,
)
from dispreg._export.levels import Cell, level_code
from dispreg._inference.fitted_model import FittedModel
from dispreg._terms.levels import Levels


def column_names(model: FittedModel) -> list[str]:
    """Return the names that the columns of X must have in the database."""
    return list(map(str, model.other_labels or model.labels[: model.n_inputs]))


class Row:
    """This reads columns by their position in the model, computed ones included.

    Whatever ``predict`` would refuse adds a condition to ``is_accepted``. It is then replaced by a
    harmless value, so that the rest of the query runs.
    """

    def __init__(self, model: FittedModel) -> None:
        self._model = model
        self._names = column_names(model)
        self._conditions: list[Node] = []
        self._cells: dict[int, Cell] = {}
        self._numbers: dict[int, Node] = {}

    @property
    def is_accepted(self) -> Node:
        return all_of(self._conditions)

    def require(self, condition: Node) -> None:
        self._conditions.append(condition)

    def _cell(self, position: int) -> Cell:
        if position not in self._cells:
            self._cells[position] = self._read_cell(position)
        return self._cells[position]

    def _read_cell(self, position: int) -> Cell:
        if position < self._model.n_inputs:
            column = Node("column", setting=self._names[position])
            name = f"the column {self._names[position]!r}"
            return Cell(name, apply("read_number", column), apply("read_text", column))
        computed = self._model.computed[position - self._model.n_inputs]
        if computed.is_category and computed.expression[0] == "column":
            return self._cell(computed.expression[1])
        value = self._evaluate(computed.expression, TRUE)
        return Cell(f"the term {computed.label}", value, apply("read_text", value))

    def _fill(self, position: int) -> float:
        return math.nan if self._model.fills is None else float(self._model.fills[position])

    def number(self, position: int) -> Node:
        """Read a finite number. A missing one is filled, if the model has a fill for it."""
        if position not in self._numbers:
            value = self._cell(position).number
            fill = self._fill(position)
            if math.isnan(fill):
                self.require(is_finite(value))
                fill = 0.0
            else:
                self.require(~equal(abs(value), math.inf))
            self._numbers[position] = where(is_finite(value), value, fill)
        return self._numbers[position]

    def complete_number(self, position: int) -> Node:
        """Read a number that may never be missing, as an offset may not."""
        self.require(is_finite(self._cell(position).number))
        return self.number(position)

    def is_filled(self, position: int) -> Node:
        return ~TRUE if math.isnan(self._fill(position)) else is_null(self._cell(position).number)

    def _is_missing_level(self, position: int, levels: Sequence[Any]) -> Node:
        is_missing = self._cell(position).is_missing(levels)
        if self._model.fills is None:
            self.require(~is_missing)
        return is_missing

    def _levels_as_computed(self, factor: Levels) -> list[Any]:
        """Return a factor's levels, with the names of days replaced by their numbers."""
        index = factor.columns[0] - self._model.n_inputs
        date_part = self._model.computed[index].date_part if index >= 0 else None
        if date_part is None or date_part.part.number_of is None:
            return factor.levels
        return list(map(date_part.part.number_of, factor.levels))

    def code(self, factor: Levels, in_any_spelling: bool = True) -> Node:
        """Read the place of a level, or -1 for one that the fit never saw."""
        position = factor.columns[0]
        levels = self._levels_as_computed(factor)
        code = as_number(level_code(self._cell(position), levels, in_any_spelling))
        code_of_missing = levels.index(None) if None in levels else factor.commonest
        return where(self._is_missing_level(position, levels), code_of_missing, code)

    def known_code(self, factor: Levels) -> Node:
        """Read the place of a level. An unseen one is refused, or counts as the reference."""
        code = self.code(factor, in_any_spelling=factor.unseen_is_reference)
        if not factor.unseen_is_reference:
            self.require(code >= 0)
        return maximum(code, 0.0)

    def _evaluate(self, expression: Expression, is_used: Node) -> Node:
        """Compute a formula's expression as ``Evaluator`` does, with NULL for a missing value."""
        name, *arguments = expression
        if name == "number":
            return as_number(arguments[0])
        if name == "column":
            # Reading the column as a term does adds the conditions on it.
            self.number(arguments[0])
            return self._cell(arguments[0]).number
        if name == "is_in":
            (_, position), *levels = arguments
            code = as_number(level_code(self._cell(position), levels, in_any_spelling=False))
            return where(self._is_missing_level(position, levels), math.nan, code >= 0)
        if name == "date_part" and (date_part := DatePart.within(expression)):
            cell = self._cell(date_part.source)
            value, is_readable = read_date_part(date_part, cell.text, cell.name)
            self.require(is_readable)
            return value
        if name == "ifelse":
            condition = self._evaluate(arguments[0], is_used)
            is_true = abs(condition) > 0
            is_false = equal(condition, 0.0)
            if_true = self._evaluate(arguments[1], is_used & is_true)
            if_false = self._evaluate(arguments[2], is_used & is_false)
            return where(is_true, if_true, where(is_false, if_false, math.nan))
        operands = [self._evaluate(item, is_used) for item in arguments if isinstance(item, tuple)]
        result = as_number(_operate(expression, operands))
        is_known = all_of(~is_null(operand) for operand in operands if operand.constant is None)
        self.require(~(is_used & is_known) | is_finite(result))
        return where(is_known, result, math.nan)


def _operate(expression: Expression, operands: list[Node]) -> Node:
    name = expression[0]
    if name == "orthogonal":
        degree, *constants = expression[2:]
        return higher_polynomials(operands[0], constants[:degree], constants[degree:])[-1]
    function = FUNCTIONS.get(OPERATIONS[name].function)
    if function is None:
        raise ValueError(f"A formula's function {name} cannot be exported, since SQL lacks it.")
    return function(operands[0]) if len(operands) == 1 else reduce(function, operands)

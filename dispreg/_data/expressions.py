"""An expression says how a column is computed from X. It is plain data, and is saved as it is.

It is a tuple of an operation's name and its arguments. The arguments that are tuples are
expressions themselves, and the others are settings.

    ("column", position), ("number", value)
    (a name in OPERATIONS, operand, ...)
    ("ifelse", condition, if_true, if_false)
    ("is_in", ("column", position), level, ...)
    ("orthogonal", operand, degree, *centres, *norms)
    ("date_part", ("column", position), a name in date_parts.PARTS, *the column's TimeFormat)

``("scale", operand)`` and ``("poly", operand, degree)`` depend on the training rows, and ``learn``
replaces them with the operations above.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dispreg._data.date_parts import DatePart
from dispreg._data.dates import read_seconds
from dispreg._data.orthogonal import fit_recurrence, orthogonal_polynomials
from dispreg._data.table import Table
from dispreg._typing import Floats, Mask

Expression: TypeAlias = tuple[Any, ...]


class Operation(NamedTuple):
    """A function of whole columns. The result of a logical one is true or false."""

    function: Callable[..., Any]
    n_operands: int
    is_logical: bool = False


# The names are part of the saved format. An operation of two operands is folded over any more.
OPERATIONS = {
    "+": Operation(np.add, 2),
    "*": Operation(np.multiply, 2),
    "/": Operation(np.divide, 2),
    "^": Operation(np.power, 2),
    "%%": Operation(np.mod, 2),
    "%/%": Operation(np.floor_divide, 2),
    "-": Operation(np.negative, 1),
    "<": Operation(np.less, 2, True),
    "<=": Operation(np.less_equal, 2, True),
    ">": Operation(np.greater, 2, True),
    ">=": Operation(np.greater_equal, 2, True),
    "==": Operation(np.equal, 2, True),
    "!=": Operation(np.not_equal, 2, True),
    "&": Operation(np.logical_and, 2, True),
    "|": Operation(np.logical_or, 2, True),
    "!": Operation(np.logical_not, 1, True),
    "abs": Operation(np.abs, 1),
    "as.numeric": Operation(np.positive, 1),
    "ceiling": Operation(np.ceil, 1),
    "cos": Operation(np.cos, 1),
    "exp": Operation(np.exp, 1),
    "floor": Operation(np.floor, 1),
    "log": Operation(np.log, 1),
    "log10": Operation(np.log10, 1),
    "log1p": Operation(np.log1p, 1),
    "log2": Operation(np.log2, 1),
    "pmax": Operation(np.maximum, 2),
    "pmin": Operation(np.minimum, 2),
    "round": Operation(np.rint, 1),
    "sin": Operation(np.sin, 1),
    "sqrt": Operation(np.sqrt, 1),
    "tan": Operation(np.tan, 1),
}


def _operands(expression: Expression) -> list[Expression]:
    return [argument for argument in expression[1:] if isinstance(argument, tuple)]


def source_columns(expression: Expression) -> set[int]:
    """Return the positions of the columns of X that an expression reads."""
    if expression[0] == "column":
        return {expression[1]}
    return set().union(*map(source_columns, _operands(expression)))


def is_logical(expression: Expression) -> bool:
    name = expression[0]
    return name == "is_in" or (name in OPERATIONS and OPERATIONS[name].is_logical)


def needs_learning(expression: Expression) -> bool:
    return expression[0] in ("scale", "poly") or any(map(needs_learning, _operands(expression)))


def without_learning(expression: Expression) -> Expression:
    """Return the expression, or a constant in place of one that depends on the training rows."""
    return ("number", 0.0) if needs_learning(expression) else expression


def _apply(expression: Expression, operands: list[Floats]) -> Floats:
    if expression[0] == "orthogonal":
        degree, *constants = expression[2:]
        return orthogonal_polynomials(operands[0], constants[:degree], constants[degree:])[-1]
    function = OPERATIONS[expression[0]].function
    result = function(operands[0]) if len(operands) == 1 else reduce(function, operands)
    return result.astype(float)


class Evaluator(NamedTuple):
    """This computes expressions on a table's rows. Its errors name the term ``label``.

    A result is NaN where a value that it needs is missing, if the table allows missing values.
    """

    table: Table
    label: str

    def _read_column(self, position: int) -> Floats:
        values = self.table.unchecked_numbers([position])[0]
        if not np.isfinite(values).all():
            # This raises the table's own error, unless the values are missing and may be.
            self.table.numbers([position])
        return values

    def _match_levels(self, position: int, levels: Expression) -> Floats:
        values, codes = self.table.factorised(position)
        matches = [np.nan if value is None else float(value in levels) for value in values]
        return np.array(matches)[codes]

    def _undefined_error(self, name: str, operands: list[Floats], is_faulty: Mask) -> ValueError:
        shown = [f"{values[is_faulty.argmax()]:g}" for values in operands]
        is_function = name[0].isalpha()
        step = f"{name}({', '.join(shown)})" if is_function else f" {name} ".join(shown)
        return ValueError(
            f"The term {self.label} has no finite value {self.table.located(is_faulty)}, where "
            f"it needs {step}. Correct or drop those rows, or change the formula."
        )

    def evaluate(self, expression: Expression, is_used: Mask | bool = True) -> Floats:
        """Compute an expression. It must be finite in the rows that ``is_used`` marks."""
        name = expression[0]
        if name == "number":
            return np.full(self.table.n_rows, expression[1])
        if name == "column":
            return self._read_column(expression[1])
        if name == "is_in":
            return self._match_levels(expression[1][1], expression[2:])
        if name == "date_part" and (date_part := DatePart.within(expression)):
            seconds = read_seconds(self.table, date_part.source, date_part.form)
            return date_part.part.function(seconds)
        if name == "ifelse":
            condition = self.evaluate(expression[1], is_used)
            is_true = np.abs(condition) > 0
            is_false = condition == 0
            if_true = self.evaluate(expression[2], is_used & is_true)
            if_false = self.evaluate(expression[3], is_used & is_false)
            return np.select([is_true, is_false], [if_true, if_false], np.nan)
        operands = [self.evaluate(operand, is_used) for operand in _operands(expression)]
        is_missing = np.isnan(operands).any(axis=0)
        with np.errstate(all="ignore"):
            result = _apply(expression, operands)
        is_faulty = is_used & ~is_missing & ~np.isfinite(result)
        if is_faulty.any():
            raise self._undefined_error(name, operands, is_faulty)
        result[is_missing] = np.nan
        return result

    def learn(self, expression: Expression, weights: Floats) -> Expression:
        """Fix whatever depends on the training rows, so that new rows are computed alike."""
        name, *arguments = (
            self.learn(item, weights) if isinstance(item, tuple) else item for item in expression
        )
        if name not in ("scale", "poly"):
            return (name, *arguments)
        operand = arguments[0]
        x = self.evaluate(operand)
        is_known = ~np.isnan(x)
        x = x[is_known]
        weights = weights[is_known]
        if name == "poly":
            degree = expression[2]
            centres, norms = fit_recurrence(self.label, x, weights, degree)
            return ("orthogonal", operand, degree, *centres, *norms)
        if weights.sum() <= 1 or np.ptp(x) == 0:
            raise ValueError(f"The term {self.label} scales a column that does not vary.")
        mean = float(np.average(x, weights=weights))
        deviation = float(np.sqrt(weights @ (x - mean) ** 2 / (weights.sum() - 1)))
        return ("/", ("+", operand, ("number", -mean)), ("number", deviation))

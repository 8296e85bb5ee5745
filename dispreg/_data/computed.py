"""Columns that a formula computes follow those of X, and terms read them like any other."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dispreg._data.date_parts import DatePart
from dispreg._data.dates import TimeFormat
from dispreg._data.expressions import (
    Evaluator,
    Expression,
    is_logical,
    needs_learning,
    source_columns,
)
from dispreg._data.gaps import INEXACT
from dispreg._data.table import Table
from dispreg._typing import Floats, Indices


class ComputedColumn(NamedTuple):
    """A column that is computed from X, with its label as the formula wrote it."""

    label: str
    expression: Expression
    is_category: bool

    @property
    def sources(self) -> list[int]:
        return sorted(source_columns(self.expression))

    @property
    def date_part(self) -> DatePart | None:
        return DatePart.within(self.expression)


def _as_level(value: Any) -> Any:
    """Return a whole number as an integer, so that its level is named 6 and not 6.0."""
    if type(value) is float and value.is_integer() and abs(value) < INEXACT:
        return int(value)
    return value


class ComputedTable(Table):
    """This table has the columns of ``inputs``, and then columns that it computes when asked.

    ``fills`` covers all of them.
    """

    def __init__(
        self, inputs: Table, computed: Sequence[ComputedColumn], fills: Floats | None
    ) -> None:
        self.__dict__.update(inputs.__dict__)
        self.fills = fills
        self.computed = tuple(computed)
        self.computed_labels = [column.label for column in computed]
        self.n_columns = inputs.n_columns + len(computed)
        self._inputs = inputs
        self._factorised = {}
        self._results: dict[int, Floats] = {}

    def _column_at(self, position: int) -> ComputedColumn | None:
        return self.computed[position - self.n_inputs] if position >= self.n_inputs else None

    def _has_computed(self, positions: Collection[int]) -> bool:
        return max(positions, default=0) >= self.n_inputs

    def _compute(self, position: int) -> Floats:
        if position not in self._results:
            column = self.computed[position - self.n_inputs]
            self._results[position] = Evaluator(self, column.label).evaluate(column.expression)
        return self._results[position]

    def without_computed(self) -> Table:
        return self._inputs

    def take_rows(self, rows: Indices) -> Table:
        if rows.size == self.n_rows:
            return self
        return ComputedTable(self._inputs.take_rows(rows), self.computed, self.fills)

    def with_fills(self, fills: Floats | None) -> Table:
        inputs = self._inputs.with_fills(None if fills is None else fills[: self.n_inputs])
        return ComputedTable(inputs, self.computed, fills)

    def adopt_numerals(self, position: int, weights: Floats) -> None:
        self._inputs.adopt_numerals(position, weights)
        super().adopt_numerals(position, weights)

    def shares_missing_effect(self, position: int) -> bool:
        column = self._column_at(position)
        if column is None or column.date_part is None:
            return False
        earlier_columns = self.computed[: position - self.n_inputs]
        return any(earlier.sources == column.sources for earlier in earlier_columns)

    def label(self, position: int) -> str:
        column = self._column_at(position)
        return column.label if column else super().label(position)

    def describe(self, position: int) -> str:
        column = self._column_at(position)
        return f"computed column {column.label!r}" if column else super().describe(position)

    def kind(self, position: int) -> str:
        if column := self._column_at(position):
            return "category" if column.is_category else "number"
        return super().kind(position)

    def is_boolean(self, position: int) -> bool:
        return position < self.n_inputs and super().is_boolean(position)

    def declared_levels(self, position: int) -> list[Any]:
        column = self._column_at(position)
        if column is None:
            return super().declared_levels(position)
        if column.date_part:
            return [level for level in self._levels(position)[0] if level is not None]
        return self.declared_levels(column.sources[0]) if column.expression[0] == "column" else []

    def values(self, position: int) -> list[Any]:
        column = self._column_at(position)
        if column is None:
            return super().values(position)
        if column.expression[0] == "column":
            return list(map(_as_level, self.values(column.sources[0])))
        levels, codes = self._levels(position)
        return [levels[code] for code in codes.tolist()]

    def _levels(self, position: int) -> tuple[list[Any], Indices]:
        """Return a computed column's levels in the order of their numbers, and each row's code."""
        column = self.computed[position - self.n_inputs]
        convert = bool if is_logical(column.expression) else _as_level
        distinct, codes = np.unique(self._compute(position), return_inverse=True)
        levels = [None if np.isnan(value) else convert(value) for value in distinct.tolist()]
        if (date_part := column.date_part) and (level_of := date_part.part.level_of):
            levels = [None if number is None else level_of(number) for number in levels]
        return levels, codes

    def factorised(self, position: int) -> tuple[list[Any], Indices]:
        if position < self.n_inputs:
            return super().factorised(position)
        return self._factorise_values(position)

    def unchecked_numbers(self, positions: Sequence[int]) -> Floats:
        if not self._has_computed(positions):
            return super().unchecked_numbers(positions)
        if min(positions) >= self.n_inputs:
            return np.array([self._compute(position) for position in positions], dtype=float)
        out = np.empty((len(positions), self.n_rows))
        is_input = np.less(positions, self.n_inputs)
        out[is_input] = super().unchecked_numbers(np.compress(is_input, positions).tolist())
        for row in np.flatnonzero(~is_input).tolist():
            out[row] = self._compute(positions[row])
        return out

    def sparse_numbers(self, positions: Sequence[int]) -> Any:
        if not self._has_computed(positions):
            return super().sparse_numbers(positions)
        rows = [
            sparse.csr_array(self.numbers([position]))
            if position >= self.n_inputs
            else Table.sparse_numbers(self, [position])
            for position in positions
        ]
        return sparse.csr_array(sparse.vstack(rows))

    def array_with(self, positions: Sequence[int]) -> tuple[np.ndarray, Indices]:
        if not self._has_computed(positions):
            return super().array_with(positions)
        return self.numbers(positions).T, np.arange(len(positions), dtype=np.intp)

    def check_finite(self, positions: Indices) -> None:
        is_input = positions < self.n_inputs
        computed = positions[~is_input].tolist()
        self.numbers(computed)
        # The columns that were computed from are checked too, for the warning about their text.
        sources = with_sources(computed, self.computed, self.n_inputs).difference(computed)
        read_as_text = np.array(sorted(sources.intersection(self._numerals)), dtype=np.intp)
        super().check_finite(np.union1d(positions[is_input], read_as_text))


def with_sources(
    positions: Collection[int], computed: Sequence[ComputedColumn], n_inputs: int
) -> set[int]:
    """Return these columns, and the columns of X from which any of them is computed."""
    sources = (computed[p - n_inputs].sources for p in positions if p >= n_inputs)
    return set(positions).union(*sources)


def date_formats(computed: Sequence[ComputedColumn]) -> dict[int, TimeFormat]:
    """Map each column of X that is read as dates, times or durations to its format."""
    parts = (column.date_part for column in computed)
    return {part.source: part.form for part in parts if part}


def with_computed(table: Table, computed: Sequence[ComputedColumn], fills: Floats | None) -> Table:
    """Give a new table of X the computed columns and the fills of a fit."""
    table.fills = None if fills is None else fills[: table.n_columns]
    return ComputedTable(table, computed, fills) if computed else table


def computed_columns(table: Table) -> tuple[ComputedColumn, ...]:
    return table.computed if isinstance(table, ComputedTable) else ()


def learn_columns(
    table: Table, computed: Sequence[ComputedColumn], weights: Floats, complete: Collection[int]
) -> Table:
    """Add computed columns to the training table, and fix their bases and their fills.

    The columns at the positions ``complete`` may have no missing value.
    """
    if not computed:
        return table
    learned = []
    for column in computed:
        if needs_learning(column.expression):
            expression = Evaluator(table, column.label).learn(column.expression, weights)
            column = column._replace(expression=expression)
        learned.append(column)
    if table.fills is None:
        return ComputedTable(table, learned, None)
    fills = np.append(table.fills, np.full(len(learned), np.nan))
    extended = ComputedTable(table, learned, fills)
    for position, column in enumerate(learned, table.n_columns):
        if not column.is_category and position not in complete:
            fills[position] = extended.known_mean(position, weights)
    return extended

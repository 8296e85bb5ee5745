"""The columns that a model's formulas compute are collected, so that its parts share them."""

from dataclasses import dataclass, field
from typing import Any

from dispreg._data.computed import ComputedColumn
from dispreg._data.table import Table
from dispreg._formulas.variables import (
    Column,
    Computed,
    expression_of,
)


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

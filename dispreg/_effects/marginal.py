"""Marginal effects and marginal means, which average over the rows of X."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dispreg._checks import REAL, check_number, listed
from dispreg._data.observations import read_weights
from dispreg._data.table import Table
from dispreg._effects.averages import AveragedGroups, Averager
from dispreg._effects.columns import Column, ModelInputs
from dispreg._effects.editing import take_rows
from dispreg._effects.estimates import DerivedEstimates
from dispreg._effects.labels import model_notes, value_label, value_text
from dispreg._effects.means import MarginalMeans, tabulate_means
from dispreg._effects.quantities import read_quantity
from dispreg._inference.effect_table import EffectTable
from dispreg._inference.extrapolation import new_value_notes, parameters, warn_of_new_values
from dispreg._terms.levels import MOST_LEVELS
from dispreg._typing import Floats

# A numeric column with at most this many distinct values is shown at each of them.
FEW_VALUES = 12
# A column of numbers that enters the model by steps is taken for codes of categories if it has at
# most this many values, all of them whole.
_MOST_CODES = 50
# Other numeric columns have their marginal means at these quantiles.
_SHOWN_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def _as_list(columns: Any) -> list[Any]:
    is_single = isinstance(columns, str) or not np.iterable(columns)
    return [columns] if is_single else list(columns)


def read_inputs(
    model: Any, X: Any, sample_weight: Any, random_effects: bool
) -> tuple[ModelInputs, Floats]:
    """Read the rows of X that have weight, and warn of them as a prediction would."""
    weights = None
    if sample_weight is not None:
        table = Table(X)
        weights = read_weights(sample_weight, table.n_rows)
        if not weights.all():
            X = take_rows(table.source, np.flatnonzero(weights))
    inputs = ModelInputs(model, X, random_effects)
    parameters(inputs.model, inputs.inner_table, range(len(inputs.model.encodings)))
    return inputs, np.ones(inputs.table.n_rows) if weights is None else weights[weights > 0]


def _row_groups(by: Sequence[Column], weights: Floats) -> AveragedGroups:
    """Group the rows by their combination of values in the ``by`` columns."""
    if not by:
        return AveragedGroups(weights, np.zeros(weights.size, dtype=np.intp), {})
    cells, codes = np.unique([column.codes for column in by], axis=1, return_inverse=True)
    if cells.shape[1] > MOST_LEVELS:
        raise ValueError(
            f"by makes {cells.shape[1]} groups of rows, and the limit is {MOST_LEVELS}. Pass "
            "only the rows of the groups that you need, or name a column with fewer values."
        )
    labels = {
        column.name: [value_label(column.values[code]) for code in cell_codes]
        for column, cell_codes in zip(by, cells, strict=True)
    }
    return AveragedGroups(weights, codes.ravel(), labels)


@dataclass
class Margins:
    """This averages a quantity over the rows of X, and collects the notes for the table."""

    inputs: ModelInputs
    weights: Floats
    quantity: object
    by: Any
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        inputs = self.inputs
        names = [] if self.by is None else _as_list(self.by)
        self._by_columns = [inputs.find_groups("by", name) for name in names]
        self.groups = _row_groups(self._by_columns, self.weights)
        quantity = read_quantity(self.quantity, inputs.inner, inputs.inner_table)
        self._averager = Averager(inputs, quantity, self.groups, is_for_named_groups=False)
        self.quantity_name = quantity.name
        if quantity.note:
            self.notes.append(quantity.note)

    def _averager_for(self, column: Column) -> Averager:
        inputs = self.inputs
        if inputs.is_grouping(column.position) and not inputs.names_groups(column.position):
            # Another value of such a column would also move each row to another group.
            self.notes.append(
                f"{column.name} also defines the groups of a random effect, so its rows are for a "
                "typical group, with every random effect at zero."
            )
            population = inputs.without_random_effects()
            quantity = read_quantity(self.quantity, population.inner, population.inner_table)
            return Averager(population, quantity, self.groups, is_for_named_groups=False)
        if any(inputs.names_groups(named.position) for named in [column, *self._by_columns]):
            return replace(self._averager, is_for_named_groups=True)
        return self._averager

    def _averages(
        self, averager: Averager, column: Column, values: Sequence[Any]
    ) -> Iterator[DerivedEstimates]:
        """Yield the groups' averages at each value, and note the first that extrapolates."""
        model = averager.inputs.model
        parts = range(len(model.encodings))
        is_noted = False
        for value in values:
            table = averager.table_at(column, value)
            if not is_noted and (notes := new_value_notes(model, table, parts)):
                self.notes.append(f"With {column.name} set to {value_text(value)}: {notes[0]}")
                is_noted = True
            with np.errstate(all="ignore"):
                average = averager.average(table)
            yield average

    def _compared_values(self, column: Column) -> list[Any]:
        """Return the values at which a column without a slope is compared, the reference first."""
        values = column.values
        are_codes = (
            column.is_numeric and len(values) <= _MOST_CODES and not np.any(np.mod(values, 1))
        )
        if column.is_categorical or are_codes or len(values) <= FEW_VALUES:
            return list(values)
        self.notes.append(
            f"The model has no slope in {column.name}, so the change between its quartiles is "
            "given."
        )
        lower, upper = column.quantile_codes([0.25, 0.75], self.weights)
        return [values[0], values[-1]] if lower == upper else [values[lower], values[upper]]

    def _effects_of(self, column: Column) -> Iterator[tuple[str, DerivedEstimates]]:
        """Yield the name of each of a column's contrasts, and its estimate in each group."""
        averager = self._averager_for(column)
        column = averager.inputs.column(column.position)
        is_flag = column.is_numeric and np.array_equal(column.values, [0, 1])
        if not is_flag and averager.inputs.has_slope(column):
            if column.codes.min() < 0:
                self.notes.append(f"The slope in {column.name} leaves out the rows that miss it.")
            with np.errstate(all="ignore"):
                slope = averager.average_slope(column)
            yield "slope", slope
            return
        reference, *values = self._compared_values(column)
        if not values:
            raise ValueError(
                f"X has only the value {value_text(reference)} in {column.name}, so there is "
                "nothing to compare it with. Give marginal_means the values to compare."
            )
        averages = self._averages(averager, column, [reference, *values])
        at_reference = next(averages)
        for value, average in zip(values, averages, strict=True):
            yield f"{value_text(value)} - {value_text(reference)}", average.minus(at_reference)

    def _studied_columns(self, names: Any) -> list[Column]:
        inputs = self.inputs
        if names is None:
            positions = range(inputs.table.n_columns)
            if inputs.model.selected:
                self.notes.append("A column that the selection dropped has no row.")
            used = [p for p in positions if inputs.is_in_a_term(p) and not inputs.names_groups(p)]
            return list(map(inputs.column, used))
        columns = [inputs.find("columns", name) for name in _as_list(names)]
        self._note_unused([column.position for column in columns])
        return columns

    def _note_unused(self, positions: Sequence[int]) -> None:
        inputs = self.inputs
        unused = [
            inputs.table.label(p)
            for p in positions
            if not (inputs.is_in_a_term(p) or inputs.is_grouping(p) or inputs.has_role(p))
        ]
        if unused:
            self.notes.append(
                f"The model does not use {listed(unused)}. That does not show that there is no "
                "effect."
            )

    def _all_notes(self) -> list[str]:
        return [*self.notes, *model_notes(self.inputs.model)]

    def effects(self, names: Any, coverage: float) -> EffectTable:
        index: dict[str, list[Any]] = {"column": [], "contrast": []}
        headings = ("estimate", "std_error", "ci_lower", "ci_upper", "p_value")
        table: dict[str, list[float]] = {heading: [] for heading in headings}
        for column in self._studied_columns(names):
            for contrast, estimates in self._effects_of(column):
                index["column"] += [column.name] * self.groups.size
                index["contrast"] += [contrast] * self.groups.size
                columns = estimates.columns(estimates.critical_values(coverage))
                for heading, values in (columns | {"p_value": estimates.p_values}).items():
                    table[heading] += values.tolist()
        n_contrasts = len(index["column"]) // self.groups.size
        for name, labels in self.groups.labels.items():
            index[f"by {name}" if name in index else name] = labels * n_contrasts
        title = f"Average effects on the {self.quantity_name}, with {100 * coverage:g}% intervals"
        return EffectTable(title, index, table, self._all_notes())

    def _default_values(self, column: Column) -> list[Any]:
        if column.is_categorical or len(column.values) <= FEW_VALUES:
            return list(column.values)
        codes = np.unique(column.quantile_codes(_SHOWN_QUANTILES, self.weights))
        return [column.values[code] for code in codes]

    def _checked_values(self, averager: Averager, column: Column, values: Any) -> list[Any]:
        """Check the user's values, and warn of those that lie beyond the fit."""
        checked = _as_list(values)
        if not checked:
            raise ValueError("values must hold at least one value.")
        if column.is_numeric:
            checked = [check_number("Each of values", value, REAL) for value in checked]
            inputs = averager.inputs
            model = inputs.model
            rows = take_rows(inputs.X, np.zeros(len(checked), dtype=np.intp))
            table = inputs.read(inputs.with_values(rows, column, checked, np.arange(len(checked))))
            warn_of_new_values(model, table, range(len(model.encodings)))
        elif column.is_categorical:
            checked = [column.level("values", value) for value in checked]
        return checked

    def means(self, name: Any, values: Any, coverage: float) -> MarginalMeans:
        column = self.inputs.find("column", name)
        if column.name in self.groups.labels:
            raise ValueError(f"by cannot name {column.name!r}, which is the column that is set.")
        self._note_unused([column.position])
        averager = self._averager_for(column)
        column = averager.inputs.column(column.position)
        if values is None:
            values = self._default_values(column)
        else:
            values = self._checked_values(averager, column, values)
        estimates = DerivedEstimates.joined(list(self._averages(averager, column, values)))
        by_group = np.arange(estimates.values.size).reshape(len(values), -1).T
        return tabulate_means(
            estimates.take(by_group.ravel()),
            averager.quantity,
            column.name,
            values,
            self.groups.labels,
            coverage,
            self._all_notes(),
        )

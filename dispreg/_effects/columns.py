"""The columns of the user's X: their values, and how they reach the model through a pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import listed
from dispreg._data.computed import date_formats
from dispreg._data.dates import TimeFormat, read_seconds
from dispreg._data.table import Table, find_column
from dispreg._effects.editing import level_entries, take_rows, with_column
from dispreg._effects.labels import value_label, value_text
from dispreg._estimators.wrappers import Unwrapped, unwrap
from dispreg._inference.fitted_model import FittedModel
from dispreg._terms.levels import MOST_LEVELS, Levels, sorted_levels, weights_by_code
from dispreg._typing import Floats, Indices
from dispreg.terms import Covariates

# A column is tried at this many of its quantiles, to see which of the model's inputs it moves.
# Any value that 1% of the rows share is among them.
_N_TRIED_VALUES = 128
# A slope is a central difference over this share of the column's scale. That is near the cube root
# of the machine's precision, where truncation and rounding both leave an error of about 1e-10.
_STEP = 1e-5
# A logarithm bends on the scale of x itself. So the scale of a non-negative x is x, down to this
# share of its standard deviation, at which rounding leaves an error of 1e-7.
_LEAST_SCALE = 1e-4
# A term has no slope if a step a tenth as long changes its difference quotient by this share. The
# change is 9 at a jump, and 2.2 for a square root at zero.
_UNSTABLE_SLOPE = 0.5


@dataclass(frozen=True)
class Column:
    """A column of the user's X.

    ``values`` are a category's levels, with the reference first, or else the distinct known values
    in rising order. ``codes`` has each row's place among them, or -1 if it has none.
    """

    position: int
    name: str
    values: Sequence[Any] | Floats
    codes: Indices
    is_categorical: bool

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.values, np.ndarray)

    def level(self, parameter: str, value: Any) -> Any:
        """Return the level that an argument names, by its value or by its text."""
        matches = [level for level in self.values if level == value]
        matches = matches or [level for level in self.values if value_text(level) == value]
        if not matches:
            levels = listed([repr(value_label(level)) for level in self.values], 12)
            raise ValueError(
                f"{parameter} has {value!r}, which is no level of {self.name}. Its levels are "
                f"{levels}."
            )
        return matches[0]

    def as_levels(self) -> "Column":
        """Give the rows that have no place among the values a last level, None."""
        if self.codes.min() >= 0:
            return self
        codes = np.where(self.codes < 0, len(self.values), self.codes)
        return Column(self.position, self.name, [*self.values, None], codes, True)

    def quantile_codes(self, q: Any, weights: Floats) -> Indices:
        """Return the places among ``values`` of the known entries' weighted quantiles."""
        totals = np.cumsum(weights_by_code(self.codes, weights, len(self.values)))
        return np.searchsorted(totals, np.maximum(np.multiply(q, totals[-1]), 1e-300))

    def neighbours(self, x: Floats, share: float = 1.0) -> tuple[Floats, Floats]:
        """Return the points below and above x between which a slope is measured.

        They stay inside the column's range, since a spline is flat beyond its own.
        """
        values = np.asarray(self.values)
        if values.size == 1:
            step = share * _STEP * (abs(values[0]) or 1)
            return x - step, x + step
        scale = values.std()
        if values[0] >= 0:
            scale = np.clip(x, _LEAST_SCALE * scale, scale)
        step = share * _STEP * scale
        return np.maximum(x - step, values[0]), np.minimum(x + step, values[-1])


class ModelInputs:
    """A fitted model, with any wrappers, and the X at which it is examined.

    The model's inputs are the columns that reach the estimator, and those its formulas compute.
    """

    def __init__(self, wrapped: Any, X: Any, random_effects: bool) -> None:
        self._wrapped = wrapped
        self._random_effects = random_effects
        is_time_array = isinstance(X, np.ndarray) and X.dtype.kind in "mM"
        if is_time_array and date_formats(unwrap(wrapped, X).model.computed):
            # NumPy gives the entries of a finer unit as integers, and not as dates.
            X = X.astype(f"{X.dtype.kind}8[us]")
        self.table = Table(X).allowing_gaps()
        self.X = self.table.source
        self.inner = self._unwrap(self.X)
        self.inner_table = self.inner.table()
        self._has_pipeline = self.inner.X is not self.X
        self._columns: dict[int, Column] = {}
        self._moved_inputs: dict[int, dict[int, int]] = {}

    @property
    def model(self) -> FittedModel:
        return self.inner.model

    def _unwrap(self, X: Any) -> Unwrapped:
        inner = unwrap(self._wrapped, X)
        inner.model.refuse_trees("dispreg.effects", "trees have no slopes and no standard errors")
        return inner if self._random_effects else inner.for_population()

    def without_random_effects(self) -> "ModelInputs":
        return ModelInputs(self._wrapped, self.X, random_effects=False)

    def read(self, X: Any) -> Table:
        """Return the model's inputs for an edited copy of X."""
        return self._unwrap(X).table()

    def with_values(self, X: Any, column: Column, values: Any, codes: Indices) -> Any:
        """Return a copy of some rows of X in which a column has the entries ``values[codes]``."""
        if column.is_numeric:
            return with_column(X, column.position, np.asarray(values, dtype=float)[codes])
        entries = level_entries(self.table, column.position, values, codes)
        return with_column(X, column.position, entries)

    @cached_property
    def _factors(self) -> dict[int, Levels]:
        """The fullest list of levels of each input that some part reads as a category."""
        factors: dict[int, Levels] = {}
        for encoding in self.model.encodings:
            for place, factor in encoding.factors.items():
                if place not in factors or len(factor.levels) > len(factors[place].levels):
                    factors[place] = factor
        return factors

    @cached_property
    def _term_inputs(self) -> set[int]:
        return set().union(*(encoding.columns for encoding in self.model.encodings))

    def _input_position(self, position: int) -> int:
        """Without a pipeline, return a column's place in the fit. X may lack unneeded columns."""
        if self.table.n_columns == self.model.n_inputs:
            return position
        return self.model.labels.index(self.table.label(position))

    def _column_as_stored(self, position: int, is_numeric: bool) -> Column:
        """Describe a column by its own entries alone."""
        name = self.table.label(position)
        if is_numeric:
            if self._has_pipeline:
                x = self.table.unchecked_numbers([position])[0]
            else:
                x = self.inner_table.unchecked_numbers([self._input_position(position)])[0]
            numbers, codes = np.unique(x, return_inverse=True)
            known = numbers[~np.isnan(numbers)]
            return Column(position, name, known, np.where(np.isnan(x), -1, codes), False)
        values, codes = self.table.factorised(position)
        is_ordered = self.table.kind(position) == "other"
        if is_ordered:
            levels = sorted(value for value in values if value is not None)
        else:
            levels = sorted_levels(Covariates(self.table), position)
        code_of = {level: code for code, level in enumerate(levels)}
        codes = np.array([code_of.get(value, -1) for value in values])[codes]
        return Column(position, name, levels, codes, not is_ordered)

    def _trial_rows(self, n_rows: int) -> Any:
        """Return evenly spaced rows of X."""
        return take_rows(self.X, np.linspace(0, self.table.n_rows - 1, n_rows).astype(np.intp))

    def _tried_codes(self, column: Column) -> Indices:
        if column.is_categorical:
            n_levels = min(len(column.values), MOST_LEVELS)
            return np.resize(np.arange(n_levels), max(n_levels, _N_TRIED_VALUES))
        probabilities = np.linspace(0, 1, _N_TRIED_VALUES)
        return column.quantile_codes(probabilities, np.ones(column.codes.size))

    def _inputs_moved_through_pipeline(self, position: int) -> dict[int, int]:
        """Pass the same rows through the pipeline with different values of a column.

        The result maps each input that changes to its number of distinct values.
        """
        column = self._column_as_stored(position, self.table.kind(position) == "number")
        values = column.values
        if not len(values):
            return {}
        codes = self._tried_codes(column)
        if column.is_numeric and len(values) == 1:
            values = np.ravel(column.neighbours(np.asarray(values)))
            codes = np.arange(2)
        rows = self._trial_rows(codes.size)
        next_codes = (codes + 1) % len(values)
        first, second, third = (
            self.read(self.with_values(rows, column, values, trial))
            for trial in (codes, next_codes, codes[::-1])
        )
        counts = {}
        for place in self._term_inputs | self.model.grouping_columns | self.model.roles.positions:
            entries = first.values(place)
            if entries != second.values(place) or entries != third.values(place):
                counts[place] = len(set(entries))
        return counts

    def moved_inputs(self, position: int) -> set[int]:
        """Return the model's inputs that depend on a column of X."""
        if self._has_pipeline:
            if position not in self._moved_inputs:
                self._moved_inputs[position] = self._inputs_moved_through_pipeline(position)
            return set(self._moved_inputs[position])
        place = self._input_position(position)
        computed = enumerate(self.model.computed, self.model.n_inputs)
        return {place, *(index for index, column in computed if place in column.sources)}

    def is_in_a_term(self, position: int) -> bool:
        """Tell whether a column enters a kept term, other than as a random effect's groups."""
        return not self.moved_inputs(position).isdisjoint(self._term_inputs)

    def is_grouping(self, position: int) -> bool:
        return not self.moved_inputs(position).isdisjoint(self.model.grouping_columns)

    def names_groups(self, position: int) -> bool:
        """Tell whether a column's levels get their effects from a random term.

        That is so for a grouping column, unless it has an ordinary main effect in the same part.
        """
        moved = self.moved_inputs(position)
        for encoding in self.model.encodings:
            groupings = [term.factor.columns for term in encoding.effects.values()]
            if any(moved.intersection(columns) for columns in groupings):
                main_effects = [{int(place)} for place in encoding.linear]
                main_effects += [set(encoded.term.columns) for encoded in encoding.terms]
                if not any(columns <= moved for columns in main_effects):
                    return True
        return False

    def has_role(self, position: int) -> bool:
        """Tell whether a column gives the offset or the ``var_weights``."""
        return not self.moved_inputs(position).isdisjoint(self.model.roles.positions)

    def _factor_of(self, position: int) -> Levels | None:
        """Return the fitted levels that are a column's own values, if the model has any."""
        model = self.model
        for place in sorted(self.moved_inputs(position).intersection(self._factors)):
            is_computed = place >= model.n_inputs
            if not is_computed or model.computed[place - model.n_inputs].expression[0] == "column":
                return self._factors[place]
        return None

    def time_format(self, position: int) -> TimeFormat | None:
        """Return a column's format, if the model itself reads it as dates, times or durations."""
        if self._has_pipeline:
            return None
        return date_formats(self.model.computed).get(self._input_position(position))

    def _column_in_time_order(self, position: int, form: TimeFormat) -> Column:
        seconds = read_seconds(self.inner_table, self._input_position(position), form)
        distinct, first_rows, codes = np.unique(seconds, return_index=True, return_inverse=True)
        entries = self.table.values(position)
        values = [entries[row] for row in first_rows[~np.isnan(distinct)]]
        codes = np.where(np.isnan(seconds), -1, codes)
        return Column(position, self.table.label(position), values, codes, False)

    def _describe(self, position: int) -> Column:
        if form := self.time_format(position):
            return self._column_in_time_order(position, form)
        factor = self._factor_of(position)
        is_number = self.table.kind(position) == "number"
        if factor is None:
            if not self._has_pipeline and self.table.kind(position) == "text":
                is_number = self._input_position(position) in self.model.inputs
            if is_number and self.table.is_boolean(position):
                is_number = False
            return self._column_as_stored(position, is_number)
        fitted_codes = factor.codes(Covariates(self.inner_table))
        if not self._has_pipeline:
            return Column(position, self.table.label(position), factor.levels, fitted_codes, True)
        column = self._column_as_stored(position, is_numeric=False)
        if is_number and len(column.values) > len(factor.levels):
            # The pipeline has cut the numbers into bands.
            return self._column_as_stored(position, is_numeric=True)
        reference = column.codes[np.argmax(fitted_codes == 0)] if (fitted_codes == 0).any() else 0
        order = np.argsort(np.arange(len(column.values)) != reference, kind="stable")
        levels = [column.values[code] for code in order]
        return Column(position, column.name, levels, np.argsort(order)[column.codes], True)

    def column(self, position: int) -> Column:
        if position not in self._columns:
            column = self._describe(position)
            if not len(column.values):
                raise ValueError(f"X's {self.table.describe(position)} is missing in every row.")
            self._columns[position] = column
        return self._columns[position]

    def find(self, parameter: str, column: Any) -> Column:
        """Return the column that an argument gives by name or by position."""
        return self.column(find_column(parameter, column, self.table))

    def find_groups(self, parameter: str, column: Any) -> Column:
        """Return a column as the levels that occur in X, whether or not the model knows them."""
        position = find_column(parameter, column, self.table)
        return self._column_as_stored(position, is_numeric=False).as_levels()

    def has_slope(self, column: Column) -> bool:
        """Tell whether the model is differentiable in a column, and does not change by steps."""
        moved = self.moved_inputs(column.position)
        if not column.is_numeric or not moved.isdisjoint(self._factors):
            return False
        # An encoder of categories would refuse a value that is slightly moved, so it is known by
        # the indicators that it makes.
        counts = self._moved_inputs.get(column.position, {}).values()
        if len(column.values) > 1 and min(counts, default=np.inf) <= 2:
            return False
        return self._terms_have_slopes(column)

    def _terms_have_slopes(self, column: Column) -> bool:
        """Compare each term's difference quotients over a step and over a tenth of it."""
        x = np.asarray(column.values)[self._tried_codes(column)]
        trials = np.array([x, x[::-1], *column.neighbours(x), *column.neighbours(x, 0.1)])
        rows = take_rows(self._trial_rows(x.size), np.tile(np.arange(x.size), len(trials)))
        table = self.read(with_column(rows, column.position, trials.ravel()))
        for encoding in self.model.encodings:
            design = encoding.transform(table).dense(slice(None)).reshape(-1, *trials.shape)
            coarse = (design[:, 3] - design[:, 2]) / (trials[3] - trials[2])
            fine = (design[:, 5] - design[:, 4]) / (trials[5] - trials[4])
            change, slope, instability = (
                encoding.by_term(np.abs(values).sum(axis=1))
                for values in (design[:, 1] - design[:, 0], coarse, fine - coarse)
            )
            is_stepwise = (change > 0) & (slope == 0)
            if (is_stepwise | (instability > _UNSTABLE_SLOPE * slope)).any():
                return False
        return True

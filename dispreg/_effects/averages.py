"""A quantity averaged over groups of rows, while one column is set to a value or is moved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dispreg._caching import cached_property
from dispreg._data.table import Table
from dispreg._effects.columns import Column, ModelInputs
from dispreg._effects.editing import with_column
from dispreg._effects.estimates import DerivedEstimates, gradient_size, gradient_spans
from dispreg._effects.quantities import Quantity, rows_of
from dispreg._inference.fitted_model import FittedModel
from dispreg._linalg.joint import DISPERSION
from dispreg._linalg.matrix import DesignMatrix
from dispreg._parallel import pieces
from dispreg._typing import Floats, Indices

# The rows are worked through in pieces of this size, since a quantile needs up to 5 kB a row.
_PIECE_ROWS = 1 << 13


def _weighted_sums(design: DesignMatrix, weights: Any) -> Floats:
    """Return ``weights @ design`` for a sparse matrix of weights, with a row for each group."""
    of_bands = [(weights @ band.sparse_basis()).toarray() @ band.mixing for band in design.bands]
    return np.hstack([weights @ design.columns.dense(slice(None)).T, *of_bands])


def _chain_rule(model: FittedModel, table: Table, shares: Any, derivatives: Floats) -> Floats:
    """Turn the rows' derivatives along the predictors into the gradients of their averages."""
    gradients = np.empty((shares.shape[0], gradient_size(model)))
    effect_spans = gradient_spans(model)
    for part, encoding in enumerate(model.encodings):
        weights = shares @ sparse.diags_array(derivatives[part])
        gradients[:, model.span(part)] = _weighted_sums(encoding.transform(table), weights)
        if part in effect_spans:
            effects_design = encoding.effects_design(table).matrix
            gradients[:, effect_spans[part]] = (weights @ effects_design).toarray()
    return gradients


@dataclass(frozen=True)
class RowGroups:
    """Each row's weight and group, and for each ``by`` column the label of each group."""

    weights: Floats
    codes: Indices
    labels: dict[str, list[Any]]

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1

    def shares(self, is_counted: Any = True) -> Any:
        """Return the sparse matrix that averages the counted rows within each group."""
        weights = self.weights * is_counted
        totals = np.bincount(self.codes, weights)
        shares = weights / np.where(totals > 0, totals, 1)[self.codes]
        return sparse.csc_array((shares, self.codes, np.arange(shares.size + 1)))


@dataclass(frozen=True)
class Averager:
    """This averages a quantity over each group of the rows of X."""

    inputs: ModelInputs
    quantity: Quantity
    groups: RowGroups
    is_for_named_groups: bool

    def _pieces(self, *tables: Table) -> Iterator[tuple[slice, Sequence[Table]]]:
        rows = np.arange(tables[0].n_rows)
        for span in pieces(rows.size, _PIECE_ROWS):
            yield span, [table.take_rows(rows[span]) for table in tables]

    @cached_property
    def _root_information(self) -> Floats:
        """The root of each row's information on the dispersion's predictor."""
        roots = np.zeros(self.inputs.table.n_rows)
        if self.inputs.model.encodings[DISPERSION].term_of.size:
            for span, (table,) in self._pieces(self.inputs.inner_table):
                information = rows_of(self.inputs.inner, table).predictors.information
                roots[span] = np.sqrt(np.maximum(information[DISPERSION, DISPERSION], 0))
        return np.nan_to_num(roots, posinf=0)

    def _dispersion_gradients(self, table: Table, shares: Any, span: slice) -> Floats:
        weights = shares @ sparse.diags_array(self._root_information[span])
        return _weighted_sums(self.inputs.model.encodings[DISPERSION].transform(table), weights)

    def _total(self, by_piece: Iterator[list[Floats]]) -> DerivedEstimates:
        with np.errstate(all="ignore"):
            totals = next(by_piece)
            for sums in by_piece:
                totals = [total + added for total, added in zip(totals, sums, strict=True)]
        values, gradients, dispersion_gradients = totals
        return DerivedEstimates(
            self.inputs.model, values, gradients, dispersion_gradients, self.is_for_named_groups
        )

    def table_at(self, column: Column, value: Any) -> Table:
        """Return the model's inputs when a column has one value in every row."""
        codes = np.zeros(column.codes.size, dtype=np.intp)
        return self.inputs.read(self.inputs.with_values(self.inputs.X, column, [value], codes))

    def average(self, whole_table: Table) -> DerivedEstimates:
        all_shares = self.groups.shares()

        def sums(span: slice, table: Table) -> list[Floats]:
            shares = all_shares[:, span]
            rows = rows_of(self.inputs.inner, table)
            return [
                shares @ self.quantity.values(rows),
                _chain_rule(rows.model, table, shares, self.quantity.gradient(rows)),
                self._dispersion_gradients(table, shares, span),
            ]

        return self._total(sums(span, *tables) for span, tables in self._pieces(whole_table))

    def average_slope(self, column: Column) -> DerivedEstimates:
        """Average the quantity's derivative along a column, over the rows in which it is known.

        A row's slope is q_a s_a, summed over the parts a, where q_a is the quantity's derivative
        along a predictor and s_a is that predictor's slope. For part b's design row x_b, the slope's
        gradient is then (q_ab s_a) x_b + q_b dx_b / dx.
        """
        inputs = self.inputs
        is_known = column.codes >= 0
        x = np.where(is_known, np.asarray(column.values)[column.codes], np.nan)
        ends = column.neighbours(x)
        all_distances = np.where(is_known, ends[1] - ends[0], 1)
        all_shares = self.groups.shares(is_known)

        def sums(span: slice, table: Table, below: Table, above: Table) -> list[Floats]:
            shares = all_shares[:, span]
            distances = all_distances[span]
            rows, rows_below, rows_above = (rows_of(inputs.inner, t) for t in (table, below, above))
            steps = np.subtract(rows_above.predictors.values, rows_below.predictors.values)
            direction = steps / distances
            derivatives = self.quantity.gradient(rows)
            # The values are differenced directly, since a column may also move the var_weights.
            changes = self.quantity.values(rows_above) - self.quantity.values(rows_below)
            curvature = self.quantity.gradient_slope(rows, direction)
            gradients = _chain_rule(rows.model, above, shares, derivatives / distances)
            gradients -= _chain_rule(rows.model, below, shares, derivatives / distances)
            gradients += _chain_rule(rows.model, table, shares, curvature)
            dispersion_gradients = self._dispersion_gradients(table, shares, span)
            return [shares @ (changes / distances), gradients, dispersion_gradients]

        moved = [inputs.read(with_column(inputs.X, column.position, end)) for end in ends]
        by_piece = self._pieces(inputs.inner_table, *moved)
        slopes = self._total(sums(span, *tables) for span, tables in by_piece)
        # A group in which the column is always missing has no slope.
        slopes.values[all_shares.sum(axis=1) == 0] = np.nan
        return slopes

"""A quantity averaged over groups of rows, while one column is set to a value or is moved."""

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

# The linear columns are copied in pieces of at most this many entries (8 MB).
_DENSE_CELLS = 1 << 20


def _weighted_sums(design: DesignMatrix, weights: Any) -> Floats:
    """Return ``weights @ design`` for a sparse matrix of weights, with a row for each group."""
    columns = design.columns
    spans = pieces(columns.n_rows, max(_DENSE_CELLS // max(columns.size, 1), 1))
    of_columns = sum(weights[:, span] @ columns.dense(span).T for span in spans)
    of_bands = [(weights @ band.sparse_basis()).toarray() @ band.mixing for band in design.bands]
    return np.hstack([of_columns, *of_bands])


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
class AveragedGroups:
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
    groups: AveragedGroups
    is_for_named_groups: bool

    @cached_property
    def _root_information(self) -> Floats:
        """The root of each row's information on the dispersion's predictor."""
        inputs = self.inputs
        if not inputs.model.encodings[DISPERSION].term_of.size:
            return np.zeros(inputs.table.n_rows)
        information = rows_of(inputs.inner, inputs.inner_table).predictors.information
        return np.nan_to_num(np.sqrt(information[DISPERSION, DISPERSION]), posinf=0)

    def _estimates(
        self, values: Floats, gradients: Floats, table: Table, shares: Any
    ) -> DerivedEstimates:
        model = self.inputs.model
        weights = shares @ sparse.diags_array(self._root_information)
        of_dispersion = _weighted_sums(model.encodings[DISPERSION].transform(table), weights)
        return DerivedEstimates(model, values, gradients, of_dispersion, self.is_for_named_groups)

    def table_at(self, column: Column, value: Any) -> Table:
        """Return the model's inputs when a column has one value in every row."""
        codes = np.zeros(column.codes.size, dtype=np.intp)
        return self.inputs.read(self.inputs.with_values(self.inputs.X, column, [value], codes))

    def average(self, table: Table) -> DerivedEstimates:
        shares = self.groups.shares()
        rows = rows_of(self.inputs.inner, table)
        values = shares @ self.quantity.values(rows)
        gradients = _chain_rule(rows.model, table, shares, self.quantity.gradient(rows))
        return self._estimates(values, gradients, table, shares)

    def average_slope(self, column: Column) -> DerivedEstimates:
        """Average the quantity's derivative along a column, over the rows in which it is known.

        A row's slope is q_a s_a, summed over the parts a, where q_a is the quantity's derivative
        along a predictor and s_a is that predictor's slope. For part b's design row x_b, the
        slope's gradient is then (q_ab s_a) x_b + q_b dx_b / dx.
        """
        inputs = self.inputs
        model = inputs.model
        quantity = self.quantity
        is_known = column.codes >= 0
        shares = self.groups.shares(is_known)
        ends = column.neighbours(np.where(is_known, np.take(column.values, column.codes), np.nan))
        distances = np.where(is_known, ends[1] - ends[0], 1)
        rows = rows_of(inputs.inner, inputs.inner_table)
        below, above = (
            rows_of(inputs.inner, inputs.read(with_column(inputs.X, column.position, end)))
            for end in ends
        )
        # The values are differenced directly, since a column may also move the var_weights.
        slopes = shares @ ((quantity.values(above) - quantity.values(below)) / distances)
        # A group in which the column is always missing has no slope.
        slopes[shares.sum(axis=1) == 0] = np.nan

        directions = np.subtract(above.predictors.values, below.predictors.values) / distances
        derivatives = quantity.gradient(rows) / distances
        gradients = _chain_rule(model, above.table, shares, derivatives)
        gradients -= _chain_rule(model, below.table, shares, derivatives)
        curvatures = quantity.gradient_slope(rows, directions)
        gradients += _chain_rule(model, rows.table, shares, curvatures)
        return self._estimates(slopes, gradients, rows.table, shares)

"""The map from X to the design matrices, frozen at fit."""

from dataclasses import dataclass

import numpy as np

from dispreg._checks import POSITIVE, check_rows
from dispreg._design.matrix import DesignMatrix
from dispreg._design.table import Table
from dispreg._typing import Floats, Indices, PerRow


@dataclass(frozen=True)
class PartEncoding:
    """Design column ``has_intercept + k`` is ``(X[:, positions[k]] - centre[k]) / spread[k]``."""

    positions: Indices
    centre: Floats
    spread: Floats
    has_intercept: bool

    def take(self, chosen: Indices) -> "PartEncoding":
        """The encoding of some design columns, the intercept first."""
        slopes = chosen[self.has_intercept :] - self.has_intercept
        return PartEncoding(
            self.positions[slopes], self.centre[slopes], self.spread[slopes], self.has_intercept
        )

    def transform(self, table: Table) -> DesignMatrix:
        columns = _read(table, self.positions.tolist(), self.has_intercept)
        columns[self.has_intercept :] -= self.centre[:, None]
        columns[self.has_intercept :] /= self.spread[:, None]
        return DesignMatrix(columns, self.has_intercept)

    def to_user_units(self) -> Floats:
        """The matrix that takes design coefficients to (intercept, slopes) in X's units."""
        matrix = np.zeros((1 + self.positions.size, self.has_intercept + self.positions.size))
        matrix[0, : self.has_intercept] = 1
        matrix[0, self.has_intercept :] = -self.centre / self.spread
        matrix[1:, self.has_intercept :] = np.diag(1 / self.spread)
        return matrix


def _read(table: Table, positions: list[int], has_intercept: bool) -> Floats:
    columns = np.ones((has_intercept + len(positions), table.n_rows))
    table.numbers(positions, out=columns[has_intercept:])
    return columns


def standardise(
    table: Table, positions: list[int], has_intercept: bool, rows: Indices, weights: Floats
) -> tuple[PartEncoding, DesignMatrix]:
    """Encode the training rows. A column with nothing to add to the intercept becomes zero."""
    columns = _read(table, positions, has_intercept)
    if rows.size < table.n_rows:
        columns = columns.take(rows, axis=1)
    share = weights / weights.sum()
    centre, spread = np.zeros(len(positions)), np.ones(len(positions))
    for index, column in enumerate(columns[has_intercept:]):
        low, high = column.min(), column.max()
        if has_intercept:
            centre[index] = column @ share
            column -= centre[index]
        reach = max(high - centre[index], centre[index] - low)
        if reach <= 16 * np.spacing(abs(centre[index])) or (has_intercept and low == high):
            column[:] = 0
            continue
        spread[index] = reach * np.sqrt(np.square(column / reach) @ share)
        column /= spread[index]
    encoding = PartEncoding(np.array(positions, dtype=np.intp), centre, spread, has_intercept)
    return encoding, DesignMatrix(columns, has_intercept)


@dataclass(frozen=True)
class RowRoles:
    """The columns of X that enter with no coefficient."""

    offset_column: int | None
    var_weights_column: int | None
    var_weights_value: float

    @property
    def positions(self) -> set[int]:
        return {p for p in (self.offset_column, self.var_weights_column) if p is not None}

    def offset(self, table: Table) -> PerRow:
        return 0.0 if self.offset_column is None else table.numbers([self.offset_column])[0]

    def var_weights(self, table: Table) -> PerRow:
        if self.var_weights_column is None:
            return self.var_weights_value
        values = table.numbers([self.var_weights_column])[0]
        check_rows(f"var_weights ({table.describe(self.var_weights_column)})", values, POSITIVE)
        return values

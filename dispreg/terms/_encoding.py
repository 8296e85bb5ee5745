"""The map from X to the design matrices, frozen at fit."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from dispreg._caching import cached_property
from dispreg._checks import POSITIVE, check_rows
from dispreg._data.table import Table
from dispreg._linalg.matrix import Columns, DesignMatrix
from dispreg._linalg.source import SourceColumns
from dispreg._linalg.sparse import SparseColumns
from dispreg._typing import Floats, Indices, PerRow
from dispreg.terms._basis import Basis
from dispreg.terms._levels import Levels


@dataclass(frozen=True)
class PartEncoding:
    """The intercept, then ``(X[:, linear] - centre) / spread``, then the bases' columns.

    ``expansions`` labels the coefficients of each column of X that has several, kept or not,
    and ``smooth`` lists those of them that are splines.
    """

    linear: Indices
    centre: Floats
    spread: Floats
    has_intercept: bool
    bases: tuple[Basis | Levels, ...] = ()
    expansions: dict[int, list[str]] = field(default_factory=dict)
    smooth: tuple[int, ...] = ()

    @cached_property
    def source_columns(self) -> Indices:
        """The column of X behind each design column; -1 for the intercept."""
        wide = [np.full(basis.size, basis.position) for basis in self.bases]
        return np.concatenate([np.full(int(self.has_intercept), -1), self.linear, *wide])

    @property
    def positions(self) -> Indices:
        """The columns of X that the part uses, in order."""
        return np.unique(self.source_columns[self.has_intercept :])

    def take(self, chosen: Indices) -> "PartEncoding":
        """The encoding of some design columns, given in rising order."""
        kept = np.isin(np.arange(self.source_columns.size), chosen)
        linear = kept[self.has_intercept :][: self.linear.size]
        own = [np.flatnonzero(kept[self.source_columns == basis.position]) for basis in self.bases]
        bases = tuple(b.take(each) for b, each in zip(self.bases, own, strict=True) if each.size)
        return replace(
            self,
            linear=self.linear[linear],
            centre=self.centre[linear],
            spread=self.spread[linear],
            bases=bases,
        )

    def _single_columns(self, table: Table) -> Columns:
        positions = self.linear.tolist()
        if table.is_sparse and not self.centre.any():
            rows = table.sparse_numbers(positions)
            return SparseColumns.scaled(rows, self.spread, self.has_intercept)
        columns = SourceColumns(*table.array_with(positions), self.centre, 1 / self.spread)
        return columns.with_intercept(self.has_intercept).copied_if_small()

    def transform(self, table: Table) -> DesignMatrix:
        bands = tuple(basis.read(table) for basis in self.bases)
        return DesignMatrix(self._single_columns(table), self.has_intercept, bands)

    @property
    def splines(self) -> list[Basis]:
        return [basis for basis in self.bases if isinstance(basis, Basis)]

    @property
    def numeric(self) -> Indices:
        """The columns of X that the part reads as numbers."""
        return np.union1d(self.linear, np.array(self.smooth, dtype=np.intp))

    def to_user_units(self) -> Floats:
        """The matrix from design coefficients to the user's, at their ``coef_indices``."""
        matrix = np.zeros((1 + self.linear.size, self.has_intercept + self.linear.size))
        matrix[0, : self.has_intercept] = 1
        matrix[0, self.has_intercept :] = -self.centre / self.spread
        matrix[1:, self.has_intercept :] = np.diag(1 / self.spread)
        return block_diag(matrix, *(basis.to_user for basis in self.bases))

    def coef_indices(self) -> Indices:
        """Where those stand in (intercept, ``coef_``)."""
        starts = np.concatenate(
            [self.linear, np.array([b.position for b in self.bases], dtype=np.intp)]
        )
        first = 1 + starts
        for position, suffixes in self.expansions.items():
            first += (len(suffixes) - 1) * (starts > position)
        wide = zip(first[self.linear.size :], self.bases, strict=True)
        spans = [start + np.arange(len(basis.to_user)) for start, basis in wide]
        return np.concatenate([[0], first[: self.linear.size], *spans])

    def n_user_coefficients(self, n_features: int) -> int:
        return 1 + n_features + sum(len(names) - 1 for names in self.expansions.values())

    def spread_out(self, coef: Floats, n_features: int) -> Floats:
        """Rows of design coefficients, as rows of (intercept, ``coef_``)."""
        values = np.zeros((len(coef), self.n_user_coefficients(n_features)))
        values[:, self.coef_indices()] = coef @ self.to_user_units().T
        return values

    def names(self, labels: list[str]) -> list[str]:
        """The labels of ``coef_``."""
        return [name for p, label in enumerate(labels) for name in self.expansions.get(p, [label])]

    def term_name(self, position: int, labels: list[str]) -> str:
        return f"s({labels[position]})" if position in self.smooth else labels[position]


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
        name = f"var_weights ({table.describe(self.var_weights_column)})"
        check_rows(name, values, POSITIVE, rows=table.rows)
        return values
